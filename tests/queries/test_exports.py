import csv
import io
import json
import os
import re
import stat

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import rsdask
from benchmarks.regular_store import write_regular_store
from rsdask.store import arrays
from rsdask.tree import stored
from rsdask.tree.exports.target import Destination, Target
from tests.queries.data import blobs

PLAIN = [
    "007",
    "9007199254740993123",
    "-12",
    "-1.5e-3",
    "+4420",
    "名前",
    "🙂",
    "twin",
    "twin",
    "a,b",
    'say "x"',
    "two\nlines",
    "it's",
    "'quoted",
    "a_b (c):d",
    "x;=1",
    "a=b",
]
FORMULAS = ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\t1", "'=1", "\uff1d1"]
IDS = PLAIN + FORMULAS


@pytest.fixture(scope="module")
def frame():
    rows = blobs(len(IDS))[0]
    rows[3, 0] = np.nan
    return pd.DataFrame(rows).add_prefix("x").assign(name=IDS)


@pytest.fixture(scope="module")
def tree(frame):
    return rsdask.cluster(frame, id_column="name", missing="drop")


@pytest.fixture(autouse=True)
def several_batches(monkeypatch):
    monkeypatch.setattr(stored, "BATCH_ROWS", 7)


def read_csv(path, **options):
    with open(path, newline="", encoding="utf-8") as file:
        return {column[0]: list(column[1:]) for column in zip(*csv.reader(file, **options), strict=True)}


def test_ids_come_back_exactly(tree, tmp_path):
    assert tree.ids().tolist() == IDS
    assert tree.ids([20, 0, 8, 0]).tolist() == [IDS[20], "007", "twin", "007"]
    assert tree.ids([]).tolist() == []
    tree.export(tmp_path / "labels.parquet", level=1)
    assert pq.read_table(tmp_path / "labels.parquet").to_pydict() == {
        "id": IDS,
        "cluster": tree.labels(level=1).tolist(),
    }
    for name, delimiter in (("labels.csv", ","), ("labels.TSV", "\t")):
        tree.export(tmp_path / name, level=1, exact_ids=True)
        assert read_csv(tmp_path / name, delimiter=delimiter) == {
            "id": IDS,
            "cluster": list(map(str, tree.labels(level=1))),
        }
    for rows in ([-1], [len(IDS)], [0.5], [True]):
        with pytest.raises(rsdask.InputError):
            tree.ids(rows)


def test_in_csv_only_ids_that_begin_like_a_formula_are_marked(tree, tmp_path, caplog, capfd):
    tree.export(tmp_path / "labels.csv", level=1)
    assert read_csv(tmp_path / "labels.csv")["id"] == PLAIN + [f"'{name}" for name in FORMULAS]
    assert "8 ids begin like a formula" in caplog.text and "--exact-ids" in caplog.text
    content = (tmp_path / "labels.csv").read_bytes().decode()
    assert content.startswith("id,cluster\n007,0\n") and '\n"x;=1",' in content
    tree.export(None, level=1)
    assert capfd.readouterr().out == content
    tree.export(tmp_path / "clusters.csv", "clusters", n_clusters=tree.n_rows)
    assert read_csv(tmp_path / "clusters.csv")["representative_id"][-8:] == [f"'{name}" for name in FORMULAS]


def test_a_stream_that_takes_only_text_gets_the_same(tree, monkeypatch, tmp_path):
    tree.export(tmp_path / "levels.csv", "levels")
    monkeypatch.setattr("sys.stdout", stream := io.StringIO())
    tree.export("-", "levels")
    assert stream.getvalue().encode() == (tmp_path / "levels.csv").read_bytes()


def test_all_levels_are_one_table(tree, tmp_path):
    expected = {f"level_{at + 1}": tree.labels(level=at + 1).tolist() for at in range(len(tree.n_clusters))}
    tree.export(tmp_path / "levels.parquet", "levels")
    tree.export(tmp_path / "levels.npy", "levels")
    assert pq.read_table(tmp_path / "levels.parquet").to_pydict() == {"id": IDS, **expected}
    assert np.load(tmp_path / "levels.npy").T.tolist() == list(expected.values())


