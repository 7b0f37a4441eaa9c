"""The content of a version: a rebuilt tree or newly labelled rows, and the exports of either."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from functools import cache, partial

import numpy as np
import pyarrow as pa

from rsdask.api import make_job
from rsdask.errors import InputError, StoreDamagedError
from rsdask.jobs.inventory import InputFile, check_unchanged
from rsdask.jobs.jobfile import JobFile
from rsdask.jobs.output import STORE, Output, Version, latest, size_and_digest
from rsdask.jobs.rows import (
    EarlierLabels,
    LabelledRows,
    Overlap,
    carry_ids,
    count_file_rows,
    has_rows,
    keyed,
    lasting_ids,
    read_rows,
    rows_record,
    to_lasting,
    write_rows,
)
from rsdask.options import Resources, Shape
from rsdask.runtime.coordinator import run_job
from rsdask.runtime.session import Progress
from rsdask.store.documents import Record
from rsdask.store.folder import Folder
from rsdask.store.index import INDEX
from rsdask.store.rownames import typed_ids
from rsdask.store.run import Run, level_part
from rsdask.store.store import open_run
from rsdask.tree.assigning.labelling import Assignment, AssignOptions, assign_batches
from rsdask.tree.describing.naming import MOST_ROWS, described_columns
from rsdask.tree.describing.request import TABLE_OPTIONS, Request
from rsdask.tree.exports.curated import export_duplicates, sample_batches
from rsdask.tree.exports.tables import Columns, write_array, write_table
from rsdask.tree.exports.target import Destination, Target
from rsdask.tree.exports.writing import export as export_tree
from rsdask.tree.indexing import build_index
from rsdask.tree.sampling import balanced_sample
from rsdask.tree.shaping import shape_cut
from rsdask.tree.stored import Cut, ShapedCut, Tree, from_numpy
from rsdask.tree.summaries import summarise

log = logging.getLogger(__name__)

# So about one in twenty rows that resemble the tree's own counts as far.
_USUAL_SHARE = 0.95
_MOST_LENGTHS = 2**20
_TREE_EXPORTS = {"levels.csv": "levels", "levels.parquet": "levels", "tree.nwk": "newick", "tree.json": "json"}


def rebuild(job: JobFile, output: Output, version: Version, files: list[InputFile], progress: Progress) -> Record:
    """Write the version's store and rows. Returns their entries of the manifest."""
    run = _cluster(job, version.folder / STORE, files, progress)
    cut, names = _cut(job, Tree.of(run)), run.row_names()
    if job.index:
        build_index(cut.tree, job.resources, progress)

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
        "tree_id": run.id,
        "previous_version": earlier and earlier.number,
        "n_clusters": cut.n_clusters,
        "n_tree_rows": run.input_record()["n_rows"],
        "recall": run.level_record(1).get("recall") if run.n_levels() else None,
        **{"n_added": 0, "n_far": 0, "growth": 0.0, "drift": None},
        "changes": succession.changes,
    }


def _cut(job: JobFile, tree: Tree, has_strength: bool = False) -> Cut:
    cut, shape = tree.cut(job.level, job.clusters), replace(job.shape, strength=has_strength)
    return shape_cut(cut, shape, job.resources) if shape.given() else cut


def _cluster(job: JobFile, store: Folder, files: list[InputFile], progress: Progress) -> Run:
    """Reads exactly the files of the plan, whatever has arrived since."""
    sources = [file.source for file in files]
    keywords = asdict(job.options) | asdict(job.reading) | asdict(job.resources)
    check = partial(check_unchanged, files)
    try:
        clustering = make_job(sources if sources[1:] else sources[0], **keywords)
        # The folder of versions is kept private as a whole.
        clustering = replace(clustering, watch=replace(clustering.watch, check=check, sources=()))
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
            log.warning("Cluster ids cannot carry over from version %s: %s", version.name, error.cause)
    return None, None, np.empty(0, np.int64), 0


