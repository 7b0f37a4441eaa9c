"""Dense vectors under a metric other than Euclidean and cosine, or under a function."""

import contextlib
import math
from dataclasses import replace

import numpy as np
import xxhash

from rsdask.errors import InputError
from rsdask.inputs.source import Source
from rsdask.neighbours.sizing import fixed_block_bytes
from rsdask.options import Options, Resources
from rsdask.runtime.budget import PROCESS_BYTES, Budget, Demand
from rsdask.runtime.session import Session
from rsdask.search import costs
from rsdask.spaces.dense.ingest import ingest_rows, is_copied
from rsdask.spaces.metric import approximate
from rsdask.spaces.metric.blocks import node_bytes
from rsdask.spaces.metric.dense_rows import DenseStorage
from rsdask.spaces.metric.measures import Measure
from rsdask.spaces.metric.space import SetSpace
from rsdask.spaces.metric.storage import Storage
from rsdask.spaces.pairwise import costs as projection
from rsdask.spaces.pairwise import sizing
from rsdask.spaces.pairwise.building import build_tree
from rsdask.spaces.pairwise.centroids import SquaresGeometry
from rsdask.store.documents import Record
from rsdask.store.folder import Folder

KIND = "metric"
_LEAST_BLOCK_ROWS = 256
_TYPICAL_OVERLAP = 2
_PROBE_ROWS, _PROBE_BYTES = 12, 2**22


def refuse_ward(options: Options) -> None:
    if options.linkage == "ward":
        metric = "a function" if callable(options.metric) else f"--metric {options.metric}"
        raise InputError(
            f"--linkage ward keeps variance low, which has no meaning under {metric}. Use --linkage graph or midpoint; "
            "to apply Ward's formula anyway, give the full matrix with --metric precomputed."
        )


def marked_by_function(record: Record, source: Source, options: Options) -> Record:
    """A store keeps only a function's name, so its distances among the first rows go into the fingerprint."""
    if not callable(options.metric):
        return record
    first = next(batch.values for batch in source.batches(_PROBE_BYTES) if batch.values.shape[0])
    rows, answers = first[:_PROBE_ROWS].astype(np.float64), b""
    # These rows are not yet scaled, so the function may fail on them. The run itself reports real faults.
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        answers = Measure(options.metric).between(rows, rows).astype(np.float32).tobytes()
    return record | {"fingerprint": xxhash.xxh3_128_hexdigest(record["fingerprint"].encode() + answers)}


def build_under_metric(session: Session, storage: Storage) -> Record:
    space = SetSpace(session, storage)
    return build_tree(session, space, SquaresGeometry(session, space.members))


class MetricKind:
    def __init__(self, source: Source, options: Options, resources: Resources) -> None:
        refuse_ward(options)
        self._source, self._options, self._copy = source, options, resources.copy_input

    def _is_exact(self, n_rows: int, n_features: int) -> bool:
        search = self._options.search
        return search == "exact" or (search == "auto" and sizing.is_cheap(n_rows, n_features, self._options.metric))

    def demand(self, record: Record | None = None) -> Demand:
        options = self._options
        n_rows, n_features = (record["n_rows"], record["n_features"]) if record else self._source.estimate()[:2]
        n_scanned, least = n_rows, 64 * n_features * min(n_rows, sizing.MOST_SLOTS)
        if not self._is_exact(n_rows, n_features):
            n_scanned = min(n_rows, sizing.most_cheap_rows(n_features, options.metric))
            block = node_bytes(1, n_features, projection.neighbours(options), options.effort)
            least = max(least, 4 * costs.FIXED_BYTES + _LEAST_BLOCK_ROWS * block)
        demand = projection.rows_demand(options, n_rows, n_scanned, least)
        if options.search == "pynndescent":
            return replace(demand, process_bytes=PROCESS_BYTES + costs.DESCENT_FIXED_BYTES, holds_gil=True)
        return demand

    def plan(self, budget: Budget) -> Record:
        options, (n_rows, n_features, dtype), task_bytes = self._options, self._source.estimate(), budget.task_bytes
        row_bytes = n_features * max(4, dtype.itemsize)
        plan = projection.project_scan(options, max(1, n_rows), row_bytes, task_bytes)
        if not self._is_exact(n_rows, n_features):
            k = projection.neighbours(options)
            block_rows = min(n_rows, approximate.block_nodes(1, n_features, k, options, task_bytes)[0])
            overlap = _TYPICAL_OVERLAP if n_rows > block_rows else 0
            block = block_rows * node_bytes(1, n_features, k, options.effort)
            plan = {
                "n_rows": n_rows,
                "blocks": max(1, math.ceil(overlap * n_rows / block_rows)),
                "block_rows": block_rows,
                "task_peak_bytes": min(task_bytes, 2 * fixed_block_bytes(task_bytes) + block),
                "scratch_bytes": n_rows * max(2, overlap) * (row_bytes + 40 * k),
            }
        copy_bytes = n_rows * n_features * dtype.itemsize * is_copied(self._source, self._copy)
        return plan | {"n_features": n_features, "store_bytes": copy_bytes + projection.tree_bytes(n_rows)}

    def ingest(self, session: Session, folder: Folder | None) -> Record:
        record = {"kind": KIND} | ingest_rows(session, self._source, folder, self._options, self._copy)
        return marked_by_function(record, self._source, self._options)

    def build(self, session: Session) -> Record:
        return build_under_metric(session, DenseStorage())
