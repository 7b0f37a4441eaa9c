"""Ward's linkage of dense vectors, out of core. Only workers see centroids."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from rsdask.core.agglomeration import Agglomeration, Merges, cheapest_links
from rsdask.core.level import NO_LINK
from rsdask.core.ward import squared_distances, ward_cost, ward_merges
from rsdask.execution.dense.graph import Graph
from rsdask.execution.dense.neighbours import neighbour_graph
from rsdask.execution.dense.nodes import Nodes
from rsdask.execution.dense.sums import group_means
from rsdask.execution.linkages.saved import merges_once
from rsdask.execution.linkages.suggest import cluster_sizes
from rsdask.execution.session import Session
from rsdask.inputs.source import Rows
from rsdask.store.arrays import Array, row_ranges
from rsdask.store.run import level_part

# One task merges this many clusters exactly. It is fixed, so that the memory allowed cannot change the tree.
EXACT_NODES = 3000
# With more, each round merges this share of the links from every cluster to the cheapest of its nearest few.
COARSE_SHARE = 0.5
CANDIDATES = 6
_WANTED_AT_ONCE = 1024


@dataclass(frozen=True)
class Centroids:
    """The `Geometry` of dense rows."""

    session: Session
    rows: Rows

    def ward(self, stage: str, groups: np.ndarray) -> Merges:
        session = self.session
        tree, sizes = Agglomeration(int(groups.max()) + 1), np.bincount(groups, cluster_sizes(session.run, 1))
        means, rounds = self._of_rows(f"{stage}/means-0", groups), 0
        while tree.n_clusters > EXACT_NODES:
            rounds += 1
            labels = tree.merge(*merges_once(session, f"{stage}/links-{rounds}", partial(self._links, means, sizes)))
            means, sizes = self._pooled(f"{stage}/means-{rounds}", means, labels, sizes), np.bincount(labels, sizes)
        [last] = session.compute(f"{stage}/agglomerate", _merge_exactly, [(means, sizes)])
        tree.merge(*last)
        return tree.merges()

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

    def _links(self, means: Array, sizes: np.ndarray, work: str) -> Merges:
        session = self.session
        graph = neighbour_graph(session, f"{work}/graph", means, CANDIDATES)
        stored = Array.save(session.scratch(work) / "sizes", sizes)
        tasks = [(graph, stored, start, stop) for start, stop in Nodes.of(session, graph.squared).ranges()]
        link, cost = map(np.concatenate, zip(*session.compute(f"{work}/link", _cheapest, tasks), strict=True))
        nodes = cheapest_links(link, cost, COARSE_SHARE)
        return Merges(nodes.astype(np.int32), link[nodes], np.sqrt(cost[nodes]))


def _cheapest(graph: Graph, stored_sizes: Array, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    sizes, neighbours = stored_sizes.read(), graph.neighbours.read(start, stop)
    costs = ward_cost(graph.squared.read(start, stop), sizes[start:stop, None], sizes[neighbours])
    best = np.arange(stop - start), costs.argmin(axis=1)
    return np.where(np.isfinite(costs[best]), neighbours[best], NO_LINK), costs[best]


def _merge_exactly(means: Array, sizes: np.ndarray) -> Merges:
    points = means.read()
    return ward_merges(squared_distances(points, points), sizes)


def _nearest_hosts(means: Array, wanted: np.ndarray, hosts: np.ndarray) -> np.ndarray:
    return hosts[squared_distances(means.take(wanted), means.take(hosts)).argmin(axis=1)]
