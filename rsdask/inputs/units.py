"""Whether columns in different units must be scaled before distances between rows mean anything."""

import re

import numpy as np

from rsdask.inputs.doubts import is_whole

# An array with more columns is taken for embeddings, pixels or counts.
MOST_ARRAY_COLUMNS = 256
# A column outweighs another if its standard deviation is this many times as large.
_OUTWEIGHS = 10
_COORDINATES = {"x", "y", "z", "lat", "lon", "lng", "long", "latitude", "longitude"}


def stem(name: str) -> str:
    """What the names in a series, such as pc1, pc2, ..., share."""
    return re.sub(r"[0-9]+", "", name)


def spreads_of(sample: np.ndarray) -> np.ndarray:
    """Standard deviations of the finite values, in units of the largest magnitude."""
    values = np.ma.masked_invalid(sample.astype(np.float64))
    largest = np.abs(values.compressed()).max(initial=0) or 1
    return np.ma.filled((values / largest).std(axis=0), 0)


def swamping_column(sample: np.ndarray, names: list[str] | None) -> int | None:
    """The column whose unit would decide the distances alone. names : None unless the input is a table.

    Columns that share a unit are weighed rightly as they are, however unequal. So do the coordinates of a learnt
    space, which lie around zero, and counts, pixels or spectra, whose spreads leave no wide gap when sorted.
    """
    spreads = spreads_of(sample)
    live = np.flatnonzero(spreads)
    if len(sample) < 5 or len(live) < 2 or (names and _COORDINATES.issuperset(map(str.lower, names))):
        return None
    widest, ranked = int(spreads.argmax()), np.sort(spreads[live])
    upper = ranked[(len(live) - 1) // 2 :]
    has_gap = (upper[1:] / upper[:-1]).max() >= (5 if len(live) < 100 else 100)
    lows = np.nanmin(sample[:, live], axis=0)
    if names and len(set(map(stem, names))) > 1:
        are_counts = lows.min() >= 0 and np.mean(lows == 0) > 0.5 and not has_gap
        return widest if ranked[-1] >= _OUTWEIGHS * ranked[(len(live) - 1) // 4] and not are_counts else None
    if np.mean(lows < 0) >= 0.5 and (not names or widest == 0 or len(live) > 32):  # components come widest first
        return None
    may_be_points = len(live) <= 3 or (is_whole(lows) and np.mean(lows == 0) > 0.5 and not names)
    return widest if has_gap and ranked[-1] >= _OUTWEIGHS ** (1 + may_be_points) * upper[0] else None
