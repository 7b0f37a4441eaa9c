"""The tables that curate a data set: its near duplicates, and a balanced sample."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from rsdask.options import Resources
from rsdask.store.arrays import row_ranges
from rsdask.tree.duplicates import Duplicates, find_duplicates
from rsdask.tree.exports.tables import Columns, check_format, write_table
from rsdask.tree.exports.target import OutputPath, Target
from rsdask.tree.sampling import balanced_sample
from rsdask.tree.stored import BATCH_ROWS, Cut, Tree, from_numpy


def duplicate_batches(tree: Tree, found: Duplicates) -> Iterator[Columns]:
    """A row that was dropped for missing values is in no group, and nobody's duplicate."""
    for span in tree.position_ranges():
        groups = span.labels(lambda start, stop: found.groups[start:stop])
        keep = span.labels(lambda start, stop: found.keep[start:stop].astype(np.int8))
        yield {"id": tree.ids(span.start, span.stop), "group": groups, "keep": from_numpy(keep).cast(pa.bool_())}


def sample_batches(cut: Cut, rows: np.ndarray) -> Iterator[Columns]:
    for start, stop in row_ranges(len(rows), BATCH_ROWS):
        yield {"id": cut.tree.ids_of(cut.tree.positions(rows[start:stop])), "cluster": cut.of_rows(rows[start:stop])}


def export_duplicates(tree: Tree, path: OutputPath, within: Any, exact_ids: bool, resources: Resources) -> Duplicates:
    check_format(target := Target.of_table(path, tree))
    with target.filling():
        found = find_duplicates(tree, within, resources, target.parts)
        write_table(target, duplicate_batches(tree, found), exact_ids)
    return found


def export_sample(cut: Cut, path: OutputPath, n_rows: Any, seed: Any, exact_ids: bool, resources: Resources) -> None:
    check_format(target := Target.of_table(path, cut.tree))
    with target.filling():
        write_table(target, sample_batches(cut, balanced_sample(cut, n_rows, seed, resources)), exact_ids)
