"""The level loop of RS, for any space that can find nearest nodes and form roots."""

import math
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from rsdask.core.forest import grow_forest
from rsdask.core.level import NO_LINK, Level, id_dtype
from rsdask.runtime.executors import release_memory
from rsdask.runtime.session import Session
from rsdask.store.documents import Record


@dataclass
class Nearest:
    """Each node's nearest other node, as `grow_forest` takes it.

    record : what the level should say of the search, "recall" (1.0 if exact) and "engine" at least.
    unit : what to multiply distances by, if the space shrank or stretched its coordinates.
    """

    link: np.ndarray
    squared: np.ndarray
    record: Record = field(default_factory=dict)
    first_copy: np.ndarray | None = None
    unit: float = 1.0


class Space(Protocol):
    """Keeps what it knows of level L under the scratch stage "L/", which goes once level L + 1 has its nodes."""

    def nearest(self, number: int) -> Nearest:
        """Search the nodes of this level."""

    def form_roots(self, number: int) -> None:
        """Make the nodes of level `number + 1` from the committed level's "parent" and "supporting" arrays.

        Called again on resume, perhaps after "number/" is gone, so wrap the work in `session.once`.
        """


def commit_forest(session: Session, number: int, nearest: Nearest) -> int:
    """Link, prune and commit one level; returns its number of clusters."""
    with session.timing(f"{number}/link"):
        options = session.options
        if len(nearest.link) > 1 and nearest.link.max() == NO_LINK and nearest.first_copy is None:
            level = disconnected_level(len(nearest.link))
            session.run.commit_level(number, level, nearest.record | {"disconnected": True})
            return 1
        forest = grow_forest(nearest.link, nearest.squared, options.alpha, options.seed, nearest.first_copy)
        if nearest.unit != 1:
            np.multiply(forest.level.distance, nearest.unit, out=forest.level.distance)
    with session.timing(f"{number}/commit"):
        record = nearest.record | {"n_pruned": forest.n_pruned, "chains_grouped": forest.chains_grouped}
        session.run.commit_level(number, forest.level, record, supporting=forest.supporting)
    return forest.level.n_clusters


def disconnected_level(n_nodes: int) -> Level:
    """The top level over parts that are infinitely far apart."""
    link, distance = np.zeros(n_nodes, id_dtype(n_nodes)), np.full(n_nodes, math.inf)
    link[0], distance[0] = NO_LINK, 0.0
    return Level(np.zeros_like(link), link, distance)


def climb(session: Session, space: Space) -> None:
    """Commit levels until one cluster is left, starting after the last committed one."""
    number = session.run.n_levels()
    n_clusters = session.run.level_record(number)["n_clusters"] if number else None
    while n_clusters != 1:
        if number:
            space.form_roots(number)
            session.scratch(str(number)).remove()
        number += 1
        n_clusters = commit_forest(session, number, space.nearest(number))
        if n_clusters > 10_000:
            release_memory()
