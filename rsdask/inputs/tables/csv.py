"""CSV, TSV and whitespace tables. Arrow parses them in chunks; the csv module takes a chunk with irregular lines."""

import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, islice, starmap

import numpy as np
import pyarrow as pa
from pyarrow import csv

from rsdask.errors import InputError
from rsdask.inputs.arrow_arrays import Piece, pc, single
from rsdask.inputs.location import Location
from rsdask.inputs.options import MAX_LINE_BYTES, WHITESPACE, ReadOptions
from rsdask.inputs.tables.table import Parts, Table, sample_rows
from rsdask.inputs.text.decoding import count_lines, read_chunks
from rsdask.inputs.text.fields import SAMPLE_ROWS, Record, find_dialect, piece_of
from rsdask.inputs.text.layout import FindHeader, TextLayout, find_layout
from rsdask.inputs.text.numbered_header import is_counting, numbered_header
from rsdask.inputs.text.numbers import MISSING

_HEAD_BYTES, _HEAD_LINES = 2**17, 30
_CHUNK_BYTES = 2**22
_CHUNK_LINES = 500  # each column costs a call in each chunk, so wide tables get larger ones
_SPREADSHEET_BYTES = 2**27
_BARE_LIST = re.compile(rb'\[(?<![^\n,;|\t ]\[) *[-+.0-9][^\]"\n]*\]')
_EXCEL_SEPARATOR = re.compile(rb'"?sep=([^\w\s"]|\t)"?\n')
_UNSPLIT = "\x1f"


