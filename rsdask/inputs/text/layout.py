"""Where a table begins, by one rule.

The last sampled rows show the table's shape, and the data begin at the first row of that shape. The header is the row
above that names the most columns; if there is none, the first row itself is judged. Titles and units are skipped, and
any other line is read as data, and so refused if it is none.
"""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from rsdask.errors import InputError
from rsdask.inputs.options import MAX_TABLE_COLUMNS, check_limit
from rsdask.inputs.text.fields import Record
from rsdask.inputs.text.numbered_header import is_counting, numbered_header
from rsdask.inputs.text.numbers import is_missing, is_number, is_value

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
    """The shape is the `width`, the `numeric` columns and what begins `comments`; it tells kinds of lines apart."""

    width: int
    numeric: list[int]
    comments: tuple[str, ...]
    names: list[str] | None = None
    first_line: int = 1
    notes: list[str] = field(default_factory=list)

    def count(self, fields: list[str]) -> tuple[int, int]:
        """How many numbers and how many words a row has where numbers belong."""
        cells = [fields[at] for at in self.numeric if not is_missing(fields[at])]
        n_numbers = sum(map(is_value, cells))
        return n_numbers, len(cells) - n_numbers

    def is_data(self, fields: list[str]) -> bool:
        if len(fields) != self.width:
            return False
        if self.numeric:
            return 2 * self.count(fields)[0] > len(self.numeric)
        return all(map(str.strip, fields[1:-1])) and len(_filled(fields)) >= min(2, self.width)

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

    def is_title(self, fields: list[str], stands_alone: bool) -> bool:
        """Words, in a line of another width or with empty cells. One word before gaps may name a row, unless a
        blank line follows it.
        """
        words = " ".join(fields).split()
        if len(fields) != self.width:
            return 2 * sum(map(is_number, words)) <= len(words)
        n_numbers, n_words = self.count(fields)
        is_phrase = len(_filled(fields)) == 1 < len(words)
        return not n_numbers and len(_filled(fields)) < self.width and (n_words > 0 or is_phrase or stands_alone)

    def is_size(self, fields: list[str], n_below: int) -> bool:
        """The line "rows columns" of word2vec, or the "rows" of PHYLIP."""
        is_short = len(fields) <= 2 < self.width and all(re.fullmatch("[0-9]{1,12}", cell) for cell in fields)
        return is_short and fields[-1] in (str(self.width), str(self.width - 1)) and int(fields[0]) >= n_below


def find_layout(
    records: list[Record],
    header: str,
    name: str,
    comments: tuple[str, ...] = (),
    find_header: FindHeader = numbered_header,
) -> TextLayout:
    """The layout shown by the first records of a table. `header` is "auto", "yes" or "no"."""
    shape = _shape(records, name, comments)
    rows = [record for record in records if not shape.is_comment(record.fields)]
    last_resort = max(0, len(rows) - 1) if shape.numeric else 0
    start = next((at for at, row in enumerate(rows) if shape.is_data(row.fields)), last_resort)
    body = [row for row in rows[start:] if len(row.fields) == shape.width]

    head = None if header == "no" else _header_above(rows[: start + 1], body, shape)
    if head and header == "auto":
        _refuse_title_as_header(head, body, shape, name, find_header)
    elif not head and body and header == "yes":
        head = body[0]
    elif not head and body and header == "auto":
        head = find_header(body, shape.numeric, name) or _commented_header(records, body[0], shape)

    first = _first_row([row for row in rows if not head or row.line > head.line], head is not None, shape)
    first_line = first.line if first else records[-1].next_line
    notes = [] if head else ["There is no header row, so columns go by position, from 1."]
    if skipped := [line for line, _ in records if line < first_line and not (head and line == head.line)]:
        shown = ", ".join(map(str, skipped)) if len(skipped) < 6 else f"{skipped[0]} to {skipped[-1]}"
        notes.append(f"Skipped above the data, as titles, comments or units: line{'s' * (len(skipped) > 1)} {shown}.")
    return replace(shape, names=head and _names(head.fields, body, shape), first_line=first_line, notes=notes)


def _shape(records: list[Record], name: str, comments: tuple[str, ...]) -> TextLayout:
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


def _header_above(top: list[Record], body: list[Record], shape: TextLayout) -> Record | None:
    """Of the rows that name the columns, the one with most names. `top` ends with the first row of `body`."""
    ranks = {}
    for at, (line, fields) in enumerate(top):
        if len(fields) < shape.width - 1 or _filled(fields[shape.width :]):
            continue
        names, row_names = _names(fields, body, shape), [row.fields[0].strip() for row in body if row.line > line]
        is_from_r = len(fields) < shape.width and bool(names[-1])
        if is_from_r and not (_are_distinct(row_names) and any(row.line == line + 1 for row in top[at + 1 : at + 2])):
            continue
        is_numbered = is_from_r and len(fields) > 2 and is_counting(names[1:])
        if _are_words(names, shape) or is_numbered or (shape.numeric and _name_rows_too(names, row_names)):
            may_be_title = shape.width == 1 and " " in names[0]
            # Of equals, the first after the last blank line, so that a damaged row below it is refused.
            ranks[at] = not _are_units(fields), len(set(_filled(names))), not may_be_title, line - at, -at
    return top[max(ranks, key=ranks.__getitem__)] if ranks else None


