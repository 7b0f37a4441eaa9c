"""A run's rows, wherever they live: copied into the store, or read in place and checked against digests."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xxhash

from rsdask.core.scaling import Transform
from rsdask.errors import InputError
from rsdask.inputs.opening import open_reference
from rsdask.inputs.source import Rows
from rsdask.search.lists import as_points, kernel_dtype
from rsdask.spaces.sphere import on_sphere
from rsdask.store.arrays import Array, as_bytes, row_ranges, rows_per_chunk
from rsdask.store.run import INPUT, Run

VECTORS, DIGESTS, OFFSET, DIVISOR = "vectors", "digests", "offset", "divisor"


def digest(chunk: np.ndarray) -> int:
    return xxhash.xxh3_64_intdigest(as_bytes(chunk).data)


def stored_dtype(dtype: np.dtype) -> np.dtype:
    """That of the kernels, but float16 is widened only when it is used."""
    return dtype if dtype == np.float16 else kernel_dtype(dtype)


def as_stored(values: np.ndarray) -> np.ndarray:
    return np.require(values, stored_dtype(values.dtype), ["C", "W", "A", "E"])


def _changed(name: str) -> InputError:
    return InputError(
        f"The input {name} has changed since this run read it.",
        "Restore it, or cluster it anew with --overwrite; --copy-input makes a store that does not depend on its "
        "input.",
    )


def _unopened(name: str, error: Exception) -> InputError:
    return InputError(
        f"This store reads its rows from {name}, which cannot be opened: {error}",
        "If the input has moved, give its new path to the same `rsdask run` command, which records it without "
        "clustering again.",
        kind=getattr(error, "kind", None),
    )


@dataclass(frozen=True)
class CheckedRows:
    """Rows read in place. Every read is checked, so an input that changes cannot go unnoticed."""

    name: str
    rows: Rows
    shape: tuple[int, ...]
    digests: Array

    @property
    def dtype(self) -> np.dtype:
        return stored_dtype(self.rows.dtype)

    @property
    def granule_rows(self) -> int:
        return getattr(self.rows, "granule_rows", 1)

    def read(self, start: int, stop: int) -> np.ndarray:
        step, stop = rows_per_chunk(self.shape[1:]), min(stop, self.shape[0])
        first, last = start // step, -(-stop // step)
        try:
            values = as_stored(self.rows.read(first * step, min(last * step, self.shape[0])))
        except InputError as error:
            if error.kind != "missing-input":
                raise
            raise _unopened(self.name, error) from error
        found = [digest(as_points(values[low:high])) for low, high in row_ranges(len(values), step)]
        if found != self.digests.read(first, last).tolist():
            raise _changed(self.name)
        return values[start - first * step : stop - first * step]


@dataclass(frozen=True)
class ConvertedRows:
    """Each row is converted as it is read. shape, dtype : afterwards."""

    rows: Rows
    convert: Callable[[np.ndarray], np.ndarray]
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def granule_rows(self) -> int:
        return getattr(self.rows, "granule_rows", 1)

    def read(self, start: int, stop: int) -> np.ndarray:
        values = np.empty((min(stop, self.shape[0]) - start, self.shape[1]), self.dtype)
        # A few whole chunks at a time, so that the rows are neither held twice nor read twice.
        step = 4 * rows_per_chunk(self.rows.shape[1:])
        for border, last in row_ranges(start + len(values), step, start - start % step) if len(values) else ():
            first = max(border, start)
            values[first - start : last - start] = self.convert(self.rows.read(first, last))
        return values


def open_raw_rows(run: Run) -> Rows:
    """The rows as they were read, in their stored dtype; `as_points` makes them fit for the kernels."""
    record = run.input_record()
    if record["reference"] is None:
        return run.array(INPUT, VECTORS)
    try:
        rows = open_reference(record["reference"], record["job"]["task_bytes"] // 4)
    except (InputError, OSError) as error:
        raise _unopened(record["name"], error) from error
    shape = (record["n_rows"], record["n_features"] or 0)
    if rows.shape[0] < shape[0] or tuple(rows.shape[1:]) != shape[1:]:
        raise _changed(record["name"])
    return CheckedRows(record["name"], rows, shape, run.array(INPUT, DIGESTS))


def stored_transform(run: Run) -> Transform:
    record = run.input_record()
    scaling: dict[str, Any] = {
        name: run.array(INPUT, name).read() for name in (OFFSET, DIVISOR) if name in record["arrays"]
    }
    return Transform(**scaling, **record["transform"])


def open_points(run: Run) -> Rows:
    """The rows to which the transform applies."""
    rows, is_on_sphere = open_raw_rows(run), run.input_record()["job"]["options"]["metric"] == "haversine"
    return ConvertedRows(rows, on_sphere, (rows.shape[0], 3), np.dtype(np.float64)) if is_on_sphere else rows


def open_vectors(run: Run) -> Rows:
    """The rows as they are clustered: scaled and, under cosine, normalised."""
    rows, transform = open_points(run), stored_transform(run)
    if transform.changes_rows:
        return ConvertedRows(rows, transform.apply, rows.shape, np.dtype(transform.dtype))
    return ConvertedRows(rows, as_points, rows.shape, np.dtype(np.float32)) if rows.dtype == np.float16 else rows
