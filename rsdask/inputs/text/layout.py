"""Where a table begins.

Its columns of numbers are told from its last sampled rows, and the data begin where those columns first hold numbers.
The header is the row above that names the most columns. Titles and units are skipped; any other row is read as data,
and so refused if it is none.
"""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.options import MAX_TABLE_COLUMNS, check_limit
from rsdask.inputs.text.fields import Record
from rsdask.inputs.text.numbers import COMMA, POINT, is_missing, is_number, is_value

_JUDGED_CELLS = 5000
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NA|[A-Z/0]+[!?])")
_UNIT = re.compile(
    r"[\[(].*[\])]|[^\w\s]{1,3}|(°|deg ?)[CF]?|[kcmµμnpMG]?(m|g|s|[lL]|mol|Hz|Pa|V|A|W|J|N|B)[23²³]?|\S{1,6}/\S{1,6}"
    r"|K|h|d|in|ft|lbs?|oz|min|sec|yr|years?|days?|pcs|ppm|ppb|bar|mmHg|rpm|mph|units?|count|USD|EUR|GBP"
)
# Given the rows from the first that may be data, the columns of numbers and the file's name: which row is a header.
FindHeader = Callable[[list[Record], list[int], str], Record | None]


@dataclass(frozen=True)
class TextLayout:
    """numeric : the columns that hold numbers. comments : what begins a comment."""

    width: int
    numeric: list[int]
    comments: tuple[str, ...]
    names: list[str] | None = None
    first_line: int = 1
    notes: list[str] = field(default_factory=list)

    def is_comment(self, fields: list[str]) -> bool:
        """Where the first column holds names, "#1" may be one, and so may "# a" or "#" before numbers."""
        first = fields[0].strip()
        if not first.startswith(self.comments) or _SPREADSHEET_ERROR.fullmatch(first):
            return fields == [""] and self.width > 1
        if len(fields) != self.width or self.width == 1 or self.numeric[:1] == [0]:
            return True
        if first in self.comments:
            return not all(map(is_number, fields[1:]))
        return first.split()[0] in self.comments and not any(map(is_value, fields[1:]))

    def count(self, fields: list[str]) -> tuple[int, int]:
        """How many numbers and how many words a row has where numbers belong."""
        cells = [fields[at] for at in self.numeric if at < len(fields) and not is_missing(fields[at])]
        n_numbers = sum(map(is_value, cells))
        return n_numbers, len(cells) - n_numbers

    def is_data(self, fields: list[str]) -> bool:
        if len(fields) != self.width:
            return False
        if self.numeric:
            return 2 * self.count(fields)[0] > len(self.numeric)
        return all(map(str.strip, fields[1:-1])) and len(_filled(fields)) >= min(2, self.width)

    def is_title(self, fields: list[str]) -> bool:
        words = " ".join(fields).split()
        if len(fields) != self.width:
            return 2 * sum(map(is_number, words)) <= len(words)
        n_numbers, n_words = self.count(fields)
        is_phrase = len(_filled(fields)) == 1 < len(words)
        return not n_numbers and len(_filled(fields)) < self.width and (n_words > 0 or is_phrase)

    def is_count(self, fields: list[str], n_below: int) -> bool:
        """The line "rows columns" of word2vec, or the "rows" of PHYLIP."""
        is_short = len(fields) <= 2 < self.width and all(re.fullmatch("[0-9]{1,12}", cell) for cell in fields)
        return is_short and fields[-1] in (str(self.width), str(self.width - 1)) and int(fields[0]) >= n_below


def _filled(fields: list[str]) -> list[str]:
    return list(filter(None, map(str.strip, fields)))


def is_counting(cells: list[str]) -> bool:
    return any(cells == [str(number) for number in range(first, first + len(cells))] for first in (0, 1))


