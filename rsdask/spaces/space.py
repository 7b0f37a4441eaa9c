"""The one interface to a kind of data. Runs and queries both go through it, and never ask which kind it is."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import fields
from typing import Any, Protocol, Self

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.source import Reading, Rows
from rsdask.neighbours.copies import Copies
from rsdask.neighbours.graph import NeighbourGraph
from rsdask.options import Options, Resources
from rsdask.runtime.budget import Budget, Demand
from rsdask.runtime.costs import Plan
from rsdask.runtime.session import Session
from rsdask.spaces.queries import Grouping, Limits, Matches, Search, Tally
from rsdask.spaces.sphere import arcs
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
    """Comes from `open_space` for an input, or from `space_of` for a stored run.

    A space keeps what it knows of level L under the scratch stage "L/", which goes once level L + 1 has its nodes.
    """

    # Whether squared distances are sure to be finite and not negative.
    is_euclidean = False
    # Whether `commit_levels` makes the tree, in place of the search for neighbours.
    has_own_levels = False
    # Whether rows are CSR arrays.
    is_sparse = False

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

    def commit_levels(self) -> RunRecord:
        """Commit the missing levels, and return further entries for the run's record."""
        raise self._lacks("levels of its own")

    # Answering queries on a committed run

    def stored_reading(self) -> Reading:
        """How the input was read, so that new rows are read alike."""
        reading = self.run.input_record()["reading"]
        return Reading(**{key.name: reading[key.name] for key in fields(Reading) if key.name in reading})

    def query_width(self) -> tuple[int, str]:
        """The columns that a new row must have, and the cure for one that has not."""
        cure = "Give the same columns as the run had; --exclude and --id-column set others aside."
        return self.run.input_record()["n_features"] or 0, cure

    def query_bytes(self, values: Any, search: Search) -> int:
        """The memory that matching these new rows takes. They are a NumPy or a CSR array."""
        return int(24 * (values.size + values.shape[0]))

    def prepare(self, values: Any) -> Any:
        """New rows, scaled like the stored ones. A row that the metric cannot measure holds a NaN."""
        raise self._lacks("new rows")

    def nearest_rows(self, queries: Any, search: Search) -> Matches:
        """For prepared rows, with distances in the metric's unit."""
        raise self._lacks("new rows")

    def search_spans(self, search: Search) -> Sequence[tuple[int, int] | None]:
        """The ranges of stored rows that tasks search, one each. None stands for all of them."""
        return [None]

    def require_points(self) -> None:
        """Refuse, without touching the input, a space that has no `points`."""
        raise InputError(
            "Only a tree of dense rows under the euclidean, cosine or correlation metric can have an index.",
            "`rsdask assign` needs none: without one it reads all stored rows.",
            kind="no-index",
        )

    def points(self) -> Rows:
        """Dense rows whose Euclidean distances rise with the metric's, which is what an index needs."""
        raise self._lacks("points")

    def tally(self, cuts: Sequence[Grouping], sizes: Sequence[np.ndarray], limits: Limits) -> list[Tally] | None:
        """Each cluster's most central row, for each cut; None if the distances within clusters are not known."""
        return None

    def tally_on_workers(self, session: Session, cut: Grouping, sizes: np.ndarray) -> Tally | None:
        """The same for one cut, whose labels tasks can read. Unless the space divides the work, as a single task."""
        tallies = session.compute("centres", self.tally, [([cut], [sizes], Limits(session.budget.task_bytes, 1))])[0]
        return tallies[0] if tallies else None

    def central_rows(self, cut: Grouping) -> np.ndarray | None:
        """Each cluster's most central row, if the space can tell without distances."""
        return None

    def spreads(self, mean_scores: np.ndarray) -> np.ndarray:
        """From the mean of each cluster's scores in a tally."""
        if self.options.metric == "cosine":
            # The mean of 1 - cos to the centroid is 1 less its length; in this form no digits cancel.
            return mean_scores / (1 + np.sqrt(np.maximum(1 - mean_scores, 0)))
        return np.sqrt(mean_scores) * self.unit

    def coordinates(self, rows: np.ndarray) -> Any:
        """These ascending rows as they were clustered, for a map. Only if the input has features."""
        raise self._lacks("coordinates")

    def take(self, rows: np.ndarray) -> Any:
        """These ascending rows, in a form that can be indexed and that `between` takes."""
        raise self._lacks("distances")

    def between(self, a: Any, b: Any) -> np.ndarray:
        """All distances between two sets of taken rows, as the tree stores them. Infinite where unknown."""
        raise self._lacks("distances")

    def in_metric_units(self, lengths: np.ndarray) -> np.ndarray:
        """Under cosine a tree measures the chord between rows of length 1, and users expect 1 - cos.

        Under haversine it measures the chord through the Earth, and they expect the arc.
        """
        if self.options.metric == "haversine":
            return arcs(lengths)
        return lengths**2 / 2 if self.options.metric == "cosine" else lengths

    def _lacks(self, what: str) -> TypeError:
        return TypeError(f"{type(self).__name__} has no {what}")
