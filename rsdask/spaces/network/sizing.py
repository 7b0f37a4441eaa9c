"""The tasks, memory and disk of a network job. Plain arithmetic on its nodes and edges."""

from dataclasses import dataclass

from rsdask.network.betweenness import MOST_EXACT_STEPS
from rsdask.network.resistance import MOST_EXACT_NODES
from rsdask.options import Options
from rsdask.runtime.budget import LEAST_TASK_BYTES, Demand
from rsdask.store.documents import Record

PROJECTIONS = {"low": 32, "normal": 128, "high": 512}
PROJECTIONS_A_TASK = 16
SOURCES = {"low": 128, "normal": 512, "high": 2048}

_STEPS_A_TASK = 5e7
_MOST_BETWEENNESS_TASKS = 16
# Bytes a node and an edge, fitted to the peaks that benchmarks/networks_scale.py measures.
_COORDINATOR_BYTES = {"graph": (200, 100), "midpoint": (200, 160)}
_TASK_BYTES = (200, 220)


def betweenness_tasks(n_sources: int, n_edges: int) -> int:
    return int(max(1, min(_MOST_BETWEENNESS_TASKS, n_sources, 2 * n_sources * n_edges // _STEPS_A_TASK)))


@dataclass(frozen=True)
class Sizing:
    n_nodes: int
    n_edges: int
    options: Options

    def demand(self) -> Demand:
        return Demand(self._bytes(*_COORDINATOR_BYTES[self.options.linkage]), max(LEAST_TASK_BYTES, self._task_bytes))

    def plan(self) -> Record:
        n_tasks = self._projection_tasks, self._betweenness_tasks
        return {
            "n_rows": self.n_nodes,
            "n_features": None,
            "n_edges": self.n_edges,
            "blocks": max(1, *n_tasks),
            "task_peak_bytes": self._task_bytes,
            "scratch_bytes": 16 * self.n_edges * sum(n_tasks),
            "store_bytes": self._bytes(50, 24),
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
