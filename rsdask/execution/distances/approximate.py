"""Approximate neighbours among sets of dense rows, in the overlapping blocks that dense vectors use.

Candidates come from a search that is fast but not quite the right one. Each is scored under the real distance, and
neighbours of neighbours are tried until the lists settle.
"""

import logging
from dataclasses import dataclass, replace

import numpy as np

from rsdask.execution.dense import sizing
from rsdask.execution.dense.graph import Graph
from rsdask.execution.dense.neighbours import neighbour_graph
from rsdask.execution.dense.nodes import Nodes
from rsdask.execution.dense.overlapping import Engine
from rsdask.execution.distances.measures import Measure
from rsdask.execution.distances.sets import Sets, paired_mean_squares
from rsdask.execution.session import Session
from rsdask.execution.shuffle import Parcel
from rsdask.options import SMALLEST_BLOCK_ROWS, Options
from rsdask.search import costs
from rsdask.search.effort import EFFORT
from rsdask.search.engines import Request, search_block
from rsdask.search.lists import Lists, empty_lists, merge_lists
from rsdask.search.refining import refined_lists
from rsdask.store.arrays import Array, row_ranges
from rsdask.store.documents import Record

log = logging.getLogger(__name__)

# By effort: the first candidates of a node, and the neighbours through which further ones are sought.
CANDIDATES = {"low": 10, "normal": 20, "high": 40}
REACH = {"low": 6, "normal": 10, "high": 16}

_DESCENT_METRICS = ("manhattan", "chebyshev", "hamming", "jaccard")
_BEST_BLOCK_NODES = 2**17
_RECALL_NODES = 300
_POOR_RECALL = 0.9
_ROUNDING = 1e-9
# The golden angle, so that no two small whole numbers come to lie close on the circle.
_TURN = 2.399963


@dataclass(frozen=True)
class _Packed:
    """`Rows` with all of a node's rows side by side."""

    sets: Sets

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sets.n_nodes, self.sets.slots * self.sets.rows.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.sets.rows.dtype)

    def read(self, start: int, stop: int) -> np.ndarray:
        return np.asarray(self.sets.read(start, stop)).reshape(-1, self.shape[1])


