"""Which format a network's file is in: by its content, then by its name."""

import re

from rsdask.errors import InputError
from rsdask.inputs.formats import SUFFIXES, detect_format, is_zarr
from rsdask.inputs.location import Location

_HEAD_BYTES = 2**16
_SIGNATURES = {
    "mtx": r"\A\s*%+\s*MatrixMarket",
    "pajek": r"\A(?:\s*+[%#].*+)*+\s*\*(?:vertices|network)\b",
    "graphml": r"\A\s*<(?s:.*?)(?<=[<:])graphml[\s>]",
    "gml": r"\A(?:\s*+(?:#|(?:creator|version|comment)\s).*+)*+\s*graph\s*\[",
}
_UNREAD = {
    "Graphviz DOT": r"\A(?:\s*+(?:#|//).*+)*+\s*(?:strict\s+)?(?:di)?graph\b[^\n,;]*\{\s",
    "GEXF": r"\A\s*<(?s:.*?)(?<=<)gexf[\s>]",
    "node-link JSON": r'\A\s*\{(?s:.*?)"(?:nodes|links|edges)"\s*:\s*\[',
    "a Gephi GDF file": r"\A\s*nodedef>",
    "a UCINET DL file": r"\A\s*dl[\s,]+n\s*=",
    "a DIMACS file": r"\A(?:c\b.*\n)*p \w+ \d+ \d+\s+(?:c\b.*\n)*[ae] \d",
}
_UNREAD_SUFFIXES = {".adjlist": "a list of neighbours", ".lgl": "an LGL file", ".sif": "a Cytoscape SIF file"}
_BY_SUFFIX = {
    ".mtx": "mtx",
    ".gml": "gml",
    ".graphml": "graphml",
    ".paj": "pajek",
    ".net": "edgelist",
    ".edges": "edgelist",
    ".edgelist": "edgelist",
}


def network_format(location: Location) -> str:
    """One of `options.FORMATS`; "csv" and "edgelist" both mean edges or a matrix in plain text."""
    if is_zarr(location) or SUFFIXES.get(location.suffix) in ("npz", "xlsx"):
        return detect_format(location)
    # Without its zero bytes and byte-order mark, ASCII in any Unicode encoding reads as itself.
    head = location.head(_HEAD_BYTES).replace(b"\0", b"").replace(b"\r", b"\n").lstrip(b"\xef\xbb\xbf\xff\xfe")
    text = re.sub(r"\n+", "\n", head.decode("latin-1"))
    for name, signature in _SIGNATURES.items():
        if re.match(signature, text, re.IGNORECASE):
            return name
    unread = next((name for name, signature in _UNREAD.items() if re.match(signature, text, re.IGNORECASE)), None)
    if unread := unread or _UNREAD_SUFFIXES.get(location.suffix):
        raise InputError(
            f"{location.name} is {unread}, which rsdask does not read. Save it as an edge list, GraphML, GML, "
            "Pajek or Matrix Market; if it already is an edge list, add --format edgelist."
        )
    return _BY_SUFFIX.get(location.suffix) or detect_format(location)
