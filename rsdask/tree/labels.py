"""Each row's cluster, in a form that tasks can carry."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rsdask.store.arrays import Array
from rsdask.store.weights import Weights

UNLABELLED = -1


def numbered(labels: np.ndarray, numbers: np.ndarray | None) -> np.ndarray:
    """Labels as users see them, given a cut's `numbers`."""
    return labels if numbers is None else np.append(numbers, UNLABELLED).astype(labels.dtype)[labels]


class Positions(NamedTuple):
    """A range of input positions. first_row : of its clustered rows. gaps : the places in it of the dropped ones."""

    start: int
    stop: int
    first_row: int
    gaps: np.ndarray

    def labels(self, of_range: Callable[[int, int], np.ndarray]) -> np.ndarray:
        labels = of_range(self.first_row, self.first_row + self.stop - self.start - len(self.gaps))
        return np.insert(labels, self.gaps - np.arange(len(self.gaps)), UNLABELLED) if len(self.gaps) else labels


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
        return numbered(span.labels(self.of_range), self.numbers)
