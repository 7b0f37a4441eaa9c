"""Each cluster's best row so far, and the sum of its rows' scores."""

import numpy as np

_NO_ROW = np.iinfo(np.int64).max


class Tally:
    def __init__(self, n_clusters: int) -> None:
        self.rows, self.totals = np.full(n_clusters, _NO_ROW), np.zeros(n_clusters)
        self._least = np.full(n_clusters, np.inf)

    def offer(self, clusters: np.ndarray, rows: np.ndarray, scores: np.ndarray) -> None:
        """The lowest score wins, and then the lowest row, in whatever order they come."""
        np.add.at(self.totals, clusters, scores)
        self.rows[clusters[scores < self._least[clusters]]] = _NO_ROW
        np.minimum.at(self._least, clusters, scores)
        best = scores == self._least[clusters]
        np.minimum.at(self.rows, clusters[best], rows[best])
