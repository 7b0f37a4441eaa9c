"""A column of texts: read from an input with its ids, and kept in a store."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa
import xxhash

from rsdask.embedding.model import Model
from rsdask.errors import InputError
from rsdask.inputs.arrow_arrays import plain, strings
from rsdask.inputs.location import reading_errors
from rsdask.inputs.naming import Columns, mention, unique_names
from rsdask.inputs.opening import open_source
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.source import Batch, Reading, Source
from rsdask.inputs.tables import roles
from rsdask.inputs.tables.cells import to_ids, written_ids
from rsdask.inputs.tables.decoder import doubt_blank_ids
from rsdask.inputs.tables.selection import plain_ids
from rsdask.inputs.tables.table import Table
from rsdask.inputs.whole_tables import Tables, as_texts
from rsdask.options import Options
from rsdask.store.folder import Folder
from rsdask.store.records import InputRecord, NamesRecord
from rsdask.store.rownames import RowNames, RowNamesWriter

TEXTS = "texts"
MOST_CHARACTERS = 10_000

_PIECE_BYTES = 2**24


@dataclass(frozen=True)
class StoredTexts:
    """A text for each clustered row, kept as ids are. Picklable `Rows`, with the shape and type of the vectors.

    folder : that of the input's arrays.
    """

    READ_ROWS: ClassVar = 2**13
    dtype: ClassVar = np.dtype(np.float32)

    folder: Folder
    shape: tuple[int, int]

    @classmethod
    def of(cls, folder: Folder, record: InputRecord) -> "StoredTexts":
        return cls(folder, (record["n_rows"], record["n_features"] or 0))

    def _cells(self, start: int, stop: int) -> pa.Array:
        return RowNames(self.folder / TEXTS, {"n_rows": self.shape[0], "has_ids": True}).ids(start, stop)

    def read(self, start: int, stop: int) -> np.ndarray:
        return np.array(self._cells(start, stop).to_pylist(), object)

    def take(self, rows: np.ndarray, longest: int = MOST_CHARACTERS) -> list[str]:
        """Of ascending rows."""
        texts = []
        for some in np.split(rows, np.flatnonzero(np.diff(rows // self.READ_ROWS)) + 1) if len(rows) else ():
            around = self._cells(int(some[0]), int(some[-1]) + 1)
            texts += [around[at].as_py()[:longest] for at in (some - some[0]).tolist()]
        return texts


def keys_of_texts(texts: np.ndarray) -> np.ndarray:
    return np.fromiter((xxhash.xxh3_64_intdigest(text.encode()) for text in texts), np.uint64, len(texts))


def save_texts(source: Source, folder: Folder | None) -> tuple[NamesRecord, int, str]:
    """Write the ids and the texts of a source of texts. Returns the names' record, the count, and a digest of all."""
    names, texts, n_rows = RowNamesWriter(folder), RowNamesWriter(folder / TEXTS if folder else None), 0
    for batch in source.batches(_PIECE_BYTES):
        names.append(len(batch.values), batch.ids, batch.kept)
        texts.append(len(batch.values), strings(batch.values))
        n_rows += len(batch.values)
    record = names.finish()
    return record, n_rows, record["names_digest"] + texts.finish()["names_digest"]


