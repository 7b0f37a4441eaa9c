"""Ward's linkage of dense vectors, out of core. Only workers see centroids."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from rsdask.core.agglomeration import Agglomeration, Merges, cheapest_links
from rsdask.core.ward import cheapest_candidates, squared_distances, ward_merges
from rsdask.inputs.source import Rows
from rsdask.linkages.saved import merges_once
from rsdask.linkages.suggest import cluster_sizes
from rsdask.neighbours.graph import Graph
from rsdask.neighbours.nodes import Nodes
from rsdask.neighbours.search import neighbour_graph
from rsdask.runtime.session import Session
from rsdask.spaces.dense.means import group_means
from rsdask.store.arrays import Array, row_ranges
from rsdask.store.run import level_part

# One task merges this many clusters exactly. It is fixed, so that the memory allowed cannot change the tree.
EXACT_NODES = 3000
# With more, each round merges this share of the links from every cluster to the cheapest of its nearest few.
COARSE_SHARE = 0.5
CANDIDATES = 6
_WANTED_AT_ONCE = 1024

Stored = TypeVar("Stored")


def ward_in_rounds(
    session: Session,
    stage: str,
    centroids: Stored,
    sizes: np.ndarray,
    find_links: Callable[[Stored, np.ndarray, str], tuple[np.ndarray, np.ndarray]],
    pool: Callable[[str, Stored, np.ndarray, np.ndarray], Stored],
    merge_exactly: Callable[[Stored, np.ndarray], Merges],
) -> Merges:
    """All merges among clusters whose centroids are stored in any form. Resumable.

    find_links : (centroids, sizes, stage) -> each cluster's cheapest candidate and its cost.
    pool : (stage, centroids, groups, sizes) -> the groups' centroids. merge_exactly : runs as a task.
    """

    def choose(centroids: Stored, sizes: np.ndarray, work: str) -> Merges:
        link, cost = find_links(centroids, sizes, work)
        nodes = cheapest_links(link, cost, COARSE_SHARE)
        return Merges(nodes.astype(np.int32), link[nodes], np.sqrt(cost[nodes].clip(0)))

    tree, rounds = Agglomeration(len(sizes)), 0
    while tree.n_clusters > EXACT_NODES:
        rounds += 1
        labels = tree.merge(*merges_once(session, f"{stage}/links-{rounds}", partial(choose, centroids, sizes)))
        centroids, sizes = pool(f"{stage}/means-{rounds}", centroids, labels, sizes), np.bincount(labels, sizes)
    tree.merge(*session.compute(f"{stage}/agglomerate", merge_exactly, [(centroids, sizes)])[0])
    return tree.merges()


@dataclass(frozen=True)
class Centroids:
    """The `Geometry` of dense rows."""

    session: Session
    rows: Rows

    def ward(self, stage: str, groups: np.ndarray) -> Merges:
        means = self._of_rows(f"{stage}/means-0", groups)
        sizes = np.bincount(groups, cluster_sizes(self.session.run, 1))
        return ward_in_rounds(self.session, stage, means, sizes, self._links, self._pooled, _merge_exactly)

    def nearest(self, stage: str, groups: np.ndarray, wanted: np.ndarray, hosts: np.ndarray) -> np.ndarray:
        sizes = np.bincount(groups, cluster_sizes(self.session.run, 1))
        hosts = hosts[np.argsort(-sizes[hosts], kind="stable")[:EXACT_NODES]]
        means = self._of_rows(stage, groups)
        tasks = [(means, wanted[start:stop], hosts) for start, stop in row_ranges(len(wanted), _WANTED_AT_ONCE)]
        return np.concatenate(self.session.compute(f"{stage}/islands", _nearest_hosts, tasks))

    def _of_rows(self, stage: str, groups: np.ndarray) -> Array:
        """The centroids of groups of the first level's clusters."""
        session, sizes = self.session, cluster_sizes(self.session.run, 1)
        first = group_means(session, "2/centroids", self.rows, session.run.array(level_part(1), "parent"), len(sizes))
        return first if groups.max() + 1 == len(sizes) else self._pooled(stage, first, groups, sizes)

    def _pooled(self, stage: str, means: Array, groups: np.ndarray, sizes: np.ndarray) -> Array:
        folder = self.session.scratch(stage)
        stored_groups, weights = Array.save(folder / "groups", groups), Array.save(folder / "sizes", sizes)
        return group_means(self.session, stage, means, stored_groups, int(groups.max()) + 1, weights)

    def _links(self, means: Array, sizes: np.ndarray, work: str) -> tuple[np.ndarray, np.ndarray]:
        session = self.session
        graph = neighbour_graph(session, f"{work}/graph", means, CANDIDATES)
        stored = Array.save(session.scratch(work) / "sizes", sizes)
        tasks = [(graph, stored, start, stop) for start, stop in Nodes.of(session, graph.squared).ranges()]
        link, cost = map(np.concatenate, zip(*session.compute(f"{work}/link", _cheapest, tasks), strict=True))
        return link, cost


def _cheapest(graph: Graph, stored_sizes: Array, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    sizes = stored_sizes.read()
    return cheapest_candidates(graph.neighbours.read(start, stop), graph.squared.read(start, stop), sizes, start)


def _merge_exactly(means: Array, sizes: np.ndarray) -> Merges:
    points = means.read()
    return ward_merges(squared_distances(points, points), sizes)


def _nearest_hosts(means: Array, wanted: np.ndarray, hosts: np.ndarray) -> np.ndarray:
    return hosts[squared_distances(means.take(wanted), means.take(hosts)).argmin(axis=1)]
