"""The content of a version: its tree, built anew or from the one before, and the exports."""

import logging
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial

import numpy as np

from rsdask.api import make_job
from rsdask.errors import InputError, RsdaskError, StoreDamagedError
from rsdask.inputs.stamps import watch_input
from rsdask.jobs.appending import appended
from rsdask.jobs.inventory import InputFile, as_input, check_unchanged
from rsdask.jobs.jobfile import JobFile
from rsdask.jobs.output import MANIFEST, PLAN, STORE, Output, Version, latest
from rsdask.options import Resources, Shape
from rsdask.pipeline import Pipeline
from rsdask.runtime.coordinator import Job, run_job
from rsdask.runtime.session import Progress
from rsdask.store.arrays import Array
from rsdask.store.documents import Record, read_record
from rsdask.store.folder import Folder
from rsdask.store.index import INDEX
from rsdask.store.lineage import Lineage, no_changes
from rsdask.store.run import Run
from rsdask.store.store import open_run, stored_runs
from rsdask.text_pipeline import TextPipeline
from rsdask.tree.describing.naming import MOST_ROWS
from rsdask.tree.describing.request import TABLE_OPTIONS, Request
from rsdask.tree.duplicates import find_duplicates
from rsdask.tree.exports.curated import Drawing, export_duplicates, rows_answer
from rsdask.tree.exports.tables import write_table
from rsdask.tree.exports.target import Destination, Target
from rsdask.tree.exports.writing import export as export_tree
from rsdask.tree.following import asked_cut, commit_lineage, first_lineage, followed_cut
from rsdask.tree.indexing import build_index
from rsdask.tree.stored import Tree
from rsdask.updates.identity import Earlier, follow, named, with_plain_numbers
from rsdask.updates.keys import same_rows
from rsdask.updates.revision import latest_rows
from rsdask.updates.work import Update

log = logging.getLogger(__name__)

_TREE_EXPORTS = {"levels.csv": "levels", "levels.parquet": "levels", "tree.nwk": "newick", "tree.json": "json"}


def build(
    job: JobFile, output: Output, version: Version, files: list[InputFile], updated: Version | None, progress: Progress
) -> Record:
    """Write the version's store, from the tree of `updated` if that is given. Returns its entries of the manifest."""
    run, namesakes = _cluster(job, output, version.folder / STORE, files, updated, progress)
    tree = Tree.of(run)
    if job.index:
        build_index(tree, job.resources, progress)
    previous, lineage = _inherit(job, output, tree, updated, namesakes)
    commit_lineage(tree, lambda _: lineage)
    entries = {"tree_version": version.number, "tree_id": tree.run.id, "previous_version": previous}
    entries |= {"n_rows": tree.names.n_input_rows, "has_ids": tree.names.has_ids, "n_clusters": len(lineage.numbers)}
    entries |= {"recall": tree.run.level_record(1).get("recall") if tree.counts else None}
    entries |= {"changes": lineage.changes or no_changes(0)}
    entries |= {"next_id": lineage.next_number, "names": lineage.names or None}
    entries |= {"n_added": 0, "growth": 0.0, "drift": None}
    if updated is None:
        return entries
    update = tree.run.record()["update"]
    if update["reason"]:
        return entries | {"mode": "rebuild", "reason": update["reason"], "n_added": update["n_added"]}
    growth = updated.manifest()["growth"] + update["n_added"] / updated.manifest()["n_rows"]
    return entries | {"n_added": update["n_added"], "growth": growth, "drift": update["drift"]}


def _cluster(
    job: JobFile, output: Output, store: Folder, files: list[InputFile], updated: Version | None, progress: Progress
) -> tuple[Run, np.ndarray | None]:
    """Takes exactly the files of the plan, whatever has arrived since. Also returns `Revision.namesakes`, if known."""
    earlier = _as_earlier(updated) if updated else None
    check, revision = partial(check_unchanged, files), None
    stores = (one.folder / STORE for one, _ in output.whole_versions()) if job.reading.text else ()
    embedded = next((one for one in stores if one.names()), None)
    try:
        if updated and earlier and (found := appended(job, earlier.tree, updated.manifest(), files)):
            revision, pipeline = found
            pipeline = replace(pipeline, earlier=embedded) if isinstance(pipeline, TextPipeline) else pipeline
            clustering = Job(
                pipeline, pipeline.space.options, job.resources, watch_input(as_input(files)), is_revision=True
            )
        else:
            keywords = asdict(job.options) | asdict(job.reading) | asdict(job.resources)
            keywords |= {"scale": earlier.tree.options["scale"]} if earlier else {}
            clustering = make_job(as_input(files), embedded, **keywords)
            if job.incremental and isinstance(clustering.work, Pipeline):
                space = clustering.work.space
                space.source, space.weights = latest_rows(space.source, space.weights)
        if job.incremental and earlier and isinstance(clustering.work, Pipeline):
            places, most_drift = revision.places if revision else None, job.incremental.max_drift
            clustering = replace(clustering, work=Update(clustering.work, earlier, _asked(job), places, most_drift))
        # The folder of versions is kept private as a whole.
        clustering = replace(clustering, watch=replace(clustering.watch, check=check, sources=()))
        # Under `overwrite` an unfinished run is still resumed, unless it no longer fits the job's memory.
        return run_job(clustering, store, not _is_finished(store), progress), revision.namesakes if revision else None
    except InputError:
        # A file that is being replaced looks damaged or missing, but is not.
        check()
        raise


