"""Where a table begins: title rows, the header and the first row of data."""

import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise

from rsdask.errors import InputError
from rsdask.inputs.limits import MAX_TABLE_COLUMNS, check_limit
from rsdask.inputs.text.fields import Record
from rsdask.inputs.text.numbers import POINT, is_missing, is_number, split_unit, split_vector

_JUDGED_CELLS = 20_000
_TITLE_WORDS = re.compile(
    r"(.*[ _.])?(id|name|label|class|sample|index|key|country|gene|node|species|target|category|type|group)s?", re.I
)
_UNIT = re.compile(
    r"[\[(].*[\])]|[^\w\s]{1,3}|(°|deg ?)[CF]?|[kcmµμnpMG]?(m|g|s|[lL]|mol|Hz|Pa|V|A|W|J|N|B)[23²³]?|\S{1,6}/\S{1,6}"
    r"|K|h|d|in|ft|lbs?|oz|min|sec|yr|years?|days?|pcs|ppm|ppb|bar|mmHg|rpm|mph|units?|count|USD|EUR|GBP"
)


@dataclass(frozen=True)
class Layout:
    names: list[str] | None
    width: int
    first_line: int
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def detect_layout(records: list[Record], header: str, name: str, comments: str = "") -> Layout:
    """The layout shown by the first records of a table. `header` is "auto", "yes" or "no"."""
    plain = [record for record in records if not record.fields[0].startswith(tuple(comments))] or records
    if not plain:
        raise InputError(f"{name} has no rows.")
    width = _usual_width(plain)
    check_limit(name, "columns", width, MAX_TABLE_COLUMNS, "Save the numbers as .npy or Zarr.")
    full = [record for record in plain if len(record.fields) == width]
    numeric = _numeric_columns(full, width)
    usable = [record for record in records if not is_comment(record.fields, width, comments)] or records
    start = next((index for index, record in enumerate(usable) if _is_data(record.fields, width, numeric)), 0)
    first_data = usable[start]
    above = [_uncommented(record, comments) for record in records if record.line < first_data.line]
    rows = [record.fields for record in usable[start:] if len(record.fields) == width]

    head = None if header == "no" else _best_header(above, rows, width, numeric, comments, records)
    warnings: list[str] = []
    if head is None and header != "no":
        verdict = "header" if header == "yes" or not numeric else _judge_first_row(rows, numeric)
        if verdict == "header":
            head = first_data
        elif verdict == "unsure":
            warnings.append(
                f"Line {first_data.line} of {name} was read as data, but it is unlike the rows below it. "
                "If it names the columns, give --header yes; if not, --header no."
            )
    after = [record for record in usable if head is None or record.line > head.line]
    first = next((record for record in after if not _is_preamble(record, first_data, head, width, numeric, rows)), None)
    first_line = first.line if first else records[-1].line + 1 + sum(cell.count("\n") for cell in records[-1].fields)
    skipped = [record.line for record in records if record.line < first_line and (not head or record.line != head.line)]
    notes = [] if head else ["There is no header row, so columns go by position, from 1."]
    if skipped:
        shown = ", ".join(map(str, skipped)) if len(skipped) < 6 else f"{skipped[0]} to {skipped[-1]}"
        notes.append(f"Skipped above the data, as titles, comments or units: line{'s' * (len(skipped) > 1)} {shown}.")
    return Layout(head and _names(head.fields, width, rows), width, first_line, notes, warnings)


def is_comment(fields: list[str], width: int, comments: str) -> bool:
    """A line that begins with a comment mark is still a row if it has a row's form, as with the id "#1"."""
    if not fields[0].startswith(tuple(comments)):
        return False
    return len(fields) != width or not fields[0].strip(comments) or not any(map(_is_value, fields[1:] or fields))


def _is_value(cell: str) -> bool:
    return is_number(cell) or split_vector(cell) is not None or split_unit(cell) is not None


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


