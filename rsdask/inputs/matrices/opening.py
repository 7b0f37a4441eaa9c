"""Open whatever a user gives as a matrix of distances. Networks share the reading of one that is written as a table."""

import math
import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.arrays.reader import ArrayReader
from rsdask.inputs.arrays.rows import working_dtype
from rsdask.inputs.arrow_arrays import Piece, is_numeric, to_numpy
from rsdask.inputs.formats import detect_format
from rsdask.inputs.listing import list_files
from rsdask.inputs.location import Location, libraries_of
from rsdask.inputs.matrices.distances import Blocks, DenseMatrix, SparseMatrix, check_square
from rsdask.inputs.naming import unique_names
from rsdask.inputs.opening import open_reader
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.source import Reader, Reading
from rsdask.inputs.tables.cells import to_ids
from rsdask.inputs.tables.csv import DelimitedTable
from rsdask.inputs.tables.table import Table
from rsdask.inputs.text.fields import Record
from rsdask.inputs.text.matrix_market import MatrixMarket
from rsdask.inputs.text.numbers import NumberStyle, is_missing, is_number
from rsdask.options import flag

_BLOCK_BYTES = 2**24
PIECE_BYTES = 2**25
_FLOAT = np.dtype(np.float64)


def open_matrix(data: Any, options: ReadOptions) -> DenseMatrix | SparseMatrix:
    matrix = _open_matrix(data, options)
    return replace(matrix, reading=replace(matrix.reading, as_is=options.as_is))


def _open_matrix(data: Any, options: ReadOptions) -> DenseMatrix | SparseMatrix:
    for option in ("exclude", "columns", "missing"):
        if getattr(options, option) != getattr(ReadOptions(), option):
            raise InputError(f"{flag(option)} does not apply to a distance matrix, which is read whole; leave it out.")
    name = "the matrix"
    if isinstance(data, str | os.PathLike):
        files = list_files(data)
        name = files[0].name if len(files) == 1 else f"{files[0].name} and {len(files) - 1} more"
        format_name = (options.format or detect_format(files[0])) if len(files) == 1 else None
        if format_name == "csv":
            return _from_text(files[0], options)
        if format_name == "mtx":
            if (file := MatrixMarket(files[0], options)).field == "pattern":
                raise InputError(f"{name} holds pattern entries, not distances.", "If it is a network, use --network.")
            if not file.dense:
                n_entries = file.n_entries * (1 if file.symmetry == "general" else 2)
                return SparseMatrix(name, file.shape, n_entries, Reading("mtx"), lambda: (file.load(), None))
            data = np.asarray(file.load())
    elif hasattr(data, "tocsr"):
        return SparseMatrix(name, data.shape, data.nnz, Reading("sparse"), lambda: (data, None))
    is_frame = "pandas" in libraries_of(data) and data.ndim == 2 and not options.id_column
    if is_frame and all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in data.dtypes):
        return _from_frame(data, name, options)
    if not (reader := open_reader(data, options)).sparse:
        return _from_reader(reader, name, options)
    check_square(name, *(shape := reader.estimate()[:2]))
    n_entries = sum(block.values.nnz for block in reader.blocks(_BLOCK_BYTES))
    return SparseMatrix(name, shape, n_entries, replace(reader.reading(), columns=None), reader.whole)


def _from_frame(frame: Any, name: str, options: ReadOptions) -> DenseMatrix:
    check_square(name, *frame.shape)
    values = frame.to_numpy()
    values = values.astype(working_dtype(values.dtype, name), copy=False)
    positions = list(map(str, range(len(frame))))
    rows, columns = (None if (names := list(map(str, axis))) == positions else names for axis in frame.axes)
    reading = Reading("pandas", columns or (positions if rows else None))
    return _labelled(DenseMatrix(name, len(frame), values.dtype, reading, lambda size: iter([values]), rows), options)


