"""Labels for new rows, through their nearest stored rows, a batch at a time."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from threadpoolctl import threadpool_limits

from rsdask.errors import InputError
from rsdask.inputs.arrow_arrays import single
from rsdask.inputs.opening import open_source
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.source import Batch, Source
from rsdask.options import EFFORTS, Resources, check_choices, option, split_keywords
from rsdask.spaces.queries import Limits, Matches, Search, stacked
from rsdask.spaces.space import Space
from rsdask.store.arrays import row_ranges
from rsdask.tree.stored import UNLABELLED, Cut, Tree, from_numpy

log = logging.getLogger(__name__)

_MOST_READ_BYTES = 2**25
_POOR_RECALL = 0.95


@dataclass(frozen=True)
class AssignOptions:
    search: str = option("auto", "Whether many new rows may be searched approximately.", choices=("auto", "exact"))
    effort: str = option("normal", "How much time approximate search trades for recall.", choices=EFFORTS)
    metric: Callable[..., float] | None = None

    def __post_init__(self) -> None:
        check_choices(self)


class Assigned(NamedTuple):
    """One entry for each input row. nearest : an input position of the stored run. A dropped row has -1 and NaN."""

    ids: pa.Array
    labels: np.ndarray
    distances: np.ndarray
    nearest: np.ndarray


def assign_batches(tree: Tree, cut: Cut, data: Any, **options: Any) -> Iterator[Assigned]:
    # Rows like those that the run dropped are dropped again, unless the caller says otherwise.
    options = {"missing": "drop" if tree.names.n_dropped else "error"} | options
    searching, reading, resources = split_keywords(options, AssignOptions, ReadOptions, Resources)
    space = _with_metric(tree, searching.metric).space()
    search = Search(Limits.of(resources, cut.held_bytes), searching.search == "exact", searching.effort)
    source = open_source(data, reading, stored=space.stored_reading())
    start, has_spoken = 0, False
    for batch in _gathered(_checked_batches(space, source, search.limits), space, search):
        assigned, matches = _assign(cut, space, search, source.name, batch, start)
        has_spoken = has_spoken or _report_recall(matches)
        yield assigned
        start += len(assigned.labels)
    read = source.reading()
    log.info("Assigned %s row%s from %s", f"{start:,}", "s" * (start != 1), source.name)
    for note in read.notes:
        log.info("%s", note)
    for warning in read.warnings:
        log.warning("%s", warning)


def _with_metric(tree: Tree, metric: Any) -> Tree:
    stored = tree.options["metric"]
    if metric is None or metric == stored:
        return tree
    if callable(metric) and stored.startswith("callable:"):
        return replace(tree, function=metric)
    raise InputError(f"New rows are measured as the stored ones were, under {stored}.", "Leave out the metric.")


def _checked_batches(space: Space, source: Source, limits: Limits) -> Iterator[Batch]:
    width, cure = space.query_width()
    for batch in source.batches(min(_MOST_READ_BYTES, limits.block_bytes)):
        if (found := batch.values.shape[1]) != width:
            if found == 1 and batch.values.shape[0] == width:
                cure = "If it is one row, give it two dimensions, as row[None] does."
            raise InputError(
                f"{source.name} has {found:,} column{'s' * (found != 1)} and this tree needs {width:,}.", cure
            )
        yield batch


def _gathered(batches: Iterator[Batch], space: Space, search: Search) -> Iterator[Batch]:
    """Batches as large as memory allows, since each one costs a pass over the stored rows."""
    waiting: list[Batch] = []
    held, most_bytes = 0, search.limits.work_bytes // 2
    for batch in batches:
        for piece in _split(batch, -(-4 * space.query_bytes(batch.values, search) // most_bytes)):
            n_bytes = space.query_bytes(piece.values, search)
            if waiting and held + n_bytes > most_bytes:
                yield _joined(waiting)
                held = 0
            waiting.append(piece)
            held += n_bytes
    if waiting:
        yield _joined(waiting)


def _split(batch: Batch, n_pieces: int) -> Iterator[Batch]:
    """Copies, as a reader may use its buffers again. Each has `kept`."""
    kept = np.ones(batch.values.shape[0], bool) if batch.kept is None else batch.kept
    ids, done = None if batch.ids is None else single(batch.ids).cast(pa.large_string()), 0
    for start, stop in row_ranges(len(kept), -(-len(kept) // max(1, n_pieces)) or 1):
        first, done = done, done + int(np.count_nonzero(kept[start:stop]))
        yield Batch(batch.values[first:done].copy(), None if ids is None else ids[start:stop], kept[start:stop])


def _joined(pieces: list[Batch]) -> Batch:
    """Empties `pieces`, so that the rows are not held twice."""
    values = [piece.values for piece in pieces]
    ids = None if pieces[0].ids is None else pa.concat_arrays([piece.ids for piece in pieces])
    kept = np.concatenate([piece.kept for piece in pieces if piece.kept is not None])
    pieces.clear()
    return Batch(stacked(values), ids, kept)


def _assign(cut: Cut, space: Space, search: Search, name: str, batch: Batch, start: int) -> tuple[Assigned, Matches]:
    assert batch.kept is not None
    count, places = len(batch.kept), np.flatnonzero(batch.kept)
    ids = from_numpy(np.arange(start, start + count)) if batch.ids is None else batch.ids
    assigned = Assigned(ids, np.full(count, UNLABELLED, cut.dtype), np.full(count, np.nan), np.full(count, UNLABELLED))
    matches = Matches(places, np.zeros(0))
    if len(places):
        queries = space.prepare(batch.values)
        _check_measurable(cut.tree, name, queries, places + start)
        with threadpool_limits(1, "blas"):
            matches = space.nearest_rows(queries, search)
        # A row that is infinitely far from all stored ones belongs to no cluster.
        near = np.isfinite(matches.distances)
        assigned.distances[places] = matches.distances
        assigned.labels[places[near]] = cut.of_rows(matches.rows[near])
        assigned.nearest[places[near]] = cut.tree.positions(matches.rows[near])
    return assigned, matches


def _report_recall(matches: Matches) -> bool:
    """Whether there was one to report."""
    if matches.recall is None:
        return False
    if matches.capped and matches.recall < _POOR_RECALL:
        log.warning(
            "These rows are hard to search: about %.0f%% get their very nearest stored row, and the others a "
            "near one. --effort high or --search exact finds more, in more time.",
            100 * matches.recall,
        )
    else:
        log.info("Approximate search; sampled recall %.3f", matches.recall)
    return True


def _check_measurable(tree: Tree, name: str, queries: Any, positions: np.ndarray) -> None:
    if isinstance(queries, np.ndarray):
        faulty = np.flatnonzero(~np.isfinite(queries).all(axis=1))
    else:
        faulty = np.searchsorted(queries.indptr, np.flatnonzero(~np.isfinite(queries.data)), side="right") - 1
    if len(faulty):
        metric = tree.options["metric"]
        scaled = "" if tree.options["scale"] == "none" else " after scaling"
        faults = {"cosine": f"is all zeros{scaled}", "correlation": f"is constant{scaled}"}
        raise InputError(
            f"Row {positions[faulty[0]]} of {name} (counted from 0) {faults.get(metric, 'is too large to be scaled')}, "
            f"so it has no {metric} distance to the stored rows.",
            "Remove it.",
        )
