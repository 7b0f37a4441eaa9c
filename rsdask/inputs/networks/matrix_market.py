"""Matrix Market files as networks. SciPy's reader wants an exact banner and believes any size that it is told."""

import re
from dataclasses import replace

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.location import Location
from rsdask.inputs.networks.attributes import check_only_weight_options, ignores_weights
from rsdask.inputs.networks.edge_table import PIECE_BYTES, numbers_in
from rsdask.inputs.networks.edges import Edges, check_declared_nodes, check_weights, numbered_from_one
from rsdask.inputs.networks.matrices import not_square
from rsdask.inputs.options import WHITESPACE, ReadOptions
from rsdask.inputs.source import Reading
from rsdask.inputs.text.decoding import Text
from rsdask.inputs.text.delimited import Delimited
from rsdask.inputs.text.layout import Layout
from rsdask.inputs.text.numbers import NumberStyle

_SIZES = re.compile(r"\s*([0-9]{1,18})\s+([0-9]{1,18})(?:\s+([0-9]{1,18}))?\s*")


def read_matrix_market(location: Location, options: ReadOptions) -> Edges:
    name = location.name
    check_only_weight_options(options, name)
    banner, size_line, n_nodes, n_entries = _heading(Text(location, options.encoding), options.skip_rows)
    dense, symmetric = n_entries is None, "symmetric" in banner
    claimed = n_entries if n_entries is not None else n_nodes * (n_nodes + 1) // 2 if symmetric else n_nodes**2
    columns = _entries(location, replace(options, skip_rows=size_line), None if dense else n_nodes, options)
    if len(columns[0]) != claimed:
        raise InputError(
            f"{name} declares {claimed:,} entries and holds {len(columns[0]):,}. It is truncated or damaged; "
            f"if not, correct line {size_line}."
        )
    check_declared_nodes(name, n_nodes, 2 * claimed)
    if dense:
        source, target = np.triu_indices(n_nodes) if symmetric else np.divmod(np.arange(claimed), n_nodes or 1)
        present = np.flatnonzero(columns[0])
        columns = [source[present], target[present], columns[0][present]]
    weight = columns[2] if len(columns) == 3 and not ignores_weights(options) else None
    return Edges(n_nodes, columns[0], columns[1], weight, numbered_from_one(n_nodes), Reading("Matrix Market"))


def _heading(text: Text, skip_rows: int) -> tuple[list[str], int, int, int | None]:
    """The banner's words, the line of the sizes, the nodes, and the entries unless the matrix is dense."""
    banner: list[str] = []
    for number, line in enumerate(text.lines(), 1):
        if number <= skip_rows or not line.strip():
            continue
        if line.lstrip().startswith("%"):
            banner = banner or (line.lower().split() if "matrixmarket" in line.lower() else [])
            continue
        if unfit := {"complex", "skew-symmetric", "hermitian", "vector"}.intersection(banner):
            raise InputError(f"{text.name} is {unfit.pop()}; a network needs a real matrix with no negative entry.")
        sizes = _SIZES.fullmatch(line)
        if sizes is None or (sizes[3] is None) != ("array" in banner):
            raise InputError(
                f"Line {number} of {text.name} should give the rows, columns and entries of a Matrix Market file. "
                "If it is an edge list, add --format edgelist."
            )
        if int(sizes[1]) != int(sizes[2]):
            raise not_square(text.name, int(sizes[1]), int(sizes[2]))
        return banner, number, int(sizes[1]), None if sizes[3] is None else int(sizes[3])
    raise InputError(f"{text.name} ends before it gives its size.")


def _entries(location: Location, below: ReadOptions, n_nodes: int | None, options: ReadOptions) -> list[np.ndarray]:
    """The values of a dense file (`n_nodes` None), or the rows, columns and any values of a sparse one."""
    lines = Delimited(location, replace(below, delimiter=WHITESPACE), comments="%")
    n_ends = 0 if n_nodes is None else 2
    width = 1 if n_nodes is None else 3 if lines.sample and len(lines.sample[0].fields) > 2 else 2
    lines.layout = Layout(None, width, below.skip_rows + 1)
    style = NumberStyle("," if options.decimal == "comma" else ".", grouping=False)
    columns: list[list[np.ndarray]] = [[np.empty(0, np.int32 if at < n_ends else np.float64)] for at in range(width)]
    for piece in lines.pieces(PIECE_BYTES, range(width), style.decimal):
        for at, parts in enumerate(columns):
            values = numbers_in(piece.column(at), style, piece, "node" if at < n_ends else "weight")
            if at < n_ends:
                bad = ~((values >= 1) & (values <= min(n_nodes or 0, 2**31 - 1)) & (values == np.floor(values)))
                if bad.any():
                    place, value = piece.place(int(bad.argmax())), values[bad.argmax()]
                    raise InputError(f"The node {value:g} on {place} is not a whole number from 1 to {n_nodes:,}.")
                values = values.astype(np.int32) - 1
            elif not ignores_weights(options):
                check_weights(values, piece.place)
            parts.append(values)
    return [np.concatenate(parts) for parts in columns]