def _from_reader(reader: Reader, name: str, options: ReadOptions) -> DenseMatrix:
    n_rows, n_columns, dtype = reader.estimate()
    rows = reader.first.rows if isinstance(reader, ArrayReader) else None
    if rows is not None and len(rows.stored_shape) > 2:
        raise InputError(f"{name} is not square: its shape is {rows.stored_shape}.", "Give one matrix.")
    ids: list[str] = []
    if not isinstance(reader, ArrayReader) or reader.first.ids is not None or reader.reading().id_column:
        n_rows = 0  # a table's length was a guess
        for block in reader.blocks(_BLOCK_BYTES):
            n_rows, dtype = n_rows + len(block.values), np.result_type(dtype, block.values.dtype)
            ids += [] if block.ids is None else block.ids.to_pylist()

    def blocks(max_bytes: int) -> Iterator[np.ndarray]:
        for block in reader.blocks(max_bytes):
            if block.values.dtype != dtype and np.isnan(block.values).any():
                raise InputError(f"{name} has NaN or missing entries.", "Fill in every distance.")
            yield block.values

    is_list = n_columns == 1 and n_rows > 1 if rows is None else len(rows.stored_shape) == 1 and n_rows > 0
    if is_list:
        return _condensed(name, dtype, reader.reading().format, blocks, n_rows)
    check_square(name, n_rows, n_columns)
    return _labelled(DenseMatrix(name, n_rows, dtype, reader.reading(), blocks, ids or None), options)


def _condensed(name: str, dtype: np.dtype, format_name: str, blocks: Blocks, n_values: int) -> DenseMatrix:
    n_rows = (1 + math.isqrt(1 + 8 * n_values)) // 2
    fewer = n_rows * (n_rows - 1) // 2
    if fewer != n_values:
        raise InputError(
            f"{name} is not square, nor a condensed distance matrix: it is a list of {n_values:,} values, where "
            f"{n_rows:,} rows would have {fewer:,} and {n_rows + 1:,} rows {fewer + n_rows:,}."
        )
    note = f"Its {n_values:,} values were read as a condensed matrix: the upper triangle, row by row."
    reading = Reading(format_name, notes=[note])
    return DenseMatrix(name, n_rows, dtype, reading, lambda size: map(np.ravel, blocks(size)), condensed=True)


def _labelled(matrix: DenseMatrix, options: ReadOptions) -> DenseMatrix:
    """Its rows go by their own names, else by those of the columns, which are put in the rows' order."""
    rows, columns, blocks, notes = matrix.ids, matrix.reading.columns, matrix.blocks, list(matrix.reading.notes)
    if rows and columns and rows != columns:
        if (order := _column_order(rows, columns)) is None:
            row, column = next(pair for pair in zip(rows, columns, strict=True) if pair[0] != pair[1])
            options.doubt(
                f"The rows and columns of {matrix.name} have different names (row {row!r}, column {column!r}).",
                "Spell them alike; as they are, they can be matched only by position.",
            )
        elif (np.diff(order) < 0).any():
            notes.append("The columns are in another order than the rows, and were matched by name.")
            matrix = replace(matrix, blocks=lambda size: (block[:, order] for block in blocks(size)))
    return replace(matrix, ids=rows or columns, reading=replace(matrix.reading, columns=None, notes=notes))


def _plain(name: str) -> str:
    """A name without what programs change in a header: R turns "1-a" into "X1.a"."""
    return re.sub(r"^x(?=\d)|[\W_]", "", unicodedata.normalize("NFKD", name).casefold())


def _column_order(row_names: list[str], column_names: list[str]) -> np.ndarray | None:
    """Where each row's own column is; None if the names do not tell."""
    for key in (str, _plain):
        place = {key(name): position for position, name in enumerate(column_names)}
        if len(place) == len(row_names) and place.keys() == set(map(key, row_names)):
            return np.array([place[key(name)] for name in row_names])
    return None


def _from_text(location: Location, options: ReadOptions) -> DenseMatrix:
    cure = "A triangle is not square: write the matrix in full, with no footnote"
    table = DelimitedTable(location, options, _header_above_diagonal, cure)
    columns, n_rows = table.layout.numeric, len(table.rows)
    if len(columns) == len(table.names) and (len(columns) == 1 < n_rows or (n_rows == 1 and len(columns) > 2)):
        blocks = partial(_number_blocks, table, columns, options)
        n_values = sum(block.size for block in blocks(PIECE_BYTES))
        return _condensed(table.name, _FLOAT, "csv", blocks, n_values)
    return square_matrix(table, options)


