"""Approximate neighbours among sets of dense rows, in the overlapping blocks that dense vectors use.

Each node is packed into a row, with its supporting rows side by side. Candidates come from a Euclidean search,
which is fast but not quite the right one. Each is scored under the real distance, and neighbours of neighbours are
tried until the lists settle. If a sample shows that to fall short, the block is searched exactly or, where that
would take longer, pynndescent brings candidates of its own.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from rsdask.neighbours import sizing
from rsdask.neighbours.copies import Copies
from rsdask.neighbours.costs import PlannedLevel
from rsdask.neighbours.engine import Engine
from rsdask.neighbours.graph import NeighbourGraph
from rsdask.neighbours.nodes import Nodes
from rsdask.neighbours.search import neighbour_graph
from rsdask.options import SMALLEST_BLOCK_ROWS, Options
from rsdask.runtime.costs import Cost, Plan
from rsdask.runtime.session import Session
from rsdask.search import costs
from rsdask.search.descent import descent_candidates, refined_lists
from rsdask.search.effort import EFFORT
from rsdask.search.engines import Searched, SearchRequest, search_block
from rsdask.search.lists import Lists, empty_lists, merge_lists, offer_tile
from rsdask.spaces.metric.measures import Measure
from rsdask.spaces.metric.sets import Sets, mean_squares, paired_mean_squares
from rsdask.spaces.pairwise.sizing import most_cheap_rows
from rsdask.store.arrays import row_ranges

_BEST_BLOCK_ROWS = 2**17

# By effort: the first candidates of a node, and the neighbours through which further ones are sought.
CANDIDATES = {"low": 10, "normal": 20, "high": 40}
REACH = {"low": 6, "normal": 10, "high": 16}

_DESCENT_METRICS = ("manhattan", "chebyshev", "hamming", "jaccard")
_SAMPLE_ROWS, _FEWEST_SAMPLED = 400, 50
_ROWS_AT_ONCE = 1024
# Up to this many times the rows of a cheap exact search, one is still worth its time beside pynndescent.
_WORTH_EXACTNESS = 3.5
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


def approximate_graph(session: Session, stage: str, sets: Sets, k: int, copies: Copies) -> NeighbourGraph:
    nodes = Nodes.of(session, _Packed(sets), copies)
    shape = sets.slots, sets.rows.shape[1], nodes.dtype.itemsize
    return neighbour_graph(session, stage, nodes, k, _engine(session.options, session.budget.task_bytes, *shape, k))


def _engine(options: Options, task_bytes: int, slots: int, n_features: int, itemsize: int, k: int) -> Engine:
    room, n_features = task_bytes - 2 * sizing.fixed_block_bytes(task_bytes), options.n_coordinates(n_features)
    block = BlockSearch(Measure(options.metric, options.packed_bits), slots)
    most = max(SMALLEST_BLOCK_ROWS, room // node_bytes(slots, n_features, k, options.effort))
    most = min(most, options.block_rows or most)
    known = sizing.sample_rows(sample_size(block.measure, slots), 9 * slots * n_features * itemsize, task_bytes)
    return Engine(min(most, _BEST_BLOCK_ROWS // slots), most, known, block.search, block.compare, block.geometry)


@dataclass(frozen=True)
class PlannedSets(PlannedLevel):
    """n_features : of a packed node."""

    slots: int = 1

    @cached_property
    def engine(self) -> Engine:
        shape = self.slots, self.n_features // self.slots, self.point_size
        return _engine(self.options, self.task_bytes, *shape, self.k)

    def plan(self) -> Plan:
        plan, n_features = super().plan(), self.options.n_coordinates(self.n_features // self.slots)
        block = plan["block_rows"] * node_bytes(self.slots, n_features, self.k, self.options.effort)
        held = min(self.task_bytes, 2 * sizing.fixed_block_bytes(self.task_bytes) + block)
        return plan | {"cost": plan["cost"] + Cost(held, self.n_bytes)}


def node_bytes(slots: int, n_features: int, k: int, effort: str) -> int:
    """The peak for each node of a block: its rows, its place, and the lists of both searches."""
    return 8 * n_features * (slots + 3) + 48 * max(k, CANDIDATES[effort]) + 64 * REACH[effort]


def sample_size(measure: Measure, slots: int) -> int:
    """How many nodes to check by brute force."""
    return max(_FEWEST_SAMPLED, _SAMPLE_ROWS // slots // (4 if callable(measure.metric) else 1))


def recall(found: np.ndarray, least: np.ndarray) -> float:
    return float(np.mean(found <= least + _ROUNDING * np.abs(least)))


@dataclass(frozen=True)
class SetBlock:
    measure: Measure
    slots: int
    packed: np.ndarray
    ids: np.ndarray

    @property
    def rows(self) -> np.ndarray:
        return self.packed.reshape(len(self.packed) * self.slots, -1)

    @cached_property
    def spread(self) -> np.ndarray:
        places = np.arange(len(self.packed))
        return paired_mean_squares(self.measure, self.rows, self.slots, places, places) / 2

    def score(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return paired_mean_squares(self.measure, self.rows, self.slots, a, b) - (self.spread[a] + self.spread[b])

    def part(self, places: np.ndarray | slice) -> "SetBlock":
        return replace(self, packed=self.packed[places], ids=self.ids[places])

    def parts(self) -> list[tuple[int, "SetBlock"]]:
        spans = row_ranges(len(self.ids), max(1, _ROWS_AT_ONCE // self.slots))
        return [(start, self.part(slice(start, stop))) for start, stop in spans]

    def squares_to(self, others: "SetBlock") -> np.ndarray:
        return mean_squares(self.measure, self.slots, self.rows, others.rows) - (self.spread[:, None] + others.spread)

    def least_squares_to(self, others: "SetBlock") -> np.ndarray:
        """For each node here, the least signed square to another node there."""
        least = np.full(len(self.ids), np.inf)
        for _, part in others.parts():
            squares = self.squares_to(part)
            squares[self.ids[:, None] == part.ids] = np.inf
            least = np.minimum(least, squares.min(axis=1))
        return least

    def search_exactly(self, k: int) -> Lists:
        """Lists by place in the block."""
        lists = empty_lists(np.arange(len(self.ids)), k, 0)
        for (top, rows), (left, columns) in combinations_with_replacement(self.parts(), 2):
            offer_tile(lists, rows.squares_to(columns), top, left)
        return lists


@dataclass(frozen=True)
class BlockSearch:
    """The functions of an `Engine`."""

    measure: Measure
    slots: int

    def geometry(self, packed: np.ndarray) -> np.ndarray:
        """The mean of each node's rows. Under hamming values are categories, so each becomes a point on a circle."""
        rows = packed.reshape(len(packed), self.slots, -1)
        if self.measure.packed:
            means = np.unpackbits(rows, axis=2).mean(axis=1, dtype=np.float32)
        elif self.measure.metric == "hamming":
            angles = (rows * _TURN % (2 * np.pi)).astype(np.float32)
            return np.concatenate([np.cos(angles).mean(axis=1), np.sin(angles).mean(axis=1)], axis=1)
        else:
            means = rows.mean(axis=1) if self.slots > 1 else packed
        if self.measure.metric == "jaccard":
            return means / np.sqrt(np.maximum(means.sum(axis=1, keepdims=True), 1))
        return means

    def compare(self, queries: np.ndarray, lists: Lists, packed: np.ndarray, ids: np.ndarray, threads: int) -> None:
        asking, everyone = SetBlock(self.measure, self.slots, queries, lists.ids), np.arange(len(queries))
        for _, part in SetBlock(self.measure, self.slots, packed, ids).parts():
            merge_lists(lists, everyone, np.tile(part.ids, (len(queries), 1)), asking.squares_to(part))

    def search(self, packed: np.ndarray, ids: np.ndarray, request: SearchRequest) -> Searched:
        found, engine = self._search_places(SetBlock(self.measure, self.slots, packed, ids), request)
        lists = empty_lists(ids, request.k, request.seed)
        merge_lists(lists, found.ids, np.where(found.neighbours >= 0, ids[found.neighbours], -1), found.squared)
        return Searched(lists, engine)

    def _search_places(self, block: SetBlock, request: SearchRequest) -> tuple[Lists, str]:
        n_nodes, reach = len(block.ids), REACH[request.effort]
        width, rng = max(request.k, CANDIDATES[request.effort]), np.random.default_rng([request.seed, request.variant])
        can_descend = self.slots == 1 and self.measure.metric in _DESCENT_METRICS and n_nodes > 4 * width
        can_descend = can_descend and not self.measure.packed  # it would compare bytes

        def descend() -> np.ndarray:
            return descent_candidates(block.rows, width, int(rng.integers(2**31)), str(self.measure.metric))

        if can_descend and request.search == "pynndescent":
            return refined_lists(descend(), block.score, request.k, reach), "pynndescent"
        rough = replace(request, k=min(width, max(1, n_nodes - 1)), search="auto", effort="rough", shares=None)
        candidates = search_block(self.geometry(block.packed), np.arange(n_nodes), rough).lists.neighbours
        found = refined_lists(candidates, block.score, request.k, reach)
        if callable(self.measure.metric) or request.search != "auto":
            return found, "refined"

        sample = rng.choice(n_nodes, min(n_nodes, sample_size(self.measure, self.slots)), replace=False)
        if (
            recall(found.squared[sample, 0], block.part(sample).least_squares_to(block))
            >= 1 - EFFORT[request.effort].misses
        ):
            return found, "refined"
        if len(block.rows) <= _WORTH_EXACTNESS * most_cheap_rows(block.rows.shape[1], self.measure.metric):
            return block.search_exactly(request.k), "exact"
        room = costs.DESCENT_FIXED_BYTES + n_nodes * node_bytes(1, block.rows.shape[1], request.k, request.effort)
        if can_descend and room <= request.task_bytes:
            return refined_lists(np.hstack([descend(), found.neighbours]), block.score, request.k, reach), "pynndescent"
        return found, "refined"
