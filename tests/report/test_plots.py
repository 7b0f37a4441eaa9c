import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.cluster.hierarchy import dendrogram

import rsdask

X = np.random.default_rng(0).normal(size=(90, 2))


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize("n_clusters", [2, 12, 200])
def test_the_dendrogram_is_scipy_s_truncation_with_our_numbers(ax, n_clusters):
    tree, n_leaves = rsdask.cluster(X, linkage="ward"), min(n_clusters, len(X))
    rsdask.plot_dendrogram(tree, n_clusters, ax=ax)
    labels = tree.labels(n_clusters=n_leaves)
    in_order = dict.fromkeys(labels[tree.leaf_order()])
    assert [tick.get_text() for tick in ax.get_xticklabels()] == [f"{at} ({sum(labels == at)})" for at in in_order]
    drawn = [segment[1, 1] for lines in ax.collections for segment in lines.get_segments()]
    theirs = dendrogram(tree.linkage(), n_leaves, "lastp", no_plot=True)["dcoord"]
    assert sorted(drawn) == sorted(heights[1] for heights in theirs)


def test_links_and_roots_are_the_paper_s(ax):
    points = np.array([[0, 0], [1, 0], [3, 0], [10, 0], [10, 2]], float)
    rsdask.plot_links(rsdask.cluster(points, linkage="midpoint"), points, ax=ax)
    _, arrows, roots = ax.collections
    drawn = {(x, y, x + u, y + v) for (x, y), u, v in zip(arrows.XY, arrows.U, arrows.V, strict=True)}
    assert drawn == {(0, 0, 1, 0), (1, 0, 0, 0), (3, 0, 1, 0), (10, 0, 10, 2), (10, 2, 10, 0)}
    assert roots.get_offsets().tolist() == [[0.5, 0], [10, 1]]


def test_upper_levels_of_ward_show_centroids(ax):
    tree = rsdask.cluster(X, linkage="ward")
    rsdask.plot_links(tree, X, level=2, ax=ax)
    means = [X[tree.labels(level=2) == at].mean(axis=0) for at in range(tree.n_clusters[1])]
    np.testing.assert_allclose(ax.collections[-1].get_offsets(), means)


def test_points_must_match_the_rows(ax):
    with pytest.raises(rsdask.InputError, match=r"shape \(90, 2\)"):
        rsdask.plot_links(rsdask.cluster(X), X[:10], ax=ax)
