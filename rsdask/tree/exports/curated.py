"""The tables that curate a data set: its near duplicates, and a balanced sample."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from rsdask.options import Resources
from rsdask.store.arrays import row_ranges
from rsdask.tree.describing.request import Request
from rsdask.tree.duplicates import Duplicates, find_duplicates
from rsdask.tree.exports.tables import Columns, check_format, write_table
from rsdask.tree.exports.target import Destination, Target
from rsdask.tree.sampling import balanced_sample
from rsdask.tree.stored import BATCH_ROWS, UNLABELLED, Cut, Tree, from_numpy, numbered


def duplicate_batches(tree: Tree, found: Duplicates) -> Iterator[Columns]:
    """A row that was dropped for missing values is in no group, and nobody's duplicate."""
    for span in tree.position_ranges():
        own, keeper = np.arange(span.start, span.stop), span.labels(lambda start, stop: found.keeper[start:stop])
        kept = np.where(keeper == UNLABELLED, own, tree.positions(keeper.clip(0)))
        yield {
            "id": tree.ids(span.start, span.stop),
            "group": span.labels(lambda start, stop: found.groups[start:stop]),
            "keep": from_numpy((kept == own).astype(np.int8)).cast(pa.bool_()),
            "kept_id": tree.ids_of(kept),
        }


def sample_batches(cut: Cut, rows: np.ndarray) -> Iterator[Columns]:
    for start, stop in row_ranges(len(rows), BATCH_ROWS):
        clusters = numbered(cut.of_rows(rows[start:stop]), cut.numbers)
        yield {"id": cut.tree.ids_of(cut.tree.positions(rows[start:stop])), "cluster": clusters}


def export_duplicates(tree: Tree, output: Destination, distance: float, request: Request) -> None:
    check_format(target := Target.of_table(output, tree, request.files))
    with target.filling():
        write_table(target, duplicate_batches(tree, find_duplicates(tree, distance, request, target.parts)))


def export_sample(cut: Cut, output: Destination, n_rows: Any, seed: Any, resources: Resources) -> None:
    check_format(target := Target.of_table(output, cut.tree))
    with target.filling():
        write_table(target, sample_batches(cut, balanced_sample(cut, n_rows, seed, resources)))
