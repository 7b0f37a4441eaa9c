"""What a space needs of its rows, be they dense or sparse, and the search for identical ones."""

from typing import Any, Protocol

import numpy as np

from rsdask.core.copies import first_copies
from rsdask.errors import InputError
from rsdask.inputs.matrices.checks import LARGEST_DISTANCE
from rsdask.runtime.session import Session
from rsdask.spaces.pairwise import sizing
from rsdask.store.arrays import row_ranges
from rsdask.store.folder import Folder
from rsdask.store.run import Run


class Storage(Protocol):
    """Picklable. Rows have a `shape`, and `read(start, stop)` gives a NumPy or a CSR array."""

    can_approximate: bool

    def input_rows(self, run: Run, metric: str | None) -> Any:
        """The run's rows, scaled and in the form that the metric's kernel takes. None stands for a function."""

    def open(self, folder: Folder) -> Any:
        """The rows that `gather` wrote."""

    def hash(self, block: Any) -> np.ndarray: ...

    def rows_within(self, rows: Any, n_bytes: int) -> int:
        """How many consecutive rows are sure to take no more than `n_bytes`."""

    def gather(self, session: Session, stage: str, folder: Folder, rows: Any, sources: np.ndarray) -> Any:
        """Write the rows `sources` to `folder`, in that order."""


def undefined_row(metric: object, row: int) -> InputError:
    fault = (
        "is all zeros, so it has no direction" if metric == "cosine" else "is constant, so it correlates with nothing"
    )
    return InputError(f"Row {row} (counted from 0) {fault} under --metric {metric}. Remove it, or use another metric.")


def find_first_copies(session: Session, stage: str, storage: Storage, rows: Any) -> np.ndarray:
    """For each row, the first one equal to it. Refuses rows that the metric cannot measure."""
    step = storage.rows_within(rows, min(2**25, session.budget.task_bytes // sizing.STRIP_SHARE))
    tasks = [(storage, rows, start, stop) for start, stop in row_ranges(rows.shape[0], step)]
    hashes, magnitudes = map(np.concatenate, zip(*session.compute(f"{stage}/hash", _survey, tasks), strict=True))
    metric = session.options.metric
    if len(undefined := np.flatnonzero(np.isnan(magnitudes))):
        raise undefined_row(metric, session.run.row_names().positions(undefined[:1])[0])
    largest = float(magnitudes.max())
    if metric in ("euclidean", "manhattan", "chebyshev") and largest and not 1 / LARGEST_DISTANCE < largest < 1e130:
        raise InputError(
            f"The largest value is {largest:.3g}, and distances of that size cannot be squared. Multiply the rows by "
            "a constant, or use --scale."
        )
    return first_copies(hashes)


def _survey(storage: Storage, rows: Any, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's hash and largest magnitude. A row without a direction or a correlation was read as NaN."""
    block = rows.read(start, stop)
    largest = abs(block).max(axis=1)
    return storage.hash(block), largest if isinstance(largest, np.ndarray) else largest.toarray()


def distinct_rows(
    session: Session, stage: str, storage: Storage, rows: Any, searched: np.ndarray | None
) -> tuple[Any, np.ndarray | None]:
    """The rows to scan and their ids. Copies are left behind, so that ten values in a million rows cost ten rows."""
    if searched is None:
        return rows, None
    ids = np.flatnonzero(searched)
    return storage.gather(session, f"{stage}/distinct", session.scratch(stage) / "rows", rows, ids), ids
