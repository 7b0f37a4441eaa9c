"""CSV, TSV and whitespace tables."""

import re
from collections.abc import Callable, Collection, Iterator

import pyarrow as pa

from rsdask.errors import InputError
from rsdask.inputs.arrow_arrays import Piece
from rsdask.inputs.location import Location
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.tables.table import Table, sample_rows
from rsdask.inputs.text.delimited import Delimited
from rsdask.inputs.text.fields import piece_of
from rsdask.inputs.text.layout import is_counting

_SPREADSHEET_BYTES = 2**27
_WHOLE = re.compile(r"\s*[-+]?[0-9]+(\s[0-9]{3})*")
_DECIMALS = re.compile(r"[0-9]+([eE][-+]?[0-9]+)?")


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
            self._doubt_split_decimals()

    def head(self) -> list[pa.Array]:
        return self._head

    def estimate_rows(self) -> int:
        above = self._file.layout.first_line - 1
        return max(len(self._rows), round(self.location.unpacked_size() / max(1, self._file.line_bytes)) - above)

    def parts(
        self, max_bytes: int, wanted: Collection[int], numeric: Collection[int] = (), decimal: str = "."
    ) -> Iterator[Callable[[], Piece]]:
        return self._file.parts(max_bytes, numeric, decimal)

    def _doubt_split_decimals(self) -> None:
        """Unquoted decimal commas between commas: only a short header or the digits give them away."""
        if self.delimiter != "," or not self._rows:
            return
        rows, width = [fields for _, fields in self._rows], len(self.names)
        above = [fields for line, fields in self._file.sample if line < self._rows[0].line]
        short = bool(above) and (not self.has_header or not self.names[0]) and 0 < width - len(above[-1]) <= width // 2
        alone = width == 2 and (not self.has_header or above[-1][-1].startswith(" ") if above else True)
        pairs = [at for at in range(width - 1) if _are_halves(rows, at)] if short or alone else []
        if not pairs:
            return
        sure = [at for at in pairs if any(row[at] == "-0" or re.match("0[0-9]", row[at + 1]) for row in rows)]
        line, at = self._rows[0].line, (sure or pairs)[0]
        doubt = (
            f"In line {line} of {self.name}, {','.join(rows[0][at : at + 2])!r} could be one number with a decimal "
            "comma or two numbers."
        )
        one = "give --delimiter semicolon --decimal comma" if width == 2 else "save the file with semicolons"
        cure = f"For one, {one}; for two, give --delimiter comma."
        if sure or (short and width == 2):
            raise InputError(doubt, cure)
        if len(rows) > 2 and not is_counting([row[0] for row in rows]):
            self.warnings.append(f"{doubt} It was read as two. {cure}")


def _are_halves(rows: list[list[str]], at: int) -> bool:
    """Decimals are written to a fixed length, or else without zeros at their end."""
    if not all(_WHOLE.fullmatch(row[at]) and _DECIMALS.fullmatch(row[at + 1]) for row in rows):
        return False
    parts = [row[at + 1].lower().partition("e")[0] for row in rows]
    return len(set(map(len, parts))) == 1 or not any(part.endswith("0") and len(part) > 1 for part in parts)
