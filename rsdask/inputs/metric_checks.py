"""What a metric asks of rows: that it can measure them, and that they are in its units."""

import re
from typing import Any

import numpy as np

from rsdask.errors import InputError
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


def metric_warnings(sample: np.ndarray, options: Options) -> list[str]:
    values = sample.astype(np.float64)
    values = values[np.isfinite(values).all(axis=1)]
    if not values.size:
        return []
    if options.metric == "haversine" and (np.abs(values) <= (np.pi / 2, 2 * np.pi)).all():
        return [
            "The latitudes and longitudes are so small that they look like radians, but were read as degrees. If they "
            "are radians, convert them, as numpy.degrees does."
        ]
    if options.metric in ("hamming", "jaccard") and not options.packed_bits and _look_packed(values):
        return [
            f"The values look like bytes of packed bits, but --metric {options.metric} compared them as whole values. "
            "To compare their bits, give --packed-bits."
        ]
    return []


def _look_packed(values: np.ndarray) -> bool:
    """Bytes with the top bit in use, and of many values or else only sparse bits, unlike codes of categories."""
    found = np.unique(values)
    if (found != np.round(found)).any() or found[0] < -128 or found[-1] > (127 if found[0] < 0 else 255):
        return False
    is_sparse = np.isin(2 ** np.arange(8), found).all() and len(found) < found[-1] / 2
    return bool((found[-1] >= 128 or found[0] < -64) and (len(found) >= _FEWEST_BYTE_VALUES or is_sparse))
