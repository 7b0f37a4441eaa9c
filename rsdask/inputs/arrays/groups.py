"""The arrays in an HDF5 or Zarr group, with what AnnData and xarray mean by them."""

import base64
from collections.abc import Iterator
from functools import partial
from typing import Any, NoReturn

import numpy as np

from rsdask.errors import InputError, import_extra
from rsdask.inputs.arrays.annotated import anndata_catalog, categorical, tenx_catalog
from rsdask.inputs.arrays.catalog import Catalog
from rsdask.inputs.arrays.rows import Sliced, as_text
from rsdask.inputs.arrays.sparse import SparseInput
from rsdask.inputs.location import Location
from rsdask.inputs.remote import RemoteFile

_DEEPEST = 16
_PACKING = ("scale_factor", "add_offset", "_Unsigned")
_GAPS = ("_FillValue", "missing_value")


def group_catalog(group: Any, name: str, format_name: str) -> Catalog:
    """group : or a lone array."""
    if hasattr(group, "dtype"):
        return Catalog(name, format_name, {"": _decoded(without_pickle(group, name))})
    nodes = dict(_walk(group, "", name))
    if as_text(group.attrs.get("encoding-type")) == "anndata" or {"X", "obs", "var"} <= set(group.keys()):
        return anndata_catalog(group, nodes, name)
    if counts := tenx_catalog(nodes, name):
        return counts
    catalog = Catalog(name, format_name, {path: _decoded(node) for path, node in nodes.items()})
    coordinates = set()
    for path, node in nodes.items():
        folder = path[: path.rfind("/") + 1]
        dimensions = [folder + dimension for dimension in _dimensions(node)]
        coordinates |= {folder + word for word in as_text(getattr(node, "attrs", {}).get("coordinates")).split()}
        if dimensions and dimensions[0] in nodes:
            catalog.row_names[path] = dimensions[0]
        if len(dimensions) == 2 and dimensions[1] in nodes:
            catalog.column_names[path] = dimensions[1]
    variables = catalog.matrices().keys() - coordinates
    catalog.default = variables.pop() if len(variables) == 1 else None
    return catalog


def open_hdf5(location: Location) -> Any:
    h5py = import_extra("h5py", "hdf5", f"Reading {location.name}")
    source = location.url if location.is_local else location.open_stored()
    if isinstance(source, RemoteFile):
        source.is_hdf5 = True
    return h5py.File(source, "r")


def without_pickle(node: Any, name: str) -> Any:
    """A Zarr array may name pickle among its codecs. Such an array can be listed, but never read."""
    metadata = getattr(node, "metadata", None)
    codecs = [getattr(metadata, key, None) for key in ("filters", "compressor", "codecs")]
    if "pickle" not in repr(codecs).lower():
        return node

    def refuse(rows: slice) -> NoReturn:
        raise InputError(f"{name} is encoded with pickle, which rsdask never loads.", "Save it without that codec.")

    return Sliced(node.shape, node.dtype, refuse)


def _walk(group: Any, prefix: str, name: str) -> Iterator[tuple[str, Any]]:
    if "pandas_type" in group.attrs:
        raise InputError(
            f"{name} was written by pandas, whose HDF5 layout holds pickles.", "Save the frame as Parquet."
        )
    for key in sorted(group.keys()):
        # A link may lead to another file or round in a circle.
        if hasattr(group, "id") and type(group.get(key, getlink=True)).__name__ != "HardLink":
            continue
        node, path = group[key], prefix + key
        parts = partial(_part, node, f"{path} in {name}")
        kind = as_text(node.attrs.get("encoding-type", node.attrs.get("h5sparse_format")))
        if hasattr(node, "dtype"):
            if getattr(node, "shape", None) is not None:
                yield path, without_pickle(node, f"{path} in {name}")
        elif kind[:3] in ("csr", "csc"):
            shape = node.attrs.get("shape", node.attrs.get("h5sparse_shape"))
            stored = {part: parts(part) for part in ("data", "indices", "indptr")}
            if min(shape) > 0:
                yield path, SparseInput(kind[:3], shape, stored, f"{path} in {name}")
        elif kind == "categorical":
            nullable = not hasattr(node["categories"], "dtype")
            yield path, categorical(parts("codes"), parts("categories/values" if nullable else "categories"))
        elif kind.startswith("nullable"):
            yield path, _masked(parts("values"), parts("mask"))
        elif path.count("/") < _DEEPEST:
            yield from _walk(node, f"{path}/", name)


def _part(group: Any, name: str, key: str) -> Any:
    return without_pickle(group[key], name)


def _masked(values: Any, mask: Any) -> Sliced:
    def read(rows: slice) -> Any:
        return np.where(mask[rows], None, values[rows].astype(object))

    return Sliced(values.shape, object, read, stored=[values])


def _dimensions(node: Any) -> list[str]:
    if hasattr(node, "dims"):  # HDF5, where netCDF attaches each coordinate to its axis
        return [axis[0].name.rpartition("/")[2] if len(axis) and _is_coordinate(axis[0]) else "" for axis in node.dims]
    named = getattr(getattr(node, "metadata", None), "dimension_names", None)
    return [str(dimension) for dimension in named or getattr(node, "attrs", {}).get("_ARRAY_DIMENSIONS", ())]


def _is_coordinate(scale: Any) -> bool:
    return not as_text(scale.attrs.get("NAME")).startswith("This is a netCDF dimension but not")


def _decoded(node: Any) -> Any:
    """An array with the CF conventions applied, by xarray: packing, a value for gaps, and times."""
    if node.dtype.kind not in "iuf" or not node.shape or not (attributes := _conventions(node)):
        return node

    def read(rows: slice) -> np.ndarray:
        xarray = import_extra("xarray", "netcdf", "Decoding packed values or times")
        dataset = xarray.Dataset({"v": ([f"axis {at}" for at in range(len(node.shape))], node[rows], attributes)})
        values = xarray.decode_cf(dataset, decode_timedelta=False)["v"].values
        return values if "units" in attributes or values.dtype.kind != "f" else values.astype(np.float64)

    dtype = (
        object if "units" in attributes else read(slice(0)).dtype if set(attributes) == {"_Unsigned"} else np.float64
    )
    return Sliced(node.shape, dtype, read, node.chunks, [node])


def _conventions(node: Any) -> dict[str, Any]:
    stored = getattr(node, "attrs", {})
    if len(node.shape) == 1 and " since " in as_text(stored.get("units")):
        return {key: as_text(stored[key]) for key in ("units", "calendar") if key in stored}
    found = {key: np.ravel(stored[key]) for key in (*_PACKING, *_GAPS) if key in stored}
    if "_ARRAY_DIMENSIONS" in stored and node.fill_value is not None:  # Zarr format 2 keeps it apart
        found["_FillValue"] = np.ravel(node.fill_value)
    if isinstance(stored.get("_FillValue"), str):  # and format 3 as base64, if it is a float
        found["_FillValue"] = np.frombuffer(base64.b64decode(stored["_FillValue"]), "<f8").astype(node.dtype)
    values = {key: one if len(one) > 1 else one[0].item() for key, one in found.items() if (one == one).all()}
    return {key: as_text(value) or value for key, value in values.items()}
