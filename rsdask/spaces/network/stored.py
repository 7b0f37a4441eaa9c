"""The network as a run's input keeps it: the three arrays of a symmetric CSR matrix."""

import numpy as np
import xxhash

from rsdask.network.adjacency import Adjacency
from rsdask.network.scores import representative_nodes
from rsdask.store.arrays import Array, as_bytes
from rsdask.store.folder import Folder
from rsdask.store.run import INPUT, Run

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


def network_representatives(run: Run, labels: np.ndarray) -> np.ndarray:
    """For each cluster 0..K-1, the node with the most weight inside it."""
    return representative_nodes(load_network(run.part(INPUT)), labels)
