"""The input of a tree's next version: the rows that stay, and then the new ones."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import xxhash

from rsdask.errors import InputError
from rsdask.inputs.arrow_arrays import single, strings
from rsdask.inputs.source import Batch, Reading, Rows, Source
from rsdask.inputs.tables.cells import to_ids
from rsdask.inputs.weights import check_length
from rsdask.spaces.dense.vectors import stored_dtype
from rsdask.store.arrays import Appender, Array, row_ranges, rows_per_chunk
from rsdask.store.folder import Folder
from rsdask.store.records import NamesRecord
from rsdask.store.rownames import RowNamesWriter, typed_ids, with_gaps
from rsdask.tree.assigning.assigner import check_width
from rsdask.tree.matching import comes_again, id_keys, keys_of_ids, places_of
from rsdask.tree.stored import Tree, from_numpy
from rsdask.updates.ids import ids_to_delete, mask_of_deleted, odd_ids, refuse_look_alikes
from rsdask.updates.keys import keys_at, keys_of_values, stored_rows

log = logging.getLogger(__name__)

_BATCH_BYTES = 2**24

Batches = Callable[[int], Iterator[Batch]]


@dataclass(frozen=True)
class TakenRows:
    """A `Source`. parts : batches, each with a mask of the input positions to take."""

    name: str
    sparse: bool
    width: int
    dtype: np.dtype
    parts: list[tuple[Batches, np.ndarray]]
    read: Reading
    has_ids: bool = True
    reference = None

    def estimate(self) -> tuple[int, int, np.dtype]:
        return sum(int(np.count_nonzero(taken)) for _, taken in self.parts), self.width, self.dtype

    def reading(self) -> Reading:
        return self.read

    def batches(self, max_bytes: int) -> Iterator[Batch]:
        for batches, taken in self.parts:
            start = 0
            for batch in batches(max_bytes) if taken.any() else ():
                values, ids, kept = batch.values, batch.ids if self.has_ids else None, batch.kept
                if not (own := taken[start : (start := start + _length(batch))]).all():
                    values = values[own if kept is None else own[kept]]
                    ids = None if ids is None else single(ids).take(from_numpy(np.flatnonzero(own)))
                    kept = None if kept is None else kept[own]
                if own.any():
                    yield Batch(_as_type(values, self.dtype), ids, kept)


def _as_type(values: Any, dtype: np.dtype) -> Any:
    """Texts stay as they are until the run embeds them."""
    return values if values.dtype == object else values.astype(dtype, copy=False)


def _length(batch: Batch) -> int:
    return int(batch.values.shape[0]) if batch.kept is None else len(batch.kept)


def latest_rows(source: Source, weights: np.ndarray | None) -> tuple[Source, np.ndarray | None]:
    """Of the rows that share an id, only the last."""
    keys, odd = [], []
    for batch in source.batches(_BATCH_BYTES):
        if batch.ids is None:
            return source, weights
        keys.append(keys_of_ids(single(batch.ids)))
        odd.append(odd_ids(single(batch.ids)))
    every = np.concatenate(keys)
    refuse_look_alikes(source.name, odd, every, every[:0])
    if (is_last := ~comes_again(every)).all():
        return source, weights
    log.info("%s rows are replaced by later ones with the same id", f"{np.count_nonzero(~is_last):,}")
    _, width, dtype = source.estimate()
    source = TakenRows(source.name, source.sparse, width, dtype, [(source.batches, is_last)], source.reading())
    return source, None if weights is None else weights[is_last]


@dataclass(frozen=True)
class _SplicedRows:
    """The stored `Rows` that stay, and then the new ones. gaps : the rows that stay before each one that goes."""

    stored: Rows
    gaps: np.ndarray
    new: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stored.shape[0] - len(self.gaps) + len(self.new), *self.new.shape[1:]

    @property
    def dtype(self) -> np.dtype:
        return self.new.dtype

    @property
    def unchanged(self) -> tuple[Array, int] | None:
        """The store's own copy of the rows, if it has one, and how many of its first rows keep their places."""
        return (self.stored, int(self.gaps.min(initial=len(self.stored)))) if isinstance(self.stored, Array) else None

    def read(self, start: int, stop: int) -> np.ndarray:
        values, n_staying = np.empty((stop - start, self.shape[1]), self.dtype), self.shape[0] - len(self.new)
        rows, step = np.arange(start, min(stop, n_staying)), rows_per_chunk(self.shape[1:])
        rows += np.searchsorted(self.gaps, rows, "right")
        step *= -(-getattr(self.stored, "granule_rows", 1) // step)
        for first in (step * np.unique(rows // step)).tolist():
            own, chunk = slice(*np.searchsorted(rows, [first, first + step])), self.stored.read(first, first + step)
            chunk.astype(self.dtype, copy=False).take(rows[own] - first, axis=0, out=values[own], mode="clip")
        values[len(rows) :] = self.new.read(max(0, start - n_staying), stop - n_staying)
        return values


@dataclass(frozen=True)
class RevisedRows(TakenRows):
    """The parts are the rows of a tree and any new ones. Tasks copy the former; only the latter pass through here."""

    tree: Tree = field(kw_only=True)

    def by_ranges(self, scratch: Folder, folder: Folder | None) -> tuple[Rows, NamesRecord]:
        """As `ingest_rows` asks for them."""
        (_, stays), names = self.parts[0], RowNamesWriter(folder)
        for span in self.tree.position_ranges():
            taken, ids = stays[span.start : span.stop], self.tree.names.ids_in(span) if self.has_ids else None
            names.append(0, ids and ids.take(from_numpy(np.flatnonzero(taken))), span.kept[taken])
        new = Appender(scratch / "new", (self.width,), stored_dtype(self.dtype))
        for batch in replace(self, parts=self.parts[1:]).batches(_BATCH_BYTES):
            names.append(len(batch.values), batch.ids, batch.kept)
            new.append(batch.values)
        gone = np.flatnonzero(~np.delete(stays, self.tree.dropped))
        return _SplicedRows(stored_rows(self.tree.run)[0], gone - np.arange(len(gone)), new.finish()), names.finish()


@dataclass(frozen=True)
class Revision:
    """is_change : the rows are not those of the tree. digest : of the new rows and of the ids to delete.

    is_repeat : this very change made the tree, and was not applied again.
    weights : of the rows, if they have any.
    places, namesakes : for each row to be clustered, the tree's row that it is, and that it is or replaces; or -1.
    """

    rows: TakenRows
    is_change: bool
    digest: str
    weights: np.ndarray | None
    places: np.ndarray
    namesakes: np.ndarray
    is_repeat: bool = False


class _NewRows(NamedTuple):
    """For each input position. ids, keys : empty if the tree has no ids. values : their keys; 0 for a dropped row."""

    ids: pa.Array
    keys: np.ndarray
    values: np.ndarray


def revise(
    tree: Tree, new: Source | None, delete: Any, weights: np.ndarray | None = None, again: bool = False
) -> Revision:
    """Reads the new rows once, to refuse what is wrong with them before anything is written."""
    known = id_keys(tree) if tree.names.has_ids else np.arange(tree.names.n_input_rows, dtype=np.uint64)
    rows = _as_stored(tree, new)
    found, doomed = _survey(tree, new, rows.dtype, known), ids_to_delete(tree, delete)
    hashed = [found.keys, found.values, keys_of_ids(doomed)]
    if new and weights is not None:
        check_length(weights, len(found.values), new.name)
        found.values[weights == 0] = 0
        hashed.append(weights)
    digest = xxhash.xxh3_128_hexdigest(b" ".join(part.tobytes() for part in hashed))
    if not again and tree.lineage and tree.lineage.update == digest and (new or len(doomed)):
        return replace(revise(tree, None, None), digest=digest, is_repeat=True)

    is_deleted = mask_of_deleted(tree, known, doomed, found.keys)
    positions = places_of(found.keys, known) if tree.names.has_ids else np.full(len(found.values), -1)
    replaced, is_taken = _compare(tree, positions, found.values, weights)
    stays = ~is_deleted & (places_of(known, known[positions[is_taken & (positions >= 0)]]) < 0)
    counts = list(map(np.count_nonzero, (positions < 0, is_taken & (positions >= 0), ~is_taken, is_deleted)))
    if any(counts):
        log.info("Rows: %s new, %s changed, %s as they were, %s deleted", *(f"{count:,}" for count in counts))
    staying = np.flatnonzero(np.delete(stays, tree.dropped))
    if not (len(staying) or found.values.any()):
        raise InputError("This would delete every row, and a tree needs one.", "Delete the store instead.")

    parts: list[tuple[Batches, np.ndarray]] = [(partial(_stored_batches, tree), stays)]
    parts += [(new.batches, is_taken)] if new else []
    rows = replace(rows, parts=parts, read=replace(rows.read, id_type=_common_id_type(rows.read.id_type, found.ids)))
    if weights is not None or tree.weights.array is not None:
        stored = with_gaps(tree.weights.read(0, tree.n_rows).astype(np.float64), tree.dropped, 1)
        weights = np.append(stored[stays], [] if weights is None else weights[is_taken])
    replaced = replaced[is_taken & (found.values != 0)]
    places, namesakes = np.append(staying, np.full(len(replaced), -1)), np.append(staying, replaced)
    return Revision(rows, bool(is_taken.any() or not stays.all()), digest, weights, places, namesakes)


def _as_stored(tree: Tree, new: Source | None) -> TakenRows:
    """The form of the next version's rows, as yet without parts."""
    stored, kind = stored_rows(tree.run)[0], tree.source["kind"]
    dtype = np.dtype(tree.source["dtype"] if kind == "sparse" else stored.dtype)
    # Text is read as float64, which must not double a store of float32.
    dtype = dtype if new is None or dtype == np.float32 else np.result_type(dtype, new.estimate()[2])
    # Notes and warnings may quote a row that is deleted later.
    reading = replace(tree.space().stored_reading(), notes=[], warnings=[])
    form = partial(RevisedRows, tree=tree) if kind == "dense" else TakenRows
    return form(tree.source["name"], kind == "sparse", stored.shape[1], dtype, [], reading, tree.names.has_ids)


def _compare(
    tree: Tree, positions: np.ndarray, values: np.ndarray, weights: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """For each new row, the clustered one that has its id, or -1; and whether it is other than what is stored."""
    replaced, differs = np.full(len(values), -1), np.ones(len(values), bool)
    if len(resent := np.flatnonzero(positions >= 0)):
        replaced[resent] = with_gaps(np.arange(tree.n_rows), tree.dropped, -1)[positions[resent]]
        differs[resent] = keys_at(tree.run, replaced[resent]) != values[resent]
    if weights is not None:
        same = np.flatnonzero(~differs & (replaced >= 0))
        differs[same] = tree.weights.take(replaced[same]) != weights[same]
    return replaced, differs


def _common_id_type(stored: str | None, ids: pa.Array) -> str | None:
    """Text, unless the new ids can be given back in the stored type just as they were written."""
    with contextlib.suppress(pa.ArrowInvalid):
        if not len(ids) or to_ids(typed_ids(texts := ids.cast(pa.string()), stored)).equals(texts):
            return stored
    return None


def _stored_batches(tree: Tree, max_bytes: int) -> Iterator[Batch]:
    rows, step = stored_rows(tree.run)
    for span in tree.position_ranges():
        ids, kept, row = tree.names.ids_in(span), span.kept, span.first_row
        for start, stop in row_ranges(len(kept), step):
            n_kept = int(np.count_nonzero(kept[start:stop]))
            values = rows.read(row, row := row + n_kept) if n_kept else rows.read(0, 1)[:0]
            yield Batch(values, None if ids is None else ids[start:stop], kept[start:stop])


def _survey(tree: Tree, new: Source | None, dtype: np.dtype, known: np.ndarray) -> _NewRows:
    if new is None:
        return _NewRows(strings([]), np.empty(0, np.uint64), np.empty(0, np.uint64))
    check_width(tree.distance_space(), new.name, new.estimate()[:2])
    if new.sparse != (tree.source["kind"] == "sparse"):
        forms = ("sparse", "dense") if new.sparse else ("dense", "sparse")
        raise InputError(f"{new.name} is {forms[0]}, and the tree's rows are {forms[1]}.", f"Make it {forms[1]}.")
    ids, values = [], []
    for batch in new.batches(_BATCH_BYTES):
        if tree.names.has_ids:
            if batch.ids is None:
                raise InputError(f"The tree's rows have ids, and {new.name} has none.", "Name them with --id-column.")
            ids.append(single(batch.ids).cast(pa.large_string()))
        values.append(np.zeros(_length(batch), np.uint64))
        values[-1][... if batch.kept is None else batch.kept] = keys_of_values(_as_type(batch.values, dtype))
    keys = keys_of_ids(texts := pa.concat_arrays(ids or [strings([])]))
    if len(repeats := np.flatnonzero(comes_again(keys))):
        raise InputError(
            f"The id {texts[repeats[0]].as_py()!r} is in {new.name} more than once.", "Keep only the row that counts."
        )
    if tree.names.has_ids:
        stored = (tree.names.ids(span.start, span.stop) for span in tree.position_ranges())
        refuse_look_alikes(f"{new.name} and the tree", [odd_ids(texts), *map(odd_ids, stored)], keys, known)
    log.info("Read %s rows from %s", f"{sum(map(len, values)):,}", new.name)
    for warning in new.reading().warnings:
        log.warning("%s", warning)
    return _NewRows(texts, keys, np.concatenate(values))
