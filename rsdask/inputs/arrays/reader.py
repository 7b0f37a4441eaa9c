"""Rows from one array, dense or sparse, with whatever names its file gives them."""

import re
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.arrays.rows import MOST_BLOCK_BYTES
from rsdask.inputs.arrays.sparse import SparseInput
from rsdask.inputs.location import Files, reading_errors
from rsdask.inputs.naming import Columns, listed, positional, unique_names
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.source import Findings, Granules, RawBatch, RawBatches, Reader, Reading, Span, numbered_rows

_SAMPLE_VALUES, _MOST_SAMPLE_VALUES, _LEAST_SAMPLE_ROWS = 2**16, 2**20, 64


@dataclass
class Matrix:
    """An array that was found in an input. `rows` is `SlicedRows` or `SparseInput`.

    ids : slices like an array and has one entry a row.
    unused : the columns that are left out unless --columns names them, and why.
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

    @property
    def sparse(self) -> bool:
        return isinstance(self.rows, SparseInput)


@dataclass(frozen=True)
class _ChosenColumns:
    """The columns to use: their names, if they have any, and their positions, unless they are all in order."""

    names: list[str] | None
    used: list[int] | None = None
    id_index: int | None = None
    id_name: str | None = None
    left_out: dict[str, str] = field(default_factory=dict)


def _choose_columns(matrix: Matrix, options: ReadOptions, stored: list[str] | None) -> _ChosenColumns:
    """stored : the columns of a stored run, or of the input's first file."""
    width, own_names = matrix.rows.shape[1], None if matrix.columns is None else unique_names(matrix.columns)
    id_column = options.id_column if matrix.ids is None else None
    if not (options.columns or options.exclude or id_column or matrix.unused or stored):
        return _ChosenColumns(own_names)
    names = own_names or [positional(index) for index in range(width)]
    columns = Columns(names, matrix.name)
    id_index = None if id_column is None else columns.one(id_column, "--id-column")
    excluded = set(columns.select(options.exclude, "--exclude"))
    chosen = columns.select(options.columns, "--columns") or [at for at in range(width) if at not in matrix.unused]
    used, why_not = [at for at in chosen if at not in excluded and at != id_index], "not in --columns"
    if stored and (own_names or len(used) != len(stored)):
        used, why_not = columns.matching(stored), "not in the stored run"
    if not used:
        raise InputError(f"No column of {matrix.name} is left to cluster; check --exclude and --columns.")
    id_name = None if id_index is None else names[id_index]
    if used == list(range(width)):
        return _ChosenColumns(own_names, None, id_index, id_name)
    reasons = matrix.unused | dict.fromkeys(excluded, "--exclude")
    left_out = {names[at]: reasons.get(at, why_not) for at in sorted(set(range(width)) - {*used, id_index})}
    return _ChosenColumns([names[at] for at in used], used, id_index, id_name, left_out)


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

    def choice_in(self, matrix: Matrix) -> _ChosenColumns:
        if matrix.rows.shape[1] != self.width:
            difference = f"it has {matrix.rows.shape[1]:,} columns, not {self.width:,}"
        elif lacking := sorted(set(self.columns or ()) - set(matrix.columns or ())):
            difference = f"it lacks the columns {listed(lacking)}"
        elif (matrix.ids is not None) != self.has_ids:
            difference = "only one of them names its rows"
        elif matrix.sparse != self.sparse:
            difference = "only one of them is sparse"
        else:
            return _choose_columns(matrix, self.options, self.used)
        raise InputError(
            f"{matrix.name} does not match {self.name}: {difference}.",
            "Narrow the input with a glob, to the files that are parts of one array.",
        )

    def blocks(self, content: Any, span: Span, max_bytes: int, threads: int | None, findings: Findings) -> RawBatches:
        choice = self.choice_in(content)
        with reading_errors(content.name):
            for start, values in content.rows.blocks(max_bytes, span):
                ids = None
                if findings.wants_ids and choice.id_index is not None:
                    column = values[:, [choice.id_index]]
                    ids = _as_ids((column.toarray() if self.sparse else column)[:, 0])
                elif findings.wants_ids and content.ids is not None:
                    ids = _as_ids(content.ids[start : start + values.shape[0]])
                if choice.used is not None:
                    values = values[:, choice.used].sorted_indices() if self.sparse else values.take(choice.used, 1)
                yield RawBatch(values, ids, numbered_rows(content.name, start))

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"columns": None}


