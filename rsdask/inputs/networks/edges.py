"""Edges as an input lists them, and the one undirected, simple network that rsdask makes of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import scipy  # its subpackages load on first use, so a graph's attributes can be read without them

from rsdask.errors import InputError
from rsdask.inputs.options import check_limit
from rsdask.inputs.source import Reading

MAX_NODES = 2**31 - 2
MAX_EDGES = 2**30 - 1
WEIGHT_RANGE = (1e-90, 1e90)  # products of volumes must stay finite

_UNMENTIONED_NODES = 100_000
_DECLARED_PER_MENTIONED = 10


@dataclass(frozen=True)
class EdgeList:
    """source, target : integer node numbers. weight : float64, or None without weights.
    names : one string a node, or None if nodes go by position.
    """

    n_nodes: int
    source: np.ndarray
    target: np.ndarray
    weight: np.ndarray | None
    names: pa.Array | None
    reading: Reading


@dataclass(frozen=True)
class Network:
    """graph : symmetric, with sorted int32 indices, no diagonal and positive float64 weights."""

    graph: "scipy.sparse.csr_array"
    names: pa.Array | None
    reading: Reading


def check_weights(weight: np.ndarray, place: Callable[[int], str]) -> None:
    """Refuse the first weight that is negative, not a number or out of range; `place` says where it stands."""
    bad = np.flatnonzero(~((weight == 0) | ((weight >= WEIGHT_RANGE[0]) & (weight <= WEIGHT_RANGE[1]))))
    if len(bad) == 0:
        return
    value = weight[bad[0]]
    if value < 0:
        cause = "A weight is the strength of a tie and cannot be negative. Remove or rescale such edges"
    elif np.isfinite(value):
        cause = f"Weights must be 0 or lie between {WEIGHT_RANGE[0]:g} and {WEIGHT_RANGE[1]:g}. Rescale them"
    else:
        cause = "Weights must be finite numbers. Remove such edges"
    raise InputError(
        f"The weight is {value:g} at {place(int(bad[0]))}.", f"{cause}, or ignore all weights with --exclude weight."
    )


def check_declared_nodes(name: str, declared: int, mentioned: int) -> None:
    """A header may add isolated nodes, but a small file must not make a run allocate for billions."""
    check_limit(name, "nodes", declared, MAX_NODES)
    if declared > _UNMENTIONED_NODES + _DECLARED_PER_MENTIONED * mentioned:
        raise InputError(
            f"{name} declares {declared:,} nodes but mentions at most {mentioned:,}.",
            "It may be truncated or damaged; if not, correct the header or save it as an edge list.",
        )


def simplify(edges: EdgeList, name: str, weighted: bool = True) -> Network:
    """Drop loops and weightless edges, and fold repeats and directions, noting each.

    Repeats in one direction add up, and of the two directions the larger counts. Unless `weighted`, every edge is 1.
    """
    if edges.n_nodes == 0:
        raise InputError(f"{name} holds no nodes.")
    check_limit(name, "nodes", edges.n_nodes, MAX_NODES)
    check_limit(name, "edges", len(edges.source), MAX_EDGES)
    if edges.weight is not None:
        check_weights(edges.weight, lambda index: f"{_describe(edges, index)} in {name}")
    weight = np.ones(len(edges.source), np.int32) if edges.weight is None else edges.weight
    is_loop = edges.source == edges.target
    kept = ~is_loop & (weight != 0)
    n_kept, n_loops = int(kept.sum()), int(is_loop.sum())
    ends = edges.source[kept].astype(np.int32, copy=False), edges.target[kept].astype(np.int32, copy=False)
    directed = scipy.sparse.csr_array((weight[kept], ends), shape=(edges.n_nodes, edges.n_nodes))
    # A file that lists every edge twice is no less unweighted.
    weighted = weighted and not ((weight[kept] == 1).all() and (directed.data == directed.data[:1]).all())
    if not weighted:
        directed.data[:] = 1
    graph = directed.maximum(directed.T).astype(np.float64, copy=False)
    graph.sort_indices()
    n_edges = graph.nnz // 2
    treatments = {
        "Self-loops left out": n_loops,
        "Edges of weight 0 left out": len(kept) - n_kept - n_loops,
        "Repeated edges " + ("whose weights were added" if weighted else "counted once"): n_kept - directed.nnz,
        "Edges listed in both directions, made one" + " of the larger weight" * weighted: directed.nnz - n_edges,
    }
    notes = [f"{what}: {count:,}." for what, count in treatments.items() if count]
    reading = replace(edges.reading, notes=[_summary(graph), *edges.reading.notes, *notes, *_parts(graph)])
    return Network(graph, edges.names, reading)


def _describe(edges: EdgeList, index: int) -> str:
    ends = [int(edges.source[index]), int(edges.target[index])]
    first, second = ends if edges.names is None else edges.names.take(ends).to_pylist()
    return f"the edge from {first!r} to {second!r}"


def _summary(graph: "scipy.sparse.csr_array") -> str:
    weights = "" if np.all(graph.data == 1) else f", with weights from {graph.data.min():g} to {graph.data.max():g}"
    return f"Network of {graph.shape[0]:,} nodes and {graph.nnz // 2:,} edges{weights}."


def _parts(graph: "scipy.sparse.csr_array") -> list[str]:
    sizes = np.bincount(scipy.sparse.csgraph.connected_components(graph, connection="strong")[1])
    if len(sizes) == 1:
        return []
    return [
        f"It has {len(sizes):,} components, {np.sum(sizes == 1):,} of them single nodes; the largest has "
        f"{sizes.max():,} nodes. Components are infinitely far apart and merge only in the last level."
    ]
