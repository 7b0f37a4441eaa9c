"""Float32 stand-ins for rows, for fast matrix products whatever the rows' offset and magnitude."""

from dataclasses import dataclass, replace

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

    def project(self, points: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """float32, shape (len(rows), d); all of `points` by default."""
        rows = np.arange(len(points)) if rows is None else rows.astype(np.int64, copy=False)
        floats = np.empty((len(rows), points.shape[1]), np.float32)
        _project(points, np.ascontiguousarray(rows), self.origin, self.gain, floats)
        return floats


def squared_norms(floats: np.ndarray) -> np.ndarray:
    return np.vecdot(floats, floats)


@lean_kernel
def _project(points: np.ndarray, rows: np.ndarray, origin: np.ndarray, gain: float, floats: np.ndarray) -> None:
    for at in range(len(rows)):
        point, values = points[rows[at]], floats[at]
        for column in range(len(origin)):
            value = (point[column] - origin[column]) * gain
            value = value if value < _FARTHEST else _FARTHEST
            values[column] = value if value > -_FARTHEST else -_FARTHEST
