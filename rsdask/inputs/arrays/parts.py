"""Several array files as one input."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.arrays.reader import ArrayReader, Matrix
from rsdask.inputs.naming import listed
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.source import RawBatch, Reading


class PartsReader:
    """Each part is opened once to be checked and again to be read, so that only one is open at a time."""

    reference = None

    def __init__(self, parts: Sequence[Callable[[], Matrix]], options: ReadOptions, stored: Reading | None) -> None:
        self._parts, self._options = parts, options
        self._first = ArrayReader(parts[0](), options, stored)
        self._reading = self._first.reading()
        self.sparse = self._first.sparse
        self._n_rows, self.width, self.dtype = self._first.estimate()
        for open_part in parts[1:]:
            reader = self._matched(open_part())
            n_rows, _, dtype = reader.estimate()
            self._n_rows, self.dtype = self._n_rows + n_rows, np.result_type(self.dtype, dtype)
            self._reading = replace(self._reading, warnings=self._reading.warnings + reader.matrix.warnings)

    def estimate(self) -> tuple[int, int, np.dtype]:
        return self._n_rows, self.width, self.dtype

    def reading(self) -> Reading:
        return self._reading

    def blocks(self, max_bytes: int) -> Iterator[RawBatch]:
        yield from self._first.blocks(max_bytes)
        for open_part in self._parts[1:]:
            yield from self._matched(open_part()).blocks(max_bytes)

    def _matched(self, matrix: Matrix) -> ArrayReader:
        first, difference = self._first.matrix, None
        if matrix.rows.shape[1] != first.rows.shape[1]:
            difference = f"it has {matrix.rows.shape[1]:,} columns, not {first.rows.shape[1]:,}"
        elif lacking := sorted(set(first.columns or ()) - set(matrix.columns or ())):
            difference = f"it lacks the columns {listed(lacking)}"
        elif (matrix.ids is None) != (first.ids is None):
            difference = "only one of them names its rows"
        else:
            reader = ArrayReader(matrix, self._options, self._reading)
            if reader.sparse == self.sparse:
                return reader
        raise InputError(
            f"{matrix.name} does not match {first.name}: {difference or 'only one of them is sparse'}.",
            "Narrow the input with a glob, to the files that are parts of one array.",
        )
