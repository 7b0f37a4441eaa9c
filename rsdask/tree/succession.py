"""Which clusters of one labelling continue those of another."""

from dataclasses import dataclass

import numpy as np

# An old cluster flows into a new one that takes this share of its surviving rows, or that mostly consists of them.
_SHARE_OF_OLD = 0.25
_SHARE_OF_NEW = 0.5


@dataclass(frozen=True)
class Overlap:
    """The rows in each pair of an old and a new cluster that share any. sizes : of the new clusters."""

    old: np.ndarray
    new: np.ndarray
    counts: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, old: np.ndarray, new: np.ndarray) -> "Overlap":
        """From two labels for each row; -1 where it has none."""
        sizes, both = np.bincount(new[new >= 0]), (old >= 0) & (new >= 0)
        pairs, counts = np.unique(old[both].astype(np.int64) * len(sizes) + new[both], return_counts=True)
        return cls(*np.divmod(pairs, max(1, len(sizes))), counts, sizes)

    @property
    def n_shared(self) -> int:
        return int(self.counts.sum())

    def flows(self) -> list[tuple[int, int]]:
        """The pairs whose overlap matters, largest first."""
        surviving = np.bincount(self.old, self.counts)[self.old]
        matters = (self.counts >= _SHARE_OF_OLD * surviving) | (self.counts > _SHARE_OF_NEW * self.sizes[self.new])
        order = np.flatnonzero(matters)[np.argsort(-self.counts[matters], kind="stable")]
        return list(zip(self.old[order].tolist(), self.new[order].tolist(), strict=True))

    def stayed(self, old_numbers: list[int], new_numbers: list[int]) -> dict[int, int]:
        """The rows that have the same number in both, by that number."""
        numbers = np.array(old_numbers, np.int64)[self.old]
        same = numbers == np.array(new_numbers, np.int64)[self.new]
        return dict(zip(numbers[same].tolist(), self.counts[same].tolist(), strict=True))


def carry_numbers(overlap: Overlap, old_numbers: np.ndarray, next_number: int) -> tuple[list[int], int]:
    """Pass each old number along its largest flow that is still free. Other clusters get numbers never used before.

    Returns the new clusters' numbers, and the lowest that is still unused.
    """
    numbers, passed_on = np.full(len(overlap.sizes), -1, np.int64), set()
    for old, new in overlap.flows():
        if old not in passed_on and numbers[new] < 0:
            numbers[new] = old_numbers[old]
            passed_on.add(old)
    n_fresh = len(numbers) - len(passed_on)
    numbers[numbers < 0] = np.arange(next_number, next_number + n_fresh)
    return numbers.tolist(), next_number + n_fresh
