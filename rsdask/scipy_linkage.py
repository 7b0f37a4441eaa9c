"""A stand-in for `scipy.cluster.hierarchy.linkage`."""

import numbers
from typing import Any, Unpack

import numpy as np

from rsdask.api import cluster
from rsdask.keywords import LinkageKeywords, Metric


def linkage(
    data: Any, method: str | None = None, metric: Metric = "euclidean", **options: Unpack[LinkageKeywords]
) -> np.ndarray:
    """Cluster the rows of `data` and return a SciPy linkage matrix: float64, shape (n_rows - 1, 4).

    data : whatever `rsdask.cluster` takes. As in SciPy, a 1-D array is a condensed distance matrix.
    method : the linkage: "graph" (the default), "ward" or "midpoint".
    options : further keywords of `rsdask.cluster`.
    """
    if isinstance(data, list | tuple) and data and isinstance(data[0], numbers.Real):
        data = np.asarray(data)
    if getattr(data, "ndim", None) == 1:
        metric = "precomputed"
    keywords: dict[str, Any] = {"linkage": method, "metric": metric, **options}
    return cluster(data, **keywords).linkage()
