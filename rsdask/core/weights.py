"""What a row's list of neighbours says: how much each edge weighs, and which cluster and link the row then chooses.

`distances` is float64 of shape (n, k), nearest first and infinite in empty places. `near` (n,) and `far` (n, k) are
the places of the rows and of their neighbours in the arrays that describe both. Weights are whole numbers, so no sum
depends on the order of the edges.
"""

from typing import NamedTuple

import numpy as np

from rsdask.core.compiled import lean_kernel
from rsdask.core.level import NO_LINK
from rsdask.core.order import pair_hash, scramble

# What the edges of one list weigh together.
ROW_WEIGHT = 2**16
# Neighbours are near copies if they lie within this share of the distance to the next.
NEAR_COPY = 1 / 3
# The affinity of two rows at each other's radius.
_AT_RADIUS = np.exp(-2)
# Near copies beyond this share of the radius may be a small class, and hold together as one.
_SMALL_CLASS = 0.1
# An outlier's edges are fainter than this.
_FAINT = _AT_RADIUS / 4
_FINE, _ONE = 2**32, np.float32(1)


class ListFacts(NamedTuple):
    """For each list, all that does not depend on other lists.

    crowd : uint8. The row and its near copies.
    marks : uint32. A hash of the distances, which the order of the rows and their unit cannot change.
    thinness : an estimate of 1 / d, where d is the intrinsic dimension.
    """

    crowd: np.ndarray
    marks: np.ndarray
    thinness: np.ndarray

    @classmethod
    def of(cls, distances: np.ndarray) -> "ListFacts":
        lists = cls(*(np.zeros(len(distances), kind) for kind in (np.uint8, np.uint32, np.float64)))
        _describe(distances, *lists)
        return lists


@lean_kernel
def _count_below(distances: np.ndarray, limit: float) -> int:
    count = 0
    for distance in distances:
        count += distance < limit
    return count


