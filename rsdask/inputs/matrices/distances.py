"""What makes a matrix one of distances, and its forms: square, condensed as in SciPy, or sparse as a kNN graph."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from rsdask.errors import InputError
from rsdask.inputs.arrays.rows import working_dtype
from rsdask.inputs.source import Reading

# Squares of distances in this range, and their sums, are safe in float64.
SMALLEST_DISTANCE, LARGEST_DISTANCE = 1e-150, 1e140
# By bytes in a float: the share of a typical distance that passes for zero, and the share by which the squares of
# two mirrored entries may differ. Distances made from dot products keep only half of their digits near zero.
_ROUNDING = {2: (3e-3, 4e-3), 4: (3e-3, 2e-5), 8: (1e-6, 2e-6)}

_SAMPLED_ROWS = 200

Places = Callable[[int], tuple[int, int]]
_SCALE_ROWS = 16
Blocks = Callable[[int], Iterator[np.ndarray]]


def typical_distance(values: np.ndarray) -> float:
    usable = values[(values > 0) & (values < np.inf)]
    return float(np.median(usable.astype(np.float64))) if usable.size else 0.0


@dataclass(frozen=True)
class MatrixChecker:
    """Checks parts of one matrix. `places` turns a flat position in a part into the matrix's row and column."""

    name: str
    dtype: np.dtype
    typical: float
    ids: Sequence[str] | None = None

    @property
    def _rounding(self) -> tuple[float, float]:
        return _ROUNDING[self.dtype.itemsize] if self.dtype.kind == "f" else (0.0, 0.0)

    def _at(self, row: int, column: int) -> str:
        if self.ids is not None:
            return f"row {self.ids[row]!r}, column {self.ids[column]!r}"
        return f"row {row}, column {column} (counting from 0)"

    def diagonal(self, values: np.ndarray, start: int = 0) -> None:
        wrong = np.flatnonzero(np.abs(values.astype(np.float64)) > self._rounding[0] * self.typical)
        if len(wrong):
            row = start + int(wrong[0])
            raise InputError(
                f"{self.name} looks like similarities, not distances: its diagonal is not zero "
                f"({values[wrong[0]]:.6g} at {self._at(row, row)}).",
                "Convert it, for example to 1 - similarity; if these are distances, set the diagonal to 0.",
            )

    def values(self, values: np.ndarray, places: Places) -> np.ndarray:
        """The values, with any that rounding took below zero set to zero."""
        if not values.size:
            return values
        least = values.min()
        if np.isnan(least):
            raise InputError(
                f"{self.name} has NaN or missing entries, the first at {self._at(*places(int(values.argmin())))}.",
                "Fill in every distance; write inf for rows that are infinitely far apart.",
            )
        if least < 0:
            wrong = values < np.float64(-self._rounding[0] * self.typical)
            self._refuse(wrong, values, places, "negative entries", "A distance is 0 or more.")
            values = np.maximum(values, 0)
        if values.dtype == np.float64:
            huge = (values > LARGEST_DISTANCE) & (values < np.inf)
            self._refuse(huge, values, places, "entries too large to square", "Rescale it, or write inf for infinity.")
            tiny = (values < SMALLEST_DISTANCE) & (values > 0)
            self._refuse(tiny, values, places, "entries too small to square", "Rescale it, or set them to 0.")
        return values

    def _refuse(self, wrong: np.ndarray, values: np.ndarray, places: Places, what: str, cure: str) -> None:
        if wrong.any():
            first = int(wrong.argmax())
            raise InputError(f"{self.name} has {what}: {values.flat[first]:.6g} at {self._at(*places(first))}.", cure)

    def symmetry(self, values: np.ndarray, mirrored: np.ndarray, places: Places) -> None:
        if np.array_equal(values, mirrored):
            return
        share = self._rounding[1]
        with np.errstate(invalid="ignore"):
            gap = np.abs(np.subtract(values, mirrored, dtype=np.result_type(values, np.float32)))
            suspects = np.flatnonzero(gap > share * self.typical / 2)
            one, other = (side.flat[suspects].astype(np.float64) ** 2 for side in (values, mirrored))
            wrong = suspects[np.abs(one - other) > share * (np.minimum(one, other) + self.typical**2)]
        if len(wrong):
            row, column = places(int(wrong[0]))
            raise InputError(
                f"{self.name} is not symmetric: it has {values.flat[wrong[0]]:.9g} at {self._at(row, column)} but "
                f"{mirrored.flat[wrong[0]]:.9g} across the diagonal.",
                "Make it symmetric: (D + D.T) / 2, or D + D.T if it holds only one triangle.",
            )


