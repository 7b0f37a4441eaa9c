"""How a second table finds the column that holds a run's ids."""

from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from rsdask.inputs.annotations import RunIds
from rsdask.store.arrays import row_ranges
from rsdask.store.rownames import RowNames
from rsdask.tree.stored import BATCH_ROWS, Tree


def run_ids(tree: Tree) -> RunIds:
    share = partial(_share, tree.names) if tree.names.has_ids else None
    return RunIds(tree.source["reading"].get("id_column"), share, "n_edges" in tree.source)


def _share(names: RowNames, cells: pa.Array) -> float:
    """Of the cells; or of the run's ids, if those are fewer."""
    wanted, found = cells.unique().cast(pa.large_string()), set()
    for start, stop in row_ranges(names.n_input_rows, BATCH_ROWS):
        ids = names.ids(start, stop)
        found.update(ids.filter(pc.is_in(ids, wanted)).unique().to_pylist())
        if len(found) == len(wanted):
            break
    return len(found) / max(1, min(len(wanted), names.n_input_rows))
