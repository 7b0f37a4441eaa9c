"""Sets a router's free choices from rows whose true neighbours are known, so that none is a tuned constant.

Throughout, `pairs` has shape (n_known, 1 + k) and holds places in `points`: a row, then its true neighbours.
"""

from dataclasses import replace

import numpy as np

from rsdask.search.codes import worth_coding
from rsdask.search.effort import FURTHER_NEIGHBOUR_MISSES
from rsdask.search.frame import Frame, squared_norms
from rsdask.search.routing import Router, fit_router

_TRIAL_CENTRES, _TRIAL_ROWS, _TRIAL_ROUNDS, _TRIAL_MISSES = 128, 3072, 3, 0.1
_ORIGIN_VALUES = 2**18
# Codes blur a row by about 1% of its distance from the origin, which must be small beside its cell.
_LEAST_RESIDUAL_FOR_CODES = 0.05


def choose_geometry(points: np.ndarray, pairs: np.ndarray, n_pairs: float, rng: np.random.Generator) -> Router:
    """Try Euclidean and angular cells on a small scale, and return the kind that needs fewer comparisons."""
    frame = Frame.around(points, max(128, _ORIGIN_VALUES // points.shape[1]))
    sample = rng.choice(len(points), min(len(points), _TRIAL_ROWS), replace=False)
    n_centres = max(2, min(_TRIAL_CENTRES, len(sample) // 8))
    trials = []
    for angular in (False, True):
        like = Router(frame, np.empty(0), np.empty(0), angular)
        router, shares = fit_router(points, sample, n_centres, like=like, rounds=_TRIAL_ROUNDS)
        stretches, needed = probing_stretches(router, points, pairs[:, :2])
        trials.append((compared_share(stretches, stretch_for(needed, _TRIAL_MISSES), shares), router))
    euclidean, best = trials[0][1], min(trials, key=lambda trial: trial[0])[1]
    shadows = frame.project(points, pairs[:, 0])
    residuals = squared_norms(shadows - euclidean.centres[euclidean.homes(points, pairs[:, 0])])
    coarse = np.mean(residuals >= _LEAST_RESIDUAL_FOR_CODES * squared_norms(shadows)) > 0.9
    return replace(best, coded=bool(coarse) and worth_coding(n_pairs, points.shape[1]))


def probing_stretches(router: Router, points: np.ndarray, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The known rows' stretches, and the least at which each meets each neighbour, by either probing the other."""
    stretches, everyone = router.stretches(points, pairs[:, 0]), np.arange(len(pairs))
    homes, needed = stretches.argmin(axis=1), []
    for neighbours in pairs.T[1:]:
        theirs = router.stretches(points, neighbours)
        needed.append(np.minimum(stretches[everyone, theirs.argmin(axis=1)], theirs[everyone, homes]))
    return stretches, np.stack(needed, axis=1)


def sharing_stretches(router: Router, points: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """The least stretch at which some region takes both a known row and each neighbour."""
    own = router.stretches(points, pairs[:, 0])
    return np.stack([np.maximum(own, router.stretches(points, others)).min(axis=1) for others in pairs.T[1:]], axis=1)


def thinned(pairs: np.ndarray) -> np.ndarray:
    """Each row with its first neighbour and one of the further ones, which is enough to calibrate by."""
    if pairs.shape[1] <= 3:
        return pairs
    everyone = np.arange(len(pairs))
    return np.column_stack([pairs[:, :2], pairs[everyone, 2 + everyone % (pairs.shape[1] - 2)]])


def compared_share(stretches: np.ndarray, stretch: float, shares: np.ndarray) -> float:
    """The share of all rows that a row is compared with, on average."""
    return float(np.count_nonzero(stretches <= stretch, axis=0) @ shares) / len(stretches)


def stretch_for(needed: np.ndarray, misses: float) -> float:
    """The stretch that loses about `misses` of all nearest neighbours, given the least that each pair needs."""

    def quantile(values: np.ndarray, share: float) -> float:
        # A new value exceeds the j-th largest of n with probability j / (n + 1).
        return float(np.sort(values)[-min(len(values), max(1, int(share * (len(values) + 1))))])

    further = quantile(needed[:, 1:].ravel(), max(misses, FURTHER_NEIGHBOUR_MISSES)) if needed.shape[1] > 1 else 0.0
    return max(quantile(needed[:, 0], misses), further) * (1 + 1e-4)


def affordable_stretch(stretches: np.ndarray, stretch: float, most_regions: float) -> float:
    """`stretch`, lowered if rows would reach more than `most_regions` on average."""
    allowed = int(most_regions * len(stretches))
    if np.count_nonzero(stretches <= stretch) <= allowed:
        return stretch
    return float(np.partition(stretches.ravel(), allowed)[allowed]) * (1 - 1e-6)
