"""The one total order on pairs of nodes: by distance, then by a seeded hash of the unordered pair.

Breaking ties by node number instead would turn a regular grid into one long chain.
"""

import numpy as np

from rsdask.core.compiled import kernel


@kernel
def scramble(word: np.uint64) -> np.uint64:
    """A bijection on 64-bit words that spreads every bit (the SplitMix64 finaliser)."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@kernel
def pair_hash(a: int, b: int, seed: int) -> np.uint64:
    """Distinct for distinct unordered pairs of nodes below 2**32."""
    low, high = (a, b) if a < b else (b, a)
    salt = scramble(np.uint64(seed) + np.uint64(0x9E3779B97F4A7C15))
    return scramble(((np.uint64(low) << np.uint64(32)) + np.uint64(high)) ^ salt)


@kernel
def is_nearer(node: int, candidate: int, squared: float, rival: int, rival_squared: float, seed: int) -> bool:
    """Whether `node` prefers `candidate` to `rival`. A rival of -1 is an empty place."""
    if squared != rival_squared:
        return squared < rival_squared
    return rival < 0 or bool(pair_hash(node, candidate, seed) < pair_hash(node, rival, seed))
