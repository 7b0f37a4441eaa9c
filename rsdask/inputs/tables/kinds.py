"""What a column holds, judged by its first cells: numbers, vectors, or a reason to leave it out."""

import base64
import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from rsdask.inputs.arrow_arrays import is_list, is_numeric, numpy_dtype, plain
from rsdask.inputs.naming import mention
from rsdask.inputs.tables.cells import (
    BITS,
    FEWEST_VALUES,
    TRUTH,
    Feature,
    SparkVectors,
    is_spark_vector,
    is_vector_struct,
    list_entries,
)
from rsdask.inputs.tables.roles import DATES
from rsdask.inputs.text.numbers import is_missing, is_number, split_loosely, split_unit, split_vector

EMPTY, TEXT = "empty", "text"
FLOAT = np.dtype(np.float64)
_LONGEST_MADE_DENSE, _FEWEST_BITS = 4096, 16
_DATE = re.compile(r"\s*(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}[ -]\w{3,9}[ -]\d{2,4}|\d{1,2}:\d\d)")
_ENDS_IN_NUMBER = re.compile(r".*[^\d\s]([,;|\t]) ?-?\d+\.\d+([eE][-+]?\d+)?")
# With a sign, a fraction or a space, unlike a seat such as 12A.
_AMOUNT = re.compile(
    r"\s*([^\w\s#]{1,2}[0-9][0-9.,]*|[0-9]+[.,][0-9]+ ?[^\s\d]{0,4}|[0-9]+( [a-zµ°$€£]\S{0,3}|%|[kmc]?[gm]|lbs?))\s*"
)
_LONGEST_DIGEST = 64
_VECTOR_NAME = re.compile(r"emb(ed|s?\b|_)|vec(tor)?s?(\b|_)|features?$", re.IGNORECASE)
_FRACTION = re.compile(r"-?[0-9]*[.,][0-9]+(?:[eE][-+]?[0-9]+)?")
_BASE64 = re.compile(r"(?=.*[G-Zg-z])[A-Za-z0-9+/]{32,}={0,2}")


@dataclass(frozen=True)
class Verdict:
    """feature : how to read the column; None if it is left out, for the reason `why`.

    tucked : vectors in an unusual form, which are used only if nothing plainer is as large.
    padded : whole numbers with leading zeros, as codes have.
    doubt : a sign that the column was meant to be read, as a cause and a cure.
    """

    feature: Feature | None = None
    why: str = ""
    tucked: bool = False
    padded: bool = False
    doubt: tuple[str, str] | None = None


def judge(name: str, sample: pa.Array, text_is_declared: bool = False) -> Verdict:
    """text_is_declared : numbers are stored as numbers here, so digits stored as text were meant as text."""
    if is_empty(sample):
        return Verdict(why=EMPTY)
    sample = plain(sample)
    if is_numeric(sample.type):
        return Verdict(Feature(name, numpy_dtype(sample.type)))
    if is_list(sample.type):
        return _judge_lists(name, sample)
    if is_vector_struct(sample.type):
        return _judge_structs(name, sample)
    if pa.types.is_nested(sample.type):
        return Verdict(why="nested values")
    if sample.type != pa.string():
        return Verdict(why=DATES if pa.types.is_temporal(sample.type) else f"values of type {sample.type}")
    cells = [cell for cell in sample.to_pylist() if cell is not None and not is_missing(cell)]
    if len(cells[0]) >= _FEWEST_BITS and all(len(cell) == len(cells[0]) and not cell.strip("01") for cell in cells):
        return Verdict(Feature(name, BITS, len(cells[0])))
    if text_is_declared and len(cells) + sample.null_count == len(sample) and all(map(str.isdigit, cells)):
        return Verdict(why="digits stored as text; --columns would use them")
    return _judge_text(name, cells)


def is_empty(column: pa.Array) -> bool:
    if is_numeric(column.type):
        return False
    if column.null_count == len(column):
        return True
    if column.type != pa.string() or not is_missing(column[0].as_py() or ""):
        return False
    return all(is_missing(cell or "") for cell in column.unique().to_pylist())


def _commonest(lengths: np.ndarray) -> int:
    return Counter(lengths[lengths > 0].tolist()).most_common(1)[0][0]


def _judge_lists(name: str, sample: pa.Array) -> Verdict:
    entries, lengths = list_entries(sample)
    if is_numeric(entries.type) and lengths.any():
        is_view = isinstance(sample, pa.ListViewArray | pa.LargeListViewArray)
        return Verdict(Feature(name, numpy_dtype(entries.type), _commonest(lengths)), tucked=is_view)
    cells = entries[:200].drop_null().to_pylist() if entries.type == pa.string() else []
    if any("." in cell for cell in cells) and all(map(is_number, cells)) and len(set(lengths) - {0}) == 1:
        return Verdict(Feature(name, FLOAT, _commonest(lengths)), tucked=True)
    return Verdict(why="lists of something other than numbers")


