"""Which columns of a table are an edge's ends and its weight, by their headers and their cells."""

import re
from dataclasses import dataclass

import pyarrow as pa

from rsdask.errors import InputError
from rsdask.inputs.naming import Columns, unique_names
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.tables.table import Table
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
    names = unique_names(table.names)
    select = Columns(names, table.name).select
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
    if table.has_header and (ends := named_ends(names) or numbered_ends(names)):
        return usable[ends[0]], usable[ends[1]]
    if table.has_header and len(usable) > 2 and names[0].lower() in ("", "id", "index", "unnamed: 0"):
        usable, names = usable[1:], names[1:]
    if len(usable) < 2 or weight_rank(names[1]) == 2:
        raise InputError(f"{table.name} has one column of nodes at most, and an edge needs two nodes.")
    if table.has_header and len(list(filter(None, names))) > 3 and not any(map(weight_rank, names[2:3])):
        raise InputError(
            f"{table.name} has {len(names)} columns, and none are called source and target.",
            "If it is an edge list, name them with --columns SOURCE,TARGET[,WEIGHT]; if its rows are points, leave "
            "out --network.",
        )
    return usable[0], usable[1]


def _weight(table: Table, others: list[int], cells: list[list[str]], reasons: dict[int, str]) -> int | None:
    numeric = [at for at in others if 2 * sum(map(is_number, cells[at])) > len(cells[at])]
    ranked = [at for at in others if weight_rank(table.names[at]) > (at not in numeric) and cells[at]]
    if ranked:
        return max(ranked, key=lambda at: weight_rank(table.names[at]))
    for at in numeric:
        why = why_no_weight(table.names[at]) if table.has_header and (table.names[at] or at == 0) else None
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


def named_ends(names: list[str]) -> tuple[int, int] | None:
    """The positions of headers such as source and target."""
    sources, targets = (
        [at for at, name in enumerate(names) if end.fullmatch(_words(name))] for end in (_SOURCE, _TARGET)
    )
    return (sources[0], targets[0]) if sources and targets else None


def numbered_ends(names: list[str]) -> tuple[int, int] | None:
    """The positions of headers such as protein1 and protein2, or "gene A" and "gene B"."""
    first_of: dict[str, int] = {}
    for at, name in enumerate(names):
        if (match := _NUMBERED.fullmatch(_words(name))) and not (stem := match[1] or match[3]).isdigit():
            if (match[2] or match[4]) in "1a":
                first_of[stem] = at
            elif stem in first_of:
                return first_of[stem], at
    return None


def weight_rank(name: str) -> int:
    """2 for a header that says weight, 1 for one that suggests it, else 0."""
    return 2 if _WEIGHT.fullmatch(_words(name)) else int(bool(_STRENGTH.fullmatch(_words(name))))


def why_no_weight(name: str) -> str | None:
    """Why a numeric column of this name is not the strength of a tie."""
    if _TIME.fullmatch(_words(name)):
        return "a time"
    if _LENGTH.fullmatch(_words(name)):
        return "a length, and a weight must grow with closeness"
    return "an id or a class" if _IDENTIFIER.fullmatch(_words(name)) else None
