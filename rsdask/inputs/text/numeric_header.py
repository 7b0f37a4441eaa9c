"""Whether a first row of numbers is a header, such as 0,1,2 or 2019,2020,2021."""

import math
import re
from itertools import pairwise
from typing import Literal

from rsdask.inputs.text.numbers import POINT, is_missing

Verdict = Literal["data", "header", "unsure"]

_JUDGED_ROWS = 200
_JUDGED_COLUMNS = 50
_COLUMN_TITLE = re.compile(
    r"(.*[ _.])?(id|name|label|class|sample|index|key|country|gene|node|species|target|category|type|group)s?",
    re.IGNORECASE,
)


def is_counting(cells: list[str]) -> bool:
    return any(cells == [str(number) for number in range(first, first + len(cells))] for first in (0, 1))


def judge_first_row(rows: list[list[str]], numeric: list[int]) -> Verdict:
    """`numeric` lists the columns that hold numbers in the rows below the first."""
    if len(rows) < 2:
        return "data"
    first, body = [cell.strip() for cell in rows[0]], rows[1:_JUDGED_ROWS]
    numeric = [column for column in numeric if column or POINT.parse(first[0]) is not None]
    cells = [first[column] for column in numeric]
    if first[0] in ("", "Unnamed: 0") and all(first[1:-1]) and not any(is_missing(row[0]) for row in body):
        row_names, titles = [row[0].strip() for row in body], [cell for cell in first[1:] if cell]
        if is_counting(row_names) or titles[: len(body)] == row_names or (is_counting(titles) and titles[0] == "0"):
            return "header"
        if 0 not in numeric and all(map(str.isdigit, cells)):
            return "header" if _is_stepping(first, numeric) else "unsure"
    if _has_column_title(first, body):
        titled = _is_stepping(first, numeric) and all(map(str.isdigit, cells))
        return "header" if titled or _judge_by_range(first, body, numeric) == "header" else "unsure"
    if len(cells) > 1 and is_counting(cells):
        return _judge_counting(cells, body, numeric)
    return _judge_by_range(first, body, numeric)


def _has_column_title(first: list[str], body: list[list[str]]) -> bool:
    return any(
        _COLUMN_TITLE.fullmatch(cell) and not any(_COLUMN_TITLE.fullmatch(row[column].strip()) for row in body)
        for column, cell in enumerate(first)
    )


def _judge_counting(cells: list[str], body: list[list[str]], numeric: list[int]) -> Verdict:
    """0,1,2 is how pandas names columns that have no names."""
    whole = all(re.fullmatch(r"-?[0-9]*", row[column].strip()) for row in body[:20] for column in numeric)
    stepping = [_is_stepping(row, numeric) for row in body[:5]]
    if (not whole and (len(cells) > 2 or cells[0] == "0")) or (len(cells) > 3 and not any(stepping)):
        return "header"
    return "unsure" if cells[0] == "0" and not all(stepping) else "data"


def _judge_by_range(first: list[str], body: list[list[str]], numeric: list[int]) -> Verdict:
    """Years or wavelengths: in order, and far outside what their columns hold."""
    if len(body) < 3 or not _is_stepping(first, numeric):
        return "data"
    all_outside = True
    for column in numeric[:_JUDGED_COLUMNS]:
        below = [value for row in body if not math.isnan(value := _value(row[column]))] or [math.nan]
        spread = max(below) - min(below)
        all_outside &= not min(below) - spread <= _value(first[column]) <= max(below) + spread
    years = all(re.fullmatch(r"(18|19|20|21)[0-9][0-9]", first[column]) for column in numeric)
    others_step = any(_is_stepping(row, numeric) for row in body[:3])
    if all_outside:
        return "header" if years or (len(numeric) > 5 and not others_step) else "unsure"
    return "unsure" if (years or len(numeric) > 7) and not others_step else "data"


def _is_stepping(row: list[str], numeric: list[int]) -> bool:
    """Whether the numbers of a row only rise or only fall."""
    steps = [after - before for before, after in pairwise(_value(row[column]) for column in numeric)]
    return bool(steps) and (all(step > 0 for step in steps) or all(step < 0 for step in steps))


def _value(cell: str) -> float:
    value = POINT.parse(cell)
    return math.nan if value is None else value
