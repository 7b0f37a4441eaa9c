import gzip

import numpy as np
import pandas as pd
import pytest

from rsdask.errors import InputError
from tests.network.reading import names_of, read, read_text, ties

WEIGHTED = {"1-2": 0.5, "2-3": 2, "10-3": 1.5}
PLAIN = dict.fromkeys(WEIGHTED, 1)
BODY = "1,2,0.5\n2,3,2\n3,10,1.5\n"


@pytest.mark.parametrize(
    "text",
    [
        *(BODY.replace(",", mark) for mark in (",", ";", "\t", "|", " ", ", ", "   ", " \t")),
        "Source,Target,Weight\n" + BODY,
        "who,whom,calls\n" + BODY,
        "Calls in May,,\n\nfrom,to,n\n" + BODY,
        "# a remark, with commas\n% another\n" + BODY + "# the end\n",
        "// a remark\n" + BODY,
        "1 2 0.5 # first\n2 3 2\n\n3 10 1.5 #last",
        "1,2,0.5 # first\n2,3,2\n3,10,1.5",
        "1 2 {'weight': 0.5}\n2 3 {'kind': 'a, b', 'weight': 2}\n3 10 {'weight': np.float64(1.5)}\n",
        "source;target;weight\n1;2;0,5\n2;3;2\n3;10;1,5\n",
        "1 2 0,5\n2 3 2,0\n3 10 1,5\n",
        BODY.replace("\n", ",\r\n"),
        BODY.replace("\n", "\r"),
        '"1","2","0.5"\n"2","3","2"\n"3","10","1.5"\n',
        ",source,target,weight\n0,1,2,0.5\n1,2,3,2\n2,3,10,1.5\n",
        ",0,1,2\n0,1,2,0.5\n1,2,3,2\n2,3,10,1.5\n3,1,3,0\n",
        '"from" "to" "weight"\n"1" 1 2 0.5\n"2" 2 3 2\n"3" 3 10 1.5\n',
        "Weight,Type,Target,Id,Source\n0.5,Undirected,2,0,1\n2,Undirected,3,1,2\n1.5,Undirected,10,2,3\n",
        "% konect\n1 2 0.5 1262304000\n2 3 2 1262304001\n3 10 1.5 1262304002\n",
        "1,2.0,0.5\n2,3.0,2\n3,1.0e+01,1.5\n",
        "Monthly report\n\n1 2 0.5\n2 3 2\n3 10 1.5\n3 1 0\n",
        "source,target\n" + BODY + "3,1,0\n",
        BODY.encode("utf-16"),
        BODY.encode("utf-8-sig"),
        gzip.compress(BODY.encode()),
    ],
)
def test_ways_to_write_one_weighted_network(tmp_path, text):
    network = read_text(tmp_path, text)
    assert ties(network) == WEIGHTED
    assert names_of(network) == ["1", "2", "3", "10"]


@pytest.mark.parametrize(
    "text",
    [
        "1 2\n2 3\n3 10\n",
        "# FromNodeId\tToNodeId\n1\t2\n2\t3\n3\t10\n",
        "1 2 {}\n2 3 {}\n3 10 {}\n",
        "1 2 1082040961\n2 3 1082155839\n3 10 1082414391\n",
        "# src dst time\n1 2 7\n2 3 8\n3 10 9\n",
        "a,b,kind\n1,2,friend\n2,3,foe\n3,10,friend\n",
        "source,target,distance\n" + BODY,
        "My network\n1 2\n2 3\n3 10\n",
    ],
)
def test_columns_that_are_no_weights(tmp_path, text):
    assert ties(read_text(tmp_path, text)) == PLAIN


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("source,target\nZoë,NA\nNA,007\n", ["Zoë", "NA", "007"]),
        ("protein1 protein2\nb a\na c\n", ["b", "a", "c"]),
        ("node1,node2\nnode3,node4\n", ["node1", "node2", "node3", "node4"]),
        ("u v\nv w\n", ["u", "v", "w"]),
        ("Team 1,Team 2\nTeam 2,Team 30\n", ["Team 1", "Team 2", "Team 30"]),
        ('"Li, A" "Wu, B"\n"Wu, B" "Ng, C"\n', ["Li, A", "Wu, B", "Ng, C"]),
        ("New York\tSan José\nSan José\t東京\n", ["New York", "San José", "東京"]),
        ("#ai,#ml\n#ml,#go\n#go,#ai\n#go,#c\n", ["#ai", "#ml", "#go", "#c"]),
        ("007 7\n7 3\n", ["3", "007", "7"]),
        ("9007199254740993 9007199254740992\n", ["9007199254740992", "9007199254740993"]),
        ("hub 1\n1 2\n2 3\n3 4\n", ["hub", "1", "2", "3", "4"]),
        ("Zo\u00eb,Al\nAl,Zoe\u0308\n", ["Zo\u00eb", "Al"]),
        ("a b 1\nb c 2\n", ["a", "b", "c"]),
        ("a,b,1\n# x,y,2\nb,c,2\n% z,y,3\n", ["a", "b", "c"]),
        ("alone\na b\nb c\n", ["alone", "a", "b", "c"]),
        ("1 2\n#2 4\n2 3\n", ["1", "2", "3"]),
        ("1 2\n5\n2 3\n", ["1", "2", "3", "5"]),
    ],
)
def test_names_survive(tmp_path, text, names):
    assert names_of(read_text(tmp_path, text)) == names


