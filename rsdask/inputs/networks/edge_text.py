"""An edge list in text. Unlike a table of measurements it may be all words, and its rows may stop short."""

import re
from collections.abc import Callable
from dataclasses import replace

from rsdask.errors import InputError
from rsdask.inputs.location import Location
from rsdask.inputs.networks.edge_columns import named_ends, numbered_ends
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.tables.csv import DelimitedTable
from rsdask.inputs.text.fields import Record
from rsdask.inputs.text.numbers import is_number

_NO_BREAK = "\N{NO-BREAK SPACE}".encode()
_ATTRIBUTES = re.compile(rb"""(?m)([ ,;|\t])\{(?:(?:.*['"]weight['"]: *(?:np\.\w+\()?([^,)}]*))?.*\})[ \t]*$""")
_REMARK = re.compile(rb"(?m)(?<=[0-9])[ \t]+#(?: .*)?$|^((?:[-+.0-9e]+[ \t]+){2,})#.*|^(?:#|%|//) .*\b[0-9].*")
_WRAPPED = re.compile(rb'(?m)^"?([^\s",;]+(?: [^\s",;]+){1,3})"?[,;]*$')  # as a spreadsheet saves a spaced line again


class EdgeText(DelimitedTable):
    format = "edge list"
    comments = ("#", "%", "//")
    short_rows = True
    ragged_cure = "Write one edge a line, not a list of neighbours"

    def __init__(self, location: Location, options: ReadOptions) -> None:
        super().__init__(location, options, _find_header)
        if not self.rows:
            raise InputError(
                f"{self.name} holds no edges.", "If its header is an edge, add --header no." * self.has_header
            )
        lines = {row.line for row in self.rows}
        widths = {len(fields) for line, fields in self.records if line in lines}
        if len(widths - {1}) > 2 and not self.has_header:
            raise InputError(f"The lines of {self.name} have up to {max(widths)} fields.", f"{self.ragged_cure}.")
        above = {line: fields for line, fields in self.records if line < self.layout.first_line and not self.has_header}
        while re.fullmatch(r"\w\S*", " ".join(above.get(self.layout.first_line - 1, ())).strip()):
            self.layout = replace(self.layout, first_line=self.layout.first_line - 1)  # a lone node is no title
            self.notes = []

    def tidier(self, head: bytes, delimiter: str | None) -> Callable[[bytes], bytes]:
        """Remarks go, and NetworkX's {'weight': 2} becomes 2."""
        is_wrapped = delimiter is None and 2 * len(_WRAPPED.findall(head.replace(_NO_BREAK, b" "))) > head.count(b"\n")

        def tidy(chunk: bytes) -> bytes:
            if is_wrapped and _NO_BREAK in chunk:  # beside real spaces it is part of a name
                chunk = re.sub(rb"(?m)^[^ \t\n]+$", lambda line: line[0].replace(_NO_BREAK, b" "), chunk)
            if is_wrapped and any(mark in chunk for mark in b'",;'):
                chunk = _WRAPPED.sub(rb"\1", chunk)
            if b"{" in chunk:
                chunk = _ATTRIBUTES.sub(lambda found: found[1] + found[2] if found[2] else b"", chunk)
            return (
                _REMARK.sub(rb"\1", chunk)
                if b"#" in chunk or b"%" in chunk or (b"/" in chunk and b"// " in chunk)
                else chunk
            )

        return tidy

    def estimate_rows(self) -> int:
        return count_marks(self.location, b"\n") or count_marks(self.location, b"\r")


def count_marks(location: Location, mark: bytes) -> int:
    """About how often `mark` occurs, in one quick pass."""
    with location.open() as file:
        return sum(block.count(mark) for block in iter(lambda: file.read(2**22), b""))


def _find_header(rows: list[Record], numeric: list[int], name: str) -> Record | None:
    """Names such as source,target or node1,node2 unless nodes are called so; or a row set off from the rest."""
    for at, (_, fields) in enumerate(rows[:20]):
        if (ends := named_ends(fields) or numbered_ends(fields)) and not any(map(is_number, fields)):
            first, second = (fields[end].strip() for end in ends)
            alike = r"\w" if len(first) == 1 else "" if named_ends(fields) else re.escape(first[:-1]) + r"(\d+|\w)"
            cells = {row.fields[end].strip() for row in rows[at + 1 :] if row.fields != fields for end in ends}
            if not any(cell in (first, second) or (cell and re.fullmatch(alike, cell)) for cell in cells):
                return rows[at]
    first_row, later = rows[0].fields, {cell for row in rows[1:] for cell in row.fields}
    gaps = [at for at in range(1, len(rows[:20])) if rows[at].line > rows[at - 1].line + 1]
    is_set_off = gaps == [1] and len(rows) > 3 and not numeric and not later.intersection(first_row)
    return rows[0] if is_set_off or (not first_row[0].strip() and len(first_row) > 2 and "" not in later) else None
