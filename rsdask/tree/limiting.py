"""The clusters of a cut, held within a least and a greatest size."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rsdask.core.agglomeration import merges_between
from rsdask.core.cuts import linked_groups, merge_order, number_by_first
from rsdask.core.level import NO_LINK
from rsdask.core.sizes import Relatives, can_share, find_relatives, merged_sizes
from rsdask.errors import InputError
from rsdask.options import Resources
from rsdask.runtime.budget import Demand, share_memory
from rsdask.store.arrays import row_ranges
from rsdask.store.weights import size_text
from rsdask.tree.stored import BATCH_ROWS, Cut, Tree

log = logging.getLogger(__name__)

# The rows that may be read to tell how near clusters are, and the most of them from one cluster.
_WITNESSES, _MOST_EACH = 4096, 16
# A level, with what ordering its merges takes.
_NODE_BYTES = 64

# Takes a cluster and some others; returns a remoteness for each of those.
_Remoteness = Callable[[int, np.ndarray], np.ndarray]


def within_limits(cut: Cut, least: float, most: float, resources: Resources) -> Cut:
    """Works on the nodes of the lowest level that it must divide, so that rows are held only if they come apart."""
    tree, sizes = cut.tree, cut.tree.node_sizes(cut.number, cut.weights.read(0, cut.tree.n_rows))
    if cut.weights.array and (heaviest := sizes[0].max()) > most:
        raise InputError(
            f"A row weighs {size_text(heaviest)}, and cannot be divided.", "Give a --max-size of at least that."
        )
    # A level is opened if a node of the one above is too large.
    lowest = next((at for at in range(1, cut.number) if sizes[at].max() > most), cut.number)
    held = cut.held_bytes + sum(size.nbytes for size in sizes[1:])
    share_memory(Demand(held + _NODE_BYTES * tree.n_nodes(lowest)), resources)
    labels = _split_large(cut, sizes, lowest, most) if most < cut.weights.total else cut.of_nodes()
    totals = np.bincount(labels, sizes[lowest - 1])
    del sizes
    split = _shaped(tree, lowest, labels)
    return split if totals.min() >= least else _join_small(split, totals, least, most, resources)


def _shaped(tree: Tree, number: int, labels: np.ndarray) -> Cut:
    return Cut(tree, number, int(labels.max()) + 1, labels)


def _split_large(cut: Cut, sizes: list[np.ndarray], lowest: int, most: float) -> np.ndarray:
    """The cluster of each node of level `lowest`, once no merge makes over `most` rows."""
    tree, labels = cut.tree, np.zeros(1, cut.dtype)
    for at in range(cut.number, lowest - 1, -1):
        is_open = np.ones(1, bool) if at == cut.number else sizes[at] > most
        level = tree.level(at)
        nodes = merge_order(level)
        if at == cut.number:
            nodes, inherited, inside = nodes[: level.n_nodes - cut.n_clusters], labels[0], is_open[0]
        else:
            inherited, inside = labels[level.parent], is_open[level.parent]
            nodes = nodes[inside[nodes]]
        nodes = nodes[merged_sizes(nodes, level.link[nodes], sizes[at - 1]) <= most]
        link = np.full_like(level.link, NO_LINK)
        link[nodes] = level.link[nodes]
        labels = number_by_first(np.where(inside, linked_groups(link) + labels.max() + 1, inherited))
    return labels


def _join_small(cut: Cut, sizes: np.ndarray, least: float, most: float, resources: Resources) -> Cut:
    """The cut's clusters are subtrees, of these sizes."""
    tree, labels = cut.tree, cut.of_nodes()
    merges = merges_between(tree.levels(cut.number), labels)
    relatives = find_relatives(merges.a, merges.b, sizes, least)
    pools = replace(cut, by_node=relatives.pool.astype(labels.dtype)[labels])
    sizes = np.bincount(relatives.pool, sizes, len(sizes))
    hosts = _hosts(relatives, sizes, least, most, partial(_remoteness, pools))
    joined = replace(cut, by_node=hosts.astype(labels.dtype)[pools.of_nodes()])
    if sizes.max() <= most:
        return _shaped(tree, cut.number, number_by_first(joined.of_nodes()))
    share_memory(Demand(_NODE_BYTES * tree.n_rows), resources)
    order = relatives.order[sizes[relatives.order] > 0]
    return _shaped(tree, 1, number_by_first(_recut(tree, joined.of_range(0, tree.n_rows), order, sizes, least, most)))


def _hosts(
    relatives: Relatives, sizes: np.ndarray, least: float, most: float, measure: Callable[[], _Remoteness | None]
) -> np.ndarray:
    """For each pool, itself or the large one that it joins: its sibling's nearest with room. Updates `sizes`."""
    hosts, places = np.arange(len(sizes)), np.flatnonzero(sizes[relatives.order] >= least)
    large, spans = relatives.order[places], np.searchsorted(places, relatives.spans)
    remoteness = measure() if np.any(spans[:, 1] - spans[:, 0] > 1) else None
    for small, (start, stop) in zip(relatives.small.tolist(), spans.tolist(), strict=True):
        host = large[stop - 1]
        if stop - start > 1:
            candidates = large[start:stop]
            roomy = candidates[sizes[candidates] + sizes[small] <= most]
            candidates = roomy if len(roomy) else candidates
            host = candidates[np.argmin(sizes[candidates] if remoteness is None else remoteness(small, candidates))]
        hosts[small], sizes[host], sizes[small] = host, sizes[host] + sizes[small], 0
    return hosts


