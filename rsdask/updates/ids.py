"""The ids that a change names: those to delete, and those that differ only by what an editor or a data frame adds."""

import logging
import os
from collections.abc import Iterable, Iterator
from typing import Any, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rsdask.errors import InputError
from rsdask.inputs.annotations import Annotated, RunIds, open_annotations
from rsdask.inputs.arrow_arrays import single, strings
from rsdask.inputs.listing import list_files
from rsdask.inputs.location import paths_in
from rsdask.inputs.naming import listed
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.tables.cells import cell_text, to_ids
from rsdask.tree.matching import keys_of_ids, places_of
from rsdask.tree.stored import Tree

log = logging.getLogger(__name__)

_BATCH_BYTES = 2**24


def odd_ids(ids: pa.Array) -> pa.Array:
    """Those with spaces around them, or whole numbers with ".0"."""
    ids = ids.cast(pa.large_string())
    return ids.filter(pc.not_equal(ids, _plain(ids)))


def refuse_look_alikes(name: str, odd: list[pa.Array], keys: np.ndarray, known: np.ndarray) -> None:
    """Of 7.0 beside 7, nobody can tell whether one replaces the other.

    odd : the `odd_ids` of both. keys : of the new ids. known : of the stored ones, which may have such pairs already.
    """
    if not len(ids := pa.concat_arrays(odd)):
        return
    plain = _plain(ids)
    odd_keys, plain_keys = keys_of_ids(ids), keys_of_ids(plain)
    is_stored = (places_of(odd_keys, known) >= 0) & (places_of(plain_keys, known) >= 0)
    if len(pairs := np.flatnonzero((places_of(plain_keys, np.append(known, keys)) >= 0) & ~is_stored)):
        raise InputError(
            f"In {name}, there is both the id {ids[pairs[0]].as_py()!r} and {plain[pairs[0]].as_py()!r}.",
            "Write them alike, or give one row an id that is plainly another.",
        )


def _as_known(ids: pa.Array, known: np.ndarray) -> pa.Array:
    """Without the spaces or the ".0" that editors and data frames add, where the tree knows an id only so."""
    if (plain := _plain(ids)).equals(ids):
        return ids
    is_absent, is_still = (places_of(keys_of_ids(one), known) < 0 for one in (ids, plain))
    return pc.if_else(pa.array(is_absent & ~is_still), plain, ids)


def _plain(ids: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(pc.utf8_trim_whitespace(ids), r"^(-?\d+)\.0+$", r"\1")


def ids_to_delete(tree: Tree, delete: Any) -> pa.Array:
    if isinstance(delete, str | os.PathLike) or hasattr(delete, "columns"):
        return pa.concat_arrays([strings([]), *_listed_ids(delete, tree.source["reading"].get("id_column"))])
    if isinstance(delete, pa.Array | pa.ChunkedArray):
        return to_ids(single(delete))
    given = list(delete) if isinstance(delete, Iterable) else [] if delete is None else [delete]
    if any(isinstance(one, bool | np.bool_) for one in given):
        raise InputError("delete takes ids, not a mask.", "Give tree.ids()[mask].")
    is_dated = given and (isinstance(given[0], np.datetime64) or hasattr(given[0], "isoformat"))
    return to_ids(pa.array(given)) if is_dated else strings(list(map(cell_text, given)))


def _listed_ids(path: Any, column: str | None) -> Iterator[pa.Array]:
    """A table's only column, or the one that is headed like the run's ids. Text is read without a guess at a header."""
    headers = [name.casefold() for name in (column, "id", "ids") if name]
    try:
        files = list_files(path) if paths_in(path) else None
    except InputError as error:
        raise InputError(error.cause, error.cure or "Ids to delete come in a file, or in Python as a list.") from None
    if files and not any(file.spool is not None or not file.is_local or os.path.getsize(file.url) for file in files):
        return
    for part in open_annotations(path, ["1"], ReadOptions(header="no", as_is=True), RunIds()):
        table = part.table
        first = table.names if table.has_header else [cell_text(one[0].as_py()) for one in table.head() if len(one)]
        names = [name.strip().casefold() for name in first]
        headed = [names.index(name) for name in headers if name in names]
        if len(names) > 1 and not headed:
            raise InputError(
                f"{table.name} has several columns, and none is named {column or 'id'!r}: {listed(first)}.",
                "Put that header above the ids. Quote an id that holds a comma.",
            )
        skipped = int(bool(headed) and not table.has_header)
        for ids, _ in Annotated(table, [], (*headed, 0)[0]).pieces(_BATCH_BYTES):
            yield cast(pa.Array, ids)[skipped:]
            skipped = 0


def mask_of_deleted(tree: Tree, known: np.ndarray, doomed: pa.Array, new_ids: np.ndarray) -> np.ndarray:
    """A mask of the input positions. A list of ids to delete often names some that a tree never had."""
    if tree.names.has_ids:
        keys = keys_of_ids(_as_known(doomed, known))
    else:
        texts = _plain(doomed).to_pylist()
        keys = np.array([int(text) if text.isdecimal() and len(text) < 19 else len(known) for text in texts], np.uint64)
    if len(both := np.flatnonzero(places_of(keys, new_ids) >= 0)):
        raise InputError(
            f"The id {doomed[both[0]].as_py()!r} is among both the new rows and those to delete.",
            "Leave it out of one; a new row replaces the old one by itself.",
        )
    if len(absent := np.flatnonzero(places_of(keys, known) < 0)):
        example = doomed[absent[0]].as_py()
        if len(absent) == len(keys):
            raise InputError(
                f"None of the ids to delete, such as {example!r}, is in the tree.",
                f"Its first id is {tree.ids(0, 1)[0].as_py()!r}.",
            )
        log.warning("%s of the ids to delete, such as %r, are not in the tree", f"{len(absent):,}", example)
    return places_of(known, keys) >= 0
