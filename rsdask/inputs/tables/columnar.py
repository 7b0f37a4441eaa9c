"""Tables whose columns have declared types: what Parquet and Arrow files share, and frames and arrays in memory."""

import json
import re
from abc import abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa

from rsdask.errors import InputError
from rsdask.inputs.arrow_arrays import Piece, single, strings
from rsdask.inputs.location import client_of
from rsdask.inputs.options import MAX_TABLE_COLUMNS, check_limit
from rsdask.inputs.source import numbered_rows
from rsdask.inputs.tables.cells import cell_text, from_objects
from rsdask.inputs.tables.table import Parts, Table, counted_rows, sample_rows

_LARGE_HEAD_ROWS = 100  # where a cell may be a vector or an image
_MOST_PIECE_BYTES = 2**24
_WIDE = 64
_TYPED_ROWS = 100


class ColumnarTable(Table):
    """Its format gives the `stored` columns in slices of any length."""

    typed = True
    _has_large_cells = False

    def __init__(self, name: str, names: list[str]) -> None:
        super().__init__(name)
        self.stored, self.names = names, list(names)
        if not names:
            raise InputError(f"{name} has no columns.")
        check_limit(name, "columns", len(names), MAX_TABLE_COLUMNS)

    @abstractmethod
    def slices(self, n_rows: int, wanted: list[int]) -> Iterator[list[pa.Array]]:
        """The `wanted` columns, at most `n_rows` at a time."""

    @cached_property
    def _head(self) -> list[pa.Array]:  # type: ignore[override]
        n_rows = sample_rows(len(self.stored))
        first = self.first_slice(min(_LARGE_HEAD_ROWS, n_rows) if self._has_large_cells else n_rows)
        if first is None:
            return [pa.nulls(0)] * len(self.names)
        return self._with_inner(dict(enumerate(first)), self.inner)

    def first_slice(self, n_rows: int) -> list[pa.Array] | None:
        slices = self.slices(n_rows, list(range(len(self.stored))))
        return next((columns for columns in slices if len(columns[0])), None)

    def parts(self, max_bytes: int, wanted: Collection[int], numeric: Collection[int] = (), mark: str = ".") -> Parts:
        wanted = set(wanted)
        row_bytes = self.row_bytes or self.head_row_bytes(wanted)
        # Each column costs a few calls in each piece, so wide tables get larger pieces.
        n_rows = max(1, int(min(_MOST_PIECE_BYTES, max_bytes / (1 if len(wanted) > _WIDE else 4)) / row_bytes))
        start, stored = self.first_row, self._sources(wanted)
        for columns in self.slices(n_rows, stored):
            found = self._with_inner(dict(zip(stored, columns, strict=True)), wanted, start)
            yield partial(Piece, found, numbered_rows(self.name, start))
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
        self._has_large_cells = any(kind.num_fields or re.search("binary|extension", str(kind)) for kind in types)
        super().adopt_fields(types)

    def count_rows(self) -> int:
        return self.estimate_rows()

    def _adopt_range(self, name: Any, labels: range) -> None:
        """pandas saves a RangeIndex as a note, which outlives a later change to the rows."""
        self._has_plain_index = name is None and (labels.start, labels.step) == (0, 1)
        if not self._has_plain_index and len(labels) == self.count_rows():
            self.index = self._add(str(name or "index"), [0], partial(counted_rows, labels.start, labels.step))
            self.declared[self.index] = "the index"


def _joined_levels(levels: list[pa.Array], first_row: int) -> pa.Array:
    return strings(["/".join(map(cell_text, row)) for row in zip(*(one.to_pylist() for one in levels), strict=True)])


class SlicedTable(ColumnarTable):
    """take : given a slice of rows and some positions, gives those columns as Arrow arrays."""

    def __init__(
        self, name: str, form: str, names: list[str], n_rows: int, take: Callable[[slice, list[int]], Any]
    ) -> None:
        super().__init__(name, names)
        self.format, self._n_rows, self._take = form, n_rows, take

    def estimate_rows(self) -> int:
        return self._n_rows

    def slices(self, n_rows: int, wanted: list[int]) -> Iterator[list[pa.Array]]:
        for start in range(0, self._n_rows, n_rows):
            yield [single(column) for column in self._take(slice(start, start + n_rows), wanted)]


