"""Weighted sums of rows by group."""

import numpy as np

from rsdask.core.compiled import lean_kernel


@lean_kernel
def add_rows(
    points: np.ndarray, rows: np.ndarray, groups: np.ndarray, weights: np.ndarray, sums: np.ndarray, totals: np.ndarray
) -> None:
    """In order, add weights[i] * points[rows[i]] to sums[groups[i]], and weights[i] to totals[groups[i]]."""
    for at in range(len(rows)):
        point, total, weight = points[rows[at]], sums[groups[at]], weights[at]
        totals[groups[at]] += weight
        for column in range(len(point)):
            total[column] += weight * point[column]