def test_the_cluster_table_loses_no_digit(tree, tmp_path):
    table = tree.cluster_table(level=1)
    tree.export(tmp_path / "clusters.parquet", "clusters", 1)
    tree.export(tmp_path / "clusters.csv", "clusters", 1)
    assert pq.read_table(tmp_path / "clusters.parquet").equals(table)
    assert list(map(float, read_csv(tmp_path / "clusters.csv")["spread"])) == table["spread"].to_pylist()
    assert table["representative_id"].to_pylist() == [IDS[row] for row in tree.representatives(level=1)]


def newick_clades(text):
    """By the grammar alone: each leaf's name, in order, and each inner node's leaves and height."""
    tokens, names, clades = iter(re.findall(r"'(?:[^']|'')*'|[(),:;]|[^(),:;'\s_\[\]]+|\S", text)), [], []

    def subtree(token):
        if token != "(":
            names.append(token[1:-1].replace("''", "'") if token[0] == "'" else token)
            return 1, 0.0
        sides = []
        for closing in ",)":
            size, height = subtree(next(tokens))
            assert next(tokens) == ":"
            sides.append((size, height + float(next(tokens))))
            assert next(tokens) == closing
        assert sides[0][1] == pytest.approx(sides[1][1])
        clades.append((sides[0][0] + sides[1][0], sides[0][1]))
        return clades[-1]

    subtree(next(tokens))
    assert list(tokens) == [";"]
    return names, clades


def test_newick_is_the_linkage_under_quoted_names(tree, tmp_path):
    tree.export(tmp_path / "tree.nwk", "newick")
    names, clades = newick_clades((tmp_path / "tree.nwk").read_bytes().decode())
    assert names == [IDS[row] for row in tree.leaf_order()]
    np.testing.assert_allclose(sorted(clades, key=lambda clade: clade[1]), tree.linkage()[:, [3, 2]])
    tree.export(tmp_path / "top.nwk", "newick", n_clusters=10)
    assert sorted(map(int, newick_clades((tmp_path / "top.nwk").read_text())[0])) == list(range(10))


def test_newick_does_not_recurse(tmp_path):
    rsdask.open(write_regular_store(tmp_path / "store", 3000, fan=3000)).export(tmp_path / "star.nwk", "newick")
    assert (tmp_path / "star.nwk").read_text().count("(") == 2999


@pytest.mark.parametrize("n_clusters", [None, 1, 2, 20])
def test_json_nests_the_levels(tree, tmp_path, n_clusters):
    tree.export(tmp_path / "tree.json", "json", n_clusters=n_clusters)
    leaves = []

    def rows_under(node):
        rows = tree.members(
            node["cluster"], level=node["level"], n_clusters=None if node["level"] else n_clusters
        ).tolist()
        assert node["size"] == len(rows)
        if "children" in node:
            assert sorted(row for child in node["children"] for row in rows_under(child)) == rows
        else:
            leaves.append(node["cluster"])
            assert (node.get("rows"), node.get("ids")) == (
                (None, None) if n_clusters else (rows, tree.ids(rows).tolist())
            )
        return rows

    assert len(rows_under(json.loads((tmp_path / "tree.json").read_bytes()))) == tree.n_rows
    assert sorted(leaves) == list(range(n_clusters or tree.n_clusters[0]))


