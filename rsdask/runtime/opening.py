"""The one way to a session, for runs and queries alike: on threads, or on the cluster that the resources name."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from rsdask.options import Options, Resources
from rsdask.runtime.budget import Budget, share_memory
from rsdask.runtime.executors import Threads
from rsdask.runtime.session import Session
from rsdask.store.folder import Folder


@dataclass
class _KeptCluster:
    ending: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)
    connection: Any = None


_kept: ContextVar[_KeptCluster | None] = ContextVar("kept", default=None)


@contextlib.contextmanager
def one_cluster() -> Iterator[_KeptCluster]:
    """The sessions inside share the cluster that the first of them starts, so that none waits in a queue again."""
    if kept := _kept.get():
        yield kept
        return
    token = _kept.set(kept := _KeptCluster())
    try:
        with kept.ending:
            yield kept
    finally:
        _kept.reset(token)


@contextlib.contextmanager
def open_session(
    options: Options, budget: Budget, resources: Resources, shared: Folder, *, on_processes: bool = False
) -> Iterator[Session]:
    """shared : where workers must be able to write. on_processes : start local ones, if no cluster is named."""
    if not (resources.names_cluster or on_processes):
        yield Session(options, budget, Threads(budget.cores, budget.thread_slots))
        return
    from rsdask.runtime.clusters.opening import connect, open_executor

    with contextlib.ExitStack() as own:
        kept = _kept.get() or _KeptCluster(own)
        kept.connection = kept.connection or kept.ending.enter_context(connect(resources, budget))
        with open_executor(kept.connection, budget, shared) as executor:
            yield Session(options, share_memory(budget.demand, resources, executor.task_bytes), executor)