def _is_finished(store: Folder) -> bool:
    try:
        return bool(open_run(store).record()["complete"])
    except (InputError, StoreDamagedError):
        return False


def _asked(job: JobFile) -> Record:
    return asked_cut(job.level, job.clusters, job.shape)


def _request(job: JobFile, columns: tuple[str, ...] | str | None) -> Request:
    reading: Record = {} if job.table else {key: getattr(job.reading, key) for key in TABLE_OPTIONS}
    return replace(Request.of(columns, job.table if columns else None, **reading), resources=job.resources)


def _as_earlier(version: Version) -> Earlier:
    """Up to layout 2, the lasting numbers lay beside the store."""
    manifest = version.document(MANIFEST) or (version.document(PLAN) or {}) | {"tree_version": version.number}
    # Past the store's own record, whose loss must not cost the numbers.
    runs = (run for run in stored_runs(version.tree_store(manifest)) if run.id == manifest.get("tree_id"))
    tree = Tree.of(next(runs, None) or version.open_tree(manifest))
    if tree.lineage is not None:
        return Earlier(tree, tree.lineage)
    count = tree.cut(manifest["cut"]["level"], manifest["cut"]["clusters"]).n_clusters
    numbers = Array.open(version.rows / "lasting_ids").read().tolist()
    return Earlier(tree, Lineage(manifest["cut"], count, numbers, read_record(version.rows)["next_id"]))


def _inherit(
    job: JobFile, output: Output, tree: Tree, updated: Version | None, namesakes: np.ndarray | None
) -> tuple[int | None, Lineage]:
    """From the newest published version whose clusters can be read. Returns its number too."""
    request, unused = _request(job, job.describe), output.state.get("next_id", 0)
    published = {latest(output.root), *(version for version, _ in output.whole_versions())}
    for version in sorted(filter(None, published), key=lambda version: -version.number):
        try:
            earlier = _as_earlier(version)
            unused = max(unused, earlier.lineage.next_number)
            earlier = replace(earlier, lineage=replace(earlier.lineage, next_number=unused))
            places = namesakes if namesakes is not None and version == updated else same_rows(earlier.tree, tree, None)
            return version.number, follow(earlier, tree, _asked(job), request, places)
        except RsdaskError as error:
            if not isinstance(error, StoreDamagedError) and error.kind not in ("no-store", "no-result"):
                raise
            log.warning("Cluster ids cannot carry over from version %s: %s", version.name, error.cause)
    first = first_lineage(tree, _asked(job), job.resources)
    first = replace(first, numbers=[unused + one for one in first.numbers], next_number=unused + first.next_number)
    cut = followed_cut(tree, first.cut, job.resources)
    return None, named(with_plain_numbers(first, cut), cut, request)


def describe_anew(job: JobFile, version: Version, manifest: Record) -> None:
    """For a tree that stays while the columns that describe it change."""

    def renamed(tree: Tree) -> Lineage:
        lineage = replace(_as_earlier(version).lineage, automatic={}, described=[])
        return named(lineage, followed_cut(tree, lineage.cut, job.resources), _request(job, job.describe))

    commit_lineage(Tree.of(version.open_tree(manifest)), renamed)


def add_index(job: JobFile, store: Folder, progress: Progress) -> None:
    """For a tree that was published before the job asked for an index. One that is there is not read through."""
    run = open_run(store)
    if not run.has_part(INDEX):
        build_index(Tree.of(run), job.resources, progress)


def export(job: JobFile, version: Version, manifest: Record, guard: Callable[[], None]) -> Record:
    """Write the job's exports, and return the size and digest of each."""
    tree, described, plain = Tree.of(version.open_tree(manifest)), _request(job, job.describe), _request(job, None)
    for name in job.exports:
        guard()
        output, what = Destination((version.folder / name).location, job.exact_ids, is_managed=True), name.split(".")[0]
        if what in ("labels", "clusters"):
            shape = replace(job.shape, strength=job.shape.strength and name in ("labels.csv", "labels.parquet"))
            export_tree(tree, output, what, job.level, job.clusters, plain if what == "labels" else described, shape)
        elif what == "duplicates":
            export_duplicates(tree, output, job.within or 0.0, _request(job, job.keep_by))
        elif what == "sample":
            ranking = _request(job, job.keep_by)
            among = None if job.within is None else find_duplicates(tree, job.within, ranking).is_kept
            # An input with fewer rows than the job asks for is taken whole.
            n_rows = min(job.sample_rows or 0, tree.n_rows if among is None else int(among.sum()))
            rows = Drawing(tree, job.level, job.clusters, job.options.seed, job.resources, among).sampled_rows(n_rows)
            write_table(Target.at(output), rows_answer(followed_cut(tree, _asked(job), job.resources), rows).batches)
        elif name in _TREE_EXPORTS:
            request = plain if _TREE_EXPORTS[name] == "newick" else described
            export_tree(tree, output, _TREE_EXPORTS[name], None, None, request, Shape())
        else:
            from rsdask.report.page import export_report

            can_show = tree.cut(job.level, job.clusters).n_clusters <= MOST_ROWS
            level, count = (job.level, job.clusters) if can_show else (None, None)
            export_report(
                tree, output, level, count, replace(described, resources=Resources(memory=job.resources.memory))
            )
    return {name: {"bytes": version.folder.size(name), "xxh128": version.folder.digest(name)} for name in job.exports}
