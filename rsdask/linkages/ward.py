"""Ward's linkage above a committed first level, out of core. Only workers see centroids."""

import numpy as np

from rsdask.core.agglomeration import Agglomeration, Merges, cheapest_links
from rsdask.core.ward import ward_merges
from rsdask.linkages.levels import commit_merges, commit_nearest, merges_once, tree_stage
from rsdask.runtime.session import Session
from rsdask.spaces.clusters import cheapest_listed, cluster_sizes
from rsdask.spaces.space import Centroids, SearchedSpace

# One task merges this many clusters exactly. It is fixed, so that the memory allowed cannot change the tree.
EXACT_NODES = 3000
# With more, each round merges this share of the links from every cluster to the cheapest of its nearest few.
COARSE_SHARE = 0.5
CANDIDATES = 6


def least_task_bytes(n_rows: int, n_features: int) -> int:
    n_exact = min(EXACT_NODES, n_rows)
    return 8 * n_exact * (n_exact + 3 * n_features)


def commit_levels(space: SearchedSpace) -> None:
    """Level 1 as in the paper; above it, all the merges among its clusters."""
    if space.run.n_levels() == 0:
        commit_nearest(space, 1)
    if space.run.level_record(1)["n_clusters"] > 1:
        commit_merges(space.session, merges_once(space.session, tree_stage(space), _all_merges, space))


def _all_merges(space: SearchedSpace, stage: str) -> Merges:
    """At heights on SciPy's scale."""
    space.session.scratch("1/graph").remove()
    n_clusters = space.run.level_record(1)["n_clusters"]
    centroids = space.centroids(f"{stage}/means-0", np.arange(n_clusters, dtype=np.int32))
    merges = merge_centroids(space.session, stage, centroids, cluster_sizes(space.run, 1))
    return merges._replace(heights=merges.heights * space.unit)


def merge_centroids(session: Session, stage: str, centroids: Centroids, sizes: np.ndarray) -> Merges:
    """All merges among clusters of these sizes. Resumable."""
    tree, rounds = Agglomeration(len(sizes)), 0
    while tree.n_clusters > EXACT_NODES:
        rounds += 1
        labels = tree.merge(*merges_once(session, f"{stage}/links-{rounds}", _choose_links, session, centroids, sizes))
        centroids = centroids.pooled(session, f"{stage}/means-{rounds}", labels, sizes)
        sizes = np.bincount(labels, sizes)
        del labels
    tree.merge(*session.compute(f"{stage}/agglomerate", _merge_exactly, [(centroids, sizes)])[0])
    return tree.merges()


def _choose_links(session: Session, centroids: Centroids, sizes: np.ndarray, stage: str) -> Merges:
    link, cost = cheapest_listed(session, stage, centroids.neighbours(session, f"{stage}/graph", CANDIDATES), sizes)
    nodes = cheapest_links(link, cost, COARSE_SHARE)
    heights = cost[nodes]
    del cost
    return Merges(nodes, link[nodes], np.sqrt(heights.clip(0)))


def _merge_exactly(centroids: Centroids, sizes: np.ndarray) -> Merges:
    return ward_merges(centroids.squared_distances(), sizes)