@lean_kernel
def _describe(distances: np.ndarray, crowd: np.ndarray, marks: np.ndarray, thinness: np.ndarray) -> None:
    for row in range(len(distances)):
        n_listed = _count_below(distances[row], np.inf)
        radius = distances[row, n_listed - 1] if n_listed else 0.0
        n_copies = max(0, n_listed - 1)
        while n_copies and distances[row, n_copies - 1] >= NEAR_COPY * distances[row, n_copies]:
            n_copies -= 1
        crowd[row] = min(1 + n_copies, 255)
        if radius == 0:
            continue
        mark = np.uint64(0)
        for at in range(n_listed):
            mark = scramble(mark + np.uint64(2**16 * (distances[row, at] / radius) + 0.5))
        marks[row] = mark >> np.uint64(32)
        # The outer half of the list, without near copies.
        middle, expected = max(n_listed // 2, n_copies + 1), 0.0
        for rank in range(middle, n_listed):
            expected += 1 / rank
        if expected:
            thinness[row] = np.log(radius / distances[row, middle - 1]) / expected


@lean_kernel
def weigh_edges(
    distances: np.ndarray,
    near: np.ndarray,
    far: np.ndarray,
    radius: np.ndarray,
    crowd: np.ndarray,
    least: float,
    weights: np.ndarray,
    lengths: np.ndarray,
) -> None:
    """Fill in `weights`, none under `least`, and the `lengths` of the lists, in which near copies count as one row.

    A row shares its weight among its neighbours by the affinity exp(-2 d² / (radius radius')). Near copies count as
    one row between them, at either end of an edge. Which of the rows at the radius were listed may be chance, so
    those are left out. In `far`, a place that is empty or left out comes to lead to the row itself.
    """
    for row in range(len(near)):
        own, n_listed, stretch = near[row], _count_below(distances[row], np.inf), 1 / radius[near[row]]
        n_kept = _count_below(distances[row], distances[row, max(0, n_listed - 1)]) or n_listed
        # A loop of its own, so that the processor can wait for all these scattered radii at once.
        for at in range(n_kept):
            weights[row, at] = -2 * (distances[row, at] * stretch) * (distances[row, at] / radius[far[row, at]])
        # Summed in whole numbers, since tied neighbours come in any order.
        total, shared, length = 0, 0, _FINE
        for at in range(n_kept):
            affinity, share = np.exp(weights[row, at]) if distances[row, at] else _ONE, _ONE / crowd[far[row, at]]
            if at < crowd[own] - 1:
                affinity = min(affinity, np.float32(max(_AT_RADIUS, distances[row, at] * stretch / _SMALL_CLASS)))
            weights[row, at] = affinity * share
            total += int(_FINE * affinity)
            shared += int(_FINE * weights[row, at])
            length += int(_FINE * share)
        lengths[row] = length / _FINE
        scale = ROW_WEIGHT * min(_FINE, total / (_FAINT * max(n_kept, 1))) / max(shared, 1) / crowd[own]
        for at in range(n_kept):
            weights[row, at] = max(np.rint(scale * weights[row, at]), least)
        for at in range(n_kept, far.shape[1]):
            weights[row, at], far[row, at] = 0, own


@lean_kernel
def mix_marks(near: np.ndarray, far: np.ndarray, marks: np.ndarray, keys: np.ndarray) -> None:
    """Hash the marks of each row and its neighbours. Where distances tie, many rows have the same mark."""
    for row in range(len(near)):
        key = np.uint64(marks[near[row]])
        for other in far[row]:
            key += scramble(np.uint64(marks[other]))
        keys[row] = scramble(key) >> np.uint64(32)


def loop_weights(copies: np.ndarray) -> np.ndarray:
    """What a row with copies gives itself. A few leave it an ordinary row, and a block of them can stand alone."""
    return np.rint(ROW_WEIGHT * (np.sqrt(copies, dtype=np.float64) - 1))


@lean_kernel
def follow_votes(
    near: np.ndarray,
    far: np.ndarray,
    weights: np.ndarray,
    loops: np.ndarray,
    labels: np.ndarray,
    bias: np.ndarray,
    leaves: np.ndarray,
    moves: np.ndarray,
    listed: np.ndarray,
) -> None:
    """Where a list favours another label than the row's, `moves` gets the leaf of its heaviest edge to that label.

    bias : a factor on the votes for each row's label. listed : room for the labels of one list.
    """
    for row in range(len(near)):
        home, at_home, total = labels[near[row]], loops[row], loops[row]
        for at in range(len(listed)):
            listed[at] = labels[np.uint32(far[row, at])]
            at_home += weights[row, at] * (listed[at] == home)
            total += weights[row, at]
        best = (at_home * bias[near[row]], np.inf, 0)
        for at in range(len(listed) if total > at_home else 0):
            other = far[row, at]
            if listed[at] != home and (total - at_home) * bias[other] >= best[0]:
                votes = 0.0
                for beside in range(len(listed)):
                    votes += weights[row, beside] * (listed[beside] == listed[at])
                if votes * bias[other] >= best[0]:
                    offer = (votes * bias[other], float(weights[row, at]), int(leaves[other]))
                    if offer > best:
                        best, moves[row] = offer, leaves[other]


@lean_kernel
def nearest_alike(
    squared: np.ndarray,
    near: np.ndarray,
    far: np.ndarray,
    labels: np.ndarray,
    keys: np.ndarray,
    rows: np.ndarray,
    nudge: float,
    seed: int,
    link: np.ndarray,
    least: np.ndarray,
) -> None:
    """Each row's nearest neighbour of its own label, or NO_LINK, and the squared distance.

    Each square is lessened by a share of up to `nudge`, by a hash of the two rows' keys, which so settle any ties.
    """
    for row in range(len(near)):
        own = near[row]
        link[row], least[row] = NO_LINK, np.inf
        for at in range(far.shape[1]):
            other, square = far[row, at], squared[row, at]
            if square - nudge * abs(square) > least[row]:
                break
            if other != own and labels[other] == labels[own]:
                square -= nudge * abs(square) * (pair_hash(keys[own], keys[other], seed) / 2.0**64)
                if square < least[row]:
                    link[row], least[row] = rows[other], square
