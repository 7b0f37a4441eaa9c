"""What a query may use. Queries run on threads of the calling process."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from rsdask.errors import InputError
from rsdask.options import Resources
from rsdask.runtime.budget import MOST_TASK_BYTES, Demand, share_memory
from rsdask.store.arrays import row_ranges

# A block of stored rows may be held three times: as read, as scaled, and while the next one is read.
_BLOCK_SHARE = 8
_BLOCK_ROW_BYTES = 160


@dataclass(frozen=True)
class Limits:
    """work_bytes : for rows and what is computed from them."""

    work_bytes: int
    threads: int

    @classmethod
    def of(cls, resources: Resources, held_bytes: int = 0) -> "Limits":
        if resources.scheduler is not None or resources.cluster is not None:
            raise InputError("A stored tree is read on this machine; leave out --scheduler and --cluster.")
        budget = share_memory(Demand(held_bytes), resources)
        return cls(budget.spare_bytes if budget.limited else min(budget.spare_bytes, MOST_TASK_BYTES), budget.cores)

    @property
    def block_bytes(self) -> int:
        return min(self.work_bytes, MOST_TASK_BYTES) // _BLOCK_SHARE

    def block_rows(self, rows: Any) -> int:
        """For dense rows. A power of two, and so a whole number of chunks."""
        most = self.block_bytes * 3 // 2 // (rows.shape[1] * rows.dtype.itemsize + _BLOCK_ROW_BYTES)
        return 1 << max(0, most.bit_length() - 1)


def blocks_of(rows: Any, step: int) -> Iterator[tuple[int, Any]]:
    """The first row and the values of each block."""
    return ((start, rows.read(start, stop)) for start, stop in row_ranges(rows.shape[0], step))


def spans_within(weights: np.ndarray, most: int) -> list[tuple[int, int]]:
    """Consecutive ranges that each weigh at most `most`, or hold a single item."""
    ends, spans, start = np.cumsum(weights), [], 0
    while start < len(weights):
        stop = max(start + 1, int(np.searchsorted(ends, ends[start] - weights[start] + most, side="right")))
        spans.append((start, stop))
        start = stop
    return spans


def stacked(blocks: list[Any]) -> Any:
    """NumPy or CSR arrays, one below the other."""
    if isinstance(blocks[0], np.ndarray):
        return np.concatenate(blocks)
    from scipy import sparse

    return sparse.vstack(blocks, format="csr")