def _remoteness(cut: Cut) -> _Remoteness | None:
    """The mean distance between a few rows of each cluster. None if there are too many, or no distances."""
    tree, sizes = cut.tree, cut.sizes(weighed=False)
    if (network := tree.network()) is not None:
        return _network_remoteness(network, cut.of_range(0, tree.n_rows), sizes)
    if not (each := min(_MOST_EACH, _WITNESSES // int(np.count_nonzero(sizes)))):
        return None
    counts = np.minimum(sizes, each)
    clusters, starts = np.repeat(np.arange(len(sizes)), counts), np.cumsum(counts) - counts
    spaced = (np.arange(len(clusters)) - starts[clusters]) * sizes[clusters] // counts[clusters]
    rows, space = _members_at(cut, clusters, spaced), tree.distance_space()
    try:
        values = space.take(rows)
    except InputError as error:
        log.warning("%s Meanwhile a small cluster joins the smallest of its nearest relatives.", error)
        return None

    def remoteness(cluster: int, others: np.ndarray) -> np.ndarray:
        theirs = np.flatnonzero(np.isin(clusters, others))
        means = space.between(values[starts[cluster] : starts[cluster] + counts[cluster]], values[theirs]).mean(axis=0)
        return np.bincount(clusters[theirs], means)[others] / counts[others]

    return remoteness


def _members_at(cut: Cut, clusters: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """For each of `clusters`, the row that has this rank among its members."""
    rows, seen = np.empty(len(clusters), np.int64), np.zeros(cut.n_clusters, np.int64)
    for start, stop in row_ranges(cut.tree.n_rows, BATCH_ROWS):
        labels = cut.of_range(start, stop).astype(np.min_scalar_type(cut.n_clusters))
        counts, places = np.bincount(labels, minlength=len(seen)), ranks - seen[clusters]
        here = (places >= 0) & (places < counts[clusters])
        rows[here] = start + np.argsort(labels, kind="stable")[((np.cumsum(counts) - counts)[clusters] + places)[here]]
        seen += counts
    return rows


def _network_remoteness(network: Any, labels: np.ndarray, sizes: np.ndarray) -> _Remoteness:
    from scipy import sparse

    members = sparse.csr_array((np.ones(len(labels)), labels, np.arange(len(labels) + 1)))
    between = sparse.csr_array(members.T @ network @ members)

    def remoteness(cluster: int, others: np.ndarray) -> np.ndarray:
        weights, span = np.zeros(len(sizes)), slice(*between.indptr[cluster : cluster + 2])
        weights[between.indices[span]] = between.data[span]
        return -weights[others] / sizes[others]

    return remoteness


def _recut(
    tree: Tree, labels: np.ndarray, order: np.ndarray, sizes: np.ndarray, least: float, most: float
) -> np.ndarray:
    """Cut each cluster that has grown too large into equal parts, with as many of its neighbours as that takes."""
    # Weighted rows fall into parts that are only about equal.
    slack = 0 if tree.weights.array is None else min(tree.weights.array.read().max(), (most - least) / 3)

    def fits(total: float) -> bool:
        return least <= total <= most or can_share(total, least + slack, most - slack)

    runs: list[list[int]] = []
    totals: list[float] = []
    for cluster in order.tolist():
        if not totals or fits(totals[-1]):
            runs.append([])
            totals.append(0)
        runs[-1].append(cluster)
        totals[-1] += sizes[cluster]
    while totals[1:] and not fits(totals[-1]):
        runs[-2:], totals[-2:] = [runs[-2] + runs[-1]], [totals[-2] + totals[-1]]
    run_of, place, total = np.zeros(len(sizes), np.int64), np.zeros(len(sizes), np.int64), np.array(totals)
    run_of[order], place[order] = np.repeat(np.arange(len(runs)), list(map(len, runs))), np.arange(len(order))
    rows = np.flatnonzero((total > most)[run_of][labels])
    ancestors = [rows.astype(labels.dtype)]
    for number in range(1, len(tree.counts)):
        ancestors.append(tree.parent(number).read()[ancestors[-1]])
    rows = rows[np.lexsort([*ancestors[1:], place[labels[rows]]])]
    run, parts, weights = run_of[labels[rows]], np.ceil(total / most).astype(np.int64), tree.weights.take(rows)
    before = np.cumsum(weights) - weights
    before -= before[np.searchsorted(run, run)]
    while True:
        firsts = np.cumsum(parts) - parts
        part = firsts[run] + np.minimum(before * parts[run] // total[run], parts[run] - 1).astype(np.int64)
        made = np.bincount(part, weights)[part]
        if made.min() < least:
            raise InputError("No division of these weighted rows within both limits was found.", "Widen the limits.")
        if made.max() <= most:
            break
        crowded = np.unique(run[made > most])
        parts[crowded] += 1 + parts[crowded] // 16
    labels = firsts[run_of].astype(labels.dtype)[labels]
    labels[rows] = part
    return labels
