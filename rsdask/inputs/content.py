"""What a file or a Python object holds, before any column is chosen: a `Matrix` or a `Table`."""

import importlib
import mmap
import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.arrays.annotated import anndata_object_catalog, open_matrix_market
from rsdask.inputs.arrays.catalog import Catalog, from_catalog, refuse_array_option
from rsdask.inputs.arrays.flat import FlatArray, npy_catalog, npz_catalog, open_vectors, safetensors_catalog
from rsdask.inputs.arrays.groups import group_catalog, open_hdf5
from rsdask.inputs.arrays.items import items_of
from rsdask.inputs.arrays.reader import Matrix
from rsdask.inputs.arrays.rows import Sliced
from rsdask.inputs.arrays.sparse import as_array, from_scipy
from rsdask.inputs.formats import detect_format
from rsdask.inputs.location import Location, libraries_of, reading_errors
from rsdask.inputs.options import NETWORK_FORMATS, ReadOptions
from rsdask.inputs.source import Reading

if TYPE_CHECKING:
    from rsdask.inputs.tables.table import Table

# Imported only when needed, so that a small job does not wait for the libraries of other formats.
_TABLES = {
    "csv": ("csv", "CsvTable"),
    "arff": ("records", "ArffTable"),
    "xlsx": ("records", "ExcelTable"),
    "jsonl": ("jsonl", "JsonTable"),
    "parquet": ("parquet", "ParquetTable"),
    "arrow": ("arrow", "ArrowFileTable"),
    "lance": ("arrow", "LanceTable"),
}
_CPU = 1  # among the devices of DLPack
_ARROW_LIBRARIES = {"polars", "pyarrow", "datasets"}


def open_file(location: Location, options: ReadOptions, stored: Reading | None = None) -> "Matrix | Table":
    format_name = options.format or detect_format(location)
    if format_name in NETWORK_FORMATS and format_name != "mtx":
        raise InputError(f"--format {format_name} is for networks; add --network.")
    with reading_errors(location.name):
        if format_name == "mtx":
            refuse_array_option(options, location.name)
            return open_matrix_market(location, options)
        if format_name not in _TABLES:
            catalog = replace(_file_catalog(location, format_name), checked=location.checked)
            return items_of(catalog, options, stored) or from_catalog(catalog, options, location)
        if options.array is not None and format_name != "xlsx":
            raise InputError(f"{location.name} is a table, so --array does not apply; pick from it with --columns.")
        module, class_name = ("csv", "ProseTable") if format_name == "csv" and options.text else _TABLES[format_name]
        return getattr(importlib.import_module(f"rsdask.inputs.tables.{module}"), class_name)(location, options)


def _file_catalog(location: Location, format_name: str) -> Catalog:
    if format_name == "zarr":
        from rsdask.inputs.arrays.zarr_store import open_zarr

        return group_catalog(open_zarr(location), location.name, format_name)
    if format_name == "hdf5":
        return group_catalog(open_hdf5(location.unpacked()), location.name, format_name)
    if format_name == "npy":
        return npy_catalog(location.unpacked())
    if format_name in ("npz", "safetensors"):
        return npz_catalog(location) if format_name == "npz" else safetensors_catalog(location)
    return Catalog(location.name, format_name, {"": open_vectors(location.unpacked(), format_name)})


def open_object(data: Any, options: ReadOptions, stored: Reading | None = None) -> "Matrix | Table":
    libraries = libraries_of(data)
    if libraries & {"networkx", "igraph"}:
        raise InputError("The input is a graph; give network=True (--network) to find its communities.")
    is_frame = "pandas" in libraries or ("dask" in libraries and not hasattr(data, "chunks"))
    is_column = hasattr(data, "__arrow_c_array__") and not hasattr(data, "dtype")
    is_stream = hasattr(data, "__arrow_c_stream__") and "xarray" not in libraries  # whose stream is a long table
    if not (is_frame or is_column or is_stream or libraries & _ARROW_LIBRARIES):
        catalog = _object_catalog(data, libraries)
        return items_of(catalog, options, stored) or from_catalog(catalog, options)
    refuse_array_option(options, "the input")
    if is_frame:
        return _frame(data if hasattr(type(data), "columns") else data.to_frame(), "pandas" in libraries)
    from rsdask.inputs.tables.arrow import open_arrow_object, open_hugging_face

    return open_hugging_face(data) if "datasets" in libraries else open_arrow_object(data)


def _object_catalog(data: Any, libraries: set[str]) -> Catalog:
    if "zarr" in libraries:
        return group_catalog(data, "the Zarr input", "zarr")
    if "h5py" in libraries:
        return group_catalog(data, *(("the HDF5 group", "hdf5") if hasattr(data, "keys") else ("the array", "array")))
    if hasattr(data, "obsm"):
        return anndata_object_catalog(data)
    if "xarray" in libraries:
        return _xarray(data)
    if hasattr(getattr(data, "_meta", data), "tocsr") or ("anndata" in libraries and hasattr(data, "group")):
        return Catalog("the sparse matrix", "sparse", {"": as_array(data, "the sparse matrix")})
    return Catalog("the array", "dask array" if hasattr(data, "dask") else "array", {"": _array(data)})


def _frame(frame: Any, is_pandas: bool) -> "Matrix | Table":
    from rsdask.inputs.tables.columnar import DaskFrameTable, PandasTable

    table = PandasTable(frame) if is_pandas else DaskFrameTable(frame)
    if not is_pandas or not hasattr(frame, "sparse") or any(kind.fill_value != 0 for kind in frame.dtypes):
        return table
    rows, columns = from_scipy(frame.sparse.to_coo(), table.name), table.names[: frame.shape[1]]
    ids = (None, None) if table.index is None else (frame.index, table.names[table.index])
    return Matrix(rows, table.name, "sparse pandas frame", None, columns, *ids)


def _array(data: Any) -> Any:
    """Something that slices into NumPy arrays, and shares the memory of `data` if it can."""
    has_dtype = isinstance(getattr(data, "dtype", None), np.dtype)
    if hasattr(data, "__dlpack__") and not (has_dtype and (isinstance(data, np.ndarray) or _is_on_cpu(data))):
        return _from_tensor(data)
    if hasattr(data, "dask") and np.isnan(data.shape).any():
        data = data.copy().compute_chunk_sizes()
    if not has_dtype or isinstance(data, np.matrix) or data.dtype.kind == "O":
        return _converted(data)
    is_whole_file = isinstance(data, np.memmap) and isinstance(data.base, mmap.mmap) and data.mode == "r"
    if is_whole_file and data.dtype.kind in "biuf" and os.path.isfile(data.filename or ""):
        location = Location(os.fspath(data.filename), "the array")  # plain reads leave no mapped pages resident
        return FlatArray.at(location, data.offset, data.shape, not data.flags.c_contiguous, data.dtype)
    return data


def _is_on_cpu(tensor: Any) -> bool:
    return bool(tensor.__dlpack_device__()[0] == _CPU)


def _from_tensor(data: Any) -> np.ndarray:
    if hasattr(data, "detach"):  # PyTorch exports no tensor that records gradients, and NumPy takes no bfloat16
        data = data.detach().cpu()
        data = data.float() if "bfloat" in str(data.dtype) else data
    if hasattr(data, "__array__") and "bfloat" in str(data.dtype):
        return np.asarray(data)
    return np.from_dlpack(data, device=None if _is_on_cpu(data) else "cpu")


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