def add_index(job: JobFile, store: Folder, progress: Progress) -> None:
    """For a tree that was published before the job asked for an index. One that is there is not read through."""
    run = open_run(store)
    if not run.has_part(INDEX):
        build_index(Tree.of(run), job.resources, progress)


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
    run = current.open_tree(manifest)
    tree = Tree.of(run)
    gap, counts = _usual_gap(run, tree), {key: manifest[key] for key in ("n_added", "n_far")}
    filled = [file for file in new if has_rows(file, job.reading)]
    file_rows = list(record["file_rows"])
    assignment = Assignment(AssignOptions(), job.reading, job.resources)

    def rows() -> Iterator[LabelledRows]:
        yield from read_rows(current)
        if not filled:
            return
        n_rows = 0
        for batch in assign_batches(_cut(job, tree), [one.source for one in filled], assignment):
            n_rows += len(batch.labels)
            counts["n_added"] += int(np.count_nonzero(batch.labels >= 0))
            counts["n_far"] += int(np.count_nonzero(batch.distances > gap))
            yield LabelledRows(_ids(batch.ids, record["has_ids"], filled[0]), to_lasting(lasting, batch.labels))
        if not record["has_ids"]:
            file_rows.extend(count_file_rows(filled, n_rows, job.reading))

    try:
        entries = write_rows(version, rows(), lasting, {"file_rows": file_rows, "next_id": record["next_id"]}, guard)
    except InputError:
        check_unchanged(new)
        raise
    check_unchanged(new)
    return (
        entries
        | counts
        | {key: manifest[key] for key in ("tree_version", "n_clusters", "n_tree_rows", "recall")}
        | {
            "tree_id": run.id,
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
            f"Rows have ids in {'the earlier files' if wanted else file.name} only.", "Give all files the same columns."
        )
    return ids if wanted else None


def export(job: JobFile, version: Version, manifest: Record, guard: Callable[[], None]) -> Record:
    """Write the job's exports, and return the size and digest of each. Labels and the cluster table use lasting ids."""
    run = version.open_tree(manifest)
    tree, clusters = Tree.of(run), None
    reading: Record = {} if job.table else {key: getattr(job.reading, key) for key in TABLE_OPTIONS}
    request = replace(Request.of(job.describe, job.table if job.describe else None, **reading), resources=job.resources)
    shaped = cache(partial(_cut, job, tree, job.shape.strength))
    for name in job.exports:
        guard()
        output = Destination((version.folder / name).location, job.exact_ids, is_managed=True)
        if name == "labels.npy":
            write_array(Target.at(output), manifest["n_rows"], (rows.clusters for rows in read_rows(version)))
        elif name.startswith("labels."):
            labels = _labels(version, tree.names.id_type, shaped() if job.shape.strength else None)
            write_table(Target.at(output), labels)
        elif name.startswith("clusters."):
            clusters = clusters or _clusters(job, version, shaped(), request)
            write_table(Target.at(output), [clusters])
        elif name.startswith("duplicates."):
            ranking = Request.of(job.keep_by, job.table if job.keep_by else None, **reading)
            export_duplicates(tree, output, job.within or 0.0, replace(ranking, resources=job.resources))
        elif name.startswith("sample."):
            write_table(Target.at(output), _sample(job, version, shaped()))
        elif name in _TREE_EXPORTS:
            named = Request(resources=job.resources) if _TREE_EXPORTS[name] == "newick" else request
            export_tree(tree, output, _TREE_EXPORTS[name], None, None, named, Shape())
        else:
            from rsdask.report.page import export_report

            can_show = tree.cut(job.level, job.clusters).n_clusters <= MOST_ROWS
            level, count = (job.level, job.clusters) if can_show else (None, None)
            export_report(
                tree, output, level, count, replace(request, resources=Resources(memory=job.resources.memory))
            )
    return {name: size_and_digest(version.folder, name) for name in job.exports}


def _sample(job: JobFile, version: Version, cut: Cut) -> Iterator[Columns]:
    """An input with fewer rows than the job asks for is taken whole."""
    tree, lasting = cut.tree, lasting_ids(version)
    n_rows = min(job.sample_rows or 0, tree.n_rows)
    rows = balanced_sample(tree.cut(job.level, job.clusters), n_rows, job.options.seed, job.resources)
    for batch in sample_batches(cut, rows):
        yield {"id": batch["id"], "cluster": to_lasting(lasting, np.asarray(batch["cluster"]))}


def _labels(version: Version, id_type: str | None, cut: Cut | None) -> Iterator[Columns]:
    """With the strengths of a shaped cut. Rows that were labelled after the tree was built have none."""
    start, strength = 0, None
    if isinstance(cut, ShapedCut):
        strength = np.concatenate(list(map(cut.strength_at, cut.tree.position_ranges())))
    for ids, clusters in read_rows(version):
        names = np.arange(start, start + len(clusters)) if ids is None else typed_ids(ids, id_type)
        columns = {"id": names, "cluster": clusters}
        if strength is not None:
            known = strength[start : start + len(clusters)]
            columns["strength"] = np.pad(known, (0, len(clusters) - len(known)), constant_values=np.nan)
        yield columns
        start += len(clusters)


def _clusters(job: JobFile, version: Version, cut: Cut, request: Request) -> Columns:
    """Sizes count labelled rows too; representatives and spreads are those of the tree."""
    tree, lasting = cut.tree, lasting_ids(version)
    order = np.argsort(lasting)
    ascending, sizes = lasting[order], np.zeros(len(lasting), np.int64)
    for _, clusters in read_rows(version):
        sizes += np.bincount(np.searchsorted(ascending, clusters[clusters >= 0]), minlength=len(sizes))
    described = described_columns(cut, request)
    summary = summarise(tree, cut, job.resources)
    return {
        "cluster": ascending,
        "size": sizes,
        "representative_id": tree.ids_of(summary.representatives[order]),
        "spread": summary.spreads[order],
        "tree_cluster": order,
    } | {name: column.take(from_numpy(order)) for name, column in described.items()}
