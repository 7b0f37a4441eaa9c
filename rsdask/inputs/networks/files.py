"""GML, GraphML and Pajek files, by igraph. It passes over parts of them in silence, so what it read is counted."""

import html
import mmap
import re
import tempfile
import warnings
from itertools import takewhile
from typing import Any

from rsdask.errors import InputError, import_extra
from rsdask.inputs.location import Location, scratch_errors
from rsdask.inputs.networks.attributes import igraph_edges
from rsdask.inputs.networks.edges import EdgeList, check_declared_nodes
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.text.decoding import read_chunks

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


def read_graph_file(kind: str, location: Location, options: ReadOptions) -> EdgeList:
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
    return igraph_edges(graph, name, options, kind, _tidy_names(graph, kind))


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
