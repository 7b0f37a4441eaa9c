"""The sorts of input, each with its own way from data to levels."""

from typing import Any, Protocol

from rsdask.inputs.options import ReadOptions
from rsdask.inputs.source import Source
from rsdask.options import COORDINATE_METRICS, Options, Resources
from rsdask.runtime.budget import Budget, Demand
from rsdask.runtime.session import Session
from rsdask.store.documents import Record
from rsdask.store.folder import Folder


class Kind(Protocol):
    def demand(self, record: Record | None = None) -> Demand:
        """The memory needed: from the input's record, or from an estimate before it is read."""

    def plan(self, budget: Budget) -> Record:
        """By arithmetic: n_rows, n_features, blocks, task_peak_bytes, scratch_bytes, store_bytes, and more at will."""

    def ingest(self, session: Session, folder: Folder | None) -> Record:
        """Read and validate the input, keeping what later stages need as arrays in `folder`.

        The record has kind, name, n_rows, n_features (None without coordinates), reading (a `Reading` as a dict),
        a fingerprint of the content, and the entries from `RowNamesWriter` if rows have ids. With `folder` None,
        nothing is written, `session.run` is unset, and only the fingerprint (and reference, if any) is needed.
        """

    def build(self, session: Session) -> Record:
        """Commit the missing levels. Returns further entries for the run's record, such as "suggested_clusters"."""


def open_kind(data: Any, options: Options, reading: ReadOptions, resources: Resources) -> Kind:
    """Each kind is imported only when used, since most bring heavy libraries."""
    if options.network:
        from rsdask.spaces.network.kind import NetworkKind

        return NetworkKind(data, options, reading)
    if options.metric == "precomputed":
        from rsdask.spaces.matrix.kind import MatrixKind

        return MatrixKind(data, options, reading, resources)

    from rsdask.inputs.opening import open_source

    return vector_kind(open_source(data, reading, scaled=options.scale != "none"), options, resources)


def vector_kind(source: Source, options: Options, resources: Resources) -> Kind:
    if source.sparse:
        from rsdask.spaces.sparse.kind import SparseKind

        return SparseKind(source, options)
    if options.metric not in COORDINATE_METRICS:
        from rsdask.spaces.metric.kind import MetricKind

        return MetricKind(source, options, resources)

    from rsdask.spaces.dense.kind import DenseKind

    return DenseKind(source, options, resources)