class ArraysTable(SlicedTable):
    """Columns that each slice like a NumPy array, or the fields of one array of records."""

    def __init__(self, arrays: Any, name: str, format_name: str, index: str | None = None) -> None:
        is_mapping = isinstance(arrays, Mapping)
        names = list(arrays if is_mapping else arrays.dtype.names)

        def take(rows: slice, wanted: list[int]) -> list[pa.Array]:
            part = {names[at]: arrays[names[at]][rows] for at in wanted} if is_mapping else arrays[rows]
            return [_from_numpy(np.asarray(part[names[at]])) for at in wanted]

        super().__init__(name, format_name, names, int((arrays[names[0]] if is_mapping else arrays).shape[0]), take)
        self.index = None if index is None else names.index(index)


def _from_numpy(values: np.ndarray) -> pa.Array:
    if values.ndim > 1:
        return pa.FixedSizeListArray.from_arrays(_from_numpy(values.reshape(-1)), int(np.prod(values.shape[1:])))
    if values.dtype.kind in "SUT" or (values.dtype.kind == "O" and len(values) and isinstance(values[0], bytes)):
        return strings([cell_text(value) for value in values.tolist()])
    return from_objects(np.ascontiguousarray(values, values.dtype.newbyteorder("=")))


class PandasTable(SlicedTable):
    """An index that says more than the row's position gives the ids.

    layout : of another part of the same frame: whether its index does, and the types that its columns hold.
    """

    def __init__(
        self, frame: Any, name: str = "the frame", layout: tuple[bool, list[pa.DataType]] | None = None
    ) -> None:
        index, width = frame.index, frame.shape[1]
        self.layout = has_ids, types = layout or _layout_of(frame)
        names = [" ".join(map(str, title)) if isinstance(title, tuple) else str(title) for title in frame.columns]

        def take(rows: slice, wanted: list[int]) -> list[pa.Array]:
            return [_from_pandas(frame.iloc[rows, at] if at < width else index[rows]) for at in wanted]

        super().__init__(name, "pandas frame", names + [str(index.name or "index")] * has_ids, len(frame), take)
        if has_ids:
            self.index, self.declared = width, {width: "the index"}
        self.adopt_fields(types + [pa.null()] * has_ids)


def _layout_of(frame: Any) -> tuple[bool, list[pa.DataType]]:
    counts_rows = frame.index.dtype.kind in "iu" and np.array_equal(frame.index, np.arange(len(frame)))
    return frame.index.name is not None or not counts_rows, [
        from_objects(frame.iloc[:_TYPED_ROWS, at]).type
        if kind == np.dtype(object)
        else getattr(kind, "pyarrow_dtype", pa.null())
        for at, kind in enumerate(frame.dtypes)
    ]


def _from_pandas(column: Any) -> pa.Array:
    if getattr(column, "nlevels", 1) > 1:
        return strings(["/".join(map(cell_text, entry)) for entry in column])
    return from_objects(column.sparse.to_dense() if hasattr(column, "sparse") else column)


class DaskFrameTable(PandasTable):
    """Each partition is computed once: those that are looked at are kept where they were computed."""

    def __init__(self, frame: Any) -> None:
        self.partitions, self.client = list(frame.to_delayed()), client_of(frame)
        heads = self._heads()
        n_rows, head = next(heads, (0, frame._meta))
        has_ids, types = _layout_of(head)
        index = head.index
        may_be_row_numbers = index.name is None and index.dtype.kind in "iu" and index.is_monotonic_increasing
        if has_ids and may_be_row_numbers and not frame.known_divisions and (following := next(heads, None)):
            has_ids = bool(following[1].index[0] > index[-1])  # row numbers start again in each partition
        super().__init__(head, layout=(has_ids, types))
        self.format, self._estimate = "dask frame", n_rows * len(self.partitions)

    def _heads(self) -> Iterator[tuple[int, Any]]:
        """The length and the first rows of each partition that has rows."""
        import dask

        for at, partition in enumerate(self.partitions):
            self.partitions[at] = kept = self.client.persist(partition) if self.client else partition.persist()
            n_rows, head = dask.compute(dask.delayed(len)(kept), kept.head(10 * _TYPED_ROWS), scheduler=self.client)
            if n_rows:
                yield n_rows, head

    def estimate_rows(self) -> int:
        return int(self._estimate)

    def first_slice(self, n_rows: int) -> list[pa.Array] | None:
        return next(super().slices(n_rows, list(range(len(self.stored)))), None)

    def slices(self, n_rows: int, wanted: list[int]) -> Iterator[list[pa.Array]]:
        for partition in self.partitions:
            yield from PandasTable(partition.compute(scheduler=self.client), layout=self.layout).slices(n_rows, wanted)
