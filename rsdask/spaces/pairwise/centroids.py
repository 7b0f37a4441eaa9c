"""Ward's linkage, and what graph linkage asks of a geometry, from the squares between centroids."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rsdask.core.agglomeration import Merges
from rsdask.core.ward import cheapest_candidates, ward_merges
from rsdask.linkages.centroids import CANDIDATES, ward_in_rounds
from rsdask.runtime.session import Session
from rsdask.spaces.pairwise.reduce import reduce_squares
from rsdask.spaces.pairwise.scan import scan
from rsdask.spaces.pairwise.tiles import SetSquares, Squares, whole_matrix

# (session, stage, squares, groups, weights) -> the squares between the groups' centroids. Resumable.
Pool = Callable[[Session, str, Squares, np.ndarray, np.ndarray], Squares]
# (stage, each row's group) -> the squares between some rows, among them a row of each group, and those rows' groups.
Members = Callable[[str, np.ndarray], tuple[Squares, np.ndarray]]


def reduced_matrix(session: Session, stage: str, squares: Squares, groups: np.ndarray, weights: np.ndarray) -> Squares:
    folder = session.scratch(stage)
    session.once(stage, lambda work: reduce_squares(session, work, folder, squares, groups, weights))
    return SetSquares.open(folder)


@dataclass(frozen=True)
class SquaresGeometry:
    """The `Geometry` of rows whose squared distances are finite. It merges in the rounds that dense rows take."""

    session: Session
    members: Members
    pool: Pool = reduced_matrix

    def ward(self, stage: str, groups: np.ndarray) -> Merges:
        squares, sizes = self._centroids(f"{stage}/means-0", groups)
        return ward_in_rounds(self.session, stage, squares, sizes, self._links, self._pooled, _merge_exactly)

    def nearest(self, stage: str, groups: np.ndarray, wanted: np.ndarray, hosts: np.ndarray) -> np.ndarray:
        squares, _ = self._centroids(stage, groups)
        strips = np.unique(wanted // squares.grid.side).tolist()
        found = self.session.compute(f"{stage}/islands", _nearest_hosts, [(squares, i, hosts) for i in strips])
        nearest = np.empty(squares.grid.n_nodes, hosts.dtype)
        for i, hosts_of_strip in zip(strips, found, strict=True):
            nearest[squares.grid.strip(i)] = hosts_of_strip
        return nearest[wanted]

    def _centroids(self, stage: str, groups: np.ndarray) -> tuple[Squares, np.ndarray]:
        of_rows = groups[self.session.run.level(1).parent]
        squares, of_members = self.members(f"{stage}-members", of_rows)
        centroids = self._pooled(stage, squares, of_members, np.ones(len(of_members)))
        return centroids, np.bincount(of_rows).astype(np.float64)

    def _pooled(self, stage: str, squares: Squares, groups: np.ndarray, sizes: np.ndarray) -> Squares:
        return self.pool(self.session, stage, squares, groups, sizes / np.bincount(groups, sizes)[groups])

    def _links(self, squares: Squares, sizes: np.ndarray, work: str) -> tuple[np.ndarray, np.ndarray]:
        lists = scan(self.session, work, squares, CANDIDATES)
        return cheapest_candidates(lists.neighbours, lists.squared, sizes)


def _merge_exactly(squares: Squares, sizes: np.ndarray) -> Merges:
    return ward_merges(whole_matrix(squares), sizes)


def _nearest_hosts(squares: Squares, i: int, hosts: np.ndarray) -> np.ndarray:
    grid = squares.grid
    nearest, least = np.zeros(grid.height(i), hosts.dtype), np.full(grid.height(i), np.inf)
    for j in np.unique(hosts // grid.side).tolist():
        here = hosts[hosts // grid.side == j]
        tile = (squares.tile(i, j) if i <= j else squares.tile(j, i).T)[:, here - j * grid.side]
        nearer = tile.min(axis=1) < least
        nearest[nearer], least[nearer] = here[tile.argmin(axis=1)][nearer], tile.min(axis=1)[nearer]
    return nearest
