"""The weight of each clustered row: how many copies it stands for."""

from dataclasses import dataclass, replace

import numpy as np

from rsdask.store.arrays import Array
from rsdask.store.run import INPUT, Run

WEIGHTS = "weights"


@dataclass(frozen=True)
class Weights:
    """Picklable. array : int64 or float64, all above 0; None if every row weighs 1."""

    array: Array | None
    total: float
    factor: float = 1

    @classmethod
    def of(cls, run: Run) -> "Weights":
        record = run.input_record()
        total = record.get("total_weight")
        return cls(None, record["n_rows"]) if total is None else cls(run.array(INPUT, WEIGHTS), total)

    @classmethod
    def as_copies(cls, run: Run) -> "Weights":
        """For building a tree. Weights that average under 1, such as shares, are scaled to average 1."""
        weights = cls.of(run)
        if weights.array is None or weights.total >= len(weights.array):
            return weights
        return replace(weights, total=len(weights.array), factor=len(weights.array) / weights.total)

    @property
    def dtype(self) -> np.dtype:
        """Of sizes."""
        return np.dtype(np.int64) if self.array is None else self.array.dtype

    def read(self, start: int, stop: int) -> np.ndarray:
        if self.array is None:
            return np.broadcast_to(np.int64(1), stop - start)
        return self.array.read(start, stop) * self.factor

    def take(self, rows: np.ndarray) -> np.ndarray:
        return np.ones(len(rows), np.int64) if self.array is None else self.array.take(rows) * self.factor


def size_text(size: float) -> str:
    """Of a number of rows, or a sum of their weights."""
    return f"{size:,.0f}" if size % 1 == 0 or size >= 1e5 else f"{size:,.6g}"
