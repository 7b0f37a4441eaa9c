"""Each row's cluster, in a form that tasks can carry."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rsdask.store.arrays import Array
from rsdask.store.rownames import Positions
from rsdask.store.weights import Weights

UNLABELLED = -1


def numbered(labels: np.ndarray, numbers: np.ndarray | None) -> np.ndarray:
    """Labels as users see them, given a cut's `numbers`."""
    return labels if numbers is None else np.append(numbers, UNLABELLED).astype(labels.dtype)[labels]


@dataclass(frozen=True)
class Labels:
    """steps : arrays, held or stored. The first is looked up by row, and each of the others by what the last gave.

    numbers, weights : as in `Cut`.
    """

    steps: tuple[Any, ...]
    dtype: np.dtype
    numbers: np.ndarray | None
    weights: Weights

    def of_rows(self, rows: np.ndarray, first_step: int = 0) -> np.ndarray:
        for step in self.steps[first_step:]:
            rows = step.take(rows)
        return rows.astype(self.dtype, copy=False)

    def of_range(self, start: int, stop: int) -> np.ndarray:
        if isinstance(first := self.steps[0], Array):
            return self.of_rows(first.read(start, stop), 1)
        return self.of_rows(np.arange(start, stop))

    def shown(self, span: Positions) -> np.ndarray:
        """As users see them."""
        return numbered(span.with_gaps(self.of_range(*span.rows)), self.numbers)
