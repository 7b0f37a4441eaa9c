"""The neighbour graph that a run has kept: as a matrix, and as the ground for queries whose tasks take a shard each."""

from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

import numpy as np

from rsdask.errors import InputError
from rsdask.neighbours.kept import KeptGraph
from rsdask.options import Resources
from rsdask.runtime.budget import Demand, share_memory
from rsdask.runtime.session import Session
from rsdask.store.folder import Folder
from rsdask.tree.stored import Tree
from rsdask.tree.workers import query_session

if TYPE_CHECKING:
    from scipy import sparse

# What a task holds for each place in a shard's lists.
_ENTRY_BYTES = 36
# The matrix and the arrays that it is made from.
_MATRIX_ENTRY_BYTES = 16


def has_graph(tree: Tree) -> bool:
    return bool(tree.options.get("network")) or KeptGraph.open(tree.run) is not None


def kept_graph(tree: Tree, purpose: str) -> KeptGraph:
    tree.require_complete(purpose)
    if (graph := KeptGraph.open(tree.run)) is not None:
        return graph
    if tree.options["linkage"] != "graph":
        why, cure = f"--linkage {tree.options['linkage']} makes none", "with --linkage graph and --overwrite"
    elif tree.options.get("discard_graph"):
        why, cure = "this run discarded it", "with --overwrite and without --discard-graph"
    else:
        why, cure = "the release that wrote this store kept none", "with --overwrite"
    raise InputError(
        f"{purpose} needs the neighbour graph, and {why}.", f"Run `rsdask run` again {cure}.", kind="no-graph"
    )


def graph_session(
    tree: Tree, graph: KeptGraph | None, resources: Resources, held_bytes: int, place: Folder | None = None
) -> AbstractContextManager[Session]:
    """With room for a shard in each task."""
    n_entries = graph.k * max(len(graph.array("ids", at)) for at in range(graph.n_shards)) if graph else 0
    return query_session(tree, resources, held_bytes, place, _ENTRY_BYTES * n_entries)


def neighbour_matrix(tree: Tree, resources: Resources) -> "sparse.csr_matrix":
    """By input position. A network gives its own weighted edges."""
    from scipy import sparse

    if (network := tree.network()) is not None:
        return sparse.csr_matrix(network)
    graph, space = kept_graph(tree, "neighbours()"), tree.space()
    share_memory(Demand(_MATRIX_ENTRY_BYTES * graph.n_rows * graph.k * (1 + 3 * graph.has_copies)), resources)
    neighbours = np.full((graph.n_rows, graph.k), -1, graph.array("ids", 0).dtype)
    distances = np.full(neighbours.shape, np.inf, np.float32)
    for at in range(graph.n_shards):
        ids, listed, lengths = graph.shard(at)
        distances = distances.astype(np.result_type(distances, lengths), copy=False)
        neighbours[ids], distances[ids] = listed, space.in_metric_units(lengths)
    if graph.has_copies:
        neighbours, distances = _with_copies(neighbours, distances, graph.array("first").read())
    listed, n_positions = (neighbours >= 0) & np.isfinite(distances), tree.names.n_input_rows
    counts, columns = np.zeros(n_positions + 1, np.int64), neighbours[listed]
    counts[1:][tree.positions(np.arange(graph.n_rows))] = listed.sum(axis=1)
    columns = tree.positions(columns) if tree.names.n_dropped else columns
    return sparse.csr_matrix((distances[listed], columns, np.cumsum(counts)), (n_positions, n_positions))


def _with_copies(neighbours: np.ndarray, distances: np.ndarray, first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The k nearest of all rows, from those among distinct rows: a row's own copies, then each neighbour with its."""
    (n_rows, k), rows = neighbours.shape, np.arange(len(first))
    members, counts = np.argsort(first, kind="stable"), np.append(np.bincount(first, minlength=n_rows), 0)
    starts, rank = np.cumsum(counts) - counts, np.empty(n_rows, np.int64)
    rank[members] = rows - starts[first[members]]
    # Where each row has got to: the group that it is listing (0 is its own), and how many of it are listed.
    group, used = np.zeros(n_rows, np.int64), np.zeros(n_rows, np.int64)
    leader, left, length = first.astype(np.int64), counts[first] - 1, np.zeros(n_rows, distances.dtype)
    found, lengths = np.full_like(neighbours, -1), np.full_like(distances, np.inf)
    for place in range(k):
        spent = np.flatnonzero(used >= left)
        at = first[spent], group[spent]
        leader[spent], length[spent], used[spent] = neighbours[at], distances[at], 0
        group[spent], left[spent] = group[spent] + 1, counts[leader[spent]]
        have = np.flatnonzero(leader >= 0)
        # Each copy begins with the one after it, so that the copies of a row stay connected.
        offset = (used + np.where(group == 0, rank + 1, 0))[have] % counts[leader[have]]
        found[have, place], lengths[have, place] = members[starts[leader[have]] + offset], length[have]
        used += 1
    return found, lengths
