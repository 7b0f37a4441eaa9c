"""Adds an index to a complete run, and labels a few rows through it."""

import logging
import time
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from rsdask.errors import InputError, StoreDamagedError
from rsdask.inputs.source import Rows
from rsdask.options import Resources
from rsdask.runtime.coordinator import SCRATCH_LAYOUT
from rsdask.runtime.session import Progress, Session, no_progress
from rsdask.spaces.queries import RowQueries
from rsdask.store.arrays import Array
from rsdask.store.documents import METADATA, Record, write_record
from rsdask.store.index import INDEX, LAYOUT, PagedArray, index_faults, index_record, page_checksums, pages_name
from rsdask.store.run import Run
from rsdask.store.store import write_store
from rsdask.tree.labels import Labels
from rsdask.tree.overview import index_overview
from rsdask.tree.stored import Cut, Tree
from rsdask.tree.workers import node_labels, query_session

log = logging.getLogger(__name__)


def build_index(tree: Tree, resources: Resources, progress: Progress = no_progress) -> Record:
    """Bring the run to hold a sound index: keep, resume, repair or start one. Returns what `info` says of it."""
    tree.require_complete("an index")
    space, started = tree.space(), time.perf_counter()
    if not (isinstance(space, RowQueries) and space.has_points):
        raise InputError(
            "Only a tree of dense rows under the euclidean, cosine or correlation metric can have an index.",
            "`rsdask assign` needs none: without one it reads all stored rows.",
            kind="no-index",
        )
    store = tree.run.folder.parent
    with write_store(store) as writer:
        # Under the lease, nothing can replace the tree any more.
        run = writer.runs()[writer.runs().index(tree.refreshed().run)]
        with query_session(tree, resources, writing=run) as opened, threadpool_limits(1, "blas"):
            session = replace(opened, progress=progress)
            if not _is_sound(session):
                rows = space.rows
                stage = _start(session)
                try:
                    entries = _write(session, stage, tree, rows)
                except StoreDamagedError as error:
                    # If the fault lies in what an earlier attempt left, the next one must not meet it again.
                    run.guard()
                    run.scratch.remove()
                    raise StoreDamagedError(
                        error.cause, f"Run `rsdask index` again. If that fails too: {error.cure}"
                    ) from None
                run.part(INDEX).flush()
                run.guard()
                write_record(run.part(INDEX), entries | {"seconds": round(time.perf_counter() - started, 3)})
        run.guard()
        run.scratch.remove()
        return index_overview(run) or {}


def _is_sound(session: Session) -> bool:
    run = Run(session.run.folder)
    try:
        if (record := index_record(run)) is None:
            return False
        for faults in filter(None, session.compute("verify", index_faults, [(run, one) for one in record["arrays"]])):
            raise faults[0]
    except StoreDamagedError as error:
        log.warning("Building the index anew: %s", error.cause)
        return False
    log.info("The tree already has an index")
    return True


def _start(session: Session) -> str:
    """The stage to work under. An earlier attempt is resumed only if it cut the work into tasks of the same size."""
    run, stage = session.run, f"index-{LAYOUT}-{SCRATCH_LAYOUT}-{session.budget.task_bytes}"
    is_deleted = session.is_done(f"{stage}/fit") and not run.part(INDEX).names()
    if run.has_part(INDEX) or run.scratch.names() != [stage] or is_deleted:
        run.guard()
        run.scratch.remove()
        # The record goes first, so that what a kill leaves behind cannot pass for an index.
        run.part(INDEX).remove_file(METADATA)
        run.part(INDEX).remove()
    return stage


def _write(session: Session, stage: str, tree: Tree, rows: Rows) -> Record:
    from rsdask.spaces.dense.indexing import write_index

    parents = [tree.parent(at + 1, session) for at in range(len(tree.counts))]
    entries = write_index(session, stage, rows)
    tasks = [(parent, chunk) for parent in parents for chunk in range(parent.n_chunks)]
    found = iter(session.compute("pages", _page_checksums, tasks))
    for number, parent in enumerate(parents, 1):
        checksums = np.concatenate([next(found) for _ in range(parent.n_chunks)])
        Array.save(session.run.part(INDEX) / pages_name(number), checksums, "page")
        entries["arrays"].append(pages_name(number))
    return entries | {"layout": LAYOUT}


def _page_checksums(parent: Array, chunk: int) -> np.ndarray:
    return np.array(page_checksums(parent.read_chunk(chunk)), np.uint32)


def paged_labels(cut: Cut, session: Session | None) -> Labels:
    """Of an indexed tree: they climb the levels, a page of each. With a session, for its workers."""
    steps: list[Any] = [PagedArray.of_level(cut.tree.run, number) for number in range(1, cut.number + cut.is_level)]
    if not cut.is_level:
        steps.append(cut.of_nodes() if session is None else node_labels(session, cut))
    return Labels(tuple(steps), cut.dtype, cut.numbers, cut.weights)
