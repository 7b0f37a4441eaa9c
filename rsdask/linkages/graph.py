"""Graph linkage, from the rows' neighbour graph to committed levels.

1. The rows link as in the paper. Those trees are the *leaves*, and merge by the weight of the edges between them.
2. The clusters that persist in that draft are the suggested ones.
3. Single rows move to the cluster that their neighbours favour, and level 1 links each row within its cluster.
4. The draft's merges inside the clusters come first, and then those of an overview of the clusters.
"""

from functools import partial
from typing import Any

import numpy as np

from rsdask.core import graph_linkage
from rsdask.core.agglomeration import Merges, cut, grafted, joined
from rsdask.core.persistence import Leaves, persistent_clusters
from rsdask.core.suggestion import Suggestions, are_distinct
from rsdask.linkages import first_level, overview, ward
from rsdask.linkages.levels import Saved, commit_links, commit_merges, saved_once, tree_stage
from rsdask.linkages.merging import connected_merges
from rsdask.linkages.weights import GraphSource, RowGraph, cluster_graph, sum_leaves, weigh
from rsdask.neighbours.graph import NeighbourGraph
from rsdask.neighbours.kept import KeptGraph
from rsdask.neighbours.sizing import EDGE_BYTES, USUAL_NEIGHBOURS, neighbour_count
from rsdask.options import Options
from rsdask.runtime.costs import Cost
from rsdask.search.kdtree import TREE_FEATURES
from rsdask.spaces.space import SearchedSpace
from rsdask.store.run import NEIGHBOURS

# What the coordinator needs beyond the forest: the suggested cut weighs every merge.
COORDINATOR_ROW_BYTES = 24
# The working memory of refining, for each entry of the graph.
_REFINING_BYTES = 64


def commit_levels(space: SearchedSpace) -> Suggestions:
    """Commit the missing levels. Resumable."""
    tree = saved_once(space.session, tree_stage(space), _search_and_link, space)
    if len((merges := tree.merges()).heights):
        commit_merges(space.session, merges)
    return Suggestions(**tree.notes)


def _search_and_link(space: SearchedSpace, work: str) -> dict[str, Any]:
    merges, suggestions = link_rows(space, work, search_and_keep(space, work))
    return merges._asdict() | suggestions._asdict()


def search_and_keep(space: SearchedSpace, stage: str) -> NeighbourGraph:
    """The rows' graph, which becomes a part of the run unless it is to be discarded. Resumable."""
    n_distinct = space.run.input_record()["n_rows"] - space.copies().n_copies
    graph = space.neighbours(1, neighbour_count(n_distinct, space.options))
    if not (space.options.discard_graph or space.run.has_part(NEIGHBOURS)):
        _keep(space, f"{stage}/kept", graph)
    return graph


def link_rows(space: SearchedSpace, stage: str, graph: NeighbourGraph) -> tuple[Merges, Suggestions]:
    """Commit level 1, unless the run has one, and find all merges among its clusters. Resumable."""
    session, is_exact = space.session, "recall_rows" not in graph.record
    source = GraphSource(partial(_distances, graph), graph.n_shards, graph.radius, graph.home, space.copies().counts)
    # Without centroids, even the faintest edge is all that joins two parts.
    # An approximate graph depends on the order of the rows anyway, so its ties do not matter.
    rows = weigh(session, f"{stage}/rows", source, least=0 if space.has_centroids else 1, minds_ties=is_exact)
    leaves = saved_once(session, f"{stage}/leaves", first_level.find_leaves, space, rows, graph)
    draft = saved_once(session, f"{stage}/draft", _draft, space, rows, leaves, graph.k, is_exact)
    placed = saved_once(session, f"{stage}/votes", first_level.move_rows, space, rows, leaves.array("leaf"), draft)
    if space.run.n_levels() == 0:
        links = first_level.find_links(session, f"{stage}/links", rows, graph, placed.array("label"))
        commit_links(space, 1, links, graph.record | first_level.passed_over(graph, links[0], space.unit))
    hosts = first_level.hosts(space.run, placed.array("leaf"))
    if len(hosts) == 1:
        return Merges.none(), Suggestions([1], None)
    return _assemble(space, stage, rows, draft, hosts, graph.k, is_exact)


