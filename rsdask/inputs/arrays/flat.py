"""Files that hold one array as plain bytes: .npy, .fvecs, .bvecs and .fbin."""

import io
import math
import struct
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.arrays.rows import Sliced, as_numbers, flat_shape, is_number, working_dtype
from rsdask.inputs.location import Location, reading_errors

_MAX_NPY_HEADER_BYTES = 2**20
_VECTOR_DTYPES = {"fvecs": "<f4", "bvecs": "u1", "fbin": "<f4", ".ivecs": "<i4", ".u8bin": "u1", ".i8bin": "i1"}


@dataclass(frozen=True)
class NpyHeader:
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype

    @property
    def n_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def read_npy_header(file: IO[bytes], name: str, size: int) -> NpyHeader:
    """Leaves `file` at the first value. `size` is the length of the whole file."""
    prefix = file.read(12)
    if not prefix.startswith(b"\x93NUMPY") or len(prefix) < 12:
        raise InputError(f"{name} is not a .npy file: it lacks the NumPy signature.", "Name its format with --format.")
    first_version = prefix[6] == 1
    if not first_version and int.from_bytes(prefix[8:], "little") > _MAX_NPY_HEADER_BYTES:
        raise InputError(f"{name} is damaged: its header claims to be over {_MAX_NPY_HEADER_BYTES:,} bytes long.")
    file.seek(8)
    read = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
    text = file
    if prefix[6] == 3:  # as version 2, but in UTF-8, and NumPy has no public reader for it
        escaped = file.read(4 + int.from_bytes(prefix[8:], "little"))[4:].decode().encode("ascii", "backslashreplace")
        text = io.BytesIO(struct.pack("<I", len(escaped)) + escaped)
    header = NpyHeader(*read(text, max_header_size=_MAX_NPY_HEADER_BYTES))
    held = size - file.tell()
    if not header.dtype.hasobject and (min(header.shape, default=0) < 0 or header.n_bytes > held):
        raise InputError(
            f"{name} is truncated: its header promises {header.shape} values of {header.dtype} ({header.n_bytes:,} "
            f"bytes), but it holds {held:,} bytes.",
            "Copy or save it again.",
        )
    return header


def refuse_pickled(header: NpyHeader, name: str) -> None:
    if header.dtype.hasobject:
        raise InputError(
            f"{name} holds pickled Python objects, which rsdask never loads.", "Save it with a numeric or string dtype."
        )


def read_exactly(file: Any, target: np.ndarray, name: str) -> None:
    view = target.reshape(-1).view(np.uint8).data
    while len(view):
        count = file.readinto(view[: 2**24])  # file objects that copy do so in bounded pieces
        if not count:
            raise InputError(f"{name} ends early: it was cut short or changed while it was being read.")
        view = view[count:]


class FlatRows:
    """`Rows` read with plain reads, which unlike a memory map leave nothing resident."""

    chunk_rows = 1

    def __init__(self, location: Location, header: NpyHeader, offset: int) -> None:
        self.location, self.header, self.offset = location, header, offset
        self.stored_shape = header.shape
        self.shape = flat_shape(header.shape, location.name)
        is_numeric = is_number(header.dtype) or header.dtype.kind == "c"
        self.dtype = working_dtype(header.dtype, location.name) if is_numeric else header.dtype

    def read(self, start: int, stop: int) -> np.ndarray:
        start, stop, _ = slice(start, stop).indices(self.shape[0])
        with reading_errors(self.location.name), self.location.open_stored(ahead=False) as file:
            return self.read_from(file, start, max(start, stop))

    def as_array(self, file: IO[bytes] | None = None) -> Sliced:
        """In the stored shape. An open `file` spares a compressed stream from starting again for each slice."""

        def read(rows: slice) -> np.ndarray:
            start, stop, _ = rows.indices(self.shape[0])
            values = self.read(start, stop) if file is None else self.read_from(file, start, stop)
            return values.reshape(stop - start, *self.stored_shape[1:])

        return Sliced(self.stored_shape, self.dtype, read)

    def read_from(self, file: IO[bytes], start: int, stop: int) -> np.ndarray:
        (n_rows, n_features), stored = self.shape, self.header.dtype
        if self.header.fortran_order:
            columns = np.empty((n_features, stop - start), stored)
            for index, column in enumerate(columns):
                file.seek(self.offset + (index * n_rows + start) * stored.itemsize)
                read_exactly(file, column, self.location.name)
            values = columns.reshape(*self.stored_shape[:0:-1], stop - start).T
        else:
            values = np.empty((stop - start, n_features), stored)
            file.seek(self.offset + start * n_features * stored.itemsize)
            read_exactly(file, values, self.location.name)
        return as_numbers(values, self.dtype).reshape(stop - start, n_features)


class PrefixedRows:
    """`Rows` of a .fvecs or .bvecs file, where each row begins with its own length."""

    chunk_rows = 1

    def __init__(self, location: Location, dtype: np.dtype, n_rows: int, n_features: int) -> None:
        self.name = location.name
        self.stored_shape = self.shape = flat_shape((n_rows, n_features), location.name)
        self.dtype = working_dtype(dtype, location.name)
        record = np.dtype([("length", "<i4"), ("values", dtype, (n_features,))])
        self._records = FlatRows(location, NpyHeader((n_rows,), False, record), 0)

    def read(self, start: int, stop: int) -> np.ndarray:
        records = self._records.read(start, stop)[:, 0]
        wrong = np.flatnonzero(records["length"] != self.shape[1])
        if len(wrong):
            raise InputError(
                f"Row {start + wrong[0]} (counting from 0) of {self.name} claims {records['length'][wrong[0]]} values "
                f"where the first has {self.shape[1]}.",
                "The file is damaged or in another format (--format).",
            )
        return np.ascontiguousarray(records["values"], dtype=self.dtype)


def open_npy(location: Location) -> FlatRows:
    with reading_errors(location.name), location.open_stored() as file:
        header = read_npy_header(file, location.name, location.size())
        refuse_pickled(header, location.name)
        return FlatRows(location, header, file.tell())


def open_vectors(location: Location, format_name: str) -> FlatRows | PrefixedRows:
    """A file in one of the formats of the nearest-neighbour benchmarks."""
    name, size = location.name, location.size()
    dtype = np.dtype(_VECTOR_DTYPES.get(location.suffix, _VECTOR_DTYPES[format_name]))
    with reading_errors(name), location.open_stored() as file:
        first, second = struct.unpack("<II", file.read(8).ljust(8, b"\0"))
    if format_name == "fbin":
        promised = 8 + first * second * dtype.itemsize
        if promised != size:
            raise InputError(
                f"{name} is truncated or not in the fbin format: its header promises {first:,} rows of {second:,} "
                f"values ({promised:,} bytes), but it holds {size:,} bytes."
            )
        return FlatRows(location, NpyHeader((first, second), False, dtype), 8)
    row_bytes = 4 + first * dtype.itemsize
    if first == 0 or size % row_bytes:
        raise InputError(
            f"{name} is truncated or not in the {format_name} format: its first row claims {first:,} values, "
            f"and {size:,} bytes are not a whole number of such rows."
        )
    return PrefixedRows(location, dtype, size // row_bytes, first)
