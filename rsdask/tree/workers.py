"""A query's session, and the labels of all rows as a cluster's tasks work them out."""

import contextlib
import logging
import re
import tempfile
import time
import uuid
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from rsdask.errors import ClusterError, RsdaskError
from rsdask.options import Options, Resources
from rsdask.runtime.budget import LEAST_TASK_BYTES, Demand, share_memory
from rsdask.runtime.executors import Threads
from rsdask.runtime.opening import open_session
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox
from rsdask.store.arrays import Array, row_ranges
from rsdask.store.documents import METADATA
from rsdask.store.folder import Folder
from rsdask.store.run import INPUT, Run
from rsdask.tree.labels import Labels
from rsdask.tree.stored import Cut, Tree

log = logging.getLogger(__name__)

# The most entries of any array that one task reads.
TASK_ROWS = 2**20

_SCRATCH_NAME = re.compile(r"_query\.(\d+)\.[0-9a-f]{32}")
# Queries take no lease, so only its age tells that a scratch folder was left by a killed one.
_ABANDONED_SECONDS = 7 * 24 * 3600


def reachable(tree: Tree, resources: Resources) -> Resources:
    """Without the cluster, if its workers could not read this tree."""
    if resources.names_cluster and tree.memory is not None:
        log.info("This tree has no store that workers could read, so the query runs in this process")
        return Resources(resources.workers, resources.memory)
    return resources


@contextlib.contextmanager
def query_session(
    tree: Tree,
    resources: Resources,
    held_bytes: int = 0,
    place: Folder | None = None,
    task_bytes: int = LEAST_TASK_BYTES,
    writing: Run | None = None,
) -> Iterator[Session]:
    """Its scratch space ends with it, and on a cluster lies in `place` or the run. writing : the run, under a lease."""
    budget = share_memory(Demand(held_bytes, max(task_bytes, LEAST_TASK_BYTES)), resources)
    with contextlib.ExitStack() as stack:
        if writing is not None:
            shared = writing.folder.parent
        elif resources.names_cluster:
            shared = stack.enter_context(_shared_scratch(place or tree.run.folder))
        else:
            shared = Folder.at(stack.enter_context(tempfile.TemporaryDirectory(prefix="rsdask-")))
        session = stack.enter_context(open_session(Options(seed=tree.options["seed"]), budget, resources, shared))
        if not session.compute("open", Folder.has, [(tree.run.part(INPUT), METADATA)])[0]:
            raise ClusterError(
                f"The Dask workers do not see the store {tree.store}.",
                "Put it where every worker can read it under the same path: a shared disk, or S3.",
            )
        yield session.on(writing or Run(shared))


@contextlib.contextmanager
def _shared_scratch(place: Folder) -> Iterator[Folder]:
    scratch = place / f"_query.{int(time.time())}.{uuid.uuid4().hex}"
    for name in place.names():
        if (match := _SCRATCH_NAME.fullmatch(name)) and time.time() - int(match[1]) > _ABANDONED_SECONDS:
            (place / name).remove()
    try:
        scratch.write("started", [b""])
    except RsdaskError as error:
        raise RsdaskError(
            f"A query on a cluster needs scratch space that its workers share. {error.cause}",
            "Where the store is read-only, give a folder as the output: it holds the scratch space too.",
        ) from error
    try:
        yield scratch
    finally:
        with contextlib.suppress(RsdaskError):
            scratch.remove()


@contextlib.contextmanager
def open_labels(
    cuts: Sequence[Cut], resources: Resources, place: Folder | None = None, more_bytes: int = 0
) -> Iterator[tuple[Session | None, Sequence[Labels]]]:
    """On a cluster, its session and the labels that its tasks stored. Otherwise the cuts' own."""
    if not (cuts and resources.names_cluster):
        yield None, [cut.lookup for cut in cuts]
        return
    with query_session(cuts[0].tree, resources, more_bytes + max(cut.loaded_bytes for cut in cuts), place) as session:
        yield session, label_rows(session, cuts)


def label_rows(session: Session, cuts: Sequence[Cut]) -> list[Labels]:
    """For the session's tasks. Workers hand labels down from level to level, unless the last cut is the level below."""
    if isinstance(session.executor, Threads):
        return [cut.lookup for cut in cuts]
    parents = [cuts[0].tree.parent(at + 1, session) for at in range(max(cut.number for cut in cuts))]
    found: list[Labels] = []
    for at, cut in enumerate(cuts):
        labels = parents[cut.number - 1] if cut.is_level else node_labels(session, cut)
        follows = at and cuts[at - 1].is_level and cuts[at - 1].number == cut.number - 1
        for step, keys in enumerate(found[-1].steps if follows else parents[: cut.number - 1][::-1]):
            labels = _hand_down(session, f"labels-{at}-{step}", keys, labels, cut.dtype)
        found.append(Labels((labels,), cut.dtype, cut.numbers, cut.weights))
    return found


def node_labels(session: Session, cut: Cut) -> Array:
    """The clusters of a cut between two levels. Finding them is chain logic, and so the coordinator's."""
    return Array.save(session.scratch(f"cut-{cut.n_clusters}"), cut.of_nodes().astype(cut.dtype, copy=False))


def _hand_down(session: Session, stage: str, keys: Array, table: Array, dtype: np.dtype) -> Array:
    """table[keys]. If the table is too long for a task, each gets only the entries that it names."""
    found = Array.new(session.scratch(stage) / "found", keys.shape, dtype, TASK_ROWS)
    spans = row_ranges(len(keys), TASK_ROWS)
    tables: Sequence[Array | Inbox] = [table] * len(spans)
    if len(table) > TASK_ROWS:
        # Imported here, since it brings the kernels.
        from rsdask.neighbours.lookup import look_up

        tables = look_up(session, f"{stage}/asked", [partial(_distinct, keys, *span) for span in spans], label=table)
    tasks = [(keys, *span, own, found) for span, own in zip(spans, tables, strict=True)]
    session.compute(f"{stage}/label", _take, tasks)
    session.scratch(f"{stage}/asked").remove()
    return found


def _distinct(keys: Array, start: int, stop: int) -> np.ndarray:
    return np.unique(keys.read(start, stop))


def _take(keys: Array, start: int, stop: int, table: Array | Inbox, found: Array) -> None:
    if isinstance(table, Inbox):
        rows, labels = table.columns("row", "label")
        found.write(start, labels[np.searchsorted(rows, keys.read(start, stop))])
    else:
        found.write(start, table.read()[keys.read(start, stop)])
