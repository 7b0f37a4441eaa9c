"""Approximate neighbours among sets of dense rows, in the overlapping blocks that dense vectors use."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from rsdask.neighbours import sizing
from rsdask.neighbours.graph import NeighbourGraph
from rsdask.neighbours.nodes import Nodes
from rsdask.neighbours.overlapping import Engine
from rsdask.neighbours.search import neighbour_graph
from rsdask.options import SMALLEST_BLOCK_ROWS, Options
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox
from rsdask.spaces.metric.blocks import Block, BlockSearch, node_bytes, recall, sample_size
from rsdask.spaces.metric.sets import Sets
from rsdask.store.arrays import Array
from rsdask.store.documents import Record

log = logging.getLogger(__name__)

_BEST_BLOCK_ROWS = 2**17
_POOR_RECALL = 0.9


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


def block_nodes(slots: int, n_features: int, k: int, options: Options, task_bytes: int) -> tuple[int, int]:
    """The nodes that a block aims at, and the most that fit."""
    room = task_bytes - 2 * sizing.fixed_block_bytes(task_bytes)
    most = max(SMALLEST_BLOCK_ROWS, room // node_bytes(slots, n_features, k, options.effort))
    most = min(most, options.block_rows or most)
    return min(most, _BEST_BLOCK_ROWS // slots), most


def approximate_graph(
    session: Session, stage: str, sets: Sets, k: int, searched: Array | None = None
) -> NeighbourGraph:
    options, packed, block = session.options, _Packed(sets), BlockSearch(sets.measure, sets.slots)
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


def _measure_recall(session: Session, stage: str, sets: Sets, nodes: Nodes, graph: NeighbourGraph) -> Record:
    count = sizing.sample_rows(sample_size(sets.measure, sets.slots), nodes.row_bytes, session.budget.task_bytes)
    ids = nodes.sample(count, np.random.default_rng([session.options.seed, nodes.n_rows]))
    sample = nodes.gather(session, stage, ids)
    tasks = [(sets, nodes, start, stop, sample) for start, stop in nodes.ranges()]
    least = np.min(session.compute(f"{stage}/recall", _least_squares, tasks), axis=0)
    return {"recall": recall(graph.squared.take(ids)[:, 0], least), "recall_rows": len(ids)}


def _least_squares(sets: Sets, nodes: Nodes, start: int, stop: int, sample: Inbox) -> np.ndarray:
    sampled = Block(sets.measure, sets.slots, *sample.columns("point", "id"))
    return sampled.least_squares_to(Block(sets.measure, sets.slots, *nodes.load(start, stop)))
