"""What a stored run is asked: of any kind of data, of data with distances, and of rows."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from rsdask.inputs.source import Reading
from rsdask.runtime.session import Session
from rsdask.spaces.queries import Grouping, Limits, Matches, Search, Tally
from rsdask.spaces.space import Space
from rsdask.spaces.sphere import arcs


class Queries(Space):
    """Comes from `space_of`."""

    # Whether rows are CSR arrays.
    is_sparse = False

    def stored_reading(self) -> Reading:
        """How the input was read, so that new rows are read alike."""
        reading = self.run.input_record()["reading"]
        return Reading(**{key.name: reading[key.name] for key in fields(Reading) if key.name in reading})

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

    def in_metric_units(self, lengths: np.ndarray) -> np.ndarray:
        """Under cosine a tree measures the chord between rows of length 1, and users expect 1 - cos.

        Under haversine it measures the chord through the Earth, and they expect the arc.
        """
        if self.options.metric == "haversine":
            return arcs(lengths)
        return lengths**2 / 2 if self.options.metric == "cosine" else lengths


class DistanceQueries(Queries):
    """For all but networks."""

    def query_width(self) -> tuple[int, str]:
        """The columns that a new row must have, and the cure for one that has not."""
        cure = "Give the same columns as the run had; --exclude and --id-column set others aside."
        return self.run.input_record()["n_features"] or 0, cure

    def query_bytes(self, values: Any, search: Search) -> int:
        """The memory that matching these new rows takes. They are a NumPy or a CSR array."""
        return int(24 * (values.size + values.shape[0]))

    def search_spans(self, search: Search) -> Sequence[tuple[int, int] | None]:
        """The ranges of stored rows that tasks search, one each. None stands for all of them."""
        return [None]

    @abstractmethod
    def prepare(self, values: Any) -> Any:
        """New rows, scaled like the stored ones. A row that the metric cannot measure holds a NaN."""

    @abstractmethod
    def nearest_rows(self, queries: Any, search: Search) -> Matches:
        """For prepared rows, with distances in the metric's unit."""

    @abstractmethod
    def take(self, rows: np.ndarray) -> Any:
        """These ascending rows, in a form that can be indexed and that `between` takes."""

    @abstractmethod
    def between(self, a: Any, b: Any) -> np.ndarray:
        """All distances between two sets of taken rows, as the tree stores them. Infinite where unknown."""


class RowQueries(DistanceQueries):
    """For an input with features."""

    # As they are clustered.
    rows: Any

    @property
    def has_points(self) -> bool:
        """Whether Euclidean distances between the `rows` rise with the metric's, which is what an index needs."""
        return True

    @abstractmethod
    def coordinates(self, rows: np.ndarray) -> Any:
        """These ascending rows as they were clustered, for a map."""
