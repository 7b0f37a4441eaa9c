"""A symmetric matrix cut into square tiles, of which only those on and above the diagonal are stored."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from rsdask.core.squares import mirror_upper, squares_of
from rsdask.store.arrays import Array
from rsdask.store.folder import Folder

_SIDES = (128, 512)
_STRIP_VALUES = 2**25


@dataclass(frozen=True)
class Grid:
    """Nodes in strips of `side`; tile (i, j) is where strip i's rows cross strip j's columns."""

    n_nodes: int
    side: int

    @classmethod
    def even(cls, n_nodes: int, most: int) -> "Grid":
        return cls(n_nodes, math.ceil(n_nodes / math.ceil(n_nodes / most)))

    @classmethod
    def for_storing(cls, n_nodes: int, block_rows: int | None) -> "Grid":
        """Tiles that are worth a file each, in strips that a small task can hold."""
        side = min(max(_STRIP_VALUES // n_nodes, _SIDES[0]), _SIDES[1])
        return cls.even(n_nodes, min(side, block_rows or side))

    @property
    def n_strips(self) -> int:
        return math.ceil(self.n_nodes / self.side)

    @property
    def n_tiles(self) -> int:
        return self.n_strips * (self.n_strips + 1) // 2

    @property
    def stored_values(self) -> int:
        return self.n_tiles * self.side**2

    def strip(self, i: int) -> slice:
        return slice(i * self.side, min((i + 1) * self.side, self.n_nodes))

    def height(self, i: int) -> int:
        return min(self.side, self.n_nodes - i * self.side)


class Tiles(Protocol):
    """Stored, or computed on demand."""

    @property
    def grid(self) -> Grid: ...

    def read(self, i: int, j: int) -> np.ndarray: ...


@dataclass(frozen=True)
class Triangle:
    """The tiles as one array of shape (n_tiles, side, side), strip after strip, padded with zeros."""

    grid: Grid
    array: Array

    @classmethod
    def at(cls, folder: Folder, grid: Grid, dtype: Any) -> "Triangle":
        return cls(grid, Array.new(folder, (grid.n_tiles, grid.side, grid.side), dtype, chunk_rows=1))

    @classmethod
    def open(cls, folder: Folder, n_nodes: int) -> "Triangle":
        array = Array.open(folder)
        return cls(Grid(n_nodes, array.shape[1]), array)

    def _index(self, i: int, j: int) -> int:
        return i * self.grid.n_strips - i * (i - 1) // 2 + j - i

    def write(self, i: int, j: int, values: np.ndarray) -> None:
        padded = np.zeros((1, *self.array.shape[1:]), self.array.dtype)
        padded[0, : len(values), : values.shape[1]] = mirror_upper(values) if i == j else values
        self.array.write(self._index(i, j), padded)

    def read(self, i: int, j: int) -> np.ndarray:
        return self.array.read_chunk(self._index(i, j))[0, : self.grid.height(i), : self.grid.height(j)]


class _SquaredTriangle(Triangle):
    def read(self, i: int, j: int) -> np.ndarray:
        return squares_of(super().read(i, j))


@dataclass(frozen=True)
class Squares:
    """Signed squared distances between nodes, which are sets, from the mean squares between their members. Picklable.

    spread : float64, shape (n_nodes,). Half of each set's mean square with itself. Empty for single rows.
    """

    means: Tiles
    spread: np.ndarray

    @classmethod
    def of_distances(cls, distances: Triangle) -> "Squares":
        return cls(_SquaredTriangle(distances.grid, distances.array), np.zeros(0))

    @classmethod
    def open(cls, folder: Folder) -> "Squares":
        spread = Array.open(folder / "spread").read()
        return cls(Triangle.open(folder / "means", len(spread)), spread)

    @staticmethod
    def start(folder: Folder, grid: Grid) -> Triangle:
        means = Triangle.at(folder / "means", grid, np.float64)
        means.array.create()
        return means

    @staticmethod
    def finish(folder: Folder, diagonals: list[list[float]]) -> None:
        Array.save(folder / "spread", np.concatenate(diagonals) / 2)

    @property
    def grid(self) -> Grid:
        return self.means.grid

    def tile(self, i: int, j: int) -> np.ndarray:
        """float64, C-ordered, for i <= j."""
        tile = np.ascontiguousarray(self.means.read(i, j))
        if self.spread.any():
            tile = tile - (self.spread[self.grid.strip(i), None] + self.spread[self.grid.strip(j)])
        return tile


def whole_matrix(squares: Squares) -> np.ndarray:
    grid = squares.grid
    matrix = np.empty((grid.n_nodes, grid.n_nodes))
    for i in range(grid.n_strips):
        matrix[grid.strip(i), grid.strip(i)] = mirror_upper(squares.tile(i, i))
        for j in range(i + 1, grid.n_strips):
            matrix[grid.strip(i), grid.strip(j)] = tile = squares.tile(i, j)
            matrix[grid.strip(j), grid.strip(i)] = tile.T
    return matrix