def _names(fields: list[str], body: list[Record], shape: TextLayout) -> list[str]:
    """One for each column. R gives none to its row names, and a header may lack the separator that ends each row."""
    names = [cell.strip() for cell in fields]
    if len(names) == shape.width - 1 and any(row.fields[-1].strip() for row in body):
        return ["", *names]
    return [names[0].lstrip("".join(shape.comments) + " "), *names[1:], ""][: shape.width]


def _are_words(names: list[str], shape: TextLayout) -> bool:
    """Above most columns of numbers. An index at the left needs no name."""
    n_numbers, n_words = shape.count(names)
    n_named = sum(bool(names[at]) or (at < 3 and not any(names[:at])) for at in shape.numeric)
    return n_words > n_numbers and 2 * n_named > len(shape.numeric)


def _name_rows_too(names: list[str], row_names: list[str]) -> bool:
    """As the header of a square matrix does. Its names may be whole numbers; fractions are its first distances."""
    if is_number(names[0]) or any(is_number(cell) and not cell.isdigit() for cell in names):
        return False
    are_enough = len(row_names) > 1 or names == ["", *row_names]
    return are_enough and _are_distinct(row_names) and set(row_names) <= set(names[1:])


def _refuse_title_as_header(
    head: Record, body: list[Record], shape: TextLayout, name: str, find_header: FindHeader
) -> None:
    """A title can have as many words as there are columns, or one fewer, as a header from R has."""
    body = [row for row in body if row.line > head.line]
    firsts = [row.fields[0] for row in body if len(row.fields) > len(head.fields) and row.fields[-1].strip()]
    if 2 * sum(is_number(cell) and bool(re.search("[.,]", cell)) for cell in firsts) > len(body):
        other = "a header that leaves out a first column of row names"
    elif body[1:] and shape.numeric and _is_loose(head, body, shape) and _may_be_header(body, shape, find_header):
        other = f"the header, with line {body[0].line} as the first row"
    else:
        return
    raise InputError(
        f"Line {head.line} of {name} could be a title, or {other}.",
        f"For a title, give --skip-rows {head.line}; for a header, --header yes.",
    )


def _is_loose(head: Record, body: list[Record], shape: TextLayout) -> bool:
    """Whether it leaves a column without a name, or stands further from the rows than they do from each other."""
    first, second = body[:2]
    has_all_names = len(head.fields) == shape.width and len(_filled(head.fields[1:])) >= len(_filled(first.fields[1:]))
    return not has_all_names or first.line - head.next_line > second.line - first.next_line


def _may_be_header(body: list[Record], shape: TextLayout, find_header: FindHeader) -> bool:
    try:
        return find_header(body, shape.numeric, "") is not None
    except InputError:
        return True


def _commented_header(records: list[Record], first: Record, shape: TextLayout) -> Record | None:
    """The comment just above the data, as NumPy and SNAP write it, if it has a word for each column."""
    above = [record for record in records if record.line < first.line]
    if not above or not shape.is_comment(fields := above[-1].fields):
        return None
    if fields[0] in shape.comments and len(fields) > shape.width:
        fields = fields[1:]
    if len(fields) != shape.width or ":" in fields[0] or any(map(is_number, [fields[0][1:], *fields[1:]])):
        return None
    return Record(above[-1].line, fields)


def _first_row(rows: list[Record], has_header: bool, shape: TextLayout) -> Record | None:
    """Below a header only units are skipped; without one, titles and a line of sizes are."""
    for at, (line, fields) in enumerate(rows):
        if not has_header and shape.is_size(fields, len(rows) - at - 1):
            return next(iter(rows[at + 1 :]), None)
        stands_alone = len(_filled(fields)) == 1 and any(row.line > line + 1 for row in rows[at + 1 : at + 2])
        is_skipped = _are_units(fields) if has_header else shape.is_title(fields, stands_alone)
        if shape.is_data(fields) or not is_skipped:
            return rows[at]
    return None


def _are_units(fields: list[str]) -> bool:
    """Dashes in every cell are gaps; beside empty cells they say that there is no unit."""
    cells = _filled(fields)
    if all(map(is_missing, cells)) and not (set(cells) == {"-"} and len(cells) < len(fields)):
        return False
    return not any(map(is_number, cells)) and 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in cells) > len(cells)


def _filled(fields: list[str]) -> list[str]:
    return list(filter(None, map(str.strip, fields)))


def _are_distinct(cells: list[str]) -> bool:
    return len(set(cells)) == len(cells)
