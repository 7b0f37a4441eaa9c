"""Adjacency matrices: sparse or dense, in memory, in array or Matrix Market files, or written out as a table."""

from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse

from rsdask.errors import InputError
from rsdask.inputs.arrow_arrays import strings
from rsdask.inputs.limits import check_limit
from rsdask.inputs.location import Location
from rsdask.inputs.matrices.text import PIECE_BYTES, square_matrix
from rsdask.inputs.networks.edge_columns import cells_of
from rsdask.inputs.networks.edges import MAX_NODES, EdgeList, check_declared_nodes
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.source import Reading
from rsdask.inputs.tables.table import Table, sample_rows
from rsdask.inputs.text.matrix_market import MatrixMarket
from rsdask.inputs.text.numbers import is_number

_NARROWEST_UNLABELLED = 5  # a narrower table without labels is an edge list


def not_square(name: str, n_rows: int, n_columns: int) -> InputError:
    return InputError(
        f"{name} is {n_rows:,} x {n_columns:,}, and an adjacency matrix is square.",
        "Give a two-mode network as an edge list with distinct names for the two sides; if the rows are points, "
        "leave out --network.",
    )


def matrix_edges(
    matrix: Any, name: str, options: ReadOptions, names: pa.Array | None = None, kind: str = "adjacency matrix"
) -> EdgeList:
    if options.id_column or options.columns or set(options.exclude) - {"weight"}:
        raise InputError(f"{name} has no columns to choose from; only --exclude weight applies to it.")
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise InputError(f"{name} has {matrix.ndim} dimensions of {matrix.dtype}; a network needs a real matrix.")
    if matrix.shape[0] != matrix.shape[1]:
        raise not_square(name, *matrix.shape)
    check_limit(name, "nodes", matrix.shape[0], MAX_NODES)
    entries = scipy.sparse.coo_array(matrix)
    weight = entries.data != 0 if options.exclude else entries.data
    return EdgeList(
        matrix.shape[0], entries.row, entries.col, weight.astype(np.float64, copy=False), names, Reading(kind)
    )


def read_matrix_market(location: Location, options: ReadOptions) -> EdgeList:
    file = MatrixMarket(location, options)
    check_declared_nodes(file.name, file.shape[0], 2 * file.n_entries)
    names = pa.array(np.arange(1, file.shape[0] + 1)).cast(pa.string())
    return matrix_edges(file.load(mirrored=file.symmetry != "symmetric"), file.name, options, names, "Matrix Market")


def is_matrix(table: Table) -> bool:
    """Whether it is about as long as wide, and its header repeats a column or it is wide and all numbers."""
    head, width = table.head(), len(table.names)
    if not (0 <= width - len(head[0]) <= 3 or width > len(head[0]) >= min(sample_rows(width), 10)):
        return False
    header = {name.strip().casefold() for name in table.names[1:]} if table.has_header else set()
    most = len(header) + (width > _NARROWEST_UNLABELLED)  # a row of totals is then refused as such
    for at in {0, width - 1, table.index or 0}:
        labels = {str(cell).strip().casefold() for cell in head[at].to_pylist()}
        if most >= len(labels) == len(head[0]) >= min(width - 2, 10) and 2 * len(labels & header) > len(labels):
            return True
    is_square = width - len(head[0]) <= 1 or len(head[0]) >= sample_rows(width)
    numeric = all(is_number(cell) for column in head[:20] for cell in cells_of(column))
    return is_square and numeric and width >= _NARROWEST_UNLABELLED


def table_edges(table: Table, options: ReadOptions) -> EdgeList:
    matrix = square_matrix(table, options)
    if len(set(matrix.ids or ())) < len(matrix.ids or ()):
        raise InputError(f"{table.name} names a node twice.")
    blocks = [scipy.sparse.csr_array(np.where(np.isnan(b), 0, b)) for b in matrix.blocks(PIECE_BYTES)]  # blank: no edge
    return matrix_edges(scipy.sparse.vstack(blocks), table.name, options, strings(matrix.ids) if matrix.ids else None)
