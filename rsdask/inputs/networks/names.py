"""From the names at the ends of edges to node numbers, and the signs that a name is not what it seems."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rsdask.inputs.arrow_arrays import single, to_mask, to_numpy

_WRITTEN_AS_FLOAT = r"^[-+]?[0-9]+(\.[0-9]*|(\.[0-9]*)?[eE][-+][0-9]+)$"
_MOSTLY_NUMBERS = 0.9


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
    folded = pc.ascii_rtrim(pc.utf8_lower(pc.utf8_normalize(names, "NFKC")), ". \0").dictionary_encode()
    if len(folded.dictionary) < len(names):
        group = to_numpy(folded.indices)
        first, second = names.take(np.flatnonzero(group == np.bincount(group).argmax())[:2]).to_pylist()
        doubts.append(f"In {source_name}, {first!a} and {second!a} are two nodes. If they are one, spell them alike.")
    return doubts
