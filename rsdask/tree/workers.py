"""A query on a Dask cluster: its session, and the labels of all rows, worked out by tasks."""

import contextlib
import logging
import re
import time
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rsdask.errors import ClusterError, RsdaskError
from rsdask.options import Options, Resources
from rsdask.runtime.budget import LEAST_TASK_BYTES, Demand, share_memory
from rsdask.runtime.executors import Threads
from rsdask.runtime.session import Progress, Session, no_progress
from rsdask.runtime.shuffle import Inbox, Sent, Shuffle
from rsdask.store.arrays import Array, row_ranges
from rsdask.store.documents import METADATA
from rsdask.store.folder import Folder
from rsdask.store.run import INPUT, Run, level_part
from rsdask.tree.stored import UNLABELLED, Cut, Tree, numbering_of

log = logging.getLogger(__name__)

# The most entries of any array that one task reads.
TASK_ROWS = 2**20

_SCRATCH_NAME = re.compile(r"_query\.(\d+)\.[0-9a-f]{32}")
# Queries take no lease, so only its age tells that a scratch folder was left by a killed one.
_ABANDONED_SECONDS = 7 * 24 * 3600


@dataclass(frozen=True)
class QueryResources(Resources):
    """With the `distributed.Client` that a caller in Python may give."""

    client: Any = None


def names_cluster(tree: Tree, resources: Resources) -> bool:
    named = any(getattr(resources, name, None) is not None for name in ("client", "scheduler", "cluster"))
    if named and tree.memory is not None:
        log.info("This tree has no store that workers could read, so the query runs in this process")
        return False
    return named


@contextlib.contextmanager
def open_session(
    tree: Tree,
    resources: Resources,
    shared: Folder,
    writing: Run,
    held_bytes: int = 0,
    progress: Progress = no_progress,
    task_bytes: int = 0,
) -> Iterator[Session]:
    """On the cluster that `resources` names, or else on threads. Workers must be able to write in `shared`."""
    demand = Demand(held_bytes, max(task_bytes, LEAST_TASK_BYTES))
    options, budget = Options(seed=tree.options["seed"]), share_memory(demand, resources)
    if not names_cluster(tree, resources):
        yield Session(options, budget, Threads(budget.cores, budget.thread_slots), progress, writing)
        return
    from rsdask.runtime.clusters.opening import open_cluster

    with open_cluster(getattr(resources, "client", None), resources, budget, shared) as executor:
        session = Session(
            options, share_memory(budget.demand, resources, executor.task_bytes), executor, progress, writing
        )
        if not session.compute("open", Folder.has, [(tree.run.part(INPUT), METADATA)])[0]:
            raise ClusterError(
                f"The Dask workers do not see the store {tree.store}.",
                "Put it where every worker can read it under the same path: a shared disk, or S3.",
            )
        yield session


@contextlib.contextmanager
def open_workers(
    cuts: Sequence[Cut], resources: Resources, place: Folder | None = None, more_bytes: int = 0
) -> Iterator[Session]:
    """A session for a query on these cuts. Its scratch space lies in `place`, or else in the run, until it ends."""
    tree, held = cuts[0].tree, more_bytes + max(cut.loaded_bytes for cut in cuts)
    with open_scratch(tree, place) as scratch, open_session(tree, resources, scratch, Run(scratch), held) as session:
        yield session


@contextlib.contextmanager
def open_scratch(tree: Tree, place: Folder | None) -> Iterator[Folder]:
    place = place or tree.run.folder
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


@dataclass(frozen=True)
class StoredLabels:
    """Each row's cluster, where tasks can read it. Picklable."""

    array: Array
    n_groups: int

    def of_range(self, start: int, stop: int) -> np.ndarray:
        return self.array.read(start, stop)

    def of_rows(self, rows: np.ndarray) -> np.ndarray:
        return self.array.take(rows)

    def sizes(self, session: Session) -> np.ndarray:
        sizes = np.zeros(self.n_groups, np.int64)
        tasks = [(self.array, *span) for span in row_ranges(len(self.array), TASK_ROWS)]
        for clusters, counts in session.stream("sizes", _count_labels, tasks):
            sizes[clusters] += counts
        return sizes


