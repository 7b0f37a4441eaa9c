"""A rebuild: cluster the whole input, and give its clusters the ids of their predecessors."""

import logging
from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import partial

import numpy as np

from rsdask.api import make_job
from rsdask.errors import InputError, StoreDamagedError
from rsdask.jobs.carry import EarlierLabels, Overlap, carry_ids
from rsdask.jobs.inventory import InputFile, check_unchanged
from rsdask.jobs.jobfile import JobFile
from rsdask.jobs.output import Output, latest
from rsdask.jobs.rows import (
    LabelledRows,
    count_file_rows,
    keyed,
    lasting_ids,
    read_rows,
    rows_record,
    to_lasting,
    write_rows,
)
from rsdask.jobs.versions import STORE, Version
from rsdask.runtime.coordinator import run_job
from rsdask.runtime.session import Progress
from rsdask.store.documents import Record
from rsdask.store.folder import Folder
from rsdask.store.run import Run
from rsdask.store.store import open_run
from rsdask.tree.stored import Tree

log = logging.getLogger(__name__)


def rebuild(job: JobFile, output: Output, version: Version, files: list[InputFile], progress: Progress) -> Record:
    """Write the version's store and rows. Returns their entries of the manifest."""
    run = _cluster(job, version.folder / STORE, files, progress)
    cut, names = Tree.of(run).cut(job.level, job.clusters), run.row_names()

    def tree_rows() -> Iterator[LabelledRows]:
        for start, labels in cut.batches():
            yield LabelledRows(names.ids(start, start + len(labels)) if names.has_ids else None, labels)

    file_rows = [] if names.has_ids else count_file_rows(files, names.n_input_rows, job.reading)
    earlier, labels, old_ids, next_id = _predecessor(output)
    overlap = Overlap(cut.n_clusters)
    if labels is not None:
        for keys, clusters in keyed(tree_rows(), file_rows):
            overlap.add(labels.of(keys), clusters)
    succession = carry_ids(overlap, old_ids, max(next_id, output.state.get("next_id", 0)))
    if earlier:
        counts = (f"{len(succession.changes[kind]):,} {kind}" for kind in ("born", "ended", "split", "merged"))
        log.info("Since version %s: %s", earlier.name, ", ".join(counts))
    rows = (LabelledRows(ids, to_lasting(succession.ids, clusters)) for ids, clusters in tree_rows())
    record = {"file_rows": file_rows, "next_id": succession.next_id}
    return write_rows(version, rows, succession.ids, record, output.guard) | {
        "tree_version": version.number,
        "previous_version": earlier and earlier.number,
        "n_clusters": cut.n_clusters,
        "n_tree_rows": run.input_record()["n_rows"],
        "recall": run.level_record(1).get("recall") if run.n_levels() else None,
        **{"n_added": 0, "n_far": 0, "growth": 0.0, "drift": None},
        "changes": succession.changes,
    }


def _cluster(job: JobFile, store: Folder, files: list[InputFile], progress: Progress) -> Run:
    """Reads exactly the files of the plan, whatever has arrived since."""
    sources = [file.source for file in files]
    keywords = asdict(job.options) | asdict(job.reading) | asdict(job.resources)
    check = partial(check_unchanged, files)
    try:
        clustering = make_job(sources if sources[1:] else sources[0], **keywords)
        clustering = replace(clustering, watch=replace(clustering.watch, check=check))
        # Under `overwrite` an unfinished run is still resumed, unless it no longer fits the job's memory.
        return run_job(clustering, store, not _is_finished(store), progress)
    except InputError:
        # A file that is being replaced looks damaged or missing, but is not.
        check()
        raise


def _is_finished(store: Folder) -> bool:
    try:
        return bool(open_run(store).record()["complete"])
    except (InputError, StoreDamagedError):
        return False


def _predecessor(output: Output) -> tuple[Version | None, EarlierLabels | None, np.ndarray, int]:
    """The newest published version whose rows can be read, their labels, its cluster ids and the next free id."""
    published = {latest(output.root), *(version for version, _ in output.whole_versions())}
    for version in sorted(filter(None, published), key=lambda version: -version.number):
        try:
            record = rows_record(version)
            keys, clusters = map(np.concatenate, zip(*keyed(read_rows(version), record["file_rows"]), strict=True))
            return version, EarlierLabels(keys, clusters), lasting_ids(version), record["next_id"]
        except StoreDamagedError as error:
            log.warning(
                "Cluster ids cannot carry over from version %s: %s", version.name, str(error).partition(" Run ")[0]
            )
    return None, None, np.empty(0, np.int64), 0
