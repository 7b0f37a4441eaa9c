"""Graph linkage above a committed first level, for any space that has a kNN graph in the store."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from rsdask.core import graph_linkage
from rsdask.core.agglomeration import Agglomeration, Merges, cheapest_links, cut
from rsdask.core.graph_linkage import refined_merges
from rsdask.core.islands import absorb_islands
from rsdask.core.suggestion import PARTS_GAP
from rsdask.linkages.pieces import Pieces, best_links, contract
from rsdask.linkages.saved import merges_once
from rsdask.linkages.suggest import cluster_sizes
from rsdask.linkages.weights import NeighbourLists, weigh
from rsdask.runtime.session import Session
from rsdask.store.arrays import Array

# The span of heights over which the parts that nothing connects are joined.
_PARTS_SPAN = 0.25


class Geometry(Protocol):
    """What the graph cannot tell. `groups` gives the group of each cluster of level 1; work goes under `stage`."""

    def ward(self, stage: str, groups: np.ndarray) -> Merges:
        """All the merges among the groups."""

    def nearest(self, stage: str, groups: np.ndarray, wanted: np.ndarray, hosts: np.ndarray) -> np.ndarray:
        """For each wanted group, the nearest among the groups listed in `hosts`."""


def graph_merges(
    session: Session, stage: str, find_lists: Callable[[], NeighbourLists], geometry: Geometry | None
) -> Merges:
    """All merges among the clusters of level 1, at heights log(1 + vol(a) vol(b) / (W(a, b) V)). Resumable.

    find_lists : called only if the lists have not been weighed yet; scratch stage "1" is removed once they are.
    geometry : without it, islands stay as they are, and parts that nothing connects join at an infinite height.
    """
    sizes = cluster_sizes(session.run, 1)
    merges = merges_once(session, f"{stage}/connected", partial(_connected_merges, session, find_lists, sizes))
    if geometry is not None:
        merges = absorb_islands(merges, sizes, partial(geometry.nearest, f"{stage}/islands"))
    merges = merges._replace(heights=np.log1p(merges.heights))
    if len(merges.heights) == len(sizes) - 1:
        return merges
    parts = cut(len(sizes), merges, 1)
    member = np.unique(parts, return_index=True)[1].astype(np.int32)
    if geometry is None:
        joins = Merges(member[:-1], member[1:], np.full(len(member) - 1, np.inf))
    else:
        a, b, heights = geometry.ward(f"{stage}/parts", parts)
        floor = merges.heights.max(initial=0) + PARTS_GAP
        joins = Merges(member[a], member[b], floor + _PARTS_SPAN * heights / (heights[-1] or 1))
    return Merges(*map(np.concatenate, zip(merges, joins, strict=True)))


def _connected_merges(
    session: Session, find_lists: Callable[[], NeighbourLists], sizes: np.ndarray, work: str
) -> Merges:
    """The size at which the coordinator takes over is fixed, so that the memory allowed cannot change the tree."""
    pieces, stored_volumes = weigh(session, f"{work}/graph-0", find_lists, sizes), session.scratch(work) / "volumes"
    session.once(f"{work}/total", lambda _: len(Array.save(stored_volumes, pieces.received_weights())))
    session.scratch("1").remove()
    tree, volumes, rounds = Agglomeration(len(sizes)), Array.open(stored_volumes).read(), 0
    while pieces.n_entries > graph_linkage.EXACT_ENTRIES:
        rounds += 1
        links = merges_once(session, f"{work}/links-{rounds}", partial(_coarse_links, session, pieces, volumes))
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
