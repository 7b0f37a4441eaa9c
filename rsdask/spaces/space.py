"""The interface to a kind of data, through which a run reads it and builds its tree. `queries` has the rest."""

import copy
from abc import ABC, abstractmethod
from typing import Any, Protocol, Self

import numpy as np

from rsdask.neighbours.copies import Copies
from rsdask.neighbours.graph import NeighbourGraph
from rsdask.options import Options, Resources
from rsdask.runtime.budget import Budget, Demand
from rsdask.runtime.costs import Plan
from rsdask.runtime.session import Session
from rsdask.store.folder import Folder
from rsdask.store.records import InputRecord, RunRecord
from rsdask.store.run import Run

DROP_CURE = "To leave out such rows, with cluster -1, give --missing drop (and --overwrite, if there is a store)."


class Centroids(Protocol):
    """The centroids of some clusters, in scratch space. Picklable. Work goes under `stage`, and is resumable."""

    def pooled(self, session: Session, stage: str, groups: np.ndarray, sizes: np.ndarray) -> "Centroids":
        """The centroids of groups of these clusters, which hold `sizes` rows."""

    def neighbours(self, session: Session, stage: str, k: int) -> NeighbourGraph:
        """The kNN graph of the centroids."""

    def squared_distances(self) -> np.ndarray:
        """The full matrix, for a task that merges the last few thousand clusters."""


class Space(ABC):
    """Comes from `open_space`.

    A space keeps what it knows of level L under the scratch stage "L/", which goes once level L + 1 has its nodes.
    """

    # Set by `on`.
    run: Run
    session: Session
    # Of the source's rows, dropped ones included; set by `give_weights`. A run keeps its own.
    weights: np.ndarray | None = None

    def __init__(self, options: Options, source: Any = None, resources: Resources | None = None) -> None:
        self.options, self.source, self.resources = options, source, resources or Resources()

    def on(self, run: Run, session: Session | None = None) -> Self:
        """This space over the input that `run` has committed."""
        space = copy.copy(self)
        space.run = run
        if session is not None:
            space.session = session
        return space

    @abstractmethod
    def shape(self, record: InputRecord | None = None) -> tuple[int, int]:
        """Rows and dense features (0 if there are none): from the input's record, or estimated before it is read."""

    @abstractmethod
    def demand(self, record: InputRecord | None = None) -> Demand:
        """The memory that reading and searching need."""

    @abstractmethod
    def plan(self, budget: Budget) -> Plan:
        """By arithmetic, with at least n_rows, n_features, blocks, store_bytes and the stages."""

    @abstractmethod
    def ingest(self, session: Session, folder: Folder | None) -> InputRecord:
        """Read and validate the input, keeping what later stages need as arrays in `folder`.

        With `folder` None, nothing is written, `session.run` is unset, and only the fingerprint (and reference, if
        any) is needed.
        """

    @property
    def unit(self) -> float:
        """What to multiply distances by, if the space has rescaled its coordinates to keep their squares finite."""
        return 1.0


class SearchedSpace(Space):
    """Its tree is built from neighbours."""

    # Whether squared distances are sure to be finite and not negative.
    is_euclidean = False

    @property
    def has_centroids(self) -> bool:
        """Whether every pair of rows has a finite distance."""
        return True

    @abstractmethod
    def copies(self) -> Copies:
        """The rows that are at distance zero from an earlier one. Resumable."""

    @abstractmethod
    def neighbours(self, number: int, k: int) -> NeighbourGraph:
        """The kNN graph among the nodes of a level. At level 1, later copies of a row take no part. Resumable."""

    @abstractmethod
    def form_roots(self, number: int) -> None:
        """Make the nodes of level `number + 1` from the committed level's "parent" and "supporting" arrays.

        Called again on resume, perhaps after "number/" is gone, so wrap the work in `session.once`.
        """

    @abstractmethod
    def centroids(self, stage: str, groups: np.ndarray) -> Centroids:
        """Of groups of the first level's clusters; `groups` has an entry for each of those. Resumable."""


class LevelledSpace(Space):
    """It makes its tree itself."""

    @abstractmethod
    def commit_levels(self) -> RunRecord:
        """Commit the missing levels, and return further entries for the run's record."""
