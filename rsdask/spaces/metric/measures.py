"""A metric as tasks carry it: a name for dense or sparse rows, or the user's function."""

import contextlib
import math
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rsdask.core import bits
from rsdask.core.metrics import CODES, canonical, distances_between, paired_distances
from rsdask.errors import InputError
from rsdask.inputs.matrices.distances import LARGEST_DISTANCE
from rsdask.inputs.source import Rows
from rsdask.options import COORDINATE_METRICS
from rsdask.runtime.session import Session
from rsdask.spaces.dense.vectors import ConvertedRows

# Distances at most this far below zero are taken for rounding.
_ROUNDING = 1e-6
_SPOT_CHECK_ROWS = 8


@dataclass(frozen=True)
class Measure:
    """packed : each value of a row is a byte of eight bits."""

    metric: str | Callable[..., float]
    packed: bool = False

    @property
    def name(self) -> str | None:
        """None stands for a function."""
        return self.metric if isinstance(self.metric, str) else None

    def canonical(self, values: np.ndarray) -> np.ndarray:
        """Dense rows in the form that the metric's kernel takes."""
        return (_packed_bytes if self.packed else canonical)(values, self.name)

    def canonical_rows(self, rows: Rows) -> Rows:
        dtype = self.canonical(np.arange(2, dtype=rows.dtype)[None]).dtype
        return ConvertedRows(rows, self.canonical, rows.shape, dtype)

    def between(self, a: Any, b: Any) -> np.ndarray:
        """float64, shape (len(a), len(b)), for two NumPy or two CSR arrays."""
        if self.metric in COORDINATE_METRICS:
            return np.sqrt(self.squares(a, b))
        if self.packed:
            return bits.distances_between(str(self.metric), a, b)
        if isinstance(self.metric, str) and isinstance(a, np.ndarray):
            return distances_between(CODES[self.metric], a, b)
        if isinstance(self.metric, str):
            from rsdask.core.sparse_metrics import sparse_distances

            return sparse_distances(self.metric, a, b)
        distances = np.zeros((a.shape[0], b.shape[0]))
        others = _each_row(b)
        for at, row in enumerate(_each_row(a)):
            first = at + 1 if a is b else 0
            distances[at, first:] = [self._call(row, other) for other in others[first:]]
        return distances + distances.T if a is b else distances

    def squares(self, a: Any, b: Any) -> np.ndarray:
        """Those of `between`. Only sparse rows are measured here under a metric that has midpoints."""
        if self.metric in COORDINATE_METRICS:
            from rsdask.core.sparse_metrics import squared_euclidean

            return squared_euclidean(a, b)
        distances = self.between(a, b)
        return np.square(distances, out=distances)

    def paired(self, rows: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The distance from rows[a[i]] to rows[b[i]]."""
        if self.packed:
            return bits.paired_distances(str(self.metric), rows, a, b)
        if isinstance(self.metric, str):
            return paired_distances(CODES[self.metric], rows, a, b)
        return np.array([self._call(rows[i], rows[j]) if i != j else 0.0 for i, j in zip(a, b, strict=True)])

    def _call(self, row: Any, other: Any) -> float:
        assert callable(self.metric)
        answer = self.metric(row, other)
        try:
            distance = float(answer)
        except (TypeError, ValueError):
            distance = math.nan
        if not -_ROUNDING <= distance <= LARGEST_DISTANCE:
            raise InputError(f"The metric returned {answer!r};", "it must return one finite number, 0 or more.")
        return distance if distance > 0 else 0.0

    def spot_check(self, block: Any) -> None:
        """Refuse a function that the first rows show to be a similarity, or not symmetric."""
        rows = _each_row(block[:_SPOT_CHECK_ROWS])
        table = np.array([[self._call(row, other) for other in rows] for row in rows])
        slack = 1e-3 * table.max() + _ROUNDING
        if table.diagonal().max() > slack:
            raise InputError(
                f"The metric looks like a similarity: it puts a row at {table.diagonal().max():.6g} from itself.",
                "Return a distance, such as 1 - similarity.",
            )
        if not np.allclose(table, table.T, rtol=0, atol=slack):
            raise InputError(
                "The metric is not symmetric: metric(a, b) differs from metric(b, a).", "Return their mean."
            )


def _packed_bytes(rows: np.ndarray, metric: str | None) -> np.ndarray:
    """Signed bytes are written in two ways, which differ in the top bit. Only hamming is the same under both."""
    if rows.dtype != np.uint8:
        rows = rows.astype(np.float64)
        if (wrong := (rows < -128) | (rows > 255) | (rows != np.round(rows))).any():
            raise InputError(
                f"--packed-bits takes bytes, but the rows hold {rows[wrong][0]:g}.",
                "Give wider integers as rows.view(numpy.uint8). If the values are not packed bits, leave out the flag.",
            )
        if metric == "jaccard" and (rows < 0).any():
            raise InputError(
                "The bytes are signed, so it is not known which of their bits are set, and jaccard depends on that.",
                "Give unsigned bytes: add 128 if it was subtracted, or else take rows.view(numpy.uint8).",
            )
        rows = rows.astype(np.int16).astype(np.uint8)
    return np.require(rows, requirements=["C", "W", "A"])


def probe(function: Any, rows: Any) -> bytes:
    """The function's distances among a few rows; empty if it fails on them. The run itself reports real faults."""
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        return Measure(function).between(rows, rows).astype(np.float32).tobytes()
    return b""


def can_pickle(function: Any) -> bool:
    import cloudpickle

    try:
        return bool(cloudpickle.dumps(function))
    except Exception:
        return False


def answers_alike(session: Session, function: Any, rows: Any) -> bool:
    """Whether a worker can load the function, and gets the same distances from it as this process."""
    import cloudpickle

    [theirs] = session.compute("1/metric", _probe_pickled, [(cloudpickle.dumps(function), rows)])
    return bool(theirs == probe(function, rows))


def _probe_pickled(pickled: bytes, rows: Any) -> bytes | None:
    with contextlib.suppress(Exception):
        return probe(pickle.loads(pickled), rows)
    return None


def _each_row(block: Any) -> list[Any]:
    return [block[at] for at in range(block.shape[0])]
