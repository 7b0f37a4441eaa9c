"""Stored rows that are compared pair by pair: sparse ones, and dense ones under a metric without coordinates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rsdask.errors import InputError
from rsdask.options import COORDINATE_METRICS
from rsdask.search.lists import map_threads
from rsdask.spaces.metric.measures import Measure
from rsdask.spaces.opening import space_of
from rsdask.store.arrays import row_ranges
from rsdask.tree.limits import Limits, blocks_of
from rsdask.tree.stored import Tree

_TILE_ROWS = 512
_STRIP_ROWS = 4096


def metric_name(tree: Tree) -> str | None:
    """None stands for a function."""
    metric = tree.options["metric"]
    return None if metric.startswith("callable:") else str(metric)


@dataclass(frozen=True)
class MeasuredRows:
    """rows : scaled and in the form that the metric takes. step : the rows in a block."""

    rows: Any
    step: int
    measure: Measure

    @classmethod
    def of(cls, tree: Tree, limits: Limits) -> "MeasuredRows":
        name = metric_name(tree)
        space: Any = space_of(tree.run, tree.function)
        metric = name or tree.function
        if metric is None:
            raise InputError(
                f"This tree was clustered under the function {tree.options['metric'].partition(':')[2]}, and a store "
                "holds no code. Give the function again, in Python: tree.assign(rows, metric=function)."
            )
        rows = space.rows
        return cls(rows, space.rows_within(rows, limits.block_bytes), Measure(metric))

    def between(self, a: Any, b: Any) -> np.ndarray:
        """Lengths as the tree stores them."""
        if self.measure.metric not in COORDINATE_METRICS:
            return self.measure.between(a, b)
        from rsdask.core.sparse_metrics import squared_euclidean

        return np.sqrt(squared_euclidean(a, b))

    def nearest(self, queries: Any, threads: int) -> tuple[np.ndarray, np.ndarray]:
        """Exactly, by comparing all pairs. Of equally near rows, the first."""
        count = queries.shape[0]
        rows, lengths = np.zeros(count, np.int64), np.full(count, np.inf)

        def offer(task: tuple[int, int, int, Any]) -> None:
            start, stop, first_row, strip = task
            table = self.between(queries[start:stop], strip)
            places, least = table.argmin(axis=1), table.min(axis=1)
            nearer = np.flatnonzero(least < lengths[start:stop])
            rows[nearer + start], lengths[nearer + start] = places[nearer] + first_row, least[nearer]

        for first_row, block in blocks_of(self.rows, self.step):
            for low, high in row_ranges(block.shape[0], _STRIP_ROWS):
                strip = block[low:high]
                tasks = [(*span, first_row + low, strip) for span in row_ranges(count, _TILE_ROWS)]
                # A user's function need not be safe on threads.
                map_threads(offer, tasks, 1 if callable(self.measure.metric) else threads)
        return rows, lengths
