"""The part of a tree that fits in a report: every cut, but only its largest clusters."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rsdask.tree.stored import Tree

MOST_LISTED_IN_A_CUT = 4_000


@dataclass(frozen=True)
class Tier:
    """One cut.

    level : None for a suggested cut that lies between two levels.
    sizes : the rows in every cluster.
    listed : the clusters shown, largest first. Their parents are shown too.
    parents : for each listed cluster, its parent's position in the `listed` of the cut above.
    starts : for each listed cluster, where its rows begin in `Outline.order`.
    sample_labels : the cluster of each sampled row.
    """

    level: int | None
    sizes: np.ndarray
    listed: np.ndarray
    parents: np.ndarray
    starts: np.ndarray
    sample_labels: np.ndarray


@dataclass(frozen=True)
class Outline:
    """tiers : coarsest first. order : the rows, such that every cluster of every cut is a stretch."""

    tiers: list[Tier]
    order: np.ndarray

    def members(self, tier: Tier, most: int) -> list[np.ndarray]:
        """Rows spread evenly over each listed cluster, and so over its subclusters."""
        found = []
        for start, size in zip(tier.starts.tolist(), tier.sizes[tier.listed].tolist(), strict=True):
            count = min(size, most)
            found.append(self.order[start + (2 * np.arange(count) + 1) * size // (2 * count)])
        return found


def outline_tree(tree: Tree, sample: np.ndarray, most_listed: int) -> Outline:
    steps = []
    sizes, labels = None, sample
    for level, parent in _merges(tree):
        sizes, labels = np.bincount(parent, sizes).astype(np.int64), parent[labels]
        steps.append((level, parent, sizes, labels))

    tiers: list[Tier] = []
    # The root hangs from an imagined cluster, so that it is listed like any other.
    above, position_above, starts_above = np.zeros((3, 1), np.int64)
    for level, parent, sizes, labels in reversed(steps):
        room = (most_listed - sum(len(tier.listed) for tier in tiers)) // (len(steps) - len(tiers))
        most = min(MOST_LISTED_IN_A_CUT, max(1, room))
        eligible = np.flatnonzero(position_above[above] >= 0)
        listed = eligible[np.argsort(-sizes[eligible], kind="stable")[:most]]
        order = np.argsort(starts_above[above], kind="stable")
        starts = np.empty_like(sizes)
        starts[order] = np.cumsum(sizes[order]) - sizes[order]
        tiers.append(Tier(level, sizes, listed, position_above[above[listed]], starts[listed], labels))
        above, position_above, starts_above = parent, np.full(len(sizes), -1), starts
        position_above[listed] = np.arange(len(listed))
    return Outline(tiers, np.argsort(starts_above[above], kind="stable"))


def _merges(tree: Tree) -> Iterator[tuple[int | None, np.ndarray]]:
    """From the rows upward: each cut's level, and the cluster that it puts each node below it in."""
    suggested = tree.suggested
    for number, count in enumerate(tree.counts, 1):
        parent = tree.parent(number).read()
        if suggested is not None and count < suggested < len(parent):
            groups = tree.cut(n_clusters=suggested).of_nodes()
            yield None, groups
            whole, parent = parent, np.empty(suggested, parent.dtype)
            parent[groups] = whole
        yield number, parent