def _header_above_diagonal(rows: list[Record], numeric: list[int], name: str) -> Record | None:
    """Whole numbers are names if the diagonal's zeros begin below them, or if the corner is empty."""
    first = [cell.strip() for cell in rows[0].fields]
    names = [first[at] for at in numeric if first[at]]
    if not all(map(str.isdigit, names)) or not len(set(names)) == len(names) > 1 or len(rows) < 2:
        return None
    is_above = all(_is_zero(row.fields[at]) for row, at in zip(rows[1:], numeric, strict=False))
    return rows[0] if is_above or not first[0] else None


def _is_zero(cell: str) -> bool:
    return is_number(cell) and not cell.strip(" +-0.,eE")


def square_matrix(table: Table, options: ReadOptions) -> DenseMatrix:
    """Columns of words hold names. So do up to two first columns of numbers, if the rest has zeros on its diagonal."""
    head, header = [to_ids(column[:12]).to_pylist() for column in table.head()], table.names
    words = [sum(not (is_number(cell) or is_missing(cell)) for cell in cells) for cells in head]
    labels = {at for at, n_words in enumerate(words) if 2 * n_words > len(head[0])}
    labels |= {table.index} if table.index is not None else {0} if table.has_header and not header[0] else set()
    values = [at for at in range(len(header)) if at not in labels]
    names: dict[int, list[str]] = {at: [] for at in sorted({*labels, *values[:2]})}
    n_rows = 0
    for piece in table.pieces(PIECE_BYTES, names):
        for at, cells in names.items() if n_rows <= len(header) else ():
            cells += map(str.strip, to_ids(piece.column(at)).to_pylist())
        n_rows += len(piece.column(min(names)))
    if len(values) > n_rows and not header[values[-1]].strip() and not "".join(head[values[-1]]).strip():
        values.pop()  # each line ends in a separator
    n_extra = len(values) - n_rows
    if n_extra in (1, 2) and all(_is_zero(head[at][row]) for row, at in enumerate(values[n_extra:][:3])):
        labels, values = labels | set(values[:n_extra]), values[n_extra:]
    check_square(table.name, n_rows, len(values))
    columns, known = [header[at].strip() for at in values], unique_names(header)
    id_at = max(labels, key=lambda at: (names[at][0] in columns, at), default=None)
    if options.id_column and (id_at := table.columns.one(options.id_column, "--id-column")) not in labels:
        raise InputError(f"--id-column {options.id_column} is one of the matrix's columns of numbers; leave it out.")
    left_out = {known[at]: "not part of the matrix" for at in sorted(labels) if at != id_at}
    reading = Reading(
        table.format, columns if table.has_header else None, None if id_at is None else known[id_at], left_out
    )
    blocks = partial(_number_blocks, table, values, options)
    ids = None if id_at is None else names[id_at]
    return _labelled(DenseMatrix(table.name, n_rows, _FLOAT, reading, blocks, ids), options)


def _number_blocks(table: Table, columns: Sequence[int], options: ReadOptions, max_bytes: int) -> Iterator[np.ndarray]:
    style = table.number_style(dict.fromkeys(columns[:200], ""), options.decimal, None)
    for parse in table.parts(max_bytes, columns, columns, style.decimal):
        piece = parse()
        yield np.stack([numbers_in(piece, at, style) for at in columns]).T


def numbers_in(piece: Piece, at: int, style: NumberStyle) -> np.ndarray:
    """A column as float64, with NaN for a missing cell. A word is refused."""
    if is_numeric((column := piece.column(at)).type):
        return to_numpy(column).astype(_FLOAT)
    values, word = style.parse_array(to_ids(column))
    if word is not None:
        raise InputError(
            f"{str(column[word])[:50]!r} on {piece.place(word)}, in column {at + 1}, is not a number.",
            "Correct it; if that line is a header, give --header yes; if numbers use another decimal mark, --decimal.",
        )
    return values
