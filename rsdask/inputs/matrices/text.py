"""A matrix written out as a table: square, with or without names, or condensed as one column or row."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from rsdask.errors import InputError
from rsdask.inputs.arrow_arrays import Piece, is_numeric, to_numpy
from rsdask.inputs.location import Location
from rsdask.inputs.matrices.checks import not_square
from rsdask.inputs.matrices.dense import DenseMatrix, condensed_matrix, labelled_matrix
from rsdask.inputs.naming import Columns, unique_names
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.source import Reading
from rsdask.inputs.tables.cells import to_ids
from rsdask.inputs.tables.csv import DelimitedTable
from rsdask.inputs.tables.table import Table
from rsdask.inputs.text.fields import Record
from rsdask.inputs.text.numbers import NumberStyle, detect_style, is_missing, is_number

PIECE_BYTES = 2**25
_FLOAT = np.dtype(np.float64)


class _MatrixText(DelimitedTable):
    ragged_cure = "A triangle is not square: write the matrix in full, with no footnote"


def open_text_matrix(location: Location, options: ReadOptions) -> DenseMatrix:
    table = _MatrixText(location, options, _header_above_diagonal)
    columns, n_rows = table.layout.numeric, len(table.rows)
    if (len(table.names) == 1 < n_rows) or (n_rows == 1 and len(columns) == len(table.names) > 2):
        blocks = partial(number_blocks, table, columns, options)
        n_values = sum(block.size for block in blocks(PIECE_BYTES))
        return condensed_matrix(table.name, _FLOAT, Reading("csv"), blocks, n_values)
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
    for parse in table.parts(PIECE_BYTES, names):
        piece = parse()
        for at, cells in names.items() if n_rows <= len(header) else ():
            cells += map(str.strip, to_ids(piece.column(at)).to_pylist())
        n_rows += len(piece.column(min(names)))
    if len(values) > n_rows and not header[values[-1]].strip() and not "".join(head[values[-1]]).strip():
        values.pop()  # each line ends in a separator
    n_extra = len(values) - n_rows
    if n_extra in (1, 2) and all(_is_zero(head[at][row]) for row, at in enumerate(values[n_extra:][:3])):
        labels, values = labels | set(values[:n_extra]), values[n_extra:]
    if not n_rows or len(values) != n_rows:
        raise not_square(table.name, n_rows, len(values))
    columns, known = [header[at].strip() for at in values], unique_names(header)
    id_at = max(labels, key=lambda at: (names[at][0] in columns, at), default=None)
    if options.id_column and (id_at := Columns(known, table.name).one(options.id_column, "--id-column")) not in labels:
        raise InputError(f"--id-column {options.id_column} is one of the matrix's columns of numbers; leave it out.")
    left_out = {known[at]: "not part of the matrix" for at in sorted(labels) if at != id_at}
    reading = Reading(
        table.format, columns if table.has_header else None, None if id_at is None else known[id_at], left_out
    )
    blocks = partial(number_blocks, table, values, options)
    ids = None if id_at is None else names[id_at]
    return labelled_matrix(table.name, _FLOAT, reading, blocks, n_rows, ids, options)


def number_style(table: Table, columns: Sequence[int], options: ReadOptions) -> NumberStyle:
    texts = (column for at in columns[:200] if (column := table.head()[at]).type == pa.string())
    cells = (cell for column in texts for cell in column.to_pylist() if cell)
    return detect_style(cells, table.delimiter, options.decimal, table.name)


def number_blocks(table: Table, columns: Sequence[int], options: ReadOptions, max_bytes: int) -> Iterator[np.ndarray]:
    style = number_style(table, columns, options)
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
