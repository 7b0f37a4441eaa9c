"""Where the edges are in a table: its header, and the columns of their ends and their weight."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import pyarrow as pa

from rsdask.errors import InputError
from rsdask.inputs.location import Location
from rsdask.inputs.naming import unique_names
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.tables.csv import DelimitedTable
from rsdask.inputs.tables.table import Table
from rsdask.inputs.text.fields import Record
from rsdask.inputs.text.numbers import POINT, is_missing, is_number

_UNIX_TIMES = ((6e8, 4e9), (6e11, 4e12))  # seconds and milliseconds since 1989
_NOUN = r"(node|vertex|id|name|label|index|idx)"
_SOURCE = re.compile(rf"({_NOUN} )?(source|src|from|origin|sender|start|tail|ego|parent)( ?{_NOUN})*|u|i")
_TARGET = re.compile(
    rf"({_NOUN} )?(target|tgt|trg|dst|dest|destination|to|receiver|recipient|end|head|alter|child)( ?{_NOUN})*|v|j"
)
_NUMBERED = re.compile(r"(.*?\S) ?([12])|(.+) ([ab])")
_WEIGHT = re.compile(r"(.+ )?weights?( .+)?|w|wt")
_STRENGTH = re.compile(r"(.+ )?(value|count|strength|score|frequency|freq|similarity)")
_TIME = re.compile(r"(.+ )?(time|timestamp|ts|date|year|unixts)")
_IDENTIFIER = re.compile(r"(.+ )?(id|index|key|type|class|label|category|group)|unnamed 0|")
_LENGTH = re.compile(r"(.+ )?(distance|dist|length|cost)( .+)?")
_NO_BREAK = "\N{NO-BREAK SPACE}".encode()
_ATTRIBUTES = re.compile(rb"""(?m)([ ,;|\t])\{(?:(?:.*['"]weight['"]: *(?:np\.\w+\()?([^,)}]*))?.*\})[ \t]*$""")
_REMARK = re.compile(rb"(?m)(?<=[0-9])[ \t]+#(?: .*)?$|^((?:[-+.0-9e]+[ \t]+){2,})#.*|^(?:#|%|//) .*\b[0-9].*")
_WRAPPED = re.compile(rb'(?m)^"?([^\s",;]+(?: [^\s",;]+){1,3})"?[,;]*$')  # as a spreadsheet saves a spaced line again


@dataclass(frozen=True)
class EdgeColumns:
    source: int
    target: int
    weight: int | None
    left_out: dict[str, str]

    @property
    def used(self) -> list[int]:
        return [self.source, self.target] + ([] if self.weight is None else [self.weight])


def cells_of(column: pa.Array) -> list[str]:
    """The cells that are not missing, as text."""
    return [str(cell) for cell in column.to_pylist() if cell is not None and not is_missing(str(cell))]


def choose_columns(table: Table, options: ReadOptions) -> EdgeColumns:
    if options.id_column is not None:
        raise InputError("An edge list names its nodes in two columns; use --columns SOURCE,TARGET, not --id-column.")
    names, select = unique_names(table.names), table.columns.select
    reasons = dict.fromkeys(select([name for name in options.exclude if name != "weight"], "--exclude"), "excluded")
    if table.index is not None and len(names) > 2 and not options.columns:
        reasons[table.index] = "the index"
    cells = [cells_of(column) for column in table.head()]
    if options.columns:
        chosen = [at for at in select(options.columns, "--columns") if at not in reasons]
        if len(chosen) not in (2, 3):
            raise InputError("For an edge list, --columns names the source, the target and perhaps the weight.")
        source, target, weight = chosen[0], chosen[1], chosen[2] if len(chosen) == 3 else None
    else:
        source, target = _ends(table, [at for at in range(len(names)) if at not in reasons])
        others = [at for at in range(len(names)) if at not in (source, target, *reasons)]
        weight = None if "weight" in options.exclude else _weight(table, others, cells, reasons)
    weight = None if "weight" in options.exclude else weight
    left_out = {
        names[at]: reasons.get(at, "not part of an edge (--columns chooses)")
        for at in range(len(names))
        if at not in (source, target, weight) and (cells[at] or (table.has_header and table.names[at]))
    }
    return EdgeColumns(source, target, weight, left_out)


def _ends(table: Table, usable: list[int]) -> tuple[int, int]:
    names = [table.names[at] for at in usable]
    if table.has_header and (ends := _named_ends(names) or _numbered_ends(names)):
        return usable[ends[0]], usable[ends[1]]
    if table.has_header and len(usable) > 2 and names[0].lower() in ("", "id", "index", "unnamed: 0"):
        usable, names = usable[1:], names[1:]
    if len(usable) < 2 or _weight_rank(names[1]) == 2:
        raise InputError(f"{table.name} has one column of nodes at most, and an edge needs two nodes.")
    if table.has_header and len(list(filter(None, names))) > 3 and not any(map(_weight_rank, names[2:3])):
        raise InputError(
            f"{table.name} has {len(names)} columns, and none are called source and target.",
            "If it is an edge list, name them with --columns SOURCE,TARGET[,WEIGHT]; if its rows are points, leave "
            "out --network.",
        )
    return usable[0], usable[1]


def _weight(table: Table, others: list[int], cells: list[list[str]], reasons: dict[int, str]) -> int | None:
    numeric = [at for at in others if 2 * sum(map(is_number, cells[at])) > len(cells[at])]
    ranked = [at for at in others if _weight_rank(table.names[at]) > (at not in numeric) and cells[at]]
    if ranked:
        return max(ranked, key=lambda at: _weight_rank(table.names[at]))
    for at in numeric:
        why = _why_no_weight(table.names[at]) if table.has_header and (table.names[at] or at == 0) else None
        if why := why or ("it looks like Unix time" if _are_times(cells[at]) else None):
            reasons[at] = f"{why} (--columns would make it the weight)"
    candidates = [at for at in numeric if at not in reasons]
    if len(candidates) > 1:
        shown = ", ".join(table.names[at] or str(at + 1) for at in candidates[:5])
        raise InputError(
            f"In {table.name}, any of the columns {shown} could be the weight.",
            "Choose with --columns SOURCE,TARGET[,WEIGHT], or ignore them with --exclude weight.",
        )
    return candidates[0] if candidates else None


def _are_times(cells: list[str]) -> bool:
    values = [POINT.parse(cell) or 0 for cell in cells]
    return any(all(low <= value <= high for value in values) for low, high in _UNIX_TIMES)


def _words(name: str) -> str:
    """In lower case and apart: "from node id" for FromNodeId or from_node_id."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:100]).lower()))


def _named_ends(names: list[str]) -> tuple[int, int] | None:
    """The positions of headers such as source and target."""
    sources, targets = (
        [at for at, name in enumerate(names) if end.fullmatch(_words(name))] for end in (_SOURCE, _TARGET)
    )
    return (sources[0], targets[0]) if sources and targets else None


def _numbered_ends(names: list[str]) -> tuple[int, int] | None:
    """The positions of headers such as protein1 and protein2, or "gene A" and "gene B"."""
    first_of: dict[str, int] = {}
    for at, name in enumerate(names):
        if (match := _NUMBERED.fullmatch(_words(name))) and not (stem := match[1] or match[3]).isdigit():
            if (match[2] or match[4]) in "1a":
                first_of[stem] = at
            elif stem in first_of:
                return first_of[stem], at
    return None


def _weight_rank(name: str) -> int:
    """2 for a header that says weight, 1 for one that suggests it, else 0."""
    return 2 if _WEIGHT.fullmatch(_words(name)) else int(bool(_STRENGTH.fullmatch(_words(name))))


def _why_no_weight(name: str) -> str | None:
    """Why a numeric column of this name is not the strength of a tie."""
    if _TIME.fullmatch(_words(name)):
        return "a time"
    if _LENGTH.fullmatch(_words(name)):
        return "a length, and a weight must grow with closeness"
    return "an id or a class" if _IDENTIFIER.fullmatch(_words(name)) else None


class EdgeText(DelimitedTable):
    format = "edge list"
    comments = ("#", "%", "//")
    short_rows = True

    def __init__(self, location: Location, options: ReadOptions) -> None:
        super().__init__(location, options, _find_header, "Write one edge a line, not a list of neighbours")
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
        if (ends := _named_ends(fields) or _numbered_ends(fields)) and not any(map(is_number, fields)):
            first, second = (fields[end].strip() for end in ends)
            alike = r"\w" if len(first) == 1 else "" if _named_ends(fields) else re.escape(first[:-1]) + r"(\d+|\w)"
            cells = {row.fields[end].strip() for row in rows[at + 1 :] if row.fields != fields for end in ends}
            if not any(cell in (first, second) or (cell and re.fullmatch(alike, cell)) for cell in cells):
                return rows[at]
    first_row, later = rows[0].fields, {cell for row in rows[1:] for cell in row.fields}
    gaps = [at for at in range(1, len(rows[:20])) if rows[at].line > rows[at - 1].line + 1]
    is_set_off = gaps == [1] and len(rows) > 3 and not numeric and not later.intersection(first_row)
    return rows[0] if is_set_off or (not first_row[0].strip() and len(first_row) > 2 and "" not in later) else None
