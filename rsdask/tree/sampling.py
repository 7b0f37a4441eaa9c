"""A sample that is spread evenly over the data, so that rare topics are kept and large ones thinned."""

import logging
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from rsdask.core.sizes import even_shares
from rsdask.errors import InputError
from rsdask.options import Resources, whole_number
from rsdask.runtime.budget import Demand, share_memory
from rsdask.spaces.queries import DistanceQueries
from rsdask.store.arrays import row_ranges
from rsdask.tree.stored import BATCH_ROWS, Cut, Tree
from rsdask.tree.workers import query_session

log = logging.getLogger(__name__)

_NODE_BYTES = 64
# For each sampled row, the rows that it is drawn from.
_SAMPLED_ROW_BYTES = 256
# Candidates for each sampled row. Outliers are the farthest rows of all, and this bounds their advantage.
_CANDIDATES = 4
_BLOCK_ROWS = 2048


def draw_sample(
    cut: Cut, n_rows: Any, seed: Any, resources: Resources, among: np.ndarray | None = None, *, spread: bool
) -> np.ndarray:
    """Ascending rows. among : a mask of those that may be drawn.

    spread : take the candidates that are farthest from each other. A cluster may be one large topic or many small
        ones, so only half of the candidates go by equal shares, and the rest by chance.
    """
    tree, rng = cut.tree, np.random.default_rng(whole_number("--seed", seed, 0))
    most = tree.n_rows if among is None else int(np.count_nonzero(among))
    n_rows = whole_number("--rows", n_rows, 1, most)
    has_distances = tree.source["kind"] in ("dense", "sparse", "metric", "matrix")
    if spread and has_distances and n_rows < most and not tree.options["metric"].startswith("callable:"):
        n_candidates = min(most, _CANDIDATES * n_rows)
        shared = _by_shares(cut, n_candidates // 2, rng, resources, among)
        is_left = np.ones(tree.n_rows, bool) if among is None else among.copy()
        is_left[shared] = False
        others = rng.choice(np.flatnonzero(is_left), n_candidates - len(shared), replace=False)
        try:
            return _farthest(tree, rng.permutation(np.append(shared, others)), n_rows, resources)
        except InputError as error:
            log.warning("The clusters get equal shares, as distances cannot be had. %s", error)
    return _by_shares(cut, n_rows, rng, resources, among)


def _farthest(tree: Tree, rows: np.ndarray, count: int, resources: Resources) -> np.ndarray:
    """Farthest-first traversal in blocks of the tree's order, stopped at the same distance in all."""
    path = [rows]
    for number in range(1, len(tree.counts)):
        path.append(tree.parent(number).take(path[-1]))
    rows = rows[np.lexsort([np.arange(len(rows)), *path[1:]])]
    blocks = np.array_split(rows, -(-len(rows) // _BLOCK_ROWS))
    block_bytes = int(24 * len(blocks[0]) * tree.taken_width)
    least_bytes = 12 * len(blocks[0]) ** 2 + block_bytes
    with query_session(tree, resources, _NODE_BYTES * len(rows), task_bytes=least_bytes) as session:
        # Scattered rows cost a task a pass over the store, so each takes as many as it can hold.
        step = 1 + (session.budget.task_bytes - least_bytes) // block_bytes
        tasks = [(tree.distance_space(), blocks[start:stop]) for start, stop in row_ranges(len(blocks), step)]
        with threadpool_limits(1, "blas"):
            gaps = np.concatenate(session.compute("spread", _gaps, tasks))
    return np.sort(rows[np.argsort(-gaps, kind="stable")[:count]])


def _gaps(space: DistanceQueries, blocks: list[np.ndarray]) -> np.ndarray:
    values, ends = space.take(np.concatenate(blocks)), np.cumsum([0, *map(len, blocks)])
    return np.concatenate([_traverse(space.between, values[start:stop]) for start, stop in pairwise(ends)])


def _traverse(between: Callable[[Any, Any], np.ndarray], values: Any) -> np.ndarray:
    """For each row, its distance to the nearest of those before it, if each in turn is the farthest."""
    distances = between(values, values)
    gaps, nearest = np.empty(len(distances)), np.full(len(distances), np.inf)
    for _ in range(len(gaps)):
        at = nearest.argmax()
        gaps[at], nearest[at] = nearest[at], -1
        np.minimum(nearest, distances[at], out=nearest)
    return gaps


def _by_shares(
    cut: Cut, n_rows: int, rng: np.random.Generator, resources: Resources, among: np.ndarray | None
) -> np.ndarray:
    """The cut's clusters get equal shares, and each hands its share down the levels in the same way."""
    tree = cut.tree
    held = _NODE_BYTES * tree.counts[0] + min(_SAMPLED_ROW_BYTES * n_rows, _NODE_BYTES * tree.n_rows)
    share_memory(Demand(cut.held_bytes + held), resources)
    sizes = tree.node_sizes(cut.number, among)
    is_plain = cut.number == 1 and among is None
    totals = cut.sizes(weighed=False) if is_plain else np.bincount(cut.of_nodes(), sizes[-1]).astype(np.int64)
    quotas = even_shares(np.zeros(cut.n_clusters, np.int64), totals, np.array([n_rows]), rng)
    for number in range(cut.number, 0, -1):
        read = cut.of_nodes().__getitem__ if number == cut.number else None
        nodes, parents = [], []
        for start, stop in row_ranges(tree.n_nodes(number), BATCH_ROWS):
            above = read(slice(start, stop)) if read else tree.parent(number).read(start, stop)
            wanted = np.flatnonzero(quotas[above])
            nodes.append(wanted + start)
            parents.append(above[wanted])
        chosen, (used, places) = np.concatenate(nodes), np.unique(np.concatenate(parents), return_inverse=True)
        shares = even_shares(places, sizes[number - 1][chosen], quotas[used], rng)
        if number > 1:
            quotas = np.zeros(tree.n_nodes(number), np.int64)
            quotas[chosen] = shares
    return chosen[shares > 0]
