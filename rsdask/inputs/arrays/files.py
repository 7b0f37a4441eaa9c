"""The matrix or table that an array file holds."""

import os
import sys
from typing import TYPE_CHECKING, Any

import numpy as np

from rsdask.errors import InputError, import_extra
from rsdask.inputs.arrays.catalog import Catalog, describe
from rsdask.inputs.arrays.flat import open_npy, open_vectors
from rsdask.inputs.arrays.groups import decoded, group_catalog, without_pickle
from rsdask.inputs.arrays.items import items_of
from rsdask.inputs.arrays.npz import npz_catalog
from rsdask.inputs.arrays.reader import Matrix
from rsdask.inputs.arrays.rows import SlicedRows, count_chunks, is_bare_pair, refuse_absent, working_dtype
from rsdask.inputs.arrays.sparse import SparseInput
from rsdask.inputs.arrays.tensors import safetensors_catalog
from rsdask.inputs.arrays.tenx import open_matrix_market
from rsdask.inputs.location import Location
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.remote import RemoteFile

if TYPE_CHECKING:
    from rsdask.inputs.tables.table import Table


def open_array_file(location: Location, format_name: str, options: ReadOptions) -> "Matrix | Table":
    name = location.name
    if format_name == "npz":
        return from_catalog(npz_catalog(location), options)
    if format_name == "zarr":
        from rsdask.inputs.arrays.zarr_store import open_zarr

        return from_zarr(open_zarr(location), name, options, location)
    if format_name == "mtx":
        refuse_array_option(options, name)
        return open_matrix_market(location, options)
    if format_name == "safetensors":
        content = from_catalog(safetensors_catalog(location.unpacked(local=True)), options)
        if isinstance(content, Matrix):
            content.whole = not location.is_local
        return content
    location = location.unpacked()
    if format_name == "hdf5":
        h5py = import_extra("h5py", "hdf5", f"Reading {name}")
        source = location.url if location.is_local else location.open_stored()
        if isinstance(source, RemoteFile):
            source.is_hdf5 = True
        file = h5py.File(source, "r")
        return from_catalog(group_catalog(file, name, "hdf5"), options, location)
    refuse_array_option(options, name)
    if format_name != "npy":
        return Matrix(open_vectors(location, format_name), name, format_name)
    rows = open_npy(location)
    if rows.dtype.names:
        return as_table(rows.as_array(), name, "npy")
    working_dtype(rows.dtype, name)
    in_place = location.shareable and not (rows.header.fortran_order and not location.is_local)
    matrix = Matrix(rows, name, "npy", reference={"format": "npy", "url": location.url} if in_place else None)
    _doubt_type(matrix, rows.header.dtype)
    return matrix


def from_zarr(node: Any, name: str, options: ReadOptions, location: Location | None = None) -> "Matrix | Table":
    if hasattr(node, "dtype"):
        refuse_array_option(options, name)
        return from_catalog(Catalog(name, "zarr", {"": decoded(without_pickle(node, name))}), options, location)
    return from_catalog(group_catalog(node, name, "zarr"), options, location)


def from_catalog(catalog: Catalog, options: ReadOptions, location: Location | None = None) -> "Matrix | Table":
    is_checked = location is not None and location.checked
    if items := items_of(catalog, options):
        return items
    if options.array is None and catalog.is_table():
        for path, column in () if is_checked else catalog.arrays.items():
            _require_chunks(column, f"{path} in {catalog.name}", options)
        return as_table(catalog.arrays, catalog.name, catalog.format, next(iter(catalog.row_names.values()), None))
    key = "" if "" in catalog.arrays and options.array is None else catalog.choose(options)
    array, name = catalog.arrays[key], f"{key} in {catalog.name}" if key else catalog.name
    if array.dtype.names:
        table = as_table(array, name, catalog.format)
        table.key = key or None
        return table
    rows = array if isinstance(array, SparseInput) else SlicedRows(array, name)
    matrix = Matrix(rows, name, catalog.format, key or None)
    if key:
        others = {path: other for path, other in catalog.matrices().items() if path != key}
        alternatives = f" --array picks another: {describe(others)}." if others and options.array is None else ""
        matrix.notes.append(f"The rows are those of {key}.{alternatives}")
    _add_names(matrix, catalog, key, options)
    matrix.unused = catalog.unused.get(key, {})
    if _is_zarr(array):
        from rsdask.inputs.arrays.zarr_store import add_reference

        add_reference(matrix, array, location)
    _doubt_type(matrix, array.dtype)
    if not is_checked:
        for stored in getattr(array, "stored", [array]):
            part = f"{stored.name.rpartition('/')[2]} of " if rows is array and hasattr(stored, "name") else ""
            _require_chunks(stored, part + name, options)
    return matrix


