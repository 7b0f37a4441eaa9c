"""The paper read as plainly as possible, in float64 and Python loops."""

from fractions import Fraction

import numpy as np

from rsdask.core.order import pair_hash


def squared_distances(points):
    points = np.asarray(points, np.float64)
    return np.array([((points - point) ** 2).sum(axis=1) for point in points])


def neighbour_lists(points, k, seed=0, ids=None):
    ids = list(range(len(points)) if ids is None else ids)
    lists = []
    for node, row in enumerate(squared_distances(points)):
        reach = np.sort(row)[min(k, len(row) - 1)]
        others = [other for other in np.flatnonzero(row <= reach) if other != node]
        others.sort(key=lambda other: (row[other], pair_hash(int(ids[node]), int(ids[other]), seed)))
        lists.append([ids[other] for other in others[:k]])
    return lists


def depth_limit(size, alpha):
    limit = 0
    while Fraction(alpha) ** limit < size + 1:
        limit += 1
    return limit


def trees(link, alpha):
    """The pruned trees as (members, supporting nodes), in order of first member."""
    found = {}
    for start in range(len(link)):
        node, depth = start, 1
        while link[link[node]] != node:
            node, depth = link[node], depth + 1
        found.setdefault(tuple(sorted((node, link[node]))), []).append((start, depth))
    result = []
    for pair, members in found.items():
        limit = depth_limit(len(members), alpha)
        result.append(([node for node, depth in members if depth <= limit], list(pair)))
        result += [([node], [node]) for node, depth in members if depth > limit]
    return sorted(result)


def first_level_links(points, seed):
    copies = {}
    for row, point in enumerate(points):
        copies.setdefault(tuple(point), []).append(row)
    firsts, link = [rows[0] for rows in copies.values()], {}
    for rows, nearest in zip(copies.values(), neighbour_lists(points[firsts], 1, seed, firsts), strict=True):
        link |= dict.fromkeys(rows, rows[0]) | {rows[0]: (rows[1:] or nearest)[0]}
    return [link[row] for row in range(len(points))]


def rs_levels(rows, alpha=1.5, seed=0, cosine=False):
    """Each level's labels."""
    points, labels, levels = np.asarray(rows, np.float64), np.arange(len(rows)), []
    while len(points) > 1:
        if cosine:
            points = points / np.linalg.norm(points, axis=1, keepdims=True)
        link = [one for (one,) in neighbour_lists(points, 1, seed)] if levels else first_level_links(points, seed)
        parent, forest = np.empty(len(points), int), trees(link, alpha)
        for number, (members, _) in enumerate(forest):
            parent[members] = number
        points, labels = np.array([points[supporting].mean(axis=0) for _, supporting in forest]), parent[labels]
        levels.append(labels.tolist())
    return levels


def all_levels(tree):
    return [tree.labels(level=number + 1).tolist() for number in range(len(tree.n_clusters))]
