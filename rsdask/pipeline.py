"""The whole method. Read this file first.

One level of RS is: find each node's nearest neighbour, link and prune the nodes into a forest, commit the forest,
and form a root for each of its trees. Under `midpoint`, the paper's linkage, the roots are the next level's nodes.
`graph` and `ward` branch off after level 1, and merge its clusters by a cost of their own.
"""

import logging
import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from rsdask.core.forest import grow_forest
from rsdask.core.level import NO_LINK, Level, id_dtype
from rsdask.linkages import graph, ward
from rsdask.linkages.levels import commit_merges, merges_once
from rsdask.linkages.suggesting import suggest_clusters
from rsdask.runtime.budget import Budget, Demand
from rsdask.runtime.executors import release_memory
from rsdask.runtime.session import Session
from rsdask.spaces.clusters import nodes_stage
from rsdask.spaces.space import Space
from rsdask.store.documents import Record
from rsdask.store.folder import Folder
from rsdask.store.records import InputRecord, LevelRecord, RunRecord

log = logging.getLogger(__name__)

_LINKAGES = {"graph": graph, "ward": ward}


@dataclass(frozen=True)
class Pipeline:
    """The work of a job, as the runtime sees it. Every step goes on from what an earlier attempt committed."""

    space: Space

    def demand(self, record: InputRecord | None = None) -> Demand:
        demand, linkage = self.space.demand(record), _LINKAGES.get(self.space.options.linkage)
        if linkage is None or self.space.has_own_levels:
            return demand
        least = linkage.least_task_bytes(*self.space.shape(record))
        return replace(demand, least_task_bytes=max(demand.least_task_bytes, least))

    def plan(self, budget: Budget) -> Record:
        return self.space.plan(budget)

    def ingest(self, session: Session, folder: Folder | None) -> InputRecord:
        return self.space.ingest(session, folder)

    def build(self, session: Session) -> RunRecord:
        """Commit the missing levels. Returns further entries for the run's record."""
        space = self.space.on(session.run, session)
        if space.has_own_levels:
            return space.commit_levels()
        if space.options.linkage == "midpoint":
            _climb(space)
        else:
            _merge_first_level(space)
        return _count_oddities(space) | {"suggested_clusters": suggest_clusters(session)}


def _climb(space: Space) -> None:
    """The paper's method: level after level, until one cluster is left."""
    number = space.run.n_levels()
    n_clusters = space.run.level_record(number)["n_clusters"] if number else None
    # The highest level whose nodes are at hand: scratch data may have been lost since the last commit.
    formed = max((at for at in range(2, number + 2) if space.session.is_done(nodes_stage(at))), default=1)
    while n_clusters != 1:
        for below in range(min(formed, max(1, number)), number + 1):
            space.form_roots(below)
            space.session.scratch(str(below)).remove()
        formed = number = number + 1
        n_clusters = _commit_level(space, number, k=1)


def _merge_first_level(space: Space) -> None:
    """Level 1 as in the paper; above it, all the merges among its clusters, stored as levels."""
    linkage = _LINKAGES[space.options.linkage]
    if space.run.n_levels() == 0:
        _commit_level(space, 1, linkage.first_level_neighbours(space))
    if space.run.level_record(1)["n_clusters"] > 1:
        commit_merges(space.session, merges_once(space.session, "2/tree", linkage.all_merges, space))


def _commit_level(space: Space, number: int, k: int) -> int:
    """Search for k neighbours, link and prune by the first, and commit. Returns the level's number of clusters."""
    session, options = space.session, space.options
    neighbours = space.neighbours(number, k)
    record, first_copy = cast(LevelRecord, dict(neighbours.record)), None
    if number == 1:
        copies = space.copies()
        record["n_copies"], first_copy = copies.n_copies, copies.first.read() if copies.first else None
    with session.timing(f"{number}/link"):
        link, squared = neighbours.first()
        if not space.is_euclidean:
            record["n_negative"] = int(np.count_nonzero(squared < 0))
        if len(link) > 1 and link.max() == NO_LINK and first_copy is None:
            space.run.commit_level(number, _disconnected_level(len(link)), record | {"disconnected": True})
            return 1
        forest = grow_forest(link, squared, options.alpha, options.seed, first_copy)
        np.multiply(forest.level.distance, space.unit, out=forest.level.distance)
    with session.timing(f"{number}/commit"):
        record |= {"n_pruned": forest.n_pruned, "chains_grouped": forest.chains_grouped}
        space.run.commit_level(number, forest.level, record, supporting=forest.supporting)
    n_clusters = forest.level.n_clusters
    del link, squared, first_copy, forest
    release_memory()
    return n_clusters


def _disconnected_level(n_nodes: int) -> Level:
    """The top level over parts that are infinitely far apart."""
    link, distance = np.zeros(n_nodes, id_dtype(n_nodes)), np.full(n_nodes, math.inf)
    link[0], distance[0] = NO_LINK, 0.0
    return Level(np.zeros_like(link), link, distance)


def _count_oddities(space: Space) -> RunRecord:
    """Count the negative squares and the parts that are infinitely far apart, and say so."""
    if space.is_euclidean:
        return {}
    run = space.run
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
            " On a kNN graph, --linkage graph merges further." * (space.options.linkage == "midpoint"),
        )
    return {"n_negative_squares": n_negative, "n_parts": n_parts}
