"""Rows from one array, dense or sparse, with whatever names its file gives them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.arrays.sparse import SparseInput
from rsdask.inputs.location import reading_errors
from rsdask.inputs.naming import Columns, positional, unique_names
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.source import RawBatch, Reading, numbered_rows

_MOST_BLOCK_BYTES = 2**26


@dataclass
class Matrix:
    """An array that was found in an input. `rows` is `SparseInput`, or `Rows` with `chunk_rows` and `stored_shape`.

    ids : slices like an array and has one entry a row.
    """

    rows: Any
    name: str
    format: str
    key: str | None = None
    columns: list[str] | None = None
    ids: Any = None
    id_name: str | None = None
    reference: dict[str, Any] | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


class ArrayReader:
    def __init__(self, matrix: Matrix, options: ReadOptions, stored: Reading | None = None) -> None:
        self.matrix, self.sparse = matrix, isinstance(matrix.rows, SparseInput)
        self._names = None if matrix.columns is None else unique_names(matrix.columns)
        self._used: list[int] | None = None
        self._id_index: int | None = None
        self._left_out: dict[str, str] = {}
        id_column = options.id_column if matrix.ids is None else None
        if options.columns or options.exclude or id_column or (stored and stored.columns):
            self._select(options, id_column, stored)
        self.width: int = matrix.rows.shape[1] if self._used is None else len(self._used)
        self.dtype: np.dtype = matrix.rows.dtype
        plain = self._used is None and matrix.ids is None
        self.reference = matrix.reference if plain else None

    def _select(self, options: ReadOptions, id_column: str | None, stored: Reading | None) -> None:
        name, width = self.matrix.name, self.matrix.rows.shape[1]
        names = self._names or [positional(index) for index in range(width)]
        columns = Columns(names, name)
        if id_column is not None:
            self._id_index = columns.one(id_column, "--id-column")
        excluded = set(columns.select(options.exclude, "--exclude"))
        chosen = columns.select(options.columns, "--columns") or range(width)
        used = [index for index in chosen if index not in excluded and index != self._id_index]
        reason = "not in --columns"
        if stored and stored.columns and (self._names or len(used) != len(stored.columns)):
            used, reason = columns.matching(stored.columns), "not in the stored run"
        if not used:
            raise InputError(f"No column of {name} is left to cluster; check --exclude and --columns.")
        if used != list(range(width)):
            self._used, self._names = used, names
            unused = sorted(set(range(width)) - {*used, self._id_index})
            self._left_out = {names[index]: "--exclude" if index in excluded else reason for index in unused}

    def estimate(self) -> tuple[int, int, np.dtype]:
        return self.matrix.rows.shape[0], self.width, self.dtype

    def reading(self) -> Reading:
        matrix, names = self.matrix, self._names
        notes = list(matrix.notes)
        shape = matrix.rows.stored_shape
        if len(shape) > 2:
            notes.append(f"Each {' x '.join(map(str, shape[1:]))} item was flattened into one row.")
        elif len(shape) == 1:
            notes.append("The array has one dimension, so each value is a row.")
        return Reading(
            matrix.format,
            names if names is None or self._used is None else [names[index] for index in self._used],
            matrix.id_name if names is None or self._id_index is None else names[self._id_index],
            self._left_out,
            notes=notes,
            warnings=list(matrix.warnings),
            array=matrix.key,
        )

    def blocks(self, max_bytes: int) -> Iterator[RawBatch]:
        matrix, max_bytes = self.matrix, min(max_bytes, _MOST_BLOCK_BYTES)
        with reading_errors(matrix.name):
            for start, values in matrix.rows.blocks(max_bytes) if self.sparse else self._dense_blocks(max_bytes):
                ids = None if matrix.ids is None else _as_ids(matrix.ids[start : start + values.shape[0]])
                if self._id_index is not None:
                    column = values[:, [self._id_index]]
                    ids = _as_ids((column.toarray() if self.sparse else column)[:, 0])
                if self._used is not None:
                    values = values[:, self._used].sorted_indices() if self.sparse else values.take(self._used, axis=1)
                yield RawBatch(values, ids, numbered_rows(matrix.name, start))

    def _dense_blocks(self, max_bytes: int) -> Iterator[tuple[int, Any]]:
        rows = self.matrix.rows
        step = max(1, max_bytes // (2 * rows.shape[1] * rows.dtype.itemsize))
        # A chunk is decoded whole whatever part of it is asked for, so reads follow chunks where they can.
        read_rows = step // rows.chunk_rows * rows.chunk_rows
        if not read_rows:
            read_rows = rows.chunk_rows if rows.chunk_rows <= 2 * step or rows.chunks_span_rows else step
        for first in range(0, rows.shape[0], read_rows):
            values = rows.read(first, min(first + read_rows, rows.shape[0]))
            for start in range(0, len(values), step):
                yield first + start, values[start : start + step]


def _as_ids(values: Any) -> Any:
    from rsdask.inputs.arrow_arrays import strings
    from rsdask.inputs.tables.cells import cell_text

    values = np.asarray(values)
    if values.dtype.kind == "M":
        values = np.datetime_as_string(values, unit="auto")
    return strings([cell_text(value) for value in values.tolist()])
