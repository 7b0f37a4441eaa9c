"""Open whatever a user gives as a source of vectors."""

import importlib
import os
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any

from rsdask.errors import InputError, without_credentials
from rsdask.inputs.arrays.files import open_array_file
from rsdask.inputs.arrays.flat import open_npy
from rsdask.inputs.arrays.groups import without_pickle
from rsdask.inputs.arrays.parts import PartsReader
from rsdask.inputs.arrays.reader import ArrayReader, Matrix
from rsdask.inputs.arrays.rows import SlicedRows
from rsdask.inputs.checked import CheckedSource
from rsdask.inputs.formats import detect_format
from rsdask.inputs.listing import list_files
from rsdask.inputs.location import Location, reading_errors
from rsdask.inputs.objects import open_object
from rsdask.inputs.options import NETWORK_FORMATS, ReadOptions
from rsdask.inputs.source import Reader, Reading, Rows, Source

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
}


def open_source(data: Any, options: ReadOptions, stored: Reading | None = None, scaled: bool = False) -> Source:
    """Checked rows from a path, a URL, a list of these or a Python object.

    stored : how a stored run read its input; new rows get its columns and its medians.
    scaled : the run scales each column, so differences of scale need no warning.
    """
    reader, name = _open(data, options, stored)
    is_table = not isinstance(reader, ArrayReader | PartsReader)
    has_vectors = any(column.endswith("[0]") for column in reader.reading().columns or ())
    return CheckedSource(reader, name, options, stored, is_table and not has_vectors, scaled)


def open_reader(data: Any, options: ReadOptions) -> Reader:
    """The rows as they are, with NaN and infinities left in."""
    return _open(data, options, None)[0]


def open_reference(reference: dict[str, Any]) -> Rows:
    """The rows that `Source.reference` describes."""
    location = Location(reference["url"], reference["url"])
    with reading_errors(location.name):
        if reference["format"] == "npy":
            return open_npy(location)
        from rsdask.inputs.arrays.zarr_store import open_zarr

        node = open_zarr(location)
        return SlicedRows(
            without_pickle(node[reference["path"]] if reference.get("path") else node, location.name), location.name
        )


def open_file(location: Location, options: ReadOptions) -> "Matrix | Table":
    """What one file holds, before any column is chosen."""
    format_name = options.format or detect_format(location)
    if format_name in NETWORK_FORMATS:
        raise InputError(f"--format {format_name} is for networks; add --network.")
    with reading_errors(location.name):
        if format_name not in _TABLES:
            return open_array_file(location, format_name, options)
        if options.array is not None and format_name != "xlsx":
            raise InputError(f"{location.name} is a table, so --array does not apply; pick from it with --columns.")
        module, class_name = _TABLES[format_name]
        return getattr(importlib.import_module(f"rsdask.inputs.tables.{module}"), class_name)(location, options)


def _open(data: Any, options: ReadOptions, stored: Reading | None) -> tuple[Reader, str]:
    paths = data if isinstance(data, list | tuple) and data else [data]
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        with reading_errors("The input"):
            content = _as_stored(partial(open_object, data), options, stored)
        return _reader(content, [], options, stored), content.name
    files = [file for path in paths for file in list_files(path)]
    name = files[0].name if len(files) == 1 else without_credentials(os.fsdecode(paths[0]))
    name += f" and {len(paths) - 1:,} more" * (len(paths) > 1)
    if len(files) > 1:  # Spark and others leave parts of no bytes
        files = [file for file in files if not file.is_local or os.path.getsize(file.url)] or files
    first = _as_stored(partial(open_file, files[0]), options, stored)
    while len(files) > 1 and not isinstance(first, Matrix) and not _has_rows(first):
        files = files[1:]
        first = _as_stored(partial(open_file, files[0]), options, stored)
    return _reader(first, files, options, stored), name


def _has_rows(table: "Table") -> bool:
    with reading_errors(table.name):
        return len(table.head()[0]) > 0


def _as_stored(open_with: Any, options: ReadOptions, stored: Reading | None) -> "Matrix | Table":
    """New rows come from the array that a stored run used, if the input has one by that name."""
    if stored is not None and stored.array is not None and options.array is None:
        try:
            return open_with(replace(options, array=stored.array))
        except InputError:
            pass  # it has no such array, or has a fault that opening it again reports
    return open_with(options)


def _reader(first: "Matrix | Table", files: list[Location], options: ReadOptions, stored: Reading | None) -> Reader:
    notes = [f"There are {len(files):,} files, read from {files[0].name} to {files[-1].name}."] if files[1:] else []
    is_matrix = isinstance(first, Matrix)
    later_options = options if not isinstance(first, Matrix) else replace(options, array=first.key)

    def open_as_first(file: Location) -> Any:
        content = open_file(file, later_options)
        if isinstance(content, Matrix) != is_matrix:
            raise InputError(
                f"{file.name} and {files[0].name} cannot be one input: one is a table and the other an array.",
                "Narrow the input with a glob.",
            )
        return content

    others = [partial(open_as_first, file) for file in files[1:]]
    if isinstance(first, Matrix):
        first.notes += notes
        with reading_errors(first.name):
            return (
                PartsReader([lambda: first, *others], options, stored)
                if others
                else ArrayReader(first, options, stored)
            )
    from rsdask.inputs.tables.reader import TableReader

    @cache
    def estimate_rows() -> int:
        if first.format == "parquet" or not others:
            return first.estimate_rows() + sum(open_other().estimate_rows() for open_other in others)
        return first.estimate_rows() * sum(file.size() for file in files) // files[0].size()

    if not first.typed:
        later_options = replace(options, header="yes" if first.has_header else "no")
    return TableReader(first, options, stored, others, estimate_rows, notes)
