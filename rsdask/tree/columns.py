"""NumPy columns as Arrow, through buffers: `pyarrow.array` imports pandas, which takes longer than most queries."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

Columns = Mapping[str, "np.ndarray | pa.Array"]


def from_numpy(values: np.ndarray) -> pa.Array:
    """Numbers; NaN becomes null."""
    values = np.ascontiguousarray(values)
    missing = np.isnan(values) if values.dtype.kind == "f" else None
    validity = pa.py_buffer(np.packbits(~missing, bitorder="little")) if missing is not None and missing.any() else None
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [validity, pa.py_buffer(values)])


def as_table(columns: Columns) -> pa.Table:
    arrays = [from_numpy(column) if isinstance(column, np.ndarray) else column for column in columns.values()]
    return pa.Table.from_arrays(arrays, list(columns))
