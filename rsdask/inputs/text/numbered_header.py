"""Whether a first row of numbers is a header, as 0,1,2 and years and wavelengths are.

It is one if its numbers look like labels and also stand apart from the rows below. Half of that is refused as doubtful.
"""

import re

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.text.fields import Record
from rsdask.inputs.text.numbers import COMMA, POINT, is_missing, is_number, is_value

_JUDGED_ROWS, _JUDGED_COLUMNS = 200, 50
_YEAR = re.compile("(18|19|20|21)[0-9][0-9]")


def numbered_header(rows: list[Record], numeric: list[int], name: str) -> Record | None:
    """The first of `rows` if it is a header, as it always is in a table without numbers."""
    if not numeric or len(rows) < 2:
        return None if numeric else rows[0]
    first, *below = ([cell.strip() for cell in row.fields] for row in rows[:_JUDGED_ROWS])
    columns = [at for at in numeric if is_number(first[at])][:_JUDGED_COLUMNS]
    cells = [first[at] for at in columns]
    values = np.array([[_value(row[at]) for at in columns] for row in (first, *below)])
    with np.errstate(all="ignore"):
        direction, *other_directions = map(_direction, values[:6])
        is_even = len(cells) > 2 and len(set(np.diff(values[0]))) == 1
        is_outside = len(below) > 2 and _is_far_outside(values[0], values[1:])
        have_fractions = (values[1:] % 1 > 0).any(axis=1)
    in_order = direction != 0
    alone_in_order = in_order and any(other != direction for other in other_directions)
    are_whole = all(map(str.isdigit, cells))
    has_corner = are_whole and not first[0] and all(first[1:-1]) and all(_is_row_name(row[0]) for row in below)
    has_words = any(not is_missing(first[at]) and not is_value(first[at]) for at in numeric)

    counts = is_counting(cells) and (len(cells) > 2 or cells == ["0", "1"] or (cells == ["0"] and has_corner))
    years = in_order and all(map(_YEAR.fullmatch, cells))
    is_scale = alone_in_order and (is_even or len(cells) > 5)
    stands_apart = has_corner or has_words or is_outside or have_fractions.any()
    if ((counts or years) and stands_apart) or (is_scale and (is_outside or (counts and len(cells) > 3))):
        return rows[0]

    alone_whole = are_whole and len(below) > 2 and have_fractions.mean() > 0.95
    alone_years = years and not any(_YEAR.fullmatch(row[at]) for row in below[:5] for at in columns)
    may_be_labels = years or (counts and cells[0] == "0") or len(cells) > (2 if alone_whole else 7)
    if has_corner or alone_years or (in_order and is_outside) or (alone_in_order and may_be_labels):
        raise InputError(
            f"Line {rows[0].line} of {name} is unlike the rows below it, and could be a header or data.",
            "Say which with --header yes or --header no.",
        )
    return None


def is_counting(cells: list[str]) -> bool:
    return any(cells == [str(number) for number in range(first, first + len(cells))] for first in (0, 1))


def _value(cell: str) -> float:
    return POINT.parse(cell) or COMMA.parse(cell) or 0


def _direction(values: np.ndarray) -> int:
    """1 if they rise, -1 if they fall, else 0."""
    return int((np.diff(values) > 0).all()) - int((np.diff(values) < 0).all())


def _is_far_outside(row: np.ndarray, others: np.ndarray) -> bool:
    """In every column, by more than the range of the others."""
    low, high = np.fmin.reduce(others), np.fmax.reduce(others)
    return bool(((row < 2 * low - high) | (row > 2 * high - low)).all())


def _is_row_name(cell: str) -> bool:
    return not is_missing(cell) and "." not in cell
