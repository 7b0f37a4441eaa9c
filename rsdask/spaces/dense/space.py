"""Dense vectors as a space: distinct rows, their neighbours, their midpoint roots and their centroids."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from rsdask.core.scaling import Transform
from rsdask.errors import InputError
from rsdask.neighbours.blocks import routed_parts
from rsdask.neighbours.codec import CodedPart
from rsdask.neighbours.copies import Copies, find_copies, match_hashes
from rsdask.neighbours.graph import NeighbourGraph
from rsdask.neighbours.nodes import Nodes, map_shares
from rsdask.neighbours.probing import some_of_each
from rsdask.neighbours.search import neighbour_graph
from rsdask.runtime.budget import Budget, Demand
from rsdask.runtime.costs import Plan
from rsdask.runtime.session import Session
from rsdask.search.lists import kernel_dtype
from rsdask.spaces.clusters import cluster_sizes, nodes_stage
from rsdask.spaces.dense.costs import dense_demand, plan_dense
from rsdask.spaces.dense.ingest import ingest_rows, is_copied, transformed_dtype
from rsdask.spaces.dense.means import DenseCentroids, Groups, enough_parts, group_means, stored_means
from rsdask.spaces.dense.survey import STAGE, Survey, visit_parts
from rsdask.spaces.dense.vectors import open_points, stored_transform
from rsdask.spaces.space import DROP_CURE, Centroids, SearchedSpace
from rsdask.store.arrays import Array
from rsdask.store.documents import Record
from rsdask.store.folder import Folder
from rsdask.store.records import InputRecord
from rsdask.store.run import level_part
from rsdask.store.weights import Weights


class DenseSpace(SearchedSpace):
    is_euclidean = True
    # The groups whose centroids were last formed from rows. Unions of them need no further pass over the rows.
    _finest: tuple[np.ndarray, DenseCentroids] | None = None

    def shape(self, record: InputRecord | None = None) -> tuple[int, int]:
        return (record["n_rows"], record["n_features"] or 0) if record else self.source.estimate()[:2]

    def demand(self, record: InputRecord | None = None) -> Demand:
        return dense_demand(self.options, *self.shape(record))

    def plan(self, budget: Budget) -> Plan:
        n_rows, n_features, dtype = self.source.estimate()
        copied = is_copied(self.source, self.resources)
        return plan_dense(self.options, (n_rows, n_features), dtype, copied, budget.task_bytes)

    def ingest(self, session: Session, folder: Folder | None) -> InputRecord:
        """Unless the rows are to be scaled, which needs all of them, they are surveyed as they are read."""
        options = self.options

        def survey(shape: tuple[int, ...], stored: np.dtype) -> Survey:
            dtype = transformed_dtype(options, shape, kernel_dtype(stored)).name
            return Survey.of(session, Transform(normalise=options.metric == "cosine", dtype=dtype), shape, stored)

        hook = survey if options.scale == "none" and options.metric != "haversine" else None
        record, visits = ingest_rows(session, self.source, folder, options, self.resources, hook)
        if visits is not None and record["transform"]["unit"] == 1:
            session.once(_surveyed(session), lambda _: visits)
        return record

    @cached_property
    def transform(self) -> Transform:
        return stored_transform(self.run)

    @property
    def unit(self) -> float:
        return self.transform.unit

    def _nodes(self, number: int, copies: Copies | None = None) -> Nodes:
        if number == 1:
            return Nodes.of(self.session, open_points(self.run), copies, self.transform)
        return Nodes.of(self.session, stored_means(self.session, nodes_stage(number)))

    def _survey(self) -> tuple[Survey, list[Record]]:
        session, nodes = self.session, self._nodes(1)
        survey = Survey.of(session, self.transform, nodes.rows.shape, np.dtype(nodes.rows.dtype))

        def visit_all(work: str) -> list[Record]:
            return map_shares(session, f"{work}/hash", visit_parts, [nodes.region()], [(survey,)])[0]

        return survey, session.once(_surveyed(session), visit_all)

    def copies(self) -> Copies:
        return find_copies(self.session, self._match_hashes)

    def _match_hashes(self, folder: Folder, work: str) -> int:
        survey, visits = self._survey()
        if zero_rows := [row for visit in visits for row in visit["zero_rows"]]:
            row = self.run.row_names().positions(np.array(zero_rows[:1]))[0]
            scaled = "" if self.options.scale == "none" else f" after --scale {self.options.scale}"
            raise InputError(
                f"Row {row} (counted from 0) is all zeros{scaled}, so it has no direction under --metric cosine.",
                "Remove the row, or use --metric euclidean." if scaled else DROP_CURE,
            )
        return match_hashes(self.session, folder, work, survey.hashes, (visit["hashes"] for visit in visits))

    def neighbours(self, number: int, k: int) -> NeighbourGraph:
        stage, copies, samples = f"{number}/graph", self.copies() if number == 1 else Copies(), None
        if number == 1 and not self.session.is_done(stage):
            survey, visits = self._survey()
            survey.hashes.shuffle.folder.remove()
            samples = survey.samples(visits, copies)
        codes = self.session.scratch(f"{number}/codes")
        return neighbour_graph(self.session, stage, self._nodes(number, copies), k, samples=samples, codes=codes)

    def _routed(self, number: int) -> list[CodedPart] | None:
        """The distinct nodes of a level, if its search has left them in scratch space."""
        return routed_parts(self.session.scratch(f"{number}/codes"), self._nodes(number))

    def form_roots(self, number: int) -> None:
        session, stage = self.session, nodes_stage(number + 1)
        if not session.is_done(stage):
            parent, supporting = (self.run.array(level_part(number), name) for name in ("parent", "supporting"))
            groups = Groups(parent, self.run.level_record(number)["n_clusters"], supporting)
            group_means(session, stage, self._nodes(number), groups, self._routed(number), self.transform.normalise)

    def centroids(self, stage: str, groups: np.ndarray) -> Centroids:
        is_rough = "recall_rows" in self.run.level_record(1) and groups.max() + 1 < len(groups)
        if self._routed(1) is None and not is_rough:
            return self._exact_centroids(stage, groups)
        if self._finest is not None:
            finer, centroids = self._finest
            coarser = np.zeros(int(finer.max()) + 1, np.int32)
            coarser[finer] = groups
            if np.array_equal(coarser[finer], groups):
                return centroids.pooled(self.session, stage, coarser, np.bincount(finer, cluster_sizes(self.run, 1)))
        self._finest = groups, self._centroids_of_rows(stage, groups)
        return self._finest[1]

    def _exact_centroids(self, stage: str, groups: np.ndarray) -> Centroids:
        """By way of the first level's centroids, so that the sums of an exact tree have one order."""
        session, parent = self.session, self.run.array(level_part(1), "parent")
        clusters = Groups(parent, len(groups), Weights.of(self.run).array)
        first = DenseCentroids(group_means(session, "2/centroids", self._nodes(1), clusters))
        if np.array_equal(groups, np.arange(len(groups))):
            return first
        return first.pooled(session, stage, groups, cluster_sizes(self.run, 1))

    def _centroids_of_rows(self, stage: str, groups: np.ndarray) -> DenseCentroids:
        session, nodes, routed = self.session, self._nodes(1), self._routed(1)
        by_row = self.run.array(level_part(1), "parent").looked_up(groups, session.scratch(stage) / "groups")
        grouping = Groups(by_row, int(groups.max()) + 1, self.copies().counts, in_any_order=True)
        if routed and self.options.linkage == "graph":
            # Here centroids only relate the suggested clusters to each other.
            routed = enough_parts(routed, nodes.part_rows, grouping, np.bincount(groups, cluster_sizes(self.run, 1)))
        elif self.run.level_record(1)["engine"] == "update":
            weights = some_of_each(by_row.read(), 16) * (1 if grouping.weights is None else grouping.weights.read())
            grouping = replace(grouping, weights=Array.save(session.scratch(stage) / "shown", weights))
        return DenseCentroids(group_means(session, stage, nodes, grouping, routed))


def _surveyed(session: Session) -> str:
    """A survey is laid out for one size of task, which may be settled only once the rows have been counted."""
    return f"{STAGE}/{session.budget.task_bytes}"
