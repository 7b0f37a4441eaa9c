"""From a space to a finished tree, under any linkage."""

import logging

import numpy as np

from rsdask.core.agglomeration import Merges
from rsdask.linkages.graph import Geometry, graph_merges
from rsdask.linkages.saved import commit_merges, merges_once
from rsdask.linkages.weights import NeighbourLists, neighbour_count
from rsdask.pipeline import climb, commit_forest
from rsdask.runtime.session import Session
from rsdask.spaces.pairwise.levels import Searchable
from rsdask.store.documents import Record

log = logging.getLogger(__name__)


def build_tree(session: Session, space: Searchable, geometry: Geometry | None) -> Record:
    """Commit the missing levels. Ward's linkage needs a geometry."""
    if session.options.linkage == "midpoint":
        climb(session, space)
    else:
        _merge_first_level(session, space, geometry)
    return _count_oddities(session)


def _merge_first_level(session: Session, space: Searchable, geometry: Geometry | None) -> None:
    by_graph = session.options.linkage == "graph"
    if session.run.n_levels() == 0:
        commit_forest(session, 1, space.nearest(1, neighbour_count(space.n_distinct()) if by_graph else 1))
    n_clusters = session.run.level_record(1)["n_clusters"]

    def find_lists() -> NeighbourLists:
        graph = space.graph(1, neighbour_count(space.n_distinct()))
        return NeighbourLists(graph.neighbours, graph.squared, space.first_copy())

    def find_merges(work: str) -> Merges:
        if by_graph:
            return graph_merges(session, work, find_lists, geometry)
        assert geometry is not None
        return geometry.ward(work, np.arange(n_clusters, dtype=np.int32))

    if n_clusters > 1:
        commit_merges(session, merges_once(session, "2/tree", find_merges))


def _count_oddities(session: Session) -> Record:
    """Count the negative squares and the parts that are infinitely far apart, and say so."""
    run = session.run
    numbers = range(1, run.n_levels() + 1)
    n_negative = sum(run.level_record(number).get("n_negative", 0) for number in numbers)
    n_parts = 1 + sum(int(np.isinf(run.level(number).distance).sum()) for number in numbers)
    if n_negative:
        log.info(
            "The distances are not Euclidean: %s links between roots had a negative square, and are reported as 0",
            f"{n_negative:,}",
        )
    if n_parts > 1:
        log.warning(
            "%s parts stay infinitely far apart; cuts into fewer clusters than that join them arbitrarily.%s",
            f"{n_parts:,}",
            " On a kNN graph, --linkage graph merges further." * (session.options.linkage == "midpoint"),
        )
    return {"n_negative_squares": n_negative, "n_parts": n_parts}
