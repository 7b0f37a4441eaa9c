"""Open whatever a user gives as a source of vectors."""

import importlib
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np

from rsdask.errors import InputError, without_credentials
from rsdask.inputs.arrays.files import open_array_file
from rsdask.inputs.arrays.flat import open_npy
from rsdask.inputs.arrays.groups import without_pickle
from rsdask.inputs.arrays.items import ITEMS, NAME
from rsdask.inputs.arrays.named_files import as_items, as_shards, open_named
from rsdask.inputs.arrays.reader import ArrayDecoder, ArrayReader, Matrix
from rsdask.inputs.arrays.rows import SlicedRows
from rsdask.inputs.arrays.sparse import from_scipy
from rsdask.inputs.arrays.tenx import without_lists
from rsdask.inputs.checked import CheckedSource
from rsdask.inputs.formats import detect_format
from rsdask.inputs.listing import list_files
from rsdask.inputs.location import Files, Location, map_files, reading_errors
from rsdask.inputs.metric_checks import longitude_is_first
from rsdask.inputs.naming import is_positional, listed
from rsdask.inputs.objects import open_object
from rsdask.inputs.options import NETWORK_FORMATS, ReadOptions
from rsdask.inputs.parts import PartRows, open_listed
from rsdask.inputs.source import UNJUDGED, Decoder, Granules, Reader, Reading, Rows
from rsdask.options import Options

if TYPE_CHECKING:
    from rsdask.inputs.tables.table import Table

# Imported only when needed, so that a small job does not wait for the libraries of other formats.
_TABLES = {
    "csv": ("csv", "CsvTable"),
    "arff": ("arff", "ArffTable"),
    "xlsx": ("excel", "ExcelTable"),
    "jsonl": ("jsonl", "JsonTable"),
    "parquet": ("parquet", "ParquetTable"),
    "arrow": ("arrow_file", "ArrowFileTable"),
    "lance": ("datasets", "LanceTable"),
}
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
    is_table = not isinstance(reader, ArrayReader)
    has_vectors = any(column.endswith("[0]") for column in reader.reading().columns or ())
    return CheckedSource(reader, name, options, stored, is_table and not has_vectors, under)


def open_reader(data: Any, options: ReadOptions) -> Reader:
    """The rows as they are, with NaN and infinities left in. No column is set aside for its values."""
    return _open(data, options, UNJUDGED)[0]


def open_reference(reference: dict[str, Any], max_bytes: int = 2**26) -> Rows:
    """The rows that `Source.reference` or `describe_files` describes. They hold about `max_bytes` between reads."""
    if reference["format"] == "parts":
        return _open_parts(reference, max_bytes)
    location = Location(reference["url"], reference["url"])
    with reading_errors(location.name):
        if reference["format"] == "npy":
            return open_npy(location)
        from rsdask.inputs.arrays.zarr_store import open_zarr

        node = open_zarr(location)
        array = without_pickle(node[reference["path"]] if reference.get("path") else node, location.name)
        reader = ArrayReader(Matrix(SlicedRows(array, location.name), location.name, "zarr"), ReadOptions())
    granules = [one for one in reader.granules if one]
    return PartRows([reader.first].__getitem__, granules, reader.decoder, reader.width, reader.dtype, max_bytes)


def _open_parts(reference: dict[str, Any], max_bytes: int) -> Rows:
    """No file is touched until its rows are read."""
    opener = Opener.from_json(reference["opener"])
    decoder: Decoder
    if opener.is_matrix:
        decoder = ArrayDecoder.from_json(reference["decoder"])
    else:
        from rsdask.inputs.tables.reader import TableDecoder

        decoder = TableDecoder.from_json(reference["decoder"])
    granules = [Granules(tuple(map(tuple, runs)), opener.is_matrix) for runs in reference["groups"]]
    open_one = partial(open_listed, opener, reference["prefix"], reference["files"])
    return PartRows(open_one, granules, decoder, reference["width"], np.dtype(reference["dtype"]), max_bytes)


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

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Opener":
        options, later = ReadOptions(**fields["options"]), ReadOptions(**fields["later_options"])
        return cls(options, later, fields["is_matrix"], fields["first_name"], fields.get("naming"))


def open_file(location: Location, options: ReadOptions) -> "Matrix | Table":
    """What one file holds, before any column is chosen."""
    format_name = options.format or detect_format(location)
    if format_name in NETWORK_FORMATS and format_name != "mtx":
        raise InputError(f"--format {format_name} is for networks; add --network.")
    with reading_errors(location.name):
        if format_name not in _TABLES:
            return open_array_file(location, format_name, options)
        if options.array is not None and format_name != "xlsx":
            raise InputError(f"{location.name} is a table, so --array does not apply; pick from it with --columns.")
        module, class_name = ("prose", "ProseTable") if format_name == "csv" and options.text else _TABLES[format_name]
        return getattr(importlib.import_module(f"rsdask.inputs.tables.{module}"), class_name)(location, options)


