"""A query's session, and the labels of all rows as a cluster's tasks work them out."""

import contextlib
import logging
import re
import tempfile
import time
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from rsdask.errors import ClusterError, RsdaskError
from rsdask.options import Options, Resources
from rsdask.runtime.budget import LEAST_TASK_BYTES, Demand, share_memory
from rsdask.runtime.opening import open_session
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox
from rsdask.store.arrays import Array, row_ranges
from rsdask.store.documents import METADATA
from rsdask.store.folder import Folder
from rsdask.store.run import INPUT, Run, level_part
from rsdask.store.weights import Weights
from rsdask.tree.stored import UNLABELLED, Cut, Tree, numbering_of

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


class Labels(Protocol):
    @property
    def numbers(self) -> np.ndarray | None: ...

    def of_range(self, start: int, stop: int) -> np.ndarray: ...


@contextlib.contextmanager
def open_labels(
    cuts: Sequence[Cut], resources: Resources, place: Folder | None = None, more_bytes: int = 0
) -> Iterator[tuple[Session | None, Sequence[Labels]]]:
    """On a cluster, its session and the labels that its tasks stored. Otherwise the cuts, which label as they go."""
    if not (cuts and resources.names_cluster):
        yield None, cuts
        return
    with query_session(cuts[0].tree, resources, more_bytes + max(cut.loaded_bytes for cut in cuts), place) as session:
        yield session, label_rows(session, cuts)


@dataclass(frozen=True)
class StoredLabels:
    """Each row's cluster, where tasks can read it. Picklable."""

    array: Array
    n_groups: int
    weights: Weights
    numbers: np.ndarray | None = None

    def of_range(self, start: int, stop: int) -> np.ndarray:
        return self.array.read(start, stop)

    def of_rows(self, rows: np.ndarray) -> np.ndarray:
        return self.array.take(rows)

    def sizes(self, session: Session) -> np.ndarray:
        sizes = np.zeros(self.n_groups, self.weights.dtype)
        tasks = [(self.array, self.weights, *span) for span in row_ranges(len(self.array), TASK_ROWS)]
        for clusters, counts in session.stream("sizes", _count_labels, tasks):
            sizes[clusters] += counts
        return sizes


def _count_labels(labels: Array, weights: Weights, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    clusters, places = np.unique(labels.read(start, stop), return_inverse=True)
    sizes = np.bincount(places, weights.read(start, stop)).astype(weights.dtype)
    return clusters[clusters != UNLABELLED], sizes[clusters != UNLABELLED]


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
        found.append(StoredLabels(labels, cut.n_clusters, cut.weights, cut.numbers))
    return found


def node_labels(session: Session, cut: Cut) -> Array:
    """The clusters of a cut between two levels. Finding them is chain logic, and so the coordinator's."""
    return Array.save(session.scratch(f"cut-{cut.n_clusters}"), cut.of_nodes().astype(cut.dtype, copy=False))


def _look_up(session: Session, stage: str, keys: Array, table: Array, dtype: np.dtype) -> Array:
    """table[keys]. If the table is too long for a task, each gets only the entries that it names."""
    found = Array.new(session.scratch(stage) / "found", keys.shape, dtype, TASK_ROWS)
    spans = row_ranges(len(keys), TASK_ROWS)
    tables: Sequence[Array | Inbox] = [table] * len(spans)
    if len(table) > TASK_ROWS:
        # Imported here, since it brings the kernels.
        from rsdask.neighbours.lookup import look_up

        tables = look_up(session, f"{stage}/asked", [partial(_distinct, keys, *span) for span in spans], label=table)
    session.compute(
        f"{stage}/label", _take, [(keys, *span, own, found) for span, own in zip(spans, tables, strict=True)]
    )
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
