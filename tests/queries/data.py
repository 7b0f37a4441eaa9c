"""Small inputs for the tests of queries."""

import numpy as np


def blobs(n_rows, n_features=3, n_blobs=5, seed=0, spread=6):
    rng = np.random.default_rng(seed)
    classes = rng.integers(n_blobs, size=n_rows)
    return rng.normal(0, spread, (n_blobs, n_features))[classes] + rng.normal(size=(n_rows, n_features)), classes


def by_first(labels):
    numbers = {}
    return np.array([numbers.setdefault(label, len(numbers)) for label in np.asarray(labels).tolist()])
