import igraph
import networkx as nx
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from rsdask.errors import InputError
from rsdask.inputs.networks.opening import open_network
from rsdask.inputs.options import ReadOptions
from tests.network.reading import names_of, read, read_text, ties

NAMES = ["Zoë", "Li, A & B", "007", "alone"]
TIES = {"Li, A & B-Zoë": 0.5, "007-Li, A & B": 2}


@pytest.fixture
def graph():
    graph = nx.Graph()
    graph.add_nodes_from(NAMES)
    graph.add_weighted_edges_from([(NAMES[0], NAMES[1], 0.5), (NAMES[1], NAMES[2], 2.0)])
    return graph


def as_igraph(graph):
    converted = igraph.Graph.from_networkx(graph, vertex_attr_hashable="name")
    converted.vs["id"] = converted.vs["name"]
    return converted


WRITERS = {
    "networkx.gml": nx.write_gml,
    "networkx.graphml": nx.write_graphml,
    "networkx.graphml.gz": nx.write_graphml,
    "networkx.net": nx.write_pajek,
    "gml-by-another-name.txt": nx.write_gml,
    "igraph.gml": lambda graph, path: igraph.Graph.from_networkx(graph, vertex_attr_hashable="name").write_gml(path),
    "igraph.graphml": lambda graph, path: as_igraph(graph).write_graphml(path),
    "igraph.net": lambda graph, path: as_igraph(graph).write_pajek(path),
    "adjacency.csv": lambda graph, path: nx.to_pandas_adjacency(graph).iloc[:, ::-1].to_csv(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_files_that_libraries_write(tmp_path, graph, name):
    WRITERS[name](graph, str(tmp_path / name))
    network = read(tmp_path / name)
    assert (names_of(network), ties(network)) == (NAMES, TIES)


def test_objects(graph):
    for data in (graph, graph.to_directed(), nx.MultiGraph(graph), as_igraph(graph), nx.to_pandas_adjacency(graph)):
        assert (names_of(read(data)), ties(read(data))) == (NAMES, TIES)
    assert set(ties(read(graph, exclude="weight")).values()) == {1}
    nx.set_edge_attributes(graph, 7, "calls")
    assert set(ties(read(graph, columns="calls")).values()) == {7}
    assert "calls" in read(graph).reading.left_out


def test_matrices(tmp_path):
    matrix = nx.to_scipy_sparse_array(nx.karate_club_graph())
    scipy.sparse.save_npz(tmp_path / "sparse.npz", matrix)
    scipy.io.mmwrite(tmp_path / "sparse.mtx", matrix)
    scipy.io.mmwrite(tmp_path / "general.mtx", matrix, symmetry="general")
    scipy.io.mmwrite(tmp_path / "dense.mtx", matrix.toarray())
    np.savetxt(tmp_path / "dense.txt", matrix.toarray())
    np.save(tmp_path / "dense.npy", matrix.toarray())
    before = matrix.copy()
    for data in (
        matrix,
        scipy.sparse.triu(matrix),
        scipy.sparse.csc_matrix(matrix),
        matrix.toarray(),
        *tmp_path.iterdir(),
    ):
        assert (read(data).graph != before).nnz == 0, data
    assert (matrix != before).nnz == 0


@pytest.mark.parametrize(
    "text",
    [
        "*Vertices 4\n*Edgeslist\n2 1 3\n",
        '% hi\n*Network x\n*vertices 4 2\n*arcs :1 "likes"\n1 2 c Blue\n3 2\n*Partition p\n*Vertices 4\n1\n1\n2\n2\n',
        "*Vertices 4\n\n*Edges\n1 2\n\n2 3\n",
        "*Vertices 4\n*Matrix\n0 1 0 0\n0 0 1 0\n0 0 0 0\n0 0 0 0\n",
        "graph [ edge [ source 1 target 2 ] edge [ source 2 target 3 look [ value 9 ] ] \n"
        'node [ id 1 label "x" ] node [ id 2 label "x" ] # ]\n node [ id 3 note "a ]\n b" ] node [ id 4 ] ]',
        "%%MatrixMarket matrix coordinate pattern general\n%\n\n4 4 2\n1 2\n  3  2\n",
    ],
)
def test_other_forms(tmp_path, text):
    network = read_text(tmp_path, text)
    assert (names_of(network), ties(network)) == (list("1234"), {"1-2": 1, "2-3": 1})


BANNER = "%%MatrixMarket matrix coordinate real general\n"
GRAPHML = '<graphml><key id="w" for="edge" attr.name="weight"><default>3</default></key><graph>{}</graph></graphml>'
NODES = '<node id="a"/><node id="b"/>'


def test_matrix_market_values_are_not_cut_short(tmp_path):
    assert ties(read_text(tmp_path, BANNER + "2 2 1\n1 2 1,5\n", decimal="comma")) == {"1-2": 1.5}
    for field in ("integer", "pattern"):
        assert ties(read_text(tmp_path, BANNER.replace("real", field) + "2 2 1\n1 2 1.5\n")) == {"1-2": 1.5}


def test_graphml_defaults(tmp_path):
    assert ties(read_text(tmp_path, GRAPHML.format(NODES + '<edge source="a" target="b"/>'))) == {"a-b": 3}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BANNER + "3 3 999999999999\n1 2 1\n", "declares 999,999,999,999 entries"),
        (BANNER + "3 3 1\n1 2 1\n2 3 1\n", "Line 4: Too many"),
        (BANNER + "2000000000 2000000000 1\n1 2 1\n", "declares 2,000,000,000 nodes"),
        (BANNER + "3 3 1\n0 2 1\n", "Line 3: Row index"),
        (BANNER + "3 3 2\n1 2 1\n2 3\n", "Line 4"),
        (BANNER + "3 3 2\n1 2 1\n2 3 1,5\n", "Line 4 .* --decimal comma"),
        (BANNER + "3 3 3\n1 2 1\n", "Truncated"),
        ("*Vertices 3\n*Egdes\n1 2\n", "unknown section"),
        ("*Vertices 3\n1 a\n1 2\n2 3\n", "appears twice"),
        ("graph [ node [ id 1 ] ] graph [ node [ id 2 ] ]", "second or nested"),
        (GRAPHML.format(f'<node id="g"><graph>{NODES}</graph></node>'), "second or nested"),
        (GRAPHML.format(NODES + '<edge source="a" target="c"/>'), "never declares"),
        (GRAPHML.format(NODES + '<edge source="a" target="b" weight="4"/>'), "weight"),
        (BANNER + "3 4 1\n1 2 1\n", "square"),
        (BANNER + "3 3 1\n1 2 -1\n", "negative"),
        (BANNER.replace("real", "complex") + "3 3 1\n1 2 1 1\n", "complex"),
        ("%%MatrixMarket matrix array real general\n900000 900000\n1\n", "declares 810,000,000,000 entries"),
        ("*Vertices 2000000000\n*Edges\n1 2\n", "declares 2,000,000,000 nodes"),
        ("*Vertices 2\n*Edges\n1 3\n", r"Invalid vertex ID \(3\)"),
        ("*Vertices 2\n*Edges\n1 2 -1\n", "from '1' to '2'.* negative"),
        ("*Vertices 2\n*Matrix\n0 1\n", "2 cells"),
        ("graph [ node [ id 1 ] edge [ source 1 target 2 ] ]", "Unknown target node"),
        ("graph [ node [ id 1 ] node [ id 1 ] ]", "Duplicate node id"),
        ("graph [ node [ id 1 ] edge [ source 1", "unexpected end of file"),
        ('graph [ node [ id 1 label "x ] ]', "Parse error .* line 1"),
        ("graph [ " + "a [ " * 5000, "Parse error"),
        (GRAPHML.format(NODES)[:-10], "cannot be read as GraphML"),
        (GRAPHML.format(NODES + "<hyperedge/>"), "hyperedge"),
        (GRAPHML.format(NODES + '<edge source="a" target="b"><data key="w">x</data></edge>'), "not a number"),
        ('<!DOCTYPE g [<!ENTITY a "aaaa">]>' + GRAPHML.format('<node id="&a;"/>'), "entity"),
    ],
    ids=lambda value: value[-20:],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_text(tmp_path, text)


