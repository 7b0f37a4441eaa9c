"""The first pass over dense rows, as tasks: digests, column statistics, ids and the copy in the store.

Digests and sums go by the store's chunks, whatever parts the rows came in. Rows that fill only some of a chunk wait
in scratch space as fragments, which a second stage joins; so do all rows of a part whose place is not yet known.
"""

import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from rsdask.core.scaling import ColumnStats
from rsdask.errors import InputError
from rsdask.inputs.checked import ReadCounts
from rsdask.inputs.medians import column_medians
from rsdask.inputs.parts import InputPart, UnseenError, part_bytes
from rsdask.inputs.source import Rows
from rsdask.runtime.session import Session
from rsdask.search.lists import as_points, kernel_dtype
from rsdask.spaces.dense.vectors import as_stored, digest
from rsdask.store.arrays import Array, Rechunker, rechunked, row_ranges, rows_per_chunk
from rsdask.store.folder import Folder
from rsdask.store.rownames import RowNames, RowNamesWriter

Visit = Callable[[int, np.ndarray], Any]

_SUMMED_CHUNKS = 16  # fixed, so that column sums are added in the same order under any budget and any division
_MOST_PIECE_BYTES = 2**25
_MEDIAN_TASKS = 16
_NAME_ROWS = 2**18


@dataclass
class Scan:
    """Of consecutive chunks from `first_chunk`. stats : each with its first chunk, added up as far as order allows."""

    first_chunk: int = 0
    digests: list[int] = field(default_factory=list)
    magnitude: float = 0.0
    stats: list[tuple[int, ColumnStats]] = field(default_factory=list)

    def add_chunk(self, name: str, chunk: np.ndarray, scaled: bool) -> None:
        chunk, index = as_points(chunk), self.first_chunk + len(self.digests)
        magnitude = float(np.maximum(-chunk.min(), chunk.max())) if chunk.dtype.kind == "f" else 1.0
        if not math.isfinite(magnitude):
            row, column = np.argwhere(~np.isfinite(chunk))[0].tolist()
            missing, start = np.isnan(chunk[row, column]), index * rows_per_chunk(chunk.shape[1:])
            raise InputError(
                f"{name} holds {'NaN' if missing else 'infinity'} at row {start + row}, column {column} "
                "(both counted from 0).",
                "Use --missing drop or --missing median." if missing else "Replace it with a finite value.",
            )
        self.extend(Scan(index, [digest(chunk)], magnitude, [(index, ColumnStats.of(chunk))] if scaled else []))

    def extend(self, later: "Scan") -> None:
        if later.first_chunk != self.first_chunk + len(self.digests):
            raise AssertionError(f"chunk {later.first_chunk} was scanned out of turn")
        self.digests += later.digests
        self.magnitude = max(self.magnitude, later.magnitude)
        for index, stats in later.stats:
            if self.stats and self.stats[-1][0] == index - index % _SUMMED_CHUNKS:
                self.stats[-1] = self.stats[-1][0], self.stats[-1][1] + stats
            else:
                self.stats.append((index, stats))

    def column_stats(self) -> ColumnStats | None:
        return reduce(operator.add, (stats for _, stats in self.stats)) if self.stats else None


