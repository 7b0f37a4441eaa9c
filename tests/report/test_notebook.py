"""What someone types into a notebook works, or fails with a cure that does."""

import io
import re

import anndata
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.datasets import make_blobs

import rsdask
from rsdask.cli import main

X, BLOB = make_blobs(90, 3, centers=3, center_box=(-30, 30), random_state=0)
KINDS = np.array(["ant", "<b>bee</b>", "$cat_{$"])[BLOB]


@pytest.fixture(scope="module")
def tree():
    return rsdask.cluster(X)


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
