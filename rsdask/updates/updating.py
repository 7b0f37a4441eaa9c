"""`rsdask update`: from a store and a change to the store's next version."""

import contextlib
import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rsdask.embedding.model import Model
from rsdask.embedding.texts import TextSource, open_rows
from rsdask.errors import InputError, RsdaskError
from rsdask.inputs.naming import listed
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.source import Source
from rsdask.inputs.stamps import Watch, watch_input
from rsdask.inputs.weights import read_weights
from rsdask.inputs.whole_tables import as_texts
from rsdask.options import Options, Resources, split_keywords
from rsdask.pipeline import Pipeline
from rsdask.runtime.coordinator import Job, run_job
from rsdask.runtime.session import Progress, Session, no_progress
from rsdask.spaces.opening import vector_space
from rsdask.spaces.weighing import give_weights
from rsdask.store.folder import Folder
from rsdask.store.index import INDEX
from rsdask.store.memory import MemoryFolder
from rsdask.store.store import open_run, stored_runs, write_store
from rsdask.text_pipeline import TextPipeline
from rsdask.tree.describing.request import Describe, Request
from rsdask.tree.following import asked_cut, is_published, lineage_of
from rsdask.tree.indexing import build_index
from rsdask.tree.stored import Tree
from rsdask.tree.workers import reachable
from rsdask.updates.identity import Earlier, follow
from rsdask.updates.keys import has_rows, same_rows
from rsdask.updates.revision import Revision, latest_rows, revise
from rsdask.updates.work import Update

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Change:
    """What a user asks of an update. request : how to name the clusters, and where to run.

    again : apply it even if this very change made the tree, unless that update has yet to be finished.
    has_seen_last : the caller got the tree from its last update, and so cannot be asking to finish that.
    """

    rows: Any
    delete: Any = None
    rebuild: bool = False
    n_clusters: int | None = None
    reading: ReadOptions = field(default_factory=ReadOptions)
    request: Request = field(default_factory=Request)
    weight_column: str | None = None
    sample_weight: Any = None
    again: bool = False
    has_seen_last: bool = False

    @classmethod
    def of(
        cls,
        tree: Tree,
        rows: Any,
        delete: Any,
        rebuild: bool,
        n_clusters: int | None,
        describe: Describe,
        table: Any,
        keywords: Mapping[str, Any],
    ) -> "Change":
        if rows is None and delete is None and n_clusters is None and not rebuild:
            raise InputError("There is nothing to update with.", "Give new rows, ids to delete, or both.")
        keywords = tree.for_new_rows(keywords)
        column, weights = keywords.pop("weight_column", None), keywords.pop("sample_weight", None)
        if rows is None and (column is not None or weights is not None):
            raise InputError("Weights go with their rows.", "To change a row's weight, give the row again with it.")
        again = keywords.pop("again", False)
        reading, resources = split_keywords(keywords, ReadOptions, Resources)
        request = replace(Request.of(describe, table), resources=reachable(tree, resources))
        return cls(rows, delete, rebuild, n_clusters, reading, request, column, weights, again)


def update_tree(tree: Tree, change: Change, progress: Progress = no_progress) -> Tree:
    tree.require_complete("an update")
    if not has_rows(tree.run):
        raise InputError(
            "A network or a distance matrix has no rows that could be added by themselves.",
            "Cluster the whole new input. A pipeline does that, and carries the clusters' numbers and names over.",
        )
    if is_published(tree):
        raise InputError(
            f"{tree.store} belongs to a version that a pipeline published, whose rows never change.",
            "Change the pipeline's input, or update a copy of the store.",
        )
    if tree.memory is None:
        return _update_store(tree, change, progress)
    # In a copy on disk, where workers can see it. The tree in memory stays as it is.
    copy = MemoryFolder.on_disk()
    for name in tree.memory.folder.files():
        copy.folder.write(name, [tree.memory.folder.read(name)])
    _update_store(Tree.of(open_run(copy.folder), tree.function), replace(change, has_seen_last=True), progress)
    copy = copy.loaded_if_small()
    return Tree.of(open_run(copy.folder), tree.function, copy)


def _open_new_rows(tree: Tree, change: Change, options: Options) -> tuple[Source, np.ndarray | None]:
    """With their weights, which by default come from the column that the tree's did."""
    column = options.weight_column if change.sample_weight is None or change.weight_column else None
    weights, reading = read_weights(change.rows, change.reading, column, change.sample_weight)
    if weights is None and tree.weights.array is not None:
        raise InputError(
            "The tree's rows have weights, and the new ones none.", "Give --weight-column or sample_weight."
        )
    return open_rows(change.rows, reading, tree.space().stored_reading(), options), weights


