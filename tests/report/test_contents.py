import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import pdist, squareform
from sklearn.datasets import make_blobs
from sklearn.metrics import silhouette_score

import rsdask
from rsdask.report.contents import report_contents
from rsdask.report.outline import outline_tree

X, BLOB = make_blobs(150, 6, centers=3, random_state=0)
WITH_GAPS = np.where(np.arange(150)[:, None] % 10 == 3, np.nan, X)
CAVES = nx.connected_caveman_graph(3, 50)


@pytest.mark.parametrize(
    ("data", "options", "views", "groups"),
    [
        (X, {"linkage": "graph"}, ["t-SNE", "PCA"], BLOB),
        (X * 1e20, {"metric": "manhattan"}, ["t-SNE", "PCA"], BLOB),
        (WITH_GAPS, {"missing": "drop"}, ["t-SNE", "PCA"], BLOB),
        (sparse.csr_array(np.tile(X, 20)), {"metric": "cosine"}, ["t-SNE", "PCA"], BLOB),
        (squareform(pdist(X)), {"metric": "precomputed", "linkage": "graph"}, ["Tree"], BLOB),
        (CAVES, {"network": True, "linkage": "graph"}, ["Tree"], np.arange(150) // 50),
    ],
    ids=["dense", "metric", "dropped", "sparse", "matrix", "network"],
)
def test_contents_agree_with_the_tree(data, options, views, groups):
    tree = rsdask.cluster(data, **options)
    contents = report_contents(tree._tree())
    rows = np.array(contents["ids"], int)
    sampled = rows[contents["map"]["rows"]]
    for cut, sample_labels in zip(contents["cuts"], contents["map"]["labels"], strict=True):
        labels = tree.labels(n_clusters=cut["count"])
        assert labels[sampled].tolist() == sample_labels
        assert tree.sizes(n_clusters=cut["count"])[cut["number"]].tolist() == cut["size"]
        assert [set(labels[rows[named]]) for named in cut["rows"]] == [{number} for number in cut["number"]]
    assert [view["name"] for view in contents["map"]["views"]] == views
    for view in contents["map"]["views"]:
        assert silhouette_score(np.column_stack([view["x"], view["y"]]), groups[sampled]) > 0.3


def test_an_outline_keeps_the_largest_children_of_what_it_keeps():
    tree = rsdask.cluster(np.random.default_rng(0).normal(size=(2000, 2)))
    outline = outline_tree(tree._tree(), np.arange(5), most_listed=100)
    assert sum(len(tier.listed) for tier in outline.tiers) <= 100
    for above, tier in zip(outline.tiers, outline.tiers[1:], strict=False):
        labels, coarser = (tree.labels(n_clusters=len(one.sizes)) for one in (tier, above))
        eligible = np.unique(labels[np.isin(coarser, above.listed)])
        assert tier.sizes[tier.listed].tolist() == sorted(np.bincount(labels)[eligible])[::-1][: len(tier.listed)]
        for cluster, parent, rows in zip(tier.listed, tier.parents, outline.members(tier, 2000), strict=True):
            assert sorted(rows) == np.flatnonzero(labels == cluster).tolist()
            assert coarser[rows[0]] == above.listed[parent]


def test_long_ids_do_not_swell_the_file(tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(12_000, 2)), columns=["x", "y"])
    frame["name"] = [f"{'<花' * 150}{at}" for at in range(len(frame))]
    rsdask.write_report(rsdask.cluster(frame, id_column="name"), tmp_path / "report.html")
    assert (tmp_path / "report.html").stat().st_size < 5_000_000


def test_a_large_job_s_representatives_come_from_samples(monkeypatch):
    """Clusters this small are sampled whole, so the estimate must be as central as the exact answer."""
    monkeypatch.setattr("rsdask.report.sampling.EXACT_WORK", 0)
    rows = WITH_GAPS[:, :2]
    tree = rsdask.cluster(rows, missing="drop")
    contents = report_contents(tree._tree())
    assert contents["estimated"]
    for cut in contents["cuts"]:
        labels, exact = tree.labels(n_clusters=cut["count"]), tree.representatives(n_clusters=cut["count"])
        for number, (place, *_) in zip(cut["number"], cut["rows"], strict=True):
            gaps = np.linalg.norm(rows - rows[labels == number].mean(axis=0), axis=1)
            assert gaps[int(contents["ids"][place])] == pytest.approx(gaps[exact[number]], rel=1e-4)
