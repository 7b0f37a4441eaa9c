"""Sparse rows in the store, as the three arrays of the CSR form, and new rows as weighted sums of stored ones."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox, Sent, Shuffle
from rsdask.spaces.moves import Moves
from rsdask.store.arrays import Appender, Array, row_ranges
from rsdask.store.documents import read_record, write_record
from rsdask.store.folder import Folder

# In memory: an entry by row and by column, and its share of the columns that are multiplied as dense.
ENTRY_BYTES = 40

# Small chunks, since a search reads each strip of rows many times.
_CHUNK_ENTRIES = 2**17
_COLUMNS = ("row_starts", "columns", "values")

_BYTES_PER_ENTRY = 200
_MOST_ENTRIES = 2**21
_LAYOUT = "layout"


class SparseWriter:
    """Appends CSR blocks to one part."""

    def __init__(self, folder: Folder, dtype: np.dtype) -> None:
        kinds = zip(_COLUMNS, (np.int64, np.int32, dtype), strict=True)
        self._appenders = [Appender(folder / name, (), kind, chunk_rows=_CHUNK_ENTRIES) for name, kind in kinds]
        self._appenders[0].append(np.zeros(1, np.int64))
        self._n_entries = 0

    def append(self, block: sparse.csr_array) -> "SparseWriter":
        arrays = block.indptr[1:].astype(np.int64) + self._n_entries, block.indices, block.data
        for appender, values in zip(self._appenders, arrays, strict=True):
            appender.append(values)
        self._n_entries += block.nnz
        return self

    def finish(self) -> None:
        for appender in self._appenders:
            appender.finish()


@dataclass(frozen=True)
class SparseRows:
    """Picklable. Every part but the last has `part_rows` rows.

    prepare : applied to each block that is read; it scales or normalises the input.
    """

    parts: tuple[Folder, ...]
    part_rows: int
    shape: tuple[int, int]
    prepare: Callable[[sparse.csr_array], sparse.csr_array] | None = None

    def read(self, start: int, stop: int, places: np.ndarray | None = None) -> sparse.csr_array:
        """Rows start..stop as float64, or those at these places among them."""
        stop = min(stop, self.shape[0])
        blocks = [
            self._read_part(self.parts[at], max(start - at * self.part_rows, 0), stop - at * self.part_rows)
            for at in range(start // self.part_rows, (stop - 1) // self.part_rows + 1)
        ]
        block = blocks[0] if len(blocks) == 1 else sparse.vstack(blocks, format="csr")
        block = block if places is None else block[places]
        return block if self.prepare is None else self.prepare(block)

    def _read_part(self, folder: Folder, start: int, stop: int) -> sparse.csr_array:
        starts, columns, values = (Array.open(folder / name) for name in _COLUMNS)
        indptr = starts.read(start, stop + 1)
        first, last = int(indptr[0]), int(indptr[-1])
        entries = values.read(first, last).astype(np.float64), columns.read(first, last)
        return sparse.csr_array((*entries, (indptr - first).astype(np.int32)), (len(indptr) - 1, self.shape[1]))

    def lengths(self) -> Iterator[np.ndarray]:
        """The number of stored entries in each row, a chunk at a time."""
        for part in self.parts:
            last = np.empty(0, np.int64)
            for starts in Array.open(part / _COLUMNS[0]).chunks():
                yield np.diff(np.append(last, starts))
                last = starts[-1:]

    def rows_within(self, n_bytes: int) -> int:
        return _rows_within(self.lengths(), self.shape[0], n_bytes // ENTRY_BYTES)


def _rows_within(lengths: Iterable[np.ndarray], n_rows: int, most_entries: int) -> int:
    """A number of rows such that no run of that many has more than `most_entries`; 1 at the least."""
    # No more than a chunk, so that the lengths that are held stay few even if the rows are short.
    step, held = min(n_rows, _CHUNK_ENTRIES), np.empty(0, np.int64)
    for chunk in filter(len, lengths):
        held = np.append(held[-step:], chunk)
        ends = np.append(0, np.cumsum(held))
        while step > 1 and (ends[min(step, len(held)) :] - ends[: -min(step, len(held))]).max() > most_entries:
            step = step * 3 // 4
    return step


def combine_rows(session: Session, stage: str, folder: Folder, rows: SparseRows, moves: Moves) -> SparseRows:
    """Write to `folder` the moves' targets: the weighted sums of the rows that go to them."""
    most, start = min(_MOST_ENTRIES, session.budget.task_bytes // _BYTES_PER_ENTRY), 0
    step = min(
        rows.rows_within(ENTRY_BYTES * most // moves.places.shape[1]), session.options.block_rows or rows.shape[0]
    )
    # How many entries a target may come to have. Sizes need no more digits than these.
    sums = np.zeros(moves.n_targets, np.float32)
    for lengths in rows.lengths():
        sources, targets, _ = moves.within(start, start + len(lengths))
        np.add.at(sums, targets, lengths[sources - start].astype(np.float32))
        start += len(lengths)
    filled = (sums[slice(*span)].clip(0, rows.shape[1]).astype(int) for span in row_ranges(len(sums), _CHUNK_ENTRIES))
    part_rows = min(_rows_within(filled, len(sums), most), session.options.block_rows or len(sums))

    parts = row_ranges(len(sums), part_rows)
    shuffle = Shuffle.of(session.scratch(stage), len(parts), row=np.int32, column=np.int32, value=np.float64)
    tasks = [(rows, *span, moves, part_rows, shuffle) for span in row_ranges(rows.shape[0], step)]
    inboxes = shuffle.deliver(session, stage, session.map(f"{stage}/send", _send_entries, tasks))
    shapes = [(stop - start, rows.shape[1]) for start, stop in parts]
    summing = [(folder / at, inboxes[at], shapes[at], most) for at in range(len(parts))]
    session.map(f"{stage}/roots", _sum_entries, summing)
    write_record(folder, {"part_rows": part_rows, "shape": [len(sums), rows.shape[1]]}, _LAYOUT)
    return open_combined(folder)


def open_combined(folder: Folder) -> SparseRows:
    layout = read_record(folder, _LAYOUT)
    rows = SparseRows((), layout["part_rows"], tuple(layout["shape"]))
    return replace(rows, parts=tuple(folder / at for at in range(-(-rows.shape[0] // rows.part_rows))))


def _send_entries(rows: SparseRows, start: int, stop: int, moves: Moves, part_rows: int, shuffle: Shuffle) -> Sent:
    sources, targets, weights = moves.within(start, stop)
    if not len(sources):
        return []
    entries = rows.read(start, stop, sources - start).tocoo()
    targets, places = np.unique(targets, return_inverse=True)
    weighted = entries.data * weights[entries.row], (places[entries.row], entries.col)
    sums = sparse.csr_array(weighted, (len(targets), rows.shape[1])).tocoo()
    part, row = np.divmod(targets[sums.row], part_rows)
    return shuffle.send(start, part, row=row, column=sums.col, value=sums.data)


def _sum_entries(folder: Folder, inbox: Inbox, shape: tuple[int, int], most: int) -> None:
    """Adds in the order of the senders, many of them at a time, so that the sums are not copied once for each."""
    places: np.ndarray = np.empty(0, np.int64)
    sums: np.ndarray = np.empty(0)
    for share in inbox.split(most):
        rows, columns, values = share.columns("row", "column", "value")
        places = np.append(places, rows.astype(np.int64) << 32 | columns)
        order = np.argsort(places, kind="stable")
        is_new = np.diff(places[order], prepend=-1) != 0
        places, sums = places[order[is_new]], np.bincount(np.cumsum(is_new) - 1, np.append(sums, values)[order])
    places, sums = places[sums != 0], sums[sums != 0]
    starts = np.searchsorted(places >> 32, np.arange(shape[0] + 1))
    block = sparse.csr_array((sums, places.astype(np.int32), starts), shape)
    SparseWriter(folder, np.dtype(np.float64)).append(block).finish()
