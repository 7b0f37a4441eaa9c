"""Exact search: every tile of a level's squares is looked at once."""

import numpy as np

from rsdask.core.agglomeration import first_joined, join_links
from rsdask.neighbours.copies import Copies
from rsdask.neighbours.graph import Found, GraphWriter, NeighbourGraph, stored_lists
from rsdask.runtime.costs import Cost
from rsdask.runtime.session import Session
from rsdask.search.lists import empty_lists, offer_tile
from rsdask.spaces.pairwise.tiles import Grid, Squares

# Every task lists neighbours for all nodes, so more tasks would mean more to merge.
MOST_TASKS = 32


def list_bytes(n_nodes: int, k: int) -> int:
    """What each task of a scan holds of neighbour lists, and as much again while it sends them."""
    return n_nodes * (9 + 16 * k)


def deal_strips(grid: Grid) -> list[list[int]]:
    """Strips for each task. A long strip goes with a short one, so the tasks are equally large."""
    shares: list[list[int]] = [[] for _ in range(min(MOST_TASKS, (grid.n_strips + 1) // 2))]
    for i in range(grid.n_strips):
        shares[min(i, grid.n_strips - 1 - i) % len(shares)].append(i)
    return shares


def scan(session: Session, stage: str, work: str, squares: Squares, k: int, copies: Copies) -> None:
    """Write each node's k nearest as the graph of `stage`. The copies may be among the squares, or left out."""
    n_nodes = squares.grid.n_nodes if copies.counts is None else len(copies.counts)
    writer = GraphWriter.of(session, session.scratch(stage), work, (n_nodes, k))
    tasks = [(squares, share, copies, writer) for share in deal_strips(squares.grid)]
    writer.merge(session, work, session.map(f"{work}/search", _scan_strips, tasks))


def scan_cost(grid: Grid, k: int, tile_bytes: float, read: float) -> Cost:
    """tile_bytes : what it takes to have a tile. read : for all the tiles."""
    lists = list_bytes(grid.n_nodes, k)
    written = (len(deal_strips(grid)) + 1) * lists
    return Cost(tile_bytes + lists, read + 2 * written, written, lists)


def _scan_strips(squares: Squares, strips: list[int], copies: Copies, writer: GraphWriter) -> Found:
    grid, ids = squares.grid, np.arange(writer.n_rows)
    if copies.counts is not None:
        is_first = copies.counts.read() > 0
        ids = np.where(is_first, ids, -1) if grid.n_nodes == len(ids) else ids[is_first]
    lists = empty_lists(ids, writer.k, writer.seed)
    for i in strips:
        for j in range(i, grid.n_strips):
            offer_tile(lists, squares.tile(i, j), i * grid.side, j * grid.side)
    lists.neighbours[ids < 0] = -1
    return writer.send(strips[0], lists)


def zero_distance_copies(session: Session, stage: str, squares: Squares) -> np.ndarray:
    """For each node, the first node that a chain of zero distances joins it to."""
    pairs = session.compute(f"{stage}/copies", _zero_pairs, [(squares, share) for share in deal_strips(squares.grid)])
    return first_joined(squares.grid.n_nodes, *np.concatenate(pairs, axis=1))


def _zero_pairs(squares: Squares, strips: list[int]) -> np.ndarray:
    """Fewer than n_nodes pairs, shape (2, n_pairs), that join all that these strips put at distance zero."""
    grid = squares.grid
    pairs = np.empty((2, 0), np.int32)
    for i in strips:
        for j in range(i, grid.n_strips):
            rows, columns = np.nonzero(squares.tile(i, j) == 0)
            if len(rows):
                pairs = np.concatenate([pairs, [rows + i * grid.side, columns + j * grid.side]], axis=1, dtype=np.int32)
                pairs = np.ascontiguousarray(pairs[:, join_links(grid.n_nodes, *pairs)[1]])
    return pairs


def matrix_neighbours(session: Session, stage: str, squares: Squares, k: int, copies: Copies) -> NeighbourGraph:
    """The kNN graph of stored squares. Resumable."""
    session.once(stage, lambda work: scan(session, stage, work, squares, k, copies))
    return stored_lists(session, stage, squares.grid.n_nodes, k, {"engine": "matrix", "recall": 1.0})
