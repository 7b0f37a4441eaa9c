"""From stored rows to the coordinates in which distances are Euclidean."""

from dataclasses import dataclass

import numpy as np


def unit_rows(rows: np.ndarray) -> np.ndarray:
    """Normalise float64 rows in place. A zero row stays zero."""
    with np.errstate(over="ignore", under="ignore"):
        squares = np.einsum("ij,ij->i", rows, rows)
    if len(extreme := np.flatnonzero((squares < 1e-200) | (squares > 1e200))):
        # Powers of two are exact, and bring the squares back into range.
        rows[extreme] = np.ldexp(rows[extreme], -np.frexp(np.abs(rows[extreme]).max(axis=1))[1][:, None])
        squares[extreme] = np.einsum("ij,ij->i", rows[extreme], rows[extreme])
    rows /= np.sqrt(np.where(squares > 0, squares, 1))[:, None]
    return rows


@dataclass(frozen=True)
class Transform:
    """(row - offset) / divisor / unit, then normalised for cosine.

    unit : a power of two that keeps squared distances finite and above zero. Stored distances are multiplied back.
    dtype : of the result, unless the transform changes nothing.
    """

    offset: np.ndarray | None = None
    divisor: np.ndarray | None = None
    normalise: bool = False
    unit: float = 1.0
    dtype: str = "float64"

    @property
    def changes_rows(self) -> bool:
        return self.offset is not None or self.normalise or self.unit != 1

    def apply(self, rows: np.ndarray) -> np.ndarray:
        if not self.changes_rows:
            return rows
        result = np.empty(rows.shape, self.dtype)
        if self.dtype == rows.dtype == "float32" and self.offset is None and self.unit == 1:
            # Embeddings under cosine. Imported here, so that reading a store loads no compiler.
            from rsdask.core.totals import normalise_rows

            normalise_rows(np.require(rows, requirements=["C", "W"]), result)
            return result
        # In slices, so that the float64 copy stays in cache.
        step = max(1, 2**16 // rows.shape[1])
        for start in range(0, len(rows), step):
            values = rows[start : start + step].astype(np.float64, order="C")
            if self.offset is not None and self.divisor is not None:
                values -= self.offset
                values /= self.divisor
            if self.unit != 1:
                values /= self.unit
            result[start : start + step] = unit_rows(values) if self.normalise else values
        return result


@dataclass(frozen=True)
class ColumnStats:
    """Of some rows. squares : the sum of squared deviations from the mean."""

    count: float
    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, weights: np.ndarray | None = None) -> "ColumnStats":
        values = rows.astype(np.float64)
        low, high = values.min(axis=0), values.max(axis=0)
        with np.errstate(over="ignore", invalid="ignore"):
            mean = np.average(values, 0, weights)
            values -= mean
            count, weighed = (len(rows), values) if weights is None else (weights.sum(), values * weights[:, None])
            return cls(float(count), low, high, mean, np.einsum("ij,ij->j", weighed, values))

    def __add__(self, other: "ColumnStats") -> "ColumnStats":
        count = self.count + other.count
        with np.errstate(over="ignore", invalid="ignore"):
            gap = other.mean - self.mean
            mean = self.mean + gap * (other.count / count)
            squares = self.squares + other.squares + gap**2 * (self.count * other.count / count)
        return ColumnStats(count, np.minimum(self.low, other.low), np.maximum(self.high, other.high), mean, squares)

    def scaling(self, scale: str) -> tuple[np.ndarray, np.ndarray]:
        """Offset and divisor for "minmax" or "standard". A constant column becomes zero."""
        constant = self.low == self.high
        with np.errstate(over="ignore"):
            spread = self.high - self.low if scale == "minmax" else np.sqrt(self.squares / self.count)
        return np.where(constant | (scale == "minmax"), self.low, self.mean), np.where(constant, 1.0, spread)
