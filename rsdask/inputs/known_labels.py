"""Known labels from a file, against which a hierarchy can be scored."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.arrays.flat import open_npy
from rsdask.inputs.arrays.reader import Matrix
from rsdask.inputs.formats import detect_format
from rsdask.inputs.listing import list_files
from rsdask.inputs.location import Location, reading_errors
from rsdask.inputs.naming import Columns, argument, listed, unique_names
from rsdask.inputs.opening import open_file
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.tables.cells import cell_text, to_ids, written_ids
from rsdask.inputs.tables.table import Table

USUAL_NAMES = ("label", "labels", "class", "cluster", "target", "category", "group", "community", "species")
UNKNOWN = ("", "?", "NA", "N/A", "#N/A", "NaN", "nan", "null", "NULL")
_PIECE_BYTES = 2**26


def read_labels(
    path: str | os.PathLike[str], column: str | None = None, options: ReadOptions | None = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Labels and ids, as object arrays of strings in file order; an unknown label is None.

    There are ids if `options.id_column` names them, or if the labels are the second of two columns.
    """
    options = options or ReadOptions()
    labels: list[str] = []
    ids: list[str] = []
    for file in list_files(path):
        with reading_errors(file.name):
            found_labels, found_ids = _read_file(file, column, options)
        labels += found_labels
        ids += found_ids
    known = {label: None if label.strip() in UNKNOWN else label.strip() for label in set(labels)}
    return np.array([known[label] for label in labels], object), np.array(ids, object) if ids else None


def _read_file(file: Location, column: str | None, options: ReadOptions) -> tuple[list[str], list[str]]:
    format_name = options.format or detect_format(file)
    if format_name == "npy" and not (rows := open_npy(file.unpacked())).dtype.names:
        if rows.shape[1] != 1:
            raise InputError(f"{file.name} has the shape {rows.stored_shape}; labels need one value for each row.")
        return _texts(rows.read(0, rows.shape[0])[:, 0]), []
    in_container = format_name in ("npz", "hdf5", "zarr")
    content = open_file(file, replace(options, id_column=column) if in_container else options)
    if not isinstance(content, Matrix):
        return _from_table(file, content, column, options)
    if content.rows.shape[1] == 1:
        return _texts(content.rows.read(0, content.rows.shape[0])[:, 0]), []
    if column is None or content.ids is None:
        raise InputError(f"Name the array or obs column of {file.name} that holds the labels.")
    return _texts(content.ids[:]), []


def with_first_row(file: Location, table: Table, options: ReadOptions) -> Table:
    """The table, opened again if what passed for its header is a row of labels."""
    if table.delimiter is not None and options.header == "auto" and table.has_header and _header_is_a_row(table):
        return open_file(file, replace(options, header="no"))  # type: ignore[return-value]
    return table


def _from_table(file: Location, table: Table, column: str | None, options: ReadOptions) -> tuple[list[str], list[str]]:
    table = with_first_row(file, table, options)
    names = unique_names(table.names)
    columns = Columns(names, table.name)
    usual = [index for name in USUAL_NAMES if (index := columns.find(name)) is not None]
    if column is None and len(names) > 2 and not usual:
        raise InputError(
            f"{table.name} has several columns: {listed(names)}.",
            f"Name the one that holds the labels, such as {argument(names[-1])}.",
        )
    wanted = [columns.one(column, "The label column") if column is not None else usual[0] if usual else len(names) - 1]
    if options.id_column is not None:
        wanted.append(columns.one(options.id_column, "--id-column"))
    elif len(names) == 2 and wanted == [1] and are_distinct(table.head()[0]):
        wanted.append(0)
    found: list[list[str]] = [[], []]
    for parse in table.parts(_PIECE_BYTES, wanted):
        piece = parse()
        for cells, index in zip(found, wanted, strict=False):
            cells += written_ids(piece.column(index), bool(table.delimiter)).to_pylist()
    return found[0], found[1]


def _header_is_a_row(table: Table) -> bool:
    """A table of words gives no other sign that it lacks a header."""
    return len(table.names) <= 2 and table.names[-1] in table.head()[-1].to_pylist()


def are_distinct(column: Any) -> bool:
    return len(to_ids(column).unique()) == len(column)


def _texts(values: Any) -> list[str]:
    return [cell_text(value) for value in np.asarray(values).tolist()]
