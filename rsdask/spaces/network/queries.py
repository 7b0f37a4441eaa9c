"""The network as a run keeps it, in the three arrays of a symmetric CSR matrix, and the queries on it."""

import numpy as np
import xxhash

from rsdask.errors import InputError
from rsdask.inputs.source import Reading
from rsdask.network.adjacency import Adjacency
from rsdask.network.scores import weight_inside_cluster
from rsdask.runtime.session import Session
from rsdask.spaces.queries import Grouping, Queries, Tally
from rsdask.store.arrays import Array, as_bytes
from rsdask.store.folder import Folder
from rsdask.store.run import INPUT

_ARRAYS = {"edge_weight": np.float64, "edge_target": np.int32, "edge_starts": np.int32}


def save_network(graph: Adjacency, folder: Folder | None) -> str:
    """Write the arrays, unless there is no folder, and return their digest."""
    digest = xxhash.xxh3_128()
    for (name, dtype), given in zip(_ARRAYS.items(), (graph.data, graph.indices, graph.indptr), strict=True):
        values = given.astype(dtype, copy=False)
        digest.update(as_bytes(values).data)
        if folder is not None:
            Array.save(folder / name, values)
    return digest.hexdigest()


def load_network(folder: Folder) -> Adjacency:
    weight, target, starts = (Array.open(folder / name).read() for name in _ARRAYS)
    return Adjacency((weight, target, starts), shape=(len(starts) - 1,) * 2)


class NetworkQueries(Queries):
    def stored_reading(self) -> Reading:
        raise InputError(
            "A network's tree cannot place new nodes.", "Add their edges to the input and cluster it again."
        )

    def tally(self, session: Session, cut: Grouping, sizes: np.ndarray) -> Tally:
        """The most central node has the most weight inside its cluster."""
        graph, tally = load_network(self.run.part(INPUT)), Tally(len(sizes))
        labels = cut.of_range(0, graph.shape[0])
        nodes = np.flatnonzero(labels >= 0)
        tally.offer(labels[nodes], nodes, -weight_inside_cluster(graph, labels)[nodes])
        return tally

    def spreads(self, mean_scores: np.ndarray) -> np.ndarray:
        return np.full(len(mean_scores), np.nan)
