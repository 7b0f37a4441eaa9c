"""Between merges and committed levels: merges in scratch space, and their commit."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rsdask.core.agglomeration import Merges
from rsdask.core.merges import levels_from_merges
from rsdask.runtime.session import Session
from rsdask.store.arrays import Array


def merges_once(session: Session, stage: str, find: Callable[..., Merges], *arguments: Any) -> Merges:
    """`session.once` for `find(*arguments, work)`, so that a resumed run replays finished rounds."""
    folder = session.scratch(stage)

    def find_and_save(work: str) -> None:
        for name, column in find(*arguments, work)._asdict().items():
            Array.save(folder / name, column)

    session.once(stage, find_and_save)
    return Merges(*(np.require(Array.open(folder / name).read(), requirements="W") for name in Merges._fields))


def commit_merges(session: Session, merges: Merges) -> None:
    """Commit the missing levels above the first, from all the merges among its clusters."""
    committed = session.run.n_levels()
    with session.timing("2/commit"):
        for number, level in enumerate(levels_from_merges(*merges), 2):
            if number > committed:
                session.run.commit_level(number, level)
