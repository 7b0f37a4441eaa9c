"""A Dask data frame, each of whose partitions is computed once."""

from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from rsdask.inputs.location import client_of
from rsdask.inputs.tables.frames import PandasTable


class DaskFrameTable(PandasTable):
    """Its columns are those of the empty frame that Dask keeps, so a plain index, which restarts, gives no ids."""

    format = "dask frame"

    def __init__(self, frame: Any) -> None:
        super().__init__(frame._meta)
        self.partitions, self.client = list(frame.to_delayed()), client_of(frame)
        self._first: tuple[Any, int] | None = None

    def estimate_rows(self) -> int:
        return self._first_filled()[1] * len(self.partitions)

    def first_slice(self, n_rows: int) -> list[pa.Array] | None:
        head = self._first_filled()[0].head(n_rows).compute(scheduler=self.client)
        return PandasTable(head, self.index is not None).first_slice(n_rows)

    def slices(self, n_rows: int, wanted: list[int]) -> Iterator[list[pa.Array]]:
        for partition in self.partitions:
            yield from PandasTable(partition.compute(scheduler=self.client), self.index is not None).slices(
                n_rows, wanted
            )

    def _first_filled(self) -> tuple[Any, int]:
        """The first partition with rows, and their number. It is kept where it was computed, to be read later."""
        import dask

        for at, partition in enumerate(self.partitions if self._first is None else ()):
            self.partitions[at] = kept = self.client.persist(partition) if self.client else partition.persist()
            self._first = kept, int(dask.delayed(len)(kept).compute(scheduler=self.client))
            if self._first[1]:
                break
        assert self._first is not None  # a frame has at least one partition
        return self._first
