"""The merges above the suggested cut.

The rows' lists say little about how clusters relate, and those of a tight group see nothing but the group. So, as the
paper does at each level, the search is made again among the clusters' centroids.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from rsdask.core.agglomeration import Merges, cut, first_members, join_links, joined
from rsdask.core.persistence import TIGHT, Leaves, widening
from rsdask.core.weights import ROW_WEIGHT
from rsdask.linkages import ward
from rsdask.linkages.levels import merges_once
from rsdask.linkages.merging import connected_merges
from rsdask.linkages.weights import RowGraph, cluster_graph
from rsdask.neighbours.graph import NeighbourGraph
from rsdask.spaces.clusters import cluster_sizes
from rsdask.spaces.space import Centroids, SearchedSpace
from rsdask.store.run import level_part

NEAREST = 10
# The share of two clusters' rows that is taken to list the other, if their centroids lie a row's radius apart.
# It is faint, so that it decides only where the rows' own edges have run out.
PULL = 0.003
# The power of the volumes in a merge's cost. At 1, a cut into few clusters is spent on small, outlying ones.
BALANCE = 2
# Parts that nothing connects join this far above the highest other merge, over this span of heights.
_PARTS_GAP, _PARTS_SPAN = 2.0, 0.25


def relate(
    space: SearchedSpace, stage: str, rows: RowGraph, groups: np.ndarray, sums: Leaves, k: int, is_exact: bool
) -> tuple[Merges, Merges]:
    """Among the groups of the clusters of level 1: where groups of near copies belong, and all other merges."""
    session, n_groups = space.session, len(sums.sizes)
    copies = Merges.none()
    if n_groups == 1:
        return copies, copies
    centroids, members = None, np.arange(n_groups, dtype=np.int32)
    pulls: Callable[[], Iterable[Merges]] = tuple
    sizes = np.bincount(groups, cluster_sizes(space.run, 1))
    if space.has_centroids:
        centroids = space.centroids(f"{stage}/means", groups)
        nearest = centroids.neighbours(session, f"{stage}/nearest", min(NEAREST, n_groups - 1))
        copies = joined(copies, *_near_copies(nearest, sums, k))
        if len(copies.a):
            # Until they join, such groups would fill the lists of the clusters around them.
            labels = join_links(n_groups, copies.a, copies.b)[0]
            if labels.max() == 0:
                return Merges.none(), _join_parts(space, stage, Merges.none(), centroids, sizes)
            centroids = centroids.pooled(session, f"{stage}/pooled", labels, sizes)
            sums = Leaves(*(np.bincount(labels, np.where(np.isin(members, copies.a), 0, one)) for one in sums))
            groups, members, sizes = labels[groups], first_members(labels), np.bincount(labels, sizes)
            nearest = centroids.neighbours(session, f"{stage}/nearest-pooled", min(NEAREST, len(members) - 1))
        pulls = partial(_pulls, nearest, sums)
    by_row = space.run.array(level_part(1), "parent").looked_up(groups, session.scratch(stage) / "groups")

    def merge(work: str) -> Merges:
        pieces = cluster_graph(session, f"{work}/graph-0", rows, by_row, len(members), pulls)
        merges, volumes = connected_merges(session, work, pieces, len(members), is_exact, BALANCE)
        costs = (merges.heights / ROW_WEIGHT ** (BALANCE - 1)) ** (1 / BALANCE)
        return merges._replace(heights=np.log1p(costs / (volumes.read().sum() or 1)))

    merges = _join_parts(space, stage, merges_once(session, f"{stage}/connected", merge), centroids, sizes)
    return copies, merges.among(members)


def _lists(nearest: NeighbourGraph) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """A few numbers for each cluster, so the coordinator reads them itself."""
    for number in range(nearest.n_shards):
        ids, neighbours, squared = nearest.shard(number)
        yield ids.astype(np.int32)[:, None], neighbours.astype(np.int32), squared.astype(np.float64).clip(0)


def _near_copies(nearest: NeighbourGraph, sums: Leaves, k: int) -> Iterator[Merges]:
    """Clusters that are no more than a row to the nearest cluster that they lie within, and that host."""
    wider, spacings = widening(sums.sizes, sums.mean(sums.thinness), k), sums.mean(sums.spacings)
    for ids, hosts, squared in _lists(nearest):
        is_host = (sums.sizes[hosts] > k) & (np.sqrt(squared) <= (wider * sums.mean(sums.radii))[hosts])
        # A dense class beside a loose one is tight too. So the nearer a group is to its host's size, the tighter.
        tight = TIGHT * (sums.sizes[hosts] / sums.sizes[ids].clip(1) / 3).clip(max=1) ** 2
        tight = np.minimum(tight, np.sqrt(k / sums.sizes[ids].clip(1)))
        is_host &= ((wider * spacings)[ids] < tight * spacings[hosts]) & (hosts >= 0)
        found = np.flatnonzero(is_host.any(axis=1))
        yield Merges(ids[found, 0], hosts[found, is_host[found].argmax(axis=1)], np.zeros(len(found)))


def _pulls(nearest: NeighbourGraph, sums: Leaves) -> Iterator[Merges]:
    """Edges between near centroids. They weigh as one over Ward's cost does, and less down a list.

    In few dimensions a cluster may wind past another's centroid, so there the rows' own edges decide.
    """
    radii, roundness = sums.mean(sums.radii), (1 - 2 * sums.mean(sums.thinness)).clip(0)
    for ids, others, squared in _lists(nearest):
        larger = np.where(sums.sizes[ids] > sums.sizes[others], ids, others)
        with np.errstate(divide="ignore", invalid="ignore"):
            share = np.fmin(PULL * (radii[larger] / np.sqrt(squared)) ** 2, 1) * roundness[larger]
        weights = np.rint(ROW_WEIGHT * share * (sums.sizes[ids] + sums.sizes[others]) / (1 + np.arange(nearest.k)))
        yield Merges(np.broadcast_to(ids, others.shape), others, weights).only((weights > 0) & (others >= 0))


def _join_parts(
    space: SearchedSpace, stage: str, merges: Merges, centroids: Centroids | None, sizes: np.ndarray
) -> Merges:
    """What no edge connects joins last: by Ward's cost or, without centroids, at an infinite height."""
    parts = cut(len(sizes), merges, 1)
    if len(members := first_members(parts)) == 1:
        return merges
    if centroids is None:
        return joined(merges, Merges(members[:-1], members[1:], np.full(len(members) - 1, np.inf)))
    centroids = centroids.pooled(space.session, f"{stage}/parts/means-0", parts, sizes)
    joins = ward.merge_centroids(space.session, f"{stage}/parts", centroids, np.bincount(parts, sizes))
    heights = merges.heights.max(initial=0) + _PARTS_GAP + _PARTS_SPAN * joins.heights / (joins.heights[-1] or 1)
    return joined(merges, joins._replace(heights=heights).among(members))
