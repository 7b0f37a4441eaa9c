"""A cut, reshaped: large clusters split, small ones joined, single rows moved, and weak rows set aside as noise."""

import logging
from dataclasses import replace

import numpy as np

from rsdask.core.cuts import number_by_first
from rsdask.core.sizes import can_share
from rsdask.errors import InputError
from rsdask.options import Resources, Shape
from rsdask.runtime.budget import Demand, share_memory
from rsdask.store.folder import Folder
from rsdask.store.weights import size_text
from rsdask.tree.graph import has_graph, kept_graph
from rsdask.tree.labels import UNLABELLED
from rsdask.tree.limiting import within_limits
from rsdask.tree.stored import Cut, Tree
from rsdask.tree.succession import Overlap, carry_numbers
from rsdask.tree.voting import HELD_ROW_BYTES, hold_vote

log = logging.getLogger(__name__)

# Below this, a row's own cluster has fewer votes than its best rival and the doubt together.
WEAK = 0.5


def shape_cut(cut: Cut, shape: Shape, resources: Resources, place: Folder | None = None) -> Cut:
    """place : where a cluster's workers may keep scratch space, if not in the run."""
    shaped, lineage = _reshaped(cut, shape, resources, place), cut.tree.lineage
    if lineage is None or lineage.n_clusters != cut.n_clusters:
        return shaped
    if lineage.shape and lineage.shape == replace(shape, strength=False).given():
        return replace(shaped, numbers=np.array(lineage.numbers))
    if cut.numbers is None:
        return shaped
    overlap = Overlap.of(*(one.of_range(0, cut.tree.n_rows) for one in (cut, shaped)))
    return replace(shaped, numbers=np.array(carry_numbers(overlap, cut.numbers, lineage.next_number)[0], np.int64))


def _reshaped(cut: Cut, shape: Shape, resources: Resources, place: Folder | None) -> Cut:
    tree, total = cut.tree, cut.weights.total
    weights = None if cut.weights.array is None else cut.weights.array.read()
    # Without limits, a cluster needs one row. Sums of fractions depend on their order, so twice the total is safe.
    one_row = 1 if weights is None else weights.min() / 2
    least, most = shape.min_size or one_row, shape.max_size or 2 * total
    tree.require_complete(shape.flags)
    votes = shape.polish or shape.strength or (shape.noise and (has_graph(tree) or shape.min_size is None))
    if votes and not has_graph(tree):
        kept_graph(tree, shape.flags)
    if not shape.noise and not can_share(total, least, most):
        limits = f"{shape.min_size or 1:,} to {most:,}" if shape.max_size else f"{least:,} or more"
        raise InputError(f"{size_text(total)} rows cannot be divided into clusters of {limits}.", "Widen the limits.")
    if shape.min_size or shape.max_size:
        cut = within_limits(cut, one_row if shape.noise else least, most, resources)
        if not votes and not shape.noise:
            return cut
    share_memory(Demand(HELD_ROW_BYTES * tree.n_rows), resources)
    labels, strength = cut.of_range(0, tree.n_rows), None
    if votes:
        favoured, strengths = hold_vote(tree, labels, shape.flags, resources, place)
        strength = strengths[:, 0].copy()
        if shape.polish:
            moved = _allowed_moves(labels, favoured, weights, one_row if shape.noise else least, most)
            labels = np.require(labels, requirements="W")
            labels[moved], strength[moved] = favoured[moved], strengths[moved, 1]
            log.info("Polishing moved %s of %s %ss", f"{len(moved):,}", f"{len(labels):,}", tree.row_noun)
        del favoured, strengths
        strength.round(4, out=strength)
    elif shape.noise:
        log.info("Without a neighbour graph rows have no strength, so only small clusters are noise")
    labels = _without_noise(labels, strength, weights, least) if shape.noise else number_by_first(labels)
    reach = _reach(tree, labels) if shape.noise and votes and not tree.options.get("network") else None
    return Cut(tree, 1, int(labels.max()) + 1, labels, reach=reach, strength=strength if shape.strength else None)


def _reach(tree: Tree, labels: np.ndarray) -> np.ndarray:
    """The farthest that any row of each cluster looks for its neighbours. The spare last entry is that of noise."""
    reach = np.zeros(int(labels.max()) + 2)
    np.maximum.at(reach, labels, kept_graph(tree, "--noise").array("radius").read())
    return tree.space().in_metric_units(reach)


def _allowed_moves(
    labels: np.ndarray, favoured: np.ndarray, weights: np.ndarray | None, least: float, most: float
) -> np.ndarray:
    """The rows that move. None leaves a cluster that would end too small, or enters one that would end too large."""
    sizes, moved = np.bincount(labels, weights), np.flatnonzero(labels != favoured)
    while True:
        left, entered, own = labels[moved], favoured[moved], None if weights is None else weights[moved]
        after = sizes - np.bincount(left, own, len(sizes)) + np.bincount(entered, own, len(sizes))
        barred = (after[left] < least) | (after[entered] > most)
        if not barred.any():
            return moved
        moved = moved[~barred]


def _without_noise(
    labels: np.ndarray, strength: np.ndarray | None, weights: np.ndarray | None, least: float
) -> np.ndarray:
    is_kept = np.ones(len(labels), bool) if strength is None else strength >= WEAK
    is_kept &= (np.bincount(labels, is_kept if weights is None else is_kept * weights) >= least)[labels]
    kept, n_noise = np.full_like(labels, UNLABELLED), len(labels) - np.count_nonzero(is_kept)
    if is_kept.any():
        kept[is_kept] = number_by_first(labels[is_kept])
    log.info("%s of %s are noise, labelled -1", f"{n_noise:,}", f"{len(labels):,}")
    return kept
