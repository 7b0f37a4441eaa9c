"""The matrix or table that a Python object holds. Libraries are recognised by name, so none is imported for it."""

import mmap
import os
from typing import TYPE_CHECKING, Any

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.arrays.annotated import as_array, object_catalog
from rsdask.inputs.arrays.catalog import Catalog
from rsdask.inputs.arrays.files import as_table, from_catalog, from_zarr, refuse_array_option
from rsdask.inputs.arrays.flat import FlatRows, NpyHeader
from rsdask.inputs.arrays.groups import decoded, group_catalog
from rsdask.inputs.arrays.reader import Matrix
from rsdask.inputs.arrays.rows import Sliced, SlicedRows
from rsdask.inputs.arrays.sparse import from_scipy
from rsdask.inputs.arrays.tensors import from_tensor, is_tensor
from rsdask.inputs.location import Location
from rsdask.inputs.options import ReadOptions

if TYPE_CHECKING:
    from rsdask.inputs.tables.table import Table


def open_object(data: Any, options: ReadOptions) -> "Matrix | Table":
    libraries = {base.__module__.partition(".")[0] for base in type(data).__mro__}
    if libraries & {"networkx", "igraph"}:
        raise InputError("The input is a graph; give network=True (--network) to find its communities.")
    if "zarr" in libraries:
        return from_zarr(data, "the Zarr input", options)
    if "h5py" in libraries and hasattr(data, "keys"):
        return from_catalog(group_catalog(data, "the HDF5 group", "hdf5"), options)
    if hasattr(data, "obsm"):
        return from_catalog(object_catalog(data), options)
    if "xarray" in libraries:
        return from_catalog(_xarray(data), options)
    refuse_array_option(options, "the input")
    if "pandas" in libraries or ("dask" in libraries and not hasattr(data, "chunks")):
        return _frame(data if hasattr(type(data), "columns") else data.to_frame(), "pandas" in libraries)
    if hasattr(getattr(data, "_meta", data), "tocsr") or ("anndata" in libraries and hasattr(data, "group")):
        return from_catalog(Catalog("the sparse matrix", "sparse", {"": as_array(data, "the sparse matrix")}), options)
    if "h5py" in libraries:
        return from_catalog(Catalog("the array", "array", {"": decoded(data)}), options)
    speaks_arrow = hasattr(data, "__arrow_c_stream__") or (
        hasattr(data, "__arrow_c_array__") and not hasattr(data, "dtype")
    )
    if speaks_arrow or libraries & {"polars", "pyarrow", "datasets"}:
        from rsdask.inputs.tables.datasets import open_arrow_object, open_hugging_face

        return open_hugging_face(data) if "datasets" in libraries else open_arrow_object(data)
    return _array(data)


def _frame(frame: Any, is_pandas: bool) -> "Matrix | Table":
    from rsdask.inputs.tables.frames import DaskFrameTable, PandasTable

    table = PandasTable(frame) if is_pandas else DaskFrameTable(frame)
    if not is_pandas or not hasattr(frame, "sparse") or any(kind.fill_value != 0 for kind in frame.dtypes):
        return table
    rows, columns = from_scipy(frame.sparse.to_coo(), table.name), table.names[: frame.shape[1]]
    ids = (None, None) if table.index is None else (frame.index, table.names[table.index])
    return Matrix(rows, table.name, "sparse pandas frame", None, columns, *ids)


def _array(data: Any) -> "Matrix | Table":
    name, is_dask = "the array", hasattr(data, "dask")
    if is_tensor(data):
        data = from_tensor(data)
    if is_dask and np.isnan(data.shape).any():
        data = data.copy().compute_chunk_sizes()
    if not isinstance(getattr(data, "dtype", None), np.dtype) or isinstance(data, np.matrix) or data.dtype.kind == "O":
        data = _converted(data)
    if data.dtype.names:
        return as_table(data, name, "array")
    if _is_whole_file(data):  # plain reads leave no mapped pages resident
        header = NpyHeader(data.shape, not data.flags.c_contiguous, data.dtype)
        return Matrix(FlatRows(Location(os.fspath(data.filename), name), header, data.offset), name, "array")
    return Matrix(SlicedRows(data, name), name, "dask array" if is_dask else "array")


def _is_whole_file(data: Any) -> bool:
    mapped = isinstance(data, np.memmap) and isinstance(data.base, mmap.mmap) and data.mode == "r"
    return mapped and data.dtype.kind in "biuf" and data.filename is not None and os.path.isfile(data.filename)


def _converted(data: Any) -> np.ndarray:
    try:
        array = np.asarray(data)
        if array.ndim == 0:
            raise TypeError("it has no rows")
        if array.dtype.kind != "O":
            return array
        holds_rows = array.ndim == 1 and len(array) and np.ndim(array[0])
        return np.array(array.tolist()) if holds_rows else array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"The input, of type {type(data).__name__}, is not an array of numbers with rows of one length ({error}).",
            "Give a path, a URL, an array, a data frame or a SciPy sparse matrix.",
        ) from error


def _xarray(data: Any) -> Catalog:
    variables = dict(data.data_vars) if hasattr(data, "data_vars") else {data.name or "values": data}
    catalog = Catalog("the xarray input", "xarray", {}, str(next(iter(variables))) if len(variables) == 1 else None)
    for key, array in (dict(data.coords) | variables).items():
        catalog.arrays[str(key)] = Sliced(array.shape, array.dtype, lambda rows, whole=array: whole[rows].values)  # type: ignore[misc]
        if array.dims and array.dims[0] in data.coords:
            catalog.row_names[str(key)] = str(array.dims[0])
        if array.ndim == 2 and array.dims[1] in data.coords:
            catalog.column_names[str(key)] = str(array.dims[1])
    return catalog