@dataclass(frozen=True)
class _Block:
    """How a block of packed nodes is placed and searched."""

    measure: Measure
    slots: int

    def geometry(self, packed: np.ndarray) -> np.ndarray:
        """The mean of each node's rows. Under hamming values are categories, so each becomes a point on a circle."""
        rows = packed.reshape(len(packed), self.slots, -1)
        if self.measure.metric == "hamming":
            angles = (rows * _TURN % (2 * np.pi)).astype(np.float32)
            return np.concatenate([np.cos(angles).mean(axis=1), np.sin(angles).mean(axis=1)], axis=1)
        means = rows.mean(axis=1) if self.slots > 1 else packed
        if self.measure.metric == "jaccard":
            return means / np.sqrt(np.maximum(means.sum(axis=1, keepdims=True), 1))
        return means

    def search(self, packed: np.ndarray, ids: np.ndarray, request: Request) -> tuple[Lists, str]:
        rows, places = packed.reshape(len(packed) * self.slots, -1), np.arange(len(packed))
        spread = paired_mean_squares(self.measure, rows, self.slots, places, places) / 2

        def score(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return paired_mean_squares(self.measure, rows, self.slots, a, b) - (spread[a] + spread[b])

        width, reach = max(request.k, CANDIDATES[request.effort]), REACH[request.effort]
        can_descend = self.slots == 1 and self.measure.metric in _DESCENT_METRICS and len(rows) > 4 * width
        found, engine = None, "refined"
        if not (can_descend and request.search == "pynndescent"):
            rough = replace(request, k=min(width, max(1, len(packed) - 1)), search="auto", effort="low")
            found = refined_lists(
                search_block(self.geometry(packed), places, rough)[0].neighbours, score, request.k, reach
            )
        if found is None or (can_descend and self._falls_short(rows, found, request)):
            from rsdask.search.descent import descent_candidates

            seed = int(np.random.default_rng([request.seed, request.variant]).integers(2**31))
            candidates = descent_candidates(rows, width, seed, str(self.measure.metric))
            candidates = candidates if found is None else np.hstack([candidates, found.neighbours])
            found, engine = refined_lists(candidates, score, request.k, reach), "pynndescent"
        lists = empty_lists(ids, request.k, request.seed)
        merge_lists(lists, places, np.where(found.neighbours >= 0, ids[found.neighbours], -1), found.squared)
        return lists, engine

    def _falls_short(self, rows: np.ndarray, found: Lists, request: Request) -> bool:
        """Whether a sample shows that pynndescent, which takes a minute to compile for a metric, is needed."""
        room = costs.DESCENT_FIXED_BYTES + len(rows) * node_bytes(1, rows.shape[1], request.k, request.effort)
        if request.search != "auto" or room > request.task_bytes:
            return False
        sample = np.random.default_rng(request.seed).choice(len(rows), min(len(rows), _RECALL_NODES), replace=False)
        hits = [
            found.squared[some, 0]
            <= np.partition(self.measure.between(rows[some], rows), 1)[:, 1] ** 2 * (1 + _ROUNDING)
            for some in np.array_split(sample, 20)
        ]
        return bool(np.concatenate(hits).mean() < EFFORT[request.effort].enough_recall)


def node_bytes(slots: int, n_features: int, k: int, effort: str) -> int:
    """The peak for each node of a block: its rows, its place, and the lists of both searches."""
    return 8 * n_features * (slots + 3) + 64 * max(k, CANDIDATES[effort]) + 64 * REACH[effort]


def block_nodes(slots: int, n_features: int, k: int, options: Options, task_bytes: int) -> tuple[int, int]:
    """The nodes that a block aims at, and the most that fit."""
    room = task_bytes - 2 * sizing.fixed_block_bytes(task_bytes)
    most = max(SMALLEST_BLOCK_ROWS, room // node_bytes(slots, n_features, k, options.effort))
    most = min(most, options.block_rows or most)
    return min(most, _BEST_BLOCK_NODES), most


def approximate_graph(session: Session, stage: str, sets: Sets, k: int, searched: Array | None = None) -> Graph:
    options, packed, block = session.options, _Packed(sets), _Block(sets.measure, sets.slots)
    best, most = block_nodes(sets.slots, sets.rows.shape[1], k, options, session.budget.task_bytes)
    engine = Engine(block.search, best, most, block.geometry)
    graph = neighbour_graph(session, stage, packed, k, searched, engine)
    nodes = Nodes.of(session, packed, searched)
    measured = session.once(f"{stage}-recall", lambda work: _measure_recall(session, work, sets, nodes, graph))
    if measured["recall"] < _POOR_RECALL and options.effort != "low":
        log.warning(
            "Approximate search found the nearest neighbour of only %.0f%% of a sample of %s nodes under this metric. "
            "Use --effort high or --search exact.",
            100 * measured["recall"],
            f"{nodes.n_searched:,}",
        )
    return replace(graph, record=graph.record | measured)


def _measure_recall(session: Session, stage: str, sets: Sets, nodes: Nodes, graph: Graph) -> Record:
    count = _RECALL_NODES if isinstance(sets.measure.metric, str) else _RECALL_NODES // 3
    count = sizing.sample_rows(max(_RECALL_NODES // 6, count // sets.slots), nodes.row_bytes, session.budget.task_bytes)
    ids = nodes.sample(count, np.random.default_rng([session.options.seed, nodes.n_rows]))
    sample = nodes.gather(session, stage, ids)
    tasks = [(sets, nodes, start, stop, sample) for start, stop in nodes.ranges()]
    least = np.min(session.compute(f"{stage}/recall", _least_squares, tasks), axis=0)
    hits = graph.squared.take(ids)[:, 0] <= least + _ROUNDING * np.abs(least)
    return {"recall": float(hits.mean()), "recall_rows": len(ids)}


def _least_squares(sets: Sets, nodes: Nodes, start: int, stop: int, sample: Parcel) -> np.ndarray:
    """For each sampled node, the least signed square to another node in a range."""

    def unpack(packed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, places = packed.reshape(-1, sets.rows.shape[1]), np.arange(len(packed))
        return rows, paired_mean_squares(sets.measure, rows, sets.slots, places, places) / 2

    packed, sample_ids = sample.columns("point", "id")
    queries, query_spread = unpack(packed)
    least = np.full(len(sample_ids), np.inf)
    points, ids = nodes.load(start, stop)
    for first, last in row_ranges(len(ids), sets.nodes_at_once):
        rows, spread = unpack(points[first:last])
        squares = sets.mean_squares(queries, rows) - (query_spread[:, None] + spread)
        squares[sample_ids[:, None] == ids[first:last]] = np.inf
        least = np.minimum(least, squares.min(axis=1))
    return least
