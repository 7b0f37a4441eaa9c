"""Labels for new rows, through their nearest stored rows.

In this process a batch is read, matched and labelled, and then the next. On a cluster the batches are prepared into
scratch space, a task matches each with each span of the stored rows or with the index, and a last task takes the best.
"""

import contextlib
import io
import logging
import math
import zipfile
from collections.abc import Callable, Generator, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import accumulate, islice
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa
from threadpoolctl import threadpool_limits

from rsdask.errors import InputError, RsdaskError
from rsdask.inputs.arrow_arrays import single
from rsdask.inputs.checked import CheckedSource, Tally
from rsdask.inputs.opening import open_source
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.parts import Part, UnseenError, divide_files
from rsdask.inputs.source import Batch, Source
from rsdask.options import EFFORTS, Resources, check_choices, option, split_keywords
from rsdask.runtime.session import Session
from rsdask.spaces.queries import Limits, Matches, Search, stacked
from rsdask.spaces.space import Space
from rsdask.store.arrays import row_ranges
from rsdask.store.folder import Folder
from rsdask.store.rownames import typed_ids
from rsdask.tree.exports.tables import Columns, check_format, write_array, write_part, write_table
from rsdask.tree.exports.target import Destination, Target
from rsdask.tree.indexing import PagedLabels
from rsdask.tree.overview import index_overview
from rsdask.tree.stored import UNLABELLED, Cut, Tree, from_numpy
from rsdask.tree.workers import label_rows, query_session, reachable

log = logging.getLogger(__name__)

# Through an index a small batch costs little more for each row, so more workers can share the new rows.
INDEXED_TASK_ROWS = 2**16

# An input this small is not worth tasks of its own.
SENT_BYTES = 2**22

_MOST_READ_BYTES = 2**25
_BATCHES_SENT_AT_ONCE = 4
_POOR_RECALL = 0.95
_IDS = pa.schema([("id", pa.large_string())])


@dataclass(frozen=True)
class AssignOptions:
    search: str = option("auto", "Whether new rows may be searched approximately.", choices=("auto", "exact"))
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
    id_type: str | None = None

    def columns(self) -> Columns:
        return {"id": typed_ids(self.ids, self.id_type), "cluster": self.labels, "distance": self.distances}


