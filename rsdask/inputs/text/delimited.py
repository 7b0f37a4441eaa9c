"""A text file of separated fields: CSV, TSV or columns between spaces."""

import re
from collections.abc import Callable, Collection, Iterator
from functools import cached_property, partial
from itertools import islice

import numpy as np
import pyarrow as pa
from pyarrow import csv

from rsdask.errors import InputError
from rsdask.inputs.arrow_arrays import Piece, single
from rsdask.inputs.limits import MAX_LINE_BYTES, MAX_TABLE_COLUMNS, check_limit
from rsdask.inputs.location import Location
from rsdask.inputs.options import WHITESPACE, ReadOptions
from rsdask.inputs.text.decoding import Text, count_lines
from rsdask.inputs.text.fields import SAMPLE_ROWS, Record, detect_dialect, piece_of, unclosed_quote
from rsdask.inputs.text.layout import Layout, detect_layout, is_comment
from rsdask.inputs.text.numbers import MISSING

_HEAD_BYTES = 2**17
_HEAD_LINES = 30
_MOST_HEAD_BYTES = 2**22
_CHUNK_BYTES = 2**22
_CHUNK_LINES = 500  # each column costs a call in each chunk, so wide tables get larger ones


class Delimited:
    """Chunks are parsed by pyarrow; one that it cannot take is split in Python, which finds the line at fault."""

    def __init__(self, location: Location, options: ReadOptions, comments: str = "#") -> None:
        self.name, self.options, self.comments = location.name, options, comments
        self.text = Text(location, options.encoding)
        self._start = options.skip_rows + 1
        head = self._head()
        delimiter = options.delimiter
        if declared := re.match(r'"?sep=([^\w\s"]|\t)"?\n', head):  # a line that tells Excel the separator
            delimiter, head = delimiter or declared[1], head[declared.end() :]
            self._start += 1
        first = head[: head.find("\n")]
        n_marks = max(first.count(mark) for mark in ",;\t") if len(first) > 2**22 and "[" not in first else 0
        check_limit(self.name, "columns", n_marks, MAX_TABLE_COLUMNS, "Save the numbers as .npy or Zarr.")
        self.dialect = detect_dialect(head, delimiter, comments)
        self.delimiter = self.dialect.delimiter
        self.line_bytes = len(head.encode()) / max(1, head.count("\n"))

    @cached_property
    def sample(self) -> list[Record]:
        """The first records that are not comments."""
        return [record for record in self._first_records if not record.fields[0].startswith(tuple(self.comments))]

    @cached_property
    def layout(self) -> Layout:
        return detect_layout(self._first_records, self.options.header, self.name, self.comments)

    def first_rows(self) -> list[Record]:
        """The rows of data among the first records."""
        return self._rows([record for record in self._first_records if record.line >= self.layout.first_line])

    def records(self) -> Iterator[Record]:
        """Every record that is not a comment, whatever its width."""
        for line, chunk in self._chunks(_HEAD_BYTES, self._start):
            for record in self.dialect.split(chunk.decode(), line):
                if not record.fields[0].startswith(tuple(self.comments)):
                    yield record

    def pieces(self, max_bytes: int, numeric: Collection[int] = (), decimal: str = ".") -> Iterator[Piece]:
        """The rows of data. Columns are strings, but those in `numeric` are float64 where plainly written."""
        return (parse() for parse in self.parts(max_bytes, numeric, decimal))

    def parts(self, max_bytes: int, numeric: Collection[int], decimal: str) -> Iterator[Callable[[], Piece]]:
        """As `pieces`, but each is parsed only when called for, on any thread."""
        names = [str(column) for column in range(self.layout.width)]
        numeric = set(numeric)
        types = {name: pa.float64() if int(name) in numeric else pa.string() for name in names}
        attempts = [types, dict.fromkeys(names, pa.string())] if numeric else [types]
        conversions = [
            csv.ConvertOptions(column_types=types, null_values=MISSING, decimal_point=decimal, check_utf8=False)
            for types in attempts
        ]
        # A field of two bytes becomes eight, twice over.
        chunk_bytes = max(2**10, min(max_bytes // 8, max(_CHUNK_BYTES, int(_CHUNK_LINES * self.line_bytes))))
        for line, chunk in self._chunks(chunk_bytes, self.layout.first_line):
            yield partial(self._parse, chunk, line, names, conversions)

    def _head(self) -> str:
        head = b""
        for _, chunk in self._lines_from(_HEAD_BYTES, self._start):
            head += chunk
            if count_lines(head) >= _HEAD_LINES or len(head) > _MOST_HEAD_BYTES:
                break
        return head.decode()

    @cached_property
    def _first_records(self) -> list[Record]:
        records: list[Record] = []
        n_bytes = 0
        for line, chunk in self._chunks(_HEAD_BYTES, self._start):
            records += islice(self.dialect.split(chunk.decode(), line), SAMPLE_ROWS - len(records))
            n_bytes += len(chunk)
            enough = SAMPLE_ROWS if n_bytes < 2 * _HEAD_BYTES else _HEAD_LINES if n_bytes < _MOST_HEAD_BYTES else 3
            if len(records) >= enough or n_bytes > 2 * MAX_LINE_BYTES:
                break
        return records

    def _lines_from(self, n_bytes: int, first_line: int) -> Iterator[tuple[int, bytes]]:
        line = 1
        for chunk in self.text.chunks(n_bytes):
            n_lines = count_lines(chunk)
            if line >= first_line:
                yield line, chunk
            elif line + n_lines > first_line:
                yield first_line, chunk.split(b"\n", first_line - line)[-1]
            line += n_lines

    def _chunks(self, n_bytes: int, first_line: int) -> Iterator[tuple[int, bytes]]:
        """Chunks of whole records, each with the number of its first line."""
        held, held_line, retry_at = b"", 0, 0
        for line, chunk in self._lines_from(n_bytes, first_line):
            chunk = self.dialect.quote_lists(chunk)
            if held:
                line, chunk = held_line, held + chunk
            # Doubling keeps a long quoted cell from being scanned once for every chunk that it spans.
            opened = 0 if len(chunk) < retry_at else self.dialect.open_quote(chunk)
            if opened is None:
                held, retry_at = b"", 0
                yield line, chunk
                continue
            end = self._record_start(chunk, opened)
            if end:
                yield line, chunk[:end]
            held, held_line = chunk[end:], line + count_lines(chunk[:end])
            retry_at = retry_at if opened == 0 < retry_at and len(chunk) < retry_at else 2 * len(held)
            if len(held) > MAX_LINE_BYTES:
                break
        if held and (opened := self.dialect.open_quote(held)) is not None:
            raise unclosed_quote(self.name, held_line + count_lines(held[:opened]))
        if len(held) > MAX_LINE_BYTES:
            raise InputError(f"The row on line {held_line} of {self.name} is over {MAX_LINE_BYTES:,} bytes, the limit.")
        if held:
            yield held_line, held

    def _record_start(self, chunk: bytes, position: int) -> int:
        """Where the record that holds `position` begins; earlier cells of it may span lines too."""
        while True:
            start = chunk.rfind(b"\n", 0, position) + 1
            earlier = self.dialect.open_quote(chunk[:start])
            if earlier is None:
                return start
            position = earlier

    def _parse(self, chunk: bytes, line: int, names: list[str], conversions: list[csv.ConvertOptions]) -> Piece:
        def in_python() -> list[Record]:
            return self._rows(list(self.dialect.split(chunk.decode(), line)))

        regular = self._regular(chunk)
        for conversion in conversions if regular else ():
            try:
                table = csv.read_csv(
                    pa.BufferReader(regular),
                    csv.ReadOptions(column_names=names, use_threads=False, block_size=len(chunk) + 1),
                    csv.ParseOptions(delimiter=self.delimiter),
                    conversion,
                )
            except pa.ArrowInvalid:
                continue
            columns = [single(column) for column in table.columns]
            parsed = next((column for column in columns if column.type == pa.float64()), None)
            if (parsed is None or parsed.null_count) and self._has_filler(chunk):
                break
            return Piece(self._unpadded(columns), lambda row: f"line {in_python()[row].line} of {self.name}")
        if self.delimiter != WHITESPACE and re.search(rb"\n%s+\n+\w" % re.escape(self.delimiter.encode()), chunk):
            self.text.warn(
                f"{self.name} has rows of bare separators between its rows; they were skipped as blank. "
                "If such a row stands for missing values, write NA in it."
            )
        return piece_of(in_python(), self.layout.width, self.name)

    def _regular(self, chunk: bytes) -> bytes | None:
        """The chunk in a form that pyarrow splits as the dialect does; None if it has no such form."""
        marks = [mark.encode() for mark in self.comments]
        if any(mark in chunk and re.search(rb'\n[ \t"]*' + re.escape(mark), b"\n" + chunk) for mark in marks):
            return None
        if chunk.startswith(b"\xef\xbb\xbf"):  # pyarrow would drop it
            return None
        if self.delimiter == WHITESPACE:
            return None if b'"' in chunk else _single_spaced(chunk)
        return None if self.dialect.padded and b' "' in chunk else chunk

    def _has_filler(self, chunk: bytes) -> bool:
        """Whether a line may be bare separators, or a rule or fence, which `Dialect.split` leaves out."""
        filler = rb'\n(?:[-=+|:"\s\x80-\xff%s]+?|```.*)\n' % re.escape(self.delimiter.encode())
        return re.search(filler.replace(rb"\s", rb" \t\x0b\x0c\x1c-\x1f"), b"\n" + chunk) is not None

    def _unpadded(self, columns: list[pa.Array]) -> list[pa.Array]:
        if not self.dialect.padded:
            return columns
        import pyarrow.compute as pc

        return [pc.ascii_ltrim(column, " ") if column.type == pa.string() else column for column in columns]

    def _rows(self, records: list[Record]) -> list[Record]:
        width, rows = self.layout.width, []
        for line, fields in records:
            if is_comment(fields, width, self.comments, self.layout.words_first) or (fields == [""] and width > 1):
                continue
            names = self.layout.names
            lacks_last_separator = len(fields) == width - 1 and self._ends_in_separator and not (names and names[-1])
            if (
                len(fields) != width
                and not lacks_last_separator
                and (len(fields) < width or "".join(fields[width:]).strip())
            ):
                raise self._ragged(line, fields)
            rows.append(Record(line, fields if len(fields) == width else [*fields, ""][:width]))
        return rows

    @cached_property
    def _ends_in_separator(self) -> bool:
        full = [fields for _, fields in self._first_records if len(fields) == self.layout.width]
        return not any(fields[-1].strip() for fields in full)

    def _ragged(self, line: int, fields: list[str]) -> InputError:
        separator = {"\t": "tabs", WHITESPACE: "spaces"}.get(self.delimiter, repr(self.delimiter))
        shown = self.delimiter.join(fields)
        return InputError(
            f"Line {line} of {self.name} has {len(fields)} field{'s' * (len(fields) != 1)} where the table has "
            f"{self.layout.width}: {shown[:60]!r}{'...' * (len(shown) > 60)}. The file may be truncated.",
            f"Mend or delete the line; if fields are not separated by {separator}, give --delimiter; if the table "
            "begins further down, --skip-rows.",
        )


def _single_spaced(chunk: bytes) -> bytes:
    """Runs of spaces and tabs as one space, and none at either end of a line."""
    data = np.frombuffer(chunk.replace(b"\t", b" "), np.uint8)
    space = data == ord(" ")
    needless = space[:-1] & (space[1:] | (data[1:] == ord("\n")))
    squeezed = data[np.append(~needless, True)].tobytes() if needless.any() else data.tobytes()
    return squeezed.replace(b"\n ", b"\n").removeprefix(b" ")
