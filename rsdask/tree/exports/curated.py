"""The tables that curate a data set: its near duplicates, a balanced sample, and a split."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from rsdask.inputs.arrow_arrays import strings
from rsdask.options import Resources
from rsdask.runtime.opening import one_cluster
from rsdask.store.arrays import row_ranges
from rsdask.store.folder import Folder
from rsdask.tree.describing.request import Request
from rsdask.tree.duplicates import Duplicates, asked_distance, find_duplicates
from rsdask.tree.exports.joining import Answer, write_answer
from rsdask.tree.exports.tables import as_table, check_format
from rsdask.tree.exports.target import Destination, Target
from rsdask.tree.labels import UNLABELLED, numbered
from rsdask.tree.matching import rows_among
from rsdask.tree.sampling import draw_sample
from rsdask.tree.splitting import split_rows
from rsdask.tree.stored import BATCH_ROWS, Cut, Tree, from_numpy


def duplicate_batches(tree: Tree, found: Duplicates) -> Iterator[pa.Table]:
    """A row that was dropped for missing values is in no group, and nobody's duplicate."""
    for span in tree.position_ranges():
        own, keeper = np.arange(span.start, span.stop), span.with_gaps(found.keeper[slice(*span.rows)])
        kept = np.where(keeper == UNLABELLED, own, tree.positions(keeper.clip(0)))
        columns = {
            "id": tree.ids(span.start, span.stop),
            "group": span.with_gaps(found.groups[slice(*span.rows)]),
            "keep": from_numpy((kept == own).astype(np.int8)).cast(pa.bool_()),
            "kept_id": tree.ids_of(kept),
        }
        yield as_table(columns)


def duplicates_answer(tree: Tree, found: Duplicates, with_input: bool) -> Answer:
    """Beside the input, it is about the kept rows alone."""
    if not with_input:
        return Answer(duplicate_batches(tree, found))
    kept = np.delete(np.arange(tree.names.n_input_rows), tree.positions(np.flatnonzero(~found.is_kept)))
    return Answer((one.select(["id", "group"]).filter(one["keep"]) for one in duplicate_batches(tree, found)), kept)


def rows_answer(cut: Cut, rows: np.ndarray, **more: pa.Array) -> Answer:
    positions, clusters = cut.tree.positions(rows), numbered(cut.of_rows(rows), cut.numbers)
    batches = (
        {"id": cut.tree.ids_of(positions[start:stop]), "cluster": clusters[start:stop]}
        | {name: column[start:stop] for name, column in more.items()}
        for start, stop in row_ranges(len(rows), BATCH_ROWS)
    )
    return Answer(map(as_table, batches), positions)


@dataclass(frozen=True)
class Drawing:
    """What `sample` and `split` share. among : a table that lists the rows to draw from, or a mask of them."""

    tree: Tree
    level: int | None
    n_clusters: int | None
    seed: Any
    resources: Resources
    among: Any = None

    def _mask(self) -> np.ndarray | None:
        return self.among if isinstance(self.among, np.ndarray | None) else rows_among(self.tree, self.among)

    def sampled_rows(self, n_rows: Any) -> np.ndarray:
        cut, spread = self.tree.cut(self.level, self.n_clusters), self.level is None and self.n_clusters is None
        return draw_sample(cut, n_rows, self.seed, self.resources, self._mask(), spread=spread)

    def sample(self, n_rows: Any) -> Answer:
        return rows_answer(self.tree.cut(self.level, self.n_clusters), self.sampled_rows(n_rows))

    def split(self, share: Any, within: Any, similarity: Any) -> Answer:
        is_given = within is not None or similarity is not None
        distance = asked_distance(self.tree.options["metric"], within, similarity) if is_given else None
        cut, among = self.tree.cut(self.level, self.n_clusters), self._mask()
        is_test = split_rows(cut, share, distance, self.seed, self.resources, among)
        rows = np.arange(len(is_test)) if among is None else np.flatnonzero(among)
        return rows_answer(cut, rows, split=strings(["train", "test"]).take(from_numpy(is_test[rows].astype(np.int8))))


@one_cluster()
def export_answer(
    tree: Tree, output: Destination, request: Request, answer: Callable[[Folder | None], Answer], *inputs: Any
) -> None:
    """answer : given a place for scratch data, if there is one. inputs : further files that must not be replaced."""
    check_format(target := Target.of_table(output, tree, [*request.files, *inputs]))
    with target.filling():
        write_answer(target, tree, request, lambda: answer(target.parts))


def export_duplicates(tree: Tree, output: Destination, distance: float, request: Request) -> None:
    def answer(place: Folder | None) -> Answer:
        return duplicates_answer(tree, find_duplicates(tree, distance, request, place), output.has_input)

    export_answer(tree, output, request, answer)
