"""Graph linkage above a committed first level.

The kNN graph becomes a weighted graph of level 1's clusters. While that is large, rounds of merges shrink it: first
inside each piece, then across their borders. One task merges what is left, and refines the clusters' boundaries.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rsdask.core import graph_linkage
from rsdask.core.agglomeration import Agglomeration, Merges, cheapest_links, cut, first_members
from rsdask.core.islands import absorb_islands
from rsdask.core.level import NO_LINK
from rsdask.core.suggestion import PARTS_GAP
from rsdask.linkages import ward
from rsdask.linkages.levels import merges_once
from rsdask.linkages.pieces import Piece, Pieces, contract
from rsdask.linkages.weights import weigh
from rsdask.neighbours.lookup import ROW_BYTES, look_up
from rsdask.neighbours.sizing import USUAL_NEIGHBOURS, neighbour_count, part_rows
from rsdask.options import Options
from rsdask.runtime.costs import StageCost, shuffle_cost
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import FAN_OUT, Inbox
from rsdask.search.kdtree import TREE_FEATURES
from rsdask.spaces.clusters import SHRINK, cluster_sizes
from rsdask.spaces.space import Space
from rsdask.store.arrays import Array

# The span of heights over which the parts that nothing connects are joined.
_PARTS_SPAN = 0.25
# The working memory of refining, for each entry of the graph.
_REFINING_BYTES = 64


def least_task_bytes(n_rows: int, n_features: int) -> int:
    refining = _REFINING_BYTES * min(graph_linkage.EXACT_ENTRIES, 2 * USUAL_NEIGHBOURS * n_rows)
    return max(refining, ward.least_task_bytes(n_rows, n_features))


def costs(options: Options, task_bytes: int, n_rows: int, n_features: int, n_shards: int) -> Iterator[StageCost]:
    """Of the stages from the kNN "graph" to the merges among its connected clusters."""
    k, n_ranges = neighbour_count(n_rows, options), -(-n_rows // part_rows(ROW_BYTES, task_bytes, options))
    # In few dimensions, most of a row's edges lead to the same few clusters, and the search is exact.
    is_flat = 0 < n_features <= TREE_FEATURES
    n_edges, lists = n_rows * k * (0.2 if is_flat else 0.7), n_rows * k * (12 if is_flat else 8)
    yield shuffle_cost("lookup", 32 * n_rows, n_shards, n_ranges, task_bytes)
    yield StageCost("lookup", n_shards + n_ranges, read=n_rows * (4 * k + 32), written=4 * n_rows)
    yield StageCost("weigh", n_shards, 48 * k * n_rows / n_shards, lists, kept_bytes(options, n_rows))
    yield replace(
        shuffle_cost("edges", 12 * n_edges, n_shards, min(n_shards, FAN_OUT), task_bytes), frees=("graph", "lookup")
    )
    pieces = 8 * 1.4 * n_edges + 20 * SHRINK * n_rows
    yield StageCost("sum", n_shards, 2 * 56 * n_edges / n_shards, 0, pieces, {"pieces": pieces}, ("edges",))
    # An exact tree contracts the whole graph round by round; an approximate one shrinks it inside the pieces.
    rewritten = 2 * pieces * (is_flat or options.search == "exact")
    yield StageCost(
        "link", 3 * n_shards, 0, pieces + 2 * rewritten + 24 * n_rows, rewritten + 24 * n_rows, frees=("pieces",)
    )
    yield StageCost("agglomerate", 1, least_task_bytes(n_rows, 0))


def kept_bytes(options: Options, n_rows: int) -> int:
    """Of the neighbour graph in the finished store."""
    return 0 if options.discard_graph else n_rows * (8 * neighbour_count(n_rows, options) + 16)


def first_level_neighbours(space: Space) -> int:
    return neighbour_count(space.run.input_record()["n_rows"] - space.copies().n_copies, space.options)


def all_merges(space: Space, stage: str) -> Merges:
    """Among the clusters of level 1, at heights log(1 + vol(a) vol(b) / (W(a, b) V)). Resumable.

    Without centroids, islands stay as they are, and parts that nothing connects join at an infinite height.
    """
    merges = merges_once(space.session, f"{stage}/connected", _connected_merges, space)
    sizes = cluster_sizes(space.run, 1)
    if space.has_centroids:
        merges = absorb_islands(merges, sizes, partial(_nearest_hosts, space, f"{stage}/islands", sizes))
    np.log1p(merges.heights, out=merges.heights)
    if len(merges.heights) == len(sizes) - 1:
        return merges
    parts = cut(len(sizes), merges, 1)
    member = first_members(parts)
    if space.has_centroids:
        centroids = space.centroids(f"{stage}/parts/means-0", parts)
        a, b, heights = ward.merge_centroids(space.session, f"{stage}/parts", centroids, np.bincount(parts, sizes))
        floor = merges.heights.max(initial=0) + PARTS_GAP
        joins = Merges(member[a], member[b], floor + _PARTS_SPAN * heights / (heights[-1] or 1))
    else:
        joins = Merges(member[:-1], member[1:], np.full(len(member) - 1, np.inf))
    del sizes, parts
    return Merges(*map(np.concatenate, zip(merges, joins, strict=True)))


def _nearest_hosts(
    space: Space, stage: str, sizes: np.ndarray, groups: np.ndarray, wanted: np.ndarray, hosts: np.ndarray
) -> np.ndarray:
    if space.is_euclidean:
        hosts = hosts[np.argsort(-np.bincount(groups, sizes)[hosts], kind="stable")[: ward.EXACT_NODES]]
    return space.centroids(stage, groups).nearest(space.session, stage, wanted, hosts)


def _connected_merges(space: Space, work: str) -> Merges:
    """The size at which one task takes over is fixed, so that the memory allowed cannot change an exact tree."""
    session, level = space.session, space.run.level_record(1)
    pieces = weigh(space, f"{work}/graph-0", first_level_neighbours(space))
    volumes = _volumes_once(session, f"{work}/volumes-0", _sum_volumes, session, pieces, level["n_clusters"])
    # Merges inside pieces depend on where their borders lie, which an exact tree must not.
    tree, rounds, inside = Agglomeration(level["n_clusters"]), 0, "recall_rows" in level
    while pieces.n_entries > graph_linkage.EXACT_ENTRIES:
        rounds += 1
        labels = tree.merge(
            *merges_once(session, f"{work}/links-{rounds}", _choose_merges, session, pieces, volumes, inside)
        )
        volumes = _volumes_once(session, f"{work}/volumes-{rounds}", _pool_volumes, volumes, labels)
        spent, pieces = pieces, contract(session, f"{work}/graph-{rounds}", pieces, labels)
        spent.remove()
        del labels
    tree.merge(*session.compute(f"{work}/agglomerate", _merge_rest, [(pieces, volumes, session.options.seed)])[0])
    merges = tree.merges()
    np.divide(merges.heights, volumes.read().sum() or 1, out=merges.heights)
    return merges


def _volumes_once(session: Session, stage: str, find: Callable[..., np.ndarray], *arguments: Any) -> Array:
    folder = session.scratch(stage) / "volumes"
    session.once(stage, lambda work: len(Array.save(folder, find(*arguments, work))))
    return Array.open(folder)


def _sum_volumes(session: Session, pieces: Pieces, n_nodes: int, stage: str) -> np.ndarray:
    volumes = np.zeros(n_nodes)
    for nodes, totals in session.compute(f"{stage}/sum", Pieces.totals, [(pieces, at) for at in range(len(pieces))]):
        volumes[nodes] = totals
    return volumes


def _pool_volumes(volumes: Array, labels: np.ndarray, stage: str) -> np.ndarray:
    return np.bincount(labels, volumes.read())


def _choose_merges(session: Session, pieces: Pieces, volumes: Array, inside: bool, stage: str) -> Merges:
    """One round: what the pieces merged by themselves, then the cheapest of the links that they report."""
    found = look_up(session, stage, [partial(pieces.nodes, at) for at in range(len(pieces))], volume=volumes)
    shares = [graph_linkage.EXACT_ENTRIES * size // pieces.n_entries if inside else None for size in pieces.sizes]
    tasks = [(pieces, at, found[at], shares[at], session.options.seed) for at in range(len(pieces))]
    results = session.compute(f"{stage}/link", _link_piece, tasks)
    merged, n_entries = [merges for merges, *_ in results], sum(size for _, size, *_ in results)
    if n_entries > graph_linkage.EXACT_ENTRIES:
        link, cost, is_stale = (
            np.full(len(volumes), NO_LINK, np.int32),
            np.zeros(len(volumes)),
            np.zeros(len(volumes), bool),
        )
        for a, b, _ in merged:
            is_stale[a] = is_stale[b] = True
        while results:
            _, _, (nodes, targets, costs), crosses = results.pop()
            link[nodes], cost[nodes] = targets, costs
            # A link to a cluster of another piece is void if that has merged meanwhile.
            link[nodes[crosses & is_stale[targets]]] = NO_LINK
        nodes = cheapest_links(link, cost, graph_linkage.COARSE_SHARE)
        merged.append(Merges(nodes, link[nodes], cost[nodes]))
        del link, cost
    return Merges(*map(np.concatenate, zip(*merged, strict=True)))


def _link_piece(
    pieces: Pieces, number: int, found: Inbox, most_entries: int | None, seed: int
) -> tuple[Merges, int, Merges, np.ndarray]:
    """The merges inside a piece, its entries after them, its clusters' best links, and which of those leave it."""
    piece = pieces.piece(number)
    graph, names = piece.graph(found.columns("volume")[0]), piece.nodes
    is_own = np.diff(graph.starts) > 0
    del piece
    merges = Merges(names[:0], names[:0], np.empty(0))
    if most_entries is not None:
        merges, graph, members = graph_linkage.merge_inside(graph, names, most_entries, seed)
        names, is_own = names[members], is_own[members]
        if len(merges.heights):
            pieces.save_merged(number, Piece(names, graph.starts, graph.neighbours, graph.weights))
    link, cost = graph.best_neighbours(seed, names)
    linked = np.flatnonzero(link != NO_LINK)
    return merges, graph.n_entries, Merges(names[linked], names[link[linked]], cost[linked]), ~is_own[link[linked]]


def _merge_rest(pieces: Pieces, volumes: Array, seed: int) -> Merges:
    return graph_linkage.refined_merges(pieces.whole(np.array(volumes.read())), seed)
