"""A full matrix of distances, square or in SciPy's condensed form, read in checked strips of rows."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.matrices.checks import MatrixChecker, block_places, not_square, typical_distance
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.source import Reading

_ROWS_FOR_SCALE = 16
Blocks = Callable[[int], Iterator[np.ndarray]]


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
        starts = range(0, self.n_rows, height)
        blocks = _Regrouped(self.blocks(block_bytes), self.dtype)
        checker = None
        for start in starts:
            stop = min(start + height, self.n_rows)
            strip = self._unfolded(blocks, start, stop) if self.condensed else self._rows(blocks, start, stop)
            checker = checker or MatrixChecker(
                self.name, self.dtype, typical_distance(strip[:_ROWS_FOR_SCALE]), self.ids
            )
            checker.diagonal(strip.diagonal(start), start)
            yield start, checker.values(strip, block_places(start, 0, self.n_rows)), checker
        if extra := blocks.count_rest():
            raise not_square(self.name, self.n_rows + extra, self.n_rows)

    def _rows(self, blocks: "_Regrouped", start: int, stop: int) -> np.ndarray:
        strip = np.empty((stop - start, self.n_rows), self.dtype)
        if (filled := blocks.fill(strip)) < len(strip):
            raise not_square(self.name, start + filled, self.n_rows)
        return strip

    def _unfolded(self, blocks: "_Regrouped", start: int, stop: int) -> np.ndarray:
        strip = np.zeros((stop - start, self.n_rows), self.dtype)
        for row in range(start, stop):
            right = strip[row - start, row + 1 :]
            if blocks.fill(right) < len(right):
                raise InputError(f"{self.name} ends early: it was cut short or changed while it was being read.")
            strip[row - start + 1 :, row] = right[: stop - row - 1]
        return strip


class _Regrouped:
    """Blocks of any lengths, taken in other lengths."""

    def __init__(self, blocks: Iterable[np.ndarray], dtype: np.dtype) -> None:
        self._blocks, self._held = iter(blocks), np.empty(0, dtype)

    def fill(self, target: np.ndarray) -> int:
        filled = 0
        while filled < len(target):
            if not len(self._held):
                self._held = self._held.copy()  # lets go of the block before the next is read
                if (block := next(self._blocks, None)) is None:
                    break
                self._held = block
            taken, self._held = np.split(self._held, [len(target) - filled])
            target[filled : filled + len(taken)] = taken
            filled += len(taken)
        return filled

    def count_rest(self) -> int:
        return len(self._held) + sum(map(len, self._blocks))


def condensed_matrix(name: str, dtype: np.dtype, reading: Reading, blocks: Blocks, n_values: int) -> DenseMatrix:
    n_rows = (1 + math.isqrt(1 + 8 * n_values)) // 2
    fewer = n_rows * (n_rows - 1) // 2
    if fewer != n_values:
        raise InputError(
            f"{name} is not square, nor a condensed distance matrix: it is a list of {n_values:,} values, where "
            f"{n_rows:,} rows would have {fewer:,} and {n_rows + 1:,} rows {fewer + n_rows:,}."
        )
    note = f"Its {n_values:,} values were read as a condensed matrix: the upper triangle, row by row."
    reading = Reading(reading.format, notes=[*reading.notes, note], warnings=reading.warnings)
    return DenseMatrix(name, n_rows, dtype, reading, lambda size: map(np.ravel, blocks(size)), condensed=True)


def _plain(name: str) -> str:
    """A name without what programs change in a header: R turns "1-a" into "X1.a"."""
    return re.sub(r"^x(?=\d)|[\W_]", "", unicodedata.normalize("NFKD", name).casefold())


def _column_order(row_names: list[str], column_names: list[str]) -> np.ndarray | None:
    """Where each row's own column is; None if the names do not tell."""
    if column_names == row_names:
        return np.arange(len(row_names))
    for key in (str, _plain):
        place = {key(name): position for position, name in enumerate(column_names)}
        if len(place) == len(row_names) and place.keys() == set(map(key, row_names)):
            return np.array([place[key(name)] for name in row_names])
    return None


def labelled_matrix(
    name: str,
    dtype: np.dtype,
    reading: Reading,
    blocks: Blocks,
    n_rows: int,
    row_names: list[str] | None,
    options: ReadOptions,
) -> DenseMatrix:
    """A square matrix whose rows go by their own names, else by the names of the columns."""
    columns, notes = reading.columns, list(reading.notes)
    order = _column_order(row_names, columns) if row_names and columns else np.arange(n_rows)
    if order is not None and (order != np.arange(n_rows)).any():
        notes.append("The columns are in another order than the rows, and were matched by name.")
        blocks = partial(_reordered, blocks, order)
    elif order is None and row_names and columns:
        row, column = next(pair for pair in zip(row_names, columns, strict=True) if pair[0] != pair[1])
        options.doubt(
            f"The rows and columns of {name} have different names (row {row!r}, column {column!r}).",
            "Spell them alike; as they are, they can be matched only by position.",
        )
    reading = replace(reading, columns=None, notes=notes)
    return DenseMatrix(name, n_rows, dtype, reading, blocks, row_names or columns)


def _reordered(blocks: Blocks, order: np.ndarray, max_bytes: int) -> Iterator[np.ndarray]:
    return (block[:, order] for block in blocks(max_bytes))
