"""Formats whose libraries give a row of Python values at a time: ARFF by liac-arff, and sheets by calamine."""

import re
import zipfile
from abc import abstractmethod
from collections.abc import Callable, Collection, Iterator
from functools import partial
from itertools import islice
from typing import Any

from rsdask.errors import InputError, import_extra
from rsdask.inputs.arrow_arrays import Piece
from rsdask.inputs.location import Location
from rsdask.inputs.naming import listed
from rsdask.inputs.options import MAX_SHEET_CELLS, MAX_WHOLE_BYTES, ReadOptions, check_limit
from rsdask.inputs.tables.cells import cell_text, from_objects
from rsdask.inputs.tables.table import Parts, Table, sample_rows
from rsdask.inputs.text.decoding import read_lines
from rsdask.inputs.text.fields import SAMPLE_ROWS, Record, piece_of
from rsdask.inputs.text.layout import find_layout
from rsdask.inputs.text.numbers import is_number
from rsdask.options import did_you_mean

_ATTRIBUTE = re.compile(r"""\s*@attribute\s+('.*?'|".*?"|[^\s{]+)\s*(\{.*\}|numeric|real|integer|string|date)""", re.I)
_WEIGHT_OR_REMARK = re.compile(r""",\s*\{[0-9.]+\}\s*$|\s%[^'"]*$""")
_TYPES = {"d": "string", "i": "real"}
_LEFT_OUT = {"{": "declared nominal", "s": "text", "d": "dates or times"}
_CURE = "Save the sheet as CSV."
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?r="([A-Z]{1,7})([0-9]{1,10})"[^>]*(?<!/)>')


class _RecordsTable(Table):
    _piece: Callable[[list[Record]], Piece]

    @abstractmethod
    def _records(self) -> Iterator[Record]: ...

    def parts(self, max_bytes: int, wanted: Collection[int], numeric: Collection[int] = (), mark: str = ".") -> Parts:
        records = self._records()
        while group := list(islice(records, max(1, max_bytes // (64 * len(self.names))))):  # about 64 bytes a cell
            yield partial(self._piece, group)


class ArffTable(_RecordsTable):
    format = "arff"
    typed = True

    def __init__(self, location: Location, options: ReadOptions) -> None:
        super().__init__(location.name)
        self.location, self._encoding = location, options.encoding
        self._n_bytes = 0  # of the rows last read
        first = list(islice(records := self._records(), 1))
        first += islice(records, sample_rows(len(self.names)) - 1)
        self._row_bytes = self._n_bytes / max(1, len(first))
        self._piece = partial(piece_of, width=len(self.names), name=self.name, to_column=from_objects)
        self._head = list(self._piece(first).columns)

    def estimate_rows(self) -> int:
        if (n_rows := len(self._head[0])) < sample_rows(len(self.names)):
            return n_rows
        return round(self.location.unpacked_size() / self._row_bytes)

    def _records(self) -> Iterator[Record]:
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
                yield Record(number, row)
        except (arff.ArffException, ValueError) as error:
            fault = re.sub("(?<=[a-z])(?=[A-Z])", " ", type(error).__name__).lower()
            raise InputError(
                f"Line {number} of {self.name} is not valid ARFF ({fault}): {line[:60]!r}.",
                "Mend or delete the line; the file may be truncated.",
            ) from None


class ExcelTable(_RecordsTable):
    format = "xlsx"
    may_have_totals = True

    def __init__(self, location: Location, options: ReadOptions) -> None:
        self.key, self._sheet = _open_sheet(location, options.array)
        super().__init__(f"sheet {self.key!r} of {location.name}")
        self._first_line = options.skip_rows + 1
        first = list(islice(self._records(), sample_rows(self._sheet.width) + 30))
        layout = find_layout(first, options.header, self.name)
        self._first_line, self.has_header = layout.first_line, layout.names is not None
        self.names = layout.names or [""] * layout.width
        self.notes = [f"The rows are those of sheet {self.key!r}.", *layout.notes]
        self._piece = partial(piece_of, width=layout.width, name=self.name, unit="row")
        self._head = list(self._piece([row for row in first if row.line >= layout.first_line]).columns)

    def estimate_rows(self) -> int:
        return max(0, self._sheet.end[0] + 2 - self._first_line)

    def _records(self) -> Iterator[Record]:
        for number, row in enumerate(self._sheet.iter_rows(), 1):
            fields = [cell_text(value) for value in row]
            if number >= self._first_line and any(field.strip() for field in fields):
                yield Record(number, fields)


def _open_sheet(location: Location, wanted: str | None) -> tuple[str, Any]:
    calamine = import_extra("python_calamine", "excel", f"Reading {location.name}")
    with location.open_stored() as file:
        if zipfile.is_zipfile(file):
            _check_size(file, location.name)
        file.seek(0)
        try:
            book = calamine.CalamineWorkbook.from_filelike(file)
            names = book.sheet_names
            if wanted is not None and wanted not in names:
                raise InputError(
                    f"{location.name} has no sheet {wanted!r}.{did_you_mean(wanted, names)} It has {listed(names)}."
                )
            names = names if wanted is None else [wanted]
            sheets = {name: book.get_sheet_by_name(name, load_merged_cells=False) for name in names}
        except BaseException as error:
            if type(error).__name__ != "PanicException":  # how Rust reports a fault, outside `Exception`
                raise
            raise ValueError(str(error)) from error
    filled = {name: sheet for name, sheet in sheets.items() if sheet.height}
    if not filled:
        raise InputError(f"{location.name} has no rows.", kind="no-rows")
    filled = {name: sheet for name, sheet in filled.items() if _has_numbers(sheet)} or filled
    if len(filled) > 1:
        choices = listed((f"{name} ({sheet.height:,} x {sheet.width:,})" for name, sheet in filled.items()), 30)
        raise InputError(f"{location.name} has several sheets: {choices}.", "Pick one with --array NAME.")
    return filled.popitem()


def _has_numbers(sheet: Any) -> bool:
    """A sheet of notes is no rival to a sheet of data."""
    return any(is_number(cell_text(value)) for row in islice(sheet.iter_rows(), SAMPLE_ROWS) for value in row)


def _check_size(file: Any, name: str) -> None:
    """calamine holds the whole rectangle around a sheet's cells, so one far cell could exhaust memory."""
    with zipfile.ZipFile(file) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        check_limit(name, "bytes when unpacked", unpacked, MAX_WHOLE_BYTES, _CURE)
        for member in archive.namelist():
            if not re.fullmatch(r"xl/worksheets/[^/]+\.xml", member):
                continue
            letters, n_rows, tail = {b"A"}, 0, b""
            with archive.open(member) as sheet:
                while block := sheet.read(2**20):
                    cells = _FILLED_CELL.findall(tail + block)
                    letters.update(column for column, _ in cells)
                    n_rows, tail = max([n_rows, *(int(row) for _, row in cells)]), block[-200:]
            width = max(sum((byte - 64) * 26**power for power, byte in enumerate(word[::-1])) for word in letters)
            check_limit(name, "cells within the edges of a sheet", n_rows * width, MAX_SHEET_CELLS, _CURE)
