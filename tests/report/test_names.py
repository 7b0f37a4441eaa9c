"""Names and facts, in the cluster table and the exports."""

import csv
import json
import os

import anndata
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.cluster.hierarchy import to_tree

import rsdask
from rsdask.cli import main
from rsdask.tree.describing.outline import Outline

RELEASED = ["cluster", "size", "representative", "representative_id", "spread"]
# Two families of two groups.
GROUP = np.arange(160) % 4
ROWS = np.random.default_rng(0).normal(size=(160, 2)) + np.array([[0, 0], [0, 20], [200, 0], [200, 20]])[GROUP]
TOPICS = ["fruit: red apple", "fruit: ripe pear", "vehicle: slow train", "vehicle: fast bicycle"]
FRAME = pd.DataFrame(ROWS, columns=["width", "height"]).assign(
    id=[f"{at:03}" for at in range(160)],
    text=[f"This is the {TOPICS[one]}, number {at}" for at, one in enumerate(GROUP)],
    kind=np.where(np.arange(160) < 16, "other", np.array(["plant", "plant", "rail", "road"])[GROUP]),
    price=np.arange(160) / 4 + 100 * GROUP,
)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("names")
    FRAME.to_csv(folder / "rows.csv", index=False)
    rsdask.cluster(folder / "rows.csv", folder / "tree.zarr", linkage="ward", id_column="id", exclude="price")
    return folder / "tree.zarr"


@pytest.fixture
def tree(store):
    return rsdask.open(store)


def table_of(tree, count=4, **options):
    return tree.cluster_table(n_clusters=count, **options).to_pydict()


def test_an_outline_agrees_with_scipy_s_tree(tree):
    outline, nodes = Outline.of(tree._tree().cut(n_clusters=160)), to_tree(tree.linkage(), rd=True)[1]
    members = [set(node.pre_order()) for node in nodes]
    assert [set(outline.leaves[a:b]) for a, b in zip(outline.starts, outline.stops, strict=True)] == members
    for own, family in zip(members, outline.families(np.arange(len(nodes))), strict=True):
        larger = [other for other in members if own <= other and len(other) >= 1.3 * len(own)]
        assert members[family] == min(larger, key=len, default=members[-1])


def test_a_child_s_name_says_how_it_differs_from_its_parent(tree):
    assert [name.split(", ")[0] for name in table_of(tree, 2, describe="text")["name"]] == ["fruit", "vehicle"]
    assert table_of(tree, describe="text")["name"] == ["red apple", "ripe pear", "slow train", "fast bicycle"]
    by_kind = table_of(tree, describe=["kind", "text"])["name"]
    assert by_kind == ["plant · red apple", "plant · ripe pear", "rail", "road"]


def test_the_facts_are_those_of_the_members(tree):
    table = table_of(tree, describe=["text", "kind", "price"])
    assert list(table)[:6] == [*RELEASED, "name"]
    assert [texts.split(" | ")[0] for texts in table["text_examples"]] == FRAME.text[table["representative"]].tolist()
    assert (table["kind_top"][2], table["kind_share"][2]) == ("rail", 0.9)
    assert table["kind_values"][2] == "rail (90%), other (10%)"
    assert table["price_median"] == FRAME.price.groupby(GROUP).median().tolist()
    assert set(table["price_median_overall"]) == {FRAME.price.median()}


def test_named_features_name_the_clusters_and_unnamed_ones_change_nothing(tree):
    assert table_of(tree, 2)["name"] == ["low width", "high width"]
    assert [name.split(", ")[0] for name in table_of(tree)["name"]] == ["low height", "high height"] * 2
    assert list(table_of(rsdask.cluster(ROWS))) == RELEASED


