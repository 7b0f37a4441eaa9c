"""A distance matrix as delimited text: square, with or without names, or condensed as one column or row.

Names may be numbers too. They are told from distances by the shape, which must come out square, and by the diagonal.
"""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice, product

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.location import Location
from rsdask.inputs.matrices.checks import not_square
from rsdask.inputs.matrices.dense import DenseMatrix, condensed_matrix, labelled_matrix
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.source import Reading
from rsdask.inputs.text.delimited import Delimited
from rsdask.inputs.text.fields import Record
from rsdask.inputs.text.numbers import NumberStyle, detect_style, is_missing, is_number
from rsdask.options import did_you_mean

_MOST_INDEX_COLUMNS = 2
_ROWS_TO_JUDGE = 12
_DIAGONAL_CELLS = 3

Records = Callable[[], Iterator[Record]]
_STYLE_CELLS = 5000
_FLOAT = np.dtype(np.float64)


@dataclass(frozen=True)
class MatrixLayout:
    """Positions count from 0. header : one name for each of the `width` fields, if there is a header."""

    width: int
    first_line: int
    value_columns: list[int]
    header: list[str] | None = None

    @property
    def name_columns(self) -> list[int]:
        return sorted(set(range(self.width)) - set(self.value_columns))

    def rows(self, records: Records, name: str) -> Iterator[Record]:
        """The matrix's rows at full width, without remarks or repeats of the header."""
        for line, fields in records():
            if line < self.first_line or self._is_remark(fields):
                continue
            if len(fields) > self.width and len(trimmed(fields)) > self.width:
                raise InputError(
                    f"{name} is not square: line {line} has {len(trimmed(fields))} fields where the first rows have "
                    f"{self.width}.",
                    "A distance matrix needs both triangles in full.",
                )
            yield Record(line, fields[: self.width] + [""] * (self.width - len(fields)))

    def _is_remark(self, fields: list[str]) -> bool:
        if fields[0].startswith("#") and not is_number(trimmed(fields)[-1]):
            return True
        if any(is_number(fields[column]) for column in self.value_columns if column < len(fields)):
            return fields[0].startswith("#") and len(fields) < self.width
        cells = trimmed(fields)
        return 2 * len(cells) <= self.width or (self.header is not None and cells[-2:] == self.header[-2:])


def trimmed(fields: list[str]) -> list[str]:
    end = len(fields)
    while end and not fields[end - 1].strip():
        end -= 1
    return [field.strip() for field in fields[:end]]


def _is_word(cell: str) -> bool:
    return not is_number(cell) and not is_missing(cell)


def find_body(sample: list[Record], options: ReadOptions, name: str) -> MatrixLayout:
    """The columns that hold numbers, the line where those begin, and any header of words above it."""
    records = [Record(line, trimmed(fields)) for line, fields in sample]
    numeric = [cells for _, cells in records if cells and 2 * sum(map(is_number, cells[:40])) >= len(cells[:40])]
    if not numeric:
        raise InputError(
            f"{name} has no rows of numbers among its first lines.",
            "If its fields were not told apart, give --delimiter.",
        )
    lengths = sorted(len(cells) for cells in numeric)
    width = max(lengths, key=lambda length: (lengths.count(length), length))
    judged = [cells for cells in numeric if len(cells) == width][-_ROWS_TO_JUDGE:]
    columns = [at for at in range(width) if 2 * sum(_is_word(cells[at]) for cells in judged) <= len(judged)]

    def count(test: Callable[[str], bool], at: int) -> int:
        cells = records[at].fields
        return sum(test(cells[column]) for column in columns if column < len(cells))

    first = next((at for at in range(len(records)) if 2 * count(is_number, at) > len(columns)), 0)
    while first and len(columns) < width and count(is_number, first - 1) and not count(_is_word, first - 1):
        first -= 1  # rows with gaps, which must be reported rather than taken for titles
    if first + 1 < len(records) and count(_is_word, first) and _names_rows(records, first):
        first += 1  # a header in which most names are numbers
    above = [
        _as_header(cells, width, columns[:1] == [0] and width - 1 not in columns)
        for _, cells in records[:first]
        if options.header != "no"
    ]
    known = {cell for _, cells in records[first:] for cell in cells if _is_word(cell)}
    header = max(filter(None, reversed(above)), key=lambda names: len(known.intersection(names)), default=None)
    return MatrixLayout(width, records[first].line, columns, header)


def _names_rows(records: list[Record], at: int) -> bool:
    """Whether the record below this one begins like a first row: with the first name here, or with a zero."""
    cells, below = records[at].fields, records[at + 1].fields
    return bool(below) and (below[0] in cells[:2] or not below[0].strip("0.,"))


def _as_header(cells: list[str], width: int, names_last: bool = False) -> list[str] | None:
    """R leaves out the corner cell, and NumPy puts a comment mark first."""
    if cells and cells[0].startswith("#"):
        cells = cells[1:] if cells[0] == "#" and len(cells) > width else [cells[0].lstrip("# "), *cells[1:]]
    if not cells or not width - 1 <= len(cells) <= width:
        return None
    corner = [""] * (width - len(cells))
    return cells + corner if names_last else corner + cells


