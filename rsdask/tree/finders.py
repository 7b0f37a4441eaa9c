"""For each kind of tree, how new rows are made like the stored ones and matched with them."""

from typing import Any, Protocol

import numpy as np

from rsdask.errors import InputError
from rsdask.search.lists import kernel_dtype
from rsdask.spaces.dense.vectors import open_vectors, stored_transform
from rsdask.tree.limits import Limits
from rsdask.tree.nearest import EuclideanSearch
from rsdask.tree.stored import Tree
from rsdask.tree.units import in_metric_units

_SPARSE_ENTRY_BYTES = 80


class Finder(Protocol):
    def n_bytes(self, values: Any) -> int:
        """The memory that finding takes for these rows, which are a NumPy or a CSR array."""

    def prepare(self, values: Any) -> Any:
        """Scaled like the stored rows. A row that the metric cannot measure holds a NaN."""

    def nearest(self, queries: Any) -> tuple[np.ndarray, np.ndarray]:
        """The nearest stored row of each prepared row, and its distance under the metric."""


def open_finder(tree: Tree, limits: Limits, search: str, effort: str) -> Finder:
    kind = tree.source["kind"]
    if kind == "network":
        raise InputError("A network's tree cannot place new nodes. Add their edges to the input and cluster it again.")
    if tree.options["metric"] == "precomputed":
        return _Precomputed()
    if kind == "sparse":
        return _Sparse(tree, limits)
    if kind == "dense" or tree.options["metric"] == "correlation":
        return _Euclidean(tree, limits, search, effort)
    return _Measured(tree, limits)


def _dense(values: Any) -> np.ndarray:
    return values if isinstance(values, np.ndarray) else values.toarray()


def _scaled(tree: Tree, values: Any) -> np.ndarray:
    # What overflows is refused afterwards, by row.
    with np.errstate(over="ignore", invalid="ignore"):
        return stored_transform(tree.run).apply(_dense(values))


class _Euclidean:
    """Also cosine and correlation, which are Euclidean on rows of length 1."""

    def __init__(self, tree: Tree, limits: Limits, search: str, effort: str) -> None:
        self._tree, self._metric, rows = tree, tree.options["metric"], open_vectors(tree.run)
        if self._metric == "correlation":
            from rsdask.spaces.metric.dense_rows import CanonicalRows

            rows = CanonicalRows(rows, self._metric)
        self._search = EuclideanSearch(rows, limits, search, effort, tree.options["seed"])

    def n_bytes(self, values: Any) -> int:
        return int(values.shape[0]) * self._search.bytes_per_query(kernel_dtype(values.dtype).itemsize)

    def prepare(self, values: Any) -> np.ndarray:
        points = _scaled(self._tree, values)
        if self._metric == "cosine":
            points[~points.any(axis=1)] = np.nan
        elif self._metric == "correlation":
            from rsdask.core.metrics import canonical

            return canonical(points, self._metric)
        return points

    def nearest(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, squared = self._search.nearest(queries)
        if self._metric == "euclidean":
            return rows, np.sqrt(squared) * stored_transform(self._tree.run).unit
        return rows, squared / 2


class _Measured:
    def __init__(self, tree: Tree, limits: Limits) -> None:
        from rsdask.tree.measured import MeasuredRows, metric_name

        self._tree, self._threads = tree, limits.threads
        self._rows, self._name = MeasuredRows.of(tree, limits), metric_name(tree)

    def n_bytes(self, values: Any) -> int:
        return int(values.shape[0] * (24 * values.shape[1] + 64))

    def prepare(self, values: Any) -> Any:
        from rsdask.core.metrics import canonical

        return canonical(_scaled(self._tree, values), self._name)

    def nearest(self, queries: Any) -> tuple[np.ndarray, np.ndarray]:
        rows, lengths = self._rows.nearest(queries, self._threads)
        return rows, in_metric_units(self._tree, lengths)


class _Sparse(_Measured):
    def n_bytes(self, values: Any) -> int:
        return int(_SPARSE_ENTRY_BYTES * (values.size + values.shape[0]))

    def prepare(self, values: Any) -> Any:
        from rsdask.spaces.sparse.ingest import tidy

        return self._rows.rows.prepare(tidy(values, "The input", 0).astype(np.float64))


class _Precomputed:
    """A new row is its distances to the stored ones. In a sparse row, only those that are present count."""

    def n_bytes(self, values: Any) -> int:
        return int(24 * (values.size + values.shape[0]))

    def prepare(self, values: Any) -> Any:
        if values.min() < 0:
            raise InputError(
                f"A distance cannot be {values.min()}. Give distances to the stored rows, not similarities."
            )
        return values

    def nearest(self, queries: Any) -> tuple[np.ndarray, np.ndarray]:
        if isinstance(queries, np.ndarray):
            return queries.argmin(axis=1), queries.min(axis=1).astype(np.float64)
        counts = np.diff(queries.indptr)
        order = np.lexsort((queries.indices, queries.data, np.repeat(np.arange(len(counts)), counts)))
        rows, distances = np.zeros(len(counts), np.int64), np.full(len(counts), np.inf)
        least = order[queries.indptr[:-1][counts > 0]]
        rows[counts > 0], distances[counts > 0] = queries.indices[least], queries.data[least]
        return rows, distances
