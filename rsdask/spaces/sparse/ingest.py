"""Reads sparse rows into a run, and fixes how they are scaled and normalised whenever they are read back."""

from dataclasses import asdict, dataclass

import numpy as np
import xxhash
from scipy import sparse

from rsdask.core.sparse_metrics import unit_rows
from rsdask.errors import InputError
from rsdask.inputs.source import Source
from rsdask.runtime.session import Session
from rsdask.spaces.dense.vectors import DIVISOR
from rsdask.spaces.sparse.rows import SparseRows, SparseWriter
from rsdask.store.arrays import Array, as_bytes, row_ranges
from rsdask.store.folder import Folder
from rsdask.store.records import InputRecord
from rsdask.store.rownames import RowNamesWriter
from rsdask.store.run import INPUT, Run

KIND = "sparse"
_MOST_BATCH_BYTES = 2**24
_STATISTICS_ROWS = 1024


@dataclass(frozen=True)
class Preparation:
    """Turns stored or new rows into those that are clustered. A row that the metric cannot measure gets a NaN."""

    metric: str | None
    divisor: np.ndarray | None = None

    def __call__(self, block: sparse.csr_array) -> sparse.csr_array:
        if self.divisor is not None:
            block.data /= self.divisor[block.indices]
        if self.metric == "jaccard":
            block.data[:] = 1
        if self.metric not in ("cosine", "correlation"):
            return block
        counts = np.diff(block.indptr)
        undefined = counts == 0
        for row in np.flatnonzero(counts == block.shape[1]) if self.metric == "correlation" else ():
            undefined[row] = np.ptp(block.data[block.indptr[row] : block.indptr[row + 1]]) == 0
        block = unit_rows(block)
        if len(rows := np.flatnonzero(undefined)):
            block = block + sparse.csr_array((np.full(len(rows), np.nan), (rows, 0 * rows)), block.shape)
        return block


def tidy(values: sparse.csr_array, name: str, first_row: int) -> sparse.csr_array:
    """A finite float copy with sorted columns and no stored zeros."""
    block = sparse.csr_array(values, dtype=np.result_type(values.dtype, np.float32), copy=True)
    block.sum_duplicates()
    block.eliminate_zeros()
    if len(wrong := np.flatnonzero(~np.isfinite(block.data))):
        row = first_row + np.searchsorted(block.indptr, wrong[0], side="right") - 1
        raise InputError(
            f"{name} holds {block.data[wrong[0]]} at row {row}, column {block.indices[wrong[0]]} "
            "(both counted from 0).",
            "Replace it with a finite value.",
        )
    return block


def ingest_sparse_rows(session: Session, source: Source, folder: Folder | None) -> InputRecord:
    expected, n_features, dtype = source.estimate()
    dtype = np.result_type(dtype, np.float32)
    names, writer = RowNamesWriter(folder), folder and SparseWriter(folder, dtype)
    digests = [xxhash.xxh3_128() for _ in range(3)]
    n_rows = n_entries = 0
    with session.timing("0/read", max(1, expected)) as advance:
        for batch in source.batches(min(_MOST_BATCH_BYTES, session.budget.task_bytes // 8)):
            block = tidy(batch.values, source.name, n_rows)
            names.append(block.shape[0], batch.ids, batch.kept)
            parts = np.diff(block.indptr).astype(np.int64), block.indices.astype(np.int32), block.data
            for digest, values in zip(digests, parts, strict=True):
                digest.update(as_bytes(values).data)
            if writer:
                writer.append(block)
            n_rows, n_entries = n_rows + block.shape[0], n_entries + block.nnz
            advance(min(n_rows, expected - 1))
    if n_rows == 0 or n_features == 0:
        raise InputError(f"{source.name} has no {'rows' if n_rows == 0 else 'columns'} to cluster;", "check the input.")
    record = names.finish()
    if folder and writer:
        writer.finish()
        if session.options.scale != "none":
            rows = SparseRows((folder,), n_rows, (n_rows, n_features))
            Array.save(folder / DIVISOR, _divisors(rows, session.options.scale, session.options.metric), "feature")
    summary = " ".join([str(n_features), record["names_digest"], *(digest.hexdigest() for digest in digests)])
    return {
        **record,
        "kind": KIND,
        "name": source.name,
        "n_rows": n_rows,
        "n_features": n_features,
        "n_entries": n_entries,
        "dtype": dtype.name,
        "fingerprint": xxhash.xxh3_128_hexdigest(summary.encode()),
        "reading": asdict(source.reading()),
    }


def _divisors(rows: SparseRows, scale: str, metric: object) -> np.ndarray:
    """Columns are divided but not shifted, which would fill them. Most metrics do not notice the difference."""
    n_rows, n_features = rows.shape
    counts, sums, squares = np.zeros((3, n_features))
    least, most = np.full(n_features, np.inf), np.full(n_features, -np.inf)
    for span in row_ranges(n_rows, _STATISTICS_ROWS):
        block = rows.read(*span)
        np.add.at(counts, block.indices, 1)
        np.add.at(sums, block.indices, block.data)
        np.minimum.at(least, block.indices, block.data)
        np.maximum.at(most, block.indices, block.data)
    least = np.where(counts < n_rows, np.minimum(least, 0), least)
    most = np.where(counts < n_rows, np.maximum(most, 0), most)
    offsets, spans = least, most - least
    if scale == "standard":
        offsets = sums / n_rows
        for span in row_ranges(n_rows, _STATISTICS_ROWS):
            block = rows.read(*span)
            np.add.at(squares, block.indices, (block.data - offsets[block.indices]) ** 2)
        spans = np.where(spans > 0, np.sqrt((squares + (n_rows - counts) * offsets**2) / n_rows), 0)
    if offsets.any() and metric not in ("euclidean", "manhattan", "chebyshev", "hamming"):
        raise InputError(
            f"--scale {scale} would shift the columns, and under this metric that makes sparse rows dense.",
            "Leave it out, or divide the columns yourself, as scikit-learn's MaxAbsScaler does.",
        )
    return np.where(spans > 0, spans, 1)


def open_sparse_rows(run: Run, metric: str | None) -> SparseRows:
    record = run.input_record()
    shape = record["n_rows"], record["n_features"] or 0
    divisor = run.array(INPUT, DIVISOR).read() if DIVISOR in record["arrays"] else None
    return SparseRows((run.part(INPUT),), shape[0], shape, Preparation(metric, divisor))
