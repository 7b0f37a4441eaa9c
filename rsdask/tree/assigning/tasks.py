"""Assigning on a cluster.

The batches are prepared into scratch space, a task matches each with each span of the stored rows or with the index,
and a last task takes the best.
"""

import io
import zipfile
from collections.abc import Generator
from itertools import accumulate, islice
from typing import Any

import numpy as np
import pyarrow as pa

from rsdask.errors import InputError, RsdaskError
from rsdask.inputs.checked import CheckedSource, ReadCounts
from rsdask.inputs.parts import InputPart, UnseenError, divide_files
from rsdask.inputs.source import Source
from rsdask.runtime.session import Session
from rsdask.spaces.queries import Matches, Span
from rsdask.store.folder import Folder
from rsdask.tree.assigning.assigner import Assigned, Assigner, NewRows, check_width, gathered, report_recall

# Through an index a small batch costs little more for each row, so more workers can share the new rows.
INDEXED_TASK_ROWS = 2**16

# An input this small is not worth tasks of its own.
SENT_BYTES = 2**22

_BATCHES_SENT_AT_ONCE = 4
_IDS = pa.schema([("id", pa.large_string())])


def assign_in_tasks(session: Session, assigner: Assigner, source: Source) -> Generator[Assigned, None, int]:
    spans, batches = assigner.space.search_spans(assigner.search), _prepare_all(session, assigner, source)
    tasks = [(assigner, folder, at, span) for folder, _ in batches for at, span in enumerate(spans)]
    if sampled := [found for found in session.compute("match", _match_batch, tasks) if found[0] is not None]:
        report_recall(*min(sampled))
    starts = [0, *accumulate(length for _, length in batches)]
    endings = [(assigner, folder, starts[at], len(spans), at) for at, (folder, _) in enumerate(batches)]
    yield from filter(None, session.stream("label", _finish_batch, endings))
    return starts[-1]


# A prepared batch in scratch space, and its number of input rows.
_Saved = tuple[Folder, int]


def _prepare_all(session: Session, assigner: Assigner, source: Source) -> list[_Saved]:
    """Workers read the input if they can. If not, it is sent to them."""
    most_rows, (n_rows, width, dtype) = INDEXED_TASK_ROWS if assigner.search.index else np.inf, source.estimate()
    if isinstance(source, CheckedSource) and not source.sparse and n_rows * width * dtype.itemsize > SENT_BYTES:
        check_width(assigner.space, assigner.name, (n_rows, width))
        try:
            if parts := divide_files(source, 1, optional=True):
                return _prepare_parts(session, assigner, source, parts, most_rows)
        except UnseenError as error:
            error.give_way(source.name)
    saved, batches = [], gathered(assigner, source.batches, most_rows)
    while some := list(islice(batches, _BATCHES_SENT_AT_ONCE)):
        saved += session.compute("read", _save_batch, [(assigner, session.scratch("sent"), batch) for batch in some])
    return saved


def _prepare_parts(
    session: Session, assigner: Assigner, source: CheckedSource, parts: list[InputPart], most_rows: float
) -> list[_Saved]:
    tasks = [(assigner, session.scratch("read") / at, part, most_rows) for at, part in enumerate(parts)]
    saved, tally = [], ReadCounts()
    for task, result in zip(tasks, session.compute("read", _read_part, tasks), strict=True):
        # The rows before it are counted by now, so a second reading can name a row that cannot be measured.
        own, found = result or session.compute("read", _read_part, [(*task, tally.n_rows)])[0]
        saved += own
        tally.add(found)
    source.conclude_parts([tally])
    return saved


def _read_part(
    assigner: Assigner, folder: Folder, part: InputPart, most_rows: float, start: int | None = None
) -> tuple[list[_Saved], ReadCounts] | None:
    """None if a row cannot be measured, and for want of `start` cannot be named either."""
    tally = ReadCounts()
    batches = gathered(assigner, lambda max_bytes: part.batches(max_bytes, 1, tally), most_rows, start or 0)
    try:
        return [_save_batch(assigner, folder, batch) for batch in batches], tally
    except InputError as error:
        if error.kind == "unmeasurable" and start is None:
            return None
        raise


def _save_batch(assigner: Assigner, folder: Folder, batch: NewRows) -> _Saved:
    queries, folder = assigner.prepare(batch), folder / batch.start
    if isinstance(queries, np.ndarray):
        _save(folder, "queries", dense=queries)
    else:
        _save(folder, "queries", **{name: getattr(queries, name) for name in ("data", "indices", "indptr", "shape")})
    ids = {} if batch.ids is None else {"ids": np.frombuffer(pa.record_batch([batch.ids], _IDS).serialize(), np.uint8)}
    _save(folder, "names", kept=batch.kept, **ids)
    return folder, len(batch.kept)


def _match_batch(assigner: Assigner, folder: Folder, at: int, span: Span | None) -> tuple[float | None, bool]:
    saved = _load(folder, "queries")
    if (queries := saved.get("dense")) is None:
        from scipy import sparse

        queries = sparse.csr_array((saved["data"], saved["indices"], saved["indptr"]), tuple(saved["shape"]))
    found, labels = assigner.match(queries, span)
    _save(folder, f"found-{at}", rows=found.rows, distances=found.distances, labels=labels)
    return found.recall, found.capped


def _finish_batch(assigner: Assigner, folder: Folder, start: int, n_spans: int, at: int) -> Assigned | None:
    best, names = _load(folder, "found-0"), _load(folder, "names")
    for span in range(1, n_spans):
        found = _load(folder, f"found-{span}")
        nearer = found["distances"] < best["distances"]
        for name, values in best.items():
            values[nearer] = found[name][nearer]
    ids = pa.ipc.read_record_batch(pa.py_buffer(names["ids"]), _IDS)[0] if "ids" in names else None
    batch = NewRows(start, None, ids, names["kept"])
    return assigner.finish(at, batch, Matches(best["rows"], best["distances"]), best["labels"])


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
