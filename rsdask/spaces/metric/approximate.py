"""Approximate neighbours among sets of dense rows, in the overlapping blocks that dense vectors use."""

from dataclasses import dataclass

import numpy as np

from rsdask.neighbours import sizing
from rsdask.neighbours.copies import Copies
from rsdask.neighbours.engine import Engine
from rsdask.neighbours.graph import NeighbourGraph
from rsdask.neighbours.nodes import Nodes
from rsdask.neighbours.search import neighbour_graph
from rsdask.options import SMALLEST_BLOCK_ROWS, Options
from rsdask.runtime.session import Session
from rsdask.spaces.metric.blocks import BlockSearch, node_bytes, sample_size
from rsdask.spaces.metric.sets import Sets

_BEST_BLOCK_ROWS = 2**17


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


def approximate_graph(session: Session, stage: str, sets: Sets, k: int, copies: Copies) -> NeighbourGraph:
    nodes, block = Nodes.of(session, _Packed(sets), copies), BlockSearch(sets.measure, sets.slots)
    task_bytes, row_bytes = session.budget.task_bytes, nodes.n_features * nodes.dtype.itemsize
    best, most = block_nodes(sets.slots, sets.rows.shape[1], k, session.options, task_bytes)
    recall_rows = sizing.sample_rows(sample_size(sets.measure, sets.slots), 9 * row_bytes, task_bytes)
    engine = Engine(best, most, recall_rows, block.search, block.compare, block.geometry)
    return neighbour_graph(session, stage, nodes, k, engine)
