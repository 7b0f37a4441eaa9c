"""Adjacency matrices: sparse or dense, in memory, in array or Matrix Market files, or written out as a table."""

from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse

from rsdask.errors import InputError
from rsdask.inputs.arrow_arrays import strings
from rsdask.inputs.limits import check_limit
from rsdask.inputs.location import Location
from rsdask.inputs.networks.attributes import check_only_weight_options, ignores_weights
from rsdask.inputs.networks.edge_columns import cells_of
from rsdask.inputs.networks.edge_table import PIECE_BYTES, numbers_in
from rsdask.inputs.networks.edges import MAX_NODES, Edges, check_declared_nodes, check_weights, numbered_from_one
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.source import Reading
from rsdask.inputs.tables.table import SAMPLE_CELLS, Table
from rsdask.inputs.text.matrix_market import MatrixMarket
from rsdask.inputs.text.numbers import detect_style, is_number

_NARROWEST_UNLABELLED = 5  # a narrower table without labels is an edge list


def not_square(name: str, n_rows: int, n_columns: int) -> InputError:
    return InputError(
        f"{name} is {n_rows:,} x {n_columns:,}, and an adjacency matrix is square.",
        "Give a two-mode network as an edge list with distinct names for the two sides; if the rows are points, "
        "leave out --network.",
    )


def matrix_edges(matrix: Any, name: str, options: ReadOptions, names: pa.Array | None = None) -> Edges:
    check_only_weight_options(options, name)
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise InputError(f"{name} has {matrix.ndim} dimensions of {matrix.dtype}; a network needs a real matrix.")
    if matrix.shape[0] != matrix.shape[1]:
        raise not_square(name, *matrix.shape)
    check_limit(name, "nodes", matrix.shape[0], MAX_NODES)
    entries = scipy.sparse.coo_array(matrix)
    if not getattr(matrix, "has_canonical_format", True):
        entries.sum_duplicates()
    source, target, weight = entries.row, entries.col, entries.data.astype(np.float64, copy=False)
    reading = Reading("adjacency matrix")
    if ignores_weights(options):
        return Edges(matrix.shape[0], source[weight != 0], target[weight != 0], None, names, reading)
    return Edges(matrix.shape[0], source, target, weight, names, reading)


def read_matrix_market(location: Location, options: ReadOptions) -> Edges:
    name, weighted = location.name, not ignores_weights(options)
    check_only_weight_options(options, name)
    file = MatrixMarket(location, options)
    if unfit := {"complex", "skew-symmetric", "hermitian"}.intersection(file.banner):
        raise InputError(f"{name} is {unfit.pop()}; a network needs a real matrix with no negative entry.")
    n_nodes = file.shape[0]
    if n_nodes != file.shape[1]:
        raise not_square(name, *file.shape)
    source, target, weight = file.entries(("node", "weight"), check_weights if weighted else None)
    check_declared_nodes(name, n_nodes, 2 * file.n_entries)
    if file.dense and weight is not None:
        present = np.flatnonzero(weight)
        source, target, weight = target[present], source[present], weight[present]
    return Edges(
        n_nodes, source, target, weight if weighted else None, numbered_from_one(n_nodes), Reading("Matrix Market")
    )


def is_matrix(table: Table) -> bool:
    """Whether the header repeats the first column, or the table is as long as it is wide and all numbers."""
    head, width = table.head(), len(table.names)
    if _row_labels(table) is not None:
        return True
    square = len(head[0]) in (width, width - _ends_blank(table)) or (
        width > len(head[0]) and width * len(head[0]) >= SAMPLE_CELLS / 2
    )
    numeric = all(is_number(cell) for column in head[:20] for cell in cells_of(column))
    return square and numeric and width >= _NARROWEST_UNLABELLED


def table_edges(table: Table, options: ReadOptions) -> Edges:
    label_at = _row_labels(table)
    numeric = [at for at in range(len(table.names)) if at != label_at]
    sample = (cell for column in table.head()[label_at is not None :][:200] for cell in cells_of(column))
    style = detect_style(sample, table.delimiter, options.decimal, table.name)
    blocks, labels = [], []
    for parse in table.parts(PIECE_BYTES, range(len(table.names)), numeric, style.decimal):
        piece = parse()
        block = np.column_stack([numbers_in(piece.column(at), style, piece, "weight") for at in numeric])
        blocks.append(scipy.sparse.csr_array(np.where(np.isnan(block), 0, block)))  # a blank cell is no edge
        if label_at is not None:
            labels += [str(label).strip() for label in piece.column(label_at).to_pylist()]
    matrix = scipy.sparse.vstack(blocks, format="csr")
    header = [table.names[at].strip() for at in numeric]
    if len(header) == matrix.shape[0] + 1 and _ends_blank(table) and not matrix[:, [-1]].nnz:
        matrix, header = matrix[:, :-1], header[:-1]
    if label_at is not None and len(labels) == len(header):
        if sorted(labels) != sorted(set(header)):
            raise InputError(f"The rows and the columns of {table.name} must name the same nodes, each once.")
        position = {label: at for at, label in enumerate(header)}
        matrix, header = matrix[:, [position[label] for label in labels]], labels
    return matrix_edges(matrix, table.name, options, strings(header) if table.has_header else None)


def _ends_blank(table: Table) -> bool:
    """Whether the last column looks like the one that a separator at the end of each line makes."""
    return not (table.has_header and table.names[-1].strip()) and not cells_of(table.head()[-1])


def _row_labels(table: Table) -> int | None:
    at = table.index or 0
    labels = [str(label).strip() for label in table.head()[at].to_pylist()]
    names = table.names[: len(table.names) - _ends_blank(table)]
    header = {name.strip() for column, name in enumerate(names) if column != at}
    whole = len(labels) == len(header) or len(header) > len(labels) >= 10
    return at if table.has_header and whole and len(set(labels)) == len(labels) and set(labels) <= header else None
