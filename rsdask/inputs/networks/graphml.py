"""GraphML, streamed through expat. Entities are refused, so a file can neither balloon nor reach outside itself."""

import re
from typing import NoReturn
from xml.parsers import expat

from rsdask.errors import InputError
from rsdask.inputs.location import Location
from rsdask.inputs.networks.attributes import Collector
from rsdask.inputs.networks.edges import Edges
from rsdask.inputs.options import ReadOptions

_GENERATED_ID = re.compile(r"n\d+(::n\d+)*")  # igraph and yEd; the name is then an attribute
_DEEPEST = 200


def read_graphml(location: Location, options: ReadOptions) -> Edges:
    document = _Document(location.name, options)
    with location.open() as file:
        try:
            document.parser.ParseFile(file)
        except expat.ExpatError as error:
            raise InputError(f"{location.name} is not whole XML ({error}).", "Save it again.") from error
    if document.n_graphs != 1:
        raise InputError(f"{location.name} holds {document.n_graphs} GraphML graphs.", "Save exactly one in a file.")
    generated = all(_GENERATED_ID.fullmatch(str(node)) for node in document.collector.ids)
    return document.collector.edges(ids_are_names=not generated)


class _Document:
    """Nested graphs are flattened: a group is a node like any other."""

    def __init__(self, name: str, options: ReadOptions) -> None:
        self.collector = Collector(name, "graphml", options)
        self.n_graphs = 0
        self._name = name
        self._open: list[tuple[str, dict[str, str], dict[str, str]]] = []  # tag, XML attributes, data
        self._text: list[str] = []
        self._key_names: dict[str, str] = {}
        self._defaults: dict[str, dict[str, str]] = {"node": {}, "edge": {}}
        self.parser = expat.ParserCreate(options.encoding, namespace_separator=" ")
        self.parser.buffer_text = True
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end
        self.parser.CharacterDataHandler = self._text.append
        self.parser.EntityDeclHandler = lambda *_: self._refuse("declares an XML entity, which is not read")

    def _refuse(self, what: str) -> NoReturn:
        raise InputError(f"Line {self.parser.CurrentLineNumber} of {self._name} {what}.")

    def _start(self, qualified: str, given: dict[str, str]) -> None:
        tag = qualified.rpartition(" ")[2]
        if tag == "hyperedge":
            self._refuse("has a hyperedge. Replace it by edges between pairs of nodes")
        if len(self._open) > _DEEPEST:
            self._refuse(f"nests more than {_DEEPEST} elements")
        for needed in {"node": ("id",), "edge": ("source", "target"), "key": ("id",)}.get(tag, ()):
            if needed not in given:
                self._refuse(f"has a <{tag}> without {needed!r}")
        if tag == "key":
            self._key_names[given["id"]] = given.get("attr.name", given["id"])
        self.n_graphs += tag == "graph" and len(self._open) == 1 and self._open[0][0] == "graphml"
        self._open.append((tag, given, {}))
        self._text.clear()

    def _end(self, _: str) -> None:
        tag, given, data = self._open.pop()
        text = "".join(self._text)
        self._text.clear()
        if tag == "node":
            self.collector.add_node(given["id"], self._defaults["node"] | data)
        elif tag == "edge":
            inline = {"weight": given["weight"]} if "weight" in given else {}
            self.collector.add_edge(given["source"], given["target"], self._defaults["edge"] | inline | data)
        elif tag == "data" and self._open and text.strip():
            key = given.get("key", "")
            self._open[-1][2][self._key_names.get(key, key)] = text
        elif tag == "NodeLabel" and text.strip():
            for outer, _given, held in reversed(self._open):
                if outer == "node":
                    held.setdefault("label", text)
                    break
        elif tag == "default" and self._open and self._open[-1][0] == "key" and text.strip():
            declared = self._open[-1][1]
            for kind, defaults in self._defaults.items():
                if declared.get("for", "all") in (kind, "all"):
                    defaults[self._key_names[declared["id"]]] = text
