"""--linkage ward and --linkage graph on dense vectors."""

from dataclasses import replace

import numpy as np

from rsdask.core.agglomeration import Merges
from rsdask.core.graph_linkage import EXACT_ENTRIES
from rsdask.linkages.centroids import EXACT_NODES, Centroids
from rsdask.linkages.graph import graph_merges
from rsdask.linkages.pieces import NODE_BYTES
from rsdask.linkages.saved import commit_merges, merges_once
from rsdask.linkages.weights import MOST_NEIGHBOURS, NeighbourLists, neighbour_count
from rsdask.options import Options
from rsdask.pipeline import commit_forest
from rsdask.runtime.budget import Demand
from rsdask.runtime.session import Session
from rsdask.spaces.dense.space import DenseSpace
from rsdask.store.documents import Record

# The coordinator's working memory while it refines, for each entry of the graph. No task runs meanwhile.
_REFINING_BYTES = 64


def linkage_demand(options: Options, n_rows: int, n_features: int, demand: Demand) -> Demand:
    """Add to the demand of the search what the stages above level 1 need."""
    n_exact = min(EXACT_NODES, n_rows)
    needs = [demand.least_task_bytes, 8 * n_exact * (n_exact + 3 * n_features), NODE_BYTES * n_rows // 2]
    if options.linkage == "graph":
        needs.append(_REFINING_BYTES * min(EXACT_ENTRIES, 2 * MOST_NEIGHBOURS * n_rows))
    return replace(demand, least_task_bytes=max(needs))


def build_linkage(session: Session, space: DenseSpace) -> Record:
    """Commit the missing levels."""
    run, by_graph = session.run, session.options.linkage == "graph"
    if run.n_levels() == 0:
        commit_forest(session, 1, space.nearest_from(space.distinct_graph(_neighbours(space) if by_graph else 1)))
    n_clusters, centroids = run.level_record(1)["n_clusters"], Centroids(session, space.rows)

    def find_lists() -> NeighbourLists:
        graph = space.distinct_graph(_neighbours(space))
        return NeighbourLists(graph.neighbours, graph.squared, space.first_copy())

    def find_merges(work: str) -> Merges:
        if by_graph:
            return graph_merges(session, work, find_lists, centroids)
        session.scratch("1").remove()
        merges = centroids.ward(work, np.arange(n_clusters, dtype=np.int32))
        return merges._replace(heights=merges.heights * space.transform.unit)

    if n_clusters > 1:
        commit_merges(session, merges_once(session, "2/tree", find_merges))
    return {}


def _neighbours(space: DenseSpace) -> int:
    first, n_distinct = space.first_copy(), space.rows.shape[0]
    if first is not None:
        starts = range(0, len(first), first.chunk_rows)
        n_distinct = sum(
            int(np.count_nonzero(chunk == np.arange(start, start + len(chunk))))
            for start, chunk in zip(starts, first.chunks(), strict=True)
        )
    return neighbour_count(n_distinct)