def numbered_header(rows: list[Record], numeric: list[int], name: str) -> Record | None:
    """The first row, if there are no numbers, or if its numbers are a series unlike the rest: 0,1,2, or years."""
    if not numeric or len(rows) < 2:
        return None if numeric else rows[0]
    first, body = [cell.strip() for cell in rows[0].fields], [row.fields for row in rows[1:200]]
    columns = [at for at in numeric if is_number(first[at])][:50]
    cells = [first[at] for at in columns]
    values = np.array([[POINT.parse(row[at]) or COMMA.parse(row[at]) or 0 for at in columns] for row in [first, *body]])
    with np.errstate(all="ignore"):
        steps, low, high = np.diff(values), np.fmin.reduce(values[1:]), np.fmax.reduce(values[1:])
        in_order = (np.abs(np.sign(steps).sum(1)) == max(1, len(cells) - 1)).tolist()
        is_outside = len(body) > 2 and ((values[0] < 2 * low - high) | (values[0] > 2 * high - low)).all()
        over_fractions = (values[1:] % 1 > 0).any()
    has_corner = not first[0] and all(first[1:-1]) and all(map(str.isdigit, cells))
    has_corner = has_corner and not any(is_missing(row[0]) or "." in row[0] for row in body)
    has_words = any(not is_missing(first[at]) and not is_value(first[at]) for at in numeric)
    from_zero = cells[:1] == ["0"] and (len(cells) > 1 or has_corner)
    counts = is_counting(cells) and (from_zero or len(cells) > 2)
    years = in_order[0] and all(re.fullmatch("(18|19|20|21)[0-9][0-9]", cell) for cell in cells)
    is_scale = len(cells) > 5 or (len(cells) > 2 and len(set(steps[0])) == 1)  # such as wavelengths
    alone_in_order = in_order[0] and not all(in_order[1:6])
    if (counts or years) and (has_corner or has_words or over_fractions or is_outside):
        return rows[0]
    if alone_in_order and ((counts and len(cells) > 3) or (is_scale and is_outside)):
        return rows[0]
    is_unlikely = years or (counts and from_zero) or len(cells) > 7
    if has_corner or (in_order[0] and is_outside) or (alone_in_order and is_unlikely):
        raise InputError(
            f"Line {rows[0].line} of {name} is unlike the rows below it, and could be a header or data.",
            "Say which with --header yes or --header no.",
        )
    return None


def find_layout(
    records: list[Record],
    header: str,
    name: str,
    comments: tuple[str, ...] = (),
    find_header: FindHeader = numbered_header,
) -> TextLayout:
    """The layout shown by the first records of a table. `header` is "auto", "yes" or "no"."""
    layout = _columns(records, name, comments)
    rows = [record for record in records if not layout.is_comment(record.fields)]
    start = next((at for at, row in enumerate(rows) if layout.is_data(row.fields)), None)
    start = max(0, len(rows) - 1) * bool(layout.numeric) if start is None else start
    body = [row for row in rows[start:] if len(row.fields) == layout.width]
    head = None if header == "no" else _header_of_words(rows[: start + 1], body, layout)
    if head is None and header != "no" and body:
        head = body[0] if header == "yes" else find_header(body, layout.numeric, name)
        head = head or _commented_header([record for record in records if record.line < body[0].line], layout)
    first = _first_row([row for row in rows if not head or row.line > head.line], head is not None, layout)
    first_line = first.line if first else records[-1].line + 1 + "".join(records[-1].fields).count("\n")
    notes = [] if head else ["There is no header row, so columns go by position, from 1."]
    if skipped := [line for line, _ in records if line < first_line and not (head and line == head.line)]:
        shown = ", ".join(map(str, skipped)) if len(skipped) < 6 else f"{skipped[0]} to {skipped[-1]}"
        notes.append(f"Skipped above the data, as titles, comments or units: line{'s' * (len(skipped) > 1)} {shown}.")
    return replace(layout, names=head and _names(head.fields, body, layout), first_line=first_line, notes=notes)


