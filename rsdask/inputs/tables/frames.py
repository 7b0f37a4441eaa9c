"""Tables that are sliced by row: pandas, Dask, Polars and Arrow objects, and arrays that serve as columns."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from rsdask.inputs.arrow_arrays import single, strings
from rsdask.inputs.location import client_of
from rsdask.inputs.tables.cells import cell_text, from_objects
from rsdask.inputs.tables.columnar import ColumnarTable

_TYPED_ROWS = 100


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


def from_arrow(source: Any, schema: pa.Schema, name: str, form: str) -> SlicedTable:
    """source : has a length, and gives an Arrow table when it is sliced."""
    table = SlicedTable(name, form, schema.names, len(source), lambda rows, wanted: source[rows].select(wanted).columns)
    table.adopt_schema(schema)
    return table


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
    """Each partition is computed once: the first with rows is kept where it was computed, to be read later."""

    def __init__(self, frame: Any) -> None:
        import dask

        self.partitions, self.client = list(frame.to_delayed()), client_of(frame)
        for at, partition in enumerate(self.partitions):
            self.partitions[at] = kept = self.client.persist(partition) if self.client else partition.persist()
            n_rows, head = dask.compute(dask.delayed(len)(kept), kept.head(10 * _TYPED_ROWS), scheduler=self.client)
            if n_rows:
                break
        has_ids, types = _layout_of(head)
        # Row numbers start again in each partition, unless Dask knows how they are divided.
        may_restart = not frame.known_divisions and head.index.dtype.kind in "iu" and head.index.is_monotonic_increasing
        super().__init__(head, layout=(has_ids and (head.index.name is not None or not may_restart), types))
        self.format, self._estimate = "dask frame", n_rows * len(self.partitions)

    def estimate_rows(self) -> int:
        return int(self._estimate)

    def first_slice(self, n_rows: int) -> list[pa.Array] | None:
        return next(super().slices(n_rows, list(range(len(self.stored)))), None)

    def slices(self, n_rows: int, wanted: list[int]) -> Iterator[list[pa.Array]]:
        for partition in self.partitions:
            yield from PandasTable(partition.compute(scheduler=self.client), layout=self.layout).slices(n_rows, wanted)
