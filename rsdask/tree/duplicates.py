"""Groups of near duplicates: the connected parts of the graph that joins all rows within a distance of each other.

The stored neighbours give most of that graph. They can miss a pair only if both its rows are crowded, that is if all
their listed neighbours are within the distance. So the crowded rows of different groups are compared afresh.
"""

import logging
import math
import numbers
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from rsdask.core.compiled import lean_kernel
from rsdask.core.cuts import number_by_first
from rsdask.core.graph import distinct, places_in
from rsdask.core.level import NO_LINK, id_dtype
from rsdask.core.merges import find_leader
from rsdask.errors import InputError
from rsdask.neighbours.kept import KeptGraph
from rsdask.options import Resources, format_size
from rsdask.runtime.session import Session
from rsdask.spaces.opening import space_of
from rsdask.spaces.space import Space
from rsdask.store.arrays import row_ranges
from rsdask.store.folder import Folder
from rsdask.store.run import Run, level_part
from rsdask.tree.graph import graph_session
from rsdask.tree.stored import BATCH_ROWS, Tree

log = logging.getLogger(__name__)

# Stored distances are float32, and a pair at exactly the distance must count.
_SLACK = 1 + 2e-7
_HELD_ROW_BYTES = 24
_TILE_ROWS = 1024
_TRIANGLE_METRICS = ("euclidean", "cosine", "manhattan", "chebyshev", "hamming", "jaccard")
# The recall is sampled on as many rows as this many distances allow, within these bounds.
_RECALL_PAIRS, _RECALL_ROWS = 2 * 10**7, (64, 1000)


class Duplicates(NamedTuple):
    """groups : for each clustered row, numbered by first row. keep : whether it is that row.

    recall : of the sampled pairs within the distance, the share that is in one group; None if none could be sampled.
    """

    groups: np.ndarray
    keep: np.ndarray
    recall: float | None


def checked_distance(within: Any) -> float:
    if isinstance(within, bool) or not isinstance(within, numbers.Real) or not 0 <= float(within) < math.inf:
        raise InputError(f"--within must be a distance of 0 or more, not {within!r}.")
    return float(within)


def find_duplicates(tree: Tree, within: Any, resources: Resources, place: Folder | None = None) -> Duplicates:
    """within : in the metric's own unit."""
    length = checked_distance(within)
    if tree.options.get("network"):
        raise InputError("A network has no distances between its nodes.", "Use `rsdask labels` for its communities.")
    tree.require_complete("dedupe")
    length = (math.sqrt(2 * length) if tree.options["metric"] == "cosine" else length) * _SLACK
    graph, leader = KeptGraph.open(tree.run), np.arange(tree.n_rows, dtype=id_dtype(tree.n_rows))
    with graph_session(tree, graph, resources, _HELD_ROW_BYTES * tree.n_rows, place) as session:
        crowded = _join_listed(session, graph, length, leader) if graph else _join_linked(tree, length, leader)
        if len(distinct(_flattened(leader)[crowded])) > 1:
            _join_crowded(tree, crowded, length, leader, session.budget.spare_bytes)
        keep = _flattened(leader) == np.arange(len(leader), dtype=leader.dtype)
        groups = number_by_first(leader)
        recall = _sampled_recall(session, tree, groups, keep, length)
    n_groups = int(np.count_nonzero(keep))
    log.info("%s rows in %s groups: %s to drop", *(f"{n:,}" for n in (len(keep), n_groups, len(keep) - n_groups)))
    return Duplicates(groups, keep, recall)


