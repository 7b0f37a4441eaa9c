"""Turning one column of a table into numbers or ids."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from rsdask.errors import InputError
from rsdask.inputs.arrow_arrays import is_list, is_numeric, plain, single, strings, to_mask, to_numpy
from rsdask.inputs.naming import argument, mention
from rsdask.inputs.tables.nested import SparkVectors, is_spark_vector, is_vector_struct
from rsdask.inputs.text.numbers import COMMA, POINT, NumberStyle, is_missing, is_number, split_loosely, split_vector

TRUTH = {"true": 1.0, "false": 0.0}
BITS = np.dtype(np.uint8)  # of vectors that are written as text such as 0110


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
            import pyarrow.compute as pc

            column = pc.replace_substring_regex(column.cast(pa.string()), r"( 00:00:00)?(\.0+)?$", "")
        try:
            if not column.null_count and not pa.types.is_floating(column.type):
                return column.cast(pa.string())
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            pass
    return strings([cell_text(value) for value in column.to_pylist()])


def written_ids(column: pa.Array, is_delimited: bool) -> pa.Array:
    """Ids as they were before we wrote them: in a text file, one that is like a formula has a ' in front."""
    if not is_delimited:
        return to_ids(column)
    from rsdask.inputs.formulas import unmarked

    return unmarked(to_ids(column))


def cell_text(value: object) -> str:
    """A value as a spreadsheet would write it."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e16:
        return str(int(value))
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace")
    return "" if value is None else str(value)


def to_numbers(column: pa.Array, feature: Feature, style: NumberStyle, place: Callable[[int], str]) -> np.ndarray:
    """A feature's values, with NaN where they are missing: one for each row, or a row of them."""
    if feature.size is None and is_numeric(column.type):
        return to_numpy(column)
    column = plain(column)
    if feature.size is not None and is_list(column.type):
        return _from_lists(column, feature, place)
    if feature.size is not None and is_vector_struct(column.type):
        return _from_structs(column, feature, place)
    if feature.size is None and is_numeric(column.type):
        return to_numpy(column)
    column = to_ids(column)
    if feature.size is not None and feature.dtype == BITS:
        return _from_bits(column, feature, place)
    if feature.size is not None:
        return _from_written_lists(column, feature, place)
    written = column
    if feature.truth or feature.unit:
        import pyarrow.compute as pc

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
    import pyarrow.compute as pc

    ends = np.arange(len(column) + 1)
    while is_list(column.type):
        lengths = np.nan_to_num(to_numpy(pc.list_value_length(column))).astype(np.int64)
        ends = np.concatenate([[0], np.cumsum(lengths)])[ends]
        column = plain(column.flatten())
    if column.type == pa.binary(2):  # how Lance keeps bfloat16
        bits = np.frombuffer(column.buffers()[1] or b"", "<u2", len(column), 2 * column.offset)
        column = pa.array((bits.astype(np.uint32) << 16).view(np.float32), mask=to_mask(column.is_null()))
    return column, np.diff(ends)


def _from_lists(column: pa.Array, feature: Feature, place: Callable[[int], str]) -> np.ndarray:
    entries, lengths = list_entries(column)
    if is_numeric(entries.type):
        return _as_rows(to_numpy(entries), lengths, feature, place)
    if pa.types.is_struct(entries.type) and len(entries):
        raise InputError(
            f"There are {lengths.max():,} records at {place(int(lengths.argmax()))}, where {mention(feature.name)} "
            "needs one.",
            "Save one vector in each row.",
        )
    return _as_rows(_parse_entries(to_ids(entries), lengths, feature, place), lengths, feature, place)


def _from_structs(column: pa.Array, feature: Feature, place: Callable[[int], str]) -> Any:
    if not is_spark_vector(column.type):
        return np.column_stack([to_numpy(field) for field in column.flatten()])
    vectors = SparkVectors(column)
    _check_lengths(vectors.sizes, feature, place)
    if (row := vectors.first_fault()) is not None:
        raise InputError(
            f"The indices of the vector at {place(row)}, in {mention(feature.name)}, do not fit its values or size.",
            "Mend the cell or empty it.",
        )
    return vectors.rows(feature.size or 0, feature.sparse)


