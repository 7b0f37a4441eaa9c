"""What a column holds, judged by its first cells: numbers, vectors, or a reason to leave it out."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from rsdask.inputs.arrow_arrays import is_list, is_numeric, numpy_dtype, plain
from rsdask.inputs.naming import mention
from rsdask.inputs.tables.cells import BITS, TRUTH, Feature, list_entries
from rsdask.inputs.tables.nested import SparkVectors, is_spark_vector, is_vector_struct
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
