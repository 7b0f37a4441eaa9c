"""Edge lists: tables with a row for each edge, in one file or several, and the numbering of their nodes."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rsdask.errors import InputError
from rsdask.inputs.arrow_arrays import Piece, is_numeric, plain, single, strings, to_mask, to_numpy
from rsdask.inputs.networks.edge_columns import EdgeColumns, cells_of, choose_columns
from rsdask.inputs.networks.edges import Edges, check_weights
from rsdask.inputs.options import WHITESPACE, ReadOptions
from rsdask.inputs.source import Reading
from rsdask.inputs.tables.table import Table
from rsdask.inputs.text.numbers import NumberStyle, detect_style

PIECE_BYTES = 2**25
_WRITTEN_AS_FLOAT = r"^[-+]?[0-9]+(\.[0-9]*|(\.[0-9]*)?[eE][-+][0-9]+)$"
_MOSTLY_NUMBERS = 0.9
_GAPS = ("NaN", "nan", "<NA>", "#N/A", "NULL", "\\N", "NA", "N/A", "null", "None")
_NEVER_NAMES = _GAPS[:6]


@dataclass
class _Listed:
    """What the pieces read so far hold."""

    sources: list[pa.Array] = field(default_factory=list)
    targets: list[pa.Array] = field(default_factory=list)
    weights: list[np.ndarray] = field(default_factory=list)
    warnings: dict[str, str] = field(default_factory=dict)  # by kind, so that only the first place is named


def read_edge_tables(tables: Sequence[Table], name: str, options: ReadOptions) -> Edges:
    listed = _Listed()
    chosen = [choose_columns(table, options) for table in tables]
    if len({columns.weight is None for columns in chosen}) > 1:
        raise InputError(f"Some files of {name} have weights and others none.", "Ignore them with --exclude weight.")
    for table, columns in zip(tables, chosen, strict=True):
        style = NumberStyle()
        if columns.weight is not None:
            style = detect_style(cells_of(table.head()[columns.weight]), table.delimiter, options.decimal, table.name)
        for parse in table.parts(PIECE_BYTES, columns.used, columns.used[2:], style.decimal):
            _take(listed, parse(), table, columns, style, options.missing)
        listed.warnings |= {warning: warning for warning in (*table.warnings, style.warning) if warning}
    listed.sources += listed.targets
    listed.targets.clear()
    names, source, target = number_nodes(listed.sources)
    if (gaps := _gaps_among_numbers(names)) is not None:
        is_gap = np.append(gaps, False)
        listed.warnings["gaps"] = (
            f"The nodes of {name} are numbered, so the one called {str(names[int(gaps.argmax())])!r} was read as a "
            f"gap. Rows that give no edge for that reason: {(is_gap[source] | is_gap[target]).sum():,}. If it is a "
            "node, rename it."
        )
        ends = [names.take(pa.array(end, mask=is_gap[end] | (end < 0))) for end in (source, target)]
        names, source, target = number_nodes(ends)
    notes = list(dict.fromkeys(note for table in tables for note in table.notes))
    weight = _filled_in(np.concatenate(listed.weights), options.missing, notes) if listed.weights else None
    if not (has_two := (source >= 0) & (target >= 0)).all():
        source, target, weight = source[has_two], target[has_two], None if weight is None else weight[has_two]
    first = tables[0]
    warnings = [*listed.warnings.values(), *doubts_about_names(names, name)]
    warnings += _doubts(first, options, names, source, target)
    used = [first.names[at] for at in chosen[0].used]
    reading = Reading(first.format, used, left_out=chosen[0].left_out, notes=notes, warnings=warnings)
    return Edges(len(names), source, target, weight, names, reading)


def numbers_in(column: pa.Array, style: NumberStyle, piece: Piece, what: str) -> np.ndarray:
    """A column as float64, with NaN for a missing cell. A word is refused."""
    if is_numeric(column.type):
        return to_numpy(column.cast(pa.float64(), safe=False)).copy()
    values, word = style.parse_array(plain(column).cast(pa.string()))
    if word is not None:
        raise InputError(
            f"The {what} {str(column[word])[:50]!r} on {piece.place(word)} is not a number.",
            "Correct it; if that line is a header, give --header yes; if numbers use another decimal mark, --decimal.",
        )
    return values


def _take(listed: _Listed, piece: Piece, table: Table, columns: EdgeColumns, style: NumberStyle, missing: str) -> None:
    source, target = (_names_in(piece, at, table) for at in (columns.source, columns.target))
    is_lone = to_mask(pc.or_(pc.is_null(source), pc.is_null(target)))
    if table.has_header and pc.index(source, table.names[columns.source]).as_py() >= 0:
        repeated = to_mask(pc.equal(source, table.names[columns.source]))
        repeated &= to_mask(pc.equal(target, table.names[columns.target]))
        if repeated.any():
            raise InputError(f"The header comes again on {piece.place(int(repeated.argmax()))}.", "Delete that line.")
    if is_lone.any() and "lone" not in listed.warnings:
        place = piece.place(int(is_lone.argmax()))
        listed.warnings["lone"] = f"A row with one node adds that node and no edge; the first is {place}."
    listed.sources.append(source)
    listed.targets.append(target)
    if columns.weight is None:
        return
    weight = numbers_in(piece.column(columns.weight), style, piece, "weight")
    lacks_weight = np.isnan(weight) & ~is_lone
    if (is_lone & ~np.isnan(weight)).any():
        place = piece.place(int((is_lone & ~np.isnan(weight)).argmax()))
        raise InputError(f"There is a weight but only one node on {place}.", "Complete or delete that row.")
    if lacks_weight.any() and table.delimiter == WHITESPACE and not table.has_header:
        place = piece.place(int(lacks_weight.argmax()))
        listed.warnings.setdefault("bare", f"An edge without a weight counts as 1; the first is on {place}.")
        weight[lacks_weight] = 1
    elif lacks_weight.any() and missing == "error":
        raise InputError(
            f"The weight is missing on {piece.place(int(lacks_weight.argmax()))}.",
            "Fill it in, or add --missing drop (leave such edges out), --missing median or --exclude weight.",
        )
    check_weights(np.where(np.isnan(weight), 0, weight), piece.place)
    listed.weights.append(weight)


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


def _gaps_among_numbers(names: pa.Array) -> np.ndarray | None:
    """NumPy and R write a missing node as nan or NA. As a node, it would join all that lack a partner."""
    gaps = pc.is_in(names, strings(_GAPS))
    if not 0 < gaps.true_count < len(names) or as_numbers(names.filter(pc.invert(gaps))) is None:
        return None
    return to_mask(gaps)


def _filled_in(weight: np.ndarray, missing: str, notes: list[str]) -> np.ndarray:
    absent = np.isnan(weight)
    if absent.any() and missing != "error":
        weight[absent] = np.median(weight[~absent]) if missing == "median" and not absent.all() else 0
        notes.append(f"Missing weights set to {weight[absent][0]:g}: {absent.sum():,}.")
    return weight


def _doubts(table: Table, options: ReadOptions, names: pa.Array, source: np.ndarray, target: np.ndarray) -> list[str]:
    """Signs that the first row is no edge."""
    if table.has_header or options.header != "auto" or options.skip_rows or len(source) < 10:
        return []
    first, second, values = int(source[0]), int(target[0]), as_numbers(names)
    shown = f"The first row of {table.name} was read as an edge from {str(names[first])!r} to {str(names[second])!r}"
    if values is not None and values[second] == len(source) - 1 and values[first] >= len(names) - 2:
        return [f"{shown}. If it gives the numbers of nodes and edges, add --skip-rows 1."]
    if values is None and not any(node in ends[1:] for node in (first, second) for ends in (source, target)):
        return [f"{shown}, which have no other edge. If it is a header, add --header yes; if not, --header no."]
    return []


def number_nodes(columns: list[pa.Array]) -> tuple[pa.Array, np.ndarray, np.ndarray]:
    """The nodes' names, by value if all are numbers and else as first met, and each end's node (-1 for a null).

    columns : the pieces of the sources, then those of the targets. The list is emptied, to free them.
    """
    encoded = pa.chunked_array(columns, pa.string()).dictionary_encode()
    columns.clear()
    if len(encoded) == 0:
        return pa.nulls(0, pa.string()), np.empty(0, np.int32), np.empty(0, np.int32)
    spelled = _whole_numbers_plainly(encoded.chunk(encoded.num_chunks - 1).dictionary).dictionary_encode()
    names, name_of = spelled.dictionary, np.append(to_numpy(spelled.indices), np.int32(-1))
    codes = [chunk.indices.fill_null(-1) if chunk.null_count else chunk.indices for chunk in encoded.chunks]
    source, target = np.split(to_numpy(single(pa.chunked_array(codes))), 2)
    del encoded, codes
    keys = as_numbers(names)
    if keys is None:
        keys = np.full(len(names) + 1, 2 * len(source))
        for side, ends in enumerate((source, target)):
            np.minimum.at(keys, ends, np.arange(side, 2 * len(ends), 2))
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


def _whole_numbers_plainly(names: pa.Array) -> pa.Array:
    """NumPy writes 7 as 7.0e+00, and pandas as 7.0 in a column with a gap, though as 7 in the other."""
    values = as_numbers(names)
    if values is None or values.dtype.kind != "f" or np.any(values != np.floor(values)) or abs(values).max() > 2**53:
        return names
    plain = names.cast(pa.float64()).cast(pa.int64()).cast(pa.string())
    return pc.if_else(pc.match_substring_regex(names, _WRITTEN_AS_FLOAT), plain, names)


def doubts_about_names(names: pa.Array, source_name: str) -> list[str]:
    values = as_numbers(names)
    if values is not None:
        if 2 * np.sum(values != np.floor(values)) > len(values):
            return [f"Most nodes of {source_name} are named by fractions. If its rows are points, leave out --network."]
        return []
    doubts = []
    is_word = ~to_mask(pc.ascii_is_decimal(names))
    if is_word.sum() < (1 - _MOSTLY_NUMBERS) * len(names):
        word = str(names[int(is_word.argmax())])
        doubts.append(f"The nodes of {source_name} are numbered, but one is called {word!r}. Is that a slip?")
    elif len(gaps := names.filter(pc.is_in(names, strings(_NEVER_NAMES)))):
        doubts.append(f"{source_name} has a node called {str(gaps[0])!r}. If that marks a gap, empty those cells.")
    folded = pc.ascii_rtrim(pc.utf8_lower(pc.utf8_normalize(names, "NFKC")), ". \0").dictionary_encode()
    if len(folded.dictionary) < len(names):
        group = to_numpy(folded.indices)
        first, second = names.take(np.flatnonzero(group == np.bincount(group).argmax())[:2]).to_pylist()
        doubts.append(f"In {source_name}, {first!a} and {second!a} are two nodes. If they are one, spell them alike.")
    return doubts
