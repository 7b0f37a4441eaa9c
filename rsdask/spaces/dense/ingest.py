"""Reads dense rows into a run: validates and fingerprints them, copies them if need be, and fixes their scaling."""

import logging
import math
import operator
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xxhash

from rsdask.core.scaling import Transform
from rsdask.errors import InputError
from rsdask.inputs.checked import CheckedSource, Tally
from rsdask.inputs.dask_parts import divide_collection
from rsdask.inputs.opening import open_reference
from rsdask.inputs.parts import (
    UnseenError,
    cut_rows,
    describe_files,
    divide_files,
    divide_memory,
    opener_if_seen,
    part_bytes,
)
from rsdask.inputs.source import Granules, Source
from rsdask.options import Options, Resources, format_size
from rsdask.runtime.executors import Threads
from rsdask.runtime.session import Session
from rsdask.search.engines import is_exhaustive, uses_tree
from rsdask.search.lists import kernel_dtype
from rsdask.spaces.dense.scanning import Scan, Scanner, Visit, find_medians, if_store_seen, join, placed
from rsdask.spaces.dense.vectors import DIGESTS, DIVISOR, OFFSET, VECTORS, as_stored, digest, stored_dtype
from rsdask.store.arrays import Appender, Array, Rechunker, rows_per_chunk
from rsdask.store.folder import Folder
from rsdask.store.records import InputRecord, NamesRecord
from rsdask.store.rownames import RowNamesWriter

log = logging.getLogger(__name__)

# An input this small is copied even if it can be read in place, so that its store stands alone.
ALWAYS_COPIED_BYTES = 2**22

_STREAMED_BYTES = 2**22  # less than tasks are worth
_LARGE_COPY_BYTES = 10**9
_MOST_BATCH_BYTES = 2**26
_SAFE_MAGNITUDES = (2.0**-300, 2.0**400)

Survey = Callable[[tuple[int, ...], np.dtype], Visit | None]


@dataclass(frozen=True)
class _Read:
    """What any way of reading gives."""

    shape: tuple[int, int]
    dtype: np.dtype
    scan: Scan
    names: NamesRecord
    surveyed: list[Any] | None = None


def is_copied(source: Source, resources: Resources) -> bool:
    return _kept_reference(source, resources) is None


def _kept_reference(source: Source, resources: Resources) -> dict[str, Any] | None:
    if resources.in_place:
        return describe_files(source) if source.reference is None else source.reference
    return None if resources.copy_input or _n_bytes(source) <= ALWAYS_COPIED_BYTES else source.reference


def _n_bytes(source: Source) -> int:
    n_rows, n_features, dtype = source.estimate()
    return n_rows * n_features * dtype.itemsize


def ingest_rows(
    session: Session,
    source: Source,
    folder: Folder | None,
    options: Options,
    resources: Resources,
    survey: Survey | None = None,
) -> tuple[InputRecord, list[Any] | None]:
    """The input's record, and the results of the survey in the order of the rows.

    survey : given the shape and the stored dtype, gives a picklable `visit(first_row, values)` or None. Tasks call
        that once for each piece of consecutive rows. The results are None if the rows were not all visited.
    """
    scaled, reference = options.scale != "none", _kept_reference(source, resources)
    if folder and reference is None:
        _mention_copy(source, resources)
    reading, read = _Pass(session, source, folder, scaled, reference is None, survey if folder else None), None
    try:
        read = reading.by_tasks(may_stream=not resources.in_place or reference is None)
    except UnseenError as error:
        if error.open is not None:
            error.open()  # a fault of the file itself is raised here
        log.warning("Workers cannot read %s: %s This process reads it for them.", source.name, error)
        reference = None
    finally:
        if session.writing is not None:
            reading.scratch.remove()
    read = read or _stream(session, source, folder, scaled)
    shape, dtype, digests = read.shape, kernel_dtype(read.dtype), np.array(read.scan.digests, np.uint64)
    fingerprint = xxhash.xxh3_128_hexdigest(f"{shape} {dtype} {read.names['names_digest']} {digest(digests)}".encode())
    transform = _choose_transform(options, read.scan, shape, dtype)
    if folder:
        Array.save(folder / DIGESTS, digests)
        for name, values in ((OFFSET, transform.offset), (DIVISOR, transform.divisor)):
            if values is not None:
                Array.save(folder / name, values, axis="feature")
    return {
        **read.names,
        "kind": "dense",
        "name": source.name,
        "n_rows": shape[0],
        "n_features": shape[1],
        "dtype": dtype.name,
        "fingerprint": fingerprint,
        "reference": reference,
        "reading": asdict(source.reading()),
        "transform": {"normalise": transform.normalise, "unit": transform.unit, "dtype": transform.dtype},
    }, read.surveyed


