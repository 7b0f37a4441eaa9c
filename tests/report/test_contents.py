"""What goes into a report, without a browser."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import pdist, squareform
from sklearn.datasets import make_blobs
from sklearn.metrics import silhouette_score

import rsdask
from rsdask.report.contents import as_json, report_contents
from rsdask.tree.describing.request import Request

X, BLOB = make_blobs(150, 6, centers=3, random_state=0)
WITH_GAPS = np.where(np.arange(150)[:, None] % 10 == 3, np.nan, X)
COPIED = BLOB[np.arange(150) % 140]
CAVES = nx.connected_caveman_graph(3, 50)


def contents_of(tree, *describe, **options):
    return report_contents(tree._tree(), Request.of(describe, **options))


def labels_in(contents, count):
    """Each listed row's cluster, by the rule of the page."""
    leaves = contents["leaves"]
    begins = np.array(leaves["gaps"]) <= count
    numbers = np.minimum.reduceat(leaves["numbers"], np.flatnonzero(begins)).argsort().argsort()
    return np.repeat(numbers[np.cumsum(begins) - 1], leaves["listed"])


@pytest.mark.parametrize(
    ("data", "options", "other_view", "groups"),
    [
        (X, {"linkage": "graph"}, "PCA", BLOB),
        (X * 1e20, {"metric": "manhattan"}, "PCA", BLOB),
        (WITH_GAPS, {"missing": "drop"}, "PCA", BLOB),
        (sparse.csr_array(np.tile(X, 200)), {"metric": "cosine"}, "PCA", BLOB),
        (squareform(pdist(X)), {"metric": "precomputed"}, "Tree", BLOB),
        (squareform(pdist(X[np.arange(150) % 140])), {"metric": "precomputed", "linkage": "graph"}, "Tree", COPIED),
        (CAVES, {"network": True, "linkage": "graph"}, "Tree", np.arange(150) // 50),
    ],
    ids=["dense", "metric", "dropped", "sparse", "matrix", "kept graph", "network"],
)
def test_contents_agree_with_the_tree(data, options, other_view, groups):
    tree = rsdask.cluster(data, **options)
    contents = contents_of(tree)
    rows = contents["positions"]
    assert sorted(rows) == np.flatnonzero(tree.labels() >= 0).tolist()
    for count in (1, 2, 3, 7, 40, tree.n_rows):
        assert labels_in(contents, count).tolist() == tree.labels(n_clusters=count)[rows].tolist()
    for cluster in contents["clusters"]:
        assert cluster["name"] and all(place in range(*cluster["leaves"]) for place in cluster["central"])
    assert contents["views"][-1]["name"] == other_view
    for view in contents["views"]:
        assert silhouette_score(np.column_stack([view["x"], view["y"]]), groups[rows]) > 0.3


def test_the_first_central_member_is_the_representative():
    tree = rsdask.cluster(X, linkage="graph")
    contents = contents_of(tree)
    firsts = {contents["positions"][cluster["central"][0]] for cluster in contents["clusters"][:5]}
    assert set(tree.representatives(n_clusters=3)) <= firsts


def test_a_sample_covers_every_leaf_and_favours_small_clusters(monkeypatch):
    monkeypatch.setattr("rsdask.tree.describing.naming.MOST_ROWS", 300)
    rows = np.random.default_rng(0).normal(size=(3000, 2))
    rows[:30] += 100
    tree = rsdask.cluster(rows, linkage="ward")
    contents = contents_of(tree)
    listed, leaves = np.array(contents["positions"]), contents["leaves"]
    assert 270 <= len(set(listed)) == len(listed) <= 300
    assert min(leaves["listed"]) >= 1 and sum(leaves["sizes"]) == 3000
    assert labels_in(contents, 25).tolist() == tree.labels(n_clusters=25)[listed].tolist()
    assert (listed < 30).sum() >= 9  # a uniform sample would have 3
    with pytest.raises(rsdask.InputError, match="At most 300 clusters"):
        report_contents(tree._tree(), Request(), n_clusters=301)


def test_long_texts_are_cut_to_fit_and_ids_never(monkeypatch):
    monkeypatch.setattr("rsdask.report.contents.MOST_BYTES", 200_000)
    monkeypatch.setattr("rsdask.report.contents._ID_BYTES", 20_000)
    frame = pd.DataFrame(X, columns=["x", *"abcde"])
    frame["name"] = [f"{'<花' * 150}{at}" for at in range(150)]
    frame["text"] = ["short", *(f"{at} {'<花 ' * 900}" for at in range(149))]
    contents = contents_of(rsdask.cluster(frame, id_column="name"), "text", table=frame)
    assert sorted(contents["ids"]) == sorted(frame["name"])
    assert 130_000 < len(as_json(contents | {"ids": None}).encode()) < 180_100
    [column] = contents["columns"]
    assert [cell for cell, flag in zip(column["cells"], column["shortened"], strict=True) if flag == "0"] == ["short"]


def test_texts_are_in_a_report_only_when_asked_for(tmp_path):
    frame = pd.DataFrame(X).assign(text=[f"secret number {at}" for at in range(150)], other="confidential")
    frame.rename(columns=lambda name: f"f{name}").to_csv(tmp_path / "rows.csv", index=False)
    tree = rsdask.cluster(tmp_path / "rows.csv")
    for describe in (None, "ftext"):
        rsdask.write_report(tree, tmp_path / "report.html", describe=describe)
        page = (tmp_path / "report.html").read_text()
        assert ("secret" in page, "confidential" in page) == (describe is not None, False)