class DelimitedTable(Table):
    """comments : what begins a comment. short_rows : a row may stop early."""

    format = "csv"
    comments: tuple[str, ...] = ("#",)
    short_rows = False

    def __init__(self, location: Location, options: ReadOptions, find_header: FindHeader, ragged_cure: str) -> None:
        super().__init__(location.name)
        self.location, self._encoding, self.ragged_cure = location, options.encoding, ragged_cure
        start, delimiter = options.skip_rows + 1, options.delimiter
        head = b"".join(chunk for _, chunk in _first(read_chunks(location, self._encoding, _HEAD_BYTES, start)))
        if declared := _EXCEL_SEPARATOR.match(head):
            start, delimiter, head = start + 1, delimiter or declared[1].decode(), head[declared.end() :]
        self._line_bytes = len(head) / max(1, count_lines(head))
        self._tidy = self.tidier(head, delimiter)
        self._dialect = find_dialect(self._tidy(head).decode(), delimiter, self.comments)

        records = chain.from_iterable(starmap(self._split, _first(self._chunks(_HEAD_BYTES, start))))
        self.records = list(islice(records, SAMPLE_ROWS))
        self.layout = layout = self.laid_out(options.header, find_header)
        self.delimiter, self.has_header = self._dialect.delimiter, layout.names is not None
        self.names, self.notes = layout.names or [""] * layout.width, list(layout.notes)

        full = [fields for _, fields in self.records if len(fields) == layout.width]
        self._ends_in_separator = not self.names[-1] and not any(fields[-1].strip() for fields in full)
        self.rows = self._rows(record for record in self.records if record.line >= layout.first_line)
        self._head = list(piece_of(self.rows[: sample_rows(layout.width)], layout.width, self.name).columns)

    def laid_out(self, header: str, find_header: FindHeader) -> TextLayout:
        return find_layout(self.records, header, self.name, self.comments, find_header)

    def tidier(self, head: bytes, delimiter: str | None) -> Callable[[bytes], bytes]:
        """What to do to each chunk of a file that begins with `head`: here, to quote cells such as [1, 2]."""
        n_lists = len(_BARE_LIST.findall(re.sub(rb'"[^"]*"?', b"", head))) if b"[" in head else 0
        return partial(_BARE_LIST.sub, rb'"\g<0>"') if 2 * n_lists >= count_lines(head) else bytes

    def estimate_rows(self) -> int:
        n_lines = round(self.location.unpacked_size() / max(1, self._line_bytes))
        return max(len(self.rows), n_lines - self.layout.first_line + 1)

    def parts(self, max_bytes: int, wanted: Collection[int], numeric: Collection[int] = (), mark: str = ".") -> Parts:
        included = [str(at) for at in (range(len(self.names)) if self.may_have_totals else sorted({0, *wanted}))]
        as_text = dict.fromkeys(included, pa.string())
        tried = [as_text | {str(at): pa.float64() for at in numeric}, as_text] if numeric else [as_text]
        common = {"null_values": MISSING, "decimal_point": mark, "include_columns": included, "check_utf8": False}
        conversions = [csv.ConvertOptions(column_types=types, **common) for types in tried]
        # A field of two bytes becomes eight, twice over.
        n_bytes = max(2**10, min(max_bytes // 8, max(_CHUNK_BYTES, int(_CHUNK_LINES * self._line_bytes))))
        for line, chunk in self._chunks(n_bytes, self.layout.first_line):
            yield partial(self._parse, line, chunk, conversions)

    def _chunks(self, n_bytes: int, first_line: int) -> Iterator[tuple[int, bytes]]:
        """Chunks that do not end within quotes, each with the number of its first line."""
        held, inside = b"", b'"\n ' + self._dialect.delimiter.encode()
        for line, chunk in read_chunks(self.location, self._encoding, n_bytes, first_line):
            line, chunk = line - count_lines(held), held + self._tidy(chunk)
            last = chunk.rfind(b'"')  # after any other character, it cannot leave a cell open
            end = len(chunk) if last > 0 and chunk[last - 1] not in inside else self._dialect.end_of_records(chunk)
            if end:
                yield line, chunk[:end]
            if len(held := chunk[end:]) > MAX_LINE_BYTES:
                break
        if held:
            self._check_quotes(line, chunk)

    def _check_quotes(self, line: int, chunk: bytes) -> None:
        if (end := self._dialect.end_of_records(chunk)) < len(chunk):
            raise InputError(
                f"A quote opens on line {line + count_lines(chunk[:end])} of {self.name} and is not properly closed.",
                'The file is truncated, or that quote should be doubled inside a quoted cell ("").',
            )

    def _split(self, line: int, chunk: bytes) -> Iterator[Record]:
        self._check_quotes(line, chunk)
        return self._dialect.split(chunk.decode(), line)

    def _parse(self, line: int, chunk: bytes, conversions: list[csv.ConvertOptions]) -> Piece:
        width, table = self.layout.width, self._by_arrow(chunk, conversions)
        if table is None:
            return piece_of(self._rows(self._split(line, chunk)), width, self.name)
        if b'"' in chunk and table.num_rows != count_lines(chunk):
            self._check_quotes(line, chunk)
        columns: list[pa.Array | None] = [None] * width
        for name, column in zip(table.column_names, table.columns, strict=True):
            if self._dialect.padded and column.type == pa.string():
                column = pc.ascii_ltrim(column, " ")
            columns[int(name)] = single(column)
        return Piece(columns, lambda row: f"line {self._rows(self._split(line, chunk))[row].line} of {self.name}")

    def _by_arrow(self, chunk: bytes, conversions: list[csv.ConvertOptions]) -> pa.Table | None:
        """None if the chunk has lines that Arrow refuses, or would wrongly take for rows."""
        delimiter, marks = self._dialect.delimiter, [mark.encode() for mark in (*self.comments, "`")]
        if b'"' in chunk and (delimiter == WHITESPACE or (self._dialect.padded and b' "' in chunk)):
            return None
        if any(mark[:1] in chunk and re.search(rb'\n[ \t"]*' + re.escape(mark), b"\n" + chunk) for mark in marks):
            return None
        text = pa.py_buffer(_single_spaced(chunk) if delimiter == WHITESPACE else chunk)
        names = list(map(str, range(self.layout.width)))
        reading = csv.ReadOptions(column_names=names, use_threads=False, block_size=len(chunk) + 1)
        for conversion in conversions:
            try:
                table = csv.read_csv(pa.BufferReader(text), reading, csv.ParseOptions(delimiter=delimiter), conversion)
            except pa.ArrowInvalid:
                continue
            is_filled = any(column.type == pa.float64() and not column.null_count for column in table.itercolumns())
            blank_row = rb'\n[ \t"%s]++\n' % re.escape(delimiter.encode())
            return table if is_filled or not re.search(blank_row, b"\n" + chunk) else None
        return None

    def _rows(self, records: Iterator[Record]) -> list[Record]:
        width, rows = self.layout.width, []
        fewest = 1 if self.short_rows else width - self._ends_in_separator
        for line, fields in records:
            if self.layout.is_comment(fields):
                continue
            if len(fields) < fewest or "".join(fields[width:]).strip():
                raise InputError(
                    f"Line {line} of {self.name} has {len(fields)} field{'s' * (len(fields) != 1)} where the table "
                    f"has {width}: {self._dialect.delimiter.join(fields)[:60]!r}. The file may be truncated.",
                    f"{self.ragged_cure}; if fields were split wrongly, give --delimiter; if the table begins further "
                    "down, --skip-rows.",
                )
            rows.append(Record(line, fields if len(fields) == width else (fields + [""] * width)[:width]))
        return rows


class CsvTable(DelimitedTable):
    """A table of measurements."""

    def __init__(self, location: Location, options: ReadOptions) -> None:
        super().__init__(location, options, numbered_header, "Mend or delete the line")
        self.may_have_totals = location.size() < _SPREADSHEET_BYTES
        if options.delimiter is None and self.delimiter == "," and self.rows:
            self._refuse_split_decimals()

    def _refuse_split_decimals(self) -> None:
        """Unquoted decimal commas between commas, under a header too short for its rows or as the only two fields."""
        rows, width = [fields for _, fields in self.rows], self.layout.width
        above = [fields for line, fields in self.records if line < self.rows[0].line and fields[0][:1] != "#"]
        titles = above[-1] if above else []
        lacks_titles = 0 < width - len(titles) <= width // 2 and not titles[0].isdigit() and not self.names[0]
        has_two_names = self.has_header and not (titles and titles[-1].startswith(" "))  # unlike "Mass, kg"
        is_pair = width == 2 and len(rows) > 2 and not has_two_names and not is_counting([row[0] for row in rows])
        for at in range(width - 1) if lacks_titles or is_pair else ():
            if _are_halves([row[at] for row in rows], [row[at + 1] for row in rows]):
                one = "give --delimiter semicolon --decimal comma" if width == 2 else "save the file with semicolons"
                raise InputError(
                    f"In line {self.rows[0].line} of {self.name}, {','.join(rows[0][at : at + 2])!r} could be one "
                    "number with a decimal comma or two numbers.",
                    f"For one, {one}; for two, give --delimiter comma.",
                )


def _are_halves(wholes: list[str], decimals: list[str]) -> bool:
    """Decimals are written to a fixed length, or else without zeros at their end."""
    if not all(re.fullmatch(r"\s*[-+]?[0-9]+(\s[0-9]{3})*", cell) for cell in wholes):
        return False
    decimals = [cell.lower().partition("e")[0] for cell in decimals]
    is_trimmed = not any(cell.endswith("0") and len(cell) > 1 for cell in decimals)
    return all(map(str.isdigit, decimals)) and (len(set(map(len, decimals))) == 1 or is_trimmed)


def _first(chunks: Iterator[tuple[int, bytes]]) -> Iterator[tuple[int, bytes]]:
    """Enough to judge a table by."""
    n_lines = n_bytes = 0
    for line, chunk in chunks:
        yield line, chunk
        n_lines, n_bytes = n_lines + count_lines(chunk), n_bytes + len(chunk)
        if n_lines >= (_HEAD_LINES if n_bytes < _CHUNK_BYTES else 3):
            return


def _single_spaced(chunk: bytes) -> bytes:
    """Runs of spaces and tabs as one space, and none at either end of a line."""
    data = np.frombuffer(chunk.replace(b"\t", b" "), np.uint8)
    space = data == ord(" ")
    needless = space[:-1] & (space[1:] | (data[1:] == ord("\n")))
    squeezed = data[np.append(~needless, True)].tobytes() if needless.any() else data.tobytes()
    return squeezed.replace(b"\n ", b"\n").removeprefix(b" ")


class ProseTable(DelimitedTable):
    """A table of texts. It has no numbers to show where it begins, so the header is the line that names the texts.

    A text may begin with #. With --text 1, a .txt file has one text on each line.
    """

    comments = ()

    def __init__(self, location: Location, options: ReadOptions) -> None:
        _, head = next(read_chunks(location, options.encoding, _HEAD_BYTES, options.skip_rows + 1), (1, b""))
        marks, name = re.escape(options.delimiter or ",;\t|"), re.escape(str(options.text))
        named = re.search(rf'(?im)(?:^|([{marks}])) *"?{name}"? *(?:([{marks}])|$)', text := head.decode())
        self._is_named = bool(named) and options.header != "no" and not name.isdigit()
        if named and self._is_named:
            above = options.skip_rows + text.count("\n", 0, named.start())
            options = replace(options, delimiter=options.delimiter or named[1] or named[2] or _UNSPLIT, skip_rows=above)
        elif location.suffix == ".txt" and options.delimiter is None and name == "1":
            options = replace(options, delimiter=_UNSPLIT, header="yes" if options.header == "yes" else "no")
        cure = "Put quotes around texts that hold the separator or a line break"
        super().__init__(location, options, numbered_header, cure)

    def laid_out(self, header: str, find_header: FindHeader) -> TextLayout:
        if not self._is_named:
            return super().laid_out(header, find_header)
        first = self.records[0]
        return TextLayout(len(first.fields), [], (), [name.strip() for name in first.fields], first.next_line)
