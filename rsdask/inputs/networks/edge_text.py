"""An edge list in text, as a table. Unlike a table of measurements it may be all words, and its rows uneven."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace

import pyarrow as pa

from rsdask.errors import InputError
from rsdask.inputs.arrow_arrays import Piece, strings
from rsdask.inputs.location import Location
from rsdask.inputs.naming import argument, positional
from rsdask.inputs.networks.edge_columns import named_ends, numbered_ends
from rsdask.inputs.options import WHITESPACE, ReadOptions
from rsdask.inputs.tables.table import Table
from rsdask.inputs.text.delimited import Delimited
from rsdask.inputs.text.fields import Record
from rsdask.inputs.text.layout import Layout
from rsdask.inputs.text.numbers import is_missing, is_number

_LEADING_ROWS = 20
_NO_BREAK = "\N{NO-BREAK SPACE}".encode()
_QUOTED_OR_BRACED = re.compile(r'"[^"]*"|\{.*\}|\s#\s.*|^\S+\s+\S+\s+\d+,\d+\s*$')
_WEIGHT_ENTRY = re.compile(r"""['"]weight['"]:\s*(?:np\.\w+\()?([^,)}]*)""")
_NUMBER_AND_REMARK = re.compile(r"\s*([-+.0-9eE]+)\s+#.*")


class EdgeLines(Delimited):
    """Rows may stop short, end in a remark, or carry NetworkX's {'weight': 2}.

    wrapper : each line is the first cell of a table with this separator, as when a spreadsheet has saved it again.
    """

    def __init__(self, location: Location, options: ReadOptions, comments: str, wrapper: str | None = None) -> None:
        self.wrapper, self.delimiter = wrapper, options.delimiter or ""
        super().__init__(location, options, comments)
        self.suspect_comments: set[int] = set()

    def first_records(self) -> list[Record]:
        return [Record(line, self._plain(fields)) for line, fields in self._first_records if fields != [""]]

    def is_comment(self, fields: list[str]) -> bool:
        return fields[0].lstrip().startswith((*self.comments, "// ")) or fields[0] in ("#", "//")

    def _plain(self, fields: list[str]) -> list[str]:
        if self.is_comment(fields):
            return fields
        for at, cell in enumerate(fields[1:], 1):
            if at > 1 and cell.startswith("{") and fields[-1].rstrip().endswith("}"):
                entry = _WEIGHT_ENTRY.search(self.delimiter.join(fields[at:]))
                return [*fields[:at], entry[1]] if entry else fields[:at]
            if at > 1 and cell.startswith("#") and (cell[1:2] in " " or self.delimiter == WHITESPACE):
                return fields[:at]
            if "#" in cell and (remarked := _NUMBER_AND_REMARK.fullmatch(cell)):
                return [*fields[:at], remarked[1]]
        return fields

    def _lines_from(self, n_bytes: int, first_line: int) -> Iterator[tuple[int, bytes]]:
        for line, chunk in super()._lines_from(n_bytes, first_line):
            if self.wrapper is not None:
                first_cell = rb'(?m)^(?:"((?:[^"\n]|"")*)"|([^\n%s]*)).*' % re.escape(self.wrapper.encode())
                chunk = re.sub(first_cell, lambda cell: cell[2] or (cell[1] or b"").replace(b'""', b'"'), chunk)
            if self.delimiter == WHITESPACE and _NO_BREAK in chunk:  # beside real spaces it is part of a name
                chunk = re.sub(rb"(?m)^[^ \t\n]+$", lambda found: found[0].replace(_NO_BREAK, b" "), chunk)
            yield line, chunk

    def _regular(self, chunk: bytes) -> bytes | None:
        unusual = any(mark in chunk for mark in (b"#", b"{", b"// "))
        return None if unusual else super()._regular(chunk)

    def _rows(self, records: list[Record]) -> list[Record]:
        width, rows = self.layout.width, []
        for line, given in records:
            if self.is_comment(given):
                if len(given) == width and given[0][1:2].isalpha():
                    self.suspect_comments.add(line)
                continue
            if given == [""]:
                continue
            fields = self._plain(given)
            if "".join(fields[width:]).strip():
                raise self._ragged(line, fields)
            rows.append(Record(line, (fields + [""] * width)[:width]))
        return rows


