"""Row weights become part of a run's input: of its arrays, its fingerprint and its scaling."""

import operator
from functools import reduce

import numpy as np
import xxhash

from rsdask.core.scaling import ColumnStats
from rsdask.errors import InputError
from rsdask.inputs.opening import open_reference
from rsdask.inputs.source import Rows
from rsdask.inputs.weights import check_length, weighed
from rsdask.runtime.session import Session
from rsdask.spaces.dense.vectors import DIVISOR, OFFSET, VECTORS
from rsdask.spaces.space import Space
from rsdask.store.arrays import Array, row_ranges, rows_per_chunk
from rsdask.store.folder import Folder
from rsdask.store.records import InputRecord
from rsdask.store.rownames import RowNames
from rsdask.store.weights import WEIGHTS

# The weights, their sums by first copy, and the clusters of level 1 that heavy rows make by themselves.
COORDINATOR_ROW_BYTES = 32
_CHUNKS_A_TASK = 16


def give_weights(space: Space, weights: np.ndarray | None) -> None:
    """To the space of an input, unless it cannot honour them."""
    if weights is None:
        return
    options, source = space.options, space.source
    if options.network:
        raise InputError("A network's nodes take no weights.", "Leave them out; the weights of its edges are used.")
    if options.metric == "precomputed" and not weights.all():
        raise InputError("A row of a distance matrix cannot have weight 0.", "Delete that row and its column.")
    if options.scale == "standard" and source.sparse:
        raise InputError("--scale standard cannot weigh sparse rows.", "Scale them first, or use --scale minmax.")
    if not weights.any():
        raise InputError("The weights are all zero, which leaves no row.", "Give at least one a weight above 0.")
    space.source, space.weights = weighed(source, weights), weights


def save_weights(session: Session, folder: Folder | None, record: InputRecord, weights: np.ndarray) -> InputRecord:
    """weights : for each input row, dropped ones included. Returns the record of the weighted input."""
    check_length(weights, record["n_rows"] + record.get("n_dropped", 0), record["name"])
    if (weights == 1).all():
        return record
    record = record | {"fingerprint": xxhash.xxh3_128_hexdigest(record["fingerprint"].encode() + weights.tobytes())}
    if folder is None:
        return record
    weights = np.delete(weights, RowNames(folder, record).dropped())
    if not (weights % 1).any() and weights.sum() < 2**53:
        weights = weights.astype(np.int64)
    stored = Array.save(folder / WEIGHTS, weights, "row")
    if session.options.scale == "standard":
        _standardise(session, folder, record, stored)
    if (column := session.options.weight_column) in record["reading"].get("left_out", ()):
        record["reading"]["left_out"][column] = "the rows' weights"
    return record | {"total_weight": weights.sum().item()}


def _standardise(session: Session, folder: Folder, record: InputRecord, weights: Array) -> None:
    """A pass of its own: while the rows were read, it was not known which would be dropped."""
    reference = record["reference"]
    rows = open_reference(reference, session.budget.task_bytes // 4) if reference else Array.open(folder / VECTORS)
    spans = row_ranges(len(weights), _CHUNKS_A_TASK * rows_per_chunk(rows.shape[1:]))
    stats = reduce(operator.add, session.stream("0/read", _column_stats, [(rows, weights, *span) for span in spans]))
    for name, values in zip((OFFSET, DIVISOR), stats.scaling("standard"), strict=True):
        Array.save(folder / name, values, "feature")


def _column_stats(rows: Rows, weights: Array, start: int, stop: int) -> ColumnStats:
    own, chunks = weights.read(start, stop), row_ranges(stop, rows_per_chunk(rows.shape[1:]), start)
    return reduce(operator.add, (ColumnStats.of(rows.read(a, b), own[a - start : b - start]) for a, b in chunks))
