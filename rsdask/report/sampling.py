"""The report's map: a sample of the stored rows, if they can be had, laid out in two dimensions."""

import logging
from typing import Any

import numpy as np

from rsdask.errors import InputError
from rsdask.execution.queries.tree import Tree
from rsdask.report.outline import Outline
from rsdask.report.projection import View, coordinate_views, tree_view
from rsdask.store.arrays import rows_per_chunk

log = logging.getLogger(__name__)

_MOST_POINTS = 3_000
# The page holds a label for each point at each level, and the projection a value for each feature.
_MOST_LABELS = 100_000
_MOST_VALUES = 30_000_000
_SPARSE_PIECE_ROWS = 2**14


def choose_sample(tree: Tree) -> np.ndarray:
    """Ascending rows; the same for the same tree."""
    width = 1 if tree.source["kind"] == "sparse" else tree.source["n_features"] or 1
    count = min(tree.n_rows, _MOST_POINTS, _MOST_LABELS // len(tree.counts), max(100, _MOST_VALUES // width))
    return np.sort(np.random.default_rng(0).choice(tree.n_rows, count, replace=False))


def map_views(tree: Tree, outline: Outline, sample: np.ndarray) -> list[View]:
    reason = "The input has no coordinates"
    if tree.source["n_features"] is not None:
        try:
            return coordinate_views(_read_points(tree, sample))
        except InputError as error:
            log.warning("The map shows only how the clusters nest. %s", error)
            reason = "The input is gone or has changed"
    return [tree_view([tier.sample_labels for tier in outline.tiers], reason)]


def _read_points(tree: Tree, sample: np.ndarray) -> Any:
    if tree.source["kind"] == "sparse":
        from scipy import sparse

        from rsdask.execution.sparse.ingest import open_sparse_rows

        metric = "cosine" if tree.options["metric"] == "cosine" else None
        return sparse.vstack(_pieces(open_sparse_rows(tree.run, metric), sample, _SPARSE_PIECE_ROWS), format="csr")

    from rsdask.execution.dense.vectors import open_vectors

    rows = open_vectors(tree.run)
    return np.concatenate(_pieces(rows, sample, rows_per_chunk(rows.shape[1:])))


def _pieces(rows: Any, sample: np.ndarray, step: int) -> list[Any]:
    _, starts = np.unique(sample // step, return_index=True)
    return [rows.read(int(some[0]), int(some[-1]) + 1)[some - some[0]] for some in np.split(sample, starts[1:])]
