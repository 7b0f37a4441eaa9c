"""Columns that say what rows are: from a table, the annotations of an AnnData, or the attributes of a network."""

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
from rsdask.inputs.arrays.rows import flat_shape
from rsdask.inputs.content import open_file, open_object
from rsdask.inputs.formats import detect_format
from rsdask.inputs.listing import data_files, list_files
from rsdask.inputs.location import Location, paths_in, reading_errors
from rsdask.inputs.naming import Columns, argument, is_positional, listed, mention, unique_names
from rsdask.inputs.networks.graphs import AttributedGraph, graph_of, is_graph, read_graph_file
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.tables.cells import to_ids, written_ids
from rsdask.inputs.tables.columnar import ArraysTable, PandasTable
from rsdask.inputs.tables.selection import INDEX_HEADERS, holds_row_numbers, plain_ids
from rsdask.inputs.tables.table import Table

USUAL_NAMES = ("label", "labels", "class", "cluster", "target", "category", "group", "community", "species")
UNKNOWN = ("", "?", "NA", "N/A", "#N/A", "NaN", "nan", "null", "NULL")
_CONTAINERS = ("npz", "hdf5", "zarr")
_MOST_TRIED_COLUMNS = 20


@dataclass(frozen=True)
class RunIds:
    """What a table is matched against.

    column : that the run took its ids from. share : of some cells that are among them; None if it had no ids.
    are_nodes : the rows' order means nothing.
    """

    column: str | None = None
    share: Callable[[pa.Array], float] | None = None
    are_nodes: bool = False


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
        for piece in self.table.pieces(max_bytes, [*self.wanted, *([] if self.ids is None else [self.ids])]):
            ids = None if self.ids is None else _ids_of(self.table, piece.column(self.ids))
            yield ids, [piece.column(index) for index in self.wanted]


def open_annotations(source: Any, columns: Sequence[str], options: ReadOptions, run: RunIds) -> Iterator[Annotated]:
    """source : a path, a list of paths, a mapping of columns, or an object such as a data frame.

    columns : with none, the one that holds known labels.
    """
    if not (paths := paths_in(source)):
        with reading_errors("The table"):
            yield _chosen(_of_object(source, columns, options), columns, options, run)
        return
    for file in data_files(paths):
        with reading_errors(file.name):
            found = _chosen(_of_file(file, columns, options), columns, options, run)
        yield replace(found, folder=os.path.dirname(file.url) if file.is_local else "")


def _chosen(table: Table, wanted: Sequence[str], options: ReadOptions, run: RunIds) -> Annotated:
    columns = table.columns
    indices = [columns.one(name, "The request") for name in wanted] or [_label_column(columns)]
    return Annotated(table, indices, id_column_of(table, options, run, indices))


def _label_column(columns: Columns) -> int:
    usual = [index for name in USUAL_NAMES if (index := columns.find(name)) is not None]
    if not usual and len(columns.names) > 2:
        raise InputError(
            f"{columns.source} has several columns: {listed(columns.names)}.",
            f"Name the one that holds the labels, such as {argument(columns.names[-1])}.",
        )
    return usual[0] if usual else len(columns.names) - 1


def id_column_of(table: Table, options: ReadOptions, run: RunIds, wanted: Sequence[int] = ()) -> int | None:
    """By the name of the run's; else by holding the run's ids; else by looking like ids, which then do not match."""
    table.number_rows(None if wanted else run.column)
    columns = table.columns
    if options.id_column is not None:
        return columns.one(options.id_column, "--id-column")
    named = None if run.column is None else columns.find(run.column)
    if named is not None and (table.has_header or named not in wanted) and not is_positional(str(run.column)):
        return named
    free = [index for index in range(len(table.names)) if index not in wanted]
    # A frame that was sorted or filtered keeps its old row numbers, which are ids only if the run's were such.
    if not (is_positional(run.column or "") or run.column in (*INDEX_HEADERS, "index")):
        free = [index for index in free if not holds_row_numbers(table, index)]
    plain = plain_ids(table, free)
    if run.share is not None:
        tried = [at for at in (named, plain) if at in free] + [at for at in free if _may_be_ids(table.head()[at])]
        for at in list(dict.fromkeys(tried))[:_MOST_TRIED_COLUMNS]:
            if at is not None and run.share(_ids_of(table, table.head()[at])) >= (0.1 if at in (named, plain) else 0.9):
                return at
        if plain is not None and not holds_row_numbers(table, plain):
            options.doubt(
                f"Hardly any of the ids in {mention(columns.names[plain])} of {table.name} are those of the run.",
                "Name the column that holds them with --id-column. As it is, its rows would go by position.",
            )
    if table.index in free:
        return None if run.share and options.as_is else table.index
    is_first = (run.are_nodes or (len(table.names) == 2 and run.share is None)) and 0 in free
    return 0 if is_first and _may_be_ids(table.head()[0]) else None


