"""Float32 stand-ins for rows, for fast matrix products whatever the rows' offset and magnitude."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rsdask.core.compiled import lean_kernel

# Squares of this stay finite in float32. Clipping only ever shortens a distance, so bounds still hold.
_FARTHEST = 1e15


@dataclass(frozen=True)
class Frame:
    """Maps a row x to (x - origin) * gain."""

    origin: np.ndarray
    gain: float

    @classmethod
    def around(cls, points: np.ndarray, sample_rows: int = 128) -> "Frame":
        """From medians, so that an outlier cannot crush the other rows together."""
        sample = points[:: max(1, len(points) // sample_rows)].astype(np.float64)
        origin = np.sort(sample, axis=0)[len(sample) // 2].copy()
        reach = np.abs(sample - origin).max(axis=1)
        reach = np.sort(reach[reach > 0])
        exponent = int(np.frexp(reach[len(reach) // 2])[1]) if len(reach) else 0
        return cls(origin, 2.0 ** -min(max(exponent, -500), 500))

    def centred_on(self, row: np.ndarray) -> "Frame":
        return replace(self, origin=row.astype(np.float64))

    @cached_property
    def _narrow(self) -> tuple[np.ndarray, np.ndarray] | None:
        with np.errstate(over="ignore"):
            shift = (self.origin * self.gain).astype(np.float32)
        fits = 2.0**-100 <= self.gain <= 2.0**100 and np.array_equal(shift / np.float64(self.gain), self.origin)
        return (shift, np.array([self.gain, _FARTHEST], np.float32)) if fits else None

    def for_kernel(self, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
        """The `shift` and `scaling` of `project_row`: in float32, which is quicker, where that loses nothing."""
        if dtype != np.float64 and self._narrow:
            return self._narrow
        return self.origin * self.gain, np.array([self.gain, _FARTHEST])

    def project(self, points: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """float32, shape (len(rows), d); all of `points` by default."""
        rows = np.arange(len(points)) if rows is None else np.ascontiguousarray(rows, np.int64)
        floats = np.empty((len(rows), points.shape[1]), np.float32)
        _project(points, rows, *self.for_kernel(points.dtype), floats)
        return floats


def squared_norms(floats: np.ndarray) -> np.ndarray:
    return np.vecdot(floats, floats)


@lean_kernel
def project_row(point: np.ndarray, shift: np.ndarray, scaling: np.ndarray, values: np.ndarray) -> None:
    gain, farthest = scaling[0], scaling[1]
    for column in range(len(shift)):
        # The gain is a power of two, so only the subtraction rounds.
        value = point[column] * gain - shift[column]
        value = value if value < farthest else farthest
        values[column] = value if value > -farthest else -farthest


@lean_kernel
def _project(points: np.ndarray, rows: np.ndarray, shift: np.ndarray, scaling: np.ndarray, floats: np.ndarray) -> None:
    for at in range(len(rows)):
        project_row(points[rows[at]], shift, scaling, floats[at])
