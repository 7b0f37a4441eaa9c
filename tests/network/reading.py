"""Reading a network in the tests."""

import scipy.sparse

from rsdask.inputs.networks.opening import open_network
from rsdask.inputs.options import ReadOptions


def read(data, **options):
    return open_network(data, ReadOptions(**options)).read()


def read_text(folder, text, name="edges.txt", **options):
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return read(folder / name, **options)


def names_of(network):
    return network.names.to_pylist() if network.names is not None else list(map(str, range(network.graph.shape[0])))


def ties(network):
    """Each edge as "a-b", its ends in alphabetical order, with its weight."""
    names, half = names_of(network), scipy.sparse.triu(network.graph)
    return {"-".join(sorted((names[a], names[b]))): w for a, b, w in zip(half.row, half.col, half.data, strict=True)}
