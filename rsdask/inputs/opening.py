"""Open whatever a user gives as a source of vectors."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from rsdask.errors import InputError, without_credentials
from rsdask.inputs.arrays.annotated import without_lists
from rsdask.inputs.arrays.flat import open_npy
from rsdask.inputs.arrays.groups import without_pickle
from rsdask.inputs.arrays.items import ITEMS, NAME, as_items, as_shards, open_named
from rsdask.inputs.arrays.reader import ArrayDecoder, ArrayReader, Matrix
from rsdask.inputs.arrays.rows import SlicedRows
from rsdask.inputs.arrays.sparse import from_scipy
from rsdask.inputs.checked import CheckedSource
from rsdask.inputs.content import open_file, open_object
from rsdask.inputs.doubts import longitude_is_first
from rsdask.inputs.listing import data_files
from rsdask.inputs.location import Files, Location, paths_in, reading_errors
from rsdask.inputs.naming import is_positional, listed
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.parts import PartRows
from rsdask.inputs.source import UNJUDGED, Granules, Reader, Reading, Rows
from rsdask.options import Options

if TYPE_CHECKING:
    from rsdask.inputs.tables.table import Table

_CONTAINERS = ("npz", "hdf5", "zarr", "safetensors")


def open_source(
    data: Any, options: ReadOptions, stored: Reading | None = None, under: Options | None = None
) -> CheckedSource:
    """Checked rows from a path, a URL, a list of these or a Python object.

    stored : how a stored run read its input; new rows get its columns and its medians.
    under : the options of the run, whose metric may ask more of the rows.
    """
    reader, name = _open(data, options, stored)
    may_swap = under is not None and under.metric == "haversine" and not (stored and stored.columns)
    if may_swap and longitude_is_first(names := reader.reading().columns):
        options = replace(options, columns=tuple(reversed(names or ())))
        reader, name = _open(data, options, stored)
    return CheckedSource(reader, name, options, stored, under or Options())


def open_reader(data: Any, options: ReadOptions) -> Reader:
    """The rows as they are, with NaN and infinities left in. No column is set aside for its values."""
    return _open(data, options, UNJUDGED)[0]


@dataclass(frozen=True)
class Opener:
    """Opens any file of an input as the first was opened. naming : as `open_named` takes it."""

    options: ReadOptions
    later_options: ReadOptions
    is_matrix: bool
    first_name: str
    naming: str | None = None

    @classmethod
    def after(cls, first: "Matrix | Table", file: Location, options: ReadOptions) -> "Opener":
        if isinstance(first, Matrix):
            options = replace(options, array=first.key)
            later = replace(options, id_column=NAME) if first.format.endswith(ITEMS) else options
            return cls(later, later, True, file.name)
        if first.format in _CONTAINERS:  # a file of few rows must not pass for items
            options = replace(options, columns=options.columns or tuple(first.names[:1]))
        later = options if first.typed else replace(options, header="yes" if first.has_header else "no")
        return cls(options, later, False, file.name)

    def __call__(self, file: Location, is_first: bool) -> Any:
        if self.naming:
            return open_named(open_file, file, self.options, self.naming)
        content = open_file(file, self.options if is_first else self.later_options)
        if isinstance(content, Matrix) != self.is_matrix:
            raise InputError(
                f"{file.name} and {self.first_name} cannot be one input: one is a table and the other an array.",
                "Narrow the input with a glob.",
            )
        return content

    def again(self, file: Location, is_first: bool) -> Any:
        """The head that is kept of a remote file then goes with what was opened, and not with its location."""
        return self(file.reopened(), is_first)


def _open(data: Any, options: ReadOptions, stored: Reading | None) -> tuple[Reader, str]:
    if options.transpose:
        reader, name = _open(data, replace(options, transpose=False), UNJUDGED)
        return ArrayReader(_transposed(reader, name), ReadOptions(), stored), name
    if paths := paths_in(data):
        return _open_paths(paths, options, stored)
    with reading_errors("The input"):
        content = _as_stored(partial(open_object, data), options, stored)
    return _reader_of(content, options, stored), content.name


def _open_paths(paths: Sequence[Any], options: ReadOptions, stored: Reading | None) -> tuple[Reader, str]:
    skipped: list[str] = []
    found = without_lists(data_files(paths, skipped, by_name=options.as_is))
    first, files = _open_files(found, options, stored)
    name = found[0].name if len(found) == 1 else without_credentials(os.fsdecode(paths[0]))
    if len(paths) > 1:
        name += f" and {len(paths) - 1:,} more"
    if len(found) > 1:
        first.notes.append(f"There are {len(found):,} files, read from {found[0].name} to {found[-1].name}.")
    if skipped:
        first.notes.append(f"Skipped, as no part of the data: {listed(skipped)}.")
    return _reader_of(first, files.open.options if files.open.naming else options, stored, files), name


def _reader_of(
    first: "Matrix | Table", options: ReadOptions, stored: Reading | None, files: Files | None = None
) -> Reader:
    with reading_errors(first.name):
        if isinstance(first, Matrix):
            return ArrayReader(first, options, stored, files)
        from rsdask.inputs.tables.reader import TableReader

        return TableReader(first, options, stored, files)


def _transposed(reader: Reader, name: str) -> Matrix:
    """Held whole. The columns' names become the ids, and the ids name the columns."""
    (values, columns), reading = reader.whole(), reader.reading()
    rows = from_scipy(values.T, name) if reader.sparse else SlicedRows(values.T, name)
    ids = None if not reading.columns or is_positional(reading.columns[0]) else np.array(reading.columns, object)
    notes = [*reading.notes, *(f"Left out {column}: {why}" for column, why in reading.left_out.items())]
    return Matrix(rows, name, "transposed", None, columns, ids, None if ids is None else "header", notes=notes)


