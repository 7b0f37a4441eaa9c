"""Matrix Market files as vectors, and the counts of 10x Genomics, which keep a column for each cell."""

import re
from typing import Any

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.arrays.catalog import Catalog
from rsdask.inputs.arrays.reader import Matrix
from rsdask.inputs.arrays.rows import SlicedRows
from rsdask.inputs.arrays.sparse import SparseInput, from_scipy
from rsdask.inputs.limits import MAX_SPARSE_FEATURES, check_limit
from rsdask.inputs.location import Location
from rsdask.inputs.options import ReadOptions

_MATRIX = re.compile(r"matrix\.mtx(\.gz)?(?=$|\?|::)")
_BESIDE = re.compile(r"(barcodes|features|genes)\.tsv(\.gz)?(?=$|::)")
_GENES = "Gene Expression"
_FEW_ENTRIES = 2**20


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
    from scipy import sparse

    from rsdask.inputs.text.matrix_market import MatrixMarket

    name, file, barcodes = location.name, MatrixMarket(location, options), _beside(location, "barcodes")
    if file.field == "complex":
        raise InputError(f"{name} holds complex numbers; rsdask needs real numbers.")
    if barcodes is None and file.shape[0] == file.shape[1] and options.format is None:
        raise InputError(
            f"{name} is a square matrix, in a format for networks.",
            "Add --network for a network, --metric precomputed for distances, or --format mtx if its rows are vectors.",
        )
    check_limit(name, "rows or columns", max(file.shape), MAX_SPARSE_FEATURES)
    rows, columns, values = file.entries()
    values = np.ones(len(rows), np.float32) if values is None else values
    if file.field != "real" and (values.astype(np.float32) == values).all():
        values = values.astype(np.float32)
    if file.symmetry != "general":
        off, sign = rows != columns, -1 if file.symmetry == "skew-symmetric" else 1
        rows, columns = np.append(rows, columns[off]), np.append(columns, rows[off])
        values = np.append(values, sign * values[off])
    entries = sparse.coo_array((values, (rows, columns)), shape=file.shape)
    entries = entries if barcodes is None else entries.T
    stored: Any = SparseInput("coo", entries.shape, {"data": values, "row": entries.row, "col": entries.col}, name)
    if file.dense or len(values) > _FEW_ENTRIES:
        stored = SlicedRows(entries.toarray(), name) if file.dense else from_scipy(entries, name)
    if barcodes is not None:
        return _with_names(Matrix(stored, name, "10x"), location, barcodes)
    matrix = Matrix(stored, name, "mtx")
    if _MATRIX.search(name) and options.format is None:
        options.doubt(
            f"If {name} is from 10x, its rows are genes.",
            "For cells, put barcodes.tsv beside it; for its rows, give --format mtx.",
        )
    return matrix


def _with_names(matrix: Matrix, location: Location, barcodes: Location) -> Matrix:
    n_cells, n_genes = matrix.rows.shape
    matrix.ids, matrix.id_name = np.array([line[0] for line in _lines(barcodes, n_cells, "columns")], object), "barcode"
    matrix.notes.append("Each column of the matrix is a cell, and was read as a row.")
    if features := _beside(location, "features") or _beside(location, "genes"):
        lines = _lines(features, n_genes, "rows")
        matrix.columns = [line[min(1, len(line) - 1)] for line in lines]
        matrix.unused = other_than_genes([line[2] if line[2:] else _GENES for line in lines])
    return matrix


def other_than_genes(kinds: list[str]) -> dict[int, str]:
    """Antibody and guide counts have another scale, and are left out, as scanpy leaves them."""
    return {index: kind for index, kind in enumerate(kinds) if kind != _GENES} if _GENES in kinds else {}


def _beside(matrix: Location, word: str) -> Location | None:
    for ending in (".tsv.gz", ".tsv") if _MATRIX.search(matrix.url) else ():
        file = Location(_MATRIX.sub(word + ending, matrix.url), _MATRIX.sub(word + ending, matrix.name))
        filesystem, path = file.filesystem()
        if filesystem.isfile(path):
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
            catalog.unused[group] = other_than_genes(kinds[:].astype(str).tolist())
    catalog.arrays |= {path: nodes[path] for path in (*catalog.row_names.values(), *catalog.column_names.values())}
    return catalog if catalog.arrays else None
