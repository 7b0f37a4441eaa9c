"""Tables whose columns have declared types: what Parquet, Arrow files and data frames share."""

import json
import re
from abc import abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa

from rsdask.errors import InputError
from rsdask.inputs.arrow_arrays import Piece, single, strings
from rsdask.inputs.limits import MAX_TABLE_COLUMNS, check_limit
from rsdask.inputs.source import numbered_rows
from rsdask.inputs.tables.cells import cell_text
from rsdask.inputs.tables.nested import field_of, inner_fields
from rsdask.inputs.tables.table import Table, sample_rows

_LARGE_HEAD_ROWS = 100  # where a cell may be a vector or an image
_MOST_PIECE_BYTES = 2**24
_WIDE = 64
# The stored columns that an inner one comes from, and a call that takes their slices and the first row's number.
_Recipe = tuple[list[int], Callable[[list[pa.Array], int], pa.Array]]


class ColumnarTable(Table):
    """`stored` names the columns that `slices` gives; `names` goes on with the inner ones."""

    typed = True
    _has_large_cells = False

    def __init__(self, name: str, names: list[str]) -> None:
        super().__init__()
        self.name, self.stored, self.names = name, names, list(names)
        self._recipes: dict[int, _Recipe] = {}
        self._has_plain_index = False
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
        n_rows = sample_rows(len(self.stored))
        first = self.first_slice(min(_LARGE_HEAD_ROWS, n_rows) if self._has_large_cells else n_rows)
        if first is None:
            return [pa.nulls(0)] * len(self.names)
        return first + [make([first[at] for at in sources], 0) for sources, make in self._recipes.values()]

    def first_slice(self, n_rows: int) -> list[pa.Array] | None:
        return next(
            (columns for columns in self.slices(n_rows, list(range(len(self.stored)))) if len(columns[0])), None
        )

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
        recipes = {index: self._recipes[index] for index in indices if index in self._recipes}
        stored = sorted({at for index in indices for at in (recipes[index][0] if index in recipes else [index])})
        for columns in self.slices(n_rows, stored):
            found = dict(zip(stored, columns, strict=True))
            found |= {index: make([found[at] for at in sources], start) for index, (sources, make) in recipes.items()}
            yield partial(Piece, [found.get(i) for i in range(len(self.names))], numbered_rows(self.name, start))
            start += len(columns[0])

    def adopt_schema(self, schema: pa.Schema) -> None:
        self.adopt_fields(schema.types)
        notes = {key: json.loads((schema.metadata or {}).get(key, b"{}")) for key in (b"pandas", b"huggingface")}
        for name, feature in (notes[b"huggingface"].get("info", {}).get("features") or {}).items():
            if name in self.stored and isinstance(feature, dict) and feature.get("_type") == "ClassLabel":
                self.declared[self.stored.index(name)] = "classes; --columns would use them"
        # Delta and Spark keep the columns of an index, but not pandas' note on them.
        unnamed = [name for name in self.stored if re.fullmatch(r"__index_level_\d+__|__null_dask_index__", name)]
        saved = notes[b"pandas"].get("index_columns", unnamed)
        levels = [self.stored.index(name) for name in saved if isinstance(name, str) and name in self.stored]
        self.declared |= dict.fromkeys(levels, "part of the index")
        if levels:
            self.index = self._add("index", levels, _joined_levels) if levels[1:] else levels[0]
        elif len(saved) == 1 and isinstance(saved[0], dict):
            self._adopt_range(saved[0]["name"], range(saved[0]["start"], saved[0]["stop"], saved[0]["step"]))

    def adopt_fields(self, types: Sequence[pa.DataType]) -> None:
        self._has_large_cells = any(
            kind.num_fields or "binary" in str(kind) or "extension" in str(kind) for kind in types
        )
        for name, column, path in inner_fields(self.stored, types):
            self._add(name, [column], partial(_field, path))

    def count_rows(self) -> int:
        return self.estimate_rows()

    def number_rows(self, name: str) -> None:
        if self._has_plain_index and self.index is None:
            self.index = self._add(name, [0], partial(_counted, 0, 1))

    def _adopt_range(self, name: Any, labels: range) -> None:
        """pandas saves a RangeIndex as a note, which outlives a later change to the rows."""
        self._has_plain_index = name is None and (labels.start, labels.step) == (0, 1)
        if not self._has_plain_index and len(labels) == self.count_rows():
            self.index = self._add(str(name or "index"), [0], partial(_counted, labels.start, labels.step))
            self.declared[self.index] = "the index"

    def _add(self, name: str, sources: list[int], make: Callable[[list[pa.Array], int], pa.Array]) -> int:
        self._recipes[len(self.names)] = sources, make
        self.names.append(name)
        self.inner = range(len(self.stored), len(self.names))
        self.__dict__.pop("_head", None)
        return self.inner[-1]


def _field(path: tuple[str, ...], columns: list[pa.Array], first_row: int) -> pa.Array:
    return field_of(columns[0], path)


def _counted(start: int, step: int, columns: list[pa.Array], first_row: int) -> pa.Array:
    return pa.array(start + step * np.arange(first_row, first_row + len(columns[0])))


def _joined_levels(levels: list[pa.Array], first_row: int) -> pa.Array:
    return strings(["/".join(map(cell_text, row)) for row in zip(*(one.to_pylist() for one in levels), strict=True)])


def cut(columns: list[Any], n_rows: int) -> Iterator[list[pa.Array]]:
    for start in range(0, len(columns[0]), n_rows):
        yield [single(column.slice(start, n_rows)) for column in columns]
