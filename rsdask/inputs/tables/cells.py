"""Turning one column of a table into numbers, vectors or ids."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from rsdask.errors import InputError
from rsdask.inputs.arrow_arrays import is_list, is_numeric, list_lengths, pc, plain, single, strings, to_mask, to_numpy
from rsdask.inputs.naming import argument, mention
from rsdask.inputs.text.numbers import COMMA, POINT, NumberStyle, is_missing, is_number, split_loosely, split_vector

TRUTH = {"true": 1.0, "false": 0.0}
BITS = np.dtype(np.uint8)  # of vectors that are written as text such as 0110
SPARK_FIELDS = ("type", "size", "indices", "values")
FEWEST_VALUES = 8  # fewer numbers than this, in an unusual form, are seldom a vector
# Leading apostrophes count too, so that taking one off again restores every id.
_LIKE_FORMULA = r"^'*(?:[\t\r]|\s*[=+\-@\x{FF1D}\x{FF0B}\x{FF0D}\x{FF20}])"
_NUMBER = r"^[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?$"


@dataclass(frozen=True)
class Feature:
    """A column that is used. `size` is the length of its vectors, if it holds vectors.

    sparse : the vectors are long and mostly zero, and stay sparse.
    decimal : the column's own decimal mark, if the rest of the table has the other.
    """

    name: str
    dtype: np.dtype
    size: int | None = None
    unit: str = ""
    truth: bool = False
    sparse: bool = False
    decimal: str | None = None

    @property
    def feature_names(self) -> list[str]:
        return [self.name] if self.size is None else [f"{self.name}[{index}]" for index in range(self.size)]


def to_ids(column: pa.Array) -> pa.Array:
    """Strings, exactly as written; a null is empty."""
    if column.type == pa.string() and not column.null_count:
        return column
    if not isinstance(column, pa.ExtensionArray):
        column = plain(column)
        if pa.types.is_timestamp(column.type):
            column = pc.replace_substring_regex(column.cast(pa.string()), r"( 00:00:00)?(\.0+)?$", "")
        if not column.null_count and not pa.types.is_floating(column.type):
            with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
                return column.cast(pa.string())
    return strings([cell_text(value) for value in column.to_pylist()])


def written_ids(column: pa.Array, is_delimited: bool) -> pa.Array:
    """Ids as they were before we wrote them: the inverse of `marked`. Any other leading apostrophe stays."""
    ids = to_ids(column)
    if not is_delimited or not to_mask(quoted := pc.starts_with(ids, "'")).any():
        return ids
    rest = pc.utf8_slice_codeunits(ids, 1)
    return pc.if_else(pc.and_(quoted, _needs_mark(rest)), rest, ids)


def cell_text(value: object) -> str:
    """A value as a spreadsheet would write it."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e16:
        return str(int(value))
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace")
    return "" if value is None else str(value)


def to_numbers(column: pa.Array, feature: Feature, style: NumberStyle, place: Callable[[int], str]) -> np.ndarray:
    """A feature's values, with NaN where they are missing: one for each row, or a row of them."""
    column = plain(column)
    if feature.size is not None:
        return _Vectors(feature, place).rows(column)
    if is_numeric(column.type):
        return to_numpy(column)
    written = column = to_ids(column)
    for spelled, value in TRUTH.items() if feature.truth else ():
        column = pc.replace_substring_regex(column, rf"(?i)^\s*{spelled}\s*$", str(int(value)))
    if feature.unit:
        column = pc.replace_substring(column, feature.unit, "", max_replacements=1)
    style = style if feature.decimal is None else NumberStyle(feature.decimal, grouping=False)
    values, word = style.parse_array(column)
    if word is not None:
        raise stray_word(written[word].as_py(), feature.name, place(word), style)
    return values


def stray_word(cell: str, column: str, place: str, style: NumberStyle = POINT) -> InputError:
    cure = f"Mend the cell or empty it, or leave the column out with --exclude {argument(column)}."
    if is_number(cell):
        other = "point" if COMMA.parse(cell) is None or style.decimal == "," else "comma"
        either = POINT.parse(cell) is not None and COMMA.parse(cell) is not None
        marks = "--decimal point or --decimal comma" if either else f"--decimal {other}"
        cure = f"Its marks differ from those of other numbers; {marks} settles that for the whole input. {cure}"
    elif place.startswith(tuple(f"line {line} " for line in range(1, 6))):
        cure += " If the table begins further down, give --skip-rows; if this is its header, --header yes."
    shown = repr(cell[:60]) + "..." * (len(cell) > 60)
    return InputError(f"{shown} is not a number, at {place}, in {mention(column)}, which holds numbers.", cure)


