"""What a batch of new rows goes through, here or in tasks: it is gathered, prepared, matched and labelled."""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from threadpoolctl import threadpool_limits

from rsdask.errors import InputError
from rsdask.inputs.arrow_arrays import single
from rsdask.inputs.source import Batch
from rsdask.spaces.queries import DistanceQueries, Matches, Search, Span, stacked
from rsdask.store.arrays import row_ranges
from rsdask.store.folder import Folder
from rsdask.store.rownames import typed_ids, with_gaps
from rsdask.tree.exports.tables import as_table, take_or_null, write_part
from rsdask.tree.labels import UNLABELLED, Labels, numbered
from rsdask.tree.stored import Tree, from_numpy

log = logging.getLogger(__name__)

_MOST_READ_BYTES = 2**25
_POOR_RECALL = 0.95


class Assigned(NamedTuple):
    """One entry for each input row. nearest : an input position of the stored run. A dropped row has -1 and NaN."""

    ids: pa.Array
    labels: np.ndarray
    distances: np.ndarray
    nearest: np.ndarray
    id_type: str | None = None

    def table(self, tree: Tree) -> pa.Table:
        places = np.where(self.nearest < 0, UNLABELLED, np.arange(len(self.nearest)))
        ids, nearest = typed_ids(self.ids, self.id_type), take_or_null(tree.ids_of(self.nearest.clip(0)), places)
        return as_table({"id": ids, "cluster": self.labels, "distance": self.distances, "nearest_id": nearest})


class NewRows(NamedTuple):
    """A `Batch` that knows its first input position. values : of the kept rows."""

    start: int
    values: Any
    ids: pa.Array | None
    kept: np.ndarray


@dataclass(frozen=True)
class Assigner:
    """The three steps that a batch takes, here or in tasks. parts : where batches are written, if not returned."""

    space: DistanceQueries
    name: str
    search: Search
    labels: Labels
    id_type: str | None
    reach: np.ndarray | None
    parts: Folder | None

    def prepare(self, batch: NewRows) -> Any:
        start, values, _, kept = batch
        if not values.shape[0]:
            return values
        queries, options = self.space.prepare(values), self.space.options
        if len(faulty := _not_finite(queries)):
            scaled = "" if options.scale == "none" else " after scaling"
            metric = options.to_json()["metric"]
            faults = {"cosine": f"is all zeros{scaled}", "correlation": f"is constant{scaled}"}
            raise InputError(
                f"Row {start + np.flatnonzero(kept)[faulty[0]]} of {self.name} (counted from 0) "
                f"{faults.get(metric, 'is too large to be scaled')}, so it has no {metric} distance "
                "to the stored rows.",
                "Remove it." if scaled or metric not in faults else "Remove it, or give --missing drop.",
                kind="unmeasurable",
            )
        return queries

    def match(self, queries: Any, span: Span | None = None) -> tuple[Matches, np.ndarray]:
        """Also the labels. A row that is infinitely far from all stored ones belongs to no cluster."""
        labels = np.full(queries.shape[0], UNLABELLED, self.labels.dtype)
        if not len(labels):
            return Matches(np.zeros(0, np.int64), np.zeros(0)), labels
        with threadpool_limits(1, "blas"):
            found = self.space.nearest_rows(queries, replace(self.search, span=span))
        near = np.isfinite(found.distances)
        labels[near] = self.labels.of_rows(found.rows[near])
        if self.reach is not None:
            labels[found.distances > self.reach[labels]] = UNLABELLED
        positions = np.where(near, self.space.run.row_names().positions(found.rows), UNLABELLED)
        return found._replace(rows=positions), numbered(labels, self.labels.numbers)

    def finish(self, number: int, batch: NewRows, found: Matches, labels: np.ndarray) -> Assigned | None:
        start, _, ids, kept = batch
        gaps = np.flatnonzero(~kept)
        assigned = Assigned(
            from_numpy(np.arange(start, start + len(kept))) if ids is None else ids,
            with_gaps(labels, gaps, UNLABELLED),
            with_gaps(found.distances, gaps, np.nan),
            with_gaps(found.rows, gaps, UNLABELLED),
            self.id_type,
        )
        if self.parts is None:
            return assigned
        write_part(self.parts, number, assigned.table(Tree.of(self.space.run)))
        return None


def _not_finite(values: Any) -> np.ndarray:
    if isinstance(values, np.ndarray):
        return np.flatnonzero(~np.isfinite(values).all(axis=1))
    return np.searchsorted(values.indptr, np.flatnonzero(~np.isfinite(values.data)), side="right") - 1


def report_recall(recall: float | None, capped: bool) -> bool:
    """Whether there was one to report."""
    if recall is None:
        return False
    if capped and recall < _POOR_RECALL:
        log.warning(
            "These rows are hard to search: about %.0f%% get their very nearest stored row, and the others a "
            "near one. --effort high or --search exact finds more, in more time.",
            100 * recall,
        )
    else:
        log.info("Approximate search; sampled recall %.3f", recall)
    return True


def check_width(space: DistanceQueries, name: str, shape: tuple[int, ...]) -> None:
    width, cure = space.query_width()
    if shape[1] != width:
        raise InputError(
            f"{name} has {shape[1]:,} column{'s' * (shape[1] != 1)} and this tree needs {width:,}.",
            "If it is one row, give it two dimensions, as row[None] does." if shape == (width, 1) else cure,
        )


def gathered(
    assigner: Assigner, read: Callable[[int], Iterator[Batch]], most_rows: float = np.inf, start: int = 0
) -> Iterator[NewRows]:
    """Batches as large as memory allows, since each one may cost a pass over the stored rows."""
    space, search = assigner.space, assigner.search
    waiting: list[NewRows] = []
    held, most_bytes = 0, search.limits.work_bytes // 2
    for batch in read(min(_MOST_READ_BYTES, search.limits.block_bytes)):
        check_width(assigner.space, assigner.name, batch.values.shape)
        n_pieces = max(4 * space.query_bytes(batch.values, search) / most_bytes, batch.values.shape[0] / most_rows, 1)
        for piece in _split(batch, start, math.ceil(n_pieces)):
            n_bytes, start = space.query_bytes(piece.values, search), piece.start + len(piece.kept)
            if waiting and (held + n_bytes > most_bytes or start - waiting[0].start > most_rows):
                yield _joined(waiting)
                held = 0
            waiting.append(piece)
            held += n_bytes
    if waiting:
        yield _joined(waiting)


def _split(batch: Batch, origin: int, n_pieces: int) -> Iterator[NewRows]:
    """Copies, as a reader may use its buffers again."""
    kept = np.ones(batch.values.shape[0], bool) if batch.kept is None else batch.kept
    ids, done = None if batch.ids is None else single(batch.ids).cast(pa.large_string()), 0
    for start, stop in row_ranges(len(kept), -(-len(kept) // n_pieces) or 1):
        first, done = done, done + int(np.count_nonzero(kept[start:stop]))
        values = batch.values[first:done].copy()
        yield NewRows(origin + start, values, None if ids is None else ids[start:stop], kept[start:stop])


def _joined(pieces: list[NewRows]) -> NewRows:
    """Empties `pieces`, so that the rows are not held twice."""
    starts, values, ids, kept = zip(*pieces, strict=True)
    pieces.clear()
    return NewRows(
        starts[0], stacked(list(values)), None if ids[0] is None else pa.concat_arrays(ids), np.concatenate(kept)
    )
