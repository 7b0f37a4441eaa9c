"""Reads dense rows into a run: validates and fingerprints them, copies them if need be, and fixes their scaling.

Tasks read an array by ranges, and files or a Dask collection by parts. What only this process can read is streamed.
"""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xxhash

from rsdask.core.scaling import Transform
from rsdask.errors import InputError
from rsdask.inputs.checked import CheckedSource
from rsdask.inputs.dask_parts import DaskParts, divide_collection
from rsdask.inputs.opening import open_reference
from rsdask.inputs.parts import (
    InputPart,
    UnseenError,
    cut_rows,
    describe_files,
    divide_files,
    opener_if_seen,
    part_bytes,
)
from rsdask.inputs.source import Granules, Source
from rsdask.options import Options, Resources, format_size
from rsdask.runtime.executors import Threads
from rsdask.runtime.session import Session
from rsdask.search.engines import is_exhaustive, uses_tree
from rsdask.search.lists import kernel_dtype
from rsdask.spaces.dense.scanning import Scan, Scanned, Scanner, Visit, find_medians, if_store_seen, join, placed
from rsdask.spaces.dense.vectors import DIGESTS, DIVISOR, OFFSET, VECTORS, as_stored, digest, stored_dtype
from rsdask.store.arrays import Appender, Array, Rechunker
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


class _Read(NamedTuple):
    """What any way of reading gives."""

    n_rows: int
    scan: Scan
    surveyed: list[Any] | None
    names: NamesRecord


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
    reference, (_, width, dtype) = _kept_reference(source, resources), source.estimate()
    if folder and reference is None:
        _mention_copy(source, resources)
    scratch = session.scratch("input") if session.writing else Folder("")
    scanner = Scanner(
        source.name, width, stored_dtype(dtype), options.scale != "none", session.budget.task_bytes, scratch
    )
    first = _FirstPass(session, source, scanner, folder, reference is None, survey if folder else None)
    try:
        read = first.by_tasks(may_stream=not resources.in_place or reference is None) or first.streamed()
    except UnseenError as error:
        error.give_way(source.name)
        read, reference = first.streamed(), None
    finally:
        if session.writing:
            scratch.remove()

    shape, dtype, digests = (read.n_rows, width), kernel_dtype(scanner.dtype), np.array(read.scan.digests, np.uint64)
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
        "n_rows": read.n_rows,
        "n_features": width,
        "dtype": dtype.name,
        "fingerprint": fingerprint,
        "reference": reference,
        "reading": asdict(source.reading()),
        "transform": {"normalise": transform.normalise, "unit": transform.unit, "dtype": transform.dtype},
    }, read.surveyed


