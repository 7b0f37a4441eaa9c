"""Tables whose columns have declared types: what Parquet, Arrow files and data frames share."""

import json
from abc import abstractmethod
from collections.abc import Callable, Collection, Iterator
from functools import cached_property, partial
from typing import Any

import pyarrow as pa

from rsdask.errors import InputError
from rsdask.inputs.arrow_arrays import Piece, single
from rsdask.inputs.limits import MAX_TABLE_COLUMNS, check_limit
from rsdask.inputs.location import Location
from rsdask.inputs.source import numbered_rows
from rsdask.inputs.tables.table import Table, sample_rows

_MOST_HEAD_ROWS = 100
_MOST_PIECE_BYTES = 2**24
_WIDE = 64


class ColumnarTable(Table):
    typed = True

    def __init__(self, name: str, names: list[str]) -> None:
        super().__init__()
        self.name, self.names = name, names
        if not names:
            raise InputError(f"{name} has no columns.")
        check_limit(name, "columns", len(names), MAX_TABLE_COLUMNS)

    @abstractmethod
    def slices(self, n_rows: int, wanted: list[int]) -> Iterator[list[pa.Array]]:
        """The `wanted` columns, at most `n_rows` at a time."""

    def head(self) -> list[pa.Array]:
        return self._head

    @cached_property
    def _head(self) -> list[pa.Array]:
        first = self.first_slice(min(_MOST_HEAD_ROWS, sample_rows(len(self.names))))
        return first or [pa.nulls(0)] * len(self.names)

    def first_slice(self, n_rows: int) -> list[pa.Array] | None:
        return next((columns for columns in self.slices(n_rows, list(range(len(self.names)))) if len(columns[0])), None)

    def parts(
        self, max_bytes: int, wanted: Collection[int], numeric: Collection[int] = (), decimal: str = "."
    ) -> Iterator[Callable[[], Piece]]:
        indices, row_bytes = sorted(set(wanted)), self.row_bytes
        if row_bytes is None:
            head = self.head()
            row_bytes = sum(head[index].nbytes for index in indices) / max(1, len(head[0])) + len(indices)
        # Each column costs a few calls in each piece, so wide tables get larger pieces.
        n_rows = max(1, int(min(_MOST_PIECE_BYTES, max_bytes / (1 if len(indices) > _WIDE else 4)) / row_bytes))
        start = self.first_row
        for columns in self.slices(n_rows, indices):
            found = dict(zip(indices, columns, strict=True))
            yield partial(Piece, [found.get(i) for i in range(len(self.names))], numbered_rows(self.name, start))
            start += len(columns[0])

    def adopt_pandas_index(self, schema: pa.Schema) -> None:
        stored = json.loads((schema.metadata or {}).get(b"pandas", b"{}")).get("index_columns", [])
        levels = [self.names.index(name) for name in stored if isinstance(name, str) and name in self.names]
        self.index = levels[0] if levels else None
        self.declared |= dict.fromkeys(levels, "part of the index")


def cut(columns: list[Any], n_rows: int) -> Iterator[list[pa.Array]]:
    for start in range(0, len(columns[0]), n_rows):
        yield [single(column.slice(start, n_rows)) for column in columns]


def open_native(location: Location) -> Any:
    return location.open_stored()