class EdgeText(Table):
    format = "edge list"

    def __init__(self, location: Location, options: ReadOptions) -> None:
        super().__init__()
        self.name, self._location = location.name, location
        self._lines = _open_lines(location, options)
        self.delimiter = self._lines.delimiter
        records = self._lines.first_records()
        body = [record for record in records if not self._lines.is_comment(record.fields)]
        if not body:
            raise InputError(f"{self.name} holds no edges.")
        header, rows = _split_off_heading(body, options.header)
        if not rows:
            raise InputError(f"{self.name} holds no edges, only a header.", "If that line is an edge, add --header no.")
        width = max(len(row.fields) for row in rows)
        if header is None and options.header != "no":
            header = _commented_header(records, rows[0].line, width, self._lines.comments)
        self.has_header = header is not None
        self.names = _names(header, rows) if header else [positional(at) for at in range(width)]
        self.first_line = rows[0].line
        self._lines.layout = Layout(None, len(self.names), self.first_line)
        below = header.line + 1 if header in body else self.first_line
        self._head = self._lines._rows([record for record in records if record.line >= below])
        self._check_shape(rows)
        if titles := [str(line) for line, _ in body if line < self.first_line and (not header or line != header.line)]:
            self.notes.append(f"Skipped as titles above the edges: line {', '.join(titles)}.")

    def head(self) -> list[pa.Array]:
        return [strings(column) for column in zip(*(row.fields for row in self._head), strict=True)]

    def estimate_rows(self) -> int:
        return count_marks(self._location, b"\n") or count_marks(self._location, b"\r")

    def parts(
        self, max_bytes: int, wanted: Collection[int], numeric: Collection[int] = (), decimal: str = "."
    ) -> Iterator[Callable[[], Piece]]:
        yield from self._lines.parts(max_bytes, numeric, decimal)
        self.warnings += self._lines.text.warnings
        if suspects := self._lines.suspect_comments:
            self.warnings.append(
                f"Line {min(suspects)} of {self.name} was skipped as a comment, but has the form of an edge "
                f"({len(suspects):,} such lines). If a node's name begins with # or %, rename it."
            )

    def _check_shape(self, rows: list[Record]) -> None:
        widths = {_filled(row.fields) for row in rows}
        if not self.has_header and max(widths) < 2:
            raise InputError(
                f"{self.name} has one field a line, and an edge needs two nodes.",
                "If they are there, give --delimiter.",
            )
        if not self.has_header and len({len(row.fields) for row in rows} - {1}) > 2:
            raise InputError(
                f"The lines of {self.name} have from {min(widths)} to {max(widths)} fields.",
                "Write one edge a line, not a list of neighbours, and quote names that hold the separator or give "
                "--delimiter.",
            )


def count_marks(location: Location, mark: bytes) -> int:
    """About how often `mark` occurs, in one quick pass."""
    with location.open() as file:
        return sum(block.count(mark) for block in iter(lambda: file.read(2**22), b""))


def _open_lines(location: Location, options: ReadOptions) -> EdgeLines:
    lines = EdgeLines(location, options, "#%")
    if options.delimiter is None and (mark := _evident_delimiter(lines._head(), lines.delimiter)) != lines.delimiter:
        lines = EdgeLines(location, replace(options, delimiter=mark), "#%")
    if options.delimiter is None and _is_wrapped([record.fields for record in lines.sample]):
        wrapper = "," if lines.delimiter == WHITESPACE else lines.delimiter
        has_more = any(_filled(record.fields) > 1 for record in lines.sample)
        lines = EdgeLines(location, replace(options, delimiter=WHITESPACE), "#%", wrapper)
        if has_more:
            lines.text.warn(
                f"In {location.name}, the words before the first {wrapper!r} were read as an edge, and the rest of "
                f"each line was left out. If they name one node, give --delimiter {argument(wrapper)}."
            )
    cells = [record.fields for record in lines._first_records if len(record.fields) > 1]
    if 2 * sum(bool(re.match(r"#\w", row[0]) or re.match(r"#\w", row[1])) for row in cells) > len(cells) > 3:
        return EdgeLines(location, replace(options, delimiter=lines.delimiter), "%", lines.wrapper)  # hashtags
    return lines


def _is_wrapped(rows: list[list[str]]) -> bool:
    """Whether the first cell of each row is a whole edge, and not a node with a name of two words."""
    edges = [words for row in rows if 2 <= len(words := row[0].split()) <= 4]
    rest = {cell.strip() for row in rows for cell in row[1:]} - {""}
    if not edges or len(edges) < 0.8 * len(rows):
        return False
    if not rest:
        return True
    if len(edges) < 5 or any(map(is_number, rest)) or any(row[0].strip() in rest for row in rows):
        return False
    sources, targets = ({words[side] for words in edges} for side in (0, 1))
    is_distinct = len(set(map(tuple, edges))) > 0.9 * len(edges)
    return is_distinct and len(sources & targets) > max(1, 0.3 * min(len(sources), len(targets)))


