"""A full matrix of distances, square or in SciPy's condensed form, read in checked strips of rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.matrices.checks import MatrixChecker, block_places, check_square, typical_distance
from rsdask.inputs.source import Reading

_SCALE_ROWS = 16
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
        n_rows, blocks, checker = self.n_rows, _Regrouped(self.blocks(block_bytes)), None
        for start in range(0, n_rows, height):
            strip = np.zeros((min(height, n_rows - start), n_rows), self.dtype)
            if self.condensed:
                self._unfold(blocks, strip, start)
            elif (filled := blocks.fill(strip)) < len(strip):
                check_square(self.name, start + filled, n_rows)
            checker = checker or MatrixChecker(self.name, self.dtype, typical_distance(strip[:_SCALE_ROWS]), self.ids)
            checker.diagonal(strip.diagonal(start), start)
            yield start, checker.values(strip, block_places(start, 0, n_rows)), checker
        check_square(self.name, n_rows + len(blocks.held) + sum(map(len, blocks.rest)), n_rows)

    def _unfold(self, blocks: "_Regrouped", strip: np.ndarray, start: int) -> None:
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