@pytest.mark.parametrize(
    ("frames", "topics"),
    [
        (["请问{}怎么办", "我的{}坏了", "{}在哪里", "关于{}的问题"], ["信用卡", "自行车", "电脑", "冰箱"]),
        (
            ["{}はどこですか", "新しい{}を買いたい", "私の{}が壊れた", "{}について"],
            ["カメラ", "自転車", "パソコン", "冷蔵庫"],
        ),
        (["ฉันต้องการ{}ใหม่", "{}อยู่ที่ไหน", "ขอซื้อ{}หน่อย", "มี{}ไหม"], ["จักรยาน", "ตู้เย็น", "บัตรเครดิต", "กล้อง"]),
        (["मेरी {} कहाँ है", "नई {} चाहिए", "{} टूट गई", "यह {} है"], ["साइकिल", "किताब", "गाड़ी", "कुर्सी"]),
        (["Où est le {} ?", "Mon {} est cassé", "{} neuf", "Un {} pour moi"], ["vélo", "téléphone", "four", "lit"]),
        (["أين {} الآن", "أريد {} جديدة", "{} مكسورة", "هذه {}"], ["دراجة", "سيارة", "ثلاجة", "طاولة"]),
    ],
    ids=["Chinese", "Japanese", "Thai", "Hindi", "French", "Arabic"],
)
def test_any_script_gives_whole_words(tree, frames, topics):
    texts = [frames[at // 4 % 4].format(topics[one]) for at, one in enumerate(GROUP)]
    names = table_of(tree, describe="words:text", table={"words": texts})["name"]
    assert [name.split(", ")[0] for name in names] == topics


def test_a_table_is_matched_by_id_or_by_position(tree, tmp_path, caplog):
    def kinds(frame, **options):
        frame.to_csv(tmp_path / "table.csv", index=False)
        return table_of(tree, describe="kind", table=tmp_path / "table.csv", **options)["kind_top"]

    expected, shuffled = ["plant", "plant", "rail", "road"], FRAME.sample(frac=1, random_state=0)
    assert kinds(shuffled) == kinds(FRAME[["kind", "text", "price"]]) == expected
    renamed = shuffled.rename(columns={"id": "key"})
    assert kinds(renamed[["key", "kind"]]) == kinds(renamed, id_column="key") == expected
    assert kinds(shuffled[:150]) == expected and "10 of 160 rows" in caplog.text
    for frame, message in [
        (FRAME[["kind"]][:150], "150 rows, and the run had 160"),
        (FRAME.assign(id=FRAME.id + "x"), "None of the run's ids"),
        (pd.concat([FRAME, FRAME.assign(kind="new")]), "several rows"),
        (FRAME.rename(columns={"kind": "kinds"}), "Did you mean 'kinds'"),
    ]:
        with pytest.raises(rsdask.InputError, match=message):
            kinds(frame)
    with pytest.raises(rsdask.InputError, match="is an input"):
        tree.export(tmp_path / "table.csv", "clusters", describe="kinds", table=tmp_path / "table.csv")


def test_dropped_rows_keep_their_places_and_a_changed_input_is_noticed(tmp_path):
    path = tmp_path / "rows.csv"
    FRAME.drop(columns="id").assign(width=FRAME.width.where(FRAME.index != 2)).to_csv(path, index=False)
    tree = rsdask.cluster(path, linkage="ward", missing="drop", exclude="price")
    assert table_of(tree, describe="kind")["kind_top"] == ["plant", "plant", "road", "rail"]
    os.utime(path, (2**32, 2**32))
    with pytest.raises(rsdask.InputError, match=r"has changed since the run.*--table"):
        table_of(tree, describe="kind")
    assert table_of(tree, describe="kind", table=path)["kind_top"] == ["plant", "plant", "road", "rail"]
    path.unlink()
    with pytest.raises(rsdask.InputError, match=r"is gone.*--table"):
        table_of(tree, describe="kind")


@pytest.mark.parametrize("count", [4, 60], ids=["one sample", "several passes"])
def test_a_sampled_tree_gets_the_same_facts(tree, monkeypatch, count):
    exact = table_of(tree, count, describe=["kind", "price"])
    monkeypatch.setattr("rsdask.tree.describing.naming.MOST_ROWS", 100 if count == 4 else 12)
    sampled = table_of(tree, count, describe=["kind", "price"])
    assert sampled["kind_top"] == exact["kind_top"]
    assert sampled["price_median"] == pytest.approx(exact["price_median"], abs=8 if count == 4 else 0)


@pytest.mark.parametrize("most_values", [10**6, 160 * 40], ids=["all genes", "the most telling"])
def test_cells_are_named_by_their_genes_and_annotations(tmp_path, monkeypatch, most_values):
    monkeypatch.setattr("rsdask.tree.describing.sample._MOST_VALUES", most_values)
    counts = np.random.default_rng(0).poisson(1, (160, 300)).astype("float32")
    counts[np.arange(160), 70 * GROUP] += 20
    cells = anndata.AnnData(counts, FRAME.set_index("id")[["kind"]], obsm={"X_pca": ROWS})
    cells.var_names = [f"G{at}" for at in range(300)]
    cells.write_h5ad(tmp_path / "cells.h5ad")
    from_file = rsdask.cluster(tmp_path / "cells.h5ad", array="X_pca", linkage="ward")
    from_object = rsdask.cluster_anndata(cells, linkage="ward")
    cells.uns["neighbors"], cells.obsp["connectivities"] = {}, sparse.csr_matrix(1.0 * (GROUP[:, None] == GROUP))
    for tree in (from_file, from_object, rsdask.cluster_anndata(cells)):
        assert [name.split(", ")[0] for name in table_of(tree)["name"]] == ["G0", "G70", "G140", "G210"]
        table = table_of(tree, describe=["kind", "G70:number"])
        assert table["kind_top"][3] == "road" and table["G70_median"][1] > 20


def test_nodes_are_described_by_their_attributes_or_by_a_table(tmp_path):
    graph = nx.relabel_nodes(nx.connected_caveman_graph(2, 8), lambda node: f"n{node}")
    teams = {f"n{node}": "red" if node < 8 else "blue" for node in range(16)}
    nx.set_node_attributes(graph, teams, "team")
    nx.write_gml(graph, tmp_path / "net.gml")
    nx.write_edgelist(graph, tmp_path / "net.edges", data=False)
    nodes = pd.DataFrame({"node": list(teams), "age": 1, "team": list(teams.values())})[::-1]
    for data, table in ((graph, None), (tmp_path / "net.gml", None), (tmp_path / "net.edges", nodes)):
        tree = rsdask.cluster(data, network=True, linkage="graph")
        assert table_of(tree, 2, describe="team", table=table)["name"] == ["red", "blue"]
    with pytest.raises(rsdask.InputError, match="--table"):
        table_of(tree, 2, describe="team")


def test_every_export_carries_the_names(store, tree, tmp_path):
    def exported(name, *arguments):
        assert not main(["export", str(store), *arguments, "--describe", "text", "-o", str(tmp_path / name)])
        return tmp_path / name

    names = np.array(table_of(tree, describe="text")["name"])
    assert pd.read_csv(exported("a.csv", "clusters", "-k", "4")).name.tolist() == names.tolist()
    assert pd.read_parquet(exported("a.parquet", "labels", "-k", "4")).name.tolist() == names[GROUP].tolist()
    finest = np.array(tree.cluster_table(level=1, describe="text")["name"].to_pylist())
    assert pd.read_csv(exported("b.csv", "levels")).level_1_name.tolist() == finest[tree.labels(level=1)].tolist()
    assert "'2 slow train':" in exported("a.nwk", "-k", "4").read_text()
    waiting, leaves = [json.loads(exported("a.json", "-k", "4").read_text())], {}
    for node in waiting:
        waiting += node.get("children", [])
        leaves |= {} if "children" in node else {node["cluster"]: node["name"]}
    assert leaves == dict(enumerate(names)) and all(node["name"] for node in waiting)
    with pytest.raises(rsdask.InputError, match="only numbers"):
        tree.export(tmp_path / "a.npy", describe="text")


def test_a_job_file_describes_and_publishes_again_when_its_table_changes(store, tmp_path):
    job = {"input": str(store.parent / "rows.csv"), "output": "out", "id_column": "id", "exclude": "price"}
    job |= {"linkage": "ward", "clusters": 4, "exports": ["clusters.csv", "report.html"]}
    for keys, kinds, expected in [
        ({"describe": "text"}, FRAME.kind, "fast bicycle"),
        ({"describe": ["kind"], "table": "table.csv"}, FRAME.kind, "road"),
        ({"describe": ["kind"], "table": "table.csv"}, FRAME.kind.str.upper(), "ROAD"),
    ]:
        FRAME.assign(kind=kinds).to_csv(tmp_path / "table.csv", index=False)
        (tmp_path / "job.yaml").write_text(json.dumps(job | keys))
        assert not main(["pipeline", str(tmp_path / "job.yaml"), "--quiet"])
        assert expected in pd.read_csv(tmp_path / "out/latest/clusters.csv").name.tolist()
        assert f'"name":"{expected}"' in (tmp_path / "out/latest/report.html").read_text()


def test_show_prints_the_named_tree_and_a_row_s_place(store, tree, capsys):
    main(["show", str(store), "-k", "4", "--describe", "text"])
    assert "      2    40  25.0%  ├─ slow train\n" in capsys.readouterr().out
    assert "low width" in tree.show(n_clusters=2)._repr_html_() and tree.show()._repr_html_() in tree._repr_html_()

    _, path, nearby = tree.show("006", n_clusters=4, describe="text").sections
    assert [int(line[2]) for line in path.lines if line[0]] == tree.path(6)[::-1]
    assert ["4", "2", "40", "slow train"] in [line[1:] for line in path.lines]
    distances = np.linalg.norm(ROWS - ROWS[6], axis=1)
    nearest = np.argsort(distances)[1:11]
    assert [line[2] for line in nearby.lines] == [f"{FRAME.id[row]}  {FRAME.text[row]}" for row in nearest]
    assert [float(line[0]) for line in nearby.lines] == pytest.approx(distances[nearest], rel=1e-3)
    with pytest.raises(rsdask.InputError, match="No row has the id '6'"):
        tree.show(6)


def test_users_text_stays_text_in_terminals_notebooks_and_spreadsheets(tmp_path, capsys, monkeypatch):
    odd, column = "=cmd\x1b]0;title\x07\x9b2J\u202e<img src=x>", "=kind,1"
    frame = FRAME[["width", "height"]].assign(id=odd + FRAME.id, **{column: odd})
    frame.to_parquet(tmp_path / "rows.parquet")
    tree, store = rsdask.cluster(tmp_path / "rows.parquet", tmp_path / "t", id_column="id"), str(tmp_path / "t")
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    for command in (["show", store], ["show", store, frame.id[0]], ["clusters", store]):
        main([*command, "--describe", column])
        printed = capsys.readouterr().out
        assert "=cmd" in printed and not set(printed) & set("\x1b\x07\x9b")
    assert "<img" not in tree.show(describe=column)._repr_html_()
    tree.export(tmp_path / "out.csv", "clusters", describe=column, exact_ids=True)
    with open(tmp_path / "out.csv", newline="") as file:
        line = next(csv.DictReader(file))
    assert line["representative_id"].startswith(odd)
    assert line["name"].startswith("'=cmd") and line[f"'{column}_examples"].startswith("'=cmd")


def test_neighbours_come_from_the_kept_graph_with_copies_first():
    rows = np.concatenate([ROWS, ROWS[:1], ROWS[:1]])
    nearby = rsdask.cluster(rows, linkage="graph").show(160).sections[2]
    distances = np.linalg.norm(rows - rows[160], axis=1)
    nearest = [row for row in np.argsort(distances, kind="stable") if row != 160][:10]
    assert [int(line[2]) for line in nearby.lines] == nearest
    assert [float(line[0]) for line in nearby.lines] == pytest.approx(distances[nearest], rel=1e-3)
