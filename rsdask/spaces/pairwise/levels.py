"""What the spaces without dense coordinates share: copies, nearest nodes and supporting nodes."""

from abc import ABC, abstractmethod

import numpy as np

from rsdask.core.level import NO_LINK
from rsdask.neighbours.graph import Graph
from rsdask.pipeline import Nearest
from rsdask.runtime.session import Session
from rsdask.spaces.dense.space import first_neighbours
from rsdask.store.arrays import Array
from rsdask.store.run import Run, level_part

_COPIES = "1/copies"


def supporting_pairs(run: Run, number: int) -> tuple[np.ndarray, np.ndarray]:
    """The two supporting nodes of each root of a level. A lone node, or the first of two copies, is given twice."""
    level = run.level(number)
    first = np.empty(level.n_clusters, np.int64)
    heads = np.flatnonzero(level.link == NO_LINK)
    first[level.parent[heads]] = heads
    partners = run.array(level_part(number), "supporting").read() & (level.link != NO_LINK)
    if number == 1:
        partners &= level.distance > 0
    second = first.copy()
    second[level.parent[partners]] = np.flatnonzero(partners)
    return first, second


class Searchable(ABC):
    """A space whose searches leave a `Graph` in scratch space, as those of dense vectors do."""

    session: Session

    @abstractmethod
    def graph(self, number: int, k: int) -> Graph:
        """The kNN graph of a level. At level 1, later copies of a row take no part."""

    @abstractmethod
    def find_copies(self, stage: str) -> np.ndarray:
        """For each row, the first row at distance zero from it."""

    def n_distinct(self) -> int:
        def find(work: str) -> int:
            first = self.find_copies(work)
            Array.save(self.session.scratch(_COPIES) / "first", first)
            return int(np.count_nonzero(first == np.arange(len(first))))

        return int(self.session.once(_COPIES, find))

    def first_copy(self) -> Array | None:
        """What `find_copies` found; None if all rows differ."""
        n_distinct, first = self.n_distinct(), Array.open(self.session.scratch(_COPIES) / "first")
        return first if n_distinct < len(first) else None

    def searched(self, number: int) -> np.ndarray | None:
        """Which nodes of a level take part in its search; None for all."""
        first = self.first_copy() if number == 1 else None
        return None if first is None else first.read() == np.arange(len(first))

    @abstractmethod
    def form_roots(self, number: int) -> None: ...

    def nearest(self, number: int, k: int = 1) -> Nearest:
        nearest = first_neighbours(self.graph(number, k))
        nearest.record["n_negative"] = int(np.count_nonzero(nearest.squared < 0))
        if number == 1 and (first := self.first_copy()):
            nearest.first_copy, nearest.record["n_copies"] = first.read(), len(first) - self.n_distinct()
        return nearest


def nodes_stage(number: int) -> str:
    return f"{number}/nodes"