def _is_data(fields: list[str], width: int, numeric: list[int]) -> bool:
    if len(fields) != width:
        return False
    if not numeric:
        return all(cell.strip() for cell in fields[1:-1]) and sum(bool(cell.strip()) for cell in fields) >= min(
            2, width
        )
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
    best, best_score = None, (0, False, 0)
    for record in above:
        fields = record.fields
        if len(fields) < width - 1 or any(cell.strip() for cell in fields[width:]):
            continue
        if record.line in commented and (record is not above[-1] or len(fields) != width or ":" in fields[0]):
            continue
        names = _names(fields, width, rows)
        n_numbers, n_words = _counts(names, numeric)
        counted = len(fields) == width - 1 and width > 3 and _is_counting([cell for cell in names if cell])
        if not counted and (n_words == 0 or 2 * (n_numbers + n_words) < len(numeric)):
            continue
        if len(fields) == width - 1 and names[-1] and len({row[0] for row in rows}) < len(rows):
            continue  # row names never repeat
        # With one column, a title has the form of a header; the header is the nearer.
        score = (
            len(set(names) - {""}),
            len(fields) >= width,
            record.line if width == 1 and " " in above[0].fields[0] else 0,
        )
        if score > best_score and not (best and _is_units(fields, numeric)):
            best, best_score = record, score
    return best


def _is_units(fields: list[str], numeric: list[int]) -> bool:
    cells = [fields[column].strip() for column in numeric if column < len(fields) and fields[column].strip()]
    has_unit = any(not is_missing(cell) for cell in cells) or (
        set(cells) == {"-"} and not any(cell.strip(" -") for cell in fields) and len(cells) < len(fields)
    )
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
        # The line "rows columns" that word2vec and others write first.
        counts_rows = re.fullmatch("[0-9]{1,12}", fields[0]) is not None and int(fields[0]) >= len(rows)
        return len(fields) == 2 < width and counts_rows and fields[1] in (str(width), str(width - 1))
    n_numbers, n_words = _counts(fields, numeric)
    if len(fields) != width:
        return n_numbers < 2 or n_words > n_numbers
    return sum(bool(cell.strip()) for cell in fields) == 1 < width - 1 and not n_numbers


def _is_counting(cells: list[str]) -> bool:
    return any(cells == [str(number) for number in range(first, first + len(cells))] for first in (0, 1))


def _judge_first_row(rows: list[list[str]], numeric: list[int]) -> str:
    """Whether a first row of numbers is "data", a "header" such as 0,1,2 or 2019,2020,2021, or "unsure"."""
    if len(rows) < 2:
        return "data"
    first, body = [cell.strip() for cell in rows[0]], rows[1:200]
    if first[0] in ("", "Unnamed: 0") and all(first[1:-1]) and not any(is_missing(row[0]) for row in body):
        if 0 not in numeric or _is_counting([row[0].strip() for row in body]) or _is_counting(first[1:]):
            return "header"
        if first[1 : len(body) + 1] == [row[0].strip() for row in body]:
            return "header"
    for column, cell in enumerate(first[:2000]):
        below = [row[column] for row in body]
        if _TITLE_WORDS.fullmatch(cell) and not any(_TITLE_WORDS.fullmatch(other.strip()) for other in below):
            return "header"
    cells = [first[column] for column in numeric]
    whole = all(re.fullmatch(r"-?[0-9]*", row[column].strip()) for row in body[:20] for column in numeric)
    if _is_counting(cells) and len(cells) > 1:
        stepping = [_is_stepping([POINT.parse(row[column]) for column in numeric]) for row in body[:5]]
        if (not whole and (len(cells) > 2 or cells[0] == "0")) or (len(cells) > 3 and not any(stepping)):
            return "header"
        return "unsure" if cells[0] == "0" and not all(stepping) else "data"
    return _judge_by_range([POINT.parse(cell) for cell in cells], body, numeric)


def _is_stepping(values: list[float | None]) -> bool:
    known = [value for value in values if value is not None]
    steps = [after - before for before, after in pairwise(known)]
    return len(known) == len(values) > 1 and (all(step > 0 for step in steps) or all(step < 0 for step in steps))


def _judge_by_range(values: list[float | None], body: list[list[str]], numeric: list[int]) -> str:
    """Years or wavelengths: in order, and far outside what their columns hold."""
    if len(body) < 3 or not _is_stepping(values):
        return "data"
    n_outside = 0
    for value, column in list(zip(values, numeric, strict=True))[:50]:
        below = [number for row in body if (number := POINT.parse(row[column])) is not None and number == number]
        if below and value is not None:
            spread = max(below) - min(below)
            n_outside += not min(below) - spread <= value <= max(below) + spread
    years = all(value is not None and value % 1 == 0 and 1800 <= value <= 2200 for value in values)
    others_step = any(_is_stepping([POINT.parse(row[column]) for column in numeric]) for row in body[:3])
    if n_outside == min(50, len(values)):
        return "header" if years or (len(values) > 5 and not others_step) else "unsure"
    return "unsure" if (years or len(values) > 7) and not others_step else "data"