def _is_zarr(array: Any) -> bool:
    return "zarr" in sys.modules and isinstance(array, sys.modules["zarr"].Array)


def _require_chunks(array: Any, name: str, options: ReadOptions) -> None:
    """HDF5, like Zarr, reads what was never written as the fill value."""
    if _is_zarr(array) and array.size:
        from rsdask.inputs.arrays.zarr_store import count_absent

        refuse_absent(array, name, *count_absent(array), array.fill_value, options)
    elif "h5py" in sys.modules and isinstance(array, sys.modules["h5py"].Dataset) and array.size and not array.external:
        refuse_absent(array, name, *_count_unwritten(array), array.fillvalue, options)


def _count_unwritten(dataset: Any) -> tuple[int, int]:
    """The chunks of an HDF5 data set that are absent, and all. Those of a virtual one are its sources."""
    if dataset.is_virtual:
        sources = dataset.virtual_sources()
        return sum(not _has_source(dataset.file, one.file_name, one.dset_name) for one in sources), len(sources) or 1
    n_chunks = count_chunks(dataset.shape, dataset.chunks or dataset.shape)
    return n_chunks - (dataset.id.get_num_chunks() if dataset.chunks else bool(dataset.id.get_storage_size())), n_chunks


def _has_source(file: Any, file_name: str, path: str) -> bool:
    """HDF5 looks beside the virtual file, and then in the current folder."""
    folder = os.path.dirname(file.filename)
    places = (os.path.join(folder, file_name), file_name, os.path.join(folder, os.path.basename(file_name)))
    if (found := next(filter(os.path.isfile, places), None)) is None:
        return file_name == "." and path in file
    with type(file)(found, "r") as source:
        return path in source


def _doubt_type(matrix: Matrix, dtype: Any) -> None:
    if is_bare_pair(dtype):
        matrix.notes.append(
            "The values are pairs of bytes without a type, as bfloat16 is saved, and were read as that."
        )


def _add_names(matrix: Matrix, catalog: Catalog, key: str, options: ReadOptions) -> None:
    n_rows, width = matrix.rows.shape
    path = catalog.column_names.get(key)
    if path is not None and tuple(catalog.arrays[path].shape) == (width,):
        names = np.asarray(catalog.arrays[path][:]).tolist()
        matrix.columns = [name.decode("utf-8", "replace") if isinstance(name, bytes) else str(name) for name in names]
    one_a_row = {
        path: array
        for path, array in catalog.arrays.items()
        if path != key and tuple(array.shape) == (n_rows,) and not path.startswith(("var/", "raw/var/"))
    }
    wanted, path = options.id_column, catalog.row_names.get(key)
    if wanted is not None:
        is_column = wanted not in one_a_row and (wanted.isdigit() or wanted in (matrix.columns or ()))
        path = None if is_column or not key else catalog.find(wanted, "--id-column", one_a_row, one_a_row)
    if path in one_a_row:
        matrix.ids, matrix.id_name = one_a_row[path], path
    elif wanted is None and one_a_row:
        matrix.notes.append(f"--id-column would name the rows by one of: {describe(one_a_row)}.")


def as_table(arrays: Any, name: str, format_name: str, index: str | None = None) -> "Table":
    from rsdask.inputs.tables.frames import ArraysTable

    return ArraysTable(arrays, name, format_name, index)


def refuse_array_option(options: ReadOptions, name: str) -> None:
    if options.array is not None:
        raise InputError(f"--array picks among several arrays, but {name} is just one; leave it out.")