def _from_bits(column: pa.Array, feature: Feature, place: Callable[[int], str]) -> np.ndarray:
    cells = ["" if is_missing(cell) else cell for cell in column.to_pylist()]
    if (row := next((row for row, cell in enumerate(cells) if cell.strip("01")), None)) is not None:
        raise stray_word(cells[row], feature.name, place(row))
    bits = np.frombuffer("".join(cells).encode(), BITS) - BITS.type(ord("0"))
    return _as_rows(bits, np.array([len(cell) for cell in cells], np.int64), feature, place)


def _from_written_lists(column: pa.Array, feature: Feature, place: Callable[[int], str]) -> np.ndarray:
    import pyarrow.compute as pc

    # A list that lost its closing bracket was cut short, so only whole ones take the quick way.
    if to_mask(pc.and_(pc.starts_with(column, "["), pc.ends_with(column, "]"))).all():
        entries, lengths = list_entries(pc.split_pattern(pc.ascii_trim(column, "[] "), ","))
        if (lengths == feature.size).all():
            try:
                return to_numpy(pc.ascii_trim_whitespace(entries).cast(pa.float64())).reshape(len(column), -1)
            except (pa.ArrowInvalid, ValueError):
                pass
    rows = []
    for row, cell in enumerate(column.to_pylist()):
        vector = [] if is_missing(cell) or cell.strip() == "[]" else split_vector(cell) or split_loosely(cell)
        if vector is None:
            raise InputError(
                f"{cell[:60]!r} is not a list of numbers, at {place(row)}, in {mention(feature.name)}.",
                "Mend the cell or empty it.",
            )
        rows.append(vector)
    lengths = np.array([len(vector) for vector in rows], np.int64)
    entries = strings([entry for vector in rows for entry in vector])
    return _as_rows(_parse_entries(entries, lengths, feature, place), lengths, feature, place)


def _parse_entries(entries: pa.Array, lengths: np.ndarray, feature: Feature, place: Callable[[int], str]) -> np.ndarray:
    values, word = POINT.parse_array(entries)
    if word is None:
        return values
    where = place(int(np.searchsorted(np.cumsum(lengths), word, side="right")))
    if entries[word].as_py() == "...":
        raise InputError(
            f"The vector at {where}, in {mention(feature.name)}, was shortened with '...' when it was saved, so its "
            "values are lost.",
            "Save the vectors as lists, or as Parquet.",
        )
    raise stray_word(entries[word].as_py(), feature.name, where)


def _as_rows(values: np.ndarray, lengths: np.ndarray, feature: Feature, place: Callable[[int], str]) -> np.ndarray:
    """An empty or absent list is a row of missing values."""
    whole = lengths == feature.size
    shape = (len(lengths), feature.size or 0)
    if whole.all():
        return values.reshape(shape)
    _check_lengths(lengths, feature, place)
    rows = np.full(shape, np.nan, np.result_type(values.dtype, np.float16))
    rows[whole] = values.reshape(-1, shape[1])
    return rows


def _check_lengths(lengths: np.ndarray, feature: Feature, place: Callable[[int], str]) -> None:
    if len(wrong := np.flatnonzero((lengths != feature.size) & (lengths > 0))):
        raise InputError(
            f"The vector at {place(int(wrong[0]))}, in {mention(feature.name)}, has {lengths[wrong[0]]:,} values "
            f"where the others have {feature.size:,}.",
            "Every row needs the same number.",
        )


def from_objects(values: Any) -> pa.Array:
    """A column from Python values. If their types are mixed it is text, in which a stray word can be pointed at."""
    try:
        return single(pa.array(values, from_pandas=True))
    except (pa.ArrowException, OverflowError, TypeError, ValueError):
        return strings([cell_text(value.tolist() if isinstance(value, np.ndarray) else value) for value in values])
