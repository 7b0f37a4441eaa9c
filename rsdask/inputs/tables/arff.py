"""Weka's ARFF, dense or sparse, by liac-arff."""

import re
from collections.abc import Callable, Collection, Iterator
from functools import partial
from itertools import islice
from typing import Any

import pyarrow as pa

from rsdask.errors import InputError, import_extra
from rsdask.inputs.arrow_arrays import Piece
from rsdask.inputs.location import Location
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.tables.cells import from_objects
from rsdask.inputs.tables.table import Table, sample_rows
from rsdask.inputs.text.decoding import read_lines

_ATTRIBUTE = re.compile(r"""\s*@attribute\s+('.*?'|".*?"|[^\s{]+)\s*(\{.*\}|numeric|real|integer|string|date)""", re.I)
_WEIGHT_OR_REMARK = re.compile(r""",\s*\{[0-9.]+\}\s*$|\s%[^'"]*$""")
_TYPES = {"d": "string", "i": "real"}
_LEFT_OUT = {"{": "declared nominal", "s": "text", "d": "dates or times"}


class ArffTable(Table):
    format = "arff"
    typed = True

    def __init__(self, location: Location, options: ReadOptions) -> None:
        super().__init__()
        self.location, self.name, self._encoding = location, location.name, options.encoding
        self._n_bytes = 0  # of the rows last read
        first = list(islice(records := self._records(), 1))
        first += islice(records, sample_rows(len(self.names)) - 1)
        self._row_bytes = self._n_bytes / max(1, len(first))
        self._head: list[pa.Array] = list(self._piece(first).columns)

    def head(self) -> list[pa.Array]:
        return self._head

    def estimate_rows(self) -> int:
        if (n_rows := len(self._head[0])) < sample_rows(len(self.names)):
            return n_rows
        return round(self.location.unpacked_size() / self._row_bytes)

    def parts(
        self, max_bytes: int, wanted: Collection[int], numeric: Collection[int] = (), decimal: str = "."
    ) -> Iterator[Callable[[], Piece]]:
        records = self._records()
        while group := list(islice(records, max(1, max_bytes // (64 * len(self.names))))):
            yield partial(self._piece, group)

    def _piece(self, records: list[tuple[int, list[Any]]]) -> Piece:
        columns = zip(*(row for _, row in records), strict=True) if records else [()] * len(self.names)
        return Piece(list(map(from_objects, columns)), lambda row: f"line {records[row][0]} of {self.name}")

    def _records(self) -> Iterator[tuple[int, list[Any]]]:
        arff = import_extra("arff", "arff", f"Reading {self.name}")
        kinds, number, line = [], 0, ""

        def lines() -> Iterator[str]:
            """liac-arff knows no dates and cuts fractions off integers, so it is told of text and reals instead."""
            nonlocal number, line
            for number, line in read_lines(self.location, self._encoding):  # noqa: B007
                if attribute := _ATTRIBUTE.match(line):
                    kinds.append(attribute[2][0].lower())
                    yield f"@attribute {attribute[1]} {_TYPES.get(kinds[-1], attribute[2])}"
                elif line.lstrip()[:9].lower() == "@relation":
                    yield "@relation any"
                else:
                    yield _WEIGHT_OR_REMARK.sub("", line) if "%" in line or "{" in line else line

        try:
            content = arff.load(lines(), return_type=arff.DENSE_GEN)
            self.names = [name for name, _ in content["attributes"]]
            self.declared = {at: _LEFT_OUT[kind] for at, kind in enumerate(kinds) if kind in _LEFT_OUT}
            for row in content["data"]:
                self._n_bytes += len(line) + 1
                yield number, row
        except (arff.ArffException, ValueError) as error:
            fault = re.sub("(?<=[a-z])(?=[A-Z])", " ", type(error).__name__).lower()
            raise InputError(
                f"Line {number} of {self.name} is not valid ARFF ({fault}): {line[:60]!r}.",
                "Mend or delete the line; the file may be truncated.",
            ) from None
