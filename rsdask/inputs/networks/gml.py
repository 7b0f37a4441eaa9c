"""GML, streamed. NetworkX's reader holds the whole file and refuses repeated edges and labels."""

import html
import re
from collections.abc import Iterator

from rsdask.errors import InputError
from rsdask.inputs.limits import MAX_LINE_BYTES
from rsdask.inputs.location import Location
from rsdask.inputs.networks.attributes import Collector
from rsdask.inputs.networks.edges import Edges
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.text.decoding import Text

_TOKEN = re.compile(r'"[^"]*"?|#[^\n]*|[\[\]]|[^\s\[\]"]+')
_KEY = re.compile(r"[^\W\d][\w.-]*")
_ENTITY = re.compile(r"&#?\w{1,10};")
_DEEPEST = 100
_CHUNK_BYTES = 2**20


def read_gml(location: Location, options: ReadOptions) -> Edges:
    text, name = Text(location, options.encoding), location.name
    collector = Collector(name, "gml", options)
    path: list[str] = []
    attributes: dict[str, str] = {}
    n_graphs = n_items = 0
    tokens = _tokens(text, name)

    def damaged(what: str) -> InputError:
        return InputError(f"{name} is not whole GML: {what}, after {n_items:,} nodes and edges.", "Save it again.")

    for key in tokens:
        if key == "]":
            if not path:
                raise damaged("a ] closes nothing")
            if path in (["graph", "node"], ["graph", "edge"]):
                if lacking := _add(collector, path[1], attributes):
                    raise damaged(f"a block {path[1]!r} has no {lacking}")
                n_items += 1
            path.pop()
            continue
        value = next(tokens, "]")
        if value == "]" or not _KEY.fullmatch(key):
            raise damaged(f"{key[:50]!r} stands where a key and its value should")
        if value == "[":
            path.append(key.lower())
            n_graphs += path == ["graph"]
            if len(path) > _DEEPEST:
                raise damaged(f"blocks nest more than {_DEEPEST} deep")
            if len(path) == 2:
                attributes = {}
        elif len(path) == 2:
            attributes[key] = _unquoted(value)
    if path:
        raise damaged(f"it ends inside the block {path[-1]!r}")
    if n_graphs != 1:
        raise InputError(f"{name} holds {n_graphs} graphs.", "Save exactly one in a file.")
    edges = collector.edges(ids_are_names=False)
    edges.reading.warnings.extend(text.warnings)
    return edges


def _add(collector: Collector, kind: str, attributes: dict[str, str]) -> str | None:
    """Add a node or an edge, or name the key that it lacks."""
    for key in ("id",) if kind == "node" else ("source", "target"):
        if key not in attributes:
            return key
    if kind == "node":
        collector.add_node(attributes.pop("id"), attributes)
    else:
        collector.add_edge(attributes.pop("source"), attributes.pop("target"), attributes)
    return None


def _unquoted(value: str) -> str:
    return _ENTITY.sub(lambda entity: html.unescape(entity[0]), value[1:-1]) if value[0] == '"' else value


def _tokens(text: Text, name: str) -> Iterator[str]:
    open_string = ""
    for chunk in text.chunks(_CHUNK_BYTES):
        tokens = _TOKEN.findall(open_string + bytes(chunk).decode())
        last = tokens[-1] if tokens else ""
        open_string = tokens.pop() if last.startswith('"') and last.count('"') == 1 else ""
        if len(open_string) > MAX_LINE_BYTES:
            break
        yield from (token for token in tokens if token[0] != "#")
    if open_string:
        raise InputError(f"{name} is not whole GML: the quote before {open_string[1:50]!r} is never closed.")
