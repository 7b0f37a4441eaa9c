"""A saved inverted file of dense rows, and the search through it.

A row lies in the regions of its two nearest coarse centroids, and in each in the cell of its nearest fine one. A shard
holds some regions; a region that outgrew a task has a piece in each of several. A query measures the cells of its
nearest regions, scans the 8-bit codes of the nearest of those, and reads the rows left in doubt.

In the run's index, "centroids" are the coarse ones, "pieces" has the region, shard and cells of each piece, and
"shards" has each shard's number of codes. Shard S is "cells_S" and "codes_S". The rows themselves are "rows_0",
"rows_1", ..., in their own order. These three are one chunk each, with a record to a row.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from rsdask.core.copies import hash_rows
from rsdask.errors import StoreDamagedError
from rsdask.search.lists import as_points, map_threads
from rsdask.search.residuals import coded_bytes, measure_cells, paired_squared_distances, scan_cells, squared_distances
from rsdask.spaces.queries import Limits, Matches, Search, spans_within
from rsdask.store.arrays import Array, row_ranges
from rsdask.store.documents import Record, damaged
from rsdask.store.folder import Folder
from rsdask.store.index import INDEX, index_damage, read_checked, read_pieces
from rsdask.store.run import Run

CENTROIDS, PIECES, SHARDS = "centroids", "pieces", "shards"
CELL_ROWS = 256

_TILE_QUERIES = 64
# So many codes stay in the processor's cache from their checksum to their scan.
_SCANNED_BYTES = 2**21
_MEASURED_VALUES = 2**20
_TABLE_ENTRY_BYTES, _PROBE_BYTES = 32, 120


@dataclass(frozen=True)
class Layout:
    """Where the arrays lie, and the types of their records. Picklable. step : the rows in each "rows_N"."""

    folder: Folder
    shape: tuple[int, ...]
    dtype: np.dtype
    step: int

    @property
    def n_features(self) -> int:
        return self.shape[1]

    @property
    def centroid_dtype(self) -> np.dtype:
        return np.result_type(self.dtype, np.float32)

    @property
    def cell_record(self) -> np.dtype:
        """start, stop : the cell's rows in the shard. checksum : of their codes."""
        centroid = self.centroid_dtype.newbyteorder("<"), (self.n_features,)
        return np.dtype([("start", "<i8"), ("stop", "<i8"), ("checksum", "<u8"), ("centroid", *centroid)])

    @property
    def row_record(self) -> np.dtype:
        return np.dtype([("seal", "<u8"), ("point", self.dtype.newbyteorder("<"), (self.n_features,))])

    def array(self, what: str, number: int, length: int) -> Array:
        widths = {
            "cells": self.cell_record.itemsize,
            "codes": coded_bytes(self.n_features),
            "rows": self.row_record.itemsize,
        }
        return Array.new(self.folder / f"{what}_{number}", (length, widths[what]), np.uint8, length)

    def save(self, what: str, number: int, records: np.ndarray) -> None:
        self.array(what, number, len(records)).create().write(0, records.view(np.uint8).reshape(len(records), -1))