def _open(data: Any, options: ReadOptions, stored: Reading | None) -> tuple[Reader, str]:
    if options.transpose:
        reader, name = _open(data, replace(options, transpose=False), UNJUDGED)
        return ArrayReader(_transposed(reader, name), ReadOptions(), stored), name
    paths = data if isinstance(data, list | tuple) and data else [data]
    notes: list[str] = []
    if all(isinstance(path, str | os.PathLike) for path in paths):
        found = _data_files(paths, options, notes)
        name = found[0].name if len(found) == 1 else without_credentials(os.fsdecode(paths[0]))
        name += f" and {len(paths) - 1:,} more" * (len(paths) > 1)
        first, files = _open_files(found, options, stored)
        options = files.open.options if files.open.naming else options
    else:
        with reading_errors("The input"):
            first, files = _as_stored(partial(open_object, data), options, stored), None
        name = first.name
    with reading_errors(first.name):
        first.notes += notes
        if isinstance(first, Matrix):
            return ArrayReader(first, options, stored, files), name
        from rsdask.inputs.tables.reader import TableReader

        return TableReader(first, options, stored, files), name


def _transposed(reader: Reader, name: str) -> Matrix:
    """Held whole. The columns' names become the ids, and the ids name the columns."""
    from scipy import sparse

    blocks, reading = list(reader.blocks(2**26)), reader.reading()
    if not blocks:
        raise InputError(f"{name} has no rows.", kind="no-rows")
    values, columns = [block.values for block in blocks], [one for b in blocks if b.ids for one in b.ids.to_pylist()]
    rows = from_scipy(sparse.vstack(values).T, name) if reader.sparse else SlicedRows(np.concatenate(values).T, name)
    ids = None if not reading.columns or is_positional(reading.columns[0]) else np.array(reading.columns, object)
    notes = [*reading.notes, *(f"Left out {column}: {why}" for column, why in reading.left_out.items())]
    return Matrix(rows, name, "transposed", None, columns or None, ids, None if ids is None else "header", None, notes)


def _data_files(paths: Sequence[Any], options: ReadOptions, notes: list[str]) -> list[Location]:
    skipped: list[str] = []
    files = [file for path in paths for file in list_files(path, skipped, by_name=options.as_is)]
    if files[1:]:  # Spark and others leave parts of no bytes
        files = without_lists(list(compress(files, map_files(_has_bytes, files))) or files)
    notes += [f"There are {len(files):,} files, read from {files[0].name} to {files[-1].name}."] * bool(files[1:])
    notes += [f"Skipped, as no part of the data: {listed(skipped)}."] * bool(skipped)
    return files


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


def _has_bytes(file: Location) -> bool:
    try:
        return file.suffix in (".zarr", ".lance") or bool(os.path.getsize(file.url) if file.is_local else file.size())
    except (InputError, OSError):  # a folder, or a fault that opening it reports
        return True


def _has_rows(table: "Table") -> bool:
    with reading_errors(table.name):
        return len(table.head()[0]) > 0


def _as_stored(open_with: Any, options: ReadOptions, stored: Reading | None) -> "Matrix | Table":
    """Arrays of one length are items or columns as those of a stored run were, however few the new rows."""
    if stored is None or options.id_column is not None:
        return _stored_array(open_with, options, stored)
    may_be_either = stored.format.endswith(ITEMS) or (stored.columns and stored.format in _CONTAINERS)
    content = _stored_array(open_with, replace(options, as_is=True) if may_be_either else options, stored)
    if stored.format.endswith(ITEMS) and content.format in _CONTAINERS:
        is_vectors = not isinstance(content, Matrix) or len(content.rows.stored_shape) == 1
        return _stored_array(open_with, replace(options, id_column=NAME), stored) if is_vectors else content
    if stored.columns and stored.format in _CONTAINERS and content.format.endswith(ITEMS) and stored.array is None:
        return open_with(replace(options, columns=tuple(stored.columns)))
    return content


def _stored_array(open_with: Any, options: ReadOptions, stored: Reading | None) -> "Matrix | Table":
    """New rows come from the array that a stored run used, if the input has one by that name."""
    if stored is not None and stored.array is not None and options.array is None:
        try:
            return open_with(replace(options, array=stored.array))
        except InputError:
            pass  # it has no such array, or has a fault that opening it again reports
    return open_with(options)
