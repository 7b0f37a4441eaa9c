"""How a second table finds the column that holds a run's ids, and the rows that they name."""

from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xxhash

from rsdask.errors import InputError
from rsdask.inputs.annotations import RunIds
from rsdask.inputs.arrow_arrays import to_mask
from rsdask.inputs.location import reading_errors
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.tables.cells import written_ids
from rsdask.inputs.whole_tables import Tables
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


def keys_of_ids(ids: pa.Array) -> np.ndarray:
    """A 64-bit hash of each id, which is text."""
    return np.fromiter(map(xxhash.xxh3_64_intdigest, ids.cast(pa.large_binary()).to_pylist()), np.uint64, len(ids))


def id_keys(tree: Tree) -> np.ndarray:
    """For each input position. Without ids, those of the row numbers."""
    read = tree.names.ids if tree.names.has_ids else lambda *span: tree.ids(*span).cast(pa.string())
    return np.concatenate([keys_of_ids(read(*span)) for span in row_ranges(tree.names.n_input_rows, BATCH_ROWS // 8)])


def places_of(keys: np.ndarray, among: np.ndarray) -> np.ndarray:
    """The first place of each key, or -1."""
    if not len(among):
        return np.full(len(keys), -1)
    order, by_key = np.argsort(among, kind="stable"), np.argsort(keys)
    places = np.empty(len(keys), np.int64)
    # Searching in order is several times faster than at random.
    places[by_key] = order[np.searchsorted(among[order], keys[by_key]).clip(max=len(among) - 1)]
    return np.where(among[places] == keys, places, -1)


def comes_again(keys: np.ndarray) -> np.ndarray:
    """A mask of all but the last of equal keys."""
    order, is_repeated = np.argsort(keys, kind="stable"), np.zeros(len(keys), bool)
    is_repeated[order[:-1]] = np.diff(keys[order]) == 0
    return is_repeated


def positions_of(tree: Tree, keys: np.ndarray, name: str) -> np.ndarray:
    """The input position of each id, by its key. An unknown id has -1, and so has one that comes again later."""
    if np.array_equal(own := id_keys(tree), keys):
        return np.arange(len(own))
    if len(repeats := np.flatnonzero(comes_again(own))):
        raise InputError(
            f"The id {tree.ids_of(repeats[:1])[0].as_py()!r} names several rows, so {name} cannot be matched by id.",
            "Give all rows, in input order.",
        )
    return np.where(comes_again(keys), -1, places_of(keys, own))


def rows_among(tree: Tree, source: Any) -> np.ndarray:
    """A mask of the clustered rows that a table lists by id; in one from `dedupe`, of those that it keeps."""
    keys, keeps, name = [], [], "The table"
    for table in Tables(source, ReadOptions(), "Give --among a table with a column of ids."):
        columns, name = table.columns, table.name
        usual = filter(None, (tree.source["reading"].get("id_column"), "rsdask_id", "id"))
        at = next((at for one in usual if (at := columns.find(one)) is not None), table.index)
        if at is None:
            raise InputError(f"{name} has no column of ids.", "Give --among a table with the column id.")
        wanted = [at, *([columns.one("keep", "--among")] if columns.find("kept_id") is not None else [])]
        with reading_errors(name):
            for piece in table.pieces(2**24, wanted):
                keys.append(keys_of_ids(written_ids(piece.column(at), bool(table.delimiter))))
                is_kept = to_mask(piece.column(wanted[1]).cast(pa.bool_())) if wanted[1:] else True
                keeps.append(np.broadcast_to(is_kept, len(keys[-1])))
    positions = positions_of(tree, np.concatenate([np.zeros(0, np.uint64), *keys]), name)
    if 2 * np.count_nonzero(positions >= 0) <= min(len(positions), tree.n_rows):
        raise InputError(f"Most ids in {name} are not this tree's.", "Give --among a table that was made from it.")
    listed = np.zeros(tree.names.n_input_rows, bool)
    listed[positions[(positions >= 0) & np.concatenate(keeps)]] = True
    return np.delete(listed, tree.dropped)
