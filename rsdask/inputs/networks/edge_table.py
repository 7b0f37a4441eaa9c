"""Edge lists: tables with a row for each edge, in one file or several, and the numbering of their nodes."""

import unicodedata
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rsdask.errors import InputError
from rsdask.inputs.arrow_arrays import Piece, plain, single, strings, to_mask, to_numpy
from rsdask.inputs.matrices.opening import PIECE_BYTES, numbers_in
from rsdask.inputs.naming import unique_names
from rsdask.inputs.networks.edge_columns import EdgeColumns, choose_columns
from rsdask.inputs.networks.edges import EdgeList, check_weights
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.source import Reading
from rsdask.inputs.tables.table import Table
from rsdask.inputs.text.numbers import NumberStyle

_WRITTEN_AS_FLOAT = r"^[-+]?[0-9]+(\.[0-9]*|(\.[0-9]*)?[eE][-+][0-9]+)$"
_GAPS = ("NaN", "nan", "<NA>", "#N/A", "NULL", "\\N", "NA", "N/A", "null", "None")
_FEWEST_JUDGED = 10  # edges, to tell that the first is unlike the rest


def read_edge_tables(tables: Sequence[Table], name: str, options: ReadOptions) -> EdgeList:
    chosen = [choose_columns(table, options) for table in tables]
    if len({columns.weight is None for columns in chosen}) > 1:
        raise InputError(f"Some files of {name} have weights and others none.", "Ignore them with --exclude weight.")
    pieces = []
    for table, columns in zip(tables, chosen, strict=True):
        style = table.number_style(dict.fromkeys(columns.used[2:], ""), options.decimal, None)
        for parse in table.parts(PIECE_BYTES, columns.used, columns.used[2:], style.decimal):
            pieces.append(_edges_in(parse(), table, columns, style, options.missing))
    notes = list(dict.fromkeys(note for table in tables for note in table.notes))
    weights = [weight for _, _, weight in pieces if weight is not None]
    weight = _filled_in(np.concatenate(weights), options.missing, notes) if weights else None
    ends = [piece[side] for side in (0, 1) for piece in pieces]
    del pieces, weights
    names, source, target = number_nodes(ends)
    if not (has_two := (source >= 0) & (target >= 0)).all():
        if not has_two.any():
            raise InputError(f"No row of {name} has two nodes.", "If they are there, give --delimiter or --columns.")
        notes.append(f"Rows with one node, which add that node and no edge: {np.sum(~has_two):,}.")
        source, target, weight = source[has_two], target[has_two], None if weight is None else weight[has_two]
    first, columns = tables[0], chosen[0]
    if not first.has_header and options.header == "auto" and not options.skip_rows:
        _check_first_row(first.name, names, source, target)
    if doubt := _doubt_about_names(names, source, target):
        options.doubt(f"In {name}, {doubt[0]}.", doubt[1])
    used = [unique_names(first.names)[at] for at in columns.used]
    return EdgeList(
        len(names), source, target, weight, names, Reading(first.format, used, None, columns.left_out, notes=notes)
    )


def _edges_in(
    piece: Piece, table: Table, columns: EdgeColumns, style: NumberStyle, missing: str
) -> tuple[pa.Array, pa.Array, np.ndarray | None]:
    def refuse(rows: np.ndarray, fault: str, cure: str) -> None:
        if rows.any():
            raise InputError(f"{fault} on {piece.place(int(rows.argmax()))}.", cure)

    source, target = (_names_in(piece, at, table) for at in (columns.source, columns.target))
    if table.has_header and pc.index(source, table.names[columns.source]).as_py() >= 0:
        same = pc.and_(pc.equal(source, table.names[columns.source]), pc.equal(target, table.names[columns.target]))
        refuse(to_mask(same), "The header comes again", "Delete that line.")
    if columns.weight is None:
        return source, target, None
    weight, is_lone = numbers_in(piece, columns.weight, style), to_mask(pc.or_(source.is_null(), target.is_null()))
    refuse(is_lone & ~np.isnan(weight), "There is a weight but only one node", "Complete or delete that row.")
    if missing == "error":
        cure = "Fill it in, or add --missing drop (leave such edges out), --missing median or --exclude weight."
        refuse(np.isnan(weight) & ~is_lone, "The weight is missing", cure)
    check_weights(np.where(np.isnan(weight), 0, weight), piece.place)
    return source, target, weight


def _names_in(piece: Piece, at: int, table: Table) -> pa.Array:
    """As trimmed text; null where a cell is empty."""
    column = plain(piece.column(at))
    if pa.types.is_nested(column.type):
        raise InputError(f"The column {table.names[at]!r} of {table.name} holds lists, not the names of nodes.")
    if pa.types.is_floating(column.type):  # pandas makes whole numbers floating when one is missing
        column = pc.if_else(pc.is_nan(column), None, column)
        if pc.all(pc.and_(pc.equal(pc.floor(column), column), pc.less(pc.abs(column), 2.0**53))).as_py():
            column = column.cast(pa.int64())
    names = pc.ascii_trim_whitespace(column.cast(pa.string()))
    if pc.min(pc.binary_length(names)).as_py() == 0:
        return pc.if_else(pc.equal(names, ""), None, names)
    return names


def _filled_in(weight: np.ndarray, missing: str, notes: list[str]) -> np.ndarray:
    absent = np.isnan(weight)
    if absent.any() and missing != "error":
        weight[absent] = np.median(weight[~absent]) if missing == "median" and not absent.all() else 0
        notes.append(f"Missing weights set to {weight[absent][0]:g}: {absent.sum():,}.")
    return weight


