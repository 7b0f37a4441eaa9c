import anndata
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scanpy
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_mutual_info_score, adjusted_rand_score
from sklearn.neighbors import kneighbors_graph

import rsdask


@pytest.fixture(scope="module")
def blood_cells():
    return scanpy.datasets.pbmc68k_reduced()


@pytest.fixture
def adata(blood_cells):
    return blood_cells.copy()


def test_the_neighbour_graph_is_reused_and_finds_cell_types(adata):
    tree = rsdask.cluster_anndata(adata)
    assert adata.uns["rsdask"]["params"] == {"neighbors_key": "neighbors", "linkage": "graph"}
    assert tree.info()["kind"] == "network"
    assert adjusted_mutual_info_score(adata.obs["bulk_labels"], adata.obs["rsdask"]) > 0.55


@pytest.mark.parametrize("use_rep", ["X_pca", "X", "sparse"])
def test_a_representation_gives_the_library_s_labels(adata, use_rep):
    adata.layers["sparse"] = adata.raw.X
    rsdask.cluster_anndata(adata, 12, use_rep=use_rep, key_added="mine")
    rows = {"X": adata.X, "X_pca": adata.obsm["X_pca"], "sparse": adata.raw.X}[use_rep]
    column = adata.obs["mine"]
    assert column.cat.categories.tolist() == [str(number) for number in range(12)]
    np.testing.assert_array_equal(column.astype(int), rsdask.cluster(rows, linkage="graph").labels(n_clusters=12))


def test_ward_and_metrics_use_the_principal_components(adata):
    for options in ({"linkage": "ward"}, {"metric": "cosine"}):
        rsdask.cluster_anndata(adata, **options)
        assert adata.uns["rsdask"]["params"]["use_rep"] == "X_pca"


def test_several_cuts_and_every_level(adata):
    tree = rsdask.cluster_anndata(adata, [3, 9], all_levels=True)
    assert [adata.obs[name].nunique() for name in ("rsdask_k3", "rsdask_k9")] == [3, 9]
    assert [adata.obs[f"rsdask_level{at + 1}"].nunique() for at in range(len(tree.n_clusters))] == tree.n_clusters


def test_a_graph_under_another_key(adata):
    adata.uns["mine"] = {"connectivities_key": "weights"}
    adata.obsp["weights"] = adata.obsp["connectivities"]
    rsdask.cluster_anndata(adata, 6)
    del adata.obsp["connectivities"]
    rsdask.cluster_anndata(adata, 6, neighbors_key="mine", key_added="again")
    assert adata.obs["again"].tolist() == adata.obs["rsdask"].tolist()


def test_scanpy_plots_and_saves_the_result_after_each_call(adata, tmp_path):
    plt.switch_backend("agg")
    for count in (8, 4):
        rsdask.cluster_anndata(adata, count)
        assert "rsdask_colors" not in adata.uns
        scanpy.pl.umap(adata, color="rsdask", show=False)
        assert len(adata.uns["rsdask_colors"]) == count
    plt.close("all")
    adata.write_h5ad(tmp_path / "cells.h5ad")
    assert anndata.read_h5ad(tmp_path / "cells.h5ad").obs["rsdask"].equals(adata.obs["rsdask"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"use_rep": "X_pac"}, "Did you mean 'X_pca'"),
        ({"neighbors_key": "absent"}, "Run scanpy.pp.neighbors"),
        ({"use_rep": "X", "neighbors_key": "neighbors"}, "only one"),
        ({"n_clusters": [5, 701]}, "from 1 to 700"),
    ],
)
def test_a_mistake_changes_nothing(adata, arguments, message):
    with pytest.raises(rsdask.InputError, match=message):
        rsdask.cluster_anndata(adata, **arguments)
    assert not any(name.startswith("rsdask") for name in [*adata.obs, *adata.uns])


def test_cells_that_were_subset_after_their_neighbours_were_found_are_searched_afresh():
    rows, digits = load_digits(return_X_y=True)
    cells, lists = anndata.AnnData(rows.astype(np.float32)), kneighbors_graph(rows, 14, mode="distance")
    cells.obsp.update(distances=lists, connectivities=(lists + lists.T > 0).astype(np.float32))
    cells.uns["neighbors"] = {"params": {"n_neighbors": 15}}
    subset = cells[::7].copy()
    for one in (cells, subset):
        rsdask.cluster_anndata(one, n_clusters=10)
    assert "neighbors_key" in cells.uns["rsdask"]["params"] and subset.uns["rsdask"]["params"]["use_rep"] == "X"
    assert adjusted_rand_score(digits[::7], subset.obs["rsdask"]) > 0.6
