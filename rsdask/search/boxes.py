"""Disjoint boxes for exact search in few dimensions. A row visits another box only if its neighbour may lie there."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

SAMPLE_ROWS_PER_BOX = 1024

_FILL = 0.9


@dataclass(frozen=True)
class Boxes:
    """splits : rows of (axis, pivot, left, right). Values below the pivot go left. A child c < 0 is box ~c."""

    splits: np.ndarray

    @classmethod
    def fit(cls, sample: np.ndarray, n_rows: int, block_rows: int) -> "Boxes":
        splits: list[list[float]] = []
        most, n_boxes = max(1.0, _FILL * block_rows * len(sample) / n_rows), 0

        def divide(points: np.ndarray) -> int:
            nonlocal n_boxes
            parts = int(np.ceil(len(points) / most))
            split = _best_split(points, len(points) * (parts // 2) // parts) if parts > 1 else None
            if split is None:
                n_boxes += 1
                return ~(n_boxes - 1)
            at, below = len(splits), points[:, split[0]] < split[1]
            splits.append([*split])
            splits[at] += [divide(points[below]), divide(points[~below])]
            return at

        divide(sample.astype(np.float64))
        return cls(np.array(splits, np.float64).reshape(-1, 4))

    def __len__(self) -> int:
        return len(self.splits) + 1

    def homes(self, points: np.ndarray) -> np.ndarray:
        homes = np.empty(len(points), np.int32)
        for box, rows in self._descend(points, np.arange(len(points)), None):
            homes[rows] = box
        return homes

    def visits(self, home: int, points: np.ndarray, squared: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """(box, rows) for the rows of box `home` that may have a point of another box within `squared`."""
        near_border = np.zeros(len(points), np.bool_)
        child = ~home
        while len(above := np.flatnonzero((self.splits[:, 2:] == child).any(axis=1))):
            child = int(above[0])
            axis, pivot = self.splits[child, :2]
            near_border |= np.square(points[:, int(axis)] - pivot) <= squared
        return (visit for visit in self._descend(points, np.flatnonzero(near_border), squared) if visit[0] != home)

    def _descend(
        self, points: np.ndarray, rows: np.ndarray, squared: np.ndarray | None
    ) -> Iterator[tuple[int, np.ndarray]]:
        waiting = [(0 if len(self.splits) else ~0, rows)]
        while waiting:
            at, rows = waiting.pop()
            if len(rows) and at < 0:
                yield ~at, rows
            elif len(rows):
                axis, pivot, left, right = self.splits[at]
                gaps = points[:, int(axis)][rows] - pivot
                both = False if squared is None else np.square(gaps) <= squared[rows]
                waiting += [
                    (int(left), rows.compress((gaps < 0) | both)),
                    (int(right), rows.compress((gaps >= 0) | both)),
                ]


def _best_split(points: np.ndarray, n_left: int) -> tuple[int, float] | None:
    """On the widest axis that repeated values allow to split near the wanted place; else on the one that is nearest."""
    options = []
    for axis in np.argsort(-np.ptp(points, axis=0), kind="stable").tolist():
        values = np.sort(points[:, axis])
        if len(steps := np.flatnonzero(values[1:] > values[:-1]) + 1):
            step = int(steps[np.abs(steps - n_left).argmin()])
            if abs(step - n_left) <= len(points) // 4:
                return axis, float(values[step])
            options.append((abs(step - n_left), axis, float(values[step])))
    return min(options)[1:] if options else None
