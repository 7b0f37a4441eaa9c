"""NetworkX and igraph graphs, read through their own methods so that neither library need be installed."""

from typing import Any

from rsdask.inputs.networks.attributes import Collector
from rsdask.inputs.networks.edges import Edges
from rsdask.inputs.options import ReadOptions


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
