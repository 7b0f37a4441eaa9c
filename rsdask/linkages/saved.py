"""Merges in scratch space, so that a resumed run replays finished rounds rather than computing them."""

from collections.abc import Callable

import numpy as np

from rsdask.core.agglomeration import Merges
from rsdask.core.merges import levels_from_merges
from rsdask.runtime.session import Session
from rsdask.store.arrays import Array


def merges_once(session: Session, stage: str, find: Callable[[str], Merges]) -> Merges:
    """`session.once` for work that results in merges."""
    folder = session.scratch(stage)

    def find_and_save(work: str) -> None:
        for name, column in find(work)._asdict().items():
            Array.save(folder / name, column)

    session.once(stage, find_and_save)
    return Merges(*(Array.open(folder / name).read() for name in Merges._fields))


def commit_merges(session: Session, merges: Merges) -> None:
    """Commit the missing levels above the first, from all the merges among its clusters."""
    committed = session.run.n_levels()
    with session.timing("2/commit"):
        for number, level in enumerate(levels_from_merges(np.column_stack(merges[:2]), merges.heights), 2):
            if number > committed:
                session.run.commit_level(number, level)