def test_loops_repeats_and_directions(tmp_path):
    network = read_text(tmp_path, "a b 1\na b 2\nb c 4\nc b 5\nd d 1\nc e 0\n")
    assert ties(network) == {"a-b": 3, "b-c": 5}
    assert names_of(network) == list("abcde")
    notes = " ".join(network.reading.notes)
    assert all(part in notes for part in ("Self-loops left out: 1", "added: 1", "larger weight: 1", "3 components"))


@pytest.mark.parametrize("text", ["a b\na b\nb a\nb c\n", "a b 1\na b 1\nb c 1\n", "a b 1\na b 1\nb c 3\nb c 4\n"])
def test_repeats_add_up_whatever_other_edges_have(tmp_path, text):
    assert ties(read_text(tmp_path, text))["a-b"] == 2
    assert ties(read_text(tmp_path, text, exclude="weight")) == {"a-b": 1, "b-c": 1}


def test_a_network_listed_twice_is_unweighted(tmp_path):
    assert ties(read_text(tmp_path, "a b\nb c\n" * 2)) == {"a-b": 1, "b-c": 1}


CHAIN = "".join(f"{at} {at + 1}\n" for at in range(1, 13))
AS_IS = {"as_is": True}


@pytest.mark.parametrize(
    ("text", "message", "cure", "n_edges"),
    [
        ("1 2\n2 3 5\n3 4 6\n", "missing on line 1.* --missing median", {"missing": "median"}, 3),
        (
            "doctor,patient\n" + "".join(f"d{at},p{at // 2}\n" for at in range(12)),
            "--header yes",
            {"header": "yes"},
            12,
        ),
        ("13 12\n" + CHAIN, "--skip-rows 1", {"skip_rows": 1}, 12),
        ("13 12\n" + CHAIN, "--header no", {"header": "no"}, 12),
        ("0.5,1.25,3\n0.75,2.5,4\n", "leave out --network.* --as-is", AS_IS, 2),
        ("a,b\nb,c\nc,a\nc,d\n#tag,a\n", "'#tag' may be a comment.* --as-is", AS_IS, 5),
        ("Al,Bo\nBo,AL\n", "'Al' and 'AL' may be one node.* --as-is", AS_IS, 2),
        (CHAIN + "3 x\n", "numbered, but one is called 'x'.* --as-is", AS_IS, 13),
        ("a b,club\nb c,club\nc d,club\nd e,club\ne a,club\n", "'a b' may be a whole edge.* --as-is", AS_IS, 5),
    ],
    ids=lambda value: value[-15:] if isinstance(value, str) else "",
)
def test_what_is_ambiguous_is_refused_with_a_cure(tmp_path, text, message, cure, n_edges):
    with pytest.raises(InputError, match=message):
        read_text(tmp_path, text)
    assert len(ties(read_text(tmp_path, text, **cure))) == n_edges


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2 1\n2 3 -1\n", "-1 at line 2 .* cannot be negative"),
        ("1 2 1\n2 3 inf\n", "finite"),
        ("1 2 1\n2 3 1e300\n", "Rescale"),
        ("1 2 1\n" * 3000 + "2 3 heavy\n", "'heavy' on line 3001"),
        ("1 2\n" * 3000 + "2 3 4\n", "Line 3001 .* has 3 fields"),
        ("a,b,1\nb,c,\n", "missing on line 2"),
        ("a,b,1\nb,c,2\nTotal,,3\n", "only one node on line 3"),
        ("source,target\na,b\nsource,target\nb,c\n", "header comes again on line 3"),
        ("1 2 3 4\n2 3 4 5\n", "could be the weight"),
        ("1 2 3 4 5\n2 3 4\n3 4\n", "one edge a line"),
        ("height,width,depth,mass\n1,2,3,4\n2,3,4,5\n", "leave out --network"),
        ("a\nb\n", "two nodes"),
        ("source,target\n,b\n,c\n", "two nodes"),
        ("source,weight\na,1\nb,2\n", "two nodes"),
        ("# nothing\n", "no edges"),
        ("source,target\n", "no edges.* --header no"),
        ("digraph G {\n a -> b\n}\n", "Graphviz"),
    ],
    ids=lambda value: value[-20:],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_text(tmp_path, text)


