"""Matrices of cells by genes: AnnData in a file of any layout or in memory, and the counts of 10x Genomics."""

import re
from typing import Any

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.arrays.catalog import Catalog
from rsdask.inputs.arrays.reader import Matrix
from rsdask.inputs.arrays.rows import Sliced, SlicedRows, as_text, is_real
from rsdask.inputs.arrays.sparse import SparseInput, as_array, from_scipy
from rsdask.inputs.location import Location
from rsdask.inputs.options import MAX_SPARSE_FEATURES, ReadOptions, check_limit

_KEPT = re.compile(r"X|raw/X|(obs|var|raw/var|layers|obsm|obsp)/[^/]+")
_MATRIX = re.compile(r"matrix\.mtx(\.gz)?(?=$|\?|::)")
_BESIDE = re.compile(r"(barcodes|features|genes)\.tsv(\.gz)?(?=$|::)")
_GENES = "Gene Expression"
_FEW_ENTRIES = 2**20


def neighbours_source(uns: Any) -> str | None:
    """The representation from which scanpy says that it found the neighbours; None if it does not say."""
    recorded = uns.get("neighbors", {}).get("params", {}).get("use_rep")
    return as_text(np.ravel(recorded[()] if hasattr(recorded, "shape") else recorded).tolist()[0]) or None


def anndata_catalog(group: Any, nodes: dict[str, Any], name: str) -> Catalog:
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


def anndata_object_catalog(data: Any) -> Catalog:
    name, found = "the AnnData object", {"X": data.X, "raw/X": None if data.raw is None else data.raw.X}
    for group in ("layers", "obsm", "obsp"):
        found |= {f"{group}/{key}": value for key, value in getattr(data, group).items() if key is not None}
    # The `columns` of a lazy frame come in another order in each process.
    frames = {
        path: {str(key): _column(value[key]) for key in value if key in value.columns}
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
    numeric = {index: column for index, column in enumerate(columns.values()) if is_real(kinds[index])}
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


def without_lists(files: list[Location]) -> list[Location]:
    """The barcodes and features of a 10x folder are read with their matrix, and are no input of their own."""
    samples = {_MATRIX.sub("", file.name) for file in files if _MATRIX.search(file.name)}
    filtered = [file.name for file in files if re.search(r"filtered_\w+_bc_matri", file.name)]
    if filtered and any(re.search(r"raw_\w+_bc_matri", file.name) for file in files):
        raise InputError(
            "The input holds both the raw and the filtered counts of 10x, and so each cell twice.",
            f"Give just one, such as {_BESIDE.sub('matrix.mtx' + '.gz' * filtered[0].endswith('.gz'), filtered[0])}.",
        )
    return [file for file in files if not (_BESIDE.search(file.name) and _BESIDE.sub("", file.name) in samples)]


def open_matrix_market(location: Location, options: ReadOptions) -> Matrix:
    from rsdask.inputs.text.matrix_market import MatrixMarket

    name, file, barcodes = location.name, MatrixMarket(location, options), _beside(location, "barcodes")
    if barcodes is None and file.shape[0] == file.shape[1] and options.format is None:
        raise InputError(
            f"{name} is a square matrix, in a format for networks.",
            "Add --network for a network, --metric precomputed for distances, or --format mtx if its rows are vectors.",
        )
    if barcodes is None and _MATRIX.search(name) and options.format is None:
        options.doubt(
            f"If {name} is from 10x, its rows are genes.",
            "For cells, put barcodes.tsv beside it; for its rows, give --format mtx.",
        )
    check_limit(name, "rows or columns", max(file.shape), MAX_SPARSE_FEATURES)
    entries = file.load() if barcodes is None else file.load().T
    values = entries if file.dense else entries.data
    if file.field != "real" and (values.astype(np.float32) == values).all():
        entries = entries.astype(np.float32, copy=False)
    stored: Any
    if file.dense or entries.nnz > _FEW_ENTRIES:
        stored = SlicedRows(entries, name) if file.dense else from_scipy(entries, name)
    else:
        stored = SparseInput("coo", entries.shape, {"data": entries.data, "row": entries.row, "col": entries.col}, name)
    matrix = Matrix(stored, name, "mtx" if barcodes is None else "10x")
    return matrix if barcodes is None else _with_names(matrix, location, barcodes)


def _with_names(matrix: Matrix, location: Location, barcodes: Location) -> Matrix:
    n_cells, n_genes = matrix.rows.shape
    matrix.ids, matrix.id_name = np.array([line[0] for line in _lines(barcodes, n_cells, "columns")], object), "barcode"
    matrix.notes.append("Each column of the matrix is a cell, and was read as a row.")
    if features := _beside(location, "features") or _beside(location, "genes"):
        lines = _lines(features, n_genes, "rows")
        matrix.columns = [line[min(1, len(line) - 1)] for line in lines]
        matrix.unused = _other_than_genes([line[2] if line[2:] else _GENES for line in lines])
    return matrix


def _other_than_genes(kinds: list[str]) -> dict[int, str]:
    """Antibody and guide counts have another scale, and are left out, as scanpy leaves them."""
    return {index: kind for index, kind in enumerate(kinds) if kind != _GENES} if _GENES in kinds else {}


def _beside(matrix: Location, word: str) -> Location | None:
    for ending in (".tsv.gz", ".tsv") if _MATRIX.search(matrix.url) else ():
        file = Location(_MATRIX.sub(word + ending, matrix.url), _MATRIX.sub(word + ending, matrix.name))
        if file.is_file():
            return file
    return None


def _lines(file: Location, count: int, axis: str) -> list[list[str]]:
    with file.open() as stream:
        lines = [line.split("\t") for line in stream.read().decode("utf-8-sig").splitlines() if line]
    if len(lines) != count:
        raise InputError(
            f"{file.name} has {len(lines):,} lines, but its matrix has {count:,} {axis}.",
            "A 10x matrix has a row for each feature and a column for each barcode, and its lists have no header.",
        )
    return lines


def tenx_catalog(nodes: dict[str, Any], name: str) -> Catalog | None:
    """Of a .h5 file, which has the group "matrix" or, from Cell Ranger 2, a group for each genome."""
    catalog = Catalog(name, "10x", {})
    for group in (path.removesuffix("/barcodes") for path in nodes if path.endswith("/barcodes")):
        parts = {key: nodes.get(f"{group}/{key}") for key in ("data", "indices", "indptr", "shape")}
        if any(part is None for part in parts.values()):
            continue
        catalog.arrays[group] = SparseInput("csr", nodes[f"{group}/shape"][:3][::-1], parts, f"{group} in {name}")
        catalog.row_names[group] = f"{group}/barcodes"
        for path in nodes.keys() & {f"{group}/features/name", f"{group}/gene_names"}:
            catalog.column_names[group] = path
        if (kinds := nodes.get(f"{group}/features/feature_type")) is not None:
            catalog.unused[group] = _other_than_genes(kinds[:].astype(str).tolist())
    catalog.arrays |= {path: nodes[path] for path in (*catalog.row_names.values(), *catalog.column_names.values())}
    return catalog if catalog.arrays else None
