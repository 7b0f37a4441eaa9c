"""The scikit-learn estimator."""

import numbers
import os
import sys
from functools import cached_property
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, validate_data

from rsdask.api import cluster
from rsdask.errors import InputError
from rsdask.keywords import Metric, StorePath
from rsdask.options import whole_number

_OUT_OF_CORE_LIBRARIES = ("dask", "zarr", "h5py")


class RSClustering(ClusterMixin, BaseEstimator):
    """Hierarchical clustering by reciprocal nearest neighbours, in place of `AgglomerativeClustering`.

    Runs on the active Dask client, if there is one. Dask, Zarr and HDF5 arrays are read in blocks.

    Parameters
    ----------
    n_clusters : int or None
        The number of clusters. With neither this nor `distance_threshold`, the suggested cut is used.
    distance_threshold : float or None
        Clusters are not merged at or above this height, on the scale of `distances_`. Heights are not distances
        between rows; for groups of near rows see `Hierarchy.dedupe`.
    min_cluster_size : int or None
        A smaller cluster joins its nearest relative, so there may be fewer than `n_clusters`.
    linkage, metric, alpha, scale, as_is, search, effort, workers, memory, store, overwrite
        As for `rsdask.cluster`. `memory` is a size such as "2GB", not a cache.
    random_state : int, RandomState or None
        The seed for ties and approximate search.

    Attributes
    ----------
    labels_ : integer, shape (n_samples,). Clusters are numbered by first row, from 0.
    n_clusters_, n_leaves_ : int
    children_ : integer, shape (n_samples - 1, 2). Merge i makes node n_samples + i. Computed on first use.
    distances_ : float64, shape (n_samples - 1,). The increasing heights of the merges. Computed on first use.
    hierarchy_ : Hierarchy. The whole tree, for other cuts without another fit.
    """

    as_is = True  # of an estimator that release 0.1 pickled

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        distance_threshold: float | None = None,
        min_cluster_size: int | None = None,
        linkage: str | None = None,
        metric: Metric = "euclidean",
        alpha: float = 1.5,
        scale: str = "auto",
        as_is: bool = False,
        search: str = "auto",
        effort: str = "normal",
        random_state: Any = 0,
        workers: int | None = None,
        memory: str | int | None = None,
        store: StorePath | None = None,
        overwrite: bool = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.distance_threshold = distance_threshold
        self.min_cluster_size = min_cluster_size
        self.linkage = linkage
        self.metric = metric
        self.alpha = alpha
        self.scale = scale
        self.as_is = as_is
        self.search = search
        self.effort = effort
        self.random_state = random_state
        self.workers = workers
        self.memory = memory
        self.store = store
        self.overwrite = overwrite

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Build the hierarchy of the rows of `X` and cut it. `y` is ignored. A row of weight 0 gets the label -1."""
        X = self._validated(X, reset=True)
        self._check_cut(X)
        options = self.get_params(deep=False)
        del options["n_clusters"], options["distance_threshold"], options["random_state"], options["min_cluster_size"]
        self.hierarchy_ = cluster(X, client=_active_client(), seed=self._seed(), sample_weight=sample_weight, **options)
        self.__dict__.pop("_merges", None)
        wanted = self.n_clusters
        if self.distance_threshold is not None:
            wanted = 1 + int(np.count_nonzero(self.distances_ >= self.distance_threshold))
            self._check_units(self.distance_threshold, wanted)
        self._cut = wanted or self.hierarchy_.suggested_clusters
        self.labels_ = self.hierarchy_.labels(n_clusters=self._cut, min_size=self.min_cluster_size)
        self.n_clusters_ = int(self.labels_.max()) + 1
        self.n_leaves_ = self.hierarchy_.n_rows
        return self

    @available_if(lambda self: self.metric != "precomputed")
    def predict(self, X: Any) -> np.ndarray:
        """Label new rows through their nearest fitted rows."""
        check_is_fitted(self)
        X = self._validated(X, reset=False)
        return self.hierarchy_.assign(X, n_clusters=self._cut, min_size=self.min_cluster_size)

    @property
    def children_(self) -> np.ndarray:
        return self._merges[0]

    @property
    def distances_(self) -> np.ndarray:
        return self._merges[1]

    @cached_property
    def _merges(self) -> tuple[np.ndarray, np.ndarray]:
        """Left until asked for, since it takes several times the memory of the labels."""
        check_is_fitted(self, "hierarchy_")
        matrix = self.hierarchy_.linkage()
        return matrix[:, :2].astype(np.intp), matrix[:, 2].copy()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.pairwise = tags.input_tags.positive_only = self.metric == "precomputed"
        return tags

    def _validated(self, X: Any, reset: bool) -> Any:
        """Data that may exceed memory is left to rsdask, which checks it block by block."""
        if isinstance(X, str | os.PathLike) or type(X).__module__.partition(".")[0] in _OUT_OF_CORE_LIBRARIES:
            return validate_data(self, X, reset=reset, skip_check_array=True)
        is_matrix = self.metric == "precomputed"
        rows = validate_data(self, X, reset=reset, accept_sparse="csr", ensure_all_finite=not is_matrix)
        if is_matrix or not hasattr(self, "feature_names_in_") or not isinstance(rows, np.ndarray):
            return rows
        import pyarrow as pa

        # The names say which column is a longitude, or holds ids.
        return pa.table(list(rows.T), list(self.feature_names_in_))

    def _check_cut(self, X: Any) -> None:
        """Refuse a bad cut before the work, not after it."""
        threshold = self.distance_threshold
        if self.min_cluster_size is not None:
            whole_number("min_cluster_size", self.min_cluster_size, 1)
        if threshold is not None and self.n_clusters is not None:
            raise InputError("Give n_clusters or distance_threshold, not both.")
        if threshold is not None and not (isinstance(threshold, numbers.Real) and float(threshold) >= 0):
            raise InputError(f"distance_threshold must be a number of at least 0, not {threshold!r}.")
        if self.n_clusters is not None:
            n_clusters, n_samples = whole_number("n_clusters", self.n_clusters, 1), getattr(X, "shape", (None,))[0]
            if isinstance(n_samples, int) and n_clusters > n_samples:
                raise InputError(f"n_clusters={n_clusters} is more than the {n_samples} sample(s) given.")

    def _check_units(self, threshold: float, n_clusters: int) -> None:
        """A cosine distance is at most 1 between rows that are at all alike, so such a threshold is likely one."""
        merges_nothing = 1 < n_clusters == self.hierarchy_.n_rows
        if not self.as_is and threshold > 0 and (merges_nothing or (self.metric == "cosine" and threshold < 1)):
            raise InputError(
                f"distance_threshold={threshold} {'merges no rows' if merges_nothing else 'is not 1 - cos'}: it is a "
                f"height of the tree, and those run from {self.distances_.min(initial=np.inf):.3g} to "
                f"{self.distances_.max(initial=0):.3g}. For the groups of rows within {threshold} of each other, in "
                f"the metric's own unit, use hierarchy_.dedupe({threshold}) or `rsdask dedupe STORE --within`.",
                f"If a height is meant, give as_is=True or n_clusters={n_clusters}.",
            )

    def _seed(self) -> int:
        if isinstance(self.random_state, numbers.Integral):
            return int(self.random_state)
        return int(check_random_state(self.random_state).randint(2**31 - 1))


def _active_client() -> Any:
    """None inside a Dask task, which could wait for ever on the threads that it occupies."""
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return None
    try:
        client = distributed.default_client()
    except ValueError:
        return None
    return None if hasattr(distributed.worker.thread_state, "execution_state") else client
