"""Pajek's .net files: vertices, then arcs and edges as pairs, as lists or as a matrix."""

import re
from array import array
from typing import NoReturn

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.arrow_arrays import strings
from rsdask.inputs.location import Location
from rsdask.inputs.networks.attributes import check_only_weight_options, ignores_weights
from rsdask.inputs.networks.edges import Edges, check_declared_nodes, numbered_from_one
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.source import Reading
from rsdask.inputs.text.decoding import Text

_LABEL = re.compile(r'\S+\s+(?:"((?:\\"|[^"])*)"|(\S+))')
_WHOLE_NUMBER = re.compile(r"[0-9]{1,18}")
# A project file goes on with these, which describe the vertices and are no part of the network.
_OTHER_SECTIONS = ("*partition", "*vector", "*permutation", "*cluster", "*hierarchy")
_DRAWING_KEYS = ("w", "c", "p", "s", "a", "l", "ap", "lp", "lr", "lc", "la", "lphi", "fos", "font", "h1", "h2")


def read_pajek(location: Location, options: ReadOptions) -> Edges:
    text, name = Text(location, options.encoding), location.name
    check_only_weight_options(options, name)
    file = _PajekFile(name)
    for file.line_number, line in enumerate(text.lines(), 1):
        if (stripped := line.strip()) and stripped[0] not in "%#" and file.line_number > options.skip_rows:
            file.take(stripped)
    edges = file.edges(ignores_weights(options))
    edges.reading.warnings.extend(text.warnings)
    return edges


class _PajekFile:
    def __init__(self, name: str) -> None:
        self.line_number = 0
        self._name, self._section = name, ""
        self._n_nodes: int | None = None
        self._labels: dict[int, str] = {}
        self._ends, self._weights = array("q"), array("d")
        self._n_weighted = self._n_cells = 0

    def take(self, line: str) -> None:
        fields = line.split()
        if line[0] == "*":
            self._begin(fields[0].lower(), fields[1:])
        elif self._section in ("*arcs", "*edges"):
            if len(fields) < 2:
                self._refuse("names one vertex, where an edge needs two")
            weighted = len(fields) > 2 and fields[2] not in _DRAWING_KEYS and fields[2][0] != "["
            self._add(self._vertex(fields[0]), self._vertex(fields[1]), self._number(fields[2]) if weighted else None)
        elif self._section in ("*arcslist", "*edgeslist"):
            for other in fields[1:]:
                self._add(self._vertex(fields[0]), self._vertex(other), None)
        elif self._section == "*vertices":
            self._label(self._vertex(fields[0]), _LABEL.match(line))
        elif self._section == "*matrix":
            for field in fields:
                if weight := self._number(field):
                    self._add(*divmod(self._n_cells, self._n_nodes or 1), weight)
                self._n_cells += 1
        elif self._section not in _OTHER_SECTIONS:
            self._refuse("comes before *Vertices. If this is an edge list, add --format edgelist")

    def edges(self, unweighted: bool) -> Edges:
        if self._n_nodes is None:
            raise InputError(f"{self._name} has no *Vertices line.", "If it is an edge list, add --format edgelist.")
        self._end_section()
        check_declared_nodes(self._name, self._n_nodes, len(self._labels) + len(self._ends))
        names, notes = numbered_from_one(self._n_nodes), []
        if self._labels:
            labels = [self._labels.get(node, str(node + 1)) for node in range(self._n_nodes)]
            if len(set(labels)) == len(labels):
                names = strings(labels)
            else:
                notes.append("The labels do not tell all vertices apart, so they go by number.")
        ends = np.frombuffer(self._ends, np.int64)
        weight = None if unweighted or not self._n_weighted else np.frombuffer(self._weights)
        return Edges(self._n_nodes, ends[0::2], ends[1::2], weight, names, Reading("pajek", notes=notes))

    def _begin(self, section: str, rest: list[str]) -> None:
        self._end_section()
        if section == "*vertices" and self._section in _OTHER_SECTIONS:
            return
        if section in ("*network", "*vertices"):
            if self._n_nodes is not None:
                self._refuse("begins a second network. Save exactly one in a file")
        elif section in ("*arcs", "*edges", "*arcslist", "*edgeslist", "*matrix"):
            if self._n_nodes is None:
                self._refuse("comes before *Vertices")
        elif section not in _OTHER_SECTIONS:
            self._refuse(f"begins the unknown section {section[:50]!r}")
        if section == "*vertices":
            if not rest or not _WHOLE_NUMBER.fullmatch(rest[0]):
                self._refuse("does not give the number of vertices")
            self._n_nodes = int(rest[0])
        self._section = section

    def _end_section(self) -> None:
        if self._section == "*matrix" and self._n_cells != (self._n_nodes or 0) ** 2:
            self._refuse(f"ends a *Matrix of {self._n_cells:,} cells, not {self._n_nodes:,} x {self._n_nodes:,}")
        self._n_cells = 0

    def _label(self, node: int, match: re.Match[str] | None) -> None:
        if node in self._labels:
            self._refuse(f"lists vertex {node + 1} again. If edges begin here, put *Edges above them")
        self._labels[node] = (match[2] or match[1].replace('\\"', '"')) if match else str(node + 1)

    def _add(self, source: int, target: int, weight: float | None) -> None:
        self._ends.extend((source, target))
        self._weights.append(1.0 if weight is None else weight)
        self._n_weighted += weight is not None

    def _vertex(self, field: str) -> int:
        if not _WHOLE_NUMBER.fullmatch(field) or not 1 <= int(field) <= (self._n_nodes or 0):
            self._refuse(f"has {field[:50]!r} where a vertex from 1 to {self._n_nodes:,} should be")
        return int(field) - 1

    def _number(self, field: str) -> float:
        try:
            return float(field)
        except ValueError:
            self._refuse(f"has the weight {field[:50]!r}, which is not a number")

    def _refuse(self, what: str) -> NoReturn:
        raise InputError(f"Line {self.line_number} of {self._name} {what}.")
