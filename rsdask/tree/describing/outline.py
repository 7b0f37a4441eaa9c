"""The top of a tree, laid out so that every cluster of every cut is a stretch of leaves."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rsdask.tree.merges import merge_matrix
from rsdask.tree.stored import Cut

# A cluster is told apart from its nearest ancestor of this many times its size. A parent that only adds a few
# stray rows would give nothing to compare with.
_FAMILY_RATIO = 1.3
# The named tree lists up to this many clusters side by side; more are put in groups.
_MOST_SIBLINGS, _GROUP, _FEWEST_GROUPS = 16, 12, 8


@dataclass(frozen=True)
class Outline:
    """A binary tree whose leaves are the clusters of `cut`. The larger child of a node comes first.

    Nodes are numbered as in SciPy: the leaves by their cluster numbers, and then the merges from the lowest.
    parents : the root is its own. starts, stops : each node's stretch of leaves. sizes : its rows' weight.
    """

    cut: Cut
    parents: np.ndarray
    starts: np.ndarray
    stops: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, cut: Cut) -> "Outline":
        n_leaves = cut.n_clusters
        matrix = merge_matrix(cut.tree, cut)
        pairs, merges = matrix[:, :2].astype(np.int64), np.arange(n_leaves, 2 * n_leaves - 1)
        parents = np.full(2 * n_leaves - 1, 2 * n_leaves - 2)
        parents[pairs] = merges[:, None]
        widths = np.concatenate([np.ones(n_leaves, np.int64), matrix[:, 3].astype(np.int64)])

        starts, rows = _starts(parents, pairs, widths), np.zeros(n_leaves + 1, cut.weights.dtype)
        rows[starts[:n_leaves] + 1] = cut.sizes()
        rows = np.cumsum(rows)
        sizes = rows[starts + widths] - rows[starts]
        starts = _starts(parents, np.where(sizes[pairs[:, :1]] >= sizes[pairs[:, 1:]], pairs, pairs[:, ::-1]), widths)
        return cls(cut, parents, starts, starts + widths, sizes)

    @classmethod
    def flat(cls, cut: Cut) -> "Outline":
        """For clusters that are no subtrees: all hang from the root, and so are each other's siblings."""
        leaves, sizes = np.arange(cut.n_clusters), cut.sizes()
        stops, parents = np.append(leaves + 1, len(leaves)), np.full(len(leaves) + 1, len(leaves))
        return cls(cut, parents, np.append(leaves, 0), stops, np.append(sizes, sizes.sum()))

    @property
    def n_leaves(self) -> int:
        return self.cut.n_clusters

    @property
    def root(self) -> int:
        return len(self.parents) - 1

    @cached_property
    def leaves(self) -> np.ndarray:
        """The leaves' cluster numbers, from left to right."""
        return np.argsort(self.starts[: self.n_leaves])

    @cached_property
    def leaf_rows(self) -> np.ndarray:
        """The number of rows in each leaf, from left to right."""
        return (self.sizes if self.cut.weights.array is None else self.cut.sizes(weighed=False))[self.leaves]

    @cached_property
    def born(self) -> np.ndarray:
        """For each node, the least number of clusters at which it is no part of a larger one."""
        born = 2 * self.n_leaves - self.parents
        born[self.root] = 1
        return born

    @cached_property
    def gaps(self) -> np.ndarray:
        """For each leaf from left to right, the least number of clusters at which one begins with it."""
        gaps = np.full(self.n_leaves, self.n_leaves)
        np.minimum.at(gaps, self.starts, self.born)
        return gaps

    def across(self, n_clusters: int) -> np.ndarray:
        """The nodes of a cut, from left to right."""
        nodes = np.flatnonzero(self.born[: 2 * self.n_leaves - n_clusters] <= n_clusters)
        return nodes[np.argsort(self.starts[nodes])]

    def clusters(self, n_clusters: int) -> np.ndarray:
        """The nodes of a cut, in the order of their cluster numbers."""
        nodes = self.across(n_clusters)
        return nodes[np.argsort(np.minimum.reduceat(self.leaves, self.starts[nodes]))]

    def branches(self, node: int, n_clusters: int) -> np.ndarray:
        """What the named tree shows under a node above the cut, largest first. The page's model.js does the same."""
        before = np.concatenate([[0], np.cumsum(self.gaps <= n_clusters)])
        held = before[self.stops] - before[self.starts]
        most = 1 if held[node] <= _MOST_SIBLINGS else max(_GROUP, held[node] // _FEWEST_GROUPS)
        inside = (self.starts >= self.starts[node]) & (self.stops <= self.stops[node])
        found = np.flatnonzero(inside & (held <= most) & (held[self.parents] > most))
        return found[np.lexsort((self.starts[found], -self.sizes[found]))]

    def families(self, nodes: np.ndarray) -> np.ndarray:
        """The ancestor that each node is compared with."""
        needed, below = _FAMILY_RATIO * self.sizes[nodes], nodes.copy()
        # Jumps of doubling length, begun anew until none is possible, since a tree may be one long chain.
        while (self.sizes[self.parents[below]] < needed)[below != self.root].any():
            jump = self.parents
            while (moves := (self.sizes[jump[below]] < needed) & (below != self.root)).any():
                below[moves], jump = jump[below[moves]], jump[jump]
        return self.parents[below]


def _starts(parents: np.ndarray, pairs: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The leaves to the left of each node, summed along its path to the root by pointer jumping."""
    starts = np.zeros_like(parents)
    starts[pairs[:, 1]] = widths[pairs[:, 0]]
    while (parents != len(parents) - 1).any():
        starts, parents = starts + starts[parents], parents[parents]
    return starts
