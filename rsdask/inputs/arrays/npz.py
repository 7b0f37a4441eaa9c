"""NumPy's .npz archives, and the sparse matrices that SciPy saves in them."""

import zipfile
from functools import partial
from typing import Any

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.arrays.catalog import Catalog
from rsdask.inputs.arrays.flat import FlatRows, NpyHeader, read_npy_header, refuse_pickled
from rsdask.inputs.arrays.rows import Sliced
from rsdask.inputs.arrays.sparse import SparseInput, from_scipy
from rsdask.inputs.location import Location

_MOST_DEFLATION = 1040  # no deflated stream expands further


def npz_catalog(location: Location) -> Catalog:
    archive = _Archive(location)
    arrays = {member.filename.removesuffix(".npy"): archive.array(member) for member in archive.members}
    if {"format", "shape", "data"} <= arrays.keys() and arrays["format"].dtype.kind in "SU":
        return Catalog(location.name, "sparse npz", {"": _sparse_matrix(location, arrays)})
    return Catalog(location.name, "npz", arrays)


class _Archive:
    def __init__(self, location: Location) -> None:
        self._location = location
        self._zip = zipfile.ZipFile(location.open_for(self))
        self.members = [member for member in self._zip.infolist() if member.filename.endswith(".npy")]

    def array(self, member: zipfile.ZipInfo) -> Sliced:
        name = f"{member.filename.removesuffix('.npy')} in {self._location.name}"
        size = member.file_size
        if member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            size = min(size, _MOST_DEFLATION * self._location.size())
        file = self._zip.open(member)
        header = read_npy_header(file, name, size)
        return Sliced(header.shape, header.dtype, partial(self._read, file, header, file.tell(), name))

    def _read(self, file: Any, header: NpyHeader, offset: int, name: str, rows: slice) -> np.ndarray:
        refuse_pickled(header, name)
        at_least_one_row = NpyHeader(header.shape or (1,), header.fortran_order, header.dtype)
        return FlatRows(Location(self._location.url, name), at_least_one_row, offset).as_array(file)[rows]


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
