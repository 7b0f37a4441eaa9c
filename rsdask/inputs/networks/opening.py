"""Open whatever a user gives as a network."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse

from rsdask.errors import InputError
from rsdask.inputs.arrays.reader import ArrayReader, Matrix
from rsdask.inputs.arrow_arrays import strings
from rsdask.inputs.formats import SUFFIXES, detect_format, is_zarr
from rsdask.inputs.listing import list_files
from rsdask.inputs.location import Location, reading_errors
from rsdask.inputs.matrices.text import PIECE_BYTES
from rsdask.inputs.networks.attributes import igraph_edges, library_of, networkx_edges
from rsdask.inputs.networks.edge_table import read_edge_tables
from rsdask.inputs.networks.edge_text import EdgeText, count_marks
from rsdask.inputs.networks.edges import EdgeList, Network, simplify
from rsdask.inputs.networks.files import TITLES, read_graph_file
from rsdask.inputs.networks.matrices import is_matrix, matrix_edges, not_square, read_matrix_market, table_edges
from rsdask.inputs.objects import open_object
from rsdask.inputs.opening import open_file
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.tables.frames import ArraysTable
from rsdask.inputs.tables.table import Table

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


@dataclass
class NetworkSource:
    """guess : the nodes and edges without reading, or None if the input must be read to tell."""

    name: str
    list_edges: Callable[[], EdgeList]
    guess: Callable[[], tuple[int, int] | None] = lambda: None
    weighted: bool = True
    _early: Network | None = None

    @cached_property
    def estimate(self) -> tuple[int, int]:
        """Nodes and edges. A small input is simply read."""
        guess = self.guess()
        if guess is not None and guess[1] > _READ_AT_ONCE_EDGES:
            return guess
        self._early = self.read()
        return self._early.graph.shape[0], self._early.graph.nnz // 2

    def read(self) -> Network:
        early, self._early = self._early, None
        return early or simplify(self.list_edges(), self.name, self.weighted)


def open_network(data: Any, options: ReadOptions) -> NetworkSource:
    return replace(_open(data, options), weighted="weight" not in options.exclude)


def _open(data: Any, options: ReadOptions) -> NetworkSource:
    paths = [data] if isinstance(data, str | os.PathLike) else data if isinstance(data, list | tuple) else []
    if paths and all(isinstance(path, str | os.PathLike) for path in paths):
        return _open_files([file for path in paths for file in list_files(path)], options)
    if library := library_of(data):
        read = networkx_edges if library == "networkx" else igraph_edges
        return NetworkSource("the graph", partial(read, data, "the graph", options))
    if scipy.sparse.issparse(data):
        guess = data.shape[0], data.nnz // 2
        return NetworkSource("the matrix", partial(matrix_edges, data, "the matrix", options), lambda: guess)
    if isinstance(data, list | tuple):
        return NetworkSource("the list", partial(_listed_edges, data, options))
    with reading_errors("The input"):
        content = open_object(data, options)
    return NetworkSource(
        content.name, partial(_edges, [content], content.name, options), partial(_guess_from, [content], content.name)
    )


def _open_files(files: list[Location], options: ReadOptions) -> NetworkSource:
    name = files[0].name + (f" and {len(files) - 1:,} more" if len(files) > 1 else "")
    formats = [options.format or network_format(file) for file in files]
    if len(files) == 1 and (kind := formats[0]) in (*TITLES, "mtx"):
        read = partial(read_graph_file, kind) if kind in TITLES else read_matrix_market
        mark = _EDGE_MARKS.get(kind, b"\n")
        return NetworkSource(name, partial(read, files[0], options), lambda: _guess(count_marks(files[0], mark)))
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


def _guess(n_edges: int) -> tuple[int, int]:
    return n_edges // _GUESSED_EDGES_A_NODE, n_edges


def _guess_from(contents: list[Matrix | Table], name: str) -> tuple[int, int]:
    """An adjacency matrix is taken to be as full throughout as in its first rows."""
    first = contents[0]
    with reading_errors(name):
        if isinstance(first, Table):
            return _guess(sum(part.estimate_rows() for part in contents if isinstance(part, Table)))
        n_rows, width = first.rows.shape
        if n_rows != width:
            return _guess(n_rows if width <= 3 else 0)
        values = next(ArrayReader(first, ReadOptions()).blocks(PIECE_BYTES)).values
        return n_rows, int((values != 0).sum() / values.shape[0] * n_rows / 2)


def _edges(contents: list[Matrix | Table], name: str, options: ReadOptions) -> EdgeList:
    first, tables = contents[0], [part for part in contents if isinstance(part, Table)]
    with reading_errors(name):
        if len(contents) == 1 and isinstance(first, Matrix):
            return _array_edges(first, options)
        if len(tables) < len(contents):
            raise _not_edge_lists(name)
        if len(tables) == 1 and not options.columns and is_matrix(tables[0]):
            return table_edges(tables[0], options)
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
    if n_rows != width and not (narrow and n_rows):
        raise not_square(name, n_rows, width)
    blocks: list[Any] = []
    ids: list[Any] = []
    for batch in reader.blocks(PIECE_BYTES):
        blocks.append(batch.values if narrow else scipy.sparse.csr_array(batch.values.astype(np.float64)))
        ids += [] if batch.ids is None else batch.ids.to_pylist()
    whole = np.concatenate(blocks) if narrow else scipy.sparse.vstack(blocks)
    if not narrow or np.array_equal(whole, whole.T):
        return matrix_edges(whole, name, options, strings(ids) if ids else None)
    if n_rows == width:
        raise InputError(f"{name} could be edges or a matrix.", "Pass a list of edges, or a SciPy sparse matrix.")
    columns = dict(zip(("source", "target", "weight"), whole.T, strict=False))
    return read_edge_tables([ArraysTable(columns, name, "edge list")], name, options)


def network_format(location: Location) -> str:
    """One of `options.FORMATS`; "csv" and "edgelist" both mean edges or a matrix in plain text."""
    if is_zarr(location) or SUFFIXES.get(location.suffix) in ("npz", "xlsx"):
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
