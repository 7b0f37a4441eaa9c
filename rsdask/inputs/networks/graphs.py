"""Graphs whose nodes and edges carry named attributes: of NetworkX or igraph, or in GML, GraphML or Pajek files.

igraph reads the files. It passes over parts of them in silence, so what it read is counted.
"""

import html
import mmap
import re
import tempfile
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import numpy as np

from rsdask.errors import InputError, import_extra
from rsdask.inputs.arrow_arrays import strings
from rsdask.inputs.location import Location, libraries_of, scratch_errors
from rsdask.inputs.networks.edges import EdgeList, check_declared_nodes
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.source import Reading
from rsdask.inputs.tables.cells import cell_text
from rsdask.inputs.text.decoding import read_chunks
from rsdask.options import did_you_mean

_GENERATED_ID = re.compile(r"n\d+")  # as igraph and yEd write GraphML; the name is then an attribute
_Attributes = dict[str, list[Any]]  # None, NaN or "" where a node or an edge has no value
TITLES = {"gml": "GML", "graphml": "GraphML", "pajek": "Pajek"}
# Valid forms that igraph would refuse, or read less of.
_EDITS = {
    "gml": [(rb'(?m)^((?:[^"#\n]|"[^"\n]*")*+)#[^"\n]*$', rb"\1", b"#")],
    "graphml": [
        (rb"""(<\?xml [^>]*?)encoding=["'][^"']*["']""", rb"\1", b"<?xml"),
        (rb"<key (?![^>]*(?:attr|yfiles)\.type)", rb'<key attr.type="string" ', b"<key "),
    ],
    "pajek": [
        (rb"(?m)^[ \t]*(?:#.*)?\n", b"%\n", b"\n"),
        (rb"(?im)^(\*(?:arcs|edges)) +:.*", rb"\1", b":"),
        (rb"(?m)^( *\d+ +\d+) (?=c [A-Z])", rb"\1 1 ", b" c "),
    ],
}
_ITEMS = {
    "gml": rb"#.*|\"[^\"]*\"|\b(node|edge)\s*\[",
    "graphml": rb"<!--(?s:.*?)-->|<(?:\w+:)?(?:hyper)?(node|edge)[\s/]",
}
_LOSSES = re.compile("appears twice|ignoring rest|unknown section")
_AFTER_NETWORK = re.compile(r"(?i)'\*(partition|vector|permutation|cluster|hierarchy)")  # in a Pajek project


@dataclass(frozen=True)
class AttributedGraph:
    """ends : each edge's source, then its target. name_keys : the attributes that may name the nodes."""

    name: str
    kind: str
    ids: list[str]
    nodes: _Attributes
    edges: _Attributes
    ends: np.ndarray
    name_keys: tuple[str, ...] = ()

    def names(self, asked: str | None, flag: str = "--id-column") -> tuple[str | None, list[str]]:
        """The attribute asked for, or else the first that tells all nodes apart, with its values; else the ids."""
        for key in (asked,) if asked else self.name_keys:
            names = [cell_text(value) for value in self.nodes.get(key, ()) if _is_given(value)]
            if len(names if asked else set(names)) == len(self.ids):
                return key, names
        if asked and asked != "id":
            hint = did_you_mean(asked, self.nodes.keys() - {asked})
            raise InputError(f"Not every node of {self.name} has the attribute {asked!r} ({flag}).{hint}")
        return None, self.ids

    def edge_list(self, options: ReadOptions) -> EdgeList:
        name, edges, (id_key, names) = self.name, self.edges, self.names(options.id_column)
        if len(options.columns) > 1:
            raise InputError(f"For {name}, --columns names one edge attribute: the weight.")
        if lacking := min({*options.columns, *(set(options.exclude) - {"weight"})} - edges.keys(), default=None):
            raise InputError(f"No edge of {name} has the attribute {lacking!r}.{did_you_mean(lacking, edges)}")
        keys = () if "weight" in options.exclude else options.columns or ("weight", "Weight", "value", "Value")
        key = next((one for one in keys if one not in options.exclude and any(map(_is_given, edges.get(one, ())))), "")
        weight, notes = None, []
        if key:
            try:
                weight = np.array([float(value) if _is_given(value) else 1 for value in edges[key]])
            except (TypeError, ValueError, OverflowError) as error:
                cause = f"In {name}, a {key} is not a number ({error})."
                raise InputError(cause, f"Correct it, or add --exclude {key}.") from None
            if n_bare := len(weight) - sum(map(_is_given, edges[key])):
                notes.append(f"Edges without a {key}, given the weight 1: {n_bare:,}.")
        left_out = dict.fromkeys(sorted(edges.keys() - {key}), "not the weight (--columns would make it so)")
        reading = Reading(self.kind, [key] if key else None, id_key, left_out, notes=notes)
        return EdgeList(len(names), self.ends[0::2], self.ends[1::2], weight, strings(names), reading)


