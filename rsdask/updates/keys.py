"""Telling which rows two trees share, by 64-bit hashes of their ids or of their values."""

import contextlib
from collections.abc import Iterable
from dataclasses import replace
from itertools import starmap
from typing import Any

import numpy as np

from rsdask.core.copies import hash_rows
from rsdask.embedding.texts import StoredTexts, keys_of_texts
from rsdask.errors import RsdaskError
from rsdask.runtime.session import Session
from rsdask.search.lists import as_points
from rsdask.spaces.dense.vectors import open_raw_rows
from rsdask.spaces.sparse.ingest import open_sparse_rows
from rsdask.store.arrays import Array, row_ranges, rows_per_chunk
from rsdask.store.lineage import LINEAGE
from rsdask.store.run import INPUT, Run
from rsdask.tree.matching import id_keys, places_of
from rsdask.tree.stored import Tree

KEYS = "keys"
_CHUNKS_A_TASK = 16


def has_rows(run: Run) -> bool:
    """Not so a network or a matrix, in which every row depends on all the others."""
    return run.input_record()["kind"] in ("dense", "metric", "sparse")


def stored_rows(run: Run) -> tuple[Any, int]:
    """The rows as they were read, and how many of them make a few megabytes."""
    record = run.input_record()
    if record["reading"].get("text"):
        return StoredTexts.of(run.part(INPUT), record), StoredTexts.READ_ROWS
    if record["kind"] != "sparse":
        return open_raw_rows(run), rows_per_chunk((record["n_features"] or 1,))
    n_values = 1 + 4 * record["n_entries"] // record["n_rows"]
    return replace(open_sparse_rows(run, None), prepare=None), rows_per_chunk((n_values,))


def keys_of_values(values: Any) -> np.ndarray:
    """Of a NumPy or a CSR array, or of texts."""
    if values.dtype == object:
        return keys_of_texts(values)
    if isinstance(values, np.ndarray):
        return hash_rows(as_points(values))[:, 0]
    entries = hash_rows(np.column_stack([values.indices, values.data]).astype(np.float64))[:, 0] * (values.data != 0)
    return np.diff(np.cumulative_sum(entries, include_initial=True)[values.indptr])


def value_keys(run: Run, session: Session | None = None) -> np.ndarray:
    """For each clustered row. A run that was matched with an earlier one by them keeps them."""
    if run.has_part(f"{LINEAGE}/{KEYS}"):
        return run.array(LINEAGE, KEYS).read()
    rows, step = stored_rows(run)
    tasks = [(rows, row_ranges(stop, step, start)) for start, stop in row_ranges(rows.shape[0], _CHUNKS_A_TASK * step)]
    return np.concatenate(list(session.stream("0/hash", _hash, tasks) if session else starmap(_hash, tasks)))


def keys_at(run: Run, wanted: np.ndarray) -> np.ndarray:
    """Of these rows, reading only the chunks that hold any. Row -1 has 0."""
    (rows, step), keys, order = stored_rows(run), np.zeros(len(wanted), np.uint64), np.argsort(wanted)
    ordered = wanted[order]
    for start in (step * np.unique(wanted[wanted >= 0] // step)).tolist():
        own = order[slice(*np.searchsorted(ordered, [start, start + step]))]
        keys[own] = keys_of_values(rows.read(start, min(start + step, rows.shape[0]))[wanted[own] - start])
    return keys


def save_value_keys(run: Run, session: Session) -> np.ndarray:
    """The array's description comes last, so that it is there only if its chunks are."""
    keys = value_keys(run, session)
    saved = Array.new(run.part(LINEAGE) / KEYS, keys.shape, keys.dtype)
    saved.write(0, keys)
    saved.create("row")
    return keys


def same_rows(earlier: Tree, tree: Tree, session: Session | None, by_place: bool = True) -> np.ndarray:
    """For each row, the earlier one with its id; without ids, with its values; and without those, at its place."""
    trees = tree, earlier
    if all(one.names.has_ids for one in trees):
        return places_of(*(np.delete(id_keys(one), one.dropped) for one in trees))
    if all(has_rows(one.run) for one in trees):
        with contextlib.suppress(RsdaskError):  # rows that were read in place may have changed
            return places_of(*(value_keys(one.run, session) for one in trees))
    if not by_place:
        return np.full(tree.n_rows, -1)
    return places_of(*(one.positions(np.arange(one.n_rows)) for one in trees))


def _hash(rows: Any, spans: Iterable[tuple[int, int]]) -> np.ndarray:
    return np.concatenate([keys_of_values(rows.read(*span)) for span in spans])