def not_distances(graph: sparse.csr_array) -> str | None:
    """What shows that a symmetric graph of neighbours holds something else.

    Of a row's neighbours, the nearer ones share more of its other neighbours. So their values must be the smaller.
    """
    if graph.nnz > 2 and (graph.data == 1).all():
        return "every entry is 1"
    pattern = sparse.csr_array((np.ones(graph.nnz, np.float32), graph.indices, graph.indptr), graph.shape)
    agreements = []
    for row in range(0, graph.shape[0], -(-graph.shape[0] // _SAMPLED_ROWS)):
        entries = slice(graph.indptr[row], min(graph.indptr[row + 1], graph.indptr[row] + _SAMPLED_ROWS))
        others, values = graph.indices[entries], graph.data[entries].astype(np.float64)
        theirs = pattern[others]
        shared = (theirs @ pattern[[row]].T).toarray().ravel() / np.diff(theirs.indptr)
        if len(others) > 2 and np.ptp(shared) and np.ptp(values):
            agreements.append(np.corrcoef(shared, values.argsort().argsort())[0, 1])
    is_clear = len(agreements) >= 20 and np.mean(agreements) > max(0.1, 4 * np.std(agreements) / len(agreements) ** 0.5)
    return "its largest entries join the rows that share most neighbours" if is_clear else None


def block_places(first_row: int, first_column: int, width: int) -> Places:
    return lambda position: (first_row + position // width, first_column + position % width)


def check_square(name: str, n_rows: int, n_columns: int) -> None:
    if n_rows == 0:
        raise InputError(f"{name} has no rows.", kind="no-rows")
    cure = "If its rows are vectors, leave out --metric precomputed."
    if n_columns == n_rows + 1:
        cure = "If one column names the rows, give it with --id-column; otherwise a row is missing."
    elif n_rows == n_columns + 1:
        cure = "If one row holds totals or units, delete it; otherwise a column is missing or empty."
    if n_rows != n_columns:
        raise InputError(
            f"{name} is not square: it has {n_rows:,} rows and {n_columns:,} columns of numbers, and a distance "
            "matrix has one column for each row.",
            cure,
        )


@dataclass(frozen=True)
class SparseMatrix:
    """A stored zero is a distance; an absent entry is infinite. load : gives it as stored, and any ids of its rows."""

    name: str
    shape: tuple[int, int]
    n_entries: int
    reading: Reading
    load: Callable[[], tuple[Any, list[str] | None]]

    def __post_init__(self) -> None:
        if len(self.shape) != 2:
            raise InputError(
                f"{self.name} is not square: its shape is {self.shape}.", "A sparse matrix needs two axes."
            )
        check_square(self.name, *self.shape)


def symmetric_distances(stored: Any, name: str, ids: list[str] | None) -> sparse.csr_array:
    """Checked finite distances in both directions, without the diagonal. One direction is enough in `stored`."""
    entries = sparse.csr_array(stored, dtype=working_dtype(stored.dtype, name), copy=True)
    entries.sum_duplicates()
    checker = MatrixChecker(name, entries.dtype, typical_distance(entries.data[:100_000]), ids)
    checker.diagonal(entries.diagonal())
    rows, columns = entries.tocoo(copy=False).coords
    values = checker.values(entries.data, lambda entry: (rows[entry], columns[entry]))

    # Sparse arithmetic drops zeros, so it is done on the entries' numbers, counted from 1.
    wanted = (rows != columns) & (values < np.inf)
    numbers = np.arange(1, len(values) + 1) * wanted
    numbered = sparse.csr_array((numbers, columns, entries.indptr), entries.shape)
    paired = numbered * (len(values) + 1) + numbered.T
    del numbers, numbered, wanted
    own, mirrored = paired.data // (len(values) + 1), paired.data % (len(values) + 1)
    own = np.where(own > 0, own, mirrored) - 1
    mirrored = np.where(mirrored > 0, mirrored - 1, own)
    checker.symmetry(values[own], values[mirrored], lambda entry: (rows[own[entry]], columns[own[entry]]))
    return sparse.csr_array((values[np.minimum(own, mirrored)], paired.indices, paired.indptr), entries.shape)


@dataclass(frozen=True)
class DenseMatrix:
    """blocks : given a size in bytes, yields consecutive rows, or consecutive values if `condensed`."""

    name: str
    n_rows: int
    dtype: np.dtype
    reading: Reading
    blocks: Blocks
    ids: list[str] | None = None
    condensed: bool = False

    def strips(self, height: int, block_bytes: int) -> Iterator[tuple[int, np.ndarray, MatrixChecker]]:
        """Each strip's first row, its checked values of shape (height, n_rows), and the checker for its symmetry.

        A strip of a condensed matrix holds zeros to the left of its square on the diagonal.
        """
        n_rows, blocks, checker = self.n_rows, _Regrouped(self.blocks(block_bytes)), None
        for start in range(0, n_rows, height):
            strip = np.empty((min(height, n_rows - start), n_rows), self.dtype)
            if self.condensed:
                self._unfold(blocks, strip, start)
            elif (filled := blocks.fill(strip)) < len(strip):
                check_square(self.name, start + filled, n_rows)
            checker = checker or MatrixChecker(self.name, self.dtype, typical_distance(strip[:_SCALE_ROWS]), self.ids)
            checker.diagonal(strip.diagonal(start), start)
            yield start, checker.values(strip, block_places(start, 0, n_rows)), checker
        check_square(self.name, n_rows + len(blocks.held) + sum(map(len, blocks.rest)), n_rows)

    def _unfold(self, blocks: "_Regrouped", strip: np.ndarray, start: int) -> None:
        strip[:, : start + len(strip)] = 0
        for at, row in enumerate(strip):
            if blocks.fill(right := row[start + at + 1 :]) < len(right):
                raise InputError(f"{self.name} ends early: it was cut short or changed while it was being read.")
            strip[at + 1 :, start + at] = right[: len(strip) - at - 1]


class _Regrouped:
    """Blocks of any lengths, taken in other lengths."""

    def __init__(self, blocks: Iterator[np.ndarray]) -> None:
        self.rest, self.held = blocks, np.empty(0)

    def fill(self, target: np.ndarray) -> int:
        filled = 0
        while filled < len(target):
            if not len(self.held):
                self.held = self.held.copy()  # lets go of the block before the next is read
                if (block := next(self.rest, None)) is None:
                    break
                self.held = block
            taken, self.held = np.split(self.held, [len(target) - filled])
            target[filled : filled + len(taken)] = taken
            filled += len(taken)
        return filled
