import matplotlib.pyplot as plt
import numpy as np
import pytest
import seaborn
from scipy.cluster import hierarchy
from scipy.spatial.distance import pdist
from sklearn.metrics import adjusted_rand_score

import rsdask

X = np.random.default_rng(0).normal(size=(80, 5))


@pytest.mark.parametrize("method", ["midpoint", "ward", "graph"])
def test_scipy_cuts_and_draws_the_matrix(method):
    matrix, tree = rsdask.linkage(X, method), rsdask.cluster(X, linkage=method)
    assert hierarchy.is_valid_linkage(matrix) and hierarchy.is_monotonic(matrix)
    for count in (2, 7, 33):
        assert adjusted_rand_score(hierarchy.fcluster(matrix, count, "maxclust"), tree.labels(n_clusters=count)) == 1
    assert hierarchy.dendrogram(matrix, no_plot=True)["leaves"] == tree.leaf_order().tolist()
    np.testing.assert_array_equal(rsdask.linkage(X, linkage=method), matrix)


@pytest.mark.parametrize("form", [np.asarray, list])
def test_a_flat_array_is_a_condensed_distance_matrix(form):
    np.testing.assert_allclose(rsdask.linkage(form(pdist(X))), rsdask.linkage(X), rtol=1e-5)


def test_seaborn_orders_a_clustermap_by_it():
    plt.switch_backend("agg")
    rows, columns = rsdask.linkage(X, "graph"), rsdask.linkage(X.T, "ward")
    grid = seaborn.clustermap(X, row_linkage=rows, col_linkage=columns)
    plt.close("all")
    np.testing.assert_array_equal(grid.data2d, X[hierarchy.leaves_list(rows)][:, hierarchy.leaves_list(columns)])
