"""Several array files as one input."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from rsdask.inputs.arrays.reader import ArrayReader, Matrix
from rsdask.inputs.location import Files, Location
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.source import Granules, RawBatch, Reading


class PartsReader:
    """Each file is opened once to be checked and again to be read, so that few are open at a time."""

    reference = None

    def __init__(self, first: Matrix, files: Files, options: ReadOptions, stored: Reading | None) -> None:
        self._first, self._files = ArrayReader(first, options, stored, files.locations[0]), files
        self.sparse, self.width, self.decoder = self._first.sparse, self._first.width, self._first.decoder

        def look(file: Location) -> tuple[list[Granules | None], np.dtype]:
            reader = self.decoder.reader(files.open(file, False), file=file)
            return reader.granules(), reader.dtype

        granules, dtypes = zip(*files.map(look, start=1), strict=True)
        self._granules = self._first.granules() + [one for (one,) in granules]
        self.dtype = np.result_type(self._first.dtype, *set(dtypes))

    def estimate(self) -> tuple[int, int, np.dtype]:
        return sum(one.n_rows for one in self._granules if one), self.width, self.dtype

    def reading(self) -> Reading:
        return self._first.reading()

    def sample(self, needed: bool) -> Any:
        return self._first.sample(needed)

    def granules(self) -> list[Granules | None]:
        return self._granules

    def blocks(self, max_bytes: int) -> Iterator[RawBatch]:
        yield from self._first.blocks(max_bytes)
        for file in self._files.locations[1:]:
            yield from self.decoder.reader(self._files.open(file.reopened(), False)).blocks(max_bytes)

    def conclude(self, findings: object) -> None:
        """Arrays leave nothing to judge."""
