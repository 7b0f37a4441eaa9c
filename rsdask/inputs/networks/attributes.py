"""Networks whose nodes and edges carry named attributes: GML, GraphML, NetworkX and igraph."""

from array import array
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.arrow_arrays import strings
from rsdask.inputs.networks.edges import Edges
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.source import Reading
from rsdask.options import did_you_mean

_WEIGHT_KEYS = ("weight", "Weight", "value", "Value")
_NAME_KEYS = ("label", "name")
_MOST_LISTED_KEYS = 100


def ignores_weights(options: ReadOptions) -> bool:
    return "weight" in options.exclude


def check_only_weight_options(options: ReadOptions, name: str) -> None:
    """For inputs that have neither columns nor attributes."""
    if options.id_column or options.columns or set(options.exclude) - {"weight"}:
        raise InputError(f"{name} has no columns to choose from; only --exclude weight applies to it.")


class Collector:
    """Takes nodes and edges in any order, and keeps only what may be a name or a weight."""

    def __init__(self, name: str, kind: str, options: ReadOptions) -> None:
        if len(options.columns) > 1:
            raise InputError(f"For {name}, --columns names one edge attribute: the weight.")
        self._name, self._kind, self._options = name, kind, options
        self._number: dict[Hashable, int] = {}
        self._declared: dict[int, Hashable] = {}
        self._ends = array("i")
        self._node_keys: set[str] = set()
        self._edge_keys: set[str] = set()
        name_keys = (options.id_column,) if options.id_column else _NAME_KEYS
        weight_keys = () if ignores_weights(options) else options.columns or _WEIGHT_KEYS
        self._names: dict[str, list[str]] = {key: [] for key in name_keys}
        self._weights = {key: (array("q"), array("d")) for key in weight_keys if key not in options.exclude}

    def add_node(self, node: Hashable, attributes: Mapping[str, Any]) -> None:
        number = self._number.setdefault(node, len(self._number))
        if number in self._declared:
            raise InputError(f"{self._name} declares the node {node!r} twice.", "Give each node its own id.")
        self._declared[number] = node
        _remember_keys(self._node_keys, attributes)
        for key, names in self._names.items():
            if attributes.get(key) is not None:
                names.append(str(attributes[key]))

    def add_edge(self, source: Hashable, target: Hashable, attributes: Mapping[str, Any]) -> None:
        _remember_keys(self._edge_keys, attributes)
        for key, (edges, weights) in self._weights.items():
            if attributes.get(key) is not None:
                edges.append(len(self._ends) // 2)
                try:
                    weights.append(float(attributes[key]))
                except (TypeError, ValueError, OverflowError):
                    raise InputError(
                        f"In {self._name}, the edge from {source!r} to {target!r} has the {key} "
                        f"{str(attributes[key])[:50]!r}, which is not a number.",
                        f"Correct it, or add --exclude {key}.",
                    ) from None
        self._ends.append(self._number.setdefault(source, len(self._number)))
        self._ends.append(self._number.setdefault(target, len(self._number)))

    @property
    def ids(self) -> Collection[Hashable]:
        return self._declared.values()

    def edges(self, ids_are_names: bool) -> Edges:
        """Nodes come in the order declared. Unless their ids are their names, a label or name attribute is."""
        for node, number in self._number.items():
            if number not in self._declared:
                raise InputError(f"{self._name} has an edge to the node {node!r}, which it never declares.")
        ends = np.argsort(np.fromiter(self._declared, np.int64))[np.frombuffer(self._ends, np.intc)]
        notes: list[str] = []
        name_key, names = self._choose_names(ids_are_names, notes)
        weight_key, weight = self._choose_weights(notes)
        left_out = {
            key: "excluded" if key in self._options.exclude else "not the weight (--columns would make it so)"
            for key in sorted(self._edge_keys - {weight_key})
        }
        reading = Reading(self._kind, [weight_key] if weight_key else None, name_key, left_out, notes=notes)
        return Edges(len(names), ends[0::2], ends[1::2], weight, strings(names), reading)

    def _choose_names(self, ids_are_names: bool, notes: list[str]) -> tuple[str | None, list[str]]:
        asked = self._options.id_column
        if asked and len(self._names[asked]) == len(self._declared):
            return asked, self._names[asked]
        if asked and asked != "id":
            hint = did_you_mean(asked, self._node_keys - {asked})
            raise InputError(f"Not every node of {self._name} has the attribute {asked!r} (--id-column).{hint}")
        for key, names in () if ids_are_names else self._names.items():
            if names and len(set(names)) == len(self._declared):
                return key, names
            if names:
                notes.append(f"The attribute {key!r} does not tell all nodes apart, so it does not name them.")
        return None, [str(node) for node in self.ids]

    def _choose_weights(self, notes: list[str]) -> tuple[str | None, np.ndarray | None]:
        for key in (*self._options.columns, *self._options.exclude):
            if key not in self._edge_keys and key not in ("weight", *self._node_keys):
                raise InputError(
                    f"No edge of {self._name} has the attribute {key!r}.{did_you_mean(key, self._edge_keys)}"
                )
        for key, (edges, weights) in self._weights.items():
            if edges:
                weight = np.ones(len(self._ends) // 2)
                weight[np.frombuffer(edges, np.int64)] = weights
                if len(edges) < len(weight):
                    notes.append(f"Edges without a {key}, given the weight 1: {len(weight) - len(edges):,}.")
                return key, weight
        if self._options.columns and self._weights:
            raise InputError(f"No edge of {self._name} has the attribute {self._options.columns[0]!r}.")
        return None, None


def _remember_keys(keys: set[str], attributes: Mapping[str, Any]) -> None:
    if attributes and len(keys) < _MOST_LISTED_KEYS:
        keys.update(map(str, attributes))


def library_of(data: Any) -> str | None:
    """Which of the two a graph comes from; None for anything else."""
    bases = {(base.__module__.partition(".")[0], base.__name__) for base in type(data).__mro__}
    return next((library for library in ("networkx", "igraph") if (library, "Graph") in bases), None)


def networkx_edges(graph: Any, name: str, options: ReadOptions) -> Edges:
    collector = Collector(name, "NetworkX", options)
    for node, attributes in graph.nodes(data=True):
        collector.add_node(node, attributes)
    for source, target, attributes in graph.edges(data=True):
        collector.add_edge(source, target, attributes)
    return collector.edges(ids_are_names=True)


def igraph_edges(graph: Any, name: str, options: ReadOptions) -> Edges:
    collector = Collector(name, "igraph", options)
    for vertex in graph.vs:
        collector.add_node(vertex.index, vertex.attributes())
    for edge in graph.es:
        collector.add_edge(edge.source, edge.target, edge.attributes())
    return collector.edges(ids_are_names=False)
