"""Rows from one array, dense or sparse, with whatever names its file gives them."""

import re
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.arrays.sparse import SparseInput
from rsdask.inputs.location import Files, Location, reading_errors
from rsdask.inputs.naming import Columns, listed, positional, unique_names
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.source import Findings, Granules, RawBatch, RawBatches, Reader, Reading, Span, numbered_rows

_MOST_BLOCK_BYTES = 2**26
_SAMPLE_VALUES, _MOST_SAMPLE_VALUES, _LEAST_SAMPLE_ROWS = 2**16, 2**20, 64
_MOST_BAND_BYTES = 2**28  # of chunks side by side; a larger band is read in slices


@dataclass
class Matrix:
    """An array that was found in an input. `rows` is `SparseInput`, or `Rows` with `chunk_rows` and `stored_shape`.

    ids : slices like an array and has one entry a row.
    unused : the columns that are left out unless --columns names them, and why.
    whole : opening it fetches all of its file.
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
    unused: dict[int, str] = field(default_factory=dict)
    whole: bool = False


@dataclass(frozen=True)
class ArrayDecoder:
    """Reads any array of an input as its first was read. The last five fields describe that first array."""

    options: ReadOptions
    used: list[str] | None
    name: str
    width: int
    columns: list[str] | None = None
    has_ids: bool = False
    sparse: bool = False

    def reader(self, matrix: Matrix) -> "ArrayReader":
        if matrix.rows.shape[1] != self.width:
            difference = f"it has {matrix.rows.shape[1]:,} columns, not {self.width:,}"
        elif lacking := sorted(set(self.columns or ()) - set(matrix.columns or ())):
            difference = f"it lacks the columns {listed(lacking)}"
        elif (matrix.ids is not None) != self.has_ids:
            difference = "only one of them names its rows"
        elif isinstance(matrix.rows, SparseInput) != self.sparse:
            difference = "only one of them is sparse"
        else:
            return ArrayReader(matrix, self.options, Reading(matrix.format, self.used))
        raise InputError(
            f"{matrix.name} does not match {self.name}: {difference}.",
            "Narrow the input with a glob, to the files that are parts of one array.",
        )

    def blocks(self, content: Any, span: Span, max_bytes: int, threads: int | None, findings: Findings) -> RawBatches:
        return self.reader(content).rows_of(max_bytes, span.start, span.stop, with_ids=findings.wants_ids)

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"columns": None}


class ArrayReader(Reader):
    first: Matrix
    decoder: ArrayDecoder

    def __init__(
        self, matrix: Matrix, options: ReadOptions, stored: Reading | None = None, files: Files | None = None
    ) -> None:
        self.first, self.files, self.sparse = matrix, files, isinstance(matrix.rows, SparseInput)
        self._names = None if matrix.columns is None else unique_names(matrix.columns)
        self._used: list[int] | None = None
        self._id_index: int | None = None
        self._left_out: dict[str, str] = {}
        id_column = options.id_column if matrix.ids is None else None
        if stored and len(known := stored.columns or stored.medians or ()) > 1 and matrix.rows.shape == (len(known), 1):
            raise InputError(
                f"{matrix.name} has 1 column and this tree needs {len(known):,}.",
                "If it is one row, give it two dimensions, as row[None] does.",
            )
        if options.columns or options.exclude or id_column or matrix.unused or (stored and stored.columns):
            self._select(options, id_column, stored)
        width, has_ids, used = matrix.rows.shape[1], matrix.ids is not None, self.reading().columns
        self.width, self.dtype = width if self._used is None else len(self._used), matrix.rows.dtype
        self.decoder = ArrayDecoder(options, used, matrix.name, width, matrix.columns, has_ids, self.sparse)
        self._dtypes = {self.dtype}
        if files and len(self.granules) > 1:  # which opens and checks every file
            self.dtype = np.result_type(*self._dtypes)
        elif self._used is None and not has_ids:
            self.reference = matrix.reference

    def _select(self, options: ReadOptions, id_column: str | None, stored: Reading | None) -> None:
        name, width = self.first.name, self.first.rows.shape[1]
        names = self._names or [positional(index) for index in range(width)]
        columns = Columns(names, name)
        if id_column is not None:
            self._id_index = columns.one(id_column, "--id-column")
        excluded = set(columns.select(options.exclude, "--exclude"))
        chosen = columns.select(options.columns, "--columns") or [
            index for index in range(width) if index not in self.first.unused
        ]
        used = [index for index in chosen if index not in excluded and index != self._id_index]
        reason = "not in --columns"
        if stored and stored.columns and (self._names or len(used) != len(stored.columns)):
            used, reason = columns.matching(stored.columns), "not in the stored run"
        if not used:
            raise InputError(f"No column of {name} is left to cluster; check --exclude and --columns.")
        if used != list(range(width)):
            self._used, self._names = used, names
            unused = sorted(set(range(width)) - {*used, self._id_index})
            reasons = self.first.unused | dict.fromkeys(excluded, "--exclude")
            self._left_out = {names[index]: reasons.get(index, reason) for index in unused}

    def reading(self) -> Reading:
        matrix, names = self.first, self._names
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
            array=matrix.key,
            id_type=self._id_type(),
        )

    def _id_type(self) -> str | None:
        dtype = getattr(self.first.ids, "dtype", None) if self._id_index is None else self.first.rows.dtype
        if not isinstance(dtype, np.dtype):
            return getattr(self.first.ids, "id_type", None)
        return dtype.name if dtype.kind in "iu" else "timestamp[ns]" if dtype.kind == "M" else None

    def sample(self, needed: bool) -> Any:
        rows = self.first.rows
        if self.sparse:
            return next((block.values for block in self.rows_of(_MOST_BLOCK_BYTES, with_ids=False)), None)
        is_lazy = hasattr(getattr(rows, "array", None), "dask")
        if not needed and (is_lazy or rows.chunk_rows * rows.shape[1] * rows.dtype.itemsize > _MOST_BLOCK_BYTES):
            return None
        n_rows = max(_SAMPLE_VALUES // self.width, min(_LEAST_SAMPLE_ROWS, _MOST_SAMPLE_VALUES // self.width + 1))
        blocks = [block.values for block in self.rows_of(_MOST_BLOCK_BYTES, 0, n_rows, with_ids=False)]
        return np.concatenate(blocks) if blocks else None

    def granules_of(self, content: Matrix, file: Location | None) -> Granules:
        rows = content.rows
        self._dtypes.add(self.dtype if content is self.first else self.decoder.reader(content).dtype)
        if self.sparse or content.whole or (file is not None and file.is_compressed()):
            return Granules.whole(rows.shape[0])
        most_rows = max(1, _MOST_BAND_BYTES // (rows.shape[1] * rows.dtype.itemsize))
        whole = rows.chunk_rows <= most_rows or rows.chunks_span_rows
        return Granules.of_chunks(rows.shape[0], rows.chunk_rows if whole else most_rows)

    def blocks(self, max_bytes: int) -> RawBatches:
        return super().blocks(max_bytes) if self.files and self.files.locations[1:] else self.rows_of(max_bytes)

    def rows_of(self, max_bytes: int, first: int = 0, stop: int | None = None, with_ids: bool = True) -> RawBatches:
        """Of the first array alone. Dense rows may be read from `first` to `stop` only."""
        matrix = self.first
        if self.sparse:
            blocks = matrix.rows.blocks(min(max_bytes, _MOST_BLOCK_BYTES))
        else:
            blocks = self._dense_blocks(max_bytes, first, matrix.rows.shape[0] if stop is None else stop)
        with reading_errors(matrix.name):
            for start, values in blocks:
                ids = None
                if with_ids and self._id_index is not None:
                    column = values[:, [self._id_index]]
                    ids = _as_ids((column.toarray() if self.sparse else column)[:, 0])
                elif with_ids and matrix.ids is not None:
                    ids = _as_ids(matrix.ids[start : start + values.shape[0]])
                if self._used is not None:
                    values = values[:, self._used].sorted_indices() if self.sparse else values.take(self._used, axis=1)
                yield RawBatch(values, ids, numbered_rows(matrix.name, start))

    def _dense_blocks(self, max_bytes: int, first: int, stop: int) -> Iterator[tuple[int, Any]]:
        rows, stop = self.first.rows, min(stop, self.first.rows.shape[0])
        row_bytes = rows.shape[1] * rows.dtype.itemsize
        step = max(1, min(max_bytes, _MOST_BLOCK_BYTES) // (2 * row_bytes))
        # A chunk is decoded whole whatever part of it is asked for, so reads follow chunks where they can.
        read_rows = step // rows.chunk_rows * rows.chunk_rows
        if not read_rows:
            most_rows = max(1, max_bytes // row_bytes)
            read_rows = rows.chunk_rows if rows.chunk_rows <= most_rows or rows.chunks_span_rows else most_rows
        while first < stop:
            band_rows = max(read_rows, rows.chunk_rows)
            last = min(stop, first + read_rows, first - first % rows.chunk_rows + band_rows)
            values = rows.read(first, last)
            for start in range(0, len(values), step):
                # A copy, so that a large band is freed before the next is decoded.
                yield first + start, values if len(values) <= step else values[start : start + step].copy()
            first, values = last, None


def _as_ids(values: Any) -> Any:
    from rsdask.inputs.arrow_arrays import strings
    from rsdask.inputs.tables.cells import cell_text

    values = np.asarray(values)
    if values.dtype.kind == "M":
        values = np.datetime_as_string(values, unit="auto")
    elif len(values) and hasattr(values[0], "calendar"):  # in the form that NumPy gives other dates
        values = np.array([re.sub(r"T00:00:00$|:00$", "", date.isoformat()) for date in values])
    return strings([cell_text(value) for value in values.tolist()])