def make_square(body: MatrixLayout, records: Records, options: ReadOptions, name: str) -> MatrixLayout:
    """Set aside a first row and first columns of numbers that are names, or refuse the matrix."""
    n_rows = sum(1 for _ in body.rows(records, name))
    top = list(islice(body.rows(records, name), _DIAGONAL_CELLS + 1))
    first = trimmed(top[0].fields)
    has_corner = len(first) < body.width or not first[0] or _is_word(first[0])
    may_have_header = body.header is None and options.header != "no" and n_rows > 1
    header_rows = [0] if not may_have_header else [1] if options.header == "yes" else [1, 0]
    for n_header, n_index in product(header_rows, range(_MOST_INDEX_COLUMNS + 1)):
        columns = body.value_columns[n_index:]
        if n_rows - n_header != len(columns) or (n_header and n_index and not has_corner and options.header != "yes"):
            continue
        diagonal = [row.fields[column].strip() for row, column in zip(top[n_header:], columns, strict=False)]
        if (n_header or n_index) and not _is_level(diagonal):
            continue
        header = _as_header(first, body.width) if n_header else body.header
        if header and not header[columns[0]]:  # a title that happens to be nearly as wide
            header = None
        return replace(body, first_line=top[n_header].line, value_columns=columns, header=header)
    raise not_square(name, n_rows, len(body.value_columns))


def _is_level(diagonal: list[str]) -> bool:
    """Whether these could be the diagonal of distances or of similarities."""
    try:
        values = [float(cell.replace(",", ".")) for cell in diagonal]
    except ValueError:
        return False
    return all(abs(value) < 1e-6 for value in values) or all(abs(value - 1) < 1e-6 for value in values)


def id_position(layout: MatrixLayout, wanted: str | None, first_row: list[str], name: str) -> int | None:
    """The column of names: the one asked for, else the one that agrees with the header, else the last."""
    candidates, header = layout.name_columns, layout.header or []
    if wanted is None:
        names = {header[column] for column in layout.value_columns} if header else set()
        return max(candidates, key=lambda at: (first_row[at].strip() in names, at), default=None)
    for at in candidates:
        if wanted == str(at + 1) or header[at : at + 1] == [wanted]:
            return at
    known = [header[at] for at in candidates if header]
    raise InputError(
        f"{name} has no column of names called {wanted!r}.{did_you_mean(wanted, known)} "
        "The names of a matrix's rows are found without --id-column."
    )


def open_text_matrix(location: Location, options: ReadOptions) -> DenseMatrix:
    name, text = location.name, Delimited(location, options)
    text.comments = ""  # a header or a row's name may begin with "#"
    layout = find_body(text.sample, options, name)
    top = list(islice(layout.rows(text.records, name), 2))
    condensed = (layout.width == 1 and len(top) > 1) or (
        len(top) == 1 and len(layout.value_columns) == layout.width > 2
    )
    if not condensed:
        layout = make_square(layout, text.records, options, name)
    columns = layout.value_columns

    cells = (fields[column] for _, fields in layout.rows(text.records, name) for column in columns)
    style = detect_style(islice(cells, _STYLE_CELLS), text.delimiter, options.decimal, name)
    warnings = [*text.text.warnings, *filter(None, [style.warning])]

    def rows(max_bytes: int) -> Iterator[np.ndarray]:
        return (_numbers(record, columns, style, name)[None] for record in layout.rows(text.records, name))

    if condensed:
        n_values = sum(len(columns) for _ in layout.rows(text.records, name))
        return condensed_matrix(name, _FLOAT, Reading("csv", warnings=warnings), rows, n_values)
    first_row = next(layout.rows(text.records, name)).fields
    position = id_position(layout, options.id_column, first_row, name)
    ids = None if position is None else [fields[position].strip() for _, fields in layout.rows(text.records, name)]
    header = layout.header or [""] * layout.width
    reading = Reading(
        "csv",
        columns=layout.header and [header[column] for column in columns],
        id_column=None if position is None else header[position] or str(position + 1),
        left_out={header[at] or f"column {at + 1}": "not distances" for at in layout.name_columns if at != position},
        warnings=warnings,
    )
    return labelled_matrix(name, _FLOAT, reading, rows, len(columns), ids)


def _numbers(record: Record, columns: list[int], style: NumberStyle, name: str) -> np.ndarray:
    cells = [record.fields[column] for column in columns]
    with contextlib.suppress(ValueError):
        joined = "\0".join(cells)
        if style.decimal == "." and "_" not in joined:
            return np.array(cells, np.float64)
        if "." not in joined and "_" not in joined:
            return np.array(joined.replace(",", ".").split("\0"), np.float64).reshape(len(cells))
    values = [style.parse(cell) for cell in cells]
    if None in values:
        at = values.index(None)
        raise InputError(
            f"Line {record.line}, column {columns[at] + 1} of {name} holds {cells[at][:40]!r}, which is not a number.",
            "Mend the cell; if it has another decimal mark, give --decimal.",
        )
    return np.array(values, np.float64)
