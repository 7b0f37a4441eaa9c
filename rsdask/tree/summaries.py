"""The size, the representative row and the spread of each cluster."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rsdask.core.level import NO_LINK
from rsdask.errors import InputError
from rsdask.options import COORDINATE_METRICS, Resources
from rsdask.store.arrays import row_ranges
from rsdask.store.run import level_part
from rsdask.tree.limits import Limits
from rsdask.tree.stored import Cut, Tree
from rsdask.tree.tally import Tally

log = logging.getLogger(__name__)

# Sizes, a tally, and the summary made from them.
_CLUSTER_BYTES = 56


class Summary(NamedTuple):
    """One entry a cluster. representatives : input positions. spreads : NaN where they are not defined or known."""

    sizes: np.ndarray
    representatives: np.ndarray
    spreads: np.ndarray


def summarise(tree: Tree, cut: Cut, resources: Resources | None = None) -> Summary:
    return summarise_many(tree, [cut], resources)[0]


def summarise_many(tree: Tree, cuts: Sequence[Cut], resources: Resources | None = None) -> list[Summary]:
    limits = Limits.of(resources or Resources(), sum(cut.held_bytes + _CLUSTER_BYTES * cut.n_groups for cut in cuts))
    sizes, tallies = [cut.sizes() for cut in cuts], None
    try:
        tallies = _tally(tree, cuts, sizes, limits)
    except InputError as error:
        if tree.source.get("reference") is None:
            raise
        log.warning("%s Meanwhile representatives are chosen from the tree alone, and spreads are unknown.", error)
    if tallies is None:
        rows = [_without_distances(tree, cut) for cut in cuts]
        spreads = [np.full(cut.n_groups, np.nan) for cut in cuts]
    else:
        rows = [tally.rows for tally in tallies]
        spreads = [_spreads(tree, tally.totals / size) for tally, size in zip(tallies, sizes, strict=True)]
    return list(map(Summary, sizes, map(tree.positions, rows), spreads))


def _tally(tree: Tree, cuts: Sequence[Cut], sizes: list[np.ndarray], limits: Limits) -> list[Tally] | None:
    """None if the store does not know the distances within clusters."""
    kind, metric, pairs = tree.source["kind"], tree.options["metric"], list(zip(cuts, sizes, strict=True))
    if kind == "dense":
        from rsdask.spaces.dense.vectors import open_vectors
        from rsdask.tree.centroids import tally_centroids

        return tally_centroids(open_vectors(tree.run), cuts, limits)
    if kind in ("network", "sparse matrix"):
        return None
    if metric.startswith("callable:") and tree.function is None:
        log.warning("A store does not hold its metric's function, so representatives are chosen from the tree alone")
        return None
    from rsdask.tree import measured, medoids

    if kind == "matrix":
        return [medoids.tally_matrix(*pair) for pair in pairs]
    stored = measured.MeasuredRows.of(tree, limits)
    tally = medoids.tally_sparse_centroids if metric in COORDINATE_METRICS else medoids.tally_sampled
    return [tally(stored, *pair, limits) for pair in pairs]


def _spreads(tree: Tree, mean_squares: np.ndarray) -> np.ndarray:
    if tree.options["metric"] == "cosine":
        # The mean of 1 - cos to the centroid is 1 less its length; in this form no digits cancel.
        return mean_squares / (1 + np.sqrt(np.maximum(1 - mean_squares, 0)))
    return np.sqrt(mean_squares) * tree.source.get("transform", {}).get("unit", 1)


def _without_distances(tree: Tree, cut: Cut) -> np.ndarray:
    whole = Cut(tree, cut.number, cut.n_clusters)
    if tree.source["kind"] == "network":
        from rsdask.spaces.network.stored import network_representatives

        rows = network_representatives(tree.run, whole.labels())
    else:
        rows = _heaviest_descent(tree, whole)
    return rows if cut.chosen is None else rows[cut.chosen]


def _heaviest_descent(tree: Tree, cut: Cut) -> np.ndarray:
    """Step into the largest subcluster at each level, and at level 1 take the row that all links lead to."""
    first = cut if cut.number == 1 else Cut(tree, 1, tree.counts[0])
    rows, sizes = np.empty(first.n_clusters, np.int64), first.sizes()
    links = tree.run.array(level_part(1), "link")
    for start, stop in row_ranges(tree.n_rows, links.chunk_rows):
        link, labels = links.read(start, stop), first.of_range(start, stop)
        is_top = link == NO_LINK
        if not first.is_level:
            is_top |= first.of_rows(link) != labels
        rows[labels[is_top]] = np.flatnonzero(is_top) + start
    for number in range(2, cut.number + 1):
        groups = cut.of_nodes() if number == cut.number else tree.parent(number).read()
        tally = Tally(int(groups.max()) + 1)
        tally.offer(groups, rows, -sizes.astype(np.float64))
        rows, sizes = tally.rows, -tally.totals
    return rows
