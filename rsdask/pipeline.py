"""The whole method. Read this file first.

One level of RS is: find each node's nearest neighbour, link and prune the nodes into a forest, commit the forest,
and form a root for each of its trees. Under `midpoint`, the paper's linkage, the roots are the next level's nodes.
`graph` and `ward` make level 1 in the same way, and merge its clusters by a cost of their own.
"""

import logging
from dataclasses import dataclass, replace

import numpy as np

from rsdask.linkages import graph, ward
from rsdask.linkages.levels import commit_nearest
from rsdask.linkages.suggesting import suggest_clusters, suggestion_record
from rsdask.runtime.budget import Budget, Demand
from rsdask.runtime.costs import Plan
from rsdask.runtime.session import Session
from rsdask.spaces import weighing
from rsdask.spaces.clusters import nodes_stage
from rsdask.spaces.space import LevelledSpace, SearchedSpace, Space
from rsdask.store.folder import Folder
from rsdask.store.records import InputRecord, RunRecord
from rsdask.store.run import level_part

log = logging.getLogger(__name__)

_LINKAGES = {"graph": graph, "ward": ward}


@dataclass(frozen=True)
class Pipeline:
    """The work of a job, as the runtime sees it. Every step goes on from what an earlier attempt committed."""

    space: Space

    def demand(self, record: InputRecord | None = None) -> Demand:
        demand, linkage = self.space.demand(record), _LINKAGES.get(self.space.options.linkage)
        if self.space.weights is not None:
            held = demand.coordinator_bytes + weighing.COORDINATOR_ROW_BYTES * len(self.space.weights)
            demand = replace(demand, coordinator_bytes=held)
        if linkage is None or isinstance(self.space, LevelledSpace):
            return demand
        least = linkage.least_task_bytes(*self.space.shape(record))
        held = demand.coordinator_bytes
        if linkage is graph:
            held += graph.COORDINATOR_ROW_BYTES * self.space.shape(record)[0]
        return replace(demand, coordinator_bytes=held, least_task_bytes=max(demand.least_task_bytes, least))

    def plan(self, budget: Budget) -> Plan:
        """The space's own entries, with the cost of its stages and of the linkage's."""
        plan, options = self.space.plan(budget), self.space.options
        cost = plan.pop("cost")
        if options.linkage == "graph" and isinstance(self.space, SearchedSpace):
            plan["store_bytes"] += graph.kept_bytes(options, plan["n_rows"])
            cost += graph.cost(options, budget.task_bytes, *self.space.shape())
        plan["task_peak_bytes"], plan["scratch_bytes"] = int(cost.task), int(cost.scratch)
        return plan | {"traffic_bytes": int(cost.traffic)}

    def ingest(self, session: Session, folder: Folder | None) -> InputRecord:
        record, weights = self._read(session, folder), self.space.weights
        return record if weights is None else weighing.save_weights(session, folder, record, weights)

    def _read(self, session: Session, folder: Folder | None) -> InputRecord:
        return self.space.ingest(session, folder)

    def build(self, session: Session) -> RunRecord:
        """Commit the missing levels. Returns further entries for the run's record."""
        space = self.space.on(session.run, session)
        if isinstance(space, LevelledSpace):
            return space.commit_levels()
        assert isinstance(space, SearchedSpace)
        if space.options.linkage == "graph":
            suggestions = graph.commit_levels(space)
        else:
            (ward.commit_levels if space.options.linkage == "ward" else _climb)(space)
            suggestions = suggest_clusters(session)
        return _count_oddities(space) | suggestion_record(*suggestions)


def _climb(space: SearchedSpace) -> None:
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
        n_clusters = commit_nearest(space, number)


def _count_oddities(space: SearchedSpace) -> RunRecord:
    """Count the negative squares and the parts that are infinitely far apart, and say so."""
    if space.is_euclidean:
        return {}
    run = space.run
    numbers = range(1, run.n_levels() + 1)
    n_negative = sum(run.level_record(number).get("n_negative", 0) for number in numbers)
    distances = (chunk for number in numbers for chunk in run.array(level_part(number), "distance").chunks())
    n_parts = 1 + sum(int(np.isinf(chunk).sum()) for chunk in distances)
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
