"""The paper's method on a matrix of distances, as plainly as it can be written."""

import math

import numpy as np

from rsdask.core.order import pair_hash


def root_square(d, r, s):
    if len(r) > len(s):
        r, s = s, r
    if len(s) == 1:
        return d[r[0]][s[0]]
    if len(r) == 1:
        (c,), (a, b) = r, s
        return (d[a][c] + d[b][c]) / 2 - d[a][b] / 4
    (a, b), (c, e) = r, s
    return (d[a][c] + d[a][e] + d[b][c] + d[b][e] - d[a][b] - d[c][e]) / 4


def one_level(d, alpha):
    """Each node's root, as a tuple of its supporting nodes."""
    nodes = range(len(d))
    link = [
        min((j for j in nodes if j != i and d[i][j] < math.inf), key=lambda j: (d[i][j], pair_hash(i, j, 0)), default=i)
        for i in nodes
    ]
    trees, depths = [], []
    for node in nodes:
        depth = 1
        while link[link[node]] != node:
            node, depth = link[node], depth + 1
        trees.append(tuple(sorted({node, link[node]})))
        depths.append(depth)
    return [trees[i] if alpha ** (depths[i] - 1) < trees.count(trees[i]) + 1 else (i,) for i in nodes]


def oracle_levels(distances, alpha=1.5):
    """The rows' labels at each level, until one root is left or no two are a finite distance apart. No copies."""
    d, labels, levels = (np.asarray(distances, float) ** 2).tolist(), np.arange(len(distances)), []
    while len(d) > 1:
        of_node = one_level(d, alpha)
        roots = list(dict.fromkeys(of_node))
        if len(roots) == len(d):
            return [*levels, np.zeros_like(labels)]
        labels = np.array([roots.index(root) for root in of_node])[labels]
        levels.append(labels)
        d = [[root_square(d, r, s) for s in roots] for r in roots]
    return levels


def levels_of(tree):
    return [tree.labels(level=number + 1) for number in range(len(tree.n_clusters))]


def assert_levels(tree, expected):
    assert [labels.tolist() for labels in levels_of(tree)] == [labels.tolist() for labels in expected]


def assert_same_tree(tree, expected, rtol=1e-6):
    assert_levels(tree, levels_of(expected))
    ours, theirs = tree.linkage(), expected.linkage()
    np.testing.assert_allclose(ours[:, 2], theirs[:, 2], rtol=rtol, atol=1e-9)
    count = max(1, len(ours) // 7)
    assert tree.labels(n_clusters=count).tolist() == expected.labels(n_clusters=count).tolist()
