"""JSON Lines, with an object or a list of numbers on each line; a JSON array of the same; or one object of rows."""

import json
import math
import re
from collections.abc import Collection, Iterator
from functools import partial
from typing import Any

import pyarrow as pa
from pyarrow import json as arrow_json

from rsdask.errors import InputError
from rsdask.inputs.arrow_arrays import Piece, is_list, single
from rsdask.inputs.location import Location
from rsdask.inputs.naming import argument
from rsdask.inputs.options import MAX_JSON_ARRAY_BYTES, MAX_TABLE_COLUMNS, ReadOptions, check_limit
from rsdask.inputs.tables.cells import SPARK_FIELDS, from_objects
from rsdask.inputs.tables.table import Parts, Table
from rsdask.inputs.text.decoding import count_lines, read_chunks
from rsdask.inputs.text.fields import SAMPLE_ROWS

_HEAD_BYTES = 2**20
_MOST_CHUNK_BYTES = 2**22
_REMARK = re.compile(rb"(?m)^(?:```|#|//).*")
_BY_LINES = 'Save one row on each line, as pandas does with to_json(orient="records", lines=True).'


class JsonTable(Table):
    """Arrow parses lines that are like the first; the json module takes the rest. Nested keys become dotted names."""

    format = "jsonl"
    typed = True

    def __init__(self, location: Location, options: ReadOptions) -> None:
        super().__init__(location.name)
        self.location, self.options = location, options
        self._items: list[bytes] | None = None  # the rows of a file that is one JSON value, as lines
        line, chunk = next(self._chunks(_HEAD_BYTES), (1, b""))
        if not re.match(rb"\s*(\{.*\}\s*\n\s*\{|\[\s*[^\s\[{]|$)", _REMARK.sub(b"", chunk)):
            self._read_whole()
            line, chunk = next(self._chunks(_HEAD_BYTES), (1, b""))
        self._unit = "line" if self._items is None else "item"
        self._line_bytes, rows = len(chunk) / max(1, count_lines(chunk)), list(self._decode(line, chunk).values())
        self.stored = list({key: None for row in rows for key in row})
        if not self.stored:
            raise InputError(f"{self.name} has no rows.", kind="no-rows")
        check_limit(self.name, "columns", len(self.stored), MAX_TABLE_COLUMNS)
        self.names = list(self.stored)
        head = [from_objects([row.get(key) for row in rows[:SAMPLE_ROWS]]) for key in self.stored]
        self.adopt_fields([column.type for column in head])
        self._head = self._with_inner(dict(enumerate(head)), self.inner)

    def estimate_rows(self) -> int:
        return len(self._items) if self._items is not None else round(self.location.unpacked_size() / self._line_bytes)

    def parts(self, max_bytes: int, wanted: Collection[int], numeric: Collection[int] = (), mark: str = ".") -> Parts:
        as_floats = set(numeric)
        types = [pa.float64() if index in as_floats else column.type for index, column in enumerate(self._head)]
        types = [pa.list_(pa.float64()) if is_list(t) and pa.types.is_integer(t.value_type) else t for t in types]
        schema = pa.schema(zip(self.stored, types, strict=False))
        for line, chunk in self._chunks(min(_MOST_CHUNK_BYTES, max(2**10, max_bytes // 12))):
            yield partial(self._parse, line, chunk, schema, set(wanted))

    def records(self, max_bytes: int) -> Iterator[list[dict[str, Any]]]:
        """The rows as they were written, with their nesting and with keys that the first rows lack."""
        for line, chunk in self._chunks(min(_MOST_CHUNK_BYTES, max_bytes // 12)):
            yield list(self._decode(line, chunk, dict.copy).values())

    def _chunks(self, n_bytes: int) -> Iterator[tuple[int, bytes]]:
        if (items := self._items) is None:
            return read_chunks(self.location, self.options.encoding, n_bytes, longest=MAX_JSON_ARRAY_BYTES)
        step = max(1, n_bytes // max(map(len, items), default=1))
        return ((start + 1, b"".join(items[start : start + step])) for start in range(0, len(items), step))

    def _read_whole(self) -> None:
        text = bytearray()
        for _, chunk in self._chunks(_HEAD_BYTES):
            text += _REMARK.sub(b"", chunk)
            if re.match(rb"\s*[\[{].*[\]}]\s*\n\s*[\[{]", text):  # long lines, or lists of lists
                return
            check_limit(self.name, "bytes in one JSON value", len(text), MAX_JSON_ARRAY_BYTES, _BY_LINES)
        value = json.loads(text)
        inner = self._rows_in(value) if isinstance(value, dict) else None
        rows = value if isinstance(value, list) else inner or [value]
        self._items = [json.dumps(row).encode() + b"\n" for row in rows]

    def _rows_in(self, whole: dict[str, Any]) -> list[Any] | None:
        """From id to vector or record; lists side by side; or these or a list of records under some keys."""
        values = [value for value in whole.values() if value is not None]
        holders = [value for value in values if _has_vector(value)]
        if len(whole) > 1 and values and all(map(_is_vector, values)):
            if len(values) < len(values[0]) and not _have_unit_length(values):
                self.options.doubt(f"The keys of {self.name} could name whole columns, not vectors.", _BY_LINES)
            self.index = 0
            return [{"id": key, "vector": value} for key, value in whole.items()]
        if len(holders) == len(whole) > 1 and all(isinstance(value, dict) for value in values):
            self.index, name = 0, "key" if "id" in values[0] else "id"
            return [{name: key} | value for key, value in whole.items()]
        if len(holders) == 1 and isinstance(holders[0], dict):
            return self._rows_in(holders[0])
        lists = [value for value in holders if isinstance(value, list) and not _is_vector(value)]
        if len(lists) == 1 and isinstance(lists[0][0], dict):
            return lists[0]
        if lists and "columns" not in whole:
            columns = {key: value for key, value in whole.items() if isinstance(value, list)}
            if len(lists[0]) == 1 and not _is_vector(lists[0][0]):  # the reply to a batch of one query
                return self._rows_in({key: value[0] for key, value in columns.items() if len(value) == 1})
            columns = {key: value for key, value in columns.items() if len(value) == len(lists[0])}
            return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        if len(whole) > 1 and any(all(isinstance(value, kind) for value in values) for kind in (list, dict)):
            raise InputError(f"{self.name} is one JSON object that seems to hold whole columns.", _BY_LINES)
        return None

    def _decode(self, first_line: int, chunk: bytes, as_row: Any = None) -> dict[int, dict[str, Any]]:
        rows = {}
        for number, line in enumerate(chunk.split(b"\n"), first_line):
            try:
                if line.strip() and not _REMARK.match(line):
                    value = json.loads(line)
                    rows[number] = {"vector": value} if isinstance(value, list) else (as_row or _flattened)(value)
            except (ValueError, AttributeError, TypeError, RecursionError):
                raise InputError(
                    f"{self._unit.title()} {number} of {self.name} is not a JSON object or list: "
                    f"{line.decode()[:60]!r}.",
                    "Each row must be whole, on a line of its own; the file may be truncated.",
                ) from None
        return rows

    def _parse(self, line: int, chunk: bytes, schema: pa.Schema, wanted: set[int]) -> Piece:
        lines: Any = range(line, line + count_lines(chunk))
        reading = arrow_json.ReadOptions(use_threads=False, block_size=len(chunk) + 1)
        parsing = arrow_json.ParseOptions(schema, unexpected_field_behavior="error")
        try:
            table = arrow_json.read_json(pa.BufferReader(chunk), reading, parsing) if chunk.startswith(b"{") else None
        except pa.ArrowException:
            table = None
        if table is not None and table.num_rows == len(lines):
            found = {at: single(table[self.stored[at]]) for at in self._sources(wanted)}
        else:
            self._check_new_keys(rows := self._decode(line, chunk))
            lines, keys = list(rows), {at: self.stored[at] for at in self._sources(wanted)}
            found = {at: from_objects([row.get(key) for row in rows.values()]) for at, key in keys.items()}
        return Piece(self._with_inner(found, wanted), lambda row: f"{self._unit} {lines[row]} of {self.name}")

    def _check_new_keys(self, rows: dict[int, dict[str, Any]]) -> None:
        has_vectors = any(is_list(column.type) and column.type.value_type != pa.string() for column in self._head)
        known = set(self.names)
        for number, row in () if self.options.columns or has_vectors else rows.items():
            for key in row.keys() - known:
                if isinstance(row[key], int | float) or _has_vector(row[key]):
                    raise InputError(
                        f"{self._unit.title()} {number} of {self.name} has numbers under {key!r}, a key that the "
                        "first rows lack.",
                        f"Give {argument(key)} to every row, or name the keys to use in --columns.",
                    )


def _is_vector(value: Any) -> bool:
    """A stray null or word among the numbers is left for the reader to point at."""
    if not isinstance(value, list) or len(value) < 2:
        return False
    return 4 * sum(type(entry) in (int, float) for entry in value[:50]) > 3 * len(value[:50])


def _has_vector(value: Any) -> bool:
    if isinstance(value, dict):
        return any(map(_has_vector, value.values()))
    return _is_vector(value) or (isinstance(value, list) and bool(value) and _has_vector(value[0]))


def _have_unit_length(vectors: list[list[Any]]) -> bool:
    """As most embeddings have, and columns have not."""
    return all(abs(math.hypot(*(x for x in vector if isinstance(x, float))) - 1) < 0.01 for vector in vectors)


def _flattened(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in record.items():
        if not isinstance(value, dict):
            flat[prefix + key] = value
        elif "values" in value and value.keys() <= set(SPARK_FIELDS) and int in map(type, value.values()):
            flat[f"{prefix}{key}.values"] = dict.fromkeys(SPARK_FIELDS) | value
        else:
            flat |= _flattened(value, f"{prefix}{key}.")
    return flat
