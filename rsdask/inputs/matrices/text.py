"""A distance matrix as delimited text: square, with or without names, or condensed as one column or row."""

import contextlib
from collections.abc import Iterator
from itertools import islice

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.location import Location
from rsdask.inputs.matrices.dense import DenseMatrix, condensed_matrix, labelled_matrix
from rsdask.inputs.matrices.layout import find_body, id_position, make_square
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.source import Reading
from rsdask.inputs.text.delimited import Delimited
from rsdask.inputs.text.fields import Record
from rsdask.inputs.text.numbers import NumberStyle, detect_style

_STYLE_CELLS = 5000
_FLOAT = np.dtype(np.float64)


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
            f"Line {record.line}, column {columns[at] + 1} of {name} holds {cells[at][:40]!r}, which is not a number. "
            "Mend the cell; if it has another decimal mark, give --decimal."
        )
    return np.array(values, np.float64)
