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
from rsdask.tree.graph import has_graph, kept_graph
from rsdask.tree.limiting import within_limits
from rsdask.tree.stored import UNLABELLED, Cut, ShapedCut, Tree
from rsdask.tree.succession import Overlap, carry_numbers
from rsdask.tree.voting import HELD_ROW_BYTES, hold_vote

log = logging.getLogger(__name__)

# Below this, a row's own cluster has fewer votes than its best rival and the doubt together.
WEAK = 0.5


def shape_cut(cut: Cut, shape: Shape, resources: Resources, place: Folder | None = None) -> ShapedCut:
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


def _reshaped(cut: Cut, shape: Shape, resources: Resources, place: Folder | None) -> ShapedCut:
    tree, least, most = cut.tree, shape.min_size or 1, min(shape.max_size or cut.tree.n_rows, cut.tree.n_rows)
    tree.require_complete(shape.flags)
    votes = shape.polish or shape.strength or (shape.noise and (has_graph(tree) or shape.min_size is None))
    if votes and not has_graph(tree):
        kept_graph(tree, shape.flags)
    if not shape.noise and not can_share(tree.n_rows, least, most):
        limits = f"{least:,} to {most:,}" if shape.max_size else f"{least:,} or more"
        raise InputError(f"{tree.n_rows:,} rows cannot be divided into clusters of {limits}.", "Widen the limits.")
    if shape.min_size or shape.max_size:
        cut = within_limits(cut, 1 if shape.noise else least, most, resources)
        if not votes and not shape.noise:
            return cut
    share_memory(Demand(HELD_ROW_BYTES * tree.n_rows), resources)
    labels, strength = cut.of_range(0, tree.n_rows), None
    if votes:
        favoured, strengths = hold_vote(tree, labels, shape.flags, resources, place)
        strength = strengths[:, 0].copy()
        if shape.polish:
            moved = _allowed_moves(labels, favoured, 1 if shape.noise else least, most)
            labels = np.require(labels, requirements="W")
            labels[moved], strength[moved] = favoured[moved], strengths[moved, 1]
            log.info("Polishing moved %s of %s %ss", f"{len(moved):,}", f"{len(labels):,}", tree.row_noun)
        del favoured, strengths
        strength.round(4, out=strength)
    elif shape.noise:
        log.info("Without a neighbour graph rows have no strength, so only small clusters are noise")
    labels = _without_noise(labels, strength, least) if shape.noise else number_by_first(labels)
    reach = _reach(tree, labels) if shape.noise and votes and not tree.options.get("network") else None
    return ShapedCut(tree, 1, int(labels.max()) + 1, None, labels, strength if shape.strength else None, reach=reach)


def _reach(tree: Tree, labels: np.ndarray) -> np.ndarray:
    """The farthest that any row of each cluster looks for its neighbours. The spare last entry is that of noise."""
    reach = np.zeros(int(labels.max()) + 2)
    np.maximum.at(reach, labels, kept_graph(tree, "--noise").array("radius").read())
    return tree.space().in_metric_units(reach)


def _allowed_moves(labels: np.ndarray, favoured: np.ndarray, least: int, most: int) -> np.ndarray:
    """The rows that move. None leaves a cluster that would end too small, or enters one that would end too large."""
    sizes, moved = np.bincount(labels), np.flatnonzero(labels != favoured)
    while True:
        left, entered = labels[moved], favoured[moved]
        after = sizes - np.bincount(left, minlength=len(sizes)) + np.bincount(entered, minlength=len(sizes))
        barred = (after[left] < least) | (after[entered] > most)
        if not barred.any():
            return moved
        moved = moved[~barred]


def _without_noise(labels: np.ndarray, strength: np.ndarray | None, least: int) -> np.ndarray:
    is_kept = np.ones(len(labels), bool) if strength is None else strength >= WEAK
    is_kept &= (np.bincount(labels, is_kept) >= least)[labels]
    kept, n_noise = np.full_like(labels, UNLABELLED), len(labels) - np.count_nonzero(is_kept)
    if is_kept.any():
        kept[is_kept] = number_by_first(labels[is_kept])
    log.info("%s of %s are noise, labelled -1", f"{n_noise:,}", f"{len(labels):,}")
    return kept
