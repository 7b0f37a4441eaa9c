"""Tables held by other libraries: pandas, Dask, Polars and Arrow objects, and arrays of records."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from rsdask.inputs.arrow_arrays import strings
from rsdask.inputs.tables.cells import cell_text, from_objects
from rsdask.inputs.tables.columnar import ColumnarTable, cut

_TYPED_ROWS = 100


class PandasTable(ColumnarTable):
    """An index that says more than the row's position gives the ids, unless `has_ids` settles that."""

    format = "pandas frame"

    def __init__(self, frame: Any, has_ids: bool | None = None, name: str = "the frame") -> None:
        self._frame, index, is_partition = frame, frame.index, has_ids is not None
        if has_ids is None:
            counts_rows = index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))
            has_ids = index.name is not None or not counts_rows
        names = [" ".join(map(str, title)) if isinstance(title, tuple) else str(title) for title in frame.columns]
        super().__init__(name, [*names, str(index.name or "index")] if has_ids else names)
        if has_ids:
            self.index, self.declared = len(names), {len(names): "the index"}
        if not is_partition and len(frame):
            types = [_nested_type(frame, at, kind) for at, kind in enumerate(frame.dtypes)]
            self.adopt_fields(types + [pa.null()] * has_ids)

    def estimate_rows(self) -> int:
        return len(self._frame)

    def slices(self, n_rows: int, wanted: list[int]) -> Iterator[list[pa.Array]]:
        columns = [self._frame.index if index == self.index else self._frame.iloc[:, index] for index in wanted]
        for start in range(0, len(self._frame), n_rows):
            yield [_from_pandas(getattr(column, "iloc", column)[start : start + n_rows]) for column in columns]


def _nested_type(frame: Any, position: int, dtype: Any) -> pa.DataType:
    if dtype != np.dtype(object):
        return getattr(dtype, "pyarrow_dtype", pa.null())
    return from_objects(frame.iloc[:_TYPED_ROWS, position]).type


def _from_pandas(column: Any) -> pa.Array:
    if getattr(column, "nlevels", 1) > 1:
        return strings(["/".join(map(cell_text, entry)) for entry in column])
    return from_objects(column.sparse.to_dense() if hasattr(column, "sparse") else column)


class PolarsTable(ColumnarTable):
    format = "polars frame"

    def __init__(self, frame: Any) -> None:
        self._frame, self._is_lazy = frame, not hasattr(frame, "height")
        super().__init__("the frame", frame.collect_schema().names())
        if any(kind.is_nested() for kind in frame.collect_schema().dtypes()):
            self.adopt_fields(frame.clear().lazy().collect().to_arrow().schema.types)

    def estimate_rows(self) -> int:
        import polars

        return int(self._frame.lazy().select(polars.len()).collect().item())

    def slices(self, n_rows: int, wanted: list[int]) -> Iterator[list[pa.Array]]:
        for frame in (
            self._frame.collect_batches(chunk_size=n_rows) if self._is_lazy else self._frame.iter_slices(n_rows)
        ):
            yield from cut([frame.to_series(index).to_arrow() for index in wanted], n_rows)


class ArrowTable(ColumnarTable):
    format = "arrow table"

    def __init__(self, table: pa.Table) -> None:
        self._table = table
        super().__init__("the table", table.column_names)
        self.adopt_schema(table.schema)

    def estimate_rows(self) -> int:
        return int(self._table.num_rows)

    def slices(self, n_rows: int, wanted: list[int]) -> Iterator[list[pa.Array]]:
        return cut([self._table.column(index) for index in wanted], n_rows)


class ArraysTable(ColumnarTable):
    """Columns that each slice like a NumPy array, or the fields of one array of records."""

    def __init__(self, arrays: Any, name: str, format_name: str, index: str | None = None) -> None:
        self._arrays, self.format = arrays, format_name
        self._separate = isinstance(arrays, Mapping)
        super().__init__(name, list(arrays if self._separate else arrays.dtype.names))
        self._n_rows = int((arrays[self.names[0]] if self._separate else arrays).shape[0])
        self.index = None if index is None else self.names.index(index)

    def estimate_rows(self) -> int:
        return self._n_rows

    def slices(self, n_rows: int, wanted: list[int]) -> Iterator[list[pa.Array]]:
        names = [self.names[index] for index in wanted]
        for start in range(0, self._n_rows, n_rows):
            rows = slice(start, start + n_rows)
            part = {name: self._arrays[name][rows] for name in names} if self._separate else self._arrays[rows]
            yield [from_numpy(np.asarray(part[name])) for name in names]


def from_numpy(values: np.ndarray) -> pa.Array:
    if values.ndim > 1:
        return pa.FixedSizeListArray.from_arrays(from_numpy(values.reshape(-1)), int(np.prod(values.shape[1:])))
    if values.dtype.kind in "SUT" or (values.dtype.kind == "O" and len(values) and isinstance(values[0], bytes)):
        return strings([cell_text(value) for value in values.tolist()])
    return from_objects(np.ascontiguousarray(values, values.dtype.newbyteorder("=")))
