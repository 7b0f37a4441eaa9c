"""What someone types into a notebook works, or fails with a cure that does."""

import io
import re

import anndata
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from IPython.core.interactiveshell import InteractiveShell
from matplotlib.figure import Figure
from sklearn.datasets import make_blobs

import rsdask
from rsdask.cli import main

X, BLOB = make_blobs(90, 3, centers=3, center_box=(-30, 30), random_state=0)
KINDS = np.array(["ant", "<b>bee</b>", "$cat_{$"])[BLOB]


@pytest.fixture(scope="module")
def tree():
    return rsdask.cluster(X)


def test_our_tables_show_as_tables_and_other_arrow_tables_as_before(tree, monkeypatch, tmp_path):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    shell = InteractiveShell.instance()
    try:
        clusters = tree.cluster_table(n_clusters=3, describe="kind", table={"kind": KINDS})
        tables = [clusters, tree.dedupe(0.01), tree.sample(7), pa.table({"a": [1]})]
        shown = [shell.display_formatter.format(table)[0].get("text/html") for table in tables]
    finally:
        InteractiveShell.clear_instance()
    assert [html and html.count("<tr>") for html in shown] == [4, 22, 8, None]
    assert "<th>size</th>" in shown[0] and "<td>&lt;b&gt;bee&lt;/b&gt;</td>" in shown[0] and "90 rows" in shown[1]


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(90),
        pd.Index(np.arange(90)[::-1] * 3),
        pd.Index([f"{at:03}" for at in range(90)], name="id"),
        pd.date_range("2020-01-01", periods=90, tz="Europe/Paris", name="day"),
        pd.MultiIndex.from_product([["a", "b", "c"], range(30)], names=["site", "visit"]),
    ],
    ids=["plain", "shuffled", "named id", "dates", "two levels"],
)
def test_tables_of_rows_join_by_the_frame_s_own_index(index):
    frame = pd.DataFrame(np.vstack([X[:89], X[:1]]), index, list("xyz"))
    tree = rsdask.cluster(frame[["x", "y", "z"]])
    duplicates = tree.dedupe(1e-6)
    assert frame.join(duplicates.to_pandas())["keep"].tolist() == [True] * 89 + [False]
    assert duplicates.filter(duplicates["keep"]).to_pandas().index.equals(index[:89])
    drawn = tree.sample(9, n_clusters=3).to_pandas().join(frame)
    assert drawn["x"].tolist() == frame["x"].iloc[drawn["row"]].tolist()
    assert drawn["cluster"].tolist() == tree.labels(n_clusters=3)[drawn["row"]].tolist()
    assert len(drawn.merge(duplicates.to_pandas(), on="id")) == 9
    for table in (
        tree.split(0.2, among=duplicates),
        tree.dedupe(1e-6, with_input=True, table=frame),
        tree.nearest(frame[:89]),
    ):
        assert table.to_pandas().index.equals(index[:89])


def test_the_index_is_never_taken_for_the_ids():
    frame = pd.DataFrame(np.vstack([X[:89], X[:1]]), columns=list("xyz")).assign(key=np.arange(90)[::-1])
    tree = rsdask.cluster(frame, id_column="key")
    assert sorted(tree.sample(89, among=tree.dedupe(1e-6))["row"].to_pylist()) == list(range(89))


def test_a_bare_number_is_refused_with_both_spellings(tree, tmp_path):
    for call in (
        lambda: tree.labels(2),
        lambda: tree.sizes(2),
        lambda: tree.representatives(2),
        lambda: tree.cluster_table(None, 2),
        lambda: tree.assign(X, 2),
        lambda: tree.members(0, 2),
        lambda: tree.sample(10, 2),
        lambda: tree.split(0.1, 2),
        lambda: tree.nearest(X, 2),
        lambda: rsdask.write_report(tree, tmp_path / "report.html", 2),
    ):
        with pytest.raises(rsdask.InputError, match=r"n_clusters=2 for that many clusters, or level=2"):
            call()


@pytest.mark.parametrize("keyword", ["n_clusters", "k", "clusters", "num_clusters", "level", "min_size"])
def test_a_cut_given_too_early_gets_a_cure_that_works(tree, keyword):
    with pytest.raises(rsdask.InputError) as refusal:
        rsdask.cluster(X, **{keyword: 2})
    labels = eval(re.search(r"tree\.labels\(\w+=2\)", str(refusal.value))[0])
    assert len(labels) == 90 and (keyword in ("level", "min_size") or labels.max() == 1)


def test_other_spellings_of_the_count_name_the_right_one(tree):
    with pytest.raises(rsdask.InputError, match=r"n_clusters=5"):
        tree.labels(clusters=5)


@pytest.mark.parametrize("flag", [["--clusters", "5"], ["-k5"], ["--n-clusters=5"]])
def test_the_command_line_has_the_same_cure(flag, capsys, tmp_path):
    assert main(["run", "rows.csv", str(tmp_path / "tree"), *flag]) == 2
    assert "rsdask labels STORE --clusters" in capsys.readouterr().err


@pytest.mark.parametrize("as_file", [False, True])
def test_an_anndata_without_x_is_described_by_its_obs(as_file, tmp_path, caplog):
    cells = pd.DataFrame({"kind": KINDS}, [f"cell{at}" for at in range(90)])
    adata = anndata.AnnData(obs=cells, obsm={"X_pca": X, "X_umap": X[:, :2]})
    if as_file:
        adata.write_h5ad(tmp_path / "cells.h5ad")
    tree = rsdask.cluster(tmp_path / "cells.h5ad", array="X_pca") if as_file else rsdask.cluster_anndata(adata)
    assert all(kind in repr(tree.show(n_clusters=3, describe="kind")) for kind in set(KINDS))
    assert "around" in repr(tree.show(n_clusters=3))
    rsdask.write_report(tree, tmp_path / "report.html", describe="kind")
    assert "$cat" in (tmp_path / "report.html").read_text() and not caplog.records
    with pytest.raises(rsdask.InputError, match="kinds"):
        tree.show(describe="kinds")


def test_a_dendrogram_is_described_like_any_other_view(tree):
    figure = Figure()
    ax = rsdask.plot_dendrogram(
        tree, 3, describe="kind", table={"kind": KINDS}, ax=figure.subplots(), color_threshold=0
    )
    labels = tree.labels(n_clusters=3)
    expected = {f"{at} {KINDS[labels == at][0]} (30)" for at in range(3)}
    assert {tick.get_text() for tick in ax.get_yticklabels()} == expected
    figure.savefig(io.BytesIO())  # a name is no formula
    with pytest.raises(rsdask.InputError, match="describe"):
        rsdask.plot_dendrogram(tree, descibe="kind", ax=ax)