def _evident_delimiter(head: str, detected: str) -> str:
    """Tables are judged by their numbers, which misleads on names such as Team 1 or "Li, A"."""
    lines = [_QUOTED_OR_BRACED.sub("x", line[:1000]) for line in head.split("\n") if line[:1] not in "#%"]
    usual = [mark for mark in "\t;|, " if lines and sum(mark in line for line in lines) >= 0.8 * len(lines)]
    if detected == WHITESPACE:
        return next((mark for mark in usual if mark in ";|,"), detected)
    return WHITESPACE if usual == [WHITESPACE] and not any(detected in line for line in lines) else detected


def _filled(fields: list[str]) -> int:
    return max((at + 1 for at, cell in enumerate(fields) if cell.strip()), default=0)


def _split_off_heading(body: list[Record], header: str) -> tuple[Record | None, list[Record]]:
    """The header, if any, and the rows from the first edge on."""
    if header != "auto":
        return (body[0], body[1:]) if header == "yes" else (None, body)
    usual = Counter(_filled(row.fields) for row in reversed(body)).most_common(1)[0][0]
    later = [row.fields for row in body[len(body) // 2 :][:200] if _filled(row.fields) == usual]
    numeric = [at for at in range(usual) if 0 < 0.9 * len(later) <= sum(is_number(row[at]) for row in later)]
    for at, row in enumerate(body[:_LEADING_ROWS]):
        if _names_its_columns(row.fields, body[at + 1 :]):
            return row, body[at + 1 :]
    start = next((at for at, row in enumerate(body[:_LEADING_ROWS]) if _is_edge(row.fields, usual, numeric)), 0)
    if start == 0 and _is_title(body):
        return None, body[1:]
    widths = (usual, usual - 1) if usual > 2 and _has_row_names(body[start:]) else (usual,)
    named = [row for row in body[:start] if _filled(row.fields) in widths]
    return (named[-1] if named else None), body[start:]


def _is_title(body: list[Record]) -> bool:
    """Words that name no node below, set off by the only blank line."""
    lines, words = [row.line for row in body[:_LEADING_ROWS]], {cell.strip() for cell in body[0].fields} - {""}
    if len(lines) < 4 or lines[1] - lines[0] < 2 or lines[-1] - lines[1] != len(lines) - 2:
        return False
    return not any(map(is_number, words)) and not any(cell.strip() in words for row in body[1:] for cell in row.fields)


def _names_its_columns(fields: list[str], below: list[Record]) -> bool:
    """Headers such as source,target or node1,node2, unless the nodes below have names of just that kind."""
    ends = named_ends(fields) or numbered_ends(fields)
    if ends is None or any(is_number(cell) for cell in fields) or (below and len(fields) > len(below[0].fields) + 2):
        return False
    first, second = (fields[at].strip() for at in ends)
    stem = first[:-1] if named_ends(fields) is None else None
    cells = {cell.strip() for row in below for cell in row.fields[: max(ends) + 1]}
    if first in cells and second in cells and any(row.fields == fields for row in below):
        return True  # files put end to end
    alike = re.compile(re.escape(stem) + r"(\d+|\w)" if stem else r"\w" if len(first) == 1 else r"(?!)")
    return not any(cell in (first, second) or (not cell.isdigit() and alike.fullmatch(cell)) for cell in cells)


def _is_edge(fields: list[str], usual: int, numeric: list[int]) -> bool:
    n_filled = _filled(fields)
    if not fields[0].strip():
        return False
    cells = [(at, fields[at]) for at in numeric if at < n_filled and not is_missing(fields[at])]
    if any(at > 1 and not is_number(cell) for at, cell in cells):
        return any(is_number(cell) for _, cell in cells) and n_filled == usual
    if ends := [cell for at, cell in cells if at < 2]:
        return any(map(is_number, ends)) if n_filled == usual else all(map(is_number, ends))
    return (
        n_filled == usual or (n_filled == usual - 1 == 2 and bool(numeric)) or (n_filled == 3 and is_number(fields[2]))
    )


def _commented_header(records: list[Record], first_line: int, width: int, marks: str) -> Record | None:
    """As in "# FromNodeId ToNodeId", just above the edges."""
    for line, fields in [record for record in records if record.line < first_line][-1:]:
        names = [cell for cell in (fields[0].lstrip(marks + " "), *fields[1:]) if cell]
        if len(names) == width and (named_ends(names) or numbered_ends(names)):
            return Record(line, names)
    return None


def _has_row_names(rows: list[Record]) -> bool:
    """R writes them without a header; they never repeat."""
    return len({row.fields[0].strip() for row in rows}) == len(rows)


def _names(header: Record, rows: list[Record]) -> list[str]:
    names = [cell.strip() for cell in header.fields]
    width = max(len(row.fields) for row in rows)
    if len(names) == width - 1 and _filled(rows[0].fields) == width and _has_row_names(rows):
        return ["", *names]
    return names + [""] * (width - len(names))
