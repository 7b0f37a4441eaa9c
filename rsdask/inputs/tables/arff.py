"""Weka's ARFF, dense or sparse."""

import re
from collections.abc import Callable, Collection, Iterator
from itertools import islice

import pyarrow as pa

from rsdask.errors import InputError
from rsdask.inputs.arrow_arrays import Piece
from rsdask.inputs.limits import MAX_TABLE_COLUMNS, check_limit
from rsdask.inputs.location import Location
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.tables.table import Table, parts_of, sample_rows
from rsdask.inputs.text.decoding import Text
from rsdask.inputs.text.fields import Record, piece_of

_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\S.*)", re.IGNORECASE)
_TOKEN = re.compile(rf"{_QUOTED}|%.*|[,{{}}]|[^\s,{{}}%]+")
_NUMERIC_TYPES = ("numeric", "real", "integer")


class ArffTable(Table):
    format = "arff"

    def __init__(self, location: Location, options: ReadOptions) -> None:
        super().__init__()
        self.location, self.name = location, location.name
        self._text = Text(location, options.encoding)
        self.warnings = self._text.warnings
        self.names = []
        self._defaults: list[str] = []  # what a sparse row means by leaving an attribute out
        self._data_line = self._read_header()
        self._rows = list(islice(self._records(), sample_rows(len(self.names))))
        self._head = list(piece_of(self._rows, len(self.names), self.name).columns)

    def head(self) -> list[pa.Array]:
        return self._head

    def estimate_rows(self) -> int:
        if len(self._rows) < sample_rows(len(self.names)):
            return len(self._rows)
        lines = list(islice(self._text.lines(), self._data_line, self._rows[-1].line))
        return self.location.unpacked_size() * len(self._rows) // sum(len(line) + 1 for line in lines)

    def parts(
        self, max_bytes: int, wanted: Collection[int], numeric: Collection[int] = (), decimal: str = "."
    ) -> Iterator[Callable[[], Piece]]:
        return parts_of(self._records(), len(self.names), max_bytes, self.name)

    def _read_header(self) -> int:
        for number, line in enumerate(map(str.strip, self._text.lines()), 1):
            if not line or line.lower().startswith(("%", "@relation")):
                continue
            if line.lower().startswith("@data") and self.names:
                return number
            attribute = _ATTRIBUTE.fullmatch(line)
            if attribute is None:
                raise InputError(f"Line {number} of {self.name} is not an ARFF declaration: {line[:60]!r}.")
            self._declare(_unquoted(attribute[1]), attribute[2], number)
        raise InputError(f"{self.name} has no @data line: it is truncated, or not ARFF (--format).")

    def _declare(self, name: str, kind: str, line: int) -> None:
        default = "0"
        if kind.startswith("{"):
            self.declared[len(self.names)] = "declared nominal"
            default = _unquoted([*_TOKEN.findall(kind), ""][1])
        elif kind.lower().startswith(("string", "date")):
            self.declared[len(self.names)] = "text" if kind.lower().startswith("string") else "dates or times"
            default = ""
        elif kind.lower().startswith(_NUMERIC_TYPES):
            self.declared_numeric.add(len(self.names))
        else:
            raise InputError(f"Line {line} of {self.name} declares the type {kind[:40]!r}, which rsdask cannot read.")
        self.names.append(name)
        self._defaults.append(default)
        check_limit(self.name, "columns", len(self.names), MAX_TABLE_COLUMNS)

    def _records(self) -> Iterator[Record]:
        for number, line in islice(enumerate(map(str.strip, self._text.lines()), 1), self._data_line, None):
            if not line or line.startswith("%"):
                continue
            fields = self._sparse_fields(line, number) if line.startswith("{") else self._dense_fields(line)
            if len(fields) != len(self.names):
                raise InputError(
                    f"Line {number} of {self.name} has {len(fields)} values where {len(self.names)} attributes are "
                    "declared.",
                    "The file may be truncated; mend or delete the line.",
                )
            yield Record(number, fields)

    def _dense_fields(self, line: str) -> list[str]:
        if not re.search(r"""['"{%\s]""", line):
            fields = line.split(",")
        else:
            groups = _between_commas(line)
            if len(groups) > 1 and groups[-1][:1] == ["{"]:  # the row's weight
                groups.pop()
            by_spaces = len(groups) == 1 and len(self.names) > 1
            fields = [_unquoted(token) for token in groups[0]] if by_spaces else [_joined(group) for group in groups]
        return fields[:-1] if len(fields) == len(self.names) + 1 and not fields[-1] else fields

    def _sparse_fields(self, line: str, number: int) -> list[str]:
        tokens = _TOKEN.findall(line)
        if "}" not in tokens:
            raise InputError(f"Line {number} of {self.name} lacks its closing brace.", "The file may be truncated.")
        fields = list(self._defaults)
        for pair in filter(None, _between_commas(" ".join(tokens[1 : tokens.index("}")]))):
            if len(pair) != 2 or not re.fullmatch(r"[0-9]{1,9}", pair[0]) or int(pair[0]) >= len(fields):
                raise InputError(
                    f"Line {number} of {self.name} has {' '.join(pair)[:40]!r} where a position below {len(fields)} "
                    "and a value belong."
                )
            fields[int(pair[0])] = _unquoted(pair[1])
        return fields


def _between_commas(line: str) -> list[list[str]]:
    groups: list[list[str]] = [[]]
    for token in _TOKEN.findall(line):
        if token == ",":
            groups.append([])
        elif not token.startswith("%"):
            groups[-1].append(token)
    return groups


def _joined(tokens: list[str]) -> str:
    return " ".join(map(_unquoted, tokens))


def _unquoted(token: str) -> str:
    if not re.fullmatch(_QUOTED, token):
        return token
    return re.sub(r"\\(.)", lambda escape: {"n": "\n", "t": "\t", "r": "\r"}.get(escape[1], escape[1]), token[1:-1])
