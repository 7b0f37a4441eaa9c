"""The whole method. Read this file first.

One level of RS is: find each node's nearest neighbour, link and prune the nodes into a forest, commit the forest,
and form a root for each of its trees. Under `midpoint`, the paper's linkage, the roots are the next level's nodes.
`graph` and `ward` branch off after level 1, and merge its clusters by a cost of their own.
"""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from rsdask.core.forest import Chunks, Forest
from rsdask.core.level import NO_LINK, id_dtype
from rsdask.linkages import graph, ward
from rsdask.linkages.levels import commit_merges, merges_once
from rsdask.linkages.suggesting import suggest_clusters
from rsdask.linkages.weights import weigh
from rsdask.neighbours.copies import Copies
from rsdask.runtime.budget import Budget, Demand
from rsdask.runtime.costs import Plan, add_up
from rsdask.runtime.executors import release_memory
from rsdask.runtime.session import Session
from rsdask.spaces.clusters import nodes_stage
from rsdask.spaces.space import Space
from rsdask.store.arrays import Array, row_ranges, rows_per_chunk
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
        if linkage is None or self.space.has_own_levels:
            return demand
        least = linkage.least_task_bytes(*self.space.shape(record))
        return replace(demand, least_task_bytes=max(demand.least_task_bytes, least))

    def plan(self, budget: Budget) -> Plan:
        """The space's own entries, and the sum over its stages and those of the linkage."""
        plan, options = self.space.plan(budget), self.space.options
        has_graph = options.linkage == "graph" and not self.space.has_own_levels
        if has_graph:
            plan["store_bytes"] += graph.kept_bytes(options, plan["n_rows"])
        stages, n_shards = plan.pop("stages"), plan.pop("shards", plan["blocks"])
        if has_graph:
            stages += graph.costs(options, budget.task_bytes, *self.space.shape(), n_shards)
        stages += plan.pop("late_stages", ())
        return plan | add_up(stages)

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
        return _count_oddities(space) | suggest_clusters(session)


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
        if not space.session.is_done("2/tree"):
            # The merges behind any higher levels are lost, and another release may find others.
            space.run.discard_levels_above(1)
        commit_merges(space.session, merges_once(space.session, "2/tree", linkage.all_merges, space))
    elif linkage is graph:
        # There is nothing to merge, but weighing is what keeps the graph.
        weigh(space, "2/tree", graph.first_level_neighbours(space))


def _commit_level(space: Space, number: int, k: int) -> int:
    """Search for k neighbours, link and prune by the first, and commit. Returns the level's number of clusters."""
    session, options = space.session, space.options
    neighbours = space.neighbours(number, k)
    copies = space.copies() if number == 1 else Copies()
    record, n_nodes = neighbours.record.copy(), neighbours.n_rows
    if number == 1:
        record["n_copies"] = copies.n_copies
    aside = session.scratch(f"{number}/squares")
    with session.timing(f"{number}/link"):
        forest = Forest(n_nodes, options.seed)
        forest.link(neighbours.link.chunks(), neighbours.squared.chunks())
        if not space.is_euclidean:
            record["n_negative"] = forest.n_negative
        if copies.first is not None:
            forest.link_copies(copies.first.chunks())
        elif n_nodes > 1 and not forest.n_linked:
            return space.run.commit_pieces(number, n_nodes, _disconnected(n_nodes), record | {"disconnected": True})
        squares = _put_aside(aside, n_nodes, forest)
        forest.prune(options.alpha, squares)
    with session.timing(f"{number}/commit"):
        record |= {"n_pruned": forest.n_pruned, "chains_grouped": forest.chains_grouped}
        n_clusters = space.run.commit_pieces(number, n_nodes, forest.pieces(squares(), space.unit), record)
    del forest
    aside.remove()
    release_memory()
    return n_clusters


def _put_aside(folder: Folder, n_nodes: int, forest: Forest) -> Callable[[], Chunks]:
    """Keep the forest's squared lengths, in scratch space if they are over a chunk. Returns their reader."""
    stored = Array.new(folder, (n_nodes,), np.float64)
    if stored.n_chunks == 1:
        return list(forest.squares(n_nodes)).copy
    stored.write_chunks(forest.squares(stored.chunk_rows))
    return stored.chunks


def _disconnected(n_nodes: int) -> Iterator[dict[str, np.ndarray]]:
    """The pieces of the top level over parts that are infinitely far apart."""
    for start, stop in row_ranges(n_nodes, rows_per_chunk(())):
        link, distance = np.zeros(stop - start, id_dtype(n_nodes)), np.full(stop - start, math.inf)
        if start == 0:
            link[0], distance[0] = NO_LINK, 0.0
        yield {"parent": np.zeros_like(link), "link": link, "distance": distance}


def _count_oddities(space: Space) -> RunRecord:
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