def _distances(graph: NeighbourGraph, number: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    ids, neighbours, squared = graph.shard(number)
    return ids, neighbours, np.sqrt(squared.clip(0), dtype=np.float64)


def _keep(space: SearchedSpace, stage: str, graph: NeighbourGraph) -> None:
    copies = space.copies()
    kept = KeptGraph(space.run.part(NEIGHBOURS), graph.n_rows, graph.k, graph.n_shards, copies.counts is not None)
    tasks = [(kept, graph, at, space.unit) for at in range(graph.n_shards)]
    space.session.map(f"{stage}/lists/keep", _keep_shard, tasks)
    kept.commit(space.session, stage, graph, copies, space.unit)


def _keep_shard(kept: KeptGraph, graph: NeighbourGraph, number: int, unit: float) -> None:
    kept.save_shard(number, graph.shard(number), unit)


def _draft(space: SearchedSpace, rows: RowGraph, leaves: Saved, k: int, is_exact: bool, work: str) -> dict[str, Any]:
    """The merges inside the suggested clusters, each leaf's cluster, and the sums over each cluster."""
    session, by_row, n_leaves = space.session, leaves.array("leaf"), leaves.notes["n_leaves"]
    pieces = cluster_graph(session, f"{work}/graph-0", rows, by_row, n_leaves)
    merges, volumes = connected_merges(session, work, pieces, n_leaves, is_exact)
    sums = saved_once(session, f"{work}/leaves", lambda at: sum_leaves(session, at, rows, by_row, n_leaves)._asdict())
    with session.timing(f"{work}/suggest"):
        is_inside, suggestions = persistent_clusters(merges, volumes.read, sums.__getitem__, k)
    merges = merges.only(is_inside)
    clusters = cut(n_leaves, merges, 1)
    totals = {name: np.bincount(clusters, sums[name]) for name in Leaves._fields}
    notes = {"suggestions": suggestions, "volume": float(volumes.read().sum()) or 1.0}
    return merges._asdict() | totals | notes | {"cluster": clusters}


def _assemble(
    space: SearchedSpace, stage: str, rows: RowGraph, draft: Saved, hosts: np.ndarray, k: int, is_exact: bool
) -> tuple[Merges, Suggestions]:
    """hosts : the leaf whose place each cluster of level 1 takes. A height is log(1 + cost / the graph's volume)."""
    clusters = draft["cluster"][hosts]
    inside = grafted(draft.merges(), len(draft.array("cluster")), hosts)
    is_left = np.bincount(clusters, minlength=len(draft.array("sizes"))) > 0
    groups = (np.cumsum(is_left, dtype=np.int32) - np.int32(1))[clusters]
    del clusters
    # A cluster goes by its member with the first host, which the order of the rows cannot change.
    by_host = np.argsort(hosts, kind="stable").astype(np.int32)
    members = by_host[np.unique(groups[by_host], return_index=True)[1]]
    del by_host
    sums = Leaves(*(draft[name][is_left] for name in Leaves._fields))
    copies, above = overview.relate(space, f"{stage}/overview", rows, groups, sums, k, is_exact)
    if len(copies.a):
        # A group of near copies joins its cluster as soon as it has formed, so that no finer cut is spent on it.
        formed = np.zeros(len(members))
        np.maximum.at(formed, groups[inside.a], inside.heights)
        inside = joined(inside, copies._replace(heights=formed[copies.a]).among(members)).by_height()
    np.log1p(inside.heights / draft.notes["volume"], out=inside.heights)
    above = above._replace(heights=above.heights + inside.heights.max(initial=0))
    (_, *others), has_structure = draft.notes["suggestions"]
    cuts = [len(above.heights) + 1]
    cuts += [count for count in others if count <= len(hosts) and are_distinct(count, cuts)]
    return joined(inside, above.among(members)), Suggestions(cuts, has_structure)


def least_task_bytes(n_rows: int, n_features: int) -> int:
    refining = _REFINING_BYTES * min(graph_linkage.EXACT_ENTRIES, 2 * USUAL_NEIGHBOURS * n_rows)
    return max(refining, ward.least_task_bytes(n_rows, n_features))


def cost(options: Options, task_bytes: int, n_rows: int, n_features: int) -> Cost:
    """From the kNN graph to the last merge."""
    n_entries = n_rows * neighbour_count(n_rows, options)
    # In few dimensions, most of a row's edges lead to the same few clusters.
    edges = n_entries * (0.2 if 0 < n_features <= TREE_FEATURES else 0.7)
    task = max(min(EDGE_BYTES * n_entries, task_bytes / 3), least_task_bytes(n_rows, 0))
    # Some eight passes look rows up and read their lists or weights; the edges are summed, and contracted twice.
    traffic = kept_bytes(options, n_rows) + 700 * n_rows + 130 * n_entries + 130 * edges
    return Cost(task, traffic, 90 * n_rows + 8 * n_entries + 23 * edges)


def kept_bytes(options: Options, n_rows: int) -> int:
    """Of the neighbour graph in the finished store."""
    return 0 if options.discard_graph else n_rows * (8 * neighbour_count(n_rows, options) + 16)
