"""Arrays of any shape and numeric type, seen as rows of features."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.location import libraries_of, reading_errors
from rsdask.inputs.options import MAX_DENSE_FEATURES, MAX_ROWS, MAX_WHOLE_BYTES, check_limit
from rsdask.inputs.remote import COLLECTOR_PAUSE
from rsdask.inputs.source import Granules, Span
from rsdask.usage import count

MOST_BLOCK_BYTES = 2**26
_MOST_BAND_BYTES = 2**28
_DECODED_BYTES = 2**23


def is_real(dtype: Any) -> bool:
    return dtype.kind in "biuf" or is_bare_pair(dtype) or dtype.type.__module__ == "ml_dtypes"


def as_text(attribute: Any) -> str:
    return attribute.decode() if isinstance(attribute, bytes) else str(attribute) if isinstance(attribute, str) else ""


def is_bare_pair(dtype: Any) -> bool:
    """Two bytes of no type, which is how NumPy and h5py save bfloat16."""
    return bool(dtype.type is np.void and dtype.itemsize == 2 and not dtype.names and not dtype.shape)


def as_numbers(values: Any, dtype: np.dtype) -> np.ndarray:
    """C-ordered, in their `working_dtype`."""
    if isinstance(values, np.ndarray) and is_bare_pair(values.dtype):
        values = (values.view("<u2").astype(np.uint32) << 16).view(np.float32)
    return np.ascontiguousarray(values, dtype=dtype)


def working_dtype(dtype: Any, name: str) -> np.dtype:
    """The native type in which values of `dtype` are handed on."""
    dtype = np.dtype(dtype)
    if is_bare_pair(dtype) or dtype.type.__module__ == "ml_dtypes":
        return np.dtype(np.float32)
    if dtype.kind == "b":
        return np.dtype(np.uint8)
    if dtype.kind not in "iuf":
        held = {"c": "complex numbers", "M": "dates", "m": "durations", "O": "Python objects", "V": "records"}
        raise InputError(f"{name} holds {held.get(dtype.kind, 'text')} ({dtype}); rsdask needs real numbers.")
    return np.dtype(np.float64) if dtype.itemsize > 8 else dtype.newbyteorder("=")


def flat_shape(shape: tuple[int, ...], name: str) -> tuple[int, int]:
    """Rows and features: the first axis, and all the others together."""
    if not shape:
        raise InputError(f"{name} is a single value; rsdask needs an array of rows.")
    n_rows, n_features = int(shape[0]), math.prod(map(int, shape[1:]))
    check_limit(name, "rows", n_rows, MAX_ROWS)
    check_limit(name, "values in a row", n_features, MAX_DENSE_FEATURES)
    if n_features == 0:
        raise InputError(f"{name} has no columns: its shape is {tuple(shape)}.")
    return n_rows, n_features


def count_chunks(shape: tuple[int, ...], chunk_shape: tuple[int, ...]) -> int:
    return math.prod(-(-length // size) for length, size in zip(shape, chunk_shape, strict=True))


def count_slice(array: Any, start: int, stop: int) -> None:
    """Count rows of a mapped file, or of a local HDF5 file, which is read past Python: as their share of its bytes."""
    if isinstance(array, np.memmap) and array.filename:
        count("input_local_read", array[start:stop].nbytes)
    elif "h5py" in libraries_of(array) and array.file.driver != "fileobj" and len(array):
        step = array.chunks[0] if array.chunks else 1
        n_rows = min(len(array), -(-stop // step) * step) - start // step * step
        count("input_local_read", array.id.get_storage_size() * max(0, n_rows) // len(array))


class SlicedRows:
    """`Rows` of anything that slices like a NumPy array: NumPy, Zarr, HDF5 or Dask."""

    def __init__(self, array: Any, name: str) -> None:
        self.array, self.name = array, name
        self.stored_shape = tuple(array.shape)
        self.shape = flat_shape(self.stored_shape, name)
        self.dtype = working_dtype(array.dtype, name)
        self.row_bytes = self.shape[1] * self.dtype.itemsize
        chunks = getattr(array, "chunksize", None) or getattr(array, "chunks", None)
        self.chunk_rows = max(1, int(chunks[0])) if chunks else 1
        self.chunks_span_rows = bool(chunks) and math.prod((chunks or ())[1:]) >= self.shape[1]
        if chunks and not hasattr(array, "dask"):
            size = math.prod(chunks) * array.dtype.itemsize
            check_limit(name, "bytes in one chunk", size, MAX_WHOLE_BYTES, "Save it again in smaller chunks.")

    def granules(self) -> Granules:
        return Granules.of_chunks(self.shape[0], self._band_rows(_MOST_BAND_BYTES))

    def _band_rows(self, max_bytes: int) -> int:
        """A chunk is decoded whole whatever is asked of it. Only chunks side by side are worth reading in slices."""
        return self.chunk_rows if self.chunks_span_rows else min(self.chunk_rows, max(1, max_bytes // self.row_bytes))

    def blocks(self, max_bytes: int, span: Span) -> Iterator[tuple[int, np.ndarray]]:
        """The first row and the values of each block. Reads follow the chunks where they can."""
        first, stop, _ = slice(span.start, span.stop).indices(self.shape[0])
        step = max(1, min(max_bytes, MOST_BLOCK_BYTES) // (2 * self.row_bytes))
        read_rows = step // self.chunk_rows * self.chunk_rows or self._band_rows(max_bytes)
        band_rows = max(read_rows, self.chunk_rows)
        while first < stop:
            last = min(stop, first + read_rows, first - first % self.chunk_rows + band_rows)
            values = self.read(first, last)
            for start in range(0, len(values), step):
                # A copy, so that a large band is freed before the next is decoded.
                yield first + start, values if len(values) <= step else values[start : start + step].copy()
            del values
            first = last

    def read(self, start: int, stop: int) -> np.ndarray:
        # Between two fetches too, when fsspec's thread may be serving others.
        pause = COLLECTOR_PAUSE if "h5py" in libraries_of(self.array) else contextlib.nullcontext()
        with reading_errors(self.name), pause:
            part = self._slice(start, stop)
            count_slice(self.array, start, stop)
            if hasattr(part, "dask"):
                part = part.compute()
            if np.ma.is_masked(part):
                return np.ma.filled(part.astype(np.result_type(self.dtype, np.float32)), np.nan).reshape(len(part), -1)
            return as_numbers(part, self.dtype).reshape(len(part), self.shape[1])

    def _slice(self, start: int, stop: int) -> Any:
        """Zarr decodes many chunks at once, so large ones that lie side by side are asked for a few at a time."""
        array = self.array
        if not hasattr(array, "nchunks") or self.chunks_span_rows or array.ndim < 2:
            return array[start:stop]
        start, stop, _ = slice(start, stop).indices(self.shape[0])
        column_bytes = self.chunk_rows * self.shape[1] // array.shape[1] * array.dtype.itemsize
        across = array.chunks[1] * max(1, _DECODED_BYTES // (column_bytes * array.chunks[1]))
        if across >= array.shape[1]:
            return array[start:stop]
        values = np.empty((max(0, stop - start), *array.shape[1:]), self.dtype)
        for left in range(0, array.shape[1], across):
            values[:, left : left + across] = array[start:stop, left : left + across]
        return values


class Sliced:
    """A function of a slice of rows, dressed as an array that is read only when sliced.

    stored : the Zarr or HDF5 arrays that it reads.
    """

    def __init__(
        self, shape: tuple[int, ...], dtype: Any, read: Callable[[slice], Any], chunks: Any = None, stored: Any = ()
    ) -> None:
        self.shape, self.dtype, self.chunks, self._read, self.stored = shape, np.dtype(dtype), chunks, read, stored

    def __getitem__(self, rows: slice) -> Any:
        return self._read(rows)