@pytest.mark.parametrize("name", ["networkx.gml", "igraph.graphml", "networkx.net", "adjacency.csv", "a.mtx", "a.txt"])
def test_damaged_files_are_read_or_refused(tmp_path, graph, name):
    writers = WRITERS | {
        "a.mtx": lambda graph, path: scipy.io.mmwrite(path, nx.to_scipy_sparse_array(graph)),
        "a.txt": lambda _, path: nx.write_edgelist(nx.florentine_families_graph(), path),
    }
    writers[name](graph, str(tmp_path / name))
    whole, rng = (tmp_path / name).read_bytes(), np.random.default_rng(0)
    scraps = [
        b"",
        b"\n",
        b'"',
        b"-",
        b"[",
        b"]",
        b"<",
        b"\0",
        b"\xff",
        b" ",
        b",",
        b"#",
        b"*",
        b"9" * 30,
        b"nan",
        whole[:40],
    ]
    n_refused = 0
    for _ in range(200):
        damaged = whole
        for start in rng.integers(len(whole), size=rng.integers(1, 4)):
            damaged = (
                damaged[:start] + scraps[rng.integers(len(scraps))] + damaged[start + rng.choice([0, 1, 5, 999]) :]
            )
        try:
            network = read_text(tmp_path, damaged, name)
        except InputError as error:
            n_refused += 1
            assert not isinstance(error.__cause__, LookupError | TypeError | AttributeError), damaged
        else:
            assert (network.graph != network.graph.T).nnz == 0 and np.all(network.graph.data > 0)
            assert len(names_of(network)) == network.graph.shape[0]
    assert 0 < n_refused < 200


