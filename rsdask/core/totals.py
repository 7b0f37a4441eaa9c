"""Sums over dense rows: by group, and of their squares."""

import numpy as np

from rsdask.core.compiled import lean_kernel, loose_kernel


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


@loose_kernel
def normalise_rows(rows: np.ndarray, result: np.ndarray) -> None:
    """float32 rows at length 1, worked out in float64, whose range their squares cannot leave. Zero stays zero."""
    for at in range(len(rows)):
        row, unit, squares = rows[at], result[at], 0.0
        for column in range(len(row)):
            squares += np.float64(row[column]) ** 2
        inverse = 1 / np.sqrt(squares) if squares > 0 else 1.0
        for column in range(len(row)):
            unit[column] = row[column] * inverse
