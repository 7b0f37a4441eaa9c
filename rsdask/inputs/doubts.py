"""Inputs whose rows are plainly not points to cluster. Each check gives a cause and a cure, or None."""

import re
from typing import Any

import numpy as np

from rsdask.inputs.naming import is_positional

Doubt = tuple[str, str]

EDGES = "Give --network if it lists edges."
_CORNER = 64
_END_NAMES = {("source", "target"), ("from", "to"), ("src", "dst"), ("u", "v"), ("head", "tail")}
_NODE = re.compile(r"node|vertex|id|^[ij]$", re.IGNORECASE)


def shape_doubt(name: str, sample: Any, shape: tuple[int, int], is_table: bool) -> Doubt | None:
    """sample : the first rows, dense or CSR. shape : its rows are a guess for text."""
    n_rows, width = shape
    is_square = n_rows == width or (is_table and width < 2 * n_rows < 4 * width)
    if is_square and _relates_rows(sample):
        return (
            f"{name} is a square matrix that relates its rows to each other, not a row of measurements for each.",
            "For distances, give --metric precomputed; for similarities or an adjacency matrix, --network.",
        )
    if not isinstance(sample, np.ndarray):
        return None
    if not is_table and width in (2, 3) and sample.dtype.kind in "iu" and _pairs_nodes(sample[:, :2], 5):
        return f"The first two columns of {name} look like the ends of edges, not like coordinates.", EDGES
    if not is_table and width > 3 and len(sample) >= 50 and (column := _counting_column(sample)):
        return f"Column {column} of {name} counts its rows.", f"Give --id-column {column} to name the rows by it."
    if 1 < n_rows <= 4 and width >= 1000 and width % 64:  # embeddings have round widths
        return f"{name} has only {n_rows} rows, of {width:,} values.", "To cluster its columns, give --transpose."
    if width == 1 and (length := _unit_length(sample[:, 0])):
        return (
            f"{name} is one long column, which looks like vectors of {length:,} values laid end to end.",
            f"Save it with a row for each, as after reshape(-1, {length}).",
        )
    return None


def _relates_rows(sample: Any) -> bool:
    """Symmetric; or, as a graph of neighbours, sparse with nothing on the diagonal."""
    size = min(sample.shape)
    if not isinstance(sample, np.ndarray):
        square = sample[:size, :size].astype(np.float64)
        if not square.diagonal().any() and square.nnz >= 3 * size:
            return True
        return bool(square.nnz > size + 8 and abs(square - square.T).max() <= 1e-4 * abs(square).max())
    square = sample[: min(size, _CORNER), : min(size, _CORNER)].astype(np.float64)
    others = square[~np.eye(len(square), dtype=bool)]
    varies = size > 3 and np.count_nonzero(others != others[0]) >= 4
    return bool(varies and np.allclose(square, square.T, rtol=1e-4, atol=0))


def _counting_column(sample: np.ndarray) -> int | None:
    """The first or the last, counted from 1, if it alone goes up in steps of one and the others vary too."""
    counts = (sample[1:] == sample[:-1] + 1).all(axis=0)
    is_alone = counts.sum() == 1 and np.mean((sample[1:] != sample[:-1]).any(axis=0)) > 0.5
    return None if not is_alone else 1 if counts[0] else len(counts) if counts[-1] else None


def _unit_length(values: np.ndarray) -> int | None:
    """The length of the runs whose squares each add up to 1, if the values fall into such runs."""
    with np.errstate(over="ignore"):
        totals = np.cumsum(values.astype(np.float64) ** 2)
    for length in range(32, len(values) // 4 + 1, 4):
        if all(abs(totals[count * length - 1] - count) < 1e-3 for count in range(1, 5)):
            return length
    return None


def lists_edges(sample: np.ndarray, names: list[str]) -> bool:
    """Whether the numeric columns of a table are two ends and perhaps a weight or a time."""
    if not 2 <= len(names) <= 4 or not len(sample):
        return False
    if (names[0].lower(), names[1].lower()) in _END_NAMES and is_whole(sample[:, :2]):
        return True
    may_be_ends = all(_NODE.search(name) or (is_positional(name) and sample[:, :2].max() >= 20) for name in names[:2])
    return len(names) < 4 and _pairs_nodes(sample[:, :2], 0 if may_be_ends else 5)


def _pairs_nodes(ends: np.ndarray, least_loops: float) -> bool:
    """Distinct pairs of whole numbers from one range, which seldom pair a number with itself.

    least_loops : points with these coordinates would have at least so many such pairs by chance.
    """
    if len(ends) < 10 or not is_whole(ends) or not 0 <= ends.min() <= 1:
        return False
    (first, n_first), (second, n_second) = (np.unique(column, return_counts=True) for column in ends.T)
    shared, in_first, in_second = np.intersect1d(first, second, return_indices=True)
    by_chance, nodes = n_first[in_first] @ n_second[in_second] / len(ends), np.union1d(first, second)
    is_sorted = (ends[1:] >= ends[:-1]).all(axis=0).any()
    return bool(
        len(shared) > 0.3 * min(len(first), len(second))
        and len(first) < len(ends)
        and by_chance >= least_loops
        and np.count_nonzero(ends[:, 0] == ends[:, 1]) < by_chance / 4
        and len(np.unique(ends, axis=0)) > 0.45 * len(ends)
        and (is_sorted or len(nodes) > 0.8 * nodes[-1])
    )


def is_whole(values: np.ndarray) -> bool:
    return bool((values == np.round(values)).all())
