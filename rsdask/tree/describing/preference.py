"""The order in which rows are preferred by one of their columns, which says who stays among duplicates."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.tables.cells import TRUTH
from rsdask.tree.describing.columns import Column, SomeRows, read_columns
from rsdask.tree.describing.request import Request
from rsdask.tree.stored import Tree


def preferred_order(tree: Tree, rows: np.ndarray, request: Request, work_bytes: int) -> np.ndarray:
    """Places in the ascending `rows`, best first: by the largest value, or the smallest under COLUMN:min.

    Empty cells come last, and ties stay in input order.
    """
    given = request.columns[0][0]
    name, sign = given.removesuffix(":min").removesuffix(":max"), 1 if given.endswith(":min") else -1
    # With no duplicates one row is read all the same, so that a misspelt column is refused on any data.
    asked = SomeRows(tree, rows if len(rows) else np.zeros(1, np.int64), work_bytes)
    (column,) = read_columns(asked, replace(request, columns=((name, "number"),)))
    return np.argsort(sign * _values(column)[: len(rows)], kind="stable")


def _values(column: Column) -> np.ndarray:
    values = np.array(column.numbers, float)
    for at in np.flatnonzero(np.isnan(values)).tolist():
        if cell := column.cells[at]:
            values[at] = TRUTH[cell.lower()] if cell.lower() in TRUTH else _seconds(cell, column.name)
    return values


def _seconds(cell: str, name: str) -> float:
    try:
        moment = datetime.fromisoformat(cell.replace("/", "-"))
    except ValueError:
        raise InputError(
            f"--keep-by cannot rank {cell[:40]!r} in the column {name!r}.",
            "Give a column of numbers, of true and false, or of dates with the year first, such as 2024-12-31.",
        ) from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