@dataclass(frozen=True)
class Fragment:
    """Rows in scratch space. by_column : stored transposed, so that a few columns can be read alone."""

    first_row: int
    array: Array
    by_column: bool = False

    @classmethod
    def save(cls, folder: Folder, first_row: int, values: np.ndarray, by_column: bool = False) -> "Fragment":
        stored = values.T if by_column else values
        n_chunks = _MEDIAN_TASKS if by_column else -(-len(values) // rows_per_chunk(values.shape[1:]))
        array = Array.new(folder / first_row, stored.shape, stored.dtype, -(-len(stored) // n_chunks))
        array.write(0, stored)
        return cls(first_row, array, by_column)

    @property
    def stop(self) -> int:
        return self.first_row + self.array.shape[self.by_column]

    def read(self, start: int, stop: int) -> np.ndarray:
        """What it holds of these rows of the input."""
        start, stop = max(0, start - self.first_row), stop - self.first_row
        return self.array.read()[:, start:stop].T if self.by_column else self.array.read(start, stop)


@dataclass
class Scanned:
    """What a task reports. visited : the survey's results, each with its first row. names : where the ids wait."""

    scan: Scan = field(default_factory=Scan)
    fragments: list[Fragment] = field(default_factory=list)
    visited: list[tuple[int, Any]] = field(default_factory=list)
    n_rows: int = 0
    tally: ReadCounts = field(default_factory=ReadCounts)
    names: tuple[Folder, Any] | None = None


@dataclass(frozen=True)
class Scanner:
    """What all tasks of the pass share. n_rows : None until the rows are counted. target : the copy, if one is kept."""

    name: str
    width: int
    dtype: np.dtype
    scaled: bool
    task_bytes: int
    scratch: Folder
    n_rows: int | None = None
    target: Array | None = None
    visit: Visit | None = None

    @property
    def step(self) -> int:
        return rows_per_chunk((self.width,))

    @property
    def piece_rows(self) -> int:
        """Whole chunks."""
        n_bytes = min(_MOST_PIECE_BYTES, self.task_bytes // 8)
        return self.step * max(1, n_bytes // (self.step * self.width * kernel_dtype(self.dtype).itemsize))

    def read_rows(self, rows: Rows, start: int, stop: int) -> Scanned:
        """A range of an array that needs no checking but for finite values."""
        ranges = row_ranges(stop, self.piece_rows, start)
        return self._scan(start, (rows.read(first, last) for first, last in ranges))

    def read_part(self, index: int, threads: int, part: InputPart) -> Scanned:
        folder, tally = self.scratch / index, ReadCounts()
        names = RowNamesWriter(folder)

        def values() -> Iterator[np.ndarray]:
            for batch in part.batches(self.task_bytes // 4, threads, tally):
                names.append(len(batch.values), batch.ids, batch.kept)
                yield batch.values

        if part.first_row is not None:
            scanned = self._scan(part.first_row, values())
        else:
            scanned = Scanned()
            for piece in self._pieces(values()):
                scanned.fragments.append(Fragment.save(folder, scanned.n_rows, piece, part.checker.gaps == "keep"))
                scanned.n_rows += len(piece)
        return replace(scanned, tally=tally, names=(folder, {**names.finish(), "n_rows": scanned.n_rows}))

    def read_fragments(self, fragments: list[Fragment], start: int, stop: int, medians: np.ndarray | None) -> Scanned:
        pieces = (fragment.read(start, stop) for fragment in fragments)
        if medians is not None:
            pieces = (np.where(np.isnan(piece), medians.astype(piece.dtype), piece) for piece in pieces)
        return self._scan(start, pieces)

    def _scan(self, first_row: int, pieces: Iterable[np.ndarray]) -> Scanned:
        step, rechunker = self.step, Rechunker(self.step)
        scanned, row = Scanned(Scan(-(-first_row // step))), first_row
        border = scanned.scan.first_chunk * step

        def keep(chunk: np.ndarray) -> None:
            start = border + len(scanned.scan.digests) * step
            if len(chunk) < step and start + len(chunk) != self.n_rows:
                scanned.fragments.append(Fragment.save(self.scratch / "borders", start, chunk))
                return
            scanned.scan.add_chunk(self.name, chunk, self.scaled)
            if self.target is not None:
                self.target.write(start, chunk)

        for piece in self._pieces(pieces):
            if row < border:
                scanned.fragments.append(Fragment.save(self.scratch / "borders", row, piece[: border - row]))
            for chunk in rechunker.push(piece[max(0, border - row) :]):
                keep(chunk)
            if self.visit is not None:
                scanned.visited.append((row, self.visit(row, piece)))
            row += len(piece)
        for chunk in rechunker.drain():
            keep(chunk)
        return replace(scanned, n_rows=row - first_row)

    def _pieces(self, batches: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        return map(as_stored, rechunked(batches, self.piece_rows))


def if_store_seen(scratch: Folder, marker: str, read: Callable[[InputPart], Scanned], part: InputPart) -> Scanned:
    """For a cluster that is not the run's own, and so was never checked."""
    if not scratch.has(marker):
        raise UnseenError("they do not see the store.")
    return read(part)


def placed(results: Sequence[Scanned]) -> list[Fragment]:
    """The fragments of parts that were read without knowing their place, which the counts now tell."""
    fragments, n_before = [], 0
    for result in results:
        fragments += [replace(one, first_row=n_before + one.first_row) for one in result.fragments]
        n_before += result.n_rows
    return fragments


def find_medians(session: Session, scanner: Scanner, fragments: list[Fragment]) -> np.ndarray:
    arrays = [fragment.array for fragment in fragments]
    tasks = [(arrays, band, scanner.task_bytes // 2) for band in range(arrays[0].n_chunks)]
    return np.concatenate(session.compute("0/medians", _band_medians, tasks))


def _band_medians(arrays: list[Array], band: int, max_bytes: int) -> np.ndarray:
    first = arrays[0]
    width = min(first.chunk_rows, len(first) - band * first.chunk_rows)
    return column_medians((array.read_chunk(band).T for array in arrays), width, first.dtype, max_bytes)


def join(
    session: Session,
    scanner: Scanner,
    results: list[Scanned],
    fragments: list[Fragment],
    medians: np.ndarray | None,
    folder: Folder | None,
) -> tuple[Scan, list[Any], Any]:
    """Scan the fragments and write the ids to `folder`. Returns the whole scan, the survey and the names' record."""
    row_bytes, step = scanner.width * scanner.dtype.itemsize, scanner.step
    length = step * max(1, part_bytes((scanner.n_rows or 0) * row_bytes) // (step * row_bytes))
    calls: list[Callable[[], Any]] = [
        partial(scanner.read_fragments, *run, medians) for run in _runs(fragments, length)
    ]
    names = [result.names for result in results if result.names]
    is_named = any(record["has_ids"] or record["n_dropped"] for _, record in names)
    calls = [partial(_join_names, names, folder)] * is_named + calls
    joined = session.compute("0/join", operator.call, [(call,) for call in calls]) if calls else []
    record = joined.pop(0) if is_named else RowNamesWriter(None).finish()
    whole = Scan()
    for scan in sorted((one.scan for one in results + joined if one.scan.digests), key=lambda scan: scan.first_chunk):
        whole.extend(scan)
    visited = sorted((entry for one in results + joined for entry in one.visited), key=operator.itemgetter(0))
    return whole, [result for _, result in visited], record


def _runs(fragments: list[Fragment], length: int) -> list[tuple[list[Fragment], int, int]]:
    """Unbroken ranges of rows that cross no multiple of `length`, each with the fragments that hold it."""
    runs: list[tuple[list[Fragment], int, int]] = []
    for fragment in fragments:
        start = fragment.first_row
        while start < fragment.stop:
            stop = min(fragment.stop, start - start % length + length)
            if runs and runs[-1][2] == start and start % length:
                runs[-1] = [*runs[-1][0], fragment], runs[-1][1], stop
            else:
                runs.append(([fragment], start, stop))
            start = stop
    return runs


def _join_names(parts: list[tuple[Folder, Any]], folder: Folder | None) -> Any:
    """One task, since the fingerprint holds one running digest of all ids."""
    writer = RowNamesWriter(folder)
    for waiting, record in parts:
        names = RowNames(waiting, record)
        for span in names.ranges(_NAME_ROWS):
            writer.append(span.stop - span.start, names.ids_in(span), span.kept)
    return writer.finish()
