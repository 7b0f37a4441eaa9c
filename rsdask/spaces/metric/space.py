"""Dense vectors under a metric other than Euclidean and cosine, or under a function.

A midpoint is no row there, so nodes are sets of rows until they are few, and from then on a matrix.
"""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xxhash

from rsdask.core.agglomeration import first_joined
from rsdask.core.copies import hash_rows
from rsdask.errors import InputError
from rsdask.inputs.matrices.distances import LARGEST_DISTANCE
from rsdask.inputs.source import Source
from rsdask.neighbours.copies import Copies, HashShuffle, find_copies, match_hashes, save_first_copies
from rsdask.neighbours.graph import NeighbourGraph, stored_lists
from rsdask.options import COORDINATE_METRICS, Options, Resources
from rsdask.runtime.budget import PROCESS_BYTES, Budget, Demand
from rsdask.runtime.costs import Plan
from rsdask.runtime.executors import Threads
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Sent
from rsdask.search import costs
from rsdask.spaces.clusters import nodes_stage
from rsdask.spaces.costs import plan_levels
from rsdask.spaces.dense.ingest import ingest_rows, is_copied
from rsdask.spaces.metric.approximate import PlannedSets, approximate_graph, node_bytes
from rsdask.spaces.metric.measures import answers_alike, can_pickle, probe
from rsdask.spaces.metric.queries import MetricQueries
from rsdask.spaces.metric.sets import ComputedMeans, Sets, computed_squares, rows_within, sample_members, tabulate
from rsdask.spaces.moves import Moves, gather_rows, groups_of_rows, to_roots, to_selection
from rsdask.spaces.pairwise import sizing
from rsdask.spaces.pairwise.centroids import TiledCentroids, reduce_to_roots
from rsdask.spaces.pairwise.scan import matrix_neighbours, scan, zero_distance_copies
from rsdask.spaces.pairwise.tiles import Grid, Squares
from rsdask.spaces.space import DROP_CURE, Centroids, SearchedSpace
from rsdask.store.arrays import Array, row_ranges, rows_per_chunk
from rsdask.store.folder import Folder
from rsdask.store.records import InputRecord, LevelRecord
from rsdask.store.run import Run
from rsdask.store.weights import Weights

log = logging.getLogger(__name__)

_TABLE: LevelRecord = {"slots": 0}
_APPROXIMATE_SEARCHES = ("cells", "pynndescent")
_LEAST_BLOCK_ROWS = 256
_PROBE_ROWS, _PROBE_BYTES = 12, 2**22


def marked_by_function(record: InputRecord, source: Source, options: Options) -> InputRecord:
    """A store keeps only a function's name, so its distances among the first rows go into the fingerprint."""
    if not callable(options.metric):
        return record
    first = next(batch.values for batch in source.batches(_PROBE_BYTES) if batch.values.shape[0])
    answers = probe(options.metric, first[:_PROBE_ROWS].astype(np.float64))
    return record | {"fingerprint": xxhash.xxh3_128_hexdigest(record["fingerprint"].encode() + answers)}


