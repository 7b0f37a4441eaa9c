"""Open whatever a user gives as a network: a graph, an edge list, or an adjacency matrix in any form."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse

from rsdask.errors import InputError
from rsdask.inputs.arrays.reader import ArrayReader, Matrix
from rsdask.inputs.arrow_arrays import strings
from rsdask.inputs.content import open_file, open_object
from rsdask.inputs.formats import detect_format, store_format
from rsdask.inputs.listing import list_files
from rsdask.inputs.location import Location, paths_in, reading_errors
from rsdask.inputs.matrices.opening import PIECE_BYTES, square_matrix
from rsdask.inputs.networks.edge_columns import EdgeText, cells_of, count_marks
from rsdask.inputs.networks.edge_table import read_edge_tables
from rsdask.inputs.networks.edges import MAX_NODES, EdgeList, Network, check_declared_nodes, simplify
from rsdask.inputs.networks.graphs import TITLES, graph_of, is_graph, read_graph_file
from rsdask.inputs.options import SUFFIXES, ReadOptions, check_limit
from rsdask.inputs.source import Reading
from rsdask.inputs.tables.columnar import ArraysTable
from rsdask.inputs.tables.table import Table, sample_rows
from rsdask.inputs.text.matrix_market import MatrixMarket
from rsdask.inputs.text.numbers import is_number

_EDGE_MARKS = {"gml": b"source", "graphml": b"source="}  # in other text, an edge is a line
_READ_AT_ONCE_EDGES = 500_000
_GUESSED_EDGES_A_NODE = 8
_HEAD_BYTES = 2**16
_SIGNATURES = {
    "mtx": r"\A\s*%+\s*MatrixMarket",
    "pajek": r"\A(?:\s*+[%#].*+)*+\s*\*(?:vertices|network)\b",
    "graphml": r"\A\s*<(?s:.*?)(?<=[<:])graphml[\s>]",
    "gml": r"\A(?:\s*+(?:#|(?:creator|version|comment)\s).*+)*+\s*graph\s*\[",
}
_UNREAD = {
    "Graphviz DOT": r"\A(?:\s*+(?:#|//).*+)*+\s*(?:strict\s+)?(?:di)?graph\b[^\n,;]*\{\s",
    "GEXF": r"\A\s*<(?s:.*?)(?<=<)gexf[\s>]",
    "node-link JSON": r'\A\s*\{(?s:.*?)"(?:nodes|links|edges)"\s*:\s*\[',
    "a Gephi GDF file": r"\A\s*nodedef>",
    "a UCINET DL file": r"\A\s*dl[\s,]+n\s*=",
    "a DIMACS file": r"\A(?:c\b.*\n)*p \w+ \d+ \d+\s+(?:c\b.*\n)*[ae] \d",
}
_UNREAD_SUFFIXES = {".adjlist": "a list of neighbours", ".lgl": "an LGL file", ".sif": "a Cytoscape SIF file"}
_BY_SUFFIX = {".mtx": "mtx", ".gml": "gml", ".graphml": "graphml", ".paj": "pajek"}
_BY_SUFFIX |= dict.fromkeys((".net", ".edges", ".edgelist"), "edgelist")
_NARROWEST_UNLABELLED = 5  # a narrower table without labels is an edge list


@dataclass
class NetworkSource:
    """guess : the nodes, if they are known, and about how many edges, without reading them."""

    name: str
    list_edges: Callable[[], EdgeList]
    guess: Callable[[], tuple[int | None, int]] = lambda: (None, 0)
    weighted: bool = True
    _early: Network | None = None

    @cached_property
    def estimate(self) -> tuple[int, int]:
        """Nodes and edges. A small input is simply read."""
        n_nodes, n_edges = self.guess()
        if n_edges > _READ_AT_ONCE_EDGES:
            return n_nodes or n_edges // _GUESSED_EDGES_A_NODE, n_edges
        self._early = self.read()
        return self._early.graph.shape[0], self._early.graph.nnz // 2

    def read(self) -> Network:
        early, self._early = self._early, None
        return early or simplify(self.list_edges(), self.name, self.weighted)


def open_network(data: Any, options: ReadOptions) -> NetworkSource:
    return replace(_open(data, options), weighted="weight" not in options.exclude)


def _open(data: Any, options: ReadOptions) -> NetworkSource:
    if paths := paths_in(data):
        return _open_files([file for path in paths for file in list_files(path)], options)
    if is_graph(data):
        return NetworkSource("the graph", lambda: graph_of(data).edge_list(options))
    if scipy.sparse.issparse(data):
        guess = data.shape[0], data.nnz // 2
        return NetworkSource("the matrix", partial(_matrix_edges, data, "the matrix", options), lambda: guess)
    if isinstance(data, list | tuple):
        return NetworkSource("the list", partial(_listed_edges, data, options))
    with reading_errors("The input"):
        name = (content := open_object(data, options)).name
    return NetworkSource(name, partial(_edges, [content], name, options), partial(_guess_from, [content], name))


def _open_files(files: list[Location], options: ReadOptions) -> NetworkSource:
    name = files[0].name + (f" and {len(files) - 1:,} more" if len(files) > 1 else "")
    formats = [options.format or _network_format(file) for file in files]
    if len(files) == 1 and (kind := formats[0]) in (*TITLES, "mtx"):
        read, mark = partial(_file_edges, kind, files[0], options), _EDGE_MARKS.get(kind, b"\n")
        return NetworkSource(name, read, lambda: (None, count_marks(files[0], mark)))
    if set(formats) & {*TITLES, "mtx"}:
        raise _not_edge_lists(name)

    def contents() -> list[Matrix | Table]:
        return [
            EdgeText(file, options) if kind in ("csv", "edgelist") else open_file(file, replace(options, format=kind))
            for file, kind in zip(files, formats, strict=True)
        ]

    return NetworkSource(name, lambda: _edges(contents(), name, options), lambda: _guess_from(contents(), name))


def _not_edge_lists(name: str) -> InputError:
    return InputError(f"Only edge lists can be read from several files, and {name} are not all edge lists.")


def _guess_from(contents: list[Matrix | Table], name: str) -> tuple[int | None, int]:
    """An adjacency matrix is taken to be as full throughout as in its first rows."""
    first = contents[0]
    with reading_errors(name):
        if isinstance(first, Table):
            return None, sum(part.estimate_rows() for part in contents if isinstance(part, Table))
        n_rows, width = first.rows.shape
        if n_rows != width:
            return None, n_rows if width <= 3 else 0
        values = next(ArrayReader(first, ReadOptions()).blocks(PIECE_BYTES)).values
        return n_rows, int((values != 0).sum() / values.shape[0] * n_rows / 2)


def _edges(contents: list[Matrix | Table], name: str, options: ReadOptions) -> EdgeList:
    first, tables = contents[0], [part for part in contents if isinstance(part, Table)]
    with reading_errors(name):
        if len(contents) == 1 and isinstance(first, Matrix):
            return _array_edges(first, options)
        if len(tables) < len(contents):
            raise _not_edge_lists(name)
        if len(tables) == 1 and not options.columns and _is_matrix(tables[0]):
            return _table_edges(tables[0], options)
        return read_edge_tables(tables, name, options)


def _listed_edges(rows: Any, options: ReadOptions) -> EdgeList:
    if not rows or not all(isinstance(row, list | tuple | np.ndarray) and len(row) in (2, 3) for row in rows):
        raise InputError("A list must hold edges, each (source, target) or (source, target, weight).")
    columns = {name: np.array([str(row[at]) for row in rows], object) for at, name in enumerate(("source", "target"))}
    if any(len(row) == 3 for row in rows):
        columns["weight"] = np.array([str(row[2]) if len(row) == 3 else "1" for row in rows], object)
    return read_edge_tables([ArraysTable(columns, "the list", "edge list")], "the list", options)


def _array_edges(matrix: Matrix, options: ReadOptions) -> EdgeList:
    """Two or three dense columns are edges, unless they make a symmetric square."""
    reader, name = ArrayReader(matrix, ReadOptions()), matrix.name
    n_rows, width = matrix.rows.shape
    narrow = not reader.sparse and width in (2, 3)
    if not (narrow and n_rows):
        _check_square(name, n_rows, width)
    whole, ids = reader.whole(lambda values: values if narrow else scipy.sparse.csr_array(values.astype(np.float64)))
    if not narrow or np.array_equal(whole, whole.T):
        return _matrix_edges(whole, name, options, strings(ids) if ids else None)
    if n_rows == width:
        raise InputError(f"{name} could be edges or a matrix.", "Pass a list of edges, or a SciPy sparse matrix.")
    columns = dict(zip(("source", "target", "weight"), whole.T, strict=False))
    return read_edge_tables([ArraysTable(columns, name, "edge list")], name, options)


def _network_format(location: Location) -> str:
    """One of `options.FORMATS`; "csv" and "edgelist" both mean edges or a matrix in plain text."""
    if store_format(location) or SUFFIXES.get(location.suffix) in ("npz", "xlsx"):
        return detect_format(location)
    # Without its zero bytes and byte-order mark, ASCII in any Unicode encoding reads as itself.
    head = location.head(_HEAD_BYTES).replace(b"\0", b"").replace(b"\r", b"\n").lstrip(b"\xef\xbb\xbf\xff\xfe")
    text = re.sub(r"\n+", "\n", head.decode("latin-1"))
    for name, signature in _SIGNATURES.items():
        if re.match(signature, text, re.IGNORECASE):
            return name
    unread = next((name for name, signature in _UNREAD.items() if re.match(signature, text, re.IGNORECASE)), None)
    if unread := unread or _UNREAD_SUFFIXES.get(location.suffix):
        raise InputError(
            f"{location.name} is {unread}, which rsdask does not read.",
            "Save it as an edge list, GraphML, GML, Pajek or Matrix Market; if it already is an edge list, add "
            "--format edgelist.",
        )
    return _BY_SUFFIX.get(location.suffix) or detect_format(location)


def _matrix_edges(
    matrix: Any, name: str, options: ReadOptions, names: pa.Array | None = None, kind: str = "adjacency matrix"
) -> EdgeList:
    if options.id_column or options.columns or set(options.exclude) - {"weight"}:
        raise InputError(f"{name} has no columns to choose from; only --exclude weight applies to it.")
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise InputError(f"{name} has {matrix.ndim} dimensions of {matrix.dtype}; a network needs a real matrix.")
    _check_square(name, *matrix.shape)
    check_limit(name, "nodes", matrix.shape[0], MAX_NODES)
    entries = scipy.sparse.coo_array(matrix)
    weight = entries.data != 0 if options.exclude else entries.data
    return EdgeList(matrix.shape[0], entries.row, entries.col, np.asarray(weight, np.float64), names, Reading(kind))


def _check_square(name: str, n_rows: int, n_columns: int) -> None:
    if n_rows != n_columns:
        raise InputError(
            f"{name} is {n_rows:,} x {n_columns:,}, and an adjacency matrix is square.",
            "Give a two-mode network as an edge list with distinct names for the two sides; if the rows are points, "
            "leave out --network.",
        )


def _file_edges(kind: str, location: Location, options: ReadOptions) -> EdgeList:
    if kind in TITLES:
        return read_graph_file(kind, location, options).edge_list(options)
    file = MatrixMarket(location, options)
    check_declared_nodes(file.name, file.shape[0], 2 * file.n_entries)
    names = pa.array(np.arange(1, file.shape[0] + 1)).cast(pa.string())
    return _matrix_edges(file.load(mirrored=file.symmetry != "symmetric"), file.name, options, names, "Matrix Market")


def _is_matrix(table: Table) -> bool:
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


def _table_edges(table: Table, options: ReadOptions) -> EdgeList:
    matrix = square_matrix(table, options)
    if len(set(matrix.ids or ())) < len(matrix.ids or ()):
        raise InputError(f"{table.name} names a node twice.")
    blocks = [scipy.sparse.csr_array(np.where(np.isnan(b), 0, b)) for b in matrix.blocks(PIECE_BYTES)]  # blank: no edge
    return _matrix_edges(scipy.sparse.vstack(blocks), table.name, options, strings(matrix.ids) if matrix.ids else None)
