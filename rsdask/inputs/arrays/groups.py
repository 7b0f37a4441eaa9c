"""The arrays in an HDF5 or Zarr group, with what AnnData and xarray mean by them."""

import base64
import re
from collections.abc import Iterator
from functools import partial
from typing import Any, NoReturn

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.arrays.catalog import Catalog
from rsdask.inputs.arrays.rows import Sliced
from rsdask.inputs.arrays.sparse import SparseInput

_DEEPEST = 16
_TIME_UNITS = {"days": "D", "hours": "h", "minutes": "m", "seconds": "s", "milliseconds": "ms", "nanoseconds": "ns"}


def group_catalog(group: Any, name: str, format_name: str) -> Catalog:
    nodes = dict(_walk(group, "", name))
    if _text(group.attrs.get("encoding-type")) == "anndata" or {"X", "obs", "var"} <= set(group.keys()):
        return _anndata(group, nodes, name)
    catalog = Catalog(name, format_name, {path: _decoded(node) for path, node in nodes.items()})
    coordinates = set()
    for path, node in nodes.items():
        folder = path[: path.rfind("/") + 1]
        dimensions = [folder + dimension for dimension in _dimensions(node)]
        coordinates |= {folder + word for word in _text(getattr(node, "attrs", {}).get("coordinates")).split()}
        if dimensions and dimensions[0] in nodes:
            catalog.row_names[path] = dimensions[0]
        if len(dimensions) == 2 and dimensions[1] in nodes:
            catalog.column_names[path] = dimensions[1]
    variables = catalog.matrices().keys() - coordinates
    catalog.default = variables.pop() if len(variables) == 1 else None
    return catalog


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
        kind = _text(node.attrs.get("encoding-type", node.attrs.get("h5sparse_format")))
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
            yield path, _categorical(parts("codes"), parts("categories/values" if nullable else "categories"))
        elif kind.startswith("nullable"):
            yield path, _masked(parts("values"), parts("mask"))
        elif path.count("/") < _DEEPEST:
            yield from _walk(node, f"{path}/", name)


def _part(group: Any, name: str, key: str) -> Any:
    return without_pickle(group[key], name)


def _anndata(group: Any, nodes: dict[str, Any], name: str) -> Catalog:
    for path in ("obs", "var", "obsm", "raw.var"):  # before version 0.7 each was one array of records
        if path in nodes and nodes[path].dtype.names:
            records = nodes.pop(path)
            nodes |= {f"{path}/{key}": _field(records, key) for key in records.dtype.names}
    for path in [path for path in nodes if re.fullmatch("obs/[^/]+", path)]:
        for old_place in (f"uns/{path[4:]}_categories", f"obs/__categories/{path[4:]}"):
            if old_place in nodes:
                nodes[path] = _categorical(nodes[path], nodes[old_place])
    nodes = {re.sub(r"^raw\.", "raw/", path): node for path, node in nodes.items()}
    kept = re.compile(r"(X|raw/X|(obs|var|raw/var|layers|obsm|obsp)/[^/]+)")
    catalog = Catalog(name, "AnnData", {path: node for path, node in nodes.items() if kept.fullmatch(path)}, "X")

    def index_of(frame: str) -> str:
        return f"{frame}/{_text(group[frame].attrs.get('_index') if frame in group else None) or 'index'}"

    for path in catalog.matrices():
        if index_of("obs") in nodes:
            catalog.row_names[path] = index_of("obs")
        frame = "raw/var" if path == "raw/X" else "var" if path == "X" or path.startswith("layers/") else None
        if frame and index_of(frame) in nodes:
            catalog.column_names[path] = index_of(frame)
    return catalog


def _field(records: Any, key: str) -> Sliced:
    kind = records.dtype[key]
    return Sliced((*records.shape, *kind.shape), kind.base, lambda rows: records[rows][key])


def _categorical(codes: Any, categories: Any) -> Sliced:
    """The code -1 stands for no category."""
    return Sliced(codes.shape, object, lambda rows: np.array([*categories[:].tolist(), ""], object)[codes[rows]])


def _masked(values: Any, mask: Any) -> Sliced:
    return Sliced(values.shape, object, lambda rows: np.where(mask[rows], None, values[rows].astype(object)))


def _dimensions(node: Any) -> list[str]:
    if hasattr(node, "dims"):  # HDF5, where netCDF attaches each coordinate to its axis
        return [axis[0].name.rpartition("/")[2] if len(axis) and _is_coordinate(axis[0]) else "" for axis in node.dims]
    named = getattr(getattr(node, "metadata", None), "dimension_names", None)
    return [str(dimension) for dimension in named or getattr(node, "attrs", {}).get("_ARRAY_DIMENSIONS", ())]


def _is_coordinate(scale: Any) -> bool:
    return not _text(scale.attrs.get("NAME")).startswith("This is a netCDF dimension but not")


def _decoded(node: Any) -> Any:
    """An array with the CF conventions of xarray and netCDF applied: packing, a value for gaps, and times."""
    attributes = getattr(node, "attrs", {})
    if node.dtype.kind not in "iuf" or not node.shape:
        return node
    since = re.fullmatch(r"(\w+) since (\d{4}-\d\d-\d\d(?:[ T][\d:.]+)?)", _text(attributes.get("units")))
    if since and since[1] in _TIME_UNITS and node.dtype.kind == "i" and len(node.shape) == 1:
        origin, step = np.datetime64(since[2]), np.timedelta64(1, _TIME_UNITS[since[1]])  # type: ignore[call-overload]
        return Sliced(node.shape, (origin + step).dtype, lambda rows: origin + node[rows] * step)
    gaps = [attributes.get("_FillValue"), attributes.get("missing_value")]
    if "_ARRAY_DIMENSIONS" in attributes:  # in Zarr format 2 the fill value serves as the value for gaps
        gaps.append(node.fill_value)
    gaps = [np.frombuffer(base64.b64decode(gap), "<f8") if isinstance(gap, str) else gap for gap in gaps]
    marks = [mark for gap in gaps if gap is not None for mark in np.ravel(gap).tolist() if mark == mark]
    scale, offset = (np.ravel(attributes.get(key, plain))[0] for key, plain in (("scale_factor", 1), ("add_offset", 0)))
    if not marks and scale == 1 and offset == 0:
        return node

    def read(rows: slice) -> np.ndarray:
        stored = node[rows]
        values = stored.astype(np.float64) * scale + offset
        values[np.isin(stored, np.array(marks).astype(stored.dtype))] = np.nan
        return values

    return Sliced(node.shape, np.float64, read, node.chunks)


def _text(attribute: Any) -> str:
    return attribute.decode() if isinstance(attribute, bytes) else attribute if isinstance(attribute, str) else ""
