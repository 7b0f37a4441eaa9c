"""Graphs of NetworkX and igraph, whose nodes and edges carry named attributes."""

import re
from typing import Any

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.arrow_arrays import strings
from rsdask.inputs.networks.edges import EdgeList
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.source import Reading
from rsdask.inputs.tables.cells import cell_text
from rsdask.options import did_you_mean

_GENERATED_ID = re.compile(r"n\d+")  # as igraph and yEd write GraphML; the name is then an attribute
_Attributes = dict[str, list[Any]]  # None, NaN or "" where a node or an edge has no value


def library_of(data: Any) -> str | None:
    """Which of the two a graph comes from; None for anything else."""
    bases = {(base.__module__.partition(".")[0], base.__name__) for base in type(data).__mro__}
    return next((library for library in ("networkx", "igraph") if (library, "Graph") in bases), None)


def networkx_edges(graph: Any, name: str, options: ReadOptions) -> EdgeList:
    def attributes(view: Any) -> _Attributes:
        rows = [item[-1] for item in view(data=True)]
        return {str(key): [row.get(key) for row in rows] for key in {key for row in rows for key in row}}

    number = {node: at for at, node in enumerate(graph)}
    ends = np.fromiter((number[node] for edge in graph.edges() for node in edge), np.int32)
    naming = _names(list(map(str, graph)), attributes(graph.nodes), (), name, options)
    return _edges(ends, naming, attributes(graph.edges), name, "NetworkX", options)


def igraph_edges(graph: Any, name: str, options: ReadOptions, kind: str = "igraph", ids: Any = None) -> EdgeList:
    nodes, edges = ({key: items[key] for key in items.attributes()} for items in (graph.vs, graph.es))
    ids = [cell_text(node) for node in ids or range(graph.vcount())]
    ids_are_names = kind == "graphml" and not all(map(_GENERATED_ID.fullmatch, ids))
    naming = _names(ids, nodes, () if ids_are_names else ("label", "name"), name, options)
    return _edges(np.array(graph.get_edgelist(), np.int32).ravel(), naming, edges, name, kind, options)


def _is_given(value: Any) -> bool:
    return value is not None and value != "" and value == value


def _names(
    ids: list[str], nodes: _Attributes, keys: tuple[str, ...], name: str, options: ReadOptions
) -> tuple[str | None, list[str]]:
    """The attribute asked for, or the first of `keys` that tells all nodes apart, with its values; else the ids."""
    asked = options.id_column
    for key in (asked,) if asked else keys:
        names = [cell_text(value) for value in nodes.get(key, ()) if _is_given(value)]
        if len(names if asked else set(names)) == len(ids):
            return key, names
    if asked and asked != "id":
        hint = did_you_mean(asked, nodes.keys() - {asked})
        raise InputError(f"Not every node of {name} has the attribute {asked!r} (--id-column).{hint}")
    return None, ids


def _edges(
    ends: np.ndarray,
    naming: tuple[str | None, list[str]],
    edges: _Attributes,
    name: str,
    kind: str,
    options: ReadOptions,
) -> EdgeList:
    if len(options.columns) > 1:
        raise InputError(f"For {name}, --columns names one edge attribute: the weight.")
    if unknown := {*options.columns, *(set(options.exclude) - {"weight"})} - edges.keys():
        raise InputError(f"No edge of {name} has the attribute {min(unknown)!r}.{did_you_mean(min(unknown), edges)}")
    keys = () if "weight" in options.exclude else options.columns or ("weight", "Weight", "value", "Value")
    key = next((key for key in keys if key not in options.exclude and any(map(_is_given, edges.get(key, ())))), None)
    weight, notes = None, []
    if key is not None:
        try:
            weight = np.array([float(value) if _is_given(value) else 1 for value in edges[key]])
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(
                f"In {name}, a {key} is not a number ({error}).", f"Correct it, or add --exclude {key}."
            ) from None
        if n_bare := len(weight) - sum(map(_is_given, edges[key])):
            notes.append(f"Edges without a {key}, given the weight 1: {n_bare:,}.")
    left_out = dict.fromkeys(sorted(edges.keys() - {key}), "not the weight (--columns would make it so)")
    reading = Reading(kind, [key] if key else None, naming[0], left_out, notes=notes)
    return EdgeList(len(naming[1]), ends[0::2], ends[1::2], weight, strings(naming[1]), reading)
