"""Centroids without coordinates, for Ward's linkage and for the islands and parts of graph linkage."""

from dataclasses import dataclass

import numpy as np

from rsdask.core.ward import cheapest_candidates
from rsdask.runtime.session import Session
from rsdask.spaces.pairwise.reduce import reduce_squares
from rsdask.spaces.pairwise.scan import scan
from rsdask.spaces.pairwise.tiles import SetSquares, Squares, whole_matrix


@dataclass(frozen=True)
class TiledCentroids:
    """The `Centroids` of rows whose squared distances are finite: the squares between them, and no coordinates."""

    squares: Squares

    def pooled(self, session: Session, stage: str, groups: np.ndarray, sizes: np.ndarray) -> "TiledCentroids":
        folder, weights = session.scratch(stage), shares_of(groups, sizes)
        session.once(stage, lambda work: reduce_squares(session, work, folder, self.squares, groups, weights))
        return TiledCentroids(SetSquares.open(folder))

    def cheapest_links(self, session: Session, stage: str, sizes: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        lists = scan(session, stage, self.squares, k)
        return cheapest_candidates(lists.neighbours, lists.squared, sizes)

    def nearest(self, session: Session, stage: str, wanted: np.ndarray, hosts: np.ndarray) -> np.ndarray:
        grid = self.squares.grid
        strips = np.unique(wanted // grid.side).tolist()
        found = session.compute(f"{stage}/islands", _nearest_hosts, [(self.squares, i, hosts) for i in strips])
        nearest = np.empty(grid.n_nodes, hosts.dtype)
        for i, hosts_of_strip in zip(strips, found, strict=True):
            nearest[grid.strip(i)] = hosts_of_strip
        return nearest[wanted]

    def squared_distances(self) -> np.ndarray:
        return whole_matrix(self.squares)

    def of_groups(self, session: Session, stage: str, groups: np.ndarray) -> "TiledCentroids":
        """`pooled`, where each of these centroids is a single row."""
        return self.pooled(session, stage, groups, np.ones(len(groups)))


def shares_of(groups: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Each cluster's share of the rows of its group."""
    return sizes / np.bincount(groups, sizes)[groups]


def _nearest_hosts(squares: Squares, i: int, hosts: np.ndarray) -> np.ndarray:
    grid = squares.grid
    nearest, least = np.zeros(grid.height(i), hosts.dtype), np.full(grid.height(i), np.inf)
    for j in np.unique(hosts // grid.side).tolist():
        here = hosts[hosts // grid.side == j]
        tile = (squares.tile(i, j) if i <= j else squares.tile(j, i).T)[:, here - j * grid.side]
        nearer = tile.min(axis=1) < least
        nearest[nearer], least[nearer] = here[tile.argmin(axis=1)][nearer], tile.min(axis=1)[nearer]
    return nearest