def _check_first_row(name: str, names: pa.Array, source: np.ndarray, target: np.ndarray) -> None:
    if len(source) < _FEWEST_JUDGED:
        return
    first, second, values = int(source[0]), int(target[0]), as_numbers(names)
    shown = f"The first row of {name}, {str(names[first])!r} and {str(names[second])!r}, could be an edge or"
    if values is not None and values[second] == len(source) - 1 and values[first] >= len(names) - 2:
        raise InputError(
            f"{shown} the numbers of nodes and edges.", "Give --header no for an edge, else --skip-rows 1."
        )
    if values is None and not any(node in ends[1:] for node in (first, second) for ends in (source, target)):
        raise InputError(f"{shown} a header: they have no other edge.", "Say which with --header no or --header yes.")


def number_nodes(columns: list[pa.Array]) -> tuple[pa.Array, np.ndarray, np.ndarray]:
    """The nodes' names, by value if all are numbers and else as first met, and each end's node (-1 for a null).

    columns : the pieces of the sources, then those of the targets. The list is emptied, to free them.
    """
    encoded = pa.chunked_array(columns, pa.string()).dictionary_encode()
    columns.clear()
    if len(encoded) == 0:
        return pa.nulls(0, pa.string()), np.empty(0, np.int32), np.empty(0, np.int32)
    spelled = _spelled_alike(encoded.chunk(encoded.num_chunks - 1).dictionary).dictionary_encode()
    names, name_of = spelled.dictionary, np.append(to_numpy(spelled.indices.fill_null(-1)), np.int32(-1))
    codes = [chunk.indices.fill_null(-1) if chunk.null_count else chunk.indices for chunk in encoded.chunks]
    source, target = np.split(to_numpy(single(pa.chunked_array(codes))), 2)
    del encoded, codes
    keys = as_numbers(names)
    if keys is None:
        keys = np.full(len(names) + 1, 2 * len(source))
        for side, ends in enumerate((source, target)):
            np.minimum.at(keys, name_of[ends], np.arange(side, 2 * len(ends), 2))
    order = np.argsort(keys[: len(names)], kind="stable")
    number = np.full(len(names) + 1, -1, np.int32)
    number[order] = np.arange(len(names))
    number = number[name_of]
    pa.default_memory_pool().release_unused()
    return names.take(order), number[source], number[target]


def as_numbers(names: pa.Array) -> np.ndarray | None:
    """The names' values, if every one is a finite number."""
    for kind in (pa.int64(), pa.uint64(), pa.float64()):
        try:
            values = to_numpy(names.cast(kind))
        except pa.ArrowInvalid:
            continue
        return values if np.isfinite(values).all() else None
    return None


def _spelled_alike(names: pa.Array) -> pa.Array:
    """One spelling of each accent. Among numbers, NA is a gap and 7.0 is 7, as NumPy, pandas and R write them."""
    is_gap = pc.is_in(names, strings(_GAPS))
    values = as_numbers(names.filter(pc.invert(is_gap)))
    if values is None or not len(values):
        if pc.all(pc.string_is_ascii(names)).as_py():
            return names
        composed = strings([unicodedata.normalize("NFC", name) for name in names.to_pylist()])
        return names.take(pc.index_in(composed, composed))
    names = pc.if_else(is_gap, None, names)
    if values.dtype.kind != "f" or np.any(values != np.floor(values)) or abs(values).max() > 2**53:
        return names
    whole = names.cast(pa.float64()).cast(pa.int64()).cast(pa.string())
    return pc.if_else(pc.match_substring_regex(names, _WRITTEN_AS_FLOAT), whole, names)


def _doubt_about_names(names: pa.Array, source: np.ndarray, target: np.ndarray) -> tuple[str, str] | None:
    """A cause and a cure."""
    if (values := as_numbers(names)) is not None:
        if 2 * np.sum(values != np.floor(values)) > len(values):
            return "most nodes are named by fractions", "If its rows are points, leave out --network."
        return None
    if 10 * len(words := names.filter(pc.invert(pc.ascii_is_decimal(names)))) < len(names):
        return f"the nodes are numbered, but one is called {str(words[0])!r}", "If that is a slip, correct it."
    is_marked = to_mask(pc.match_substring_regex(names, "^[#%]"))
    if is_marked.any() and not is_marked[target].any() and 2 * is_marked[source].sum() < len(source):
        marked = str(names[int(is_marked.argmax())])
        return f"the line of {marked!r} may be a comment", "If so, put a space after its mark."
    folded = pc.ascii_rtrim(pc.utf8_lower(pc.utf8_normalize(names, "NFKC")), ". \0").dictionary_encode()
    if len(folded.dictionary) < len(names):
        group = to_numpy(folded.indices)
        first, second = names.take(np.flatnonzero(group == np.bincount(group).argmax())[:2]).to_pylist()
        return f"{first!a} and {second!a} may be one node", "If so, spell them alike."
    pairs = [words for name in names.take(source[:1000]).to_pylist() if len(words := name.split()) > 1]
    shared = {words[0] for words in pairs} & {words[1] for words in pairs}
    if 10 * len(shared) > len(pairs) == len(source[:1000]) > 4 and not np.isin(target[:1000], source).any():
        return f"{' '.join(pairs[0])!r} may be a whole edge", "If so, delete the columns beside it."
    return None
