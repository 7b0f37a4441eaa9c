"""One sheet of a workbook: xlsx, and the older and open formats that calamine also reads."""

import re
import zipfile
from collections.abc import Callable, Collection, Iterator
from functools import partial
from itertools import islice
from typing import Any

import pyarrow as pa

from rsdask.errors import InputError, import_extra
from rsdask.inputs.arrow_arrays import Piece
from rsdask.inputs.limits import MAX_SHEET_CELLS, MAX_WHOLE_BYTES, check_limit
from rsdask.inputs.location import Location, reading_errors
from rsdask.inputs.naming import listed
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.tables.cells import cell_text
from rsdask.inputs.tables.table import Table, sample_rows
from rsdask.inputs.text.fields import SAMPLE_ROWS, Record, piece_of
from rsdask.inputs.text.layout import find_layout
from rsdask.inputs.text.numbers import is_number
from rsdask.options import did_you_mean

_CURE = "Save the sheet as CSV."
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?r="([A-Z]{1,7})([0-9]{1,10})"[^>]*(?<!/)>')


class ExcelTable(Table):
    format = "xlsx"
    may_have_totals = True

    def __init__(self, location: Location, options: ReadOptions) -> None:
        super().__init__()
        self.key, self._sheet = _open_sheet(location, options.array)
        self.name = f"sheet {self.key!r} of {location.name}"
        self._first_line = options.skip_rows + 1
        first = list(islice(self._records(), sample_rows(self._sheet.width) + 30))
        layout = find_layout(first, options.header, self.name)
        self._first_line, self.has_header = layout.first_line, layout.names is not None
        self.names = layout.names or [""] * layout.width
        self.notes = [f"The rows are those of sheet {self.key!r}.", *layout.notes]
        rows = [row for row in first if row.line >= layout.first_line]
        self._head = list(piece_of(rows, layout.width, self.name).columns)

    def head(self) -> list[pa.Array]:
        return self._head

    def estimate_rows(self) -> int:
        return max(0, self._sheet.end[0] + 2 - self._first_line)

    def parts(
        self, max_bytes: int, wanted: Collection[int], numeric: Collection[int] = (), decimal: str = "."
    ) -> Iterator[Callable[[], Piece]]:
        records, width = self._records(), len(self.names)
        while group := list(islice(records, max(1, max_bytes // (64 * width)))):  # a cell takes about 64 bytes
            yield partial(piece_of, group, width, self.name, "row")

    def _records(self) -> Iterator[Record]:
        for number, row in enumerate(self._sheet.iter_rows(), 1):
            fields = [cell_text(value) for value in row]
            if number >= self._first_line and any(field.strip() for field in fields):
                yield Record(number, fields)


def _open_sheet(location: Location, wanted: str | None) -> tuple[str, Any]:
    calamine = import_extra("python_calamine", "excel", f"Reading {location.name}")
    with reading_errors(location.name), location.open_stored() as file:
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
            sheets = {name: book.get_sheet_by_name(name) for name in (names if wanted is None else [wanted])}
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