class MetricSpace(SearchedSpace):
    """A subclass changes how rows are kept by overriding these members, `_gather` and `_open_gathered`."""

    can_approximate = True
    queries_class: type[MetricQueries] = MetricQueries
    hash_rows: Any = staticmethod(hash_rows)

    def __init__(self, options: Options, source: Any = None, resources: Resources | None = None) -> None:
        super().__init__(options, source, resources)
        if options.linkage == "ward" and options.metric not in COORDINATE_METRICS:
            metric = "a function" if callable(options.metric) else f"--metric {options.metric}"
            raise InputError(
                f"--linkage ward keeps variance low, which has no meaning under {metric}.",
                "Use --linkage graph or midpoint; to apply Ward's formula anyway, give the full matrix with "
                "--metric precomputed.",
            )

    def on(self, run: Run, session: Session | None = None) -> Self:
        """A function may rest on a module, or on state, that only this process has. It then stays here."""
        space, metric = super().on(run, session), self.options.metric
        if session is None or isinstance(session.executor, Threads) or not self._sends_function:
            return space
        if not answers_alike(session, metric, space.rows.read(0, _PROBE_ROWS)):
            log.warning("The metric does not give the same distances on the workers, so it runs in this process")
            space.session = replace(session, executor=Threads(1, 1))
        return space

    @cached_property
    def _sends_function(self) -> bool:
        """A function holds the GIL, so it gains from worker processes, if it can get there."""
        return callable(self.options.metric) and can_pickle(self.options.metric)

    @cached_property
    def _stored(self) -> MetricQueries:
        return self.queries_class(self.run, self.options)

    @property
    def rows(self) -> Any:
        """The run's rows, scaled and in the form that the metric's kernel takes."""
        return self._stored.rows

    def _gather(self, stage: str, folder: Folder, rows: Any, moves: Moves) -> Any:
        """Write the rows to their targets in `folder`."""
        return gather_rows(self.session, stage, folder, rows, moves)

    def _open_gathered(self, folder: Folder) -> Any:
        return Array.open(folder)

    def _size(self, record: InputRecord | None) -> tuple[int, int]:
        return (record["n_rows"], record["n_features"] or 0) if record else self.source.estimate()[:2]

    def shape(self, record: InputRecord | None = None) -> tuple[int, int]:
        return self._size(record)[0], 0

    def _is_cheap(self, n_rows: int, n_features: int) -> bool:
        search = self.options.search
        return search == "exact" or (search == "auto" and sizing.is_cheap(n_rows, n_features, self.options.metric))

    def demand(self, record: InputRecord | None = None) -> Demand:
        options = self.options
        n_rows, n_features = self._size(record)
        n_scanned, least = n_rows, 64 * n_features * min(n_rows, sizing.MOST_SLOTS)
        if not self._is_cheap(n_rows, n_features):
            n_scanned = min(n_rows, sizing.most_cheap_rows(n_features, options.metric))
            block = node_bytes(1, options.n_coordinates(n_features), sizing.list_length(options), options.effort)
            least = max(least, 4 * costs.FIXED_BYTES + _LEAST_BLOCK_ROWS * block)
        demand = sizing.rows_demand(options, n_rows, n_scanned, least)
        if options.search == "pynndescent":
            return replace(demand, process_bytes=PROCESS_BYTES + costs.DESCENT_FIXED_BYTES, holds_gil=True)
        return replace(demand, holds_gil=self._sends_function)

    def plan(self, budget: Budget) -> Plan:
        options, (n_rows, n_features, dtype), task_bytes = self.options, self.source.estimate(), budget.task_bytes
        itemsize, n_bytes = max(4, dtype.itemsize), n_rows * n_features * dtype.itemsize

        def search(n_nodes: int, worth: float) -> Plan:
            slots, k = min(int(worth), sizing.MOST_SLOTS), sizing.list_length(options)
            if self._is_cheap(n_nodes * slots, n_features):
                node = slots * n_features * itemsize
                return sizing.plan_scan(options, n_nodes, node, node, task_bytes)
            return PlannedSets(options, task_bytes, n_nodes, slots * n_features, itemsize, itemsize, k, slots).plan()

        def moved_bytes(worth: float) -> float:
            return min(worth, sizing.MOST_SLOTS) * n_features * itemsize

        reading = sizing.reading_cost(n_bytes, n_bytes * is_copied(self.source, self.resources), task_bytes)
        return plan_levels(options, max(1, n_rows), reading, search, moved_bytes) | {"n_features": n_features}

    def ingest(self, session: Session, folder: Folder | None) -> InputRecord:
        record = ingest_rows(session, self.source, folder, self.options, self.resources)[0]
        return marked_by_function(record | {"kind": "metric"}, self.source, self.options)

    def _folder(self, number: int) -> Folder:
        return self.session.scratch(nodes_stage(number))

    def _sets_of(self, rows: Any, slots: int = 1) -> Sets:
        return Sets.of(self.session, rows, self._stored.measure, slots)

    def _form(self, number: int) -> LevelRecord:
        """The slots in each node of a level; none if the level is a matrix."""
        return self.session.once(nodes_stage(number), self._prepare_rows)

    def _prepare_rows(self, work: str) -> LevelRecord:
        sets = self._sets_of(self.rows)
        self._equal_rows()
        if callable(self.options.metric):
            sets.measure.spot_check(sets.read(0, sets.nodes_at_once))
        forced = self.options.search in _APPROXIMATE_SEARCHES
        return self._tabulate(work, 1, sets) if self._suits_table(sets.n_nodes, 1) and not forced else {"slots": 1}

    def _equal_rows(self) -> Copies:
        return find_copies(self.session, self._find_equal_rows, "1/equal")

    def _find_equal_rows(self, folder: Folder, work: str) -> int:
        """Also refuses rows that the metric cannot measure."""
        session, rows, metric = self.session, self.rows, self.options.metric
        step = rows_within(rows, min(sizing.HASHED_BYTES, session.budget.task_bytes // sizing.STRIP_SHARE))
        hashes = HashShuffle.of(session, work, rows.shape[0])
        tasks = [(self.hash_rows, rows, *span, hashes) for span in row_ranges(rows.shape[0], step)]
        sent, magnitudes, undefined = zip(*session.map(f"{work}/hash", _hash_range, tasks), strict=True)
        if undefined := tuple(row for row in undefined if row is not None):
            row = self.run.row_names().positions(np.array(undefined[:1]))[0]
            is_zero = metric == "cosine"
            fault = "is all zeros, so it has no direction" if is_zero else "is constant, so it correlates with nothing"
            raise InputError(
                f"Row {row} (counted from 0) {fault} under --metric {metric}.",
                DROP_CURE if self.options.scale == "none" else "Remove it, or use another metric.",
            )
        largest = max(magnitudes)
        if metric in ("euclidean", "manhattan", "chebyshev") and largest and not 1 / LARGEST_DISTANCE < largest < 1e130:
            raise InputError(
                f"The largest value is {largest:.3g}, and distances of that size cannot be squared.",
                "Multiply the rows by a constant, or use --scale.",
            )
        return match_hashes(session, folder, work, hashes, sent)

    def copies(self) -> Copies:
        return find_copies(self.session, self._join_zeros) if self._form(1) == _TABLE else self._equal_rows()

    def _join_zeros(self, folder: Folder, work: str) -> int:
        """Equal rows, which a function may leave a rounding error apart, and in a matrix any at distance zero."""
        rows, equal = np.arange(self.rows.shape[0]), self._equal_rows().first
        zeros = zero_distance_copies(self.session, work, Squares.open(self._folder(1)))
        others = np.append(rows if equal is None else equal.read(), zeros)
        return save_first_copies(folder, first_joined(len(rows), np.append(rows, rows), others))

    def _distinct_rows(self, stage: str, rows: Any, copies: Copies) -> Any:
        """The rows to scan. Copies stay behind, so that ten values in a million rows cost ten rows."""
        if copies.counts is None:
            return rows
        moves = to_selection(self.session, stage, rows.shape[0], (counts > 0 for counts in copies.counts.chunks()))
        return self._gather(f"{stage}/distinct", self.session.scratch(stage) / "rows", rows, moves)

    def _is_exact(self, n_rows: int) -> bool:
        cheap = sizing.is_cheap(n_rows, self.rows.shape[1], self.options.metric)
        return cheap or self.options.search == "exact" or not self.can_approximate

    def _suits_table(self, n_nodes: int, slots: int) -> bool:
        """A function is slow, so its distances are kept whenever they are all worked out."""
        few = n_nodes <= sizing.TABLE_NODES or callable(self.options.metric)
        return n_nodes <= sizing.ALWAYS_TABLE_NODES or (few and self._is_exact(n_nodes * slots))

    def _tabulate(self, work: str, number: int, sets: Sets) -> LevelRecord:
        grid = Grid.for_storing(sets.n_nodes, self.options.block_rows)
        tabulate(self.session, work, self._folder(number), ComputedMeans(sets, grid))
        return _TABLE

    def _level_rows(self, number: int) -> Any:
        return self.rows if number == 1 else self._open_gathered(self._folder(number) / "rows")

    def neighbours(self, number: int, k: int) -> NeighbourGraph:
        session, stage, form = self.session, f"{number}/graph", self._form(number)
        copies = self.copies() if number == 1 else Copies()
        if form == _TABLE:
            return matrix_neighbours(session, stage, Squares.open(self._folder(number)), k, copies)
        sets = self._sets_of(self._level_rows(number), form.get("slots", 1))
        if graph := self._approximate(number, sets, k, copies):
            return replace(graph, record=graph.record | form)

        def search(work: str) -> LevelRecord:
            rows = self._distinct_rows(work, sets.rows, copies)
            scan(session, stage, work, computed_squares(session, work, self._sets_of(rows, sets.slots)), k, copies)
            return {"engine": "exact", "recall": 1.0} | form

        return stored_lists(session, stage, sets.n_nodes, k, session.once(stage, search))

    def _approximate(self, number: int, sets: Sets, k: int, copies: Copies) -> NeighbourGraph | None:
        """None where all pairs are to be compared."""
        n_searched = sets.n_nodes - copies.n_copies
        forced = number == 1 and self.options.search in _APPROXIMATE_SEARCHES
        if n_searched > sizing.ALWAYS_TABLE_NODES and (forced or not self._is_exact(n_searched * sets.slots)):
            return approximate_graph(self.session, f"{number}/graph", sets, k, copies)
        return None

    def form_roots(self, number: int) -> None:
        self.session.once(nodes_stage(number + 1), lambda work: self._form_roots(work, number))

    def _form_roots(self, work: str, number: int) -> LevelRecord:
        form = self._form(number)
        if form == _TABLE:
            reduce_to_roots(self.session, Squares.open(self._folder(number)), number, work)
            return _TABLE
        rows, slots = self._level_rows(number), form["slots"]
        moves = replace(to_roots(self.session, number, work, side_by_side=True), slots=slots)
        too_many = 2 * slots > sizing.MOST_SLOTS or moves.n_targets > rows.shape[0]
        table = self._suits_table(moves.n_places // 2, 2 * slots) or (too_many and self._is_exact(rows.shape[0]))
        thinned = not table and 2 * slots > sizing.MOST_SLOTS
        moves, slots = (replace(moves, stride=2), slots) if thinned else (moves, 2 * slots)
        folder = self.session.scratch(work) if table else self._folder(number + 1)
        roots = self._gather(f"{work}/move", folder / "rows", rows, moves)
        if table:
            return self._tabulate(work, number + 1, self._sets_of(roots, slots))
        return {"slots": slots, "thinned": thinned or form.get("thinned", False)}

    def centroids(self, stage: str, groups: np.ndarray) -> Centroids:
        squares, members, of_members = self._members(f"{stage}-members", groups)
        weights = Weights.as_copies(self.run).take(members).astype(np.float64)
        return TiledCentroids(squares).pooled(self.session, stage, of_members, weights)

    def _members(self, stage: str, groups: np.ndarray) -> tuple[Squares, np.ndarray, np.ndarray]:
        """Of a few random rows of each group, which are all in a small input: the squares, the rows, their groups."""
        session, n_rows, folder = self.session, self.rows.shape[0], self.session.scratch(stage)
        most = sizing.MEMBERS_FOR_FUNCTION if callable(self.options.metric) else sizing.MEMBERS
        most = most if n_rows <= most else max(1, most // (groups.max() + 1))
        chosen, of_chosen = sample_members(groups_of_rows(session, groups), most, 0)

        def gather_and_tabulate(work: str) -> None:
            masks = (np.isin(np.arange(*span), chosen) for span in row_ranges(n_rows, rows_per_chunk(())))
            moves = to_selection(session, work, n_rows, masks)
            rows = self._gather(f"{work}/move", session.scratch(work) / "rows", self.rows, moves)
            grid = Grid.for_storing(len(chosen), self.options.block_rows)
            tabulate(session, work, folder, ComputedMeans(self._sets_of(rows), grid))

        session.once(stage, gather_and_tabulate)
        return Squares.open(folder), chosen, of_chosen


def _hash_range(
    hash_block: Callable[[Any], np.ndarray], rows: Any, start: int, stop: int, hashes: HashShuffle
) -> tuple[Sent, float, int | None]:
    """Also returns the largest magnitude, and the first row without a direction or a correlation: it reads as NaN."""
    block = rows.read(start, stop)
    largest = abs(block).max(axis=1)
    largest = largest if isinstance(largest, np.ndarray) else largest.toarray()
    if len(undefined := np.flatnonzero(np.isnan(largest))):
        return [], 0.0, start + int(undefined[0])
    return hashes.send(start, hash_block(block)), float(largest.max()), None