def _count_labels(labels: Array, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    own = labels.read(start, stop)
    return np.unique(own[own != UNLABELLED], return_counts=True)


def checked_parents(session: Session, tree: Tree, n_levels: int) -> list[Array]:
    """The "parent" arrays of the first levels, read through by the workers as `Tree.parent` would."""
    parents = [tree.run.array(level_part(at + 1), "parent") for at in range(n_levels)]
    tasks = [(parent, chunk) for parent in parents for chunk in range(parent.n_chunks)]
    found = iter(session.compute("check", _numbering, tasks))
    for number, parent in enumerate(parents, 1):
        tree.check_parent(number, len(parent), [next(found) for _ in range(parent.n_chunks)])
    return parents


def _numbering(parent: Array, chunk: int) -> tuple[int, int]:
    return numbering_of(parent.read_chunk(chunk))


def label_rows(session: Session, cuts: Sequence[Cut]) -> list[StoredLabels]:
    """Each cut's labels are handed down from level to level, unless the cut before it is the level below."""
    parents = checked_parents(session, cuts[0].tree, max(cut.number for cut in cuts))
    found: list[StoredLabels] = []
    for at, cut in enumerate(cuts):
        labels = parents[cut.number - 1] if cut.is_level else node_labels(session, cut)
        follows = at and cuts[at - 1].is_level and cuts[at - 1].number == cut.number - 1
        for step, keys in enumerate([found[-1].array] if follows else parents[: cut.number - 1][::-1]):
            labels = _look_up(session, f"labels-{at}-{step}", keys, labels, cut.dtype)
        found.append(StoredLabels(labels, cut.n_clusters))
    return found


def node_labels(session: Session, cut: Cut) -> Array:
    """The clusters of a cut between two levels. Finding them is chain logic, and so the coordinator's."""
    return Array.save(session.scratch(f"cut-{cut.n_clusters}"), cut.of_nodes().astype(cut.dtype, copy=False))


def _look_up(session: Session, stage: str, keys: Array, table: Array, dtype: np.dtype) -> Array:
    """table[keys]. If the table is too long for a task, the keys travel to it and the values travel back."""
    step, folder = TASK_ROWS, session.scratch(stage)
    found, spans = Array.new(folder / "found", keys.shape, dtype, step), row_ranges(len(keys), step)
    if len(table) <= step:
        session.compute(f"{stage}/label", _take, [(keys, *span, table, found) for span in spans])
        return found
    asking = Shuffle.of(folder / "asking", -(-len(table) // step), place=dtype, key=keys.dtype)
    answering = Shuffle.of(folder / "answering", len(spans), place=dtype, value=dtype)
    sent = session.compute(f"{stage}/ask", _ask, [(keys, *span, step, asking) for span in spans])
    tasks = [
        (inbox, span, table, at, step, answering)
        for at, inbox in enumerate(asking.deliver(session, f"{stage}/ask", sent))
        for span in row_ranges(len(inbox), step)
    ]
    inboxes = answering.deliver(session, f"{stage}/answer", session.compute(f"{stage}/answer", _answer, tasks))
    session.compute(
        f"{stage}/label", _place, [(inbox, span[0], found) for inbox, span in zip(inboxes, spans, strict=True)]
    )
    for shuffle in (asking, answering):
        shuffle.folder.remove()
    return found


def _take(keys: Array, start: int, stop: int, table: Array, found: Array) -> None:
    found.write(start, table.read()[keys.read(start, stop)])


def _ask(keys: Array, start: int, stop: int, step: int, asking: Shuffle) -> Sent:
    own = keys.read(start, stop)
    return asking.send(start, own // step, place=np.arange(start, stop), key=own)


def _answer(inbox: Inbox, span: tuple[int, int], table: Array, at: int, step: int, answering: Shuffle) -> Sent:
    places, keys = inbox.columns("place", "key", spans=[span])
    values = table.read(at * step, (at + 1) * step)[keys - at * step]
    return answering.send(f"{at}-{span[0]}", places // step, place=places, value=values)


def _place(inbox: Inbox, start: int, found: Array) -> None:
    places, values = inbox.columns("place", "value")
    ordered = np.empty_like(values)
    ordered[places - start] = values
    found.write(start, ordered)


def labels_on_workers(cut: Cut, resources: Resources) -> np.ndarray:
    with open_workers([cut], resources, more_bytes=cut.dtype.itemsize * cut.tree.n_rows) as session:
        return cut.labels(label_rows(session, [cut])[0].of_range)
