"""Files that hold arrays as plain bytes: .npy, .npz with SciPy's sparse matrices, .fvecs, .fbin and safetensors."""

import io
import math
import struct
import weakref
import zipfile
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import numpy as np

from rsdask.errors import InputError, import_extra
from rsdask.inputs.arrays.catalog import Catalog
from rsdask.inputs.arrays.rows import Sliced, as_numbers, flat_shape, is_real, working_dtype
from rsdask.inputs.arrays.sparse import SparseInput, from_scipy
from rsdask.inputs.location import Location, reading_errors
from rsdask.usage import count

_MAX_NPY_HEADER_BYTES = 2**20
_VECTOR_DTYPES = {"fvecs": "<f4", "bvecs": "u1", "fbin": "<f4", ".ivecs": "<i4", ".u8bin": "u1", ".i8bin": "i1"}
_MOST_DEFLATION = 1040  # no deflated stream expands further
_TENSOR_DTYPES = {"BOOL": "?", "BF16": "f4"} | {
    f"{kind.upper()}{8 * size}": f"{kind}{size}" for kind in "fiu" for size in (1, 2, 4, 8) if (kind, size) != ("f", 1)
}


@dataclass(frozen=True)
class FlatArray:
    """Slices like an array, by plain reads, which unlike a memory map leave nothing resident."""

    name: str
    open: Callable[[], AbstractContextManager[Any]]
    offset: int
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype

    @classmethod
    def at(cls, location: Location, offset: int, shape: tuple[int, ...], fortran: bool, dtype: np.dtype) -> "FlatArray":
        return cls(location.name, partial(location.open_stored, ahead=False), offset, shape, fortran, dtype)

    def refuse_pickled(self) -> None:
        if self.dtype.hasobject:
            cause = f"{self.name} holds pickled Python objects, which rsdask never loads."
            raise InputError(cause, "Save it with a numeric or string dtype.")

    def __getitem__(self, rows: slice) -> np.ndarray:
        self.refuse_pickled()
        n_rows, *inner = self.shape or (1,)
        wanted, width = range(n_rows)[rows], math.prod(inner)
        with reading_errors(self.name), self.open() as file:
            if self.fortran_order:
                columns = np.empty((width, len(wanted)), self.dtype)
                for index, column in enumerate(columns):
                    self._fill(column, file, index * n_rows + wanted.start)
                values = columns.reshape(*inner[::-1], len(wanted)).T
            else:
                self._fill(values := np.empty((len(wanted), *inner), self.dtype), file, wanted.start * width)
        return as_numbers(values, working_dtype(self.dtype, self.name) if is_real(self.dtype) else self.dtype)

    def _fill(self, target: np.ndarray, file: Any, first_value: int) -> None:
        file.seek(self.offset + first_value * self.dtype.itemsize)
        view = target.reshape(-1).view(np.uint8).data
        while len(view):
            if not (n_bytes := file.readinto(view[: 2**24])):  # file objects that copy do so in bounded pieces
                raise InputError(f"{self.name} ends early: it was cut short or changed while it was being read.")
            view = view[n_bytes:]


def _npy_layout(file: IO[bytes], name: str, size: int) -> tuple[int, tuple[int, ...], bool, np.dtype]:
    """The last four fields of a `FlatArray`. `size` is the length of the whole file."""
    prefix = file.read(12)
    if not prefix.startswith(b"\x93NUMPY") or len(prefix) < 12:
        raise InputError(f"{name} is not a .npy file: it lacks the NumPy signature.", "Name its format with --format.")
    version, length, text = prefix[6], int.from_bytes(prefix[8:], "little"), file
    if version != 1 and length > _MAX_NPY_HEADER_BYTES:
        raise InputError(f"{name} is damaged: its header claims to be over {_MAX_NPY_HEADER_BYTES:,} bytes long.")
    file.seek(8)
    if version == 3:  # as version 2, but in UTF-8, and NumPy has no public reader for it
        escaped = file.read(4 + length)[4:].decode().encode("ascii", "backslashreplace")
        text = io.BytesIO(struct.pack("<I", len(escaped)) + escaped)
    read = np.lib.format.read_array_header_1_0 if version == 1 else np.lib.format.read_array_header_2_0
    shape, fortran_order, dtype = read(text, max_header_size=_MAX_NPY_HEADER_BYTES)
    promised, held = math.prod(shape) * dtype.itemsize, size - file.tell()
    if not dtype.hasobject and (min(shape, default=0) < 0 or promised > held):
        raise InputError(
            f"{name} is truncated: its header promises {shape} values of {dtype} ({promised:,} bytes), but it holds "
            f"{held:,} bytes.",
            "Copy or save it again.",
        )
    return file.tell(), shape, fortran_order, dtype


