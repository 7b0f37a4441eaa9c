"""The matrix or table that a Python object holds. Libraries are recognised by name, so none is imported for it."""

import mmap
import os
from typing import TYPE_CHECKING, Any

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.arrays.catalog import Catalog
from rsdask.inputs.arrays.files import as_table, from_catalog, from_zarr, refuse_array_option
from rsdask.inputs.arrays.flat import FlatRows, NpyHeader
from rsdask.inputs.arrays.groups import add_frame, group_catalog
from rsdask.inputs.arrays.reader import Matrix
from rsdask.inputs.arrays.rows import Sliced, SlicedRows
from rsdask.inputs.arrays.sparse import SparseInput, from_scipy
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
        return from_catalog(_anndata(data), options)
    if "xarray" in libraries:
        return from_catalog(_xarray(data), options)
    refuse_array_option(options, "the input")
    if "anndata" in libraries and hasattr(data, "group"):
        return from_catalog(Catalog("the matrix", "AnnData", {"": _anndata_matrix(data, "the matrix")}), options)
    if hasattr(data, "tocsr"):
        return Matrix(from_scipy(data, "the sparse matrix"), "the sparse matrix", "sparse")
    if libraries & {"pandas", "polars", "pyarrow"} or ("dask" in libraries and not hasattr(data, "chunks")):
        return _frame(data, libraries)
    if "datasets" in libraries:
        from rsdask.inputs.tables.datasets import from_hugging_face

        return from_hugging_face(data)
    if hasattr(data, "__arrow_c_stream__") or (hasattr(data, "__arrow_c_array__") and not hasattr(data, "dtype")):
        return _arrow(data)
    return _array(data)


def _arrow(data: Any) -> "Table":
    import pyarrow as pa

    from rsdask.inputs.tables.datasets import ScannedTable, from_stream
    from rsdask.inputs.tables.frames import ArrowTable

    if isinstance(data, pa.Table | pa.RecordBatch):
        return ArrowTable(pa.table(data))
    if hasattr(data, "get_fragments"):
        return ScannedTable(data)
    data = data.to_reader() if hasattr(data, "projected_schema") else data
    if not isinstance(data, pa.Array | pa.ChunkedArray):
        if not hasattr(data, "__arrow_c_stream__"):
            data = pa.array(data)
        else:
            try:
                reader = pa.RecordBatchReader.from_stream(data)
            except pa.ArrowInvalid:  # a stream of one column, not of records
                data = pa.chunked_array(data)
            else:
                return from_stream(reader)
    return ArrowTable(pa.table({"values": data}))


def _frame(data: Any, libraries: set[str]) -> "Matrix | Table":
    from rsdask.inputs.tables.frames import PandasTable, PolarsTable

    if "pyarrow" in libraries:
        return _arrow(data)
    frame = data if hasattr(type(data), "columns") else data.to_frame()
    if "polars" in libraries:
        return PolarsTable(frame)
    if "pandas" not in libraries:
        from rsdask.inputs.tables.dask_frame import DaskFrameTable

        return DaskFrameTable(frame)
    table = PandasTable(frame)
    if not hasattr(frame, "sparse") or any(t.fill_value != 0 for t in frame.dtypes):
        return table
    matrix = Matrix(from_scipy(frame.sparse.to_coo(), table.name), table.name, "sparse pandas frame")
    matrix.columns = table.names[: frame.shape[1]]
    if table.index is not None:
        matrix.ids, matrix.id_name = frame.index, table.names[table.index]
    return matrix


def _array(data: Any) -> "Matrix | Table":
    name, is_dask = "the array", hasattr(data, "dask")
    if is_tensor(data):
        data = from_tensor(data)
    if is_dask and hasattr(data._meta, "tocsr"):
        raise InputError("A Dask array of sparse blocks cannot be read; compute it, or save it with AnnData.")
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


def _anndata(data: Any) -> Catalog:
    found = {"X": data.X, "raw/X": None if data.raw is None else data.raw.X}
    for group in ("layers", "obsm", "obsp"):
        found |= {f"{group}/{key}": value for key, value in getattr(data, group).items() if key is not None}
    name = "the AnnData object"
    catalog = Catalog(name, "AnnData", {}, "X")
    for path, value in found.items():
        if hasattr(value, "iloc") and add_frame(catalog, path, {str(key): _column(one) for key, one in value.items()}):
            catalog.row_names[path] = "obs_names"
        elif value is not None:
            catalog.arrays[path] = _anndata_matrix(value, f"{path} in {name}")
            catalog.row_names[path] = "obs_names"
            if path == "X" or path.startswith("layers/"):
                catalog.column_names[path] = "var/names"
    catalog.arrays |= {f"obs/{key}": np.asarray(column) for key, column in data.obs.items()}
    catalog.arrays |= {"obs_names": np.asarray(data.obs_names), "var/names": np.asarray(data.var_names)}
    return catalog


def _column(series: Any) -> np.ndarray:
    if isinstance(series.dtype, np.dtype):
        return np.asarray(series)
    return np.asarray(series.to_numpy(float, na_value=np.nan) if series.dtype.kind in "biuf" else series.astype(object))


def _anndata_matrix(value: Any, name: str) -> Any:
    if hasattr(value, "tocsr"):
        return from_scipy(value, name)
    if hasattr(value, "to_memory"):  # a sparse matrix that is backed by its file
        return SparseInput(value.format, value.shape, value.group, name)
    return value if hasattr(value, "dtype") else np.asarray(value)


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
