"""What the first rows show: that they are no points to cluster, do not fit the metric, or need scaling.

Each doubt is a cause and a cure, or None.
"""

import re
from typing import Any

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.naming import is_positional
from rsdask.options import Options

Doubt = tuple[str, str]

EDGES = "Give --network if it lists edges."
_CORNER = 64
_END_NAMES = {("source", "target"), ("from", "to"), ("src", "dst"), ("u", "v"), ("head", "tail")}
_NODE = re.compile(r"node|vertex|id|^[ij]$", re.IGNORECASE)
# The rows that have no distance under a metric.
UNMEASURABLE = {"cosine": "all zeros", "correlation": "constant"}
# Under these, even an array that is read in place has its first rows looked at.
DOUBTED_METRICS = ("hamming", "jaccard", "haversine")

_LONGITUDE = re.compile(r"(.*[\W_])?(lon|lng|long|longitude)([\W_].*)?|.*longitude", re.IGNORECASE)
_FEWEST_BYTE_VALUES = 32
# An array with more columns is taken for embeddings, pixels or counts.
MOST_ARRAY_COLUMNS = 256
# A column outweighs another if its standard deviation is this many times as large.
_OUTWEIGHS = 10
_COORDINATES = {"x", "y", "z", "lat", "lon", "lng", "long", "latitude", "longitude"}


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


def unmeasurable_rows(values: Any, metric: str) -> np.ndarray:
    """A mask, for a NumPy or a CSR array."""
    low, high = (ends if isinstance(ends, np.ndarray) else ends.toarray() for ends in (values.min(1), values.max(1)))
    return np.ravel((low == high) & ((high == 0) | (metric == "correlation")))


def longitude_is_first(columns: list[str] | None) -> bool:
    return columns is not None and [bool(_LONGITUDE.fullmatch(name)) for name in columns] == [True, False]


def check_form(name: str, width: int, sparse: bool, missing: str, options: Options) -> None:
    if options.metric != "haversine" and not options.packed_bits:
        return
    asked = "--packed-bits" if options.packed_bits else "--metric haversine"
    if sparse:
        raise InputError(f"{asked} needs dense rows, and {name} is sparse.", "Give it as a dense array.")
    if options.packed_bits and missing == "median":
        raise InputError("The median of packed bytes has no meaning.", "Use --missing drop.")
    if options.metric == "haversine" and width != 2:
        raise InputError(
            f"{asked} takes two columns, latitude and longitude in degrees, but {name} has {width:,}.",
            "Pick them, as with --columns lat,lon.",
        )


def metric_doubt(name: str, sample: Any, options: Options) -> Doubt | None:
    """Whether the first rows are in other units than the metric takes. Sparse rows are sets or counts."""
    if options.metric not in DOUBTED_METRICS or options.packed_bits or not isinstance(sample, np.ndarray):
        return None
    values = sample[np.isfinite(sample).all(axis=1)].astype(np.float64)
    if not values.size:
        return None
    if options.metric == "haversine":
        cause = f"The latitudes and longitudes of {name} are so small that they look like radians."
        are_small = (np.abs(values) <= (np.pi / 2, 2 * np.pi)).all()
        return (cause, "Convert them to degrees, as numpy.degrees does.") if are_small else None
    if _look_packed(values):
        return f"The values of {name} look like bytes of packed bits.", "To compare their bits, give --packed-bits."
    cure = "For measurements, leave out --metric; for sets, save zeros and ones."
    if options.metric == "jaccard" and np.count_nonzero(values) > 0.95 * values.size and len(np.unique(values)) > 2:
        return f"--metric jaccard compares which values are not zero, and in {name} nearly none is zero.", cure
    if options.metric == "jaccard" or is_whole(values) or len(np.unique(values)) <= max(32, 0.5 * values.size):
        return None
    return f"--metric hamming counts the values that differ, and in {name} nearly all do.", cure


def _look_packed(values: np.ndarray) -> bool:
    """Bytes with the top bit in use, and of many values or else only sparse bits, unlike codes of categories."""
    found = np.unique(values)
    if (found != np.round(found)).any() or found[0] < -128 or found[-1] > (127 if found[0] < 0 else 255):
        return False
    is_sparse = np.isin(2 ** np.arange(8), found).all() and len(found) < found[-1] / 2
    return bool((found[-1] >= 128 or found[0] < -64) and (len(found) >= _FEWEST_BYTE_VALUES or is_sparse))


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
