"""New sparse rows as weighted sums of stored ones, shuffled entry by entry through the store."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox, Sent, Shuffle
from rsdask.spaces.sparse.rows import SparseRows, SparseWriter, rows_within
from rsdask.store.arrays import row_ranges
from rsdask.store.documents import read_record, write_record
from rsdask.store.folder import Folder

_BYTES_PER_ENTRY = 200
_MOST_ENTRIES = 2**21
_LAYOUT = "layout"


def combine_rows(
    session: Session,
    stage: str,
    folder: Folder,
    rows: SparseRows,
    sources: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
) -> SparseRows:
    """Write to `folder` the rows in which row targets[i] has weights[i] times row sources[i] added."""
    order = np.argsort(sources, kind="stable")
    sources, targets, weights = sources[order], targets[order], weights[order]
    lengths, most = rows.lengths(), min(_MOST_ENTRIES, session.budget.task_bytes // _BYTES_PER_ENTRY)
    uses = np.maximum(np.bincount(sources, minlength=len(lengths)), 1)
    step = min(rows_within(lengths * uses, most), session.options.block_rows or len(lengths))
    sums = np.minimum(np.bincount(targets, lengths[sources]), rows.shape[1])
    part_rows = min(rows_within(sums, most), session.options.block_rows or len(sums))

    parts = row_ranges(len(sums), part_rows)
    shuffle = Shuffle.of(session.scratch(stage), len(parts), row=np.int32, column=np.int32, value=np.float64)
    tasks = []
    for start, stop in row_ranges(len(lengths), step):
        span = slice(*np.searchsorted(sources, [start, stop]))
        tasks.append((rows, start, stop, sources[span], targets[span], weights[span], part_rows, shuffle))
    inboxes = shuffle.deliver(session, stage, session.map(f"{stage}/send", _send_entries, tasks))
    shapes = [(stop - start, rows.shape[1]) for start, stop in parts]
    session.map(f"{stage}/roots", _sum_entries, [(folder / at, inboxes[at], shapes[at]) for at in range(len(parts))])
    write_record(folder, {"part_rows": part_rows, "shape": [len(sums), rows.shape[1]]}, _LAYOUT)
    return open_combined(folder)


def open_combined(folder: Folder) -> SparseRows:
    layout = read_record(folder, _LAYOUT)
    rows = SparseRows((), layout["part_rows"], tuple(layout["shape"]))
    return replace(rows, parts=tuple(folder / at for at in range(-(-rows.shape[0] // rows.part_rows))))


def _send_entries(
    rows: SparseRows,
    start: int,
    stop: int,
    sources: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    part_rows: int,
    shuffle: Shuffle,
) -> Sent:
    if not len(sources):
        return []
    entries = rows.read(start, stop)[sources - start].tocoo()
    part, row = np.divmod(targets[entries.row], part_rows)
    return shuffle.send(start, part, row=row, column=entries.col, value=entries.data * weights[entries.row])


def _sum_entries(folder: Folder, inbox: Inbox, shape: tuple[int, int]) -> None:
    block = sparse.csr_array(shape)
    for batch in inbox.batches():
        block = block + sparse.csr_array((batch["value"], (batch["row"], batch["column"])), shape)
    writer = SparseWriter(folder, np.dtype(np.float64))
    writer.append(block)
    writer.finish()
