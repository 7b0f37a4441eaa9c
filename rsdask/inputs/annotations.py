"""Columns that say what rows are: from a table, the annotations of an AnnData, or the attributes of a network."""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from rsdask.errors import InputError
from rsdask.inputs.arrays.flat import open_npy
from rsdask.inputs.arrays.reader import ArrayReader, Matrix
from rsdask.inputs.formats import detect_format
from rsdask.inputs.known_labels import are_distinct, with_first_row
from rsdask.inputs.listing import list_files
from rsdask.inputs.location import Location, reading_errors
from rsdask.inputs.naming import Columns, unique_names
from rsdask.inputs.objects import open_object
from rsdask.inputs.opening import open_file
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.tables.cells import written_ids
from rsdask.inputs.tables.frames import ArraysTable
from rsdask.inputs.tables.table import Table

log = logging.getLogger(__name__)

_FLAG = "--describe"
_UNNAMED_INDEX = ("index", "__index_level_0__")
_CONTAINERS = ("npz", "hdf5", "zarr")


@dataclass(frozen=True)
class Annotated:
    """One file or object, and which of its columns are wanted.

    ids : the column that names its rows, if any. folder : where a local file lies.
    """

    table: Table
    wanted: list[int]
    ids: int | None = None
    folder: str = ""

    @property
    def names(self) -> list[str]:
        names = unique_names(self.table.names)
        return [names[index] for index in self.wanted]

    def pieces(self, max_bytes: int) -> Iterator[tuple[pa.Array | None, list[pa.Array]]]:
        """The ids and the wanted columns of consecutive rows."""
        with reading_errors(self.table.name):
            for parse in self.table.parts(max_bytes, [*self.wanted, *([] if self.ids is None else [self.ids])]):
                piece = parse()
                ids = None if self.ids is None else written_ids(piece.column(self.ids), bool(self.table.delimiter))
                yield ids, [piece.column(index) for index in self.wanted]
        for warning in self.table.warnings:
            log.warning("%s", warning)


def open_annotations(
    source: Any, columns: Sequence[str], options: ReadOptions, run_ids: str | None = None, nodes: bool = False
) -> Iterator[Annotated]:
    """source : a path, a list of paths, a mapping of columns, or an object such as a data frame.

    The ids are `options.id_column`; or the column `run_ids`, an index, or the first of just two columns. With `nodes`,
    whose order means nothing, they are the first of any number.
    """
    paths = source if isinstance(source, list | tuple) else [source]
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        with reading_errors("The table"):
            yield _chosen(_of_object(source, columns, options), columns, options, run_ids, nodes)
        return
    for file in (file for path in paths for file in list_files(path)):
        if file.is_local and len(paths) > 1 and not os.path.getsize(file.url):
            continue
        with reading_errors(file.name):
            found = _chosen(_of_file(file, columns, options), columns, options, run_ids, nodes)
        yield replace(found, folder=os.path.dirname(file.url) if file.is_local else "")


def _chosen(table: Table, wanted: Sequence[str], options: ReadOptions, run_ids: str | None, nodes: bool) -> Annotated:
    columns = Columns(unique_names(table.names), table.name)
    indices = [columns.one(name, _FLAG) for name in wanted]
    if options.id_column is not None:
        return Annotated(table, indices, columns.one(options.id_column, "--id-column"))
    ids = None if run_ids is None else columns.find(run_ids)
    if ids is None or (not table.has_header and ids in indices):
        ids = None if _index_counts_rows(table) else table.index
    if ids is None and (nodes or len(table.names) == 2) and 0 not in indices and are_distinct(table.head()[0]):
        ids = None if pa.types.is_floating(table.head()[0].type) else 0
    return Annotated(table, indices, ids)


def _index_counts_rows(table: Table) -> bool:
    """A frame that was sorted or filtered keeps its old row numbers, which are no ids."""
    at = table.index
    return at is not None and table.names[at] in _UNNAMED_INDEX and pa.types.is_integer(table.head()[at].type)