class _Labels(Protocol):
    def of_rows(self, rows: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class Assignment:
    """How new rows are read and searched, and where."""

    searching: AssignOptions
    reading: ReadOptions
    resources: Resources

    @classmethod
    def of(cls, tree: Tree, keywords: Mapping[str, Any]) -> "Assignment":
        # Rows like those that the run dropped are dropped again, unless the caller says otherwise.
        keywords = {"missing": "drop" if tree.names.n_dropped else "error", **keywords}
        searching, reading, resources = split_keywords(keywords, AssignOptions, ReadOptions, Resources)
        return cls(searching, reading, reachable(tree, resources))


def assign_batches(
    cut: Cut, data: Any, assignment: Assignment, parts: Folder | None = None
) -> Generator[Assigned, None, None]:
    """With `parts`, each batch is written there as a Parquet file, and none is yielded."""
    tree, searching, resources = cut.tree, assignment.searching, assignment.resources
    space, exact = _with_metric(tree, searching.metric).space(), searching.search == "exact"
    index, is_remote = None if exact else index_overview(tree.run), resources.names_cluster
    limits = Limits.of(resources, cut.loaded_bytes if index or is_remote else cut.held_bytes)
    search = Search(limits, exact, searching.effort, index)
    source = open_source(data, assignment.reading, stored=space.stored_reading(), under=space.options)
    id_type = source.reading().id_type
    if is_remote:
        with query_session(tree, resources, cut.loaded_bytes, parts) as session:
            search = replace(search, limits=Limits(session.budget.task_bytes, 1))
            labels = PagedLabels.of(cut, session) if index else label_rows(session, [cut])[0]
            n_rows = yield from _on_workers(
                session, _Assigner(space, source.name, search, labels, cut.dtype, id_type), source, parts
            )
    else:
        labels_here = PagedLabels.of(cut) if index else cut
        n_rows = yield from _in_process(
            _Assigner(space, source.name, search, labels_here, cut.dtype, id_type), source, parts
        )
    log.info("Assigned %s row%s from %s", f"{n_rows:,}", "s" * (n_rows != 1), source.name)
    read = source.reading()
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


@dataclass(frozen=True)
class _Assigner:
    """The three steps that a batch takes, here or in tasks. `start` is always the batch's first input position."""

    space: Space
    name: str
    search: Search
    labels: _Labels
    dtype: np.dtype
    id_type: str | None

    def prepare(self, values: Any, kept: np.ndarray, start: int) -> Any:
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

    def match(self, queries: Any, span: tuple[int, int] | None = None) -> tuple[Matches, np.ndarray]:
        """Also the labels. A row that is infinitely far from all stored ones belongs to no cluster."""
        labels = np.full(queries.shape[0], UNLABELLED, self.dtype)
        if not len(labels):
            return Matches(np.zeros(0, np.int64), np.zeros(0)), labels
        with threadpool_limits(1, "blas"):
            found = self.space.nearest_rows(queries, replace(self.search, span=span))
        near = np.isfinite(found.distances)
        rows = np.where(near, found.rows + (span[0] if span else 0), UNLABELLED)
        labels[near] = self.labels.of_rows(rows[near])
        return found._replace(rows=rows), labels

    def finish(
        self, ids: pa.Array | None, kept: np.ndarray, start: int, found: Matches, labels: np.ndarray
    ) -> Assigned:
        count, near = len(kept), found.rows != UNLABELLED
        ids = from_numpy(np.arange(start, start + count)) if ids is None else ids
        result = Assigned(
            ids,
            np.full(count, UNLABELLED, self.dtype),
            np.full(count, np.nan),
            np.full(count, UNLABELLED),
            self.id_type,
        )
        result.labels[kept], result.distances[kept] = labels, found.distances
        result.nearest[np.flatnonzero(kept)[near]] = self.space.run.row_names().positions(found.rows[near])
        return result


def _not_finite(values: Any) -> np.ndarray:
    if isinstance(values, np.ndarray):
        return np.flatnonzero(~np.isfinite(values).all(axis=1))
    return np.searchsorted(values.indptr, np.flatnonzero(~np.isfinite(values.data)), side="right") - 1


def _in_process(assigner: _Assigner, source: Source, parts: Folder | None) -> Generator[Assigned, None, int]:
    n_rows, has_spoken = 0, False
    for at, (start, values, ids, kept) in enumerate(_gathered(assigner, source.batches)):
        found, labels = assigner.match(assigner.prepare(values, kept, start))
        has_spoken = has_spoken or _report_recall(found.recall, found.capped)
        assigned, n_rows = assigner.finish(ids, kept, start, found, labels), start + len(kept)
        if parts is None:
            yield assigned
        else:
            write_part(parts, at, assigned.columns())
    return n_rows


def _report_recall(recall: float | None, capped: bool) -> bool:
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


class _NewRows(NamedTuple):
    """A `Batch` that knows its first input position."""

    start: int
    values: Any
    ids: pa.Array | None
    kept: np.ndarray


def _check_width(assigner: _Assigner, shape: tuple[int, ...]) -> None:
    width, cure = assigner.space.query_width()
    if shape[1] != width:
        raise InputError(
            f"{assigner.name} has {shape[1]:,} column{'s' * (shape[1] != 1)} and this tree needs {width:,}.",
            "If it is one row, give it two dimensions, as row[None] does." if shape == (width, 1) else cure,
        )


def _gathered(
    assigner: _Assigner, read: Callable[[int], Iterator[Batch]], most_rows: float = np.inf, start: int = 0
) -> Iterator[_NewRows]:
    """Batches as large as memory allows, since each one may cost a pass over the stored rows."""
    space, search = assigner.space, assigner.search
    waiting: list[_NewRows] = []
    held, most_bytes = 0, search.limits.work_bytes // 2
    for batch in read(min(_MOST_READ_BYTES, search.limits.block_bytes)):
        _check_width(assigner, batch.values.shape)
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


def _split(batch: Batch, origin: int, n_pieces: int) -> Iterator[_NewRows]:
    """Copies, as a reader may use its buffers again."""
    kept = np.ones(batch.values.shape[0], bool) if batch.kept is None else batch.kept
    ids, done = None if batch.ids is None else single(batch.ids).cast(pa.large_string()), 0
    for start, stop in row_ranges(len(kept), -(-len(kept) // n_pieces) or 1):
        first, done = done, done + int(np.count_nonzero(kept[start:stop]))
        values = batch.values[first:done].copy()
        yield _NewRows(origin + start, values, None if ids is None else ids[start:stop], kept[start:stop])


def _joined(pieces: list[_NewRows]) -> _NewRows:
    """Empties `pieces`, so that the rows are not held twice."""
    starts, values, ids, kept = zip(*pieces, strict=True)
    pieces.clear()
    return _NewRows(
        starts[0], stacked(list(values)), None if ids[0] is None else pa.concat_arrays(ids), np.concatenate(kept)
    )


def _on_workers(
    session: Session, assigner: _Assigner, source: Source, parts: Folder | None
) -> Generator[Assigned, None, int]:
    spans, batches = assigner.space.search_spans(assigner.search), _prepare_all(session, assigner, source)
    tasks = [(assigner, folder, at, span) for folder, _ in batches for at, span in enumerate(spans)]
    if sampled := [found for found in session.compute("match", _match_batch, tasks) if found[0] is not None]:
        _report_recall(*min(sampled))
    starts = [0, *accumulate(length for _, length in batches)]
    endings = [(assigner, folder, starts[at], len(spans), parts, at) for at, (folder, _) in enumerate(batches)]
    yield from filter(None, session.stream("label", _finish_batch, endings))
    return starts[-1]


# A prepared batch in scratch space, and its number of input rows.
_Saved = tuple[Folder, int]


def _prepare_all(session: Session, assigner: _Assigner, source: Source) -> list[_Saved]:
    """Workers read the input if they can. If not, it is sent to them."""
    most_rows, (n_rows, width, dtype) = INDEXED_TASK_ROWS if assigner.search.index else np.inf, source.estimate()
    if isinstance(source, CheckedSource) and not source.sparse and n_rows * width * dtype.itemsize > SENT_BYTES:
        _check_width(assigner, (n_rows, width))
        try:
            if parts := divide_files(source, 1, optional=True):
                return _prepare_parts(session, assigner, source, parts, most_rows)
        except UnseenError as error:
            if error.open is not None:
                error.open()  # a fault of the file itself is raised here
            log.warning("Workers cannot read %s: %s This process reads it for them.", source.name, error)
    saved, batches = [], _gathered(assigner, source.batches, most_rows)
    while some := list(islice(batches, _BATCHES_SENT_AT_ONCE)):
        saved += session.compute("read", _save_batch, [(assigner, session.scratch("sent"), batch) for batch in some])
    return saved


def _prepare_parts(
    session: Session, assigner: _Assigner, source: CheckedSource, parts: list[Part], most_rows: float
) -> list[_Saved]:
    tasks = [(assigner, session.scratch("read") / at, part, most_rows) for at, part in enumerate(parts)]
    saved, tally = [], Tally()
    for task, result in zip(tasks, session.compute("read", _read_part, tasks), strict=True):
        # The rows before it are counted by now, so a second reading can name a row that cannot be measured.
        own, found = result or session.compute("read", _read_part, [(*task, tally.n_rows)])[0]
        saved += own
        tally.add(found)
    source.reader.conclude(tally.findings)
    source.conclude(tally)
    return saved


def _read_part(
    assigner: _Assigner, folder: Folder, part: Part, most_rows: float, start: int | None = None
) -> tuple[list[_Saved], Tally] | None:
    """None if a row cannot be measured, and for want of `start` cannot be named either."""
    tally = Tally()
    batches = _gathered(assigner, lambda max_bytes: part.batches(max_bytes, 1, tally), most_rows, start or 0)
    try:
        return [_save_batch(assigner, folder, batch) for batch in batches], tally
    except InputError as error:
        if error.kind == "unmeasurable" and start is None:
            return None
        raise


def _save_batch(assigner: _Assigner, folder: Folder, batch: _NewRows) -> _Saved:
    queries, folder = assigner.prepare(batch.values, batch.kept, batch.start), folder / batch.start
    if isinstance(queries, np.ndarray):
        _save(folder, "queries", dense=queries)
    else:
        _save(folder, "queries", **{name: getattr(queries, name) for name in ("data", "indices", "indptr", "shape")})
    ids = {} if batch.ids is None else {"ids": np.frombuffer(pa.record_batch([batch.ids], _IDS).serialize(), np.uint8)}
    _save(folder, "names", kept=batch.kept, **ids)
    return folder, len(batch.kept)


def _match_batch(
    assigner: _Assigner, folder: Folder, at: int, span: tuple[int, int] | None
) -> tuple[float | None, bool]:
    saved = _load(folder, "queries")
    if (queries := saved.get("dense")) is None:
        from scipy import sparse

        queries = sparse.csr_array((saved["data"], saved["indices"], saved["indptr"]), tuple(saved["shape"]))
    found, labels = assigner.match(queries, span)
    _save(folder, f"found-{at}", rows=found.rows, distances=found.distances, labels=labels)
    return found.recall, found.capped


def _finish_batch(
    assigner: _Assigner, folder: Folder, start: int, n_spans: int, parts: Folder | None, at: int
) -> Assigned | None:
    best, names = _load(folder, "found-0"), _load(folder, "names")
    for span in range(1, n_spans):
        found = _load(folder, f"found-{span}")
        nearer = found["distances"] < best["distances"]
        for name, values in best.items():
            values[nearer] = found[name][nearer]
    ids = pa.ipc.read_record_batch(pa.py_buffer(names["ids"]), _IDS)[0] if "ids" in names else None
    assigned = assigner.finish(ids, names["kept"], start, Matches(best["rows"], best["distances"]), best["labels"])
    if parts is None:
        return assigned
    write_part(parts, at, assigned.columns())
    return None


def _save(folder: Folder, name: str, **arrays: Any) -> None:
    """As a zip file, which checksums its members."""
    content = io.BytesIO()
    np.savez(content, **arrays)
    folder.write(name, [content.getbuffer()])


def _load(folder: Folder, name: str) -> dict[str, np.ndarray]:
    try:
        return dict(np.load(io.BytesIO(folder.read(name).data)))
    except (FileNotFoundError, ValueError, EOFError, zipfile.BadZipFile):
        raise RsdaskError(
            f"The scratch file {folder / name} is missing or damaged.", "Assign the rows again."
        ) from None


def export_assigned(cut: Cut, data: Any, output: Destination, assignment: Assignment) -> None:
    """Label new rows and write id, cluster and distance; to .npy, the clusters alone."""
    target = Target.of_table(output, cut.tree, data if isinstance(data, list | tuple) else [data])
    check_format(target, ".npy")
    batches = assign_batches(cut, data, assignment, target.parts)
    with target.filling(), contextlib.closing(batches):
        if target.suffix == ".npy":
            labels = [batch.labels for batch in batches]
            write_array(target, sum(map(len, labels)), labels)
        else:
            write_table(target, (batch.columns() for batch in batches))
