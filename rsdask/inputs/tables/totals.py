"""The row of totals that spreadsheets often have under their data."""

import re
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from rsdask.inputs.reader import Block
from rsdask.inputs.tables.table import Piece, Table

_LABEL = re.compile(r"\W*((grand )?totals?|sum|summe|gesamt|totale|totaal|suma|итого|合计|合計)\W*", re.IGNORECASE)


def without_totals(parts: Iterable[tuple[Block, Piece]], table: Table) -> Iterator[Block]:
    """The blocks, less a last row that is both labelled as a total and the sum of the rest."""
    last, sums, n_rows = None, np.zeros(1), 0
    for block, piece in parts:
        if not len(block.values):
            continue
        if last is not None:
            yield last[0]
        with np.errstate(invalid="ignore", over="ignore"):
            last, sums = (block, piece), sums + np.nansum(block.values, axis=0)
        n_rows += len(block.values)
    if last is None:
        return
    block, piece = last
    row = block.values[-1]
    filled = np.isfinite(row) & np.isfinite(sums) & (row != 0)
    adds_up = np.isclose(row[filled], sums[filled] - row[filled], rtol=1e-3, atol=0)
    texts = [column[-1].as_py() for column in piece.columns if column is not None and column.type == pa.string()]
    labelled = any(_LABEL.fullmatch(text) for text in texts if text)
    if labelled and adds_up.any():
        table.warnings.append(f"The row of totals at {block.place(len(block.values) - 1)} was left out.")
        block = Block(block.values[:-1], block.ids and block.ids[:-1], block.place)
    elif labelled or (n_rows > 4 and adds_up.any() and adds_up.all()):
        table.warnings.append(
            f"The last row, at {block.place(len(block.values) - 1)}, looks like a row of totals but was read as "
            "data. If it is one, delete it."
        )
    yield block
