"""Roots and centroids without coordinates: from the squares between nodes to those between weighted groups of them.

Each strip sums its columns by group and sends its rows to their groups' strip, where they are summed in turn.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from rsdask.core.squares import fold_columns
from rsdask.core.totals import add_rows
from rsdask.neighbours.copies import Copies
from rsdask.neighbours.graph import NeighbourGraph
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox, Sent, Shuffle
from rsdask.spaces.clusters import nodes_stage
from rsdask.spaces.moves import Moves, rows_to_centroids, to_centroids, to_roots
from rsdask.spaces.pairwise.scan import matrix_neighbours
from rsdask.spaces.pairwise.tiles import Grid, Squares, Triangle, whole_matrix
from rsdask.store.folder import Folder


@dataclass(frozen=True)
class TiledCentroids:
    """The `Centroids` of rows whose squared distances are finite: the squares between them, and no coordinates."""

    squares: Squares

    def combined(self, session: Session, stage: str, moves_at: Callable[[str], Moves]) -> "TiledCentroids":
        """The weighted means of these centroids. `moves_at` takes the stage under which to keep the moves."""
        folder = session.scratch(stage)
        session.once(stage, lambda work: reduce_squares(session, work, folder, self.squares, moves_at(work)))
        return TiledCentroids(Squares.open(folder))

    def pooled(self, session: Session, stage: str, groups: np.ndarray, sizes: np.ndarray) -> "TiledCentroids":
        return self.combined(session, stage, partial(to_centroids, session, groups, sizes))

    def of_rows(self, session: Session, stage: str, groups: np.ndarray) -> "TiledCentroids":
        """`pooled`, where these centroids are the input's rows, and `groups` are those of level 1's clusters."""
        return self.combined(session, stage, partial(rows_to_centroids, session, groups))

    def neighbours(self, session: Session, stage: str, k: int) -> NeighbourGraph:
        return matrix_neighbours(session, stage, self.squares, k, Copies())

    def squared_distances(self) -> np.ndarray:
        return whole_matrix(self.squares)


def reduction_bytes(grid: Grid) -> int:
    """A task's peak: a strip of sums in both directions, and a few tiles. Level 1 at least halves the nodes."""
    return 8 * grid.side * grid.n_nodes + 48 * grid.side**2


def reduce_squares(session: Session, stage: str, folder: Folder, squares: Squares, moves: Moves) -> None:
    """Write the `Squares` of the moves' targets to `folder`. The weights of each target sum to 1."""
    grid = Grid.for_storing(moves.n_targets, squares.grid.side)
    means = Squares.start(folder, grid)
    shuffle = Shuffle.of(session.scratch(stage), grid.n_strips, place=np.int64, sums=(np.float64, (grid.side,)))
    tasks = [(squares, i, moves, grid, shuffle) for i in range(squares.grid.n_strips)]
    inboxes = shuffle.deliver(session, stage, session.map(f"{stage}/fold", _fold_strip, tasks))
    diagonals = session.map(f"{stage}/roots", _sum_strip, [(means, i, inbox) for i, inbox in enumerate(inboxes)])
    Squares.finish(folder, diagonals)


def reduce_to_roots(session: Session, squares: Squares, number: int, stage: str) -> None:
    """From the squares of a committed level's nodes, write those of its roots."""
    reduce_squares(session, stage, session.scratch(nodes_stage(number + 1)), squares, to_roots(session, number, stage))


def _fold_strip(squares: Squares, i: int, moves: Moves, reduced: Grid, shuffle: Shuffle) -> Sent:
    grid = squares.grid
    sources, targets, shares = moves.within(0, grid.n_nodes)
    groups, weights = np.zeros(grid.n_nodes, np.int32), np.bincount(sources, shares, grid.n_nodes)
    groups[sources] = targets
    rows = np.flatnonzero(weights[grid.strip(i)])
    sums = np.zeros((reduced.n_strips * reduced.side, len(rows)))
    for j in range(grid.n_strips):
        tile = squares.tile(i, j) if i <= j else squares.tile(j, i).T
        fold_columns(tile, rows, groups[grid.strip(j)], weights[grid.strip(j)], sums)
    sums = np.multiply(sums.T, weights[grid.strip(i)][rows, None], order="C")

    # Each row goes in pieces a tile wide, without those below the diagonal.
    strip, row = (np.repeat(part, reduced.n_strips) for part in np.divmod(groups[grid.strip(i)][rows], reduced.side))
    across = np.tile(np.arange(reduced.n_strips), len(rows)) - strip
    sent = np.flatnonzero(across >= 0)
    return shuffle.send(i, strip[sent], sent, place=across * reduced.side + row, sums=sums.reshape(-1, reduced.side))


def _sum_strip(means: Triangle, i: int, inbox: Inbox) -> list[float]:
    grid = means.grid
    tiles = np.zeros((grid.n_strips - i, grid.side, grid.side))
    sums, counts = tiles.reshape(-1, grid.side), np.zeros(len(tiles) * grid.side)
    for batch in inbox.batches():
        add_rows(batch["sums"].copy(), np.arange(len(batch)), batch["place"].copy(), np.ones(len(batch)), sums, counts)
    for j, tile in enumerate(tiles, i):
        means.write(i, j, tile)
    return tiles[0].diagonal()[: grid.height(i)].tolist()