def test_flags_settle_what_is_open(tmp_path):
    assert ties(read_text(tmp_path, "1 2 3 4\n", columns=["1,2,4"])) == {"1-2": 4}
    assert ties(read_text(tmp_path, "1 2 3 4\n", exclude=["4"])) == {"1-2": 3}
    assert ties(read_text(tmp_path, "1 2 -3\n", exclude=["weight"])) == {"1-2": 1}
    assert ties(read_text(tmp_path, "x,y\na,b\n", header="yes")) == {"a-b": 1}
    assert ties(read_text(tmp_path, "from,to\n", header="no")) == {"from-to": 1}
    assert ties(read_text(tmp_path, "a,b,1\nb,c,\nc,d,3\n", missing="drop")) == {"a-b": 1, "c-d": 3}
    assert ties(read_text(tmp_path, "a,b,1\nb,c,NA\nc,d,3\n", missing="median"))["b-c"] == 2


def test_a_folder_is_one_network(tmp_path):
    (tmp_path / "day-2.csv").write_text("source,target,weight\n1,2,0.125\n2,3,2\n")
    (tmp_path / "day-10.csv").write_text("weight,source,target\n0.375,1,2\n1.5,3,10\n")
    assert ties(read(tmp_path)) == WEIGHTED


def test_frames_arrays_and_columnar_files(tmp_path):
    rows = [(1, 2, 0.5), (2, 3, 2), (3, 10, 1.5), (1, 3, 0)]
    frame = pd.DataFrame(rows, columns=["source", "target", "weight"], index=[7, 3, 9, 4])
    frame.to_parquet(tmp_path / "edges.parquet")
    frame.to_excel(tmp_path / "edges.xlsx", index=False)
    frame.to_json(tmp_path / "edges.jsonl", orient="records", lines=True)
    np.save(tmp_path / "edges.npy", rows)
    for data in (
        rows,
        np.array(rows),
        pd.DataFrame(rows),
        frame,
        frame.astype({"source": "category"}),
        *tmp_path.iterdir(),
    ):
        assert ties(read(data)) == WEIGHTED, data


RING = ["ann bob", "bob cy", "cy dee", "dee eve", "eve ann", "ann cy"]


@pytest.mark.parametrize("weight", ["", " 2"])
@pytest.mark.parametrize("form", ['"{}"', "{},", "{};;", "title", "no-break", "one no-break"])
def test_spaced_edges_that_were_saved_again(tmp_path, form, weight):
    lines = [edge + weight for edge in RING]
    expected = ties(read_text(tmp_path, "\n".join(lines)))
    if form == "title":
        lines = ["Monthly report", '""', *lines]
    elif "no-break" in form:
        lines = [line.replace(" ", "\xa0") if at == 1 or form == "no-break" else line for at, line in enumerate(lines)]
    else:
        lines = map(form.format, lines)
    assert ties(read_text(tmp_path, "\n".join(lines))) == expected


def test_names_of_two_words_stay_whole(tmp_path):
    assert "a1 b1" in names_of(read_text(tmp_path, "".join(f"a{at} b{at},club\n" for at in range(9))))
    assert "New\xa0York" in names_of(read_text(tmp_path, "New\xa0York Rome\nRome Oslo\n"))


def test_a_node_called_nan(tmp_path):
    numbered = read_text(tmp_path, "1.0 2.0\n2.0 10.0\n3.0 nan\n1.0 nan\n")
    assert (names_of(numbered), ties(numbered)) == (["1", "2", "3", "10"], {"1-2": 1, "10-2": 1})
    assert "add that node and no edge: 2." in " ".join(numbered.reading.notes)
    named = read_text(tmp_path, "NaN bob\nbob cy\ncy NaN\n")
    assert names_of(named) == ["NaN", "bob", "cy"]
