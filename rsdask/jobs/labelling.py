"""Labelling the rows of new files against the current tree, and measuring how well they fit it."""

from collections.abc import Callable, Iterator
from dataclasses import asdict

import numpy as np
import pyarrow as pa

from rsdask.errors import InputError
from rsdask.jobs.inventory import InputFile, check_unchanged
from rsdask.jobs.jobfile import JobFile
from rsdask.jobs.rows import (
    LabelledRows,
    count_file_rows,
    has_rows,
    lasting_ids,
    read_rows,
    rows_record,
    to_lasting,
    write_rows,
)
from rsdask.jobs.versions import Version
from rsdask.store.documents import Record
from rsdask.store.run import Run, level_part
from rsdask.store.store import open_run
from rsdask.tree.assigning import assign_batches
from rsdask.tree.stored import Tree

# So about one in twenty rows that resemble the tree's own counts as far.
_USUAL_SHARE = 0.95
_MOST_LENGTHS = 2**20


def _usual_gap(run: Run, tree: Tree) -> float:
    """The distance within which most rows of the tree have their nearest other row. Copies do not count."""
    if not run.n_levels():
        return 0.0
    stored = run.array(level_part(1), "distance")
    step = -(-len(stored) // _MOST_LENGTHS)
    lengths = np.concatenate([chunk[(chunk > 0) & np.isfinite(chunk)][::step].copy() for chunk in stored.chunks()])
    return float(np.quantile(tree.space().in_metric_units(lengths), _USUAL_SHARE)) if len(lengths) else 0.0


def label_new_rows(
    job: JobFile, version: Version, current: Version, new: list[InputFile], guard: Callable[[], None]
) -> Record:
    """Write the current version's rows, then the new ones. Returns their entries of the manifest."""
    manifest, record, lasting = current.manifest(), rows_record(current), lasting_ids(current)
    run = open_run(current.tree_store(manifest))
    tree = Tree.of(run)
    gap, counts = _usual_gap(run, tree), {key: manifest[key] for key in ("n_added", "n_far")}
    filled = [file for file in new if has_rows(file, job.reading)]
    file_rows = list(record["file_rows"])
    options = asdict(job.reading) | {"memory": job.resources.memory, "workers": job.resources.workers}

    def rows() -> Iterator[LabelledRows]:
        yield from read_rows(current)
        if not filled:
            return
        n_rows = 0
        for batch in assign_batches(tree, tree.cut(job.level, job.clusters), [one.source for one in filled], **options):
            n_rows += len(batch.labels)
            counts["n_added"] += int(np.count_nonzero(batch.labels >= 0))
            counts["n_far"] += int(np.count_nonzero(batch.distances > gap))
            yield LabelledRows(_ids(batch.ids, record["has_ids"], filled[0]), to_lasting(lasting, batch.labels))
        if not record["has_ids"]:
            file_rows.extend(count_file_rows(filled, n_rows, job.reading))

    try:
        facts = write_rows(version, rows(), lasting, {"file_rows": file_rows, "next_id": record["next_id"]}, guard)
    except InputError:
        check_unchanged(new)
        raise
    check_unchanged(new)
    return (
        facts
        | counts
        | {key: manifest[key] for key in ("tree_version", "n_clusters", "n_tree_rows", "recall")}
        | {
            "previous_version": current.number,
            "growth": counts["n_added"] / manifest["n_tree_rows"],
            "drift": counts["n_far"] / counts["n_added"] if counts["n_added"] else None,
            "changes": {"carried": len(lasting), "born": [], "ended": [], "split": [], "merged": []},
        }
    )


def _ids(ids: pa.Array, wanted: bool, file: InputFile) -> pa.Array | None:
    """`assign` gives positions for rows without ids."""
    if pa.types.is_integer(ids.type) == wanted:
        raise InputError(
            f"Rows have ids in {'the earlier files' if wanted else file.name} only. Give all files the same columns."
        )
    return ids if wanted else None
