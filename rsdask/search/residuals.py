"""Rows as 8-bit codes of their offsets from a centroid, and the scan of such cells for a query's nearest row.

A code carries its own rounding error, so the triangle inequality bounds the true distance on both sides. The scan
returns every row that could be the nearest, which is seldom more than two, and the caller measures those exactly.

A coded row is HEADER bytes and then a byte for each value. The header holds the step as float64, the error and the
length in steps as float32, and the row's number as int64.
"""

import numpy as np

from rsdask.core.compiled import kernel, loose_kernel
from rsdask.search.lists import squared_distance

HEADER = 24

_CACHED_POINTS = 32


def coded_bytes(n_features: int) -> int:
    return HEADER + -(-n_features // 8) * 8


def encode_residuals(points: np.ndarray, rows: np.ndarray, centroids: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """int8, shape (len(points), coded_bytes). rows, cells : each point's number and centroid."""
    codes = np.zeros((len(points), coded_bytes(points.shape[1])), np.int8)
    _encode(points, centroids.astype(np.float64), cells, codes, codes.view(np.float64), codes.view(np.float32))
    codes.view(np.int64)[:, 2] = rows
    return codes


@kernel
def _encode(
    points: np.ndarray,
    centroids: np.ndarray,
    cells: np.ndarray,
    codes: np.ndarray,
    doubles: np.ndarray,
    singles: np.ndarray,
) -> None:
    for row in range(len(points)):
        point, centroid, reach = points[row], centroids[cells[row]], 1e-300
        for column in range(len(point)):
            reach = max(reach, abs(point[column] - centroid[column]))
        error = length = 0.0
        for column in range(len(point)):
            steps = (point[column] - centroid[column]) * (127 / reach)
            code = np.rint(steps)
            codes[row, HEADER + column] = np.int8(code)
            error += (steps - code) ** 2
            length += code * code
        doubles[row, 0], singles[row, 2], singles[row, 3] = reach / 127, np.sqrt(error) + 1e-3, np.sqrt(length)


@kernel
def squared_distances(queries: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Shape (len(queries), len(points)). The same bits as any other search gives, so that all agree on the nearest."""
    table = np.empty((len(queries), len(points)))
    for first in range(0, len(points), _CACHED_POINTS):
        for query in range(len(queries)):
            for other in range(first, min(first + _CACHED_POINTS, len(points))):
                table[query, other] = squared_distance(queries, query, points, other)
    return table


@kernel
def measure_cells(
    queries: np.ndarray,
    centroids: np.ndarray,
    visits: np.ndarray,
    first_cell: int,
    cells: np.ndarray,
    squared: np.ndarray,
) -> None:
    """Fill rows of the last two arrays with runs of centroids, numbered from `first_cell`, and their distances.

    visits : int64, shape (n, 5): a query, the column to start at, the first centroid, how many, and whether the nearest
        of them is to come before all others, with a distance of -1.
    """
    for query, column, first, count, is_home in visits:
        own = squared[query, column : column + count]
        for at in range(count):
            own[at] = squared_distance(queries, query, centroids, first + at)
            cells[query, column + at] = first_cell + first + at
        least = own.min() if is_home else -1.0
        for at in range(count):
            own[at] = -1.0 if own[at] == least else own[at]


@kernel
def paired_squared_distances(queries: np.ndarray, asking: np.ndarray, points: np.ndarray) -> np.ndarray:
    squared = np.empty(len(asking))
    for at in range(len(asking)):
        squared[at] = squared_distance(queries, asking[at], points, at)
    return squared


def scan_cells(
    queries: np.ndarray, centroids: np.ndarray, codes: np.ndarray, probes: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows that may be nearest: for each its query, its number, and a lower bound on its distance.

    probes : int64, shape (n, 4): a query, a centroid, and the start and stop of that cell in `codes`.
    bounds : no less than each query's distance to its nearest row; lowered in place. Threads may share it, since
        whichever value is written last is a true bound.
    """
    found, lower = _scan(queries, centroids, codes, codes.view(np.float64), codes.view(np.float32), probes, bounds)
    return found[:, 0], codes.view(np.int64)[found[:, 1], 2], lower


@loose_kernel
def _multiply(direction: np.ndarray, codes: np.ndarray, start: int, stop: int, products: np.ndarray) -> None:
    for row in range(start, stop):
        code, total = codes[row][HEADER:], np.float32(0)
        for column in range(len(direction)):
            total += direction[column] * np.float32(code[column])
        products[row] = total


@kernel
def _scan(
    queries: np.ndarray,
    centroids: np.ndarray,
    codes: np.ndarray,
    doubles: np.ndarray,
    singles: np.ndarray,
    probes: np.ndarray,
    bounds: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    direction, rounding = np.zeros(codes.shape[1] - HEADER, np.float32), (queries.shape[1] + 16) * 2.0**-23
    hits, products = [(0, 0, 0.0)][:0], np.empty(len(codes), np.float32)
    for probe in range(len(probes)):
        query, cell, start, stop = probes[probe, 0], probes[probe, 1], probes[probe, 2], probes[probe, 3]
        radius, bound = np.sqrt(squared_distance(queries, query, centroids, cell)), bounds[query]
        inverse = 1 / max(radius, 1e-300)
        for column in range(queries.shape[1]):
            direction[column] = (queries[query, column] - centroids[cell, column]) * inverse
        _multiply(direction, codes, start, stop, products)
        for row in range(start, stop):
            step = doubles[row, 0]
            error, length = step * singles[row, 2], step * singles[row, 3]
            squares = radius * radius + length * length
            coded = squares - 2 * radius * step * products[row]
            if coded - rounding * squares <= (bound + error) ** 2:
                hits.append((query, row, np.sqrt(max(coded - rounding * squares, 0.0)) - error))
                bound = min(bound, np.sqrt(max(coded + rounding * squares, 0.0)) + error)
        bounds[query] = min(bounds[query], bound)
    found, lower = np.empty((len(hits), 2), np.int64), np.empty(len(hits))
    for at, hit in enumerate(hits):
        found[at, 0], found[at, 1], lower[at] = hit
    return found, lower
