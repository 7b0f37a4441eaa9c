"""The one interface to a kind of data. Runs and queries both go through it, and never ask which kind it is."""

import copy
from abc import ABC, abstractmethod
from typing import Any, Protocol, Self

import numpy as np

from rsdask.neighbours.copies import Copies
from rsdask.neighbours.graph import NeighbourGraph
from rsdask.options import Options, Resources
from rsdask.runtime.budget import Budget, Demand
from rsdask.runtime.session import Session
from rsdask.store.documents import Record
from rsdask.store.folder import Folder
from rsdask.store.run import Run


class Centroids(Protocol):
    """The centroids of some clusters, in scratch space. Picklable. Work goes under `stage`, and is resumable."""

    def pooled(self, session: Session, stage: str, groups: np.ndarray, sizes: np.ndarray) -> "Centroids":
        """The centroids of groups of these clusters, which hold `sizes` rows."""

    def cheapest_links(self, session: Session, stage: str, sizes: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        """For each cluster, the one of its k nearest that costs least under Ward's formula, and that cost."""

    def nearest(self, session: Session, stage: str, wanted: np.ndarray, hosts: np.ndarray) -> np.ndarray:
        """For each wanted cluster, the nearest of the `hosts`."""

    def squared_distances(self) -> np.ndarray:
        """The full matrix, for a task that merges the last few thousand clusters."""


class Space(ABC):
    """Comes from `open_space` for an input, or from `space_of` for a stored run.

    A space keeps what it knows of level L under the scratch stage "L/", which goes once level L + 1 has its nodes.
    """

    # Whether squared distances are sure to be finite and not negative.
    is_euclidean = False
    # Whether `commit_levels` makes the tree, in place of the search for neighbours.
    has_own_levels = False

    # Set by `on`. Only a run that is being built has a session.
    run: Run
    session: Session

    def __init__(self, options: Options, source: Any = None, resources: Resources | None = None) -> None:
        self.options, self.source, self.resources = options, source, resources or Resources()

    def on(self, run: Run, session: Session | None = None) -> Self:
        """This space over the input that `run` has committed."""
        space = copy.copy(self)
        space.run = run
        if session is not None:
            space.session = session
        return space

    # Reading the input

    @abstractmethod
    def shape(self, record: Record | None = None) -> tuple[int, int]:
        """Rows and dense features (0 if there are none): from the input's record, or estimated before it is read."""

    @abstractmethod
    def demand(self, record: Record | None = None) -> Demand:
        """The memory that reading and searching need."""

    @abstractmethod
    def plan(self, budget: Budget) -> Record:
        """By arithmetic: n_rows, n_features, blocks, task_peak_bytes, scratch_bytes, store_bytes, and more at will."""

    @abstractmethod
    def ingest(self, session: Session, folder: Folder | None) -> Record:
        """Read and validate the input, keeping what later stages need as arrays in `folder`.

        With `folder` None, nothing is written, `session.run` is unset, and only the fingerprint (and reference, if
        any) is needed.
        """

    # Building the tree

    @property
    def unit(self) -> float:
        """What to multiply distances by, if the space has rescaled its coordinates to keep their squares finite."""
        return 1.0

    @property
    def has_centroids(self) -> bool:
        """Whether every pair of rows has a finite distance."""
        return True

    def copies(self) -> Copies:
        """The rows that are at distance zero from an earlier one. Resumable."""
        raise self._lacks("copies")

    def neighbours(self, number: int, k: int) -> NeighbourGraph:
        """The kNN graph among the nodes of a level. At level 1, later copies of a row take no part. Resumable."""
        raise self._lacks("search")

    def form_roots(self, number: int) -> None:
        """Make the nodes of level `number + 1` from the committed level's "parent" and "supporting" arrays.

        Called again on resume, perhaps after "number/" is gone, so wrap the work in `session.once`.
        """
        raise self._lacks("roots")

    def centroids(self, stage: str, groups: np.ndarray) -> Centroids:
        """Of groups of the first level's clusters; `groups` has an entry for each of those. Resumable."""
        raise self._lacks("centroids")

    def commit_levels(self) -> Record:
        """Commit the missing levels, and return further entries for the run's record."""
        raise self._lacks("levels of its own")

    def _lacks(self, what: str) -> TypeError:
        return TypeError(f"{type(self).__name__} has no {what}")