def _of_file(file: Location, columns: Sequence[str], options: ReadOptions) -> Table:
    format_name = options.format or {".gml": "gml", ".graphml": "graphml"}.get(file.suffix) or detect_format(file)
    if format_name in ("gml", "graphml"):
        from rsdask.inputs.networks.gml import read_gml
        from rsdask.inputs.networks.graphml import read_graphml

        return _of_nodes(partial(read_gml if format_name == "gml" else read_graphml, file), file.name, columns, options)
    if format_name == "npy" and not (rows := open_npy(file.unpacked())).dtype.names and rows.shape[1] == 1:
        return ArraysTable({columns[0]: rows.read(0, rows.shape[0])[:, 0]}, file.name, "npy")
    plain = replace(options, id_column=None) if format_name in _CONTAINERS else options
    content = open_file(file, plain)
    if isinstance(content, Matrix):
        return _of_arrays(partial(open_file, file), file.name, columns, options)
    return with_first_row(file, content, options)


def _of_object(source: Any, columns: Sequence[str], options: ReadOptions) -> Table:
    from rsdask.inputs.networks.attributes import igraph_edges, library_of, networkx_edges

    if isinstance(source, dict):
        arrays = {str(name): np.asarray(values, object) for name, values in source.items()}
        if len({values.shape for values in arrays.values()}) != 1 or next(iter(arrays.values())).ndim != 1:
            raise InputError("The columns of the table differ in length.", "Give each one value for each row.")
        return ArraysTable(arrays, "the table", "mapping")
    if library := library_of(source):
        read = partial(networkx_edges if library == "networkx" else igraph_edges, source, "the graph")
        return _of_nodes(read, "the graph", columns, options)
    if isinstance(source, list | tuple):
        raise InputError("A list is no table.", f"Name its values, as in table={{{columns[0]!r}: values}}.")
    content = open_object(source, replace(options, id_column=None))
    if isinstance(content, Matrix):
        return _of_arrays(partial(open_object, source), content.name, columns, options)
    return content


def _of_nodes(read: Callable[[ReadOptions], Any], name: str, columns: Sequence[str], options: ReadOptions) -> Table:
    """A network's readers keep just the attribute that names the nodes, so each column is read as that."""
    arrays = {}
    for column in (options.id_column, *columns):
        try:
            names = read(ReadOptions(id_column=column, exclude=("weight",), encoding=options.encoding)).names
        except InputError as error:
            raise _reworded(error) from None
        arrays[column or "node id"] = names.to_numpy(zero_copy_only=False)
    return ArraysTable(arrays, name, "network", next(iter(arrays)))


def _of_arrays(
    open_with: Callable[[ReadOptions], Any], name: str, columns: Sequence[str], options: ReadOptions
) -> Table:
    """Arrays with one entry a row, such as those of `obs`, and columns of a matrix, such as genes."""
    matrix = open_with(options)
    arrays = {} if matrix.ids is None else {options.id_column or matrix.id_name: matrix.ids}
    index = next(iter(arrays), None)
    features = open_with(replace(options, array="X")) if has_genes(matrix) else matrix
    for column in columns:
        if column.isdigit() or column in (features.columns or ()) or features.key is None:
            blocks = ArrayReader(features, ReadOptions(columns=(column,))).blocks(2**24)
            dense = (block.values.toarray() if hasattr(block.values, "tocsr") else block.values for block in blocks)
            arrays[column] = np.concatenate([values[:, 0] for values in dense])
            continue
        try:
            arrays[column] = open_with(replace(options, id_column=column)).ids
        except InputError as error:
            raise _reworded(error) from None
    return ArraysTable(arrays, name, matrix.format, index)


def has_genes(matrix: Matrix) -> bool:
    """Whether this is an AnnData's reduced representation, whose genes are in X."""
    return matrix.format == "AnnData" and matrix.columns is None


def open_genes(source: Any) -> Matrix | None:
    """The X of one AnnData file or object, if its columns have names."""
    options = ReadOptions(array="X")
    content: Matrix | Table | None
    if isinstance(source, list) and len(source) == 1:
        content = open_file(list_files(source[0])[0], options)
    else:
        content = open_object(source, options) if hasattr(source, "obsm") else None
    return content if isinstance(content, Matrix) and content.columns else None


def _reworded(error: InputError) -> InputError:
    return InputError(error.cause.replace("--id-column", _FLAG), error.cure, kind=error.kind)