@lean_kernel
def _join(leader: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    """A group's leader is its first row."""
    for at in range(len(a)):
        one, other = find_leader(leader, a[at]), find_leader(leader, b[at])
        leader[max(one, other)] = min(one, other)


def _unite(leader: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    _join(leader, a.astype(np.int64), b.astype(np.int64))


def _flattened(leader: np.ndarray) -> np.ndarray:
    while not np.array_equal(higher := leader[leader], leader):
        leader[:] = higher
    return leader


def _join_listed(session: Session, graph: KeptGraph, length: float, leader: np.ndarray) -> np.ndarray:
    """Returns the crowded rows."""
    found = []
    for a, b, crowded in session.stream("pairs", _near_pairs, [(graph, at, length) for at in range(graph.n_shards)]):
        _unite(leader, a, b)
        found.append(crowded)
    if graph.has_copies:
        for span in row_ranges(graph.n_rows, BATCH_ROWS):
            _unite(leader, np.arange(*span), graph.array("first").read(*span))
    return np.sort(np.concatenate(found))


def _near_pairs(graph: KeptGraph, shard: int, length: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Only as many pairs as connect the same rows, and the shard's crowded rows."""
    ids, neighbours, distances = graph.shard(shard)
    is_near = (distances <= np.float64(length)) & (neighbours >= 0)
    a, b = np.repeat(ids, is_near.sum(axis=1)), neighbours[is_near]
    rows = distinct(np.append(a, b))
    leader = np.arange(len(rows), dtype=ids.dtype)
    _unite(leader, places_in(rows, a), places_in(rows, b))
    return rows, rows[leader], ids[is_near[:, -1]]


def _join_linked(tree: Tree, length: float, leader: np.ndarray) -> np.ndarray:
    """Without a graph, the links of level 1 are lists of one neighbour. Returns the crowded rows."""
    links, lengths = (tree.run.array(level_part(1), name) for name in ("link", "distance"))
    is_crowded, is_known, is_copy = np.zeros((3, tree.n_rows), bool)
    trusts_roots = not tree.run.level_record(1).get("chains_grouped")
    for start, stop in row_ranges(tree.n_rows, BATCH_ROWS):
        link, distance = links.read(start, stop), lengths.read(start, stop)
        near = np.flatnonzero((link != NO_LINK) & (distance <= length))
        _unite(leader, near + start, link[near])
        is_crowded[near + start] = is_crowded[link[near]] = True
        is_copy[start:stop] = (link != NO_LINK) & (distance == 0)
        # A root's nearest row links to it. Where a pruned row's nearest is, nobody has recorded.
        is_known[start:stop] |= link != NO_LINK
        is_known[link[(link != NO_LINK) & (distance > 0)]] |= trusts_roots
    # In a matrix, rows at distance 0 may still differ in their distances to others.
    return np.flatnonzero((is_crowded | ~is_known) & ~(is_copy & (tree.options["metric"] != "precomputed")))


def _join_crowded(tree: Tree, rows: np.ndarray, length: float, leader: np.ndarray, spare_bytes: int) -> None:
    """The rows of a group are gathered in balls, and only balls that come within the distance are compared in full."""
    space, source = tree.space(), tree.source
    width = 1.5 * source["n_entries"] / tree.n_rows if "n_entries" in source else source["n_features"] or 1
    if (needed := 16 * len(rows) * (width + 4)) > spare_bytes:
        raise InputError(
            f"{len(rows):,} rows have all their stored neighbours within this distance, and comparing them takes "
            f"{format_size(needed)}, where {format_size(spare_bytes)} is free.",
            "Give a smaller --within, or more --memory.",
        )
    log.info("Comparing %s rows whose stored neighbours are all within the distance", f"{len(rows):,}")
    values, order = space.take(rows), np.argsort(leader[rows], kind="stable")
    balls = [(np.array([place]), 0.0) for place in order.tolist()]
    if tree.options["metric"] in _TRIANGLE_METRICS:
        groups = np.split(order, np.flatnonzero(np.diff(leader[rows[order]])) + 1)
        balls = [ball for group in groups for ball in _balls(space, values, group, length)]
    centres, radii = np.array([members[0] for members, _ in balls]), np.array([radius for _, radius in balls])
    for low, high in row_ranges(len(balls), _TILE_ROWS):
        tile = values[centres[low:high]]
        for start, stop in row_ranges(len(balls), _TILE_ROWS, low):
            own, other = leader[rows[centres[low:high]]], leader[rows[centres[start:stop]]]
            if own.min() == own.max() == other.min() == other.max():
                continue
            gaps = space.between(tile, values[centres[start:stop]])
            a, b = np.nonzero((gaps <= (radii[low:high, None] + length) + radii[start:stop]) & (own[:, None] != other))
            sure, a, b = gaps[a, b] <= length, a + low, b + start
            _unite(leader, rows[centres[a[sure]]], rows[centres[b[sure]]])
            for i, j in zip(a[~sure].tolist(), b[~sure].tolist(), strict=True):
                ends = rows[centres[[i]]], rows[centres[[j]]]
                is_apart = i < j and _root(leader, ends[0][0]) != _root(leader, ends[1][0])
                if is_apart and space.between(values[balls[i][0]], values[balls[j][0]]).min() <= length:
                    _unite(leader, *ends)


def _root(leader: np.ndarray, row: int) -> int:
    while leader[row] != row:
        row = leader[row]
    return row


def _balls(space: Space, values: Any, group: np.ndarray, length: float) -> Iterator[tuple[np.ndarray, float]]:
    """The members and the radius of each; the first member is its centre. A ball is either narrow or small."""
    waiting = [group]
    while waiting:
        members = waiting.pop()
        if len(members) <= 2:
            yield from ((members[at : at + 1], 0.0) for at in range(len(members)))
            continue
        own = values[members]
        lengths = space.between(own[:1], own)[0]
        if len(members) <= (_TILE_ROWS if lengths.max() <= 2 * length else _TILE_ROWS // 8):
            yield members, float(lengths.max()) * _SLACK
        else:
            far = int(lengths.argmax())
            waiting += np.array_split(members[np.argsort(space.between(own[far : far + 1], own)[0])], 2)


def _sampled_recall(session: Session, tree: Tree, groups: np.ndarray, keep: np.ndarray, length: float) -> float | None:
    """By brute force, from rows of which half are known duplicates: random rows alone would seldom have a pair."""
    if "recall_rows" not in tree.run.level_record(1):
        log.info("The neighbours were found exactly, so no pair is missed")
        return 1.0
    rng, count = np.random.default_rng(0), int(np.clip(_RECALL_PAIRS // len(keep), *_RECALL_ROWS))
    known = np.flatnonzero(~keep)
    known = rng.choice(known, min(count // 2, len(known)), replace=False)
    sample = distinct(np.append(known, rng.integers(len(keep), size=count - len(known))))
    try:
        asked = tree.run, tree.function, sample, tree.space().take(sample), groups[sample], length
        tasks = [(*asked, start, groups[start:stop]) for start, stop in row_ranges(len(keep), BATCH_ROWS // 4)]
        # The tasks fill the cores already.
        with threadpool_limits(1, "blas"):
            n_found, n_pairs = np.sum(session.compute("recall", _count_pairs, tasks), axis=0)
    except InputError as error:
        log.warning("The recall was not sampled. %s", error)
        return None
    if not n_pairs:
        log.info("None of %s sampled rows has another within the distance", f"{len(sample):,}")
        return None
    log.info("Sampled recall: %.4f, of the %s pairs of %s rows", n_found / n_pairs, f"{n_pairs:,}", f"{len(sample):,}")
    return float(n_found / n_pairs)


def _count_pairs(
    run: Run,
    function: Any,
    sample: np.ndarray,
    values: Any,
    own: np.ndarray,
    length: float,
    start: int,
    groups: np.ndarray,
) -> tuple[int, int]:
    """Of the sample's pairs with the rows from `start` on: those in one group, and all."""
    space, n_found, n_pairs = space_of(run, function), 0, 0
    for low, high in row_ranges(len(groups), 8 * _TILE_ROWS):
        stored = space.take(np.arange(start + low, start + high))
        # In tiles that stay in the cache.
        near = [space.between(values, stored[slice(*span)]) <= length for span in row_ranges(high - low, _TILE_ROWS)]
        a, b = np.divmod(np.flatnonzero(np.hstack(near)), high - low)
        is_pair = sample[a] != start + low + b
        n_found, n_pairs = n_found + int(np.sum(is_pair & (own[a] == groups[low + b]))), n_pairs + int(is_pair.sum())
    return int(n_found), int(n_pairs)
