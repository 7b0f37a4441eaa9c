"""How well each level agrees with known labels."""

import logging
import os
from typing import Any

import numpy as np
from scipy import sparse

from rsdask.core.agreement import agreement
from rsdask.errors import InputError
from rsdask.inputs.annotations import UNKNOWN, open_annotations
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.tables.cells import to_ids
from rsdask.store.documents import Record
from rsdask.tree.matching import run_ids
from rsdask.tree.stored import UNLABELLED, Tree

log = logging.getLogger(__name__)

_PIECE_BYTES = 2**26


def score_levels(tree: Tree, known: Any, column: str | None, options: ReadOptions) -> list[Record]:
    """One record for each level, and one for a suggested cut that lies between two. Finest first."""
    tree.require_complete("scoring")
    classes = np.delete(_classes(tree, known, column, options), tree.dropped)
    rows = np.flatnonzero(classes != UNLABELLED)
    if not len(rows):
        raise InputError("No clustered row has a known label.", "Check the labels' column and their ids.")
    # Rows of a table are the nodes of a level, and its columns are the classes.
    table = sparse.coo_array((np.ones(len(rows), np.int64), (rows, classes[rows])), (tree.n_rows, classes.max() + 1))
    scores = []
    for number, count in enumerate(tree.counts, 1):
        if tree.suggested is not None and count < tree.suggested and (number == 1 or tree.suggested < table.shape[0]):
            scores.append(_scored(tree, None, _merged(table, tree.cut().of_nodes())))
        table = _merged(table, tree.parent(number).read())
        scores.append(_scored(tree, number, table))
    return scores


def _merged(table: sparse.coo_array, groups: np.ndarray) -> sparse.coo_array:
    shape = int(groups.max()) + 1, table.shape[1]
    return sparse.csr_array((table.data, (groups[table.row], table.col)), shape).tocoo()


def _scored(tree: Tree, level: int | None, table: sparse.coo_array) -> Record:
    count = int(table.shape[0])
    found = agreement(table.row, table.col, table.data)
    return {"level": level, "n_clusters": count, **found._asdict(), "suggested": count == tree.suggested}


def _classes(tree: Tree, known: Any, column: str | None, options: ReadOptions) -> np.ndarray:
    """A class number for each input position; UNLABELLED where it is not known."""
    ids = None
    if tree.names.has_ids and hasattr(known, "iloc") and known.ndim == 1:
        known, column = known.to_frame("label"), "label"
    if isinstance(known, str | os.PathLike) or (column is not None and hasattr(known, "columns")):
        known, ids = _read(tree, known, column, options)
    elif column is not None:
        raise InputError("A column can be named only in a table; give the labels themselves, one for each row.")
    values = np.asarray(known, object if isinstance(known, list | tuple) else None)
    if values.ndim != 1:
        raise InputError(f"The known labels have the shape {values.shape}; give one label for each row.")
    classes = _numbered(values)
    if ids is not None and tree.names.has_ids:
        return _by_id(classes, ids, tree.names.ids(0, tree.names.n_input_rows).to_numpy(zero_copy_only=False))
    if len(classes) != tree.names.n_input_rows:
        raise InputError(
            f"There are {len(classes):,} known labels for {tree.names.n_input_rows:,} rows.",
            "Give one for each row, in input order, or a file that names the rows by the ids that the run had "
            "(--id-column).",
        )
    if ids is not None and set(ids) == set(numbers := np.arange(len(ids)).astype(str).astype(object)):
        return _by_id(classes, ids, numbers)
    return classes


def _numbered(labels: np.ndarray) -> np.ndarray:
    """From 0, in the order of first appearance; UNLABELLED for a missing value."""
    if labels.dtype == object:
        numbers: dict[Any, int] = {}
        found = (UNLABELLED if _is_missing(label) else numbers.setdefault(label, len(numbers)) for label in labels)
        return np.fromiter(found, np.int64, len(labels))
    classes, known = np.full(len(labels), UNLABELLED), labels == labels
    _, firsts, inverse = np.unique(labels[known], return_index=True, return_inverse=True)
    classes[known] = np.argsort(np.argsort(firsts))[inverse]
    return classes


def _is_missing(label: Any) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas.NA is neither equal nor unequal
        return True


def _read(tree: Tree, table: Any, column: str | None, options: ReadOptions) -> tuple[np.ndarray, np.ndarray | None]:
    """The labels as text, with None for unknown ones, and the ids if the table has any."""
    labels: list[str] = []
    ids: list[str] = []
    for part in open_annotations(table, [] if column is None else [column], options, run_ids(tree)):
        for names, (cells,) in part.pieces(_PIECE_BYTES):
            labels += to_ids(cells).to_pylist()
            ids += [] if names is None else names.to_pylist()
    meant = {label: None if label.strip() in UNKNOWN else label.strip() for label in set(labels)}
    return np.array([meant[label] for label in labels], object), np.array(ids, object) if ids else None


def _by_id(classes: np.ndarray, ids: np.ndarray, stored: np.ndarray) -> np.ndarray:
    if np.array_equal(ids, stored):
        return classes
    _, firsts, numbers = np.unique(_numbered(np.concatenate([ids, stored])), return_index=True, return_inverse=True)
    places = firsts[numbers]  # where each id first comes, among the known ones and then the stored ones
    if len(conflicts := np.flatnonzero(classes != classes[places[: len(ids)]])):
        raise InputError(
            f"The id {ids[conflicts[0]]!r} has more than one known label.",
            "Give the labels in input order, so that repeated ids can be told apart.",
        )
    places = np.where(places < len(ids), places, -1)[len(ids) :]
    if n_unknown := np.count_nonzero(places < 0):
        first = stored[np.argmin(places)]
        log.warning(
            "%s of %s rows, such as %r, are not among the known labels", f"{n_unknown:,}", f"{len(stored):,}", first
        )
    return np.where(places < 0, UNLABELLED, classes[places])
