"""RS on a full matrix of distances. Each level's matrix is reduced from the one below."""

import numpy as np

from rsdask.neighbours.graph import Graph, graph_at
from rsdask.runtime.session import Session
from rsdask.spaces.pairwise.levels import Searchable, nodes_stage, supporting_pairs
from rsdask.spaces.pairwise.reduce import reduce_squares
from rsdask.spaces.pairwise.scan import scan, store_graph, zero_distance_copies
from rsdask.spaces.pairwise.tiles import SetSquares, Squares
from rsdask.store.documents import Record
from rsdask.store.folder import Folder


class MatrixSpace(Searchable):
    """given : the squares of level 1, unless they too are in scratch space.
    has_zeros : false if no two rows are at distance zero, which saves a pass.
    """

    def __init__(self, session: Session, given: Squares | None = None, has_zeros: bool = True) -> None:
        self.session, self._given, self._has_zeros = session, given, has_zeros

    def folder(self, number: int) -> Folder:
        return self.session.scratch(nodes_stage(number))

    def squares(self, number: int) -> Squares:
        return self._given if number == 1 and self._given else SetSquares.open(self.folder(number))

    def find_copies(self, stage: str) -> np.ndarray:
        squares = self.squares(1)
        if self._has_zeros:
            return zero_distance_copies(self.session, stage, squares)
        return np.arange(squares.grid.n_nodes, dtype=np.int32)

    def graph(self, number: int, k: int) -> Graph:
        squares, stage, searched = self.squares(number), f"{number}/graph", self.searched(number)

        def search(work: str) -> Record:
            ids = None if searched is None else np.where(searched, np.arange(len(searched)), -1)
            store_graph(self.session, stage, scan(self.session, work, squares, k, ids), squares.grid.n_nodes)
            return {"engine": "matrix", "recall": 1.0}

        return graph_at(self.session, stage, squares.grid.n_nodes, k, self.session.once(stage, search))

    def form_roots(self, number: int) -> None:
        self.session.once(nodes_stage(number + 1), lambda work: self.reduce(work, number))

    def reduce(self, stage: str, number: int) -> None:
        parent = self.session.run.level(number).parent
        weights = np.bincount(np.concatenate(supporting_pairs(self.session.run, number)), minlength=len(parent)) / 2
        reduce_squares(self.session, stage, self.folder(number + 1), self.squares(number), parent, weights)
