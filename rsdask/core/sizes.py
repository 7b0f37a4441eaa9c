"""Limits on the sizes of clusters: which merges to leave out, who is whose relative, and even shares."""

from typing import NamedTuple

import numpy as np

from rsdask.core.compiled import lean_kernel
from rsdask.core.merges import find_leader


def merged_sizes(a: np.ndarray, b: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The size of the cluster that each merge makes. Merge i joins the clusters that hold nodes a[i] and b[i]."""
    made = np.empty(len(a))
    _merge_sizes(a.astype(np.int64), b.astype(np.int64), sizes.astype(np.float64), np.arange(len(sizes)), made)
    return made


@lean_kernel
def _merge_sizes(a: np.ndarray, b: np.ndarray, sizes: np.ndarray, leader: np.ndarray, made: np.ndarray) -> None:
    for merge in range(len(a)):
        one, other = find_leader(leader, a[merge]), find_leader(leader, b[merge])
        leader[other] = one
        sizes[one] += sizes[other]
        made[merge] = sizes[one]


class Relatives(NamedTuple):
    """Clusters, pooled where two small ones meet, and the pools that are still small when they meet a large one.

    order : the clusters as the dendrogram's leaves. pool : for each cluster, the one that stands for its pool.
    small : those pools, in the order of their merges. spans : shape (len(small), 2); each one's sibling, in `order`.
    """

    order: np.ndarray
    pool: np.ndarray
    small: np.ndarray
    spans: np.ndarray


def find_relatives(a: np.ndarray, b: np.ndarray, sizes: np.ndarray, least: float) -> Relatives:
    """The merges must join all the clusters, which together must not be small."""
    count = len(sizes)
    leader, pool, last, order = (np.arange(count) for _ in range(4))
    events, following = np.full((count, 3), -1), np.full(count, -1)
    ends = a.astype(np.int64), b.astype(np.int64)
    _find_relatives(*ends, sizes.astype(np.float64), float(least), leader, pool, last, following, order, events)
    events, place = events[events[:, 0] >= 0], np.argsort(order)
    return Relatives(order, pool, events[:, 0], place[events[:, 1:]] + [0, 1])


@lean_kernel
def _find_relatives(
    a: np.ndarray,
    b: np.ndarray,
    sizes: np.ndarray,
    least: float,
    leader: np.ndarray,
    pool: np.ndarray,
    last: np.ndarray,
    following: np.ndarray,
    order: np.ndarray,
    events: np.ndarray,
) -> None:
    """A subtree's leaves are a linked list, from its leader to `last`."""
    for merge in range(len(a)):
        one, other = find_leader(leader, a[merge]), find_leader(leader, b[merge])
        if sizes[one] < sizes[other]:
            one, other = other, one
        if sizes[one] < least:
            pool[other] = one
        elif sizes[other] < least:
            events[merge, 0], events[merge, 1], events[merge, 2] = other, one, last[one]
        leader[other], following[last[one]] = one, other
        last[one] = last[other]
        sizes[one] += sizes[other]
    leaf = find_leader(leader, 0)
    for at in range(len(order)):
        order[at], pool[leaf] = leaf, find_leader(pool, leaf)
        leaf = following[leaf]


def can_share(n_rows: float, least: float, most: float) -> bool:
    """Whether so many rows can be cut into clusters within the limits."""
    return -(-n_rows // most) * least <= n_rows


def even_shares(parents: np.ndarray, sizes: np.ndarray, quotas: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each child's part of its parent's quota: equal parts, but at most its size. Lots decide who gets the odd ones."""
    low, high = np.zeros(len(quotas), np.int64), np.minimum(quotas, sizes.max()).astype(np.int64)
    # The highest cap on a part that each quota can afford, by bisection.
    while (low < high).any():
        middle = (low + high + 1) // 2
        fits = np.bincount(parents, np.minimum(sizes, middle[parents]), len(quotas)) <= quotas
        low, high = np.where(fits, middle, low), np.where(fits, high, middle - 1)
    shares = np.minimum(sizes, low[parents])
    odd = quotas - np.bincount(parents, shares, len(quotas))
    able = rng.permutation(np.flatnonzero(sizes > shares))
    able = able[np.argsort(parents[able], kind="stable")]
    turn = np.arange(len(able)) - np.searchsorted(parents[able], parents[able])
    shares[able[turn < odd[parents[able]]]] += 1
    return shares