@pytest.mark.parametrize(
    ("name", "n_nodes", "n_edges", "heaviest", "first"),
    [
        ("graph.dat", 43, 336, 47, "1"),
        ("socfb-Haverford76.mtx", 1446, 59589, 1, "1"),
        ("jazz.net", 198, 2742, 1, "1"),
        ("netscience.gml", 1589, 2742, 4.75, "AUTHOR, 0"),
    ],
)
def test_files_as_people_bring_them(shared, name, n_nodes, n_edges, heaviest, first):
    network = read(shared / "data" / "userfiles" / name)
    graph = network.graph
    assert (graph.shape[0], graph.nnz // 2, graph.max(), names_of(network)[0]) == (n_nodes, n_edges, heaviest, first)
    assert not network.reading.warnings
    sizes = np.bincount(connected_components(graph)[1])
    assert (len(sizes), np.sum(sizes == 1), sizes.max()) == ((396, 128, 379) if "gml" in name else (1, 0, n_nodes))


def test_a_large_input_is_sized_without_reading_it(tmp_path):
    (tmp_path / "edges.txt").write_bytes(b"1 2 1\n" * 600_000 + b"2 3 -1\n")
    np.save(tmp_path / "dense.npy", np.full((1200, 1200), -1, np.int8))
    assert open_network(tmp_path / "edges.txt", ReadOptions()).estimate[1] == 600_001
    assert open_network(tmp_path / "dense.npy", ReadOptions()).estimate == (1200, 720_000)


@pytest.mark.parametrize("labelled", [True, False])
def test_an_adjacency_table_may_end_its_lines_in_a_separator(tmp_path, labelled):
    text = nx.to_pandas_adjacency(nx.cycle_graph("abcdefg")).to_csv(header=labelled, index=labelled)
    plain = ties(read_text(tmp_path, text, "plain.csv"))
    assert len(plain) == 7 and ties(read_text(tmp_path, text.replace("\n", ",\n"), "ended.csv")) == plain


def test_an_adjacency_table_with_totals_is_told_so(tmp_path):
    text = nx.to_pandas_adjacency(nx.cycle_graph("abcdefg")).to_csv() + "Total" + ",2" * 7
    with pytest.raises(InputError, match="totals"):
        read_text(tmp_path, text, "matrix.csv")


def test_an_adjacency_table_whose_names_differ_is_told_so(tmp_path):
    text = nx.to_pandas_adjacency(nx.cycle_graph("abcdefg")).to_csv().replace("\na,", "\nz,")
    with pytest.raises(InputError, match="different names"):
        read_text(tmp_path, text, "matrix.csv")