def _judge_structs(name: str, sample: pa.Array) -> Verdict:
    if not is_spark_vector(sample.type):
        dtype = np.result_type(*{numpy_dtype(one.type) for one in sample.type})
        return Verdict(Feature(name, dtype, len(sample.type)), tucked=True)
    vectors = SparkVectors(sample)
    if not vectors.sizes.any():
        return Verdict(why="vectors of no length")
    size = _commonest(vectors.sizes)
    is_sparse = size > _LONGEST_MADE_DENSE and bool(vectors.is_sparse.any())
    return Verdict(Feature(name, FLOAT, size, sparse=is_sparse), tucked=True)


def _judge_text(name: str, cells: list[str]) -> Verdict:
    counts, first = Counter(cells), cells[:30]
    if 2 * sum(count for cell, count in counts.items() if is_number(cell)) >= len(cells):
        return Verdict(Feature(name, FLOAT), padded=any(re.fullmatch(r"\s*0[0-9]+\s*", cell) for cell in counts))
    if 2 * sum(count for cell, count in counts.items() if cell.strip().lower() in TRUTH) > len(cells):
        return Verdict(Feature(name, FLOAT, truth=True))
    sizes = Counter(len(vector) for cell in first if (vector := split_vector(cell)))
    if 2 * sizes.total() > len(first):
        return Verdict(Feature(name, FLOAT, sizes.most_common(1)[0][0]))
    sizes = Counter(len(vector) for cell in first if (vector := split_loosely(cell)))
    if sizes and 2 * (usual := sizes.most_common(1)[0])[1] > len(first):
        return Verdict(Feature(name, FLOAT, usual[0]), tucked=True)
    units = Counter(unit for cell in cells if (unit := split_unit(cell)))
    if len(units) == 1 and 2 * units.total() >= len(cells):
        return Verdict(Feature(name, FLOAT, unit=next(iter(units))))
    if 2 * sum(bool(_DATE.match(cell)) for cell in cells) > len(cells):
        return Verdict(why=DATES)
    if all(map(_ENDS_IN_NUMBER.fullmatch, first)):
        cause = f"the cells of {mention(name)} end in a number, as in {cells[0][-40:]!r}"
        return Verdict(why=TEXT, doubt=(cause, "If the lines were split wrongly, give --delimiter."))
    if 2 * sum(bool(_AMOUNT.fullmatch(cell)) for cell in cells) > len(cells):
        cause = f"the cells of {mention(name)} mix numbers with several units or signs, as in {cells[0]!r}"
        return Verdict(why=TEXT, doubt=(cause, "To use them, write bare numbers."))
    return Verdict(why=TEXT)


def unread_vectors(name: str, sample: pa.Array) -> str | None:
    """What a column that gave no numbers holds, if that may well be vectors; with how to make them readable."""
    cells = plain(sample).drop_null()
    if len(cells) and pa.types.is_nested(cells.type):
        is_sparse = pa.types.is_struct(cells.type) and {"indices", "values"} <= set(cells.type.names)
        if is_sparse or pa.types.is_map(cells.type) and pa.types.is_integer(cells.type.key_type):  # noqa: RUF021
            return "indices and values, but no length. Save them as a SciPy sparse .npz"
        first = cells[:30].to_pylist()
        if _n_floats(first) >= FEWEST_VALUES * len(first):
            return "many numbers, but not as one list in each row. Save one vector in each row, as a list"
        return None
    first = [cell for cell in cells[:30].to_pylist() if isinstance(cell, str | bytes) and cell]
    if first and isinstance(first[0], bytes) and _are_packed(name, first):
        return "bytes that do not say their type. Unpack them into lists, as with numpy.frombuffer(cell, 'float32')"
    if not first or isinstance(first[0], bytes):
        return None
    is_base64 = all(_BASE64.fullmatch(cell) and len(cell) % 4 == 0 for cell in first)
    if is_base64 and _are_packed(name, [base64.b64decode(cell) for cell in first]):
        call = "numpy.frombuffer(base64.b64decode(cell), 'float32')"
        return f"base64 that does not say its type. Unpack it into lists, as with {call}"
    if 2 * sum(map(_is_mostly_numbers, first)) > len(first):
        return "many numbers, as text in an unknown form. Write each vector as [0.1, 0.2, ...]"
    return None


def _n_floats(value: Any) -> int:
    if isinstance(value, dict | list | tuple):
        return sum(map(_n_floats, value.values() if isinstance(value, dict) else value))
    return isinstance(value, float)


def _are_packed(name: str, cells: list[bytes]) -> bool:
    """Unlike images, vectors have one length; unlike digests, they are long or read as modest numbers."""
    length = len(cells[0])
    if _VECTOR_NAME.search(name):
        return length >= FEWEST_VALUES
    if any(len(cell) != length for cell in cells) or length < FEWEST_VALUES:
        return False
    if length > _LONGEST_DIGEST:
        return True
    sizes = (np.abs(np.frombuffer(b"".join(cells), f"<f{size}")) for size in (4, 8) if length % size == 0)
    with np.errstate(invalid="ignore"):
        return any(size.any() and ((size == 0) | ((size > 1e-12) & (size < 1e6))).all() for size in sizes)


def _is_mostly_numbers(cell: str) -> bool:
    found = _FRACTION.findall(cell)
    if re.fullmatch(r"\(\d+,\s*\[[\d, ]*\],\s*\[.*\]\)", cell):  # as Spark prints a sparse vector
        return True
    return len(found) >= FEWEST_VALUES and 2 * sum(map(len, found)) > len(cell)
