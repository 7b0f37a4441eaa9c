"""RS on a sparse matrix of distances. Its entries are held in the coordinator's memory, and shrink with each level."""

import numpy as np
from scipy import sparse

from rsdask.core.squares import root_squares, squares_of, without_copies
from rsdask.neighbours.graph import Graph, graph_at
from rsdask.runtime.session import Session
from rsdask.search.lists import empty_lists, merge_lists
from rsdask.spaces.pairwise.levels import Searchable, supporting_pairs
from rsdask.spaces.pairwise.scan import first_joined, store_graph
from rsdask.store.arrays import row_ranges

_RECORD = {"engine": "matrix", "recall": 1.0}
_ROWS_AT_ONCE = 2**14


class GraphSpace(Searchable):
    """Keeps no roots in scratch space: on resume, each committed level reduces the input again in one pass."""

    def __init__(self, session: Session, distances: sparse.csr_array) -> None:
        self.session, self._number = session, 1
        squares = sparse.csr_array((squares_of(distances.data), distances.indices, distances.indptr), distances.shape)
        zeros = np.flatnonzero(squares.data == 0)
        rows = np.searchsorted(squares.indptr, zeros, side="right") - 1
        self._first_copy = first_joined(distances.shape[0], rows, squares.indices[zeros])
        self._squares = without_copies(squares, self._first_copy) if len(zeros) else squares

    def find_copies(self, stage: str) -> np.ndarray:
        return self._first_copy

    def graph(self, number: int, k: int) -> Graph:
        squares, stage = self._squares, f"{number}/graph"
        with self.session.timing(f"{number}/search"):
            lists = empty_lists(np.arange(squares.shape[0]), k, self.session.options.seed)
            for start, stop in row_ranges(squares.shape[0], _ROWS_AT_ONCE):
                entries = squares[start:stop].tocoo()
                rows, columns = (nodes.astype(np.int64) for nodes in entries.coords)
                merge_lists(lists, rows + start, columns[:, None], entries.data[:, None])
            store_graph(self.session, stage, lists, squares.shape[0])
        return graph_at(self.session, stage, squares.shape[0], k, _RECORD)

    def form_roots(self, number: int) -> None:
        with self.session.timing(f"{number + 1}/roots"):
            while self._number <= number:
                self._squares = root_squares(self._squares, *supporting_pairs(self.session.run, self._number))
                self._number += 1
