"""Train and test sets that share no near duplicates, and that each hold their share of every cluster."""

import logging
import math
import numbers
from typing import Any

import numpy as np

from rsdask.errors import InputError
from rsdask.neighbours.kept import KeptGraph
from rsdask.options import Resources, whole_number
from rsdask.runtime.budget import Demand, share_memory
from rsdask.store.run import level_part
from rsdask.store.weights import size_text
from rsdask.tree.duplicates import SIMILARITY_METRICS, chained_groups
from rsdask.tree.stored import Cut, Tree

log = logging.getLogger(__name__)

_USUAL_DISTANCE = 0.05
_HELD_ROW_BYTES = 96


def split_rows(
    cut: Cut, share: Any, distance: float | None, seed: Any, resources: Resources, among: np.ndarray | None
) -> np.ndarray:
    """A mask of the test rows. distance : in the metric's own unit. among : a mask of the rows to be split."""
    tree, rng = cut.tree, np.random.default_rng(whole_number("--seed", seed, 0))
    if isinstance(share, bool) or not isinstance(share, numbers.Real) or not 0 < float(share) < 1:
        raise InputError(f"--test must be a share between 0 and 1, such as 0.1, not {share!r}.")
    share = float(share)
    share_memory(Demand(cut.held_bytes + _HELD_ROW_BYTES * tree.n_rows), resources)
    if tree.options.get("network") and distance is None:
        groups = np.arange(tree.n_rows)
    else:
        distance = _default_distance(tree) if distance is None else distance
        log.info("Rows within %.3g of each other stay on one side; --within or --similarity changes that", distance)
        groups = chained_groups(tree, distance, resources)
    weights = tree.weights.read(0, tree.n_rows) * (1 if among is None else among)
    sizes, total = np.bincount(groups, weights, tree.n_rows), float(weights.sum())
    one_row, wanted = tree.weights.total / tree.n_rows, share * total
    # A group that would dominate the test set is trained on, and all others make up for it.
    leaders = rng.permutation(np.flatnonzero((sizes > 0) & (sizes <= max(2 * one_row, wanted / 4))))
    rate = wanted / (sizes[leaders].sum() or 1)
    # Large groups first, so that single rows settle what a cluster still owes.
    leaders = leaders[np.lexsort((-sizes[leaders], cut.of_rows(leaders)))]
    is_test, owed = np.zeros(tree.n_rows, bool), 0.0
    for leader, size in zip(leaders, map(float, sizes[leaders]), strict=True):
        if (owed := owed + rate * size) >= size / 2:
            is_test[leader], owed = True, owed - size
    tested, trained = sizes[is_test].sum(), sizes[~is_test].sum()
    noun = "rows" if tree.weights.array is None else "rows, counted by weight,"
    if abs(tested - wanted) > one_row + min(share, 1 - share) * total / 4 or not (tested and trained):
        raise InputError(
            f"{size_text(tested)} of {size_text(total)} {noun} would be for testing; the largest chain of near "
            f"duplicates has {size_text(sizes.max())}.",
            "Give a smaller --within, or another --test.",
        )
    log.info("%s %s to train on, %s to test on", size_text(trained), noun, size_text(tested))
    return is_test[groups]


def _default_distance(tree: Tree) -> float:
    """A similarity of 0.95, unless that is true of a typical row's whole neighbourhood; else a third of its radius."""
    tree.require_complete("split")
    graph = KeptGraph.open(tree.run)
    lengths = graph.shard(0)[2][:, -1] if graph else tree.run.array(level_part(1), "distance").read_chunk(0)
    lengths = lengths[np.isfinite(lengths) & (lengths > 0)]
    radius, in_units = float(np.median(lengths)) if len(lengths) else math.inf, tree.space().in_metric_units
    if tree.options["metric"] in SIMILARITY_METRICS and in_units(np.array(radius)) > _USUAL_DISTANCE:
        return _USUAL_DISTANCE
    return float(in_units(np.array(radius / 3))) if len(lengths) else 0.0
