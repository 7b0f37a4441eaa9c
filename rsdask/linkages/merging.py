"""Merges on a graph of clusters that lies in pieces.

While the graph is large, rounds of merges shrink it: first inside each piece, then across their borders. One task
merges what is left, and refines the clusters' boundaries.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from rsdask.core import graph_linkage
from rsdask.core.agglomeration import Agglomeration, Merges, cheapest_links, joined
from rsdask.core.level import NO_LINK
from rsdask.linkages.levels import merges_once, saved_once
from rsdask.linkages.pieces import GraphPiece, Pieces, contract
from rsdask.neighbours.lookup import look_up
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox
from rsdask.store.arrays import Array


def connected_merges(
    session: Session, stage: str, pieces: Pieces, n_nodes: int, is_exact: bool, balance: int = 1
) -> tuple[Merges, Array]:
    """All merges along edges, at heights vol(a) vol(b) / W(a, b), and the nodes' volumes. Resumable.

    is_exact : the pieces' borders must not change the tree. For that reason too, the size at which one task takes
        over is fixed.
    balance : as for a `Graph`.
    """
    volumes = first = saved_once(session, f"{stage}/volumes-0", _sum_volumes, session, pieces, n_nodes).array("volumes")
    tree, rounds = Agglomeration(n_nodes), 0
    while pieces.n_entries > graph_linkage.EXACT_ENTRIES:
        rounds += 1
        arguments = session, pieces, volumes, balance, not is_exact
        labels = tree.merge(*merges_once(session, f"{stage}/links-{rounds}", _choose_merges, *arguments))
        volumes = saved_once(session, f"{stage}/volumes-{rounds}", _pool_volumes, volumes, labels).array("volumes")
        spent, pieces = pieces, contract(session, f"{stage}/graph-{rounds}", pieces, labels)
        spent.remove()
        del labels
    [rest] = session.compute(f"{stage}/agglomerate", _merge_rest, [(pieces, volumes, balance, session.options.seed)])
    tree.merge(*rest)
    return tree.merges(), first


def _sum_volumes(session: Session, pieces: Pieces, n_nodes: int, stage: str) -> dict[str, np.ndarray]:
    volumes = np.zeros(n_nodes)
    for nodes, totals in session.compute(f"{stage}/sum", Pieces.totals, [(pieces, at) for at in range(len(pieces))]):
        volumes[nodes] = totals
    return {"volumes": volumes}


def _pool_volumes(volumes: Array, labels: np.ndarray, stage: str) -> dict[str, np.ndarray]:
    return {"volumes": np.bincount(labels, volumes.read())}


def _choose_merges(session: Session, pieces: Pieces, volumes: Array, balance: int, inside: bool, stage: str) -> Merges:
    """One round: what the pieces merged by themselves, then the cheapest of the links that they report."""
    found = look_up(session, stage, [partial(pieces.nodes, at) for at in range(len(pieces))], volume=volumes)
    shares = [graph_linkage.EXACT_ENTRIES * size // pieces.n_entries if inside else None for size in pieces.sizes]
    tasks = [(pieces, at, found[at], shares[at], balance, session.options.seed) for at in range(len(pieces))]
    results = session.compute(f"{stage}/link", _link_piece, tasks)
    merged, n_entries = [merges for merges, *_ in results], sum(size for _, size, *_ in results)
    if n_entries > graph_linkage.EXACT_ENTRIES:
        link, cost = np.full(len(volumes), NO_LINK, np.int32), np.zeros(len(volumes))
        is_stale = np.zeros(len(volumes), bool)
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
    return joined(*merged)


def _link_piece(
    pieces: Pieces, number: int, found: Inbox, most_entries: int | None, balance: int, seed: int
) -> tuple[Merges, int, Merges, np.ndarray]:
    """The merges inside a piece, its entries after them, its clusters' best links, and which of those leave it."""
    piece = pieces.piece(number)
    graph, names = replace(piece.graph(found.columns("volume")[0]), balance=balance), piece.nodes
    is_own = np.diff(graph.starts) > 0
    del piece
    merges = Merges.none()
    if most_entries is not None:
        merges, graph, members = graph_linkage.merge_inside(graph, names, most_entries, seed)
        names, is_own = names[members], is_own[members]
        if len(merges.heights):
            pieces.save_merged(number, GraphPiece(names, graph.starts, graph.neighbours, graph.weights))
    link, cost = graph.best_neighbours(seed, names)
    linked = np.flatnonzero(link != NO_LINK)
    return merges, graph.n_entries, Merges(names[linked], names[link[linked]], cost[linked]), ~is_own[link[linked]]


def _merge_rest(pieces: Pieces, volumes: Array, balance: int, seed: int) -> Merges:
    return graph_linkage.refined_merges(replace(pieces.whole(np.array(volumes.read())), balance=balance), seed)
