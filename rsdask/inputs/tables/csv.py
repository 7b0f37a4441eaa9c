"""CSV, TSV and whitespace tables."""

from collections.abc import Callable, Collection, Iterator

import pyarrow as pa

from rsdask.errors import InputError
from rsdask.inputs.arrow_arrays import Piece
from rsdask.inputs.location import Location
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.tables.table import Table, sample_rows
from rsdask.inputs.text.delimited import Delimited
from rsdask.inputs.text.fields import piece_of
from rsdask.inputs.text.numbers import is_number

_SPREADSHEET_BYTES = 2**27


class CsvTable(Table):
    format = "csv"

    def __init__(self, location: Location, options: ReadOptions) -> None:
        super().__init__()
        self.location, self.name = location, location.name
        self._file = Delimited(location, options)
        layout = self._file.layout
        self.delimiter, self.has_header = self._file.delimiter, layout.names is not None
        self.names = layout.names or [""] * layout.width
        self.may_have_totals = location.size() < _SPREADSHEET_BYTES
        self.notes = list(layout.notes)
        self.warnings = self._file.text.warnings  # shared: more may come as the file is read
        self.warnings += layout.warnings
        self._rows = self._file.first_rows()[: sample_rows(layout.width)]
        self._head = list(piece_of(self._rows, layout.width, self.name).columns)
        if options.delimiter is None:
            self._refuse_split_decimals()

    def head(self) -> list[pa.Array]:
        return self._head

    def estimate_rows(self) -> int:
        above = self._file.layout.first_line - 1
        return max(len(self._rows), round(self.location.unpacked_size() / max(1, self._file.line_bytes)) - above)

    def parts(
        self, max_bytes: int, wanted: Collection[int], numeric: Collection[int] = (), decimal: str = "."
    ) -> Iterator[Callable[[], Piece]]:
        return self._file.parts(max_bytes, numeric, decimal)

    def _refuse_split_decimals(self) -> None:
        """One column of decimal commas has no separator to give it away."""
        if self.delimiter != "," or len(self.names) != 2 or not self._rows:
            return
        if not all(is_number(whole) and "." not in whole and part.isdigit() for _, (whole, part) in self._rows):
            return
        one_name = any(len(fields) == 1 for line, fields in self._file.sample if line < self._rows[0].line)
        zero_led = any(len(part) > 1 and part[0] == "0" for _, (_, part) in self._rows)
        if (one_name and not self.names[0]) or (zero_led and not self.has_header):
            line, fields = self._rows[0]
            raise InputError(
                f"Line {line} of {self.name}, {','.join(fields)!r}, could be one number with a decimal comma or two "
                "numbers.",
                "For one, give --delimiter semicolon --decimal comma; for two, --delimiter comma.",
            )