def revised(tree: Tree, change: Change, may_repeat: bool = False) -> tuple[Revision, Pipeline]:
    """The next version's rows, and the run over them. may_repeat : of rows with one id, the last counts."""
    options, resources = tree.space().options, replace(change.request.resources, in_place=False, copy_input=True)
    if change.weight_column is not None:
        options = replace(options, weight_column=change.weight_column)
    try:
        new, weights = (None, None) if change.rows is None else _open_new_rows(tree, change, options)
        taken, weights = latest_rows(new, weights) if new and may_repeat else (new, weights)
        revision = revise(tree, taken, change.delete, weights, change.again)
    except InputError as error:
        # A quiet night may leave a file with no bytes, or with only a header.
        if error.kind != "no-rows":
            raise
        log.warning("%s", error.cause)
        new, revision = None, revise(tree, None, change.delete, None, change.again)
    space = vector_space(revision.rows, options, resources)
    give_weights(space, revision.weights)
    if about := tree.source["reading"].get("text"):
        return revision, TextPipeline(space, new.model if isinstance(new, TextSource) else Model.recorded(about))
    return revision, Pipeline(space)


def _was_stopped(tree: Tree) -> bool:
    """Whether the update that made this tree has left the version before it, or owes an index."""
    owes_index = tree.lineage and tree.lineage.wants_index and not tree.run.has_part(INDEX)
    return bool(owes_index) or stored_runs(tree.run.folder.parent)[-1:] != [tree.run]


def _update_store(tree: Tree, change: Change, progress: Progress) -> Tree:
    store, watch = tree.run.folder.parent, watch_input(as_texts(change.rows, change.reading)[0])
    was_stopped = _was_stopped(tree)
    # With ids, a change that is made twice gives the rows that it gave once.
    again = not tree.names.has_ids and (change.has_seen_last or (change.again and not was_stopped))
    revision, pipeline = revised(tree, replace(change, again=again))
    if revision.is_repeat:
        if not (tree.names.has_ids or was_stopped):
            raise InputError(
                "This very update made the current version, and the rows have no ids that could tell a retry from a "
                "new request, so nothing is changed.",
                "If it was to be finished, it is. To add or delete once more, give --again (again=True).",
            )
        log.warning("This is the very update that made this version, so it is not applied again")
    options, resources = pipeline.space.options, pipeline.space.resources
    lineage = lineage_of(tree, change.n_clusters)
    asked = lineage.cut if change.n_clusters is None else asked_cut(None, change.n_clusters)
    had_index = tree.run.has_part(INDEX) or lineage.wants_index
    if not (revision.is_change or change.rebuild or asked != lineage.cut or (change.n_clusters and not tree.lineage)):
        with write_store(store) as writer:
            # A kill may have come between finishing this version and deleting its scratch space and the one before.
            for run in writer.runs()[writer.runs().index(tree.refreshed().run) + 1 :]:
                writer.discard(run)
            # That of an index is resumed.
            if not (owes_index := had_index and not tree.run.has_part(INDEX)):
                tree.run.scratch.remove()
        if owes_index:
            build_index(tree, resources, progress)
        return tree

    def conclude(session: Session, result: Tree) -> None:
        # Names may have been given until the lease was taken.
        earlier = Earlier(tree, tree.refreshed().lineage or lineage)
        request = replace(change.request, resources=Resources(resources.workers, resources.memory))
        followed = follow(earlier, result, asked, request, revision.namesakes)
        replace(followed, update=revision.digest, wants_index=had_index).commit(session.run)

    def check() -> None:
        watch.check()
        if open_run(store) != tree.run:
            raise RsdaskError(f"Another run has replaced the tree in {store}.", "Run the update again.")

    work = Update(
        pipeline, Earlier(tree, lineage), asked, revision.places, conclude=conclude, is_rebuild=change.rebuild
    )
    files = [file for file in tree.source.get("files", ()) if not (tree.names.has_ids and file in watch.files)]
    # The store keeps names that are made from the table.
    sources = watch.sources + watch_input(change.request.files).sources
    job = Job(work, options, resources, Watch((*files, *watch.files), check, sources), is_revision=True)
    result = Tree.of(run_job(job, store, overwrite=True, progress=progress), tree.function)
    if had_index:
        build_index(result, resources, progress)
    return result


def keeping_names(job: Job, store: Folder) -> Job:
    """A job that is to replace the store's tree, made to hand the names that a user gave on to the same clusters."""
    try:
        tree = Tree.of(open_run(store))
        if not (tree.lineage and tree.lineage.names and isinstance(job.work, Pipeline)):
            return job
    except RsdaskError as error:
        log.warning("Any names of clusters are lost. %s", error.cause)
        return job
    earlier, request = Earlier(tree, tree.lineage), Request(resources=Resources(memory=job.resources.memory))

    def conclude(session: Session, result: Tree) -> None:
        kept = None
        with contextlib.suppress(RsdaskError):  # the earlier rows may be gone, or its cut be none of this tree
            places = same_rows(tree, result, session, by_place=not has_rows(tree.run))
            kept = follow(earlier, result, earlier.lineage.cut, request, places)
        if kept and kept.names:
            kept.commit(session.run)
        if lost := sorted({*earlier.lineage.names.values()} - {*(kept.names.values() if kept else ())}):
            log.warning("No cluster of the new tree continues those named %s", listed(lost))

    return replace(job, work=Update(job.work, earlier, earlier.lineage.cut, conclude=conclude, is_rebuild=True))