def _open_files(files: list[Location], options: ReadOptions, stored: Reading | None) -> tuple[Any, Files]:
    """What the first file holds, and how to open the others alike."""
    if shards := as_shards(open_file, files, options, stored):
        return _named(*shards, "shard")
    first = _as_stored(partial(open_file, files[0]), options, stored)
    if files[1:] and isinstance(first, Matrix) and first.format.endswith(ITEMS) and first.rows.shape[0] == 1:
        first = open_file(files[0], replace(options, id_column=None))  # a file's only array is named by the file
    if items := as_items(open_file, files, first, options, stored):
        return _named(items, replace(options, array=first.key), "item")
    while len(files) > 1 and not isinstance(first, Matrix) and not _has_rows(first):
        files = files[1:]
        first = _as_stored(partial(open_file, files[0]), options, stored)
    return first, Files(files, Opener.after(first, files[0], options))


def _named(files: list[Location], options: ReadOptions, naming: str) -> tuple[Any, Files]:
    opener = Opener(options, options, True, files[0].name, naming)
    return opener(files[0], True), Files(files, opener)


def _has_rows(table: "Table") -> bool:
    with reading_errors(table.name):
        return len(table.head()[0]) > 0


def _as_stored(open_with: Any, options: ReadOptions, stored: Reading | None) -> "Matrix | Table":
    """New rows come from the array that a stored run used, if the input has one by that name."""
    if stored is not None and stored.array is not None and options.array is None:
        try:
            return open_with(replace(options, array=stored.array), stored)
        except InputError:
            pass  # it has no such array, or has a fault that opening it again reports
    return open_with(options, stored)


def open_reference(reference: dict[str, Any], max_bytes: int = 2**26) -> Rows:
    """The rows that `Source.reference` or `describe_files` describes. They hold about `max_bytes` between reads."""
    if reference["format"] == "parts":
        return _open_parts(reference, max_bytes)
    location = Location(reference["url"], reference["url"])
    with reading_errors(location.name):
        if reference["format"] == "npy":
            return SlicedRows(open_npy(location), location.name)
        from rsdask.inputs.arrays.zarr_store import open_zarr

        node = open_zarr(location)
        array = without_pickle(node[reference["path"]] if reference.get("path") else node, location.name)
        reader = ArrayReader(Matrix(SlicedRows(array, location.name), location.name, "zarr"), ReadOptions())
    granules = [one for one in reader.granules if one]
    return PartRows([reader.first].__getitem__, granules, reader.decoder, reader.width, reader.dtype, max_bytes)


def _open_parts(reference: dict[str, Any], max_bytes: int) -> Rows:
    """No file is touched until its rows are read."""
    options = {key: ReadOptions(**reference["opener"][key]) for key in ("options", "later_options")}
    opener, decoder = Opener(**reference["opener"] | options), reference["decoder"]
    if opener.is_matrix:
        decoder = ArrayDecoder(**decoder | {"options": ReadOptions(**decoder["options"])})
    else:
        from rsdask.inputs.tables.decoder import TableDecoder

        decoder = TableDecoder.from_json(decoder)
    granules = [Granules(tuple(map(tuple, runs)), opener.is_matrix) for runs in reference["groups"]]
    open_one = partial(_open_listed, opener, reference["prefix"], reference["files"])
    return PartRows(open_one, granules, decoder, reference["width"], np.dtype(reference["dtype"]), max_bytes)


def _open_listed(opener: Opener, folder: str, names: Sequence[str], file: int) -> Any:
    return opener.again(Location(folder + names[file], folder + names[file]), file == 0)
