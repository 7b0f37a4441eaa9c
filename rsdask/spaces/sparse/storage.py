"""Sparse rows as the spaces use them."""

import numpy as np
from scipy import sparse

from rsdask.core.sparse_metrics import hash_sparse_rows
from rsdask.runtime.session import Session
from rsdask.spaces.sparse.combine import combine_rows, open_combined
from rsdask.spaces.sparse.ingest import open_sparse_rows
from rsdask.spaces.sparse.rows import SparseRows, rows_within
from rsdask.store.folder import Folder
from rsdask.store.run import Run

# An entry by row and by column, and its share of the columns that are multiplied as dense.
ENTRY_BYTES = 40


class SparseStorage:
    can_approximate = False

    def input_rows(self, run: Run, metric: str | None) -> SparseRows:
        return open_sparse_rows(run, metric)

    def open(self, folder: Folder) -> SparseRows:
        return open_combined(folder)

    def hash(self, block: sparse.csr_array) -> np.ndarray:
        return hash_sparse_rows(block)

    def rows_within(self, rows: SparseRows, n_bytes: int) -> int:
        return rows_within(rows.lengths(), n_bytes // ENTRY_BYTES)

    def gather(self, session: Session, stage: str, folder: Folder, rows: SparseRows, sources: np.ndarray) -> SparseRows:
        return combine_rows(session, stage, folder, rows, sources, np.arange(len(sources)), np.ones(len(sources)))