def open_npy(location: Location) -> FlatArray:
    with reading_errors(location.name), location.open_stored() as file:
        array = FlatArray.at(location, *_npy_layout(file, location.name, location.size()))
    array.refuse_pickled()
    return array


def npy_catalog(location: Location) -> Catalog:
    array = open_npy(location)
    in_place = location.shareable and (location.is_local or not array.fortran_order)
    reference = {"format": "npy", "url": location.url} if in_place else None
    return Catalog(location.name, "npy", {"": array}, reference=reference)


def npz_catalog(location: Location) -> Catalog:
    archive, arrays = zipfile.ZipFile(stored := location.open_stored()), {}
    weakref.finalize(archive, stored.close)
    for member in (member for member in archive.infolist() if member.filename.endswith(".npy")):
        key, size = member.filename.removesuffix(".npy"), member.file_size
        if member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            size = min(size, _MOST_DEFLATION * location.size())
        # It stays open, which spares a compressed stream from starting again for each slice.
        name, file = f"{key} in {location.name}", archive.open(member)
        arrays[key] = FlatArray(name, partial(nullcontext, file), *_npy_layout(file, name, size))
    if {"format", "shape", "data"} <= arrays.keys() and arrays["format"].dtype.kind in "SU":
        return Catalog(location.name, "sparse npz", {"": _sparse_matrix(location, arrays)})
    return Catalog(location.name, "npz", arrays)


def _sparse_matrix(location: Location, arrays: dict[str, Any]) -> SparseInput:
    form = str(arrays["format"][:1].astype(str)[0])
    if form in ("csr", "csc") or (form == "coo" and "row" in arrays):
        return SparseInput(form, arrays["shape"][:3], arrays, location.name)
    if form not in ("coo", "dia", "bsr"):
        raise InputError(f"{location.name} holds a sparse matrix in the unknown form {form!r}.")
    from scipy import sparse

    with location.open_stored() as file:
        matrix = sparse.load_npz(file)
    if form == "bsr":
        matrix.check_format()
    return from_scipy(matrix, location.name)


def open_vectors(location: Location, format_name: str) -> FlatArray | Sliced:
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
        return FlatArray.at(location, 8, (first, second), False, dtype)
    row_bytes = 4 + first * dtype.itemsize
    if first == 0 or size % row_bytes:
        raise InputError(
            f"{name} is truncated or not in the {format_name} format: its first row claims {first:,} values, "
            f"and {size:,} bytes are not a whole number of such rows."
        )
    shape = flat_shape((size // row_bytes, first), name)
    records = FlatArray.at(location, 0, shape[:1], False, np.dtype([("length", "<i4"), ("values", dtype, shape[1:])]))

    def read(rows: slice) -> np.ndarray:
        lengths = (found := records[rows])["length"]
        if len(wrong := np.flatnonzero(lengths != first)):
            raise InputError(
                f"Row {rows.start + wrong[0]} (counting from 0) of {name} claims {lengths[wrong[0]]} values where the "
                f"first has {first}.",
                "The file is damaged or in another format (--format).",
            )
        return found["values"]

    return Sliced(shape, dtype, read)


def safetensors_catalog(location: Location) -> Catalog:
    location = location.unpacked(local=True)  # the library maps the file
    import_extra("ml_dtypes", "safetensors", f"Reading {location.name}")  # teaches NumPy bfloat16
    library = import_extra("safetensors", "safetensors", f"Reading {location.name}")
    file, arrays = library.safe_open(location.url, "numpy"), {}

    def read(key: str, shape: tuple[int, ...], kind: str, rows: slice) -> np.ndarray:
        if kind not in _TENSOR_DTYPES:
            raise InputError(f"{key} in {location.name} holds {kind}.", "Save it as bfloat16, float16 or float32.")
        start, stop, _ = rows.indices(shape[0])
        if start >= stop:
            return np.empty((0, *shape[1:]), _TENSOR_DTYPES[kind])
        # Rows are read through a mapping of their own, so that their pages do not stay resident.
        source = file if len(shape) == 1 or shape[0] == 1 else library.safe_open(location.url, "numpy")
        values = source.get_slice(key)[start:stop]
        count("input_local_read", values.nbytes)
        return values.astype(_TENSOR_DTYPES[kind], copy=False)

    for key in list(file.keys()):
        tensor = file.get_slice(key)
        shape, kind = tuple(tensor.get_shape()), tensor.get_dtype()
        arrays[key] = Sliced(shape, _TENSOR_DTYPES.get(kind, "f4"), partial(read, key, shape, kind))
    return Catalog(location.name, "safetensors", arrays)