@dataclass(frozen=True)
class _FirstPass:
    """The three ways to make the first pass. copied : tasks write the store's copy of the rows."""

    session: Session
    source: Source
    scanner: Scanner
    folder: Folder | None
    copied: bool
    survey: Survey | None

    def by_tasks(self, may_stream: bool) -> _Read | None:
        """None for an input that is better streamed, or that only this process can read."""
        source, is_here = self.source, isinstance(self.session.executor, Threads)
        if source.reference is not None:
            rows = open_reference(source.reference, self.scanner.task_bytes // 4)
            return self._by_ranges(rows, source.reference if may_stream and not is_here else None)
        # The source of an update knows its rows' names, and where tasks find their values.
        if by_ranges := getattr(source, "by_ranges", None):
            rows, names = by_ranges(self.scanner.scratch, self.folder)
            return self._by_ranges(rows)._replace(names=names)
        if self.session.writing is None or not isinstance(source, CheckedSource):
            return None
        if collection := divide_collection(source, self.scanner.task_bytes // 4):
            return self._by_parts(source, collection.parts, partial(self._in_graph, collection))
        if may_stream and _n_bytes(source) <= _STREAMED_BYTES:
            return None
        parts = divide_files(source, self.scanner.step, may_stream and not is_here, on_threads=is_here)
        # In one process, rows that have yet to be counted are written once by streaming, and twice by tasks.
        if not parts or (is_here and parts[0].first_row is None):
            return None
        return self._by_parts(source, parts, partial(self._in_session, parts))

    def _by_ranges(self, rows: Any, reference: dict[str, Any] | None = None) -> _Read:
        """reference : to the rows, if workers may not see them."""
        n_rows, row_bytes = rows.shape[0], rows.shape[1] * rows.dtype.itemsize
        granule_rows = getattr(rows, "granule_rows", 1)
        scanner = self._counted(n_rows)
        if scanner.target and (unchanged := getattr(rows, "unchanged", None)):
            scanner = replace(scanner, target=scanner.target.inheriting(*unchanged))
        read: Callable[..., Any] = scanner.read_rows
        if reference and granule_rows * row_bytes > _MOST_BATCH_BYTES:
            # Stores of such chunks must keep working where only this process sees them.
            read = partial(_after, opener_if_seen(reference["url"], partial(open_reference, reference)), read)
        granules = Granules.of_chunks(n_rows, granule_rows if self.session.writing else 1)
        spans = cut_rows(granules, part_bytes(n_rows * row_bytes) // row_bytes, scanner.step)
        tasks = [(rows, one.start, one.stop) for one in spans]
        return self._joined(scanner, self.session.compute("0/read", read, tasks))

    def _by_parts(
        self, source: CheckedSource, parts: list[InputPart], read: Callable[[Scanner], list[Scanned]]
    ) -> _Read:
        is_counted = parts[0].first_row is not None
        results = read(scanner := self._counted(source.estimate()[0]) if is_counted else self.scanner)
        source.conclude_parts([result.tally for result in results])
        if is_counted:
            return self._joined(scanner, results)
        scanner, fragments, medians = self._counted(sum(result.n_rows for result in results)), placed(results), None
        if source.checker.gaps == "keep":
            source.set_medians(medians := find_medians(self.session, scanner, fragments))
        scan, surveyed, names = join(self.session, scanner, results, fragments, medians, self.folder)
        return _Read(scanner.n_rows or 0, scan, surveyed if scanner.visit else None, names)

    def _in_session(self, parts: list[InputPart], scanner: Scanner) -> list[Scanned]:
        threads = self.session.executor.threads_per_task(len(parts))
        return self.session.compute("0/read", scanner.read_part, [(at, threads, part) for at, part in enumerate(parts)])

    def _in_graph(self, collection: DaskParts, scanner: Scanner) -> list[Scanned]:
        scanner.scratch.write("seen", [b""])
        reads = (partial(scanner.read_part, at, 1) for at in range(len(collection.parts)))
        calls = [partial(if_store_seen, scanner.scratch, "seen", read) for read in reads]
        connection: Any = getattr(self.session.executor, "connection", None)
        client = connection.client if connection and not connection.own_cores else None
        with self.session.timing("0/read"):
            return collection.compute(calls, client, self.session.budget.thread_slots)

    def _counted(self, n_rows: int) -> Scanner:
        shape, dtype = (n_rows, self.scanner.width), self.scanner.dtype
        if not n_rows:
            raise InputError(f"{self.source.name} has no rows to cluster; check the input.")
        target = Array.new(self.folder / VECTORS, shape, dtype).create("row") if self.folder and self.copied else None
        return replace(self.scanner, n_rows=n_rows, target=target, visit=self.survey and self.survey(shape, dtype))

    def _joined(self, scanner: Scanner, results: list[Scanned]) -> _Read:
        """Tasks that knew their place have visited all rows, and left only the chunks on their borders."""
        borders = [fragment for result in results for fragment in result.fragments]
        scan, surveyed, names = join(self.session, replace(scanner, visit=None), results, borders, None, self.folder)
        return _Read(scanner.n_rows or 0, scan, surveyed if scanner.visit else None, names)

    def streamed(self) -> _Read:
        """Pass the rows through this process, a bounded batch at a time."""
        scanner, scan, names, n_rows = self.scanner, Scan(), RowNamesWriter(self.folder), 0
        copy = self.folder and Appender(self.folder / VECTORS, (scanner.width,), scanner.dtype, "row")
        expected = max(1, self.source.estimate()[0])
        with self.session.timing("0/read", expected) as advance:
            for chunk in self._chunks(names):
                scan.add_chunk(scanner.name, chunk, scanner.scaled)
                if copy:
                    copy.append(chunk)
                advance(min(n_rows := n_rows + len(chunk), expected - 1))
        if copy:
            copy.finish()
        return _Read(n_rows, scan, None, names.finish())

    def _chunks(self, names: RowNamesWriter) -> Iterator[np.ndarray]:
        rechunker = Rechunker(self.scanner.step)
        for batch in self.source.batches(min(_MOST_BATCH_BYTES, self.scanner.task_bytes // 4)):
            names.append(len(batch.values), batch.ids, batch.kept)
            yield from rechunker.push(as_stored(batch.values))
        yield from rechunker.drain()


def _after(check: Callable[[], Any], function: Callable[..., Any], *arguments: Any) -> Any:
    check()
    return function(*arguments)


def is_copied(source: Source, resources: Resources) -> bool:
    return _kept_reference(source, resources) is None


def _kept_reference(source: Source, resources: Resources) -> dict[str, Any] | None:
    if resources.in_place:
        return describe_files(source) if source.reference is None else source.reference
    return None if resources.copy_input or _n_bytes(source) <= ALWAYS_COPIED_BYTES else source.reference


def _n_bytes(source: Source) -> int:
    n_rows, n_features, dtype = source.estimate()
    return n_rows * n_features * dtype.itemsize


def _mention_copy(source: Source, resources: Resources) -> None:
    if resources.in_place:
        log.warning(
            "%s is copied into the store in spite of --in-place, which needs uncompressed files with access by row, "
            "a URL without credentials, and --missing error.",
            source.name,
        )
    elif not resources.copy_input and _n_bytes(source) > _LARGE_COPY_BYTES and describe_files(source):
        log.info("Copying %s of rows into the store; --in-place avoids that", format_size(_n_bytes(source)))


def transformed_dtype(options: Options, shape: tuple[int, ...], dtype: np.dtype) -> np.dtype:
    """Scaled rows are float64, unless the input is narrower and the search approximate anyway."""
    exact = uses_tree(options.search, shape[1]) or is_exhaustive(options.search, shape[0], shape[1], 1)
    return np.dtype(np.float64 if exact or dtype == np.float64 else np.float32)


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
