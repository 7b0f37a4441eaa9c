"""One level of a hierarchy: the form that every method produces and every cut reads."""

from dataclasses import dataclass

import numpy as np

NO_LINK = -1


def id_dtype(n_nodes: int) -> np.dtype:
    """The narrowest type for node numbers; it decides the coordinator's memory."""
    return np.dtype(np.int32 if n_nodes < 2**31 - 1 else np.int64)


@dataclass(frozen=True)
class Level:
    """How the nodes of a level (rows at level 1, else the clusters of the level below) merge.

    parent : integer, shape (n_nodes,). Each node's cluster, numbered from 0 by first node.
    link : integer, shape (n_nodes,). The node that each one merges with. The links span each cluster as a
        tree, so exactly one node a cluster has NO_LINK.
    distance : float64, shape (n_nodes,). The length of each link: at least 0, infinite between parts that
        nothing connects, 0 without a link. Cuts inside the level apply links by distance, then by node.
    """

    parent: np.ndarray
    link: np.ndarray
    distance: np.ndarray

    @property
    def n_nodes(self) -> int:
        return len(self.parent)

    @property
    def n_clusters(self) -> int:
        return int(self.parent.max()) + 1
