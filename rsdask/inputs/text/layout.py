"""Where a table begins: title rows, the header (which may be numbers, such as 0,1,2) and the first row of data."""

import math
import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Literal

from rsdask.errors import InputError
from rsdask.inputs.limits import MAX_TABLE_COLUMNS, check_limit
from rsdask.inputs.text.fields import Record
from rsdask.inputs.text.numbers import POINT, is_missing, is_number, split_loosely, split_unit, split_vector

_JUDGED_CELLS = 5000
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NA|[A-Z/0]+[!?])")
_UNIT = re.compile(
    r"[\[(].*[\])]|[^\w\s]{1,3}|(°|deg ?)[CF]?|[kcmµμnpMG]?(m|g|s|[lL]|mol|Hz|Pa|V|A|W|J|N|B)[23²³]?|\S{1,6}/\S{1,6}"
    r"|K|h|d|in|ft|lbs?|oz|min|sec|yr|years?|days?|pcs|ppm|ppb|bar|mmHg|rpm|mph|units?|count|USD|EUR|GBP"
)
Verdict = Literal["data", "header", "unsure"]

_JUDGED_ROWS = 200
_JUDGED_COLUMNS = 50
_COLUMN_TITLE = re.compile(
    r"(.*[ _.])?(id|name|label|class|sample|index|key|country|gene|node|species|target|category|type|group)s?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Layout:
    names: list[str] | None
    width: int
    first_line: int
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    words_first: bool = False  # the first column is text


def detect_layout(records: list[Record], header: str, name: str, comments: str = "") -> Layout:
    """The layout shown by the first records of a table. `header` is "auto", "yes" or "no"."""
    plain = [record for record in records if not record.fields[0].startswith(tuple(comments))] or records
    if not plain:
        raise InputError(f"{name} has no rows.", kind="no-rows")
    width = _usual_width(plain)
    check_limit(name, "columns", width, MAX_TABLE_COLUMNS, "Save the numbers as .npy or Zarr.")
    full = [record for record in plain if len(record.fields) == width]
    numeric = _numeric_columns(full, width)
    usable = [
        record for record in records if not is_comment(record.fields, width, comments, 0 not in numeric)
    ] or records
    start = _data_start([record.fields for record in usable], width, numeric)
    first_data = usable[start]
    above = [_uncommented(record, comments) for record in records if record.line < first_data.line]
    rows = [record.fields for record in usable[start:] if len(record.fields) == width]

    counts = header != "no" and _names_beside_a_count(rows, numeric)
    head = (
        first_data
        if counts
        else None
        if header == "no"
        else _best_header(above, rows, width, numeric, comments, records)
    )
    warnings: list[str] = []
    if head is None and header != "no":
        verdict = "header" if header == "yes" or not numeric else judge_first_row(rows, numeric)
        if verdict == "header":
            head = first_data
        elif verdict == "unsure":
            warnings.append(
                f"Line {first_data.line} of {name} was read as data, but it is unlike the rows below it. "
                "If it names the columns, give --header yes; if not, --header no."
            )
    after = [record for record in usable if head is None or record.line > head.line]
    first = next((record for record in after if not _is_preamble(record, first_data, head, width, numeric, rows)), None)
    # Titles come before the line that counts the rows. What follows that is a row, however odd.
    counted = (below for line, below in pairwise(after) if _counts_rows(line.fields, width, rows))
    if head is None and first is not None:
        first = min(first, next(counted, first), key=lambda record: record.line)
    first_line = first.line if first else records[-1].line + 1 + sum(cell.count("\n") for cell in records[-1].fields)
    skipped = [record.line for record in records if record.line < first_line and (not head or record.line != head.line)]
    notes = [] if head else ["There is no header row, so columns go by position, from 1."]
    if skipped:
        shown = ", ".join(map(str, skipped)) if len(skipped) < 6 else f"{skipped[0]} to {skipped[-1]}"
        notes.append(f"Skipped above the data, as titles, comments or units: line{'s' * (len(skipped) > 1)} {shown}.")
    return Layout(head and _names(head.fields, width, rows), width, first_line, notes, warnings, 0 not in numeric)


def is_comment(fields: list[str], width: int, comments: str, words_first: bool = False) -> bool:
    """A line that begins with a comment mark is still a row if it has a row's form, as with the id "#1"."""
    if not fields[0].startswith(tuple(comments)):
        return False
    if len(fields) != width:
        return True
    if not fields[0].strip(comments):  # the word "#" among word vectors
        cells = [cell for cell in fields[1:] if not is_missing(cell)]
        return not (words_first and cells and all(map(_is_value, cells))) or (width > 3 and is_counting(cells))
    if _SPREADSHEET_ERROR.fullmatch(fields[0]) or any(map(_is_value, fields[1:])):
        return False
    return width == 1 or fields[0][1] == " " or not all(map(is_missing, fields[1:]))


def _is_value(cell: str) -> bool:
    return is_number(cell) or any(split(cell) is not None for split in (split_vector, split_unit, split_loosely))


def _usual_width(records: list[Record]) -> int:
    """The commonest width among rows that hold numbers; of equals, the earliest."""
    with_numbers = [record for record in records if any(map(_is_value, record.fields[:3] + record.fields[-3:]))]
    counted = with_numbers if 2 * len(with_numbers) >= len(records) else records
    counts = Counter(len(record.fields) for record in counted)
    if len(records) == 2 and len(counts) == 2:  # a header and one row, or a count and one row
        return max(counts)
    return max(counts, key=lambda width: (counts[width], width > 1))


def _numeric_columns(records: list[Record], width: int) -> list[int]:
    body = [record.fields for record in (records[1:] or records)[-max(5, _JUDGED_CELLS // width) :]]
    numeric = []
    for column in range(min(width, 2000)):
        cells = [row[column] for row in body[-200:] if not is_missing(row[column])]
        if cells and 2 * sum(map(_is_value, cells)) >= len(cells):
            numeric.append(column)
    return numeric


def _counts(fields: list[str], numeric: list[int]) -> tuple[int, int]:
    """How many numbers and how many words a row has where numbers belong."""
    cells = [fields[column] for column in numeric if column < len(fields) and not is_missing(fields[column])]
    n_numbers = sum(map(_is_value, cells))
    return n_numbers, len(cells) - n_numbers


def _data_start(rows: list[list[str]], width: int, numeric: list[int]) -> int:
    """The first row of data. Rows such as "Exported,2021" do not count if a header follows them."""
    found = (index for index, fields in enumerate(rows) if _is_data(fields, width, numeric))
    start = next(found, 0)
    if len(numeric) < 2 or not _counts(rows[start], numeric)[1]:
        return start
    clean = next((index for index in found if not _counts(rows[index], numeric)[1]), start)
    return clean if _counts(rows[clean - 1], numeric) == (0, len(numeric)) else start


def _is_data(fields: list[str], width: int, numeric: list[int]) -> bool:
    if len(fields) != width:
        return False
    if not numeric:
        filled = [bool(cell.strip()) for cell in fields]
        return all(filled[1:-1]) and sum(filled) >= min(2, width)
    n_numbers, n_words = _counts(fields, numeric)
    return n_numbers > 0 and (2 * n_numbers >= len(numeric) or (n_words == 0 and n_numbers > 1))


def _uncommented(record: Record, comments: str) -> Record:
    first = record.fields[0].lstrip(comments).lstrip() if record.fields[0].startswith(tuple(comments)) else None
    if first is None:
        return record
    return Record(record.line, [first, *record.fields[1:]] if first or len(record.fields) == 1 else record.fields[1:])


def _names(fields: list[str], width: int, rows: list[list[str]]) -> list[str]:
    names = [cell.strip() for cell in fields]
    if len(names) == width - 1:  # rows end in a separator, or begin with R's row names
        return [*names, ""] if rows and not any(row[-1].strip() for row in rows) else ["", *names]
    return (names + [""] * width)[:width]


def _best_header(
    above: list[Record], rows: list[list[str]], width: int, numeric: list[int], comments: str, records: list[Record]
) -> Record | None:
    """Of the rows above the data, the one that names the most columns."""
    commented = {record.line for record in records if record.fields[0].startswith(tuple(comments))}
    best, best_score = None, (0, False, 0, 0)
    for record in above:
        fields = record.fields
        if len(fields) < width - 1 or any(cell.strip() for cell in fields[width:]):
            continue
        if record.line in commented and (record is not above[-1] or len(fields) != width or ":" in fields[0]):
            continue
        names = _names(fields, width, rows)
        n_numbers, n_words = _counts(names, numeric)
        counted = len(fields) == width - 1 and width > 3 and is_counting([cell for cell in names if cell])
        if not counted and (n_words == 0 or 2 * (n_numbers + n_words) < len(numeric)):
            continue
        if len(fields) == width - 1 and names[-1] and len({row[0] for row in rows}) < len(rows):
            continue  # row names never repeat
        # With one column, a title has the form of a header; the header is the nearer.
        score = (
            len(set(names) - {""}),
            len(fields) >= width,
            n_words,
            record.line if width == 1 and " " in above[0].fields[0] else 0,
        )
        if score > best_score and not (best and _is_units(fields, numeric)):
            best, best_score = record, score
    return best


def _is_units(fields: list[str], numeric: list[int]) -> bool:
    cells = [fields[column].strip() for column in numeric if column < len(fields) and fields[column].strip()]
    n_filled = sum(bool(cell.strip()) for cell in fields)
    if len(cells) == 1 and not all(
        _UNIT.fullmatch(cell.strip()) for cell in fields if cell.strip()
    ):  # more likely a row with a stray letter
        return False
    has_unit = not all(map(is_missing, cells)) or (set(cells) == {"-"} and n_filled == len(cells) < len(fields))
    return has_unit and 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in cells) > len(cells)


def _is_preamble(
    record: Record, first_data: Record, head: Record | None, width: int, numeric: list[int], rows: list[list[str]]
) -> bool:
    """Whether a row above the first clear row of data may be skipped. If not, it is read, and refused if it is bad."""
    if record.line >= first_data.line:
        return False
    fields = record.fields
    if head is not None:
        return len(fields) == width and _is_units(fields, numeric)
    if all(is_number(cell) or is_missing(cell) for cell in fields):
        return _counts_rows(fields, width, rows)
    n_numbers, n_words = _counts(fields, numeric)
    if len(fields) != width:
        # A row whose fields are parted by some other blank is no title.
        words = " ".join(fields).split()
        is_row = len(words) == width > 3 and _counts(words, numeric) == (len(numeric), 0)
        return not is_row and (n_numbers < 2 or n_words > n_numbers)
    filled = [cell for cell in fields if cell.strip()]
    return len(filled) == 1 < width and not n_numbers and (" " in filled[0] or (n_words == 1 and width > 2))


def _counts_rows(fields: list[str], width: int, rows: list[list[str]]) -> bool:
    """Whether it is the line "rows columns" that word2vec and others write first."""
    is_count = re.fullmatch("[0-9]{1,12}", fields[0]) is not None and int(fields[0]) >= len(rows)
    return len(fields) == 2 < width and is_count and fields[1] in (str(width), str(width - 1))


def is_counting(cells: list[str]) -> bool:
    return any(cells == [str(number) for number in range(first, first + len(cells))] for first in (0, 1))


def _names_beside_a_count(rows: list[list[str]], numeric: list[int]) -> bool:
    """As in id,label,0,1,2: pandas numbers the columns of a matrix, and others are added at its sides or within."""
    first, body = [cell.strip() for cell in rows[0]] if rows else [], rows[1:_JUDGED_ROWS]
    counted = [column for column, cell in enumerate(first) if is_number(cell)]
    named = [column for column, cell in enumerate(first) if cell and column not in counted]
    if len(counted) < 2 or not named or not body or not is_counting([first[column] for column in counted]):
        return False
    if any(is_counting([row[column].strip() for column in counted]) for row in body[:20]) and len(counted) > 3:
        return False
    fractions = any(re.search(r"[0-9][.,][0-9]", row[column]) for row in body[:20] for column in counted)
    over_numbers = any(column in numeric and not is_missing(first[column]) for column in named)
    return (fractions and over_numbers) or (len(counted) > 3 and (fractions or over_numbers))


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
