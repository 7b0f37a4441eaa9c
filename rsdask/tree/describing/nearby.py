"""The neighbours of one stored row."""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rsdask.errors import InputError
from rsdask.neighbours.kept import KeptGraph
from rsdask.options import COORDINATE_METRICS, Resources
from rsdask.spaces.queries import Limits, blocks_of
from rsdask.tree.stored import Tree
from rsdask.tree.walking import members_of, places_holding

log = logging.getLogger(__name__)


class Nearby(NamedTuple):
    """rows : nearest first. values : in `unit`; NaN if unknown. title : how they were found."""

    rows: np.ndarray
    values: np.ndarray
    unit: str
    title: str


def nearby_rows(tree: Tree, row: int, count: int, resources: Resources) -> Nearby:
    if (network := tree.network()) is not None:
        edges = network[[row]]
        best = np.argsort(-edges.data, kind="stable")[:count]
        return Nearby(edges.indices[best], edges.data[best], "weight", f"The strongest of {edges.nnz:,} edges")
    if (graph := KeptGraph.open(tree.run)) is not None:
        return _from_graph(tree, graph, row, count)
    if tree.source["n_features"] is not None and tree.options["metric"] in COORDINATE_METRICS:
        try:
            return _by_scanning(tree, row, count, Limits.of(resources))
        except InputError as error:
            if tree.source.get("reference") is None:
                raise
            log.warning("%s Meanwhile neighbours come from the tree alone.", error)
    return _by_tree(tree, row, count)


def _from_graph(tree: Tree, graph: KeptGraph, row: int, count: int) -> Nearby:
    """The graph lists only the first of equal rows, so this row's own copies are put in front."""
    first, copies = row, np.empty(0, np.int64)
    if graph.has_copies:
        firsts = graph.array("first")
        first = int(firsts.read(row, row + 1)[0])
        copies = places_holding(firsts.chunks(), first)
        copies = copies[copies != row][:count]
    shard = int(graph.array("home").read(first, first + 1)[0])
    at = int(np.searchsorted(graph.array("ids", shard).read(), first))
    rows, lengths = (graph.array(name, shard).read(at, at + 1)[0] for name in ("neighbours", "distances"))
    distances = np.concatenate([np.zeros(len(copies)), tree.space().in_metric_units(lengths[rows >= 0])])
    return Nearby(np.concatenate([copies, rows[rows >= 0]])[:count], distances[:count], "distance", "Nearest rows")


def _by_scanning(tree: Tree, row: int, count: int, limits: Limits) -> Nearby:
    space = tree.row_space()
    own, rows, lengths = space.take(np.array([row])), np.empty(0, np.int64), np.empty(0)
    for start, block in blocks_of(space.rows, space.block_rows(Limits(limits.work_bytes // 4, 1))):
        rows = np.append(rows, start + np.arange(block.shape[0]))
        lengths = np.append(lengths, space.between(own, block))
        best = np.argsort(lengths, kind="stable")[: count + 1]
        best = best[rows[best] != row][:count]
        rows, lengths = rows[best], lengths[best]
    return Nearby(rows, space.in_metric_units(lengths), "distance", "Nearest rows")


def _by_tree(tree: Tree, row: int, count: int) -> Nearby:
    """Its fellows at each level in turn."""
    found = {row: None}
    for level in range(1, len(tree.counts) + 1):
        cut = replace(tree.cut(level), numbers=None)
        positions = members_of(cut, int(cut.of_rows(np.array([row]))[0]))[: 2 * count]
        found |= dict.fromkeys((positions - np.searchsorted(tree.dropped, positions)).tolist())
        if len(found) > count:
            break
    rows = np.array(list(found)[1 : count + 1], np.int64)
    return Nearby(rows, np.full(len(rows), np.nan), "", "Nearest in the tree")