def _mention_copy(source: Source, resources: Resources) -> None:
    if resources.in_place:
        log.warning(
            "%s is copied into the store in spite of --in-place, which needs uncompressed files with access by row, "
            "a URL without credentials, and --missing error.",
            source.name,
        )
    elif not resources.copy_input and _n_bytes(source) > _LARGE_COPY_BYTES and describe_files(source):
        log.info("Copying %s of rows into the store; --in-place avoids that", format_size(_n_bytes(source)))


@dataclass(frozen=True)
class _Pass:
    """The first pass, where tasks make it."""

    session: Session
    source: Source
    folder: Folder | None
    scaled: bool
    copied: bool
    survey: Survey | None

    @property
    def scratch(self) -> Folder:
        return self.session.scratch("input")

    def by_tasks(self, may_stream: bool) -> _Read | None:
        """None for an input that is better streamed, or that only this process can read."""
        if self.source.reference is not None:
            return self._array(self.source.reference, may_stream)
        if self.session.writing is None or not isinstance(self.source, CheckedSource):
            return None
        return self._parts(self.source, may_stream)

    def _scanner(self, width: int, dtype: np.dtype) -> Scanner:
        scratch = self.scratch if self.session.writing else Folder("")
        return Scanner(
            self.source.name, width, stored_dtype(dtype), self.scaled, self.session.budget.task_bytes, scratch
        )

    def _counted(self, scanner: Scanner, n_rows: int) -> Scanner:
        shape = (n_rows, scanner.width)
        _check_shape(scanner.name, shape)
        copy = self.folder / VECTORS if self.folder and self.copied else None
        target = Array.new(copy, shape, scanner.dtype).create("row") if copy else None
        visit = self.survey(shape, scanner.dtype) if self.survey else None
        return replace(scanner, n_rows=n_rows, target=target, visit=visit)

    def _array(self, reference: dict[str, Any], may_stream: bool) -> _Read:
        session = self.session
        rows = open_reference(reference, session.budget.task_bytes // 4)
        (n_rows, width), row_bytes = rows.shape, rows.shape[1] * rows.dtype.itemsize
        scanner, granule_rows = (
            self._counted(self._scanner(width, rows.dtype), n_rows),
            getattr(rows, "granule_rows", 1),
        )
        read: Callable[..., Any] = scanner.read_rows
        if may_stream and granule_rows * row_bytes > _MOST_BATCH_BYTES and not isinstance(session.executor, Threads):
            # Stores of such chunks must keep working where only this process sees them.
            read = partial(_after, opener_if_seen(reference["url"], partial(open_reference, reference)), read)
        granules = Granules.of_chunks(n_rows, granule_rows if session.writing else 1)
        spans = cut_rows(granules, part_bytes(n_rows * row_bytes) // row_bytes, scanner.step)
        results = session.compute("0/read", read, [(rows, span.start, span.stop) for span in spans])
        fragments = [fragment for result in results for fragment in result.fragments]
        scan, surveyed, names = join(session, replace(scanner, visit=None), results, fragments, None, self.folder)
        return _Read((n_rows, width), scanner.dtype, scan, names, surveyed if scanner.visit else None)

    def _parts(self, source: CheckedSource, may_stream: bool) -> _Read | None:
        session, executor = self.session, self.session.executor
        n_rows, width, dtype = source.estimate()
        scanner, is_here = self._scanner(width, dtype), isinstance(executor, Threads)
        if collection := divide_collection(source, session.budget.task_bytes // 4):
            parts = collection.parts
        elif may_stream and _n_bytes(source) <= _STREAMED_BYTES:
            return None
        elif is_here and source.files is None:
            parts = divide_memory(source, scanner.step)
        else:
            parts = divide_files(source, scanner.step, may_stream and not is_here)
        counted = bool(parts) and parts[0].first_row is not None
        # In one process, rows that have yet to be counted are written once by streaming, and twice by tasks.
        if not parts or (is_here and not counted and not collection):
            return None
        scanner = self._counted(scanner, n_rows) if counted else scanner
        threads = 1 if collection else executor.threads_per_task(len(parts))
        calls = [partial(scanner.read_part, at, threads) for at in range(len(parts))]
        if collection:
            self.scratch.write("seen", [b""])
            calls = [partial(if_store_seen, self.scratch, "seen", call) for call in calls]
            connection: Any = getattr(executor, "connection", None)
            client = connection.client if connection and not connection.own_cores else None
            with session.timing("0/read"):
                results = collection.compute(calls, client, session.budget.thread_slots)
        else:
            results = session.compute("0/read", operator.call, list(zip(calls, parts, strict=True)))
        tally, medians = Tally(), None
        for result in results:
            tally.add(result.tally)
        source.reader.conclude(tally.findings)
        source.conclude(tally)
        if counted:
            fragments, joiner = [one for result in results for one in result.fragments], replace(scanner, visit=None)
        else:
            n_rows, fragments = sum(result.n_rows for result in results), placed(results)
            joiner = scanner = self._counted(scanner, n_rows)
            if source.checker.gaps == "keep":
                source.set_medians(medians := find_medians(session, scanner, fragments))
        scan, surveyed, names = join(session, joiner, results, fragments, medians, self.folder)
        return _Read((n_rows, width), scanner.dtype, scan, names, surveyed if scanner.visit else None)


def transformed_dtype(options: Options, shape: tuple[int, ...], dtype: np.dtype) -> np.dtype:
    """Scaled rows are float64, unless the input is narrower and the search approximate anyway."""
    exact = uses_tree(options.search, shape[1]) or is_exhaustive(options.search, shape[0], shape[1], 1)
    return np.dtype(np.float64 if exact or dtype == np.float64 else np.float32)


def _check_shape(name: str, shape: tuple[int, ...]) -> None:
    if 0 in shape:
        raise InputError(f"{name} has no {'rows' if shape[0] == 0 else 'columns'} to cluster; check the input.")


def _after(check: Callable[[], Any], function: Callable[..., Any], *arguments: Any) -> Any:
    check()
    return function(*arguments)


def _stream(session: Session, source: Source, folder: Folder | None, scaled: bool) -> _Read:
    """Pass the rows through this process, a bounded batch at a time."""
    scan, names = Scan(), RowNamesWriter(folder)
    n_rows, width, dtype = 0, 0, np.dtype(np.float64)
    rechunker, appender = None, None

    def keep(chunk: np.ndarray) -> None:
        nonlocal n_rows
        scan.add_chunk(source.name, chunk, scaled)
        n_rows += len(chunk)
        if appender is not None:
            appender.append(chunk)

    expected = max(1, source.estimate()[0])
    with session.timing("0/read", expected) as advance:
        for batch in source.batches(min(_MOST_BATCH_BYTES, session.budget.task_bytes // 4)):
            values = as_stored(batch.values)
            names.append(len(values), batch.ids, batch.kept)
            if rechunker is None:
                width, dtype = values.shape[1], values.dtype
                _check_shape(source.name, (1, width))
                rechunker = Rechunker(rows_per_chunk((width,)))
                appender = Appender(folder / VECTORS, (width,), dtype, "row") if folder else None
            for chunk in rechunker.push(values):
                keep(chunk)
            advance(min(n_rows, expected - 1))
        for chunk in rechunker.drain() if rechunker else ():
            keep(chunk)
    _check_shape(source.name, (n_rows, width))
    if appender is not None:
        appender.finish()
    return _Read((n_rows, width), dtype, scan, names.finish())


def _choose_transform(options: Options, scan: Scan, shape: tuple[int, ...], dtype: np.dtype) -> Transform:
    normalise, result = options.metric == "cosine", transformed_dtype(options, shape, dtype).name
    if (stats := scan.column_stats()) is not None:
        offset, divisor = stats.scaling(options.scale)
        if len(extreme := np.flatnonzero(~np.isfinite(offset) | ~np.isfinite(divisor) | (divisor == 0))):
            raise InputError(
                f"The values of column {extreme[0]} (counted from 0) are too large or too small for --scale "
                f"{options.scale}.",
                "Multiply the column by a constant first.",
            )
        return Transform(offset, divisor, normalise, dtype=result)
    safe = normalise or scan.magnitude == 0 or _SAFE_MAGNITUDES[0] < scan.magnitude < _SAFE_MAGNITUDES[1]
    if safe or options.metric != "euclidean":
        return Transform(normalise=normalise, dtype=result)
    # Squares are then far from overflow, with most of the range left for the small values.
    return Transform(unit=2.0 ** max(math.frexp(scan.magnitude)[1] - 300, -1000), dtype=result)
