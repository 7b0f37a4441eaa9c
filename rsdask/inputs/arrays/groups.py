"""The arrays in an HDF5 or Zarr group, with what AnnData and xarray mean by them."""

import base64
import re
from collections.abc import Iterator
from functools import partial
from typing import Any, NoReturn

import numpy as np

from rsdask.errors import InputError, import_extra
from rsdask.inputs.arrays.catalog import Catalog
from rsdask.inputs.arrays.rows import Sliced, is_number
from rsdask.inputs.arrays.sparse import SparseInput
from rsdask.inputs.arrays.tenx import tenx_catalog

_DEEPEST = 16
_GREGORIAN_START = "1582-10-15"
_TIME_UNITS = {"days": "D", "hours": "h", "minutes": "m", "seconds": "s", "milliseconds": "ms", "nanoseconds": "ns"}


def group_catalog(group: Any, name: str, format_name: str) -> Catalog:
    nodes = dict(_walk(group, "", name))
    if _text(group.attrs.get("encoding-type")) == "anndata" or {"X", "obs", "var"} <= set(group.keys()):
        return _anndata(group, nodes, name)
    if counts := tenx_catalog(nodes, name):
        return counts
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
    for path in sorted({path.rpartition("/")[0] for path in nodes if re.fullmatch("obsm/[^/]+/[^/]+", path)}):
        order = [_text(column) for column in group[path].attrs.get("column-order", ())]
        if add_frame(catalog, path, {key: nodes[f"{path}/{key}"] for key in order}) and index_of("obs") in nodes:
            catalog.row_names[path] = index_of("obs")
    return catalog


def add_frame(catalog: Catalog, path: str, columns: dict[str, Any]) -> bool:
    """A data frame of AnnData as a matrix, if it has numbers. Its other columns are left out."""
    kinds = [column.stored[0].dtype if getattr(column, "stored", ()) else column.dtype for column in columns.values()]
    numeric = {index: column for index, column in enumerate(columns.values()) if is_number(kinds[index])}
    if not numeric:
        return False
    n_rows = next(iter(numeric.values())).shape[0]
    dtype = np.result_type(*(np.float64 if one.dtype == object else one.dtype for one in numeric.values()))

    def read(rows: slice) -> np.ndarray:
        values = np.zeros((len(range(n_rows)[rows]), len(columns)), dtype)
        for index, column in numeric.items():
            values[:, index] = column[rows]
        return values

    catalog.arrays[path] = Sliced((n_rows, len(columns)), dtype, read)
    catalog.arrays[f"var/{path}/names"], catalog.column_names[path] = np.array(list(columns)), f"var/{path}/names"
    catalog.unused[path] = {index: "not numbers" for index in range(len(columns)) if index not in numeric}
    return True


def _field(records: Any, key: str) -> Sliced:
    kind = records.dtype[key]
    return Sliced((*records.shape, *kind.shape), kind.base, lambda rows: records[rows][key])


def _categorical(codes: Any, categories: Any) -> Sliced:
    """The code -1 stands for no category."""
    return Sliced(codes.shape, object, lambda rows: np.array([*categories[:].tolist(), ""], object)[codes[rows]])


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
    return not _text(scale.attrs.get("NAME")).startswith("This is a netCDF dimension but not")


def _decoded(node: Any) -> Any:
    """An array with the CF conventions of xarray and netCDF applied: packing, a value for gaps, and times."""
    attributes = getattr(node, "attrs", {})
    if node.dtype.kind not in "iuf" or not node.shape:
        return node
    units, calendar = _text(attributes.get("units")), _text(attributes.get("calendar")).lower() or "standard"
    if len(node.shape) == 1 and _needs_calendar(units, calendar):
        return Sliced(node.shape, object, lambda rows: _dates(node[rows], units, calendar))
    since = re.fullmatch(r"(\w+) since (\d{4}-\d\d-\d\d(?:[ T][\d:.]+)?)", units)
    if since and since[1] in _TIME_UNITS and node.dtype.kind == "i" and len(node.shape) == 1:
        origin, step = np.datetime64(since[2]), np.timedelta64(1, _TIME_UNITS[since[1]])  # type: ignore[call-overload]
        return Sliced(node.shape, (origin + step).dtype, lambda rows: origin + node[rows] * step)
    gaps = [attributes.get("_FillValue"), attributes.get("missing_value")]
    if "_ARRAY_DIMENSIONS" in attributes:  # in Zarr format 2 the fill value serves as the value for gaps
        gaps.append(node.fill_value)
    gaps = [np.frombuffer(base64.b64decode(gap), "<f8") if isinstance(gap, str) else gap for gap in gaps]
    marks = [mark for gap in gaps if gap is not None for mark in np.ravel(gap).tolist() if mark == mark]
    scale, offset = (np.ravel(attributes.get(key, plain))[0] for key, plain in (("scale_factor", 1), ("add_offset", 0)))
    meant = node.dtype
    if meant.kind in "iu":  # netCDF 3 has no unsigned types, so an attribute gives the sign
        sign = str(_text(attributes.get("_Unsigned")) or attributes.get("_Unsigned")).lower()
        meant = np.dtype({"true": "u", "false": "i"}.get(sign, meant.kind) + str(meant.itemsize))
    if not marks and scale == 1 and offset == 0:
        if meant.kind == node.dtype.kind:
            return node
        return Sliced(node.shape, meant, lambda rows: node[rows].astype(meant), node.chunks, [node])

    def read(rows: slice) -> np.ndarray:
        stored = node[rows]
        values = stored.astype(meant, copy=False).astype(np.float64) * scale + offset
        values[np.isin(stored, np.array(marks).astype(stored.dtype))] = np.nan
        return values

    return Sliced(node.shape, np.float64, read, node.chunks, [node])


def _needs_calendar(units: str, calendar: str) -> bool:
    """NumPy counts Gregorian days only. The standard calendar is Julian before 1582."""
    since = re.match(r"\w+ since (\d+)(-\d+-\d+)", units)
    if since is None or calendar in ("proleptic_gregorian", "none"):
        return False
    return calendar not in ("standard", "gregorian") or since[1].zfill(4) + since[2] < _GREGORIAN_START


def _dates(counts: np.ndarray, units: str, calendar: str) -> np.ndarray:
    """As text, in the form that NumPy gives other dates."""
    cftime = import_extra("cftime", "calendars", f"Reading dates in the {calendar} calendar")
    dates = cftime.num2date(counts, units, calendar)
    return np.array([re.sub(r"T00:00:00$|:00$", "", date.isoformat()) for date in dates], object)


def _text(attribute: Any) -> str:
    return attribute.decode() if isinstance(attribute, bytes) else attribute if isinstance(attribute, str) else ""
