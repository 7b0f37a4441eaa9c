"""JSON Lines, with an object or a list of numbers on each line; a JSON array of the same; or one object of rows."""

import json
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Any

import pyarrow as pa
from pyarrow import json as arrow_json

from rsdask.errors import InputError
from rsdask.inputs.arrow_arrays import Piece, is_list, single
from rsdask.inputs.limits import MAX_JSON_ARRAY_BYTES, MAX_LINE_BYTES, MAX_TABLE_COLUMNS, check_limit
from rsdask.inputs.location import Location
from rsdask.inputs.naming import argument
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.tables.cells import from_objects
from rsdask.inputs.tables.nested import SPARK_FIELDS, field_of, inner_fields
from rsdask.inputs.tables.table import Table
from rsdask.inputs.text.decoding import Text, count_lines
from rsdask.inputs.text.fields import SAMPLE_ROWS

_HEAD_BYTES = 2**20
_MOST_CHUNK_BYTES = 2**22
_FEWEST_KEYS = 10
_BY_LINES = 'Save one row on each line, as pandas does with to_json(orient="records", lines=True).'
_Rows = list[tuple[int, dict[str, Any]]]


class JsonTable(Table):
    """Nested objects become columns with dotted names."""

    format = "jsonl"
    typed = True

    def __init__(self, location: Location, options: ReadOptions) -> None:
        super().__init__()
        self.location, self.name, self.options = location, location.name, options
        self._text = Text(location, options.encoding)
        self.warnings = self._text.warnings
        self._items = self._read_whole()
        self._unit = "line" if self._items is None else "item"
        chunk = next((chunk for _, chunk in self._chunks(_HEAD_BYTES) if chunk.strip()), b"")
        self._line_bytes = len(chunk) / max(1, count_lines(chunk))
        rows = next((rows for line, chunk in self._chunks(_HEAD_BYTES) if (rows := self._decode(chunk, line))), [])
        self._keys = list({key: None for _, row in rows for key in row})
        if not self._keys:
            raise InputError(f"{self.name} has no rows.", kind="no-rows")
        if len(rows) == 1 and _holds_columns(rows[0][1]):
            raise self._columns_error()
        check_limit(self.name, "columns", len(self._keys), MAX_TABLE_COLUMNS)
        self._head = [from_objects([row.get(name) for _, row in rows[:SAMPLE_ROWS]]) for name in self._keys]
        self._fields = inner_fields(self._keys, [column.type for column in self._head])
        self._head += [field_of(self._head[column], path) for _, column, path in self._fields]
        self.names = self._keys + [field.name for field in self._fields]
        self.inner = range(len(self._keys), len(self.names))

    def head(self) -> list[pa.Array]:
        return self._head

    def estimate_rows(self) -> int:
        return len(self._items) if self._items is not None else round(self.location.unpacked_size() / self._line_bytes)

    def parts(
        self, max_bytes: int, wanted: Collection[int], numeric: Collection[int] = (), decimal: str = "."
    ) -> Iterator[Callable[[], Piece]]:
        as_floats = set(numeric)
        types = [pa.float64() if index in as_floats else column.type for index, column in enumerate(self._head)]
        types = [pa.list_(pa.float64()) if is_list(t) and pa.types.is_integer(t.value_type) else t for t in types]
        parsing = arrow_json.ParseOptions(
            pa.schema(zip(self._keys, types, strict=False)), unexpected_field_behavior="error"
        )
        for line, chunk in self._chunks(min(_MOST_CHUNK_BYTES, max(2**10, max_bytes // 12))):
            yield partial(self._parse, chunk, line, parsing, set(wanted))

    def _read_whole(self) -> list[bytes] | None:
        """The rows of a file that is one JSON value, which cannot be streamed, as lines. None for JSON Lines."""
        beginning = self.location.head(_HEAD_BYTES).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
        is_array = re.match(rb"\[\s*[\[{]", beginning) is not None
        if not is_array and (not beginning.startswith(b"{") or re.search(rb"\}[ \t]*[\r\n]\s*\{", beginning)):
            return None
        whole = self.location.head(MAX_JSON_ARRAY_BYTES + 1)
        if len(whole) > MAX_JSON_ARRAY_BYTES:
            if not is_array and re.search(rb"\}\s*\n\{", whole[: 2 * MAX_LINE_BYTES]):
                return None
            raise InputError(
                f"{self.name} is one JSON {'array' if is_array else 'object'} of over {MAX_JSON_ARRAY_BYTES:,} bytes, "
                "the limit.",
                "Save it as JSON Lines, with one row on each line.",
            )
        try:
            value = json.loads(whole.decode(self.options.encoding) if self.options.encoding else whole)
        except (ValueError, RecursionError):
            if is_array or re.match(rb"\{\s*\n", beginning):
                raise
            return None
        return [json.dumps(item).encode() + b"\n" for item in (value if is_array else self._rows_in(value))]

    def _rows_in(self, whole: dict[str, Any]) -> list[Any]:
        """Of one object: from id to vector; lists of ids and of vectors side by side; a list of records; or a row."""
        values, lists = list(whole.values()), {key: value for key, value in whole.items() if isinstance(value, list)}
        if len(whole) > 1 and all(value is None or _is_vector(value) for value in values) and lists:
            self._doubt_keys(lists)
            self.index = 0
            return [{"id": key, "vector": value} for key, value in whole.items()]
        if len(whole) > 1 and all(isinstance(value, dict) and _has_vector(value) for value in values):
            self.index, name = 0, "key" if "id" in values[0] else "id"
            return [{name: key} | value for key, value in whole.items()]
        long = [key for key, value in lists.items() if value and _has_vector(value[0])]
        if len(long) == 1 and isinstance(lists[long[0]][0], dict):
            return lists[long[0]]
        if long and "columns" not in whole and len(lists[long[0]]) > 1:
            columns = {key: value for key, value in lists.items() if len(value) == len(lists[long[0]])}
            return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        return [whole]

    def _doubt_keys(self, vectors: dict[str, list[Any]]) -> None:
        """{"a": [1, 2], "b": [3, 4]} is also how whole columns are saved."""
        length = len(next(iter(vectors.values())))
        if len(vectors) >= length:
            return
        kinds = {all(isinstance(entry, int) for entry in vector) for vector in vectors.values()}
        if len(vectors) < _FEWEST_KEYS or len(kinds) > 1:
            raise self._columns_error()
        self.warnings.append(
            f"The {len(vectors):,} keys of {self.name} were read as the ids of vectors of {length:,} values. If they "
            f"name columns, s{_BY_LINES[1:]}"
        )

    def _columns_error(self) -> InputError:
        return InputError(f"{self.name} is one JSON object that seems to hold whole columns.", _BY_LINES)

    def _chunks(self, n_bytes: int) -> Iterator[tuple[int, bytes]]:
        if self._items is not None:
            step = max(1, n_bytes // max(map(len, self._items)))
            for start in range(0, len(self._items), step):
                yield start + 1, b"".join(self._items[start : start + step])
            return
        line = 1
        for chunk in self._text.chunks(n_bytes):
            # Bytes that could not be decoded became escapes, whose backslash JSON needs doubled.
            yield line, re.sub(rb"(?<!\\)\\x", rb"\\\\x", chunk) if self.warnings else chunk
            line += count_lines(chunk)

    def _decode(self, chunk: bytes, first_line: int) -> _Rows:
        rows = []
        for number, line in enumerate(chunk.decode().split("\n"), first_line):
            if not line.strip() or line.startswith(("```", "#", "//")):
                continue
            try:
                value = json.loads(line)
                if not isinstance(value, dict | list):
                    raise ValueError("it is a single value")
                rows.append((number, _flattened(value) if isinstance(value, dict) else {"vector": value}))
            except (ValueError, RecursionError) as error:
                raise InputError(
                    f"{self._unit.title()} {number} of {self.name} is not a JSON object or list "
                    f"({getattr(error, 'msg', error)}): {line[:60]!r}.",
                    "Each row must be whole, on a line of its own; the file may be truncated.",
                ) from None
        return rows

    def _parse(self, chunk: bytes, line: int, parsing: arrow_json.ParseOptions, wanted: set[int]) -> Piece:
        try:
            reading = arrow_json.ReadOptions(use_threads=False, block_size=len(chunk) + 1)
            table = arrow_json.read_json(pa.BufferReader(chunk), reading, parsing) if chunk.startswith(b"{") else None
        except pa.ArrowException:
            table = None
        if table is not None and table.num_rows == count_lines(chunk):
            columns = [single(table[name]) for name in self._keys]
            return Piece(self._with_fields(columns, wanted), lambda row: f"{self._unit} {line + row} of {self.name}")
        rows = self._decode(chunk, line)
        self._check_new_keys(rows)
        lines = [number for number, _ in rows]
        needed = wanted | {self._fields[at - len(self._keys)].column for at in wanted if at in self.inner}
        columns = [
            from_objects([row.get(key) for _, row in rows]) if at in needed else None
            for at, key in enumerate(self._keys)
        ]
        return Piece(self._with_fields(columns, wanted), lambda row: f"{self._unit} {lines[row]} of {self.name}")

    def _with_fields(self, columns: list[Any], wanted: set[int]) -> list[Any]:
        fields = zip(self.inner, self._fields, strict=True)
        return columns + [field_of(columns[column], path) if at in wanted else None for at, (_, column, path) in fields]

    def _check_new_keys(self, rows: _Rows) -> None:
        has_vectors = any(is_list(column.type) and column.type.value_type != pa.string() for column in self._head)
        if self.options.columns or has_vectors:
            return
        known = set(self.names)
        for number, row in rows:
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


def _holds_columns(row: dict[str, Any]) -> bool:
    return len(row) > 1 and (all(isinstance(value, list) for value in row.values()) or _repeats_keys(row))


def _repeats_keys(row: dict[str, Any]) -> bool:
    """As in {"a": {"0": 1, "1": 2}, "b": {"0": 3, "1": 4}}, once flattened."""
    inner = Counter(key.rpartition(".")[2] for key in row)
    return all("." in key for key in row) and min(inner.values()) > 1


def _is_spark_vector(value: dict[str, Any]) -> bool:
    marked = type(value.get("type")) is int or type(value.get("size")) is int
    return marked and isinstance(value.get("values"), list) and value.keys() <= set(SPARK_FIELDS)


def _flattened(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, dict) and _is_spark_vector(value):
            flat[f"{prefix}{key}.values"] = dict.fromkeys(SPARK_FIELDS) | value
        elif isinstance(value, dict):
            flat |= _flattened(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value
    return flat
