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