def _columns(records: list[Record], name: str, comments: tuple[str, ...]) -> TextLayout:
    rows = [fields for _, fields in records if not fields[0].startswith(comments)] or [row.fields for row in records]
    if not rows:
        raise InputError(f"{name} has no rows.", kind="no-rows")
    counts = Counter(map(len, rows))
    width = max(counts, key=lambda width: (counts[width] * min(width, 3), width))  # titles tend to be narrow
    check_limit(name, "columns", width, MAX_TABLE_COLUMNS, "Save the numbers as .npy or Zarr.")
    full = [row for row in rows if len(row) == width]
    judged = (full[1:] or full)[-min(200, max(5, _JUDGED_CELLS // width)) :]
    columns = ([cell for cell in column if not is_missing(cell)] for column in zip(*judged, strict=True))
    numeric = [at for at, cells in enumerate(columns) if 2 * sum(map(is_value, cells)) >= len(cells) > 0]
    return TextLayout(width, numeric, comments)


def _names(fields: list[str], body: list[Record], layout: TextLayout) -> list[str]:
    names = [cell.strip() for cell in fields]
    if len(names) == layout.width - 1 and any(row.fields[-1].strip() for row in body):
        return ["", *names]  # R does not name its column of row names
    return [names[0].lstrip("".join(layout.comments) + " "), *names[1:], ""][: layout.width]


def _header_of_words(top: list[Record], body: list[Record], layout: TextLayout) -> Record | None:
    """Of equals, the first after the last blank line. `top` ends with the first row of `body`."""
    ranks = {}
    for at, (line, fields) in enumerate(top):
        if len(fields) < layout.width - 1 or _filled(fields[layout.width :]):
            continue
        names, row_names = _names(fields, body, layout), [row.fields[0].strip() for row in body if row.line > line]
        is_adjacent = top[at + 1 :] and top[at + 1].line == line + 1
        if len(fields) < layout.width and names[-1] and not (is_adjacent and len(set(row_names)) == len(row_names)):
            continue
        n_numbers, n_words = layout.count(names)
        # An index at the left needs no name.
        n_named = sum(bool(names[column]) or (column < 3 and not any(names[:column])) for column in layout.numeric)
        is_words = n_words > n_numbers and 2 * n_named > len(layout.numeric)
        is_numbered = len(fields) < layout.width > 3 and is_counting(_filled(names))
        if is_words or is_numbered or (layout.numeric and _names_rows_too(names, row_names)):
            is_title = layout.width == 1 and " " in names[0]
            ranks[at] = not _are_units(fields), len(set(names) - {""}), not is_title, line - at, -at
    return top[max(ranks, key=ranks.__getitem__)] if ranks else None


def _names_rows_too(names: list[str], row_names: list[str]) -> bool:
    """As the header of a square matrix does, whose names may be whole numbers."""
    corner, *titles = names[:-1] if names[2:] and not names[-1] else names
    if is_number(corner) or (corner and len(titles) < 2) or any(is_number(t) and not t.isdigit() for t in titles):
        return False
    are_distinct = len(set(titles)) == len(titles) and len(set(row_names)) == len(row_names)
    return are_distinct and len(row_names) >= min(len(titles), 2) > 0 and set(row_names) <= set(titles)


def _commented_header(above: list[Record], layout: TextLayout) -> Record | None:
    """The comment just above the data, as NumPy and SNAP write it, if it has a word for each column."""
    if not above or not layout.is_comment(fields := above[-1].fields):
        return None
    fields = fields[1:] if fields[0] in layout.comments and len(fields) > layout.width else fields
    if len(fields) != layout.width or ":" in fields[0] or any(map(is_number, [fields[0][1:], *fields[1:]])):
        return None
    return Record(above[-1].line, fields)


def _are_units(fields: list[str]) -> bool:
    cells = _filled(fields)
    if all(map(is_missing, cells)) and not (set(cells) == {"-"} and len(cells) < len(fields)):
        return False
    return not any(map(is_number, cells)) and 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in cells) > len(cells)


def _first_row(rows: list[Record], has_header: bool, layout: TextLayout) -> Record | None:
    for at, (_, fields) in enumerate(rows):
        if not has_header and layout.is_count(fields, len(rows) - at - 1):
            return next(iter(rows[at + 1 :]), None)
        if layout.is_data(fields) or not (_are_units(fields) if has_header else layout.is_title(fields)):
            return rows[at]
    return None
