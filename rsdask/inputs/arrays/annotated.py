"""AnnData, in a file of any layout or in memory, as a catalog of arrays."""

import re
from typing import Any

import numpy as np

from rsdask.inputs.arrays.catalog import Catalog
from rsdask.inputs.arrays.rows import Sliced, as_text, is_number
from rsdask.inputs.arrays.sparse import DaskSparse, SparseInput, from_scipy

_KEPT = re.compile(r"X|raw/X|(obs|var|raw/var|layers|obsm|obsp)/[^/]+")


def neighbours_source(uns: Any) -> str | None:
    """The representation from which scanpy says that it found the neighbours; None if it does not say."""
    recorded = uns.get("neighbors", {}).get("params", {}).get("use_rep")
    return as_text(np.ravel(recorded[()] if hasattr(recorded, "shape") else recorded).tolist()[0]) or None


def file_catalog(group: Any, nodes: dict[str, Any], name: str) -> Catalog:
    """nodes : the arrays of the HDF5 or Zarr group, by path."""
    for path in ("obs", "var", "obsm", "raw.var"):  # before version 0.7 each was one array of records
        if path in nodes and nodes[path].dtype.names:
            records = nodes.pop(path)
            nodes |= {f"{path}/{key}": _field(records, key) for key in records.dtype.names}
    for path in [path for path in nodes if re.fullmatch("obs/[^/]+", path)]:
        for old_place in nodes.keys() & {f"uns/{path[4:]}_categories", f"obs/__categories/{path[4:]}"}:
            nodes[path] = categorical(nodes[path], nodes[old_place])
    nodes = {re.sub(r"^raw\.", "raw/", path): node for path, node in nodes.items()}
    frames = {
        path: {key: nodes[f"{path}/{key}"] for key in map(as_text, group[path].attrs.get("column-order", ()))}
        for path in sorted({path.rpartition("/")[0] for path in nodes if re.fullmatch("obsm/[^/]+/[^/]+", path)})
    }
    indexes = {
        frame: f"{frame}/{as_text(group[frame].attrs.get('_index') if frame in group else None) or 'index'}"
        for frame in ("obs", "var", "raw/var")
    }
    arrays = {path: node for path, node in nodes.items() if _KEPT.fullmatch(path)}
    return _catalog(name, arrays, frames, indexes, group.get("uns", {}))


def object_catalog(data: Any) -> Catalog:
    name, found = "the AnnData object", {"X": data.X, "raw/X": None if data.raw is None else data.raw.X}
    for group in ("layers", "obsm", "obsp"):
        found |= {f"{group}/{key}": value for key, value in getattr(data, group).items() if key is not None}
    frames = {
        path: {str(key): _column(value[key]) for key in value.columns}
        for path, value in found.items()
        if hasattr(value, "iloc")
    }
    arrays = {
        path: as_array(one, f"{path} in {name}")
        for path, one in found.items()
        if one is not None and path not in frames
    }
    arrays |= {f"obs/{key}": np.asarray(data.obs[key]) for key in data.obs.columns}
    arrays |= {"obs_names": np.asarray(data.obs_names), "var/names": np.asarray(data.var_names)}
    return _catalog(name, arrays, frames, {"obs": "obs_names", "var": "var/names"}, data.uns)


def as_array(value: Any, name: str) -> Any:
    if hasattr(value, "tocsr"):
        return from_scipy(value, name)
    if hasattr(getattr(value, "_meta", None), "tocsr"):
        return DaskSparse(value, name)
    if hasattr(value, "to_memory"):  # a sparse matrix that is backed by its file
        return SparseInput(value.format, value.shape, value.group, name)
    return value if hasattr(value, "dtype") else np.asarray(value)


def _catalog(name: str, arrays: dict[str, Any], frames: dict[str, Any], indexes: dict[str, str], uns: Any) -> Catalog:
    """frames : the columns of each data frame in obsm. indexes : the path of the names in obs, var and raw/var."""
    # Unless it is told otherwise, scanpy finds neighbours among the principal components.
    source = neighbours_source(uns) or ("X_pca" if "obsp/connectivities" in arrays else "X")
    catalog = Catalog(name, "AnnData", arrays, "X")
    for path, columns in frames.items():
        _add_frame(catalog, path, columns)
    catalog.preferred = f"obsm/{source}" if f"obsm/{source}" in catalog.arrays else None
    for path in catalog.matrices():
        genes = indexes.get(
            "raw/var" if path == "raw/X" else "var" if path == "X" or path.startswith("layers/") else ""
        )
        catalog.row_names |= {path: indexes["obs"]} if indexes["obs"] in arrays else {}
        catalog.column_names |= {path: genes} if genes in arrays else {}
    return catalog


def _add_frame(catalog: Catalog, path: str, columns: dict[str, Any]) -> None:
    """As a matrix, if it has numbers. Its other columns are left out."""
    kinds = [column.stored[0].dtype if getattr(column, "stored", ()) else column.dtype for column in columns.values()]
    numeric = {index: column for index, column in enumerate(columns.values()) if is_number(kinds[index])}
    if not numeric:
        return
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


def _column(series: Any) -> np.ndarray:
    if isinstance(series.dtype, np.dtype):
        return np.asarray(series)
    return np.asarray(series.to_numpy(float, na_value=np.nan) if series.dtype.kind in "biuf" else series.astype(object))


def _field(records: Any, key: str) -> Sliced:
    kind = records.dtype[key]
    return Sliced((*records.shape, *kind.shape), kind.base, lambda rows: records[rows][key])


def categorical(codes: Any, categories: Any) -> Sliced:
    """The code -1 stands for no category."""
    return Sliced(codes.shape, object, lambda rows: np.array([*categories[:].tolist(), ""], object)[codes[rows]])
