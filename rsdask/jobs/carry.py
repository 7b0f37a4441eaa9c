"""Carrying cluster ids from one clustering to the next, by the rows that they share."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

UNLABELLED = -1
# An old cluster flows into a new one that takes this share of its surviving rows, or that mostly consists of them.
_SHARE_OF_OLD = 0.25
_SHARE_OF_NEW = 0.5


@dataclass(frozen=True)
class Succession:
    """ids : the lasting id of each new cluster. next_id : the lowest id never used. changes : plain data."""

    ids: np.ndarray
    next_id: int
    changes: dict[str, Any]


class EarlierLabels:
    """Looks up the earlier cluster of rows by their keys. A repeated key stands for its first row."""

    def __init__(self, keys: np.ndarray, clusters: np.ndarray) -> None:
        order = np.argsort(keys, kind="stable")
        self._keys, self._clusters = keys[order], clusters[order]

    def of(self, keys: np.ndarray) -> np.ndarray:
        """UNLABELLED for a row that is new."""
        order = np.argsort(keys)  # searching in order is several times faster than at random
        places = np.empty(len(keys), np.int64)
        places[order] = np.searchsorted(self._keys, keys[order]).clip(max=len(self._keys) - 1)
        return np.where(self._keys[places] == keys, self._clusters[places], UNLABELLED)


class Overlap:
    """Counts, batch by batch, the rows in each pair of an old id and a new cluster."""

    def __init__(self, n_clusters: int) -> None:
        self.sizes = np.zeros(n_clusters, np.int64)
        self._pairs, self._counts = [np.empty(0, np.int64)], [np.empty(0, np.int64)]

    def add(self, old: np.ndarray, new: np.ndarray) -> None:
        self.sizes += np.bincount(new[new != UNLABELLED], minlength=len(self.sizes))
        both = (old != UNLABELLED) & (new != UNLABELLED)
        pairs, counts = np.unique(old[both].astype(np.int64) * len(self.sizes) + new[both], return_counts=True)
        self._pairs.append(pairs)
        self._counts.append(counts)

    def flows(self) -> list[tuple[int, int]]:
        """The pairs (old id, new cluster) whose overlap matters, largest first."""
        pairs, places = np.unique(np.concatenate(self._pairs), return_inverse=True)
        counts = np.bincount(places, np.concatenate(self._counts))
        old, new = np.divmod(pairs, len(self.sizes))
        _, places = np.unique(old, return_inverse=True)
        surviving = np.bincount(places, counts)[places]
        matters = (counts >= _SHARE_OF_OLD * surviving) | (counts > _SHARE_OF_NEW * self.sizes[new])
        order = np.flatnonzero(matters)[np.argsort(-counts[matters], kind="stable")]
        return list(zip(old[order].tolist(), new[order].tolist(), strict=True))


def carry_ids(overlap: Overlap, old_ids: np.ndarray, next_id: int) -> Succession:
    """Pass each old id along its largest flow that is still free. Other clusters get ids never used before."""
    flows = overlap.flows()
    ids = np.full(len(overlap.sizes), UNLABELLED, np.int64)
    passed_on: set[int] = set()
    for old, new in flows:
        if old not in passed_on and ids[new] == UNLABELLED:
            ids[new] = old
            passed_on.add(old)
    n_fresh = len(ids) - len(passed_on)
    ids[ids == UNLABELLED] = np.arange(next_id, next_id + n_fresh)

    heirs: dict[int, list[int]] = defaultdict(list)
    sources: dict[int, list[int]] = defaultdict(list)
    for old, new in flows:
        heirs[old].append(int(ids[new]))
        sources[int(ids[new])].append(old)
    changes = {
        "carried": len(passed_on),
        "born": sorted(set(ids.tolist()) - set(sources)),
        "ended": sorted(set(old_ids.tolist()) - set(heirs)),
        "split": [{"from": old, "into": into} for old, into in sorted(heirs.items()) if len(into) > 1],
        "merged": [{"from": olds, "into": new} for new, olds in sorted(sources.items()) if len(olds) > 1],
    }
    return Succession(ids, next_id + n_fresh, changes)
