"""Arrow columns, to and from NumPy through buffers: pyarrow's own conversions import pandas, which takes 0.2 s."""

import importlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa


class _Compute:
    """`pyarrow.compute`, imported on first use: a plain table of numbers never needs it."""

    def __getattr__(self, name: str) -> Any:
        return getattr(importlib.import_module("pyarrow.compute"), name)


pc = _Compute()


@dataclass(frozen=True)
class Piece:
    """Consecutive rows of a table. A column that was not asked for may be None."""

    columns: Sequence["pa.Array | None"]
    place: Callable[[int], str]

    def column(self, index: int) -> pa.Array:
        column = self.columns[index]
        if column is None:
            raise LookupError(f"column {index} was not asked for")
        return column


def strings(cells: Sequence[str]) -> pa.Array:
    encoded = [cell.encode("utf-8", "backslashreplace") for cell in cells]
    offsets = np.zeros(len(encoded) + 1, np.int32)
    np.cumsum(np.fromiter(map(len, encoded), np.int32, len(encoded)), out=offsets[1:])
    return pa.Array.from_buffers(
        pa.string(), len(encoded), [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded))]
    )


def is_list(kind: pa.DataType) -> bool:
    lists = pa.ListType | pa.LargeListType | pa.FixedSizeListType | pa.ListViewType | pa.LargeListViewType
    return isinstance(kind, lists) and not pa.types.is_map(kind)


def is_numeric(kind: pa.DataType) -> bool:
    types = pa.types
    return types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind) or types.is_boolean(kind)


def plain(column: pa.Array) -> pa.Array:
    """A column without its encoding: no dictionary, no extension type, one kind of string."""
    if isinstance(column, pa.ExtensionArray):
        return plain(column.storage)
    if pa.types.is_dictionary(column.type):
        return plain(plain(column.dictionary).take(column.indices))
    if pa.types.is_run_end_encoded(column.type):
        return plain(pc.run_end_decode(column))
    if column.type in (pa.large_string(), pa.string_view(), pa.null()):
        return column.cast(pa.string())
    return column


def numpy_dtype(kind: pa.DataType) -> np.dtype:
    """The type in which `to_numpy` gives a numeric array without nulls."""
    if pa.types.is_boolean(kind):
        return np.dtype(np.uint8)
    if pa.types.is_integer(kind):
        return np.dtype(f"{'i' if pa.types.is_signed_integer(kind) else 'u'}{kind.byte_width}")
    return np.dtype(f"f{kind.byte_width}" if pa.types.is_floating(kind) else "f8")


def to_mask(array: pa.Array) -> np.ndarray:
    """A boolean array as NumPy; null counts as false."""
    validity, bits = array.buffers()
    return _bits(bits, array) & _bits(validity, array) if array.null_count else _bits(bits, array)


def to_numpy(array: pa.Array) -> np.ndarray:
    """A numeric array as NumPy, without a copy where possible. With nulls it is floating, and they are NaN."""
    if pa.types.is_boolean(array.type):
        values = to_mask(array).view(np.uint8)
    elif not (pa.types.is_integer(array.type) or pa.types.is_floating(array.type)):
        return to_numpy(array.cast(pa.float64()))
    else:
        dtype = numpy_dtype(array.type)
        values = np.frombuffer(array.buffers()[1] or b"", dtype, len(array), array.offset * dtype.itemsize)
    if array.null_count:
        values = values.astype(np.result_type(values.dtype, np.float16))
        values[~_bits(array.buffers()[0], array)] = np.nan
    return values


def list_lengths(column: pa.Array) -> np.ndarray:
    """0 for a null."""
    return np.nan_to_num(to_numpy(pc.list_value_length(column))).astype(np.int64)


def single(column: "pa.Array | pa.ChunkedArray") -> pa.Array:
    if isinstance(column, pa.Array):
        return column
    if column.num_chunks == 0:
        return pa.nulls(0, column.type)
    return column.chunk(0) if column.num_chunks == 1 else pa.concat_arrays(column.chunks)


def _bits(buffer: "pa.Buffer | None", array: pa.Array) -> np.ndarray:
    first_byte, skipped = divmod(array.offset, 8)
    packed = np.frombuffer(buffer or b"", np.uint8)[first_byte:]
    return np.unpackbits(packed, count=skipped + len(array), bitorder="little")[skipped:].view(bool)