def _may_be_ids(column: pa.Array) -> bool:
    is_plain = not (pa.types.is_nested(column.type) or pa.types.is_floating(column.type))
    return is_plain and len(to_ids(column).unique()) == len(column)


def _ids_of(table: Table, column: pa.Array) -> pa.Array:
    return written_ids(column, bool(table.delimiter))


def _of_file(file: Location, columns: Sequence[str], options: ReadOptions) -> Table:
    format_name = options.format or {".gml": "gml", ".graphml": "graphml"}.get(file.suffix) or detect_format(file)
    if format_name in ("gml", "graphml"):
        return _of_nodes(read_graph_file(format_name, file, options), columns, options)
    array = open_npy(file.unpacked()) if format_name == "npy" else None
    if array and not array.dtype.names and flat_shape(array.shape, file.name)[1] == 1:
        return ArraysTable({(*columns, "label")[0]: array[:].ravel()}, file.name, "npy")
    literal = replace(options, as_is=True) if format_name in _CONTAINERS else options
    content = open_file(file, replace(literal, id_column=None) if format_name in _CONTAINERS else options)
    if isinstance(content, Matrix):
        return _of_arrays(partial(open_file, file), file.name, columns, literal)
    # A table of words gives no other sign that it lacks a header.
    is_guess = content.delimiter is not None and options.header == "auto" and content.has_header
    if is_guess and len(content.names) <= 2 and content.names[-1] in content.head()[-1].to_pylist():
        return open_file(file, replace(options, header="no"))  # type: ignore[return-value]
    return content


def _of_object(source: Any, columns: Sequence[str], options: ReadOptions) -> Table:
    if isinstance(source, dict):
        arrays = {str(name): np.asarray(values, object) for name, values in source.items()}
        if len({values.shape for values in arrays.values()}) != 1 or next(iter(arrays.values())).ndim != 1:
            raise InputError("The columns of the table differ in length.", "Give each one value for each row.")
        return ArraysTable(arrays, "the table", "mapping")
    if is_graph(source):
        return _of_nodes(graph_of(source), columns, options)
    if isinstance(source, list | tuple):
        raise InputError("A list is no table.", f"Name its values, as in table={{{(*columns, 'label')[0]!r}: values}}.")
    if hasattr(source, "obsm") and source.X is None and options.array is None:
        return PandasTable(source.obs, name="the obs of the AnnData object")
    content = open_object(source, replace(options, id_column=None))
    if isinstance(content, Matrix):
        return _of_arrays(partial(open_object, source), content.name, columns, options)
    return content


def _of_nodes(graph: AttributedGraph, columns: Sequence[str], options: ReadOptions) -> Table:
    keys = (options.id_column, *columns)
    arrays = {key or "node id": np.array(graph.names(key, "The request")[1], object) for key in keys}
    return ArraysTable(arrays, graph.name, "network", next(iter(arrays)))


def _of_arrays(
    open_with: Callable[[ReadOptions], Any], name: str, columns: Sequence[str], options: ReadOptions
) -> Table:
    """Arrays with one entry a row, such as those of `obs`, and columns of a matrix, such as genes."""
    matrix = open_with(options)
    if matrix.rows.shape[1] == 1 and (not columns or columns[0] == matrix.key):
        values = matrix.rows.read(0, matrix.rows.shape[0])[:, 0]
        return ArraysTable({matrix.key or "label": values}, name, matrix.format)
    if not columns:
        raise InputError(f"Name the array or obs column of {name} that holds the labels.")
    arrays = {} if matrix.ids is None else {options.id_column or matrix.id_name: matrix.ids}
    index = next(iter(arrays), None)
    is_reduced = matrix.format == "AnnData" and matrix.columns is None  # its genes are then in X
    features = (is_reduced and _x_if_any(open_with, options)) or matrix
    for column in columns:
        if column.isdigit() or column in (features.columns or ()) or features.key is None:
            values, _ = (reader := ArrayReader(features, ReadOptions(columns=(column,)))).whole()
            arrays[column] = (values.toarray() if reader.sparse else values)[:, 0]
            continue
        try:
            arrays[column] = open_with(replace(options, id_column=column)).ids
        except InputError as error:
            raise InputError(error.cause.replace("--id-column", "The request"), error.cure, kind=error.kind) from None
    return ArraysTable(arrays, name, matrix.format, index)


def open_genes(source: Any) -> Matrix | None:
    """The X of one AnnData file or object, if its columns have names."""
    if isinstance(source, list) and len(source) == 1:
        content = _x_if_any(partial(open_file, list_files(source[0])[0]), ReadOptions())
    else:
        content = _x_if_any(partial(open_object, source), ReadOptions()) if hasattr(source, "obsm") else None
    return content if isinstance(content, Matrix) and content.columns else None


def _x_if_any(open_with: Callable[[ReadOptions], Any], options: ReadOptions) -> Any:
    """An AnnData may hold only representations."""
    try:
        return open_with(replace(options, array="X"))
    except InputError as error:
        if error.kind != "no-array":
            raise
        return None