class ArrayReader(Reader):
    first: Matrix
    decoder: ArrayDecoder

    def __init__(
        self, matrix: Matrix, options: ReadOptions, stored: Reading | None = None, files: Files | None = None
    ) -> None:
        if stored and len(known := stored.columns or stored.medians or ()) > 1 and matrix.rows.shape == (len(known), 1):
            raise InputError(
                f"{matrix.name} has 1 column and this tree needs {len(known):,}.",
                "If it is one row, give it two dimensions, as row[None] does.",
            )
        self.first, self.files, self.sparse = matrix, files, matrix.sparse
        width, has_ids = matrix.rows.shape[1], matrix.ids is not None
        stored_columns = stored.columns if stored else None
        self._choice = choice = _choose_columns(matrix, options, stored_columns)
        self.width, self.dtype = width if choice.used is None else len(choice.used), matrix.rows.dtype
        used = choice.names or stored_columns
        self.decoder = ArrayDecoder(options, used, matrix.name, width, matrix.columns, has_ids, self.sparse)
        self._dtypes = {self.dtype}
        if files and len(self.granules) > 1:  # which opens and checks every file
            self.dtype = np.result_type(*self._dtypes)
        elif choice.used is None and not has_ids:
            self.reference = matrix.reference

    def reading(self) -> Reading:
        matrix, choice = self.first, self._choice
        notes = list(matrix.notes)
        shape = matrix.rows.stored_shape
        if len(shape) > 2:
            notes.append(f"Each {' x '.join(map(str, shape[1:]))} item was flattened into one row.")
        elif len(shape) == 1:
            notes.append("The array has one dimension, so each value is a row.")
        return Reading(
            matrix.format,
            choice.names,
            choice.id_name or matrix.id_name,
            choice.left_out,
            notes=notes,
            array=matrix.key,
            id_type=self._id_type(),
        )

    def _id_type(self) -> str | None:
        dtype = getattr(self.first.ids, "dtype", None) if self._choice.id_index is None else self.first.rows.dtype
        if not isinstance(dtype, np.dtype):
            return getattr(self.first.ids, "id_type", None)
        return dtype.name if dtype.kind in "iu" else "timestamp[ns]" if dtype.kind == "M" else None

    def sample(self, needed: bool) -> Any:
        rows = self.first.rows
        n_rows = max(_SAMPLE_VALUES // self.width, min(_LEAST_SAMPLE_ROWS, _MOST_SAMPLE_VALUES // self.width + 1))
        blocks = self.decoder.blocks(self.first, Span(0, n_rows), MOST_BLOCK_BYTES, 1, Findings(wants_ids=False))
        if self.sparse:
            return next((block.values for block in blocks), None)
        if not needed and (hasattr(rows.array, "dask") or rows.chunk_rows * rows.row_bytes > MOST_BLOCK_BYTES):
            return None
        return np.concatenate([block.values for block in blocks]) if rows.shape[0] else None

    def granules_of(self, content: Matrix) -> Granules:
        self.decoder.choice_in(content)
        self._dtypes.add(content.rows.dtype)
        return content.rows.granules()


def _as_ids(values: Any) -> Any:
    from rsdask.inputs.arrow_arrays import strings
    from rsdask.inputs.tables.cells import cell_text

    values = np.asarray(values)
    if values.dtype.kind == "M":
        values = np.datetime_as_string(values, unit="auto")
    elif len(values) and hasattr(values[0], "calendar"):  # in the form that NumPy gives other dates
        values = np.array([re.sub(r"T00:00:00$|:00$", "", date.isoformat()) for date in values])
    return strings([cell_text(value) for value in values.tolist()])
