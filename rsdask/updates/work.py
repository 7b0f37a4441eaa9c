"""A run that follows an earlier one. It searches only the change, and grafts it on or holds a fresh tree still."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from typing import Any, cast

import numpy as np

from rsdask.core.graph import distinct
from rsdask.core.level import id_dtype
from rsdask.errors import InputError
from rsdask.linkages.graph import search_and_keep
from rsdask.linkages.levels import commit_merges, saved_once
from rsdask.neighbours.kept import KeptGraph
from rsdask.neighbours.nodes import Nodes
from rsdask.neighbours.patch import patch_graph
from rsdask.neighbours.sizing import neighbour_count
from rsdask.pipeline import Pipeline
from rsdask.runtime.budget import Budget, Demand
from rsdask.runtime.costs import Plan
from rsdask.runtime.session import Session
from rsdask.search.engines import uses_tree
from rsdask.spaces.dense.vectors import DIVISOR, OFFSET, open_points, stored_transform
from rsdask.spaces.space import SearchedSpace
from rsdask.store.arrays import Array
from rsdask.store.documents import Record
from rsdask.store.folder import Folder
from rsdask.store.records import InputRecord, RunRecord
from rsdask.store.run import INPUT, level_part
from rsdask.text_pipeline import TextPipeline
from rsdask.tree.labels import UNLABELLED
from rsdask.tree.matching import places_of
from rsdask.tree.stored import Tree
from rsdask.tree.succession import Overlap, carry_numbers
from rsdask.updates.grafting import graft
from rsdask.updates.holding import rearranged, settled_labels
from rsdask.updates.identity import Earlier
from rsdask.updates.keys import has_rows, save_value_keys, value_keys

log = logging.getLogger(__name__)

# The held clusters give way to a fresh cut that has this share of the rows elsewhere, and mends as much of their
# misfit to the graph. To differ is not enough: a cut that is merely finer or coarser does so too.
MOST_DRIFT = 0.25
# The linkage is redone once this share of the rows has come or gone since it last ran, so its cost follows the change.
MOST_GRAFTED = 0.1
# Keys, their order and the labels of both versions.
_ROW_BYTES = 80
_GRAPH, _PATCHED, _HELD = "1/graph", "1/patched", "2/held"


@dataclass(frozen=True)
class Update:
    """The work of a job. The run's record gets "update"; see docs/store-format.md.

    asked : the cut to hold, as `Lineage.cut`. conclude : called with the new tree before it counts as complete.
    places : each row's equal in the earlier tree or -1, if that is known.
    is_rebuild : take nothing from the earlier tree.
    """

    pipeline: Pipeline
    earlier: Earlier
    asked: dict[str, Any]
    places: np.ndarray | None = None
    most_drift: float = MOST_DRIFT
    conclude: Callable[[Session, Tree], None] | None = None
    is_rebuild: bool = False

    def demand(self, record: InputRecord | None = None) -> Demand:
        demand, n_rows = self.pipeline.demand(record), self.pipeline.space.shape(record)[0]
        held = _ROW_BYTES * max(n_rows, self.earlier.tree.n_rows)
        return replace(demand, coordinator_bytes=max(demand.coordinator_bytes, held))

    def plan(self, budget: Budget) -> Plan:
        return self.pipeline.plan(budget)

    def ingest(self, session: Session, folder: Folder | None) -> InputRecord:
        """Columns are scaled as before, so that the earlier distances hold."""
        record, before = self.pipeline.ingest(session, folder), self.earlier.tree
        if folder and not self.is_rebuild and record["n_features"] == before.source["n_features"]:
            for name in {OFFSET, DIVISOR}.intersection(before.source["arrays"]):
                Array.save(folder / name, before.run.array(INPUT, name).read(), axis="feature")
        return record

    def build(self, session: Session) -> RunRecord:
        run, saved = session.run, saved_once(session, _HELD, self._link_and_hold, session)
        if record := saved.notes.get("first_level"):
            run.discard_levels_above(0)
            run.commit_pieces(1, record["n_nodes"], [{name: saved[name] for name in record["arrays"]}], record)
            if len((merges := saved.merges()).heights):
                commit_merges(session, merges)
        tree = self._as_finished(session, saved.notes["entries"])
        if self.conclude:
            self.conclude(session, tree)
        return run.record()

    def _as_finished(self, session: Session, entries: RunRecord) -> Tree:
        """The new tree, to put questions to while readers of the store still get the old one."""
        run, now = session.run, datetime.now(UTC).isoformat(timespec="seconds")
        run.update(**entries | {"parts": run.committed_parts(), "finished": now})
        return replace(Tree.of(run, self.earlier.tree.function), complete=True)

    def _link_and_hold(self, session: Session, work: str) -> Record:
        if isinstance(self.pipeline, TextPipeline):
            self.pipeline.embed(session)
        before, places = self.earlier.tree, self._match(session) if self.places is None else self.places
        n_added, last = int(np.count_nonzero(places < 0)), before.run.record().get("update", {})
        about: Record = {"n_added": n_added, "n_removed": before.n_rows - len(distinct(places)), "drift": 0.0}
        if why := self._patch(session, places):
            log.info("Searching all rows, because %s", why)
        n_grafted = last.get("n_grafted", 0) + n_added + about["n_removed"]
        if not why and n_grafted <= MOST_GRAFTED * len(places) and (entries := self._graft(session, work, places)):
            about |= {"n_grafted": n_grafted, "drift": last.get("drift", 0.0), "reason": None}
            return {"entries": entries | {"update": about}}
        entries = self.pipeline.build(session)
        tree = self._as_finished(session, entries)
        graph = KeptGraph.open(tree.run)
        result: Record = {}
        reason: str | None
        if self.is_rebuild:
            reason = "it was asked for"
        elif graph is None or not has_rows(tree.run):
            reason = "only --linkage graph on rows, with its graph kept, can hold clusters"
        elif 2 * n_added > tree.n_rows:
            reason = "most rows are new"
        else:
            reason, about["drift"], result = self._hold(session, work, tree, graph, places)
        if reason:
            log.info("The clusters are those of a rebuild, because %s. Their numbers and names carry over.", reason)
        if count := result.get("n_clusters") if not self.asked["clusters"] else None:
            entries |= _suggesting(count, entries, tree.counts[0])
        return result | {"entries": entries | {"update": about | {"reason": reason}}}

    def _match(self, session: Session) -> np.ndarray:
        run, before = session.run, self.earlier.tree
        if has_rows(run) and has_rows(before.run) and not self.is_rebuild:
            keys = save_value_keys(run, session)
            try:
                return places_of(keys, value_keys(before.run, session))
            except InputError as error:  # rows that were read in place have changed
                log.warning("Every row counts as new. %s", error.cause)
        return np.full(run.input_record()["n_rows"], -1)

    def _space(self, session: Session) -> SearchedSpace:
        return cast(SearchedSpace, self.pipeline.space).on(session.run, session)

    def _patch(self, session: Session, places: np.ndarray) -> str | None:
        """Why not, if the graph was not patched. A resumed run gives the same answer."""
        run, before, options = session.run, self.earlier.tree, session.options
        if self.is_rebuild:
            return "this is a rebuild"
        if (kept := KeptGraph.open(before.run)) is None:
            return "the earlier tree kept no neighbour graph"
        if {before.source["kind"], run.input_record()["kind"]} != {"dense"}:
            return "only dense rows under the euclidean or cosine metric are searched in part"
        if uses_tree(options.search, before.source["n_features"] or 0):
            return "that is quickest in so few dimensions"

        def patch(work: str) -> bool:
            copies, transform = self._space(session).copies(), stored_transform(run)
            nodes = Nodes.of(session, open_points(run), copies, transform)
            if kept.k != neighbour_count(nodes.n_searched, options) or transform.unit != before.space().unit:
                return False
            # The list of a row that has gone passes to its first copy.
            rows = np.flatnonzero((places >= 0) & (copies.counts is None or copies.counts.read() > 0))
            numbers = np.full(before.n_rows, -1, id_dtype(len(places)))
            numbers[kept.array("first").read()[places[rows]] if kept.has_copies else places[rows]] = rows
            search = cast(Record, before.run.level_record(1))
            return patch_graph(session, _GRAPH, work, nodes, kept, numbers, search, partial(_cells, before, places))

        return None if session.once(_PATCHED, patch) else "so many changed, or the lists need another length or unit"

    def _graft(self, session: Session, work: str, places: np.ndarray) -> RunRecord | None:
        """Commit all levels, and return entries for the run's record; or None, if the cut cannot be held so."""
        old, cut = self.earlier.unshaped_cut(), self.earlier.lineage.cut
        if self.asked["level"] or self.asked != cut or old.n_clusters > old.tree.counts[0]:
            return None
        space = self._space(session)
        graph = search_and_keep(space, work)
        saved = saved_once(session, f"{work}/graft", graft, space, graph, old, places, bool(cut["clusters"]))
        if not saved.notes:
            return None
        if len((merges := saved.merges()).heights):
            commit_merges(session, merges)
        record = old.tree.run.record()
        entries = _suggesting(saved.notes["n_clusters"], record, len(merges.heights) + 1)
        return entries | {"has_structure": record.get("has_structure")}

    def _hold(
        self, session: Session, work: str, tree: Tree, graph: KeptGraph, places: np.ndarray
    ) -> tuple[str | None, float, Record]:
        """Why the fresh clusters stay, if they do; the drift; and what is saved of the rearranged tree."""
        count: int = self.asked["clusters"] or tree.suggested or 1
        if self.asked["level"] or count > tree.counts[0]:
            return "neither a level nor a cut below level 1 can be held", 0.0, {}
        cut, old = tree.cut(n_clusters=count), self.earlier.unshaped_cut()
        fresh, held = cut.of_range(0, tree.n_rows), old.of_range(0, old.tree.n_rows)[places]
        held[places < 0] = UNLABELLED
        labels, gain = settled_labels(session, work, graph, held, fresh)
        overlap, n_clusters = Overlap.of(fresh, labels), int(labels.max()) + 1
        numbers = carry_numbers(overlap, np.arange(count), count)[0]
        drift = 1 - sum(overlap.stayed(list(range(count)), numbers).values()) / tree.n_rows
        if min(drift, gain) > self.most_drift:
            return f"drift is {drift:.3g}, above {self.most_drift:g}, and they fit the graph better", 0.0, {}
        if self.asked["clusters"] not in (None, n_clusters):
            return f"the held ones would be {n_clusters:,}, not {count:,}", 0.0, {}
        if not drift:
            return None, 0.0, {}
        level, merges = rearranged(session, work, graph, cut, labels)
        record: Record = {key: value for key, value in tree.run.level_record(1).items() if key != "n_clusters"}
        before = tree.run.level(1)
        if len(lost := before.distance[(level.link != before.link) & (before.distance > 0)]):
            record["passed_over"] = min(float(lost.min()), record.get("passed_over", np.inf))
        arrays = {"supporting": tree.run.array(level_part(1), "supporting").read(), **vars(level), **merges._asdict()}
        return None, drift, arrays | {"first_level": record, "n_clusters": n_clusters}


def _suggesting(count: int, record: RunRecord, n_most: int) -> RunRecord:
    others = [one for one in record.get("suggested_cuts", ())[1:] if one != count and one <= n_most]
    return {"suggested_clusters": count, "suggested_cuts": [count, *others]}


def _cells(tree: Tree, places: np.ndarray, most: int) -> np.ndarray:
    """Each row's cluster on the tree's lowest level with no more than `most`, numbered along it; -1 for a new row."""
    number = next(at for at, count in enumerate(tree.counts, 1) if count <= most)
    ancestors = [np.arange(tree.counts[number - 1])]
    for above in range(number + 1, len(tree.counts) + 1):
        ancestors.append(tree.parent(above).read()[ancestors[-1]])
    cells = np.argsort(np.lexsort(ancestors)).astype(np.int32)[tree.cut(number).of_range(0, tree.n_rows)]
    return np.where(places < 0, np.int32(-1), cells[places])
