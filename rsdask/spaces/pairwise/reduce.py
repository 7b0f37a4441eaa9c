"""From the squares between nodes to the squares between weighted groups of them, tile by tile on workers.

Each strip sums its columns by group and sends its rows to their groups' strip, where they are summed in turn.
"""

import numpy as np

from rsdask.core.squares import add_rows, fold_columns
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox, Sent, Shuffle
from rsdask.spaces.clusters import nodes_stage, supporting_pairs
from rsdask.spaces.pairwise.tiles import Grid, SetSquares, Squares, Triangle
from rsdask.store.folder import Folder


def reduction_bytes(grid: Grid) -> int:
    """A task's peak: a strip of sums in both directions, and a few tiles. Level 1 at least halves the nodes."""
    return 8 * grid.side * grid.n_nodes + 48 * grid.side**2


def reduce_squares(
    session: Session, stage: str, folder: Folder, squares: Squares, groups: np.ndarray, weights: np.ndarray
) -> None:
    """Write the groups' `SetSquares` to `folder`.

    groups : each node's group, from 0. weights : float64, summing to 1 in each group; 0 for a node with no say.
    """
    grid = Grid.for_storing(int(groups.max()) + 1, squares.grid.side)
    means = SetSquares.start(folder, grid)
    shuffle = Shuffle.of(session.scratch(stage), grid.n_strips, place=np.int64, sums=(np.float64, (grid.side,)))
    tasks = [(squares, i, groups, weights, grid, shuffle) for i in range(squares.grid.n_strips)]
    inboxes = shuffle.deliver(session, stage, session.map(f"{stage}/fold", _fold_strip, tasks))
    diagonals = session.map(f"{stage}/roots", _sum_strip, [(means, i, inbox) for i, inbox in enumerate(inboxes)])
    SetSquares.finish(folder, diagonals)


def reduce_to_roots(session: Session, squares: Squares, number: int, stage: str) -> None:
    """From the squares of a committed level's nodes, write those of its roots."""
    parent = session.run.level(number).parent
    weights = np.bincount(np.concatenate(supporting_pairs(session.run, number)), minlength=len(parent)) / 2
    reduce_squares(session, stage, session.scratch(nodes_stage(number + 1)), squares, parent, weights)


def _fold_strip(
    squares: Squares, i: int, groups: np.ndarray, weights: np.ndarray, reduced: Grid, shuffle: Shuffle
) -> Sent:
    grid = squares.grid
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
    for batch in inbox.batches():
        add_rows(np.ascontiguousarray(batch["sums"]), batch["place"].copy(), tiles.reshape(-1, grid.side))
    for j, tile in enumerate(tiles, i):
        means.write(i, j, tile)
    return tiles[0].diagonal()[: grid.height(i)].tolist()
