"""The two costly measures of the paper's method, spread over tasks: commute distance and edge betweenness.

The tasks are set by the network and the options alone, so their sums do not depend on the workers.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rsdask.network import betweenness, resistance
from rsdask.network.adjacency import Adjacency
from rsdask.network.betweenness import MOST_EXACT_STEPS
from rsdask.network.resistance import MOST_EXACT_NODES
from rsdask.options import Options
from rsdask.runtime.budget import LEAST_TASK_BYTES, Demand
from rsdask.runtime.costs import Cost, Plan
from rsdask.runtime.session import Session
from rsdask.spaces.network.stored import load_network
from rsdask.store.arrays import Array
from rsdask.store.documents import Record
from rsdask.store.folder import Folder
from rsdask.store.run import INPUT

PROJECTIONS = {"low": 32, "normal": 128, "high": 512}
PROJECTIONS_A_TASK = 16
SOURCES = {"low": 128, "normal": 512, "high": 2048}

_STEPS_A_TASK = 5e7
_MOST_BETWEENNESS_TASKS = 16
# Bytes a node and an edge, fitted to the peaks that benchmarks/networks_scale.py measures.
_COORDINATOR_BYTES = {"graph": (200, 100), "midpoint": (200, 160)}
_TASK_BYTES = (200, 220)


def squared_commute_distances(session: Session, graph: Adjacency) -> tuple[np.ndarray, Record]:
    """For each entry, with what the run's record should say about how they were found."""
    options = session.options
    exact = _exact_nodes(graph, options)
    exact_entries = np.repeat(exact, np.diff(graph.indptr))
    values = np.empty(graph.nnz)
    if exact_entries.any():
        values[exact_entries] = _sum_of_tasks(session, "1/resistance", _invert, [()])
    n_projections = 0 if exact_entries.all() else PROJECTIONS[options.effort]
    if n_projections:
        starts = [(start,) for start in range(0, n_projections, PROJECTIONS_A_TASK)]
        mean_squares = _sum_of_tasks(session, "1/projections", _project, starts) / n_projections
        values[~exact_entries] = resistance.estimated_resistance(_among(graph, ~exact), mean_squares)
    return resistance.squared_commute_distance(graph, values), {"projections": n_projections}


def edge_betweenness(session: Session, graph: Adjacency) -> tuple[np.ndarray, Record]:
    sources = _sources(graph, session.options)
    n_tasks = betweenness_tasks(len(sources.node), graph.nnz // 2)
    shares = _sum_of_tasks(session, "1/betweenness", _count_paths, [(part, n_tasks) for part in range(n_tasks)])
    return betweenness.edge_betweenness(graph, shares), {"sampled_sources": int(np.sum(sources.stands_for > 1))}


def _sum_of_tasks(
    session: Session, stage: str, measure: Callable[..., np.ndarray], arguments: Sequence[tuple[Any, ...]]
) -> np.ndarray:
    outputs = [session.scratch(stage) / str(at) for at in range(len(arguments))]
    common = (measure, session.run.part(INPUT), session.options)
    session.map(stage, _measure, [(output, *common, *own) for output, own in zip(outputs, arguments, strict=True)])
    return sum((Array.open(output).read() for output in outputs), np.zeros(1))


def _measure(output: Folder, measure: Callable[..., np.ndarray], network: Folder, *arguments: Any) -> None:
    Array.save(output, measure(load_network(network), *arguments))


def _invert(graph: Adjacency, options: Options) -> np.ndarray:
    return resistance.exact_resistance(_among(graph, _exact_nodes(graph, options)))


def _project(graph: Adjacency, options: Options, start: int) -> np.ndarray:
    graph = _among(graph, ~_exact_nodes(graph, options))
    return resistance.projected_squares(graph, range(start, start + PROJECTIONS_A_TASK), options.seed)


def _count_paths(graph: Adjacency, options: Options, part: int, n_parts: int) -> np.ndarray:
    return betweenness.path_shares(graph, _sources(graph, options).share(part, n_parts))


def _exact_nodes(graph: Adjacency, options: Options) -> np.ndarray:
    return np.ones(graph.shape[0], bool) if options.search == "exact" else resistance.exactly_solvable(graph)


def _sources(graph: Adjacency, options: Options) -> betweenness.Sources:
    n_samples = graph.shape[0] if options.search == "exact" else SOURCES[options.effort]
    return betweenness.choose_sources(graph, n_samples, options.seed)


def _among(graph: Adjacency, nodes: np.ndarray) -> Adjacency:
    """Whole components, so that their entries keep their order."""
    return graph if nodes.all() else graph[nodes][:, nodes]


def betweenness_tasks(n_sources: int, n_edges: int) -> int:
    return int(max(1, min(_MOST_BETWEENNESS_TASKS, n_sources, 2 * n_sources * n_edges // _STEPS_A_TASK)))


@dataclass(frozen=True)
class NetworkSizing:
    """The tasks, memory and disk of a network job. Plain arithmetic."""

    n_nodes: int
    n_edges: int
    options: Options

    def demand(self) -> Demand:
        return Demand(self._bytes(*_COORDINATOR_BYTES[self.options.linkage]), max(LEAST_TASK_BYTES, self._task_bytes))

    def plan(self) -> Plan:
        """Each task reads the network, and leaves a value for each entry."""
        n_tasks = self._projection_tasks, self._betweenness_tasks
        traffic = self._bytes(54, 64) + sum(n_tasks) * self._bytes(4, 56)
        return {
            "n_rows": self.n_nodes,
            "n_features": None,
            "n_edges": self.n_edges,
            "blocks": max(1, *n_tasks),
            "store_bytes": self._bytes(50, 24),
            "cost": Cost(self._task_bytes, traffic, 16 * self.n_edges * sum(n_tasks)),
        }

    def _bytes(self, a_node: int, an_edge: int) -> int:
        return a_node * self.n_nodes + an_edge * self.n_edges

    @property
    def _task_bytes(self) -> int:
        if self.options.linkage == "graph":
            return 0
        inverted = self.n_nodes if self.options.search == "exact" else min(self.n_nodes, MOST_EXACT_NODES)
        return max(self._bytes(*_TASK_BYTES), 8 * inverted**2 + self._bytes(*_TASK_BYTES) // 2)

    @property
    def _projection_tasks(self) -> int:
        if self.options.linkage == "graph":
            return 0
        exact = self.options.search == "exact" or self.n_nodes <= MOST_EXACT_NODES
        return 1 if exact else PROJECTIONS[self.options.effort] // PROJECTIONS_A_TASK

    @property
    def _betweenness_tasks(self) -> int:
        if self.options.linkage == "graph":
            return 0
        exact = self.options.search == "exact" or 2 * self.n_nodes * self.n_edges <= MOST_EXACT_STEPS
        return betweenness_tasks(self.n_nodes if exact else SOURCES[self.options.effort], self.n_edges)