class TextSource:
    """A `Source` whose values are texts, though its estimate is that of their vectors. Blank ones are dropped.

    stored : how a stored run read its own.
    """

    sparse, reference = False, None

    def __init__(self, data: Any, options: ReadOptions, stored: Reading | None = None) -> None:
        about = stored.text if stored else None
        self._options = options = replace(
            options, text=options.text or (stored.table_options["text"] if stored else None)
        )
        self._stored, self._tables = stored, Tables(data, options, "Give texts, as a list or in a table.")
        if (first := next(iter(self._tables), None)) is None:
            raise InputError("The input has no rows.", kind="no-rows")
        self._first = first
        with reading_errors(first.name):
            columns = Columns(unique_names(first.names), first.name)
            text_at = self._text_column(first)
            id_at = self._id_column(first, columns, text_at)
            self.column, self.id_column = columns.names[text_at], None if id_at is None else columns.names[id_at]
            self._id_type = None if id_at is None else roles.id_type(first.head()[id_at], first.typed)
        self.name = os.fsdecode(data) if isinstance(data, str | os.PathLike) and "://" not in str(data) else first.name
        self.model = Model.of_store(about, options.model) if about else Model.named(options.model)
        self._warnings: list[str] = []

    def _text_column(self, table: Table) -> int:
        columns = Columns(unique_names(table.names), table.name)
        is_alone = table.typed and len(table.names) - (table.index is not None) == 1 and table.index != 0
        at = 0 if is_alone else columns.one(str(self._options.text), "--text")
        if (cells := plain(table.head()[at])).type != pa.string() and cells.null_count < len(cells):
            raise InputError(
                f"In {table.name}, {mention(columns.names[at])} holds {cells.type}, not texts.",
                "Give --text a column of texts, or leave it out to cluster numbers.",
            )
        return at

    def _id_column(self, table: Table, columns: Columns, text_at: int) -> int | None:
        if self._options.id_column is not None:
            return columns.one(self._options.id_column, "--id-column")
        if self._stored and self._stored.id_column and (at := columns.find(self._stored.id_column)) is not None:
            return at
        taken = {text_at, *columns.select(self._options.exclude, "--exclude")}
        return plain_ids(table, [at for at in range(len(table.names)) if at not in taken])

    def estimate(self) -> tuple[int, int, np.dtype]:
        return self._n_rows, self.model.loaded().width, np.dtype(np.float32)

    @cached_property
    def _n_rows(self) -> int:
        return max(1, sum(table.estimate_rows() for table in self._tables))

    def reading(self) -> Reading:
        """Complete after one full pass."""
        model, first = self.model, self._first
        return Reading(
            first.format,
            id_column=self.id_column,
            notes=[*first.notes, f"The texts of {mention(self.column)} are compared by cosine, under {model}."],
            warnings=self._warnings,
            array=first.key,
            id_type=self._id_type,
            as_is=self._options.as_is,
            table_options=self._options.of_table(),
            text={"column": self.column, "model": model.name, "revision": model.revision, "digest": model.digest},
        )

    def batches(self, max_bytes: int) -> Iterator[Batch]:
        n_rows = n_filled = n_cut = 0
        for ids, cells in self._pieces(min(max_bytes, _PIECE_BYTES)):
            texts = list(map(str.strip, cells.to_pylist()))
            filled = np.array([text[:MOST_CHARACTERS] for text in texts if text], object)
            yield Batch(filled, ids, np.fromiter(map(bool, texts), bool))
            n_rows, n_filled = n_rows + len(texts), n_filled + len(filled)
            n_cut += sum(len(text) > MOST_CHARACTERS for text in texts)
        if not (n_rows if self._stored else n_filled):
            raise InputError(f"{self.name} has no texts in {mention(self.column)}.", kind="no-rows")
        warning = f"Only the first {MOST_CHARACTERS:,} characters of a text are used; {n_cut:,} had more."
        self._warnings = [warning] * bool(n_cut)

    def _pieces(self, max_bytes: int) -> Iterator[tuple[pa.Array | None, pa.Array]]:
        for table in self._tables:
            with reading_errors(table.name):
                wanted = [self._text_column(table)]
                if self.id_column is not None:
                    wanted.append(Columns(unique_names(table.names), table.name).one(self.id_column, "--id-column"))
                for parse in table.parts(max_bytes, wanted):
                    piece = parse()
                    if len(texts := to_ids(piece.column(wanted[0]))):
                        yield self._ids(table, piece.column(wanted[1]), piece.place) if wanted[1:] else None, texts

    def _ids(self, table: Table, column: pa.Array, place: Any) -> pa.Array:
        ids = written_ids(column, bool(table.delimiter))
        has_blank = doubt_blank_ids(ids, str(self.id_column), place, self._options)
        if has_blank or self._id_type != roles.id_type(column, table.typed):
            self._id_type = None
        return ids


def open_rows(data: Any, options: ReadOptions, stored: Reading, under: Options) -> Source:
    """New rows for a stored run: texts if it was made from texts."""
    texts, reading = as_texts(data, options)
    if stored.text:
        return TextSource(texts, reading, stored)
    if reading.text or reading.model:
        raise InputError("This tree was made from vectors, not texts.", "Embed them as those were.")
    return open_source(data, options, stored, under)
