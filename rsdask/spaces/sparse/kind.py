"""Sparse vectors, under any metric."""

from functools import cached_property

from rsdask.errors import InputError
from rsdask.inputs.source import Source
from rsdask.options import COORDINATE_METRICS, Options
from rsdask.runtime.budget import Budget, Demand
from rsdask.runtime.session import Session
from rsdask.spaces.metric.kind import build_under_metric, marked_by_function, refuse_ward
from rsdask.spaces.pairwise import costs as projection
from rsdask.spaces.pairwise.building import build_tree
from rsdask.spaces.pairwise.centroids import SquaresGeometry
from rsdask.spaces.sparse.ingest import ingest_sparse_rows
from rsdask.spaces.sparse.space import SparseSpace, SparseSquares, sparse_means
from rsdask.spaces.sparse.storage import ENTRY_BYTES, SparseStorage
from rsdask.store.documents import Record
from rsdask.store.folder import Folder

_SAMPLE_BYTES = 2**22
# The counts, sums and bounds of each column, while --scale is worked out.
_SCALING_BYTES = 96


class SparseKind:
    def __init__(self, source: Source, options: Options) -> None:
        if options.search not in ("auto", "exact"):
            raise InputError(
                f"Sparse rows are searched exactly; leave out --search {options.search}. For an approximate search, "
                "first reduce them to dense vectors, as scikit-learn's TruncatedSVD does."
            )
        if options.metric not in COORDINATE_METRICS:
            refuse_ward(options)
        self._source, self._options = source, options

    @cached_property
    def _entries_per_row(self) -> float:
        """Judged by the first rows."""
        first = next(self._source.batches(_SAMPLE_BYTES), None)
        return 0.0 if first is None else first.values.nnz / max(1, first.values.shape[0])

    def demand(self, record: Record | None = None) -> Demand:
        n_rows, n_features = (record["n_rows"], record["n_features"]) if record else self._source.estimate()[:2]
        scaling = _SCALING_BYTES * n_features * (self._options.scale != "none")
        # A root or a centroid may come to hold every column.
        widest = min(n_features, record["n_entries"]) if record else 0
        return projection.rows_demand(self._options, n_rows, n_rows, ENTRY_BYTES * widest * 4, scaling)

    def plan(self, budget: Budget) -> Record:
        n_rows, n_features, dtype = self._source.estimate()
        plan = projection.project_scan(
            self._options, max(1, n_rows), ENTRY_BYTES * self._entries_per_row, budget.task_bytes
        )
        stored = n_rows * (8 + self._entries_per_row * (4 + max(4, dtype.itemsize)))
        return plan | {"n_features": n_features, "store_bytes": int(stored) + projection.tree_bytes(n_rows)}

    def ingest(self, session: Session, folder: Folder | None) -> Record:
        return marked_by_function(ingest_sparse_rows(session, self._source, folder), self._source, self._options)

    def build(self, session: Session) -> Record:
        if self._options.metric not in COORDINATE_METRICS:
            return build_under_metric(session, SparseStorage())
        space = SparseSpace(session)
        geometry = SquaresGeometry(
            session, lambda _, groups: (SparseSquares.of(session, space.rows), groups), sparse_means
        )
        return build_tree(session, space, geometry)