def test_nothing_is_written_over_an_input_or_into_a_store(frame, tmp_path, monkeypatch):
    import zarr

    from rsdask.tree.assigning.labelling import Assignment, export_assigned

    monkeypatch.chdir(tmp_path)
    frame.dropna().to_parquet("input.parquet")
    frame.dropna().to_parquet("new.parquet")
    zarr.save_array("other.zarr", np.ones((2, 2)))
    tree = rsdask.cluster("input.parquet", "store")
    os.symlink("input.parquet", "link.parquet")
    os.link("input.parquet", "twin.parquet")
    os.symlink("store/run-1", "inside")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    monkeypatch.chdir("store")
    inputs = ["../input.parquet", "../link.parquet", "../twin.parquet"]
    for name in [*inputs, "zarr.json", "run-1/levels/x.json", "../inside/x.json", "../other.zarr/c/0/0", "."]:
        with pytest.raises(rsdask.InputError, match=r"is an input|files of a store|is a folder"):
            tree.export(name, "labels" if name in inputs else "json", level=1)
    with pytest.raises(rsdask.InputError, match="is an input"):
        export_assigned(
            tree._tree().cut(1),
            "../new*.parquet",
            Destination("../new.parquet", overwrite=True),
            Assignment.of(tree._tree(), {}),
        )
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    tree.export("labels.csv", level=1)
    assert rsdask.open(tmp_path / "store").n_clusters == tree.n_clusters


@pytest.mark.parametrize(
    ("name", "what", "level", "message"),
    [
        ("labels.xlsx", "labels", 1, r"end it in \.csv"),
        ("clusters.npy", "clusters", 1, r"end it in \.csv"),
        ("tree.csv", "newick", None, "named like a table"),
        ("levels.csv", "levels", 1, "Leave out the level"),
        ("labels.csv", "lables", 1, "Did you mean 'labels'"),
        ("labels.csv", "labels", 99, "no level 99"),
    ],
)
def test_a_refused_export_leaves_no_file(tree, tmp_path, name, what, level, message):
    with pytest.raises(rsdask.InputError, match=message):
        tree.export(tmp_path / name, what, level)
    assert not list(tmp_path.iterdir())


def test_late_damage_leaves_the_earlier_file_and_prints_nothing(frame, tmp_path, monkeypatch, capfd):
    monkeypatch.setattr(arrays, "CHUNK_VALUES", 8)
    tree = rsdask.cluster(frame, tmp_path / "store", id_column="name", missing="drop")
    (tmp_path / "store/run-1/input/id_ends/c.2").unlink()
    for path in (tmp_path / "labels.csv", tmp_path / "labels.parquet", None):
        if path:
            path.write_text("earlier")
        with pytest.raises(rsdask.StoreDamagedError, match="id_ends"):
            tree.export(path, level=1, overwrite=True)
        assert path is None or path.read_text() == "earlier"
    assert capfd.readouterr().out == ""
    assert sorted(os.listdir(tmp_path)) == ["labels.csv", "labels.parquet", "store"]


def test_a_link_a_mode_and_a_pipe_are_kept(tmp_path):
    private, link, pipe = tmp_path / "private.csv", tmp_path / "link.csv", tmp_path / "pipe.csv"
    private.touch(0o600)
    link.symlink_to(private)
    os.mkfifo(pipe)
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    for path in (link, pipe):
        Target.at(Destination(path)).write([b"new"])
    assert link.is_symlink() and private.read_text() == "new" and stat.S_IMODE(private.stat().st_mode) == 0o600
    assert pipe.is_fifo() and os.read(reader, 9) == b"new"
    os.close(reader)


def test_a_url_takes_an_export(tree):
    tree.export("memory://exports/labels.parquet", level=1)
    assert pd.read_parquet("memory://exports/labels.parquet")["id"].tolist() == IDS


@pytest.mark.filterwarnings("ignore:Object at notes.csv")
def test_a_file_of_an_input_that_is_a_folder_is_safe(tmp_path):
    import zarr

    group = zarr.open_group(tmp_path / "rows.zarr")
    group["rows"] = blobs(20)[0]
    (tmp_path / "rows.zarr/notes.csv").write_text("mine")
    with pytest.raises(rsdask.InputError, match="is an input"):
        rsdask.cluster(tmp_path / "rows.zarr").export(tmp_path / "rows.zarr/notes.csv")
