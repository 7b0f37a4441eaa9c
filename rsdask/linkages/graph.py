"""Graph linkage above a committed first level, for any space that has a kNN graph in the store."""

from functools import partial

import numpy as np

from rsdask.core import graph_linkage
from rsdask.core.agglomeration import Agglomeration, Merges, cheapest_links, cut
from rsdask.core.graph_linkage import refined_merges
from rsdask.core.islands import absorb_islands
from rsdask.core.suggestion import PARTS_GAP
from rsdask.linkages import ward
from rsdask.linkages.levels import merges_once
from rsdask.linkages.pieces import NODE_BYTES, Pieces, best_links, contract
from rsdask.linkages.weights import weigh
from rsdask.neighbours.sizing import MOST_NEIGHBOURS, neighbour_count
from rsdask.runtime.session import Session
from rsdask.spaces.clusters import cluster_sizes
from rsdask.spaces.space import Space
from rsdask.store.arrays import Array

# The span of heights over which the parts that nothing connects are joined.
_PARTS_SPAN = 0.25


# The working memory of refining, for each entry of the graph.
_REFINING_BYTES = 64


def least_task_bytes(n_rows: int, n_features: int) -> int:
    refining = _REFINING_BYTES * min(graph_linkage.EXACT_ENTRIES, 2 * MOST_NEIGHBOURS * n_rows)
    return max(refining, ward.least_task_bytes(n_rows, n_features), NODE_BYTES * n_rows // 2)


def first_level_neighbours(space: Space) -> int:
    return neighbour_count(space.run.input_record()["n_rows"] - space.copies().n_copies)


def all_merges(space: Space, stage: str) -> Merges:
    """Among the clusters of level 1, at heights log(1 + vol(a) vol(b) / (W(a, b) V)). Resumable.

    Without centroids, islands stay as they are, and parts that nothing connects join at an infinite height.
    """
    session, sizes = space.session, cluster_sizes(space.run, 1)
    merges = merges_once(session, f"{stage}/connected", _connected_merges, space, sizes)
    if space.has_centroids:
        merges = absorb_islands(merges, sizes, partial(_nearest_hosts, space, f"{stage}/islands", sizes))
    merges = merges._replace(heights=np.log1p(merges.heights))
    if len(merges.heights) == len(sizes) - 1:
        return merges
    parts = cut(len(sizes), merges, 1)
    member = np.unique(parts, return_index=True)[1].astype(np.int32)
    if not space.has_centroids:
        joins = Merges(member[:-1], member[1:], np.full(len(member) - 1, np.inf))
    else:
        centroids = space.centroids(f"{stage}/parts/means-0", parts)
        a, b, heights = ward.merge_centroids(session, f"{stage}/parts", centroids, np.bincount(parts, sizes))
        floor = merges.heights.max(initial=0) + PARTS_GAP
        joins = Merges(member[a], member[b], floor + _PARTS_SPAN * heights / (heights[-1] or 1))
    return Merges(*map(np.concatenate, zip(merges, joins, strict=True)))


def _nearest_hosts(
    space: Space, stage: str, sizes: np.ndarray, groups: np.ndarray, wanted: np.ndarray, hosts: np.ndarray
) -> np.ndarray:
    if space.is_euclidean:
        hosts = hosts[np.argsort(-np.bincount(groups, sizes)[hosts], kind="stable")[: ward.EXACT_NODES]]
    return space.centroids(stage, groups).nearest(space.session, stage, wanted, hosts)


def _connected_merges(space: Space, sizes: np.ndarray, work: str) -> Merges:
    """The size at which the coordinator takes over is fixed, so that the memory allowed cannot change the tree."""
    session = space.session
    pieces, stored_volumes = weigh(space, f"{work}/graph-0", sizes), session.scratch(work) / "volumes"
    session.once(f"{work}/total", lambda _: len(Array.save(stored_volumes, pieces.received_weights())))
    session.scratch("1").remove()
    tree, volumes, rounds = Agglomeration(len(sizes)), Array.open(stored_volumes).read(), 0
    while pieces.n_entries > graph_linkage.EXACT_ENTRIES:
        rounds += 1
        links = merges_once(session, f"{work}/links-{rounds}", _coarse_links, session, pieces, volumes)
        labels = tree.merge(*links)
        spent, pieces = pieces, contract(session, f"{work}/graph-{rounds}", pieces, labels)
        spent.remove()
        volumes = np.bincount(labels, volumes)
    with session.timing(f"{work}/agglomerate"):
        tree.merge(*refined_merges(pieces.load(np.array(volumes)), session.options.seed))
        a, b, heights = tree.merges()
    return Merges(a, b, heights / (volumes.sum() or 1))


def _coarse_links(session: Session, pieces: Pieces, volumes: np.ndarray, work: str) -> Merges:
    link, cost = best_links(session, work, pieces, volumes)
    nodes = cheapest_links(link, cost, graph_linkage.COARSE_SHARE)
    return Merges(nodes.astype(np.int32), link[nodes], cost[nodes])
