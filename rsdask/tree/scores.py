"""How well each level agrees with known labels."""

import logging
import os
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from rsdask.core.agreement import agreement
from rsdask.errors import InputError
from rsdask.inputs.annotations import UNKNOWN, open_annotations
from rsdask.inputs.arrow_arrays import single, to_numpy
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.tables.cells import to_ids
from rsdask.store.documents import Record
from rsdask.store.weights import Weights
from rsdask.tree.labels import UNLABELLED
from rsdask.tree.matching import id_keys, keys_of_ids, places_of, run_ids
from rsdask.tree.stored import Tree

log = logging.getLogger(__name__)

_PIECE_BYTES = 2**26
# The pairs among this many copies can be counted in 64 bits.
_MOST_COPIES = 2**31


def score_levels(tree: Tree, known: Any, column: str | None, options: ReadOptions) -> list[Record]:
    """One record for each level, and one for a suggested cut that lies between two. Finest first."""
    tree.require_complete("scoring")
    classes = np.delete(_classes(tree, known, column, options), tree.dropped)
    copies = _copies(tree)
    rows = np.flatnonzero((classes != UNLABELLED) & (copies > 0))
    if not len(rows):
        raise InputError("No clustered row has a known label.", "Check the labels' column and their ids.")
    # Rows of a table are the nodes of a level, and its columns are the classes.
    table = sparse.coo_array((copies[rows], (rows, classes[rows])), (tree.n_rows, classes.max() + 1))
    scores = []
    for number, count in enumerate(tree.counts, 1):
        if tree.suggested is not None and count < tree.suggested and (number == 1 or tree.suggested < table.shape[0]):
            scores.append(_scored(tree, None, _merged(table, tree.cut().of_nodes())))
        table = _merged(table, tree.parent(number).read())
        scores.append(_scored(tree, number, table))
    return scores


def _copies(tree: Tree) -> np.ndarray:
    """The scores count pairs, so fractions of a weight are rounded, and the rest is carried to the next row."""
    weights = Weights.as_copies(tree.run)
    shrinking = min(1.0, max(_MOST_COPIES, tree.n_rows) / weights.total)
    return np.diff(np.rint(np.cumsum(weights.read(0, tree.n_rows) * shrinking)), prepend=0).astype(np.int64)


def _merged(table: sparse.coo_array, groups: np.ndarray) -> sparse.coo_array:
    shape = int(groups.max()) + 1, table.shape[1]
    return sparse.csr_array((table.data, (groups[table.row], table.col)), shape).tocoo()


def _scored(tree: Tree, level: int | None, table: sparse.coo_array) -> Record:
    count = int(table.shape[0])
    found = agreement(table.row, table.col, table.data)
    return {"level": level, "n_clusters": count, **found._asdict(), "suggested": count == tree.suggested}


def _classes(tree: Tree, known: Any, column: str | None, options: ReadOptions) -> np.ndarray:
    """A class number for each input position; UNLABELLED where it is not known."""
    keys = None
    if tree.names.has_ids and hasattr(known, "iloc") and known.ndim == 1:
        known, column = known.to_frame("label"), "label"
    if isinstance(known, str | os.PathLike) or (column is not None and hasattr(known, "columns")):
        classes, keys = _read(tree, known, column, options)
    elif column is not None:
        raise InputError("A column can be named only in a table; give the labels themselves, one for each row.")
    else:
        classes = _numbered(np.asarray(known, object if isinstance(known, list | tuple) else None))
    if keys is not None:
        own = id_keys(tree)
        # Row numbers count as ids only if the table has just those.
        if tree.names.has_ids or np.array_equal(np.sort(own), np.sort(keys)):
            return classes if np.array_equal(own, keys) else _by_id(tree, classes, keys, own)
    if len(classes) != tree.names.n_input_rows:
        raise InputError(
            f"There are {len(classes):,} known labels for {tree.names.n_input_rows:,} rows.",
            "Give one for each row, in input order, or a file that names the rows by the ids that the run had "
            "(--id-column).",
        )
    return classes


def _numbered(labels: np.ndarray) -> np.ndarray:
    """From 0; UNLABELLED for a missing value."""
    if labels.ndim != 1:
        raise InputError(f"The known labels have the shape {labels.shape}; give one label for each row.")
    if labels.dtype != object:
        return np.where(labels == labels, np.unique(labels, return_inverse=True)[1], UNLABELLED)
    numbers: dict[Any, int] = {}
    found = (UNLABELLED if _is_missing(label) else numbers.setdefault(label, len(numbers)) for label in labels)
    return np.fromiter(found, np.int64, len(labels))


def _is_missing(label: Any) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas.NA is neither equal nor unequal
        return True


def _read(tree: Tree, table: Any, column: str | None, options: ReadOptions) -> tuple[np.ndarray, np.ndarray | None]:
    """The classes, and the keys of the ids if the table has any."""
    texts, keys = [], []
    for part in open_annotations(table, [] if column is None else [column], options, run_ids(tree)):
        for ids, (cells,) in part.pieces(_PIECE_BYTES):
            texts.append(to_ids(cells).cast(pa.large_string()))
            keys += [] if ids is None else [keys_of_ids(ids)]
    labels = pc.utf8_trim_whitespace(single(pa.chunked_array(texts, pa.large_string()))).dictionary_encode()
    is_known = np.array([label not in UNKNOWN for label in labels.dictionary.to_pylist()], bool)
    codes = to_numpy(labels.indices)
    return np.where(is_known[codes], codes, UNLABELLED), np.concatenate(keys) if keys else None


def _by_id(tree: Tree, classes: np.ndarray, keys: np.ndarray, own: np.ndarray) -> np.ndarray:
    in_conflict = keys[classes != classes[places_of(keys, keys)]]
    if len(unclear := np.flatnonzero(places_of(own, in_conflict) >= 0)):
        raise InputError(
            f"The id {tree.ids_of(unclear[:1])[0].as_py()!r} has more than one known label.",
            "Give the labels in input order, so that repeated ids can be told apart.",
        )
    places = places_of(own, keys)
    if len(absent := np.flatnonzero(places < 0)):
        counts, first = f"{len(absent):,} of {len(own):,}", tree.ids_of(absent[:1])[0].as_py()
        log.warning("%s rows, such as %r, are not among the known labels", counts, first)
    return np.append(classes, UNLABELLED)[places]
