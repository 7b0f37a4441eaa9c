"""What a metric asks of rows: that it can measure them, and that they are in its units."""

import re
from typing import Any

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.doubts import Doubt, is_whole
from rsdask.options import Options

# The rows that have no distance under a metric.
UNMEASURABLE = {"cosine": "all zeros", "correlation": "constant"}
# Under these, even an array that is read in place has its first rows looked at.
DOUBTED_METRICS = ("hamming", "jaccard", "haversine")

_LONGITUDE = re.compile(r"(.*[\W_])?(lon|lng|long|longitude)([\W_].*)?|.*longitude", re.IGNORECASE)
_FEWEST_BYTE_VALUES = 32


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
