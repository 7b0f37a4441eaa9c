"""Reads dense rows into a run: validates and fingerprints them, copies them if need be, and fixes their scaling."""

import math
import operator
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import reduce
from typing import Any

import numpy as np
import xxhash

from rsdask.core.scaling import ColumnStats, Transform
from rsdask.errors import InputError
from rsdask.inputs.opening import open_reference
from rsdask.inputs.source import Rows, Source
from rsdask.options import Options, Resources
from rsdask.runtime.session import Session
from rsdask.search.engines import is_exhaustive, uses_tree
from rsdask.search.lists import as_points, kernel_dtype
from rsdask.spaces.dense.vectors import DIGESTS, DIVISOR, OFFSET, VECTORS, as_stored, digest, stored_dtype
from rsdask.store.arrays import Appender, Array, Rechunker, row_ranges, rows_per_chunk
from rsdask.store.folder import Folder
from rsdask.store.records import InputRecord
from rsdask.store.rownames import RowNamesWriter

# An input this small is copied even if it can be read in place, so that its store stands alone.
ALWAYS_COPIED_BYTES = 2**22

# Fixed, so that column sums are added in the same order under any budget.
_SCAN_CHUNKS = 16
_READ_CHUNKS = 4
_MOST_BATCH_BYTES = 2**26
_SAFE_MAGNITUDES = (2.0**-300, 2.0**400)

Visit = Callable[[int, np.ndarray], Any]
Survey = Callable[[tuple[int, ...], np.dtype], Visit | None]


@dataclass(frozen=True)
class _Scan:
    digests: list[int]
    magnitude: float
    stats: ColumnStats | None

    @classmethod
    def joined(cls, scans: list["_Scan"]) -> "_Scan":
        stats = [scan.stats for scan in scans if scan.stats]
        digests = [value for scan in scans for value in scan.digests]
        return cls(digests, max(scan.magnitude for scan in scans), reduce(operator.add, stats) if stats else None)


def is_copied(source: Source, resources: Resources) -> bool:
    n_rows, n_features, dtype = source.estimate()
    return (
        resources.copy_input or source.reference is None or n_rows * n_features * dtype.itemsize <= ALWAYS_COPIED_BYTES
    )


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
    surveyed = None
    scaled, names = options.scale != "none", RowNamesWriter(folder)
    copied = is_copied(source, resources)
    if source.reference is None:
        shape, dtype, scan = _stream(session, source, folder, names, scaled)
    else:
        rows = open_reference(source.reference)
        shape, dtype = tuple(rows.shape), kernel_dtype(rows.dtype)
        stored = stored_dtype(rows.dtype)
        _check_shape(source.name, shape)
        target = Array.new(folder / VECTORS, shape, stored).create("row") if folder and copied else None
        visit = survey(shape, stored) if survey and folder else None
        spans = row_ranges(shape[0], _SCAN_CHUNKS * rows_per_chunk(shape[1:]))
        tasks = [(source.name, rows, start, stop, scaled, target, visit) for start, stop in spans]
        results = session.compute("0/read", _scan_range, tasks)
        scan = _Scan.joined([scan for scan, _ in results])
        surveyed = [result for _, visited in results for result in visited] if visit else None
    record = names.finish()
    digests = np.array(scan.digests, np.uint64)
    fingerprint = xxhash.xxh3_128_hexdigest(f"{shape} {dtype} {record['names_digest']} {digest(digests)}".encode())
    transform = _choose_transform(options, scan, shape, dtype)
    if folder:
        Array.save(folder / DIGESTS, digests)
        for name, values in ((OFFSET, transform.offset), (DIVISOR, transform.divisor)):
            if values is not None:
                Array.save(folder / name, values, axis="feature")
    return {
        **record,
        "kind": "dense",
        "name": source.name,
        "n_rows": shape[0],
        "n_features": shape[1],
        "dtype": dtype.name,
        "fingerprint": fingerprint,
        "reference": None if copied else source.reference,
        "reading": asdict(source.reading()),
        "transform": {"normalise": transform.normalise, "unit": transform.unit, "dtype": transform.dtype},
    }, surveyed


def transformed_dtype(options: Options, shape: tuple[int, ...], dtype: np.dtype) -> np.dtype:
    """Scaled rows are float64, unless the input is narrower and the search approximate anyway."""
    exact = uses_tree(options.search, shape[1]) or is_exhaustive(options.search, shape[0], shape[1], 1)
    return np.dtype(np.float64 if exact or dtype == np.float64 else np.float32)


def _check_shape(name: str, shape: tuple[int, ...]) -> None:
    if 0 in shape:
        raise InputError(f"{name} has no {'rows' if shape[0] == 0 else 'columns'} to cluster; check the input.")


def _scan_chunk(name: str, chunk: np.ndarray, start: int, scaled: bool) -> _Scan:
    chunk = as_points(chunk)
    magnitude = float(np.maximum(-chunk.min(), chunk.max())) if chunk.dtype.kind == "f" else 1.0
    if not math.isfinite(magnitude):
        row, column = np.argwhere(~np.isfinite(chunk))[0].tolist()
        missing = np.isnan(chunk[row, column])
        cure = "Use --missing drop or --missing median" if missing else "Replace it with a finite value"
        raise InputError(
            f"{name} holds {'NaN' if missing else 'infinity'} at row {start + row}, column {column} (both counted "
            "from 0).",
            f"{cure}.",
        )
    return _Scan([digest(chunk)], magnitude, ColumnStats.of(chunk) if scaled else None)


def _scan_range(
    name: str, rows: Rows, start: int, stop: int, scaled: bool, target: Array | None, visit: Visit | None
) -> tuple[_Scan, list[Any]]:
    step, scans, visited = rows_per_chunk(rows.shape[1:]), [], []
    for first, last in row_ranges(stop, _READ_CHUNKS * step, start):
        values = as_stored(rows.read(first, last))
        scans += [
            _scan_chunk(name, values[low:high], first + low, scaled) for low, high in row_ranges(len(values), step)
        ]
        if target is not None:
            target.write(first, values)
        if visit is not None:
            visited.append(visit(first, values))
    return _Scan.joined(scans), visited


def _stream(
    session: Session, source: Source, folder: Folder | None, names: RowNamesWriter, scaled: bool
) -> tuple[tuple[int, ...], np.dtype, _Scan]:
    """Pass the rows through this process, a bounded batch at a time."""
    spans: list[_Scan] = []
    n_rows, width, dtype = 0, 0, np.dtype(np.float64)
    rechunker, appender = None, None

    def keep(chunk: np.ndarray) -> None:
        nonlocal n_rows
        scan = _scan_chunk(source.name, chunk, n_rows, scaled)
        spans.append(_Scan.joined([spans.pop(), scan]) if spans and len(spans[-1].digests) < _SCAN_CHUNKS else scan)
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
    return (n_rows, width), kernel_dtype(dtype), _Scan.joined(spans)


def _choose_transform(options: Options, scan: _Scan, shape: tuple[int, ...], dtype: np.dtype) -> Transform:
    normalise, result = options.metric == "cosine", transformed_dtype(options, shape, dtype).name
    if scan.stats is not None:
        offset, divisor = scan.stats.scaling(options.scale)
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
