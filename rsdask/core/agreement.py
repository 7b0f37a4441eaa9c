"""Rand index, ARI and AMI from a sparse contingency table.

scikit-learn sums the expected mutual information over all pairs of clusters. Summing over pairs of distinct sizes
gives the same value, and copes with the millions of clusters of a first level.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

# A hypergeometric count lies further than this from its mean with a probability below 1e-20.
_TAIL_DEVIATIONS, _TAIL_COUNTS = 12, 40


class Agreement(NamedTuple):
    rand: float
    ari: float
    ami: float


def agreement(clusters: np.ndarray, classes: np.ndarray, counts: np.ndarray) -> Agreement:
    """counts[i] rows, one at least, lie in clusters[i] and classes[i]. No pair comes twice."""
    a, b = (np.bincount(groups, counts).astype(np.int64) for groups in (clusters, classes))
    a, b, n_rows = a[a > 0], b[b > 0], int(counts.sum())
    if len(counts) == len(a) == len(b):
        return Agreement(1.0, 1.0, 1.0)
    both, in_a, in_b, pairs = _pairs(counts), _pairs(a), _pairs(b), n_rows * (n_rows - 1) // 2
    ari = 2 * (both * pairs - in_a * in_b) / ((in_a + in_b) * pairs - 2 * in_a * in_b)
    ami = 0.0
    if len(a) > 1 and len(b) > 1:
        entropies, expected = _entropy(a) + _entropy(b), _expected_information(a, b, n_rows)
        ami = (entropies - _entropy(counts) - expected) / (entropies / 2 - expected)
    return Agreement((pairs + 2 * both - in_a - in_b) / pairs, ari, ami)


def _pairs(sizes: np.ndarray) -> int:
    return int((sizes * (sizes - 1) // 2).sum())


def _entropy(sizes: np.ndarray) -> float:
    shares = sizes / sizes.sum()
    return float(-shares @ np.log(shares))


def _expected_information(a: np.ndarray, b: np.ndarray, n: int) -> float:
    few, many = sorted((np.unique(sizes, return_counts=True) for sizes in (a, b)), key=lambda found: len(found[0]))
    total = 0.0
    for size, repeats in zip(*few, strict=True):
        mean = size * (many[0] / n)
        reach = _TAIL_DEVIATIONS * np.sqrt(mean) + _TAIL_COUNTS
        low = np.maximum(np.maximum(size + many[0] - n, 1), mean - reach).astype(np.int64)
        lengths = np.minimum(np.minimum(size, many[0]), mean + reach).astype(np.int64) - low + 1
        at = np.repeat(np.arange(len(low)), lengths)
        shared, other = np.arange(len(at)) + (low - np.cumsum(lengths) + lengths)[at], many[0][at]
        chance = np.exp(_log_choose(size, shared) + _log_choose(n - size, other - shared) - _log_choose(n, many[0])[at])
        total += repeats * np.sum(many[1][at] * chance * shared / n * np.log(shared / mean[at]))
    return float(total)


def _log_choose(n: int, k: np.ndarray) -> np.ndarray:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