def is_graph(data: Any) -> bool:
    return bool(libraries_of(data) & {"networkx", "igraph"}) and hasattr(data, "is_directed")


def graph_of(data: Any) -> AttributedGraph:
    if "igraph" in libraries_of(data):
        return _of_igraph(data, "the graph", "igraph", range(data.vcount()))

    def attributes(view: Any) -> _Attributes:
        rows = [item[-1] for item in view(data=True)]
        return {str(key): [row.get(key) for row in rows] for key in {key for row in rows for key in row}}

    number = {node: at for at, node in enumerate(data)}
    ends = np.fromiter((number[node] for edge in data.edges() for node in edge), np.int32)
    nodes, edges = attributes(data.nodes), attributes(data.edges)
    return AttributedGraph("the graph", "NetworkX", list(map(str, data)), nodes, edges, ends)


def _of_igraph(graph: Any, name: str, kind: str, own_ids: Iterable[Any]) -> AttributedGraph:
    nodes, edges = ({key: items[key] for key in items.attributes()} for items in (graph.vs, graph.es))
    ids, ends = list(map(cell_text, own_ids)), np.array(graph.get_edgelist(), np.int32).ravel()
    ids_are_names = kind == "graphml" and not all(map(_GENERATED_ID.fullmatch, ids))
    return AttributedGraph(name, kind, ids, nodes, edges, ends, () if ids_are_names else ("label", "name"))


def _is_given(value: Any) -> bool:
    return value is not None and value != "" and value == value


def read_graph_file(kind: str, location: Location, options: ReadOptions) -> AttributedGraph:
    name, title = location.name, TITLES[kind]
    igraph = import_extra("igraph", "networks", f"Reading {name}")
    with scratch_errors(name), tempfile.NamedTemporaryFile(prefix="rsdask-input-") as copy:  # igraph needs a path
        for _, chunk in read_chunks(location, options.encoding, 2**22, options.skip_rows + 1, longest=2**31):
            for pattern, replacement, sign in [(rb"(?m)^```.*\n", b"", b"```"), *_EDITS[kind]]:
                chunk = re.sub(pattern, replacement, chunk) if sign in chunk else chunk
            copy.write(chunk)
        copy.write(b"\n")
        copy.flush()
        with mmap.mmap(copy.fileno(), 0) as text, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            if kind == "pajek":
                _check_pajek(text, name)
            try:
                graph = getattr(igraph.Graph, f"Read_{title}")(copy.name)
                said = takewhile(lambda line: not _AFTER_NETWORK.search(line), (str(one.message) for one in caught))
                faults = list(filter(_LOSSES.search, said))
            except (igraph.InternalError, NotImplementedError, ValueError, OverflowError) as error:
                faults = [str(error)]
            n_items = sum(bool(found[1]) for found in re.finditer(_ITEMS[kind], text)) if kind in _ITEMS else None
            if kind == "graphml" and re.search(rb"<edge [^>]*\bweight=", text):
                faults = ["An edge has its weight inside its tag, where GraphML wants a <data> element"]
    if not faults and n_items not in (None, graph.vcount() + graph.ecount()):
        faults = ["It has a second or nested graph, a hyperedge, or an edge to a node that it never declares"]
    if faults:
        fault = re.sub(r"^Error at \S+ |\.? (-- |Location: ).*", "", faults[0])
        raise InputError(f"{name} cannot be read as {title}. {fault}.", "Mend it, or save it as an edge list.")
    return _of_igraph(graph, name, kind, _tidy_names(graph, kind))


def _check_pajek(text: mmap.mmap, name: str) -> None:
    declared = re.search(rb"(?i)\*vertices\s+([0-9]{1,18})", text)
    check_declared_nodes(name, n_nodes := int(declared[1]) if declared else 0, len(text) // 2)
    matrix = re.search(rb"(?im)^\s*\*matrix.*([^*]*)", text)
    if matrix and (n_cells := len(re.sub(rb"%.*", b"", matrix[1]).split())) != n_nodes**2:
        raise InputError(f"{name} has a *Matrix of {n_cells:,} cells, not {n_nodes:,} x {n_nodes:,}.")


def _tidy_names(graph: Any, kind: str) -> list[Any]:
    """Decode the entities that igraph leaves in names, and give the file's own ids."""
    for key in graph.vs.attributes():
        graph.vs[key] = [
            re.sub(r"&#?\w{1,10};", lambda entity: html.unescape(entity[0]), value) if isinstance(value, str) else value
            for value in graph.vs[key]
        ]
    numbers = list(range(1, graph.vcount() + 1))
    if kind == "pajek" and "name" in graph.vs.attributes():
        graph.vs["name"] = [label or number for label, number in zip(graph.vs["name"], numbers, strict=True)]
    return graph.vs["id"] if "id" in graph.vs.attributes() else numbers