def list_entries(column: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """The innermost values of a column of lists, however deeply nested, and how many each row has."""
    ends = np.arange(len(column) + 1)
    while is_list(column.type):
        lengths = list_lengths(column)
        ends = np.concatenate([[0], np.cumsum(lengths)])[ends]
        column = plain(column.flatten())
    if column.type == pa.binary(2):  # how Lance keeps bfloat16
        bits = np.frombuffer(column.buffers()[1] or b"", "<u2", len(column), 2 * column.offset)
        column = pa.array((bits.astype(np.uint32) << 16).view(np.float32), mask=to_mask(column.is_null()))
    return column, np.diff(ends)


@dataclass(frozen=True)
class _Vectors:
    """Reads a column of vectors in any form. An empty or absent one is a row of missing values."""

    feature: Feature
    place: Callable[[int], str]

    def rows(self, column: pa.Array) -> Any:
        if is_list(column.type):
            return self._of_entries(*list_entries(column))
        if is_spark_vector(column.type):
            self._check_lengths((vectors := SparkVectors(column)).sizes)
            if (row := vectors.first_fault()) is not None:
                cause = f"The indices of the vector at {self._at(row)}, do not fit its values or size."
                raise InputError(cause, "Mend the cell or empty it.")
            return vectors.rows(self.feature.size or 0, self.feature.sparse)
        if is_vector_struct(column.type):
            return np.column_stack([to_numpy(field) for field in column.flatten()])
        return self._of_bits(to_ids(column)) if self.feature.dtype == BITS else self._of_text(to_ids(column))

    def _at(self, row: Any) -> str:
        return f"{self.place(int(row))}, in {mention(self.feature.name)}"

    def _of_bits(self, column: pa.Array) -> np.ndarray:
        cells = ["" if is_missing(cell) else cell for cell in column.to_pylist()]
        if (row := next((row for row, cell in enumerate(cells) if cell.strip("01")), None)) is not None:
            raise stray_word(cells[row], self.feature.name, self.place(row))
        bits = np.frombuffer("".join(cells).encode(), BITS) - BITS.type(ord("0"))
        return self._shaped(bits, np.array([len(cell) for cell in cells], np.int64))

    def _of_text(self, column: pa.Array) -> np.ndarray:
        # A list that lost its closing bracket was cut short, so only whole ones take the quick way.
        if to_mask(pc.and_(pc.starts_with(column, "["), pc.ends_with(column, "]"))).all():
            entries, lengths = list_entries(pc.split_pattern(pc.ascii_trim(column, "[] "), ","))
            with suppress(ValueError):
                if (lengths == self.feature.size).all():
                    return to_numpy(pc.ascii_trim_whitespace(entries).cast(pa.float64())).reshape(len(column), -1)
        rows = []
        for row, cell in enumerate(column.to_pylist()):
            vector = [] if is_missing(cell) or cell.strip() == "[]" else split_vector(cell) or split_loosely(cell)
            if vector is None:
                cause = f"{cell[:60]!r} is not a list of numbers, at {self._at(row)}."
                raise InputError(cause, "Mend the cell or empty it.")
            rows.append(vector)
        entries = strings([entry for vector in rows for entry in vector])
        return self._of_entries(entries, np.array([len(vector) for vector in rows], np.int64))

    def _of_entries(self, entries: pa.Array, lengths: np.ndarray) -> np.ndarray:
        if is_numeric(entries.type):
            return self._shaped(to_numpy(entries), lengths)
        if pa.types.is_struct(entries.type) and len(entries):
            cause = f"There are {lengths.max():,} records at {self._at(lengths.argmax())}, which needs one."
            raise InputError(cause, "Save one vector in each row.")
        values, word = POINT.parse_array(entries := to_ids(entries))
        if word is None:
            return self._shaped(values, lengths)
        row = int(np.searchsorted(np.cumsum(lengths), word, side="right"))
        if entries[word].as_py() == "...":
            cause = f"The vector at {self._at(row)}, was shortened with '...' when saved, so its values are lost."
            raise InputError(cause, "Save the vectors as lists, or as Parquet.")
        raise stray_word(entries[word].as_py(), self.feature.name, self.place(row))

    def _shaped(self, values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        whole, shape = lengths == self.feature.size, (len(lengths), self.feature.size or 0)
        if whole.all():
            return values.reshape(shape)
        self._check_lengths(lengths)
        rows = np.full(shape, np.nan, np.result_type(values.dtype, np.float16))
        rows[whole] = values.reshape(-1, shape[1])
        return rows

    def _check_lengths(self, lengths: np.ndarray) -> None:
        if len(wrong := np.flatnonzero((lengths != self.feature.size) & (lengths > 0))):
            raise InputError(
                f"The vector at {self._at(wrong[0])}, has {lengths[wrong[0]]:,} values where the others have "
                f"{self.feature.size:,}.",
                "Every row needs the same number.",
            )


def from_objects(values: Any) -> pa.Array:
    """A column from Python values. If their types are mixed it is text, in which a stray word can be pointed at."""
    try:
        return single(pa.array(values, from_pandas=True))
    except (pa.ArrowException, OverflowError, TypeError, ValueError):
        return strings([cell_text(value.tolist() if isinstance(value, np.ndarray) else value) for value in values])


def is_spark_vector(kind: pa.DataType) -> bool:
    return pa.types.is_struct(kind) and {"size", "indices", "values"} <= set(kind.names) <= set(SPARK_FIELDS)


def is_vector_struct(kind: pa.DataType) -> bool:
    """Spark's vector, or a struct with a floating field for each dimension."""
    if not pa.types.is_struct(kind):
        return False
    return is_spark_vector(kind) or (len(kind) >= FEWEST_VALUES and all(pa.types.is_floating(f.type) for f in kind))


class SparkVectors:
    """A column of Spark's vectors, of which each is dense or sparse. sizes : 0 where one is absent."""

    def __init__(self, column: pa.Array) -> None:
        size = pc.struct_field(column, "size").cast(pa.int64())
        indices = plain(pc.struct_field(column, "indices").cast(pa.list_(pa.int64())))
        values = plain(pc.struct_field(column, "values").cast(pa.list_(pa.float64())))
        self.counts, self._n_indices = list_lengths(values), list_lengths(indices)
        self.is_sparse = ~np.isnan(to_numpy(size)) & to_mask(indices.is_valid())
        self.sizes = np.where(self.is_sparse, np.nan_to_num(to_numpy(size)), self.counts).astype(np.int64)
        self._indices, self._values = to_numpy(indices.flatten()), to_numpy(values.flatten())

    def first_fault(self) -> int | None:
        """The first row whose indices do not fit its values or its size."""
        faulty = self._n_indices != self.counts * self.is_sparse
        rows = np.repeat(np.arange(len(faulty)), self._n_indices)
        faulty[rows[~((self._indices >= 0) & (self._indices < self.sizes[rows]))]] = True
        return int(faulty.argmax()) if faulty.any() else None

    def rows(self, width: int, sparse: bool) -> Any:
        starts = np.cumsum(self.counts) - self.counts
        rows = np.repeat(np.arange(len(starts)), self.counts)
        columns = np.arange(len(rows)) - starts[rows]
        columns[self.is_sparse[rows]] = self._indices
        absent = np.flatnonzero(self.sizes == 0)
        if sparse:
            from scipy.sparse import csr_array

            values = np.concatenate([self._values, np.full(len(absent), np.nan)])
            places = np.concatenate([rows, absent]), np.concatenate([columns, np.zeros_like(absent)])
            return csr_array((values, places), (len(starts), width))
        dense = np.zeros((len(starts), width))
        dense[rows, columns], dense[absent] = self._values, np.nan
        return dense


def _needs_mark(text: pa.Array) -> pa.Array:
    risky = pc.match_substring_regex(text, _LIKE_FORMULA)
    return pc.and_not(risky, pc.match_substring_regex(text, _NUMBER)) if to_mask(risky).any() else risky


def marked(text: pa.Array) -> tuple[pa.Array, int]:
    """For a CSV that we write: a ' before text that a spreadsheet would run. Also how many cells got it."""
    count = int(to_mask(risky := _needs_mark(text)).sum())
    return pc.if_else(risky, pc.utf8_replace_slice(text, 0, 0, "'"), text) if count else text, count