def seals(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The checksum of each record of "rows_N". It covers the row's number too."""
    return hash_rows(points)[:, 0] ^ rows.astype(np.uint64)


class Reach(NamedTuple):
    """For a tile of queries from `first` on, the cells of their regions, in rows padded with infinite distances.

    cells : numbered through all shards. squared : the distance to each, or -1 for one that must be probed.
    """

    first: int
    cells: np.ndarray
    squared: np.ndarray


def _among_least(table: np.ndarray, count: int) -> np.ndarray:
    """Whether each entry is finite, and among the `count` least of its row or tied with the last of them."""
    last = min(count, table.shape[1]) - 1
    return (table <= np.partition(table, last, axis=1)[:, last, None]) & np.isfinite(table)


class Index:
    def __init__(self, layout: Layout, limits: Limits) -> None:
        self._layout, self._limits = layout, limits
        self.centroids, pieces, self._n_codes = (
            Array.open(layout.folder / name).read() for name in (CENTROIDS, PIECES, SHARDS)
        )
        self._regions, self._shard_of, self._piece_cells = pieces.T
        self._n_cells = np.bincount(self._shard_of, self._piece_cells).astype(np.int64)
        self.n_cells = int(self._n_cells.sum())
        self.first_cells = np.cumsum(self._n_cells) - self._n_cells
        self._piece_starts = np.cumsum(self._piece_cells) - self._piece_cells
        self._keeps_tables = self.n_cells * layout.cell_record.itemsize <= limits.block_bytes
        self._tables: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def region_of(self, cells: np.ndarray) -> np.ndarray:
        return self._regions[np.searchsorted(self._piece_starts, cells, "right") - 1]

    def _cells(self, shard: int) -> tuple[np.ndarray, np.ndarray]:
        """A shard's table of cells, and their centroids."""
        if (table := self._tables.get(shard)) is None:
            cells = self._layout.array("cells", shard, self._n_cells[shard]).read().view(self._layout.cell_record)[:, 0]
            table = cells, cells["centroid"].copy()
            if self._keeps_tables:
                self._tables[shard] = table
        return table

    def reach(self, queries: np.ndarray, n_regions: int) -> Iterator[Reach]:
        """The cells of each query's `n_regions` nearest regions."""
        widest = int(np.sort(np.bincount(self._regions, self._piece_cells))[-n_regions:].sum()) + len(self.centroids)
        for start, stop in row_ranges(len(queries), max(1, self._limits.block_bytes // _TABLE_ENTRY_BYTES // widest)):
            yield Reach(start, *self._reach(queries[start:stop], n_regions))

    def _nearest_regions(self, queries: np.ndarray, n_regions: int) -> np.ndarray:
        """int8, shape (len(queries), all regions): 2 for the nearest, 1 for the others to visit. Ties all count."""
        coarse = squared_distances(queries, self.centroids)
        return _among_least(coarse, n_regions) * (np.int8(1) + (coarse == coarse.min(axis=1, keepdims=True)))

    def _reach(self, queries: np.ndarray, n_regions: int) -> tuple[np.ndarray, np.ndarray]:
        tiles = [queries[start:stop] for start, stop in row_ranges(len(queries), _TILE_QUERIES)]
        nearest = partial(self._nearest_regions, n_regions=n_regions)
        visited = np.concatenate(map_threads(nearest, tiles, self._limits.threads))
        asking, pieces = np.nonzero(visited[:, self._regions])
        counts, shard_of = self._piece_cells[pieces], self._shard_of[pieces]
        widths = np.bincount(asking, counts, len(queries)).astype(np.int64)
        columns = np.cumsum(counts) - counts - (np.cumsum(widths) - widths)[asking]
        # The cell where a row would have been stored is always probed, so that a stored row's copy finds it.
        is_home = visited[asking, self._regions[pieces]] == 2
        firsts = self._piece_starts[pieces] - self.first_cells[shard_of]
        visits = np.column_stack([asking, columns, firsts, counts, is_home])
        order = np.argsort(pieces, kind="stable")
        by_shard = np.split(visits[order], np.searchsorted(shard_of[order], np.arange(1, len(self._n_cells))))
        shape = len(queries), max(1, int(widths.max()))
        cells, squared = np.full(shape, -1), np.full(shape, np.inf)

        def measure(shard: int) -> None:
            measure_cells(queries, self._cells(shard)[1], by_shard[shard], self.first_cells[shard], cells, squared)

        map_threads(measure, np.unique(shard_of).tolist(), self._limits.threads)
        return cells, squared

    def nearest(self, queries: np.ndarray, n_regions: int, n_probes: int) -> Matches:
        """With squared distances. Of equally near rows, the first. `queries` are float64."""
        found = Matches(np.zeros(len(queries), np.int64), np.full(len(queries), np.inf))
        waiting: list[np.ndarray] = []
        for reach in self.reach(queries, n_regions):
            asking, places = np.nonzero(_among_least(reach.squared, n_probes))
            waiting.append(np.column_stack([asking + reach.first, reach.cells[asking, places]]))
            is_last = reach.first + len(reach.cells) == len(queries)
            # As many probes at once as memory allows, so that they share their reads.
            if is_last or sum(map(len, waiting)) * _PROBE_BYTES > self._limits.block_bytes:
                self._probe(queries, np.concatenate(waiting), found)
                waiting.clear()
        return found

    def _probe(self, queries: np.ndarray, probes: np.ndarray, found: Matches) -> None:
        """probes : pairs of a query and a cell, with all the pairs of each query."""
        probes, bounds = probes[np.argsort(probes[:, 1], kind="stable")], np.full(len(queries), np.inf)
        parts = np.split(probes, np.searchsorted(probes[:, 1], self.first_cells[1:]))
        shards, threads = [shard for shard, part in enumerate(parts) if len(part)], self._limits.threads
        scanned = map_threads(lambda shard: self._scan(shard, queries, parts[shard], bounds), shards, threads)
        if not scanned:
            return
        asking, rows, lower = map(np.concatenate, zip(*scanned, strict=True))
        doubts = np.flatnonzero(lower <= bounds[asking])
        doubts = doubts[np.argsort(rows[doubts], kind="stable")]
        asking, rows = asking[doubts], rows[doubts]
        # Runs of doubts that lie in one array, and are few enough to hold.
        most = max(1, _MEASURED_VALUES // self._layout.n_features)
        borders = np.flatnonzero(np.diff(rows // self._layout.step)) + 1
        runs = np.split(np.arange(len(rows)), np.union1d(borders, np.arange(most, len(rows), most)))
        measured = map_threads(lambda run: self._measure(queries, asking[run], rows[run]), filter(len, runs), threads)
        squared = np.concatenate([[], *measured])
        order = np.lexsort((rows, squared, asking))
        best = order[np.unique(asking[order], return_index=True)[1]]
        found.rows[asking[best]], found.distances[asking[best]] = rows[best], squared[best]

    def _scan(self, shard: int, queries: np.ndarray, probes: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, ...]:
        """The rows that may be nearest: each one's query, its number, and a bound below its distance."""
        (cells, centroids), array = self._cells(shard), self._layout.array("codes", shard, self._n_codes[shard])
        wanted, of_probe = np.unique(probes[:, 1] - self.first_cells[shard], return_inverse=True)
        starts, stops, checksums = (cells[name][wanted] for name in ("start", "stop", "checksum"))
        sizes, found = stops - starts, []
        for first, last in spans_within(sizes, _SCANNED_BYTES // array.shape[1]):
            part = slice(first, last)
            codes = read_checked(array, 0, starts[part], stops[part], checksums[part]).view(np.int8)
            low, high = np.searchsorted(of_probe, [first, last])
            own = of_probe[low:high]
            ends = np.cumsum(sizes[part])[own - first]
            visits = np.column_stack([probes[low:high, 0], wanted[own], ends - sizes[own], ends])
            asking, rows, lower = scan_cells(queries, centroids, codes.reshape(-1, array.shape[1]), visits, bounds)
            kept = lower <= bounds[asking]
            found.append((asking[kept], rows[kept], lower[kept]))
        return tuple(map(np.concatenate, zip(*found, strict=True)))

    def _measure(self, queries: np.ndarray, asking: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The squared distances from these queries to these rows, which lie in one array."""
        layout, (wanted, own) = self._layout, np.unique(rows, return_inverse=True)
        first = int(wanted[0]) // layout.step * layout.step
        array = layout.array("rows", first // layout.step, min(layout.step, layout.shape[0] - first))
        records = np.concatenate(read_pieces(array, 0, wanted - first, wanted - first + 1)).view(layout.row_record)
        points = records["point"].astype(np.float64)
        if not np.array_equal(seals(points, wanted), records["seal"]):
            raise damaged(array.folder, array.chunk_name(0), "fails its checksum")
        return paired_squared_distances(queries, asking, points[own])


def indexed_nearest(run: Run, record: Record, queries: np.ndarray, search: Search) -> Matches:
    """With squared distances. `record` is the index's."""
    layout = Layout(run.part(INDEX), tuple(record["shape"]), np.dtype(record["dtype"]), record["step"])
    setting, queries = record["efforts"][search.effort], as_points(queries.astype(np.float64, copy=False))
    try:
        found = Index(layout, search.limits).nearest(queries, setting["regions"], setting["probes"])
    except StoreDamagedError as error:
        raise index_damage(error) from None
    return found._replace(recall=setting["recall"], capped=setting["capped"])
