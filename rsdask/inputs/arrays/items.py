"""Rows that are named from outside: after the file or the array that each is, or by a table beside the arrays."""

import os
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, takewhile
from typing import TYPE_CHECKING, Any

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.arrays.catalog import Catalog, describe
from rsdask.inputs.arrays.reader import Matrix
from rsdask.inputs.arrays.rows import Sliced, SlicedRows, is_real, working_dtype
from rsdask.inputs.arrays.sparse import SparseInput
from rsdask.inputs.listing import natural_key
from rsdask.inputs.location import COMPRESSED_SUFFIXES, Location, map_files, reading_errors
from rsdask.inputs.naming import argument, listed, unique_names
from rsdask.inputs.options import SUFFIXES, ReadOptions
from rsdask.inputs.source import Granules, Reading

if TYPE_CHECKING:
    from rsdask.inputs.tables.table import Table

# As --id-column, this says that each file or array is an item, whatever its shape.
NAME = "name"
# These end the name of the format, where items are the arrays of a file and where they are files.
ITEMS, FILES = " items", " files"

_FEWEST_ITEMS, _MANY_ITEMS, _MOST_COLUMNS, _WIDEST_EMBEDDING = 4, 16, 100, 8192
_COLUMN_NAME = re.compile(r"(.*/)?([fxv]|pc|dim|var|feat(ure)?|col(umn)?)[-_ ]?[0-9]+", re.IGNORECASE)
_SHARD_NAME = re.compile(r"(.*[\W_])?(part|shard|split|batch)[-_]?[0-9]+([\W_].*)?", re.IGNORECASE)
Open = Callable[[Location, ReadOptions], Any]

_SHARD_FORMATS = ("npy", "safetensors", "fvecs", "bvecs", "fbin")
_ID_FORMATS = ("parquet", "arrow", "csv", "jsonl")
_USUAL_IDS = ("id", "ids", "key", "uid")
_PIECE_BYTES = 2**24


def _short_names(paths: Sequence[str]) -> list[str]:
    """Without the folders that all begin with, and without a last part that all share, as in `item/embedding`."""
    parts = [path.split("/") for path in paths]
    shared = len(list(takewhile(lambda names: len(set(names)) == 1, zip(*(one[:-1] for one in parts), strict=False))))
    same_end = len({one[-1] for one in parts}) == 1 and all(len(one) > shared + 1 for one in parts)
    return ["/".join(one[shared : len(one) - same_end]) for one in parts]


def _as_item(matrix: Matrix, name: str) -> Matrix:
    """All the values of a file as one row."""
    (n_rows, width), read = matrix.rows.shape, matrix.rows.read
    row = Sliced((1, n_rows * width), matrix.rows.dtype, lambda wanted: read(0, n_rows).reshape(1, -1)[wanted])
    item = Matrix(SlicedRows(row, matrix.name), matrix.name, matrix.format + FILES, matrix.key)
    return replace(item, ids=[name], id_name=NAME, notes=["Each file is one row, and its name is the id."])


def _files_are_items(names: Sequence[str], shapes: Sequence[tuple[int, ...]], options: ReadOptions) -> bool:
    """Files of one dimension are vectors, unless their names and lengths show them to be pieces of one column."""
    rows = [shape[1:] if shape[:-1] == (1,) else shape for shape in shapes]
    usual, count = Counter(rows).most_common(1)[0]
    are_shards, odd = all(map(_SHARD_NAME.fullmatch, names)), [at for at, shape in enumerate(rows) if shape != usual]
    if len(usual) != 1 or usual[0] < 2 or (are_shards and odd):
        return False
    if odd:
        cause = f"{count:,} files hold {usual[0]:,} values each, but {names[odd[0]]} has the shape {shapes[odd[0]]}."
        options.doubt(cause, "Correct it or leave it out, unless the files are pieces of one column.")
    elif are_shards:
        cause = f"{names[0]} and the files after it have one dimension, so they may be rows or pieces of one column."
        options.doubt(cause, f"If each is a row, give --id-column {NAME}.")
    return not (odd or are_shards)


def items_of(catalog: Catalog, options: ReadOptions, stored: Reading | None) -> Matrix | None:
    """The arrays of a file as rows, if they are items. `--array` may name their group, or the end of their paths."""
    arrays = {path: array for path, array in catalog.arrays.items() if array.shape}
    asked = options.id_column == NAME and not any(path.rpartition("/")[2] == NAME for path in arrays)
    if catalog.row_names or catalog.format == "AnnData" or "" in arrays or (options.id_column and not asked):
        return None
    if options.array is not None:
        arrays = {path: array for path, array in arrays.items() if f"/{options.array.strip('/')}/" in f"/{path}/"}
    if not _are_alike(arrays):
        _refuse_odd_ones(catalog, options)
        return None
    if not (asked or _are_items(catalog, arrays, options, stored)):
        return None
    catalog.require_written(arrays, options)
    return _stacked(catalog, arrays, options.array)


def _are_alike(arrays: dict[str, Any]) -> bool:
    are_dense = all(is_real(array.dtype) and not isinstance(array, SparseInput) for array in arrays.values())
    return are_dense and len({tuple(array.shape) for array in arrays.values()}) == 1


def _are_items(catalog: Catalog, arrays: dict[str, Any], options: ReadOptions, stored: Reading | None) -> bool:
    """A table has few columns beside its rows, and they often differ in kind or are numbered as columns are.

    New rows may be too few to show that, so they are what those of the stored run were.
    """
    shape, count = tuple(next(iter(arrays.values())).shape), len(arrays)
    if stored and stored.format.endswith(ITEMS) and len(shape) == 1:
        return True
    if stored and stored.columns and arrays.keys() >= set(stored.columns):
        return False
    if count < _FEWEST_ITEMS or shape[:-1] not in ((), (1,)):
        return False
    if options.array is not None or not catalog.is_table():
        return True
    is_mixed = len({array.dtype.kind for array in arrays.values()}) > 1
    if options.columns or options.exclude or is_mixed or shape[0] < 2 or all(map(_COLUMN_NAME.fullmatch, arrays)):
        return False
    if count > shape[0] or (count > _MOST_COLUMNS and shape[0] <= _WIDEST_EMBEDDING):
        return True
    has_round_width = shape[0] % 64 == 0 and shape[0] <= _WIDEST_EMBEDDING
    if has_round_width or count >= min(shape[0], _MANY_ITEMS):
        options.doubt(
            f"The {count:,} arrays in {catalog.name} may be the columns of a table, or a vector each.",
            f"For columns, give --columns 1-{count}; for vectors, --id-column {NAME}.",
        )
    return has_round_width and count >= _MANY_ITEMS


def _refuse_odd_ones(catalog: Catalog, options: ReadOptions) -> None:
    """Picking one of many vectors with --array would cluster its values."""
    shapes = Counter(tuple(array.shape) for array in catalog.arrays.values() if array.shape)
    usual, count = shapes.most_common(1)[0] if shapes else ((), 0)
    if options.array is None and count >= _MANY_ITEMS and not (catalog.matrices() or catalog.is_table()):
        odd = {path: one for path, one in catalog.arrays.items() if one.shape != usual or not is_real(one.dtype)}
        raise InputError(
            f"{catalog.name} holds {count:,} arrays of {usual[0]:,} values, but also {describe(odd)}.",
            "Remove those. If the vectors have a group or a last name to themselves, give it with --array.",
        )


def _stacked(catalog: Catalog, arrays: dict[str, Any], key: str | None) -> Matrix:
    paths, name = sorted(arrays, key=natural_key), catalog.name
    shape, dtype = arrays[paths[0]].shape, np.result_type(*{working_dtype(one.dtype, name) for one in arrays.values()})

    def read(rows: slice) -> np.ndarray:
        return np.array(
            [SlicedRows(arrays[path], catalog.name_of(path)).read(0, shape[0]).ravel() for path in paths[rows]]
        )

    rows = SlicedRows(Sliced((len(paths), int(np.prod(shape))), dtype, read), name)
    notes = [f"Each of the {len(paths):,} arrays in {name} is one row, and its name is the id."]
    ids = np.array(_short_names(paths), object)
    return Matrix(rows, name, catalog.format + ITEMS, key, ids=ids, id_name=NAME, notes=notes)


@dataclass(frozen=True)
class Item(Location):
    id: str = ""


@dataclass(frozen=True)
class ShardFile(Location):
    """first_row : where its ids begin in a table that names the rows of all shards; None if it has its own."""

    table: Location | None = None
    column: str = ""
    first_row: int | None = None

    def reopened(self) -> Location:
        return replace(self, checked=True, table=self.table and self.table.reopened())


def open_named(open_file: Open, file: Location, options: ReadOptions, naming: str) -> Matrix:
    """naming : "item" or "shard". A plain `Location` is read again for its values alone."""
    matrix = open_file(file, replace(options, id_column=None))
    if not isinstance(matrix, Matrix) or matrix.sparse:
        raise InputError(f"{file.name} is not a dense array, as the first file is.", "Narrow the input with a glob.")
    if naming == "item":
        return _as_item(matrix, file.id if isinstance(file, Item) else "")
    matrix.ids, matrix.reference = (), None
    if isinstance(file, ShardFile) and file.table is not None:
        ids = _Ids(_open_table(open_file, file.table, options), file.column, file.first_row or 0)
        if file.first_row is None:
            _check_count(file.name, matrix.rows.shape[0], ids)
        matrix.ids, matrix.id_name = ids, file.column
        matrix.notes.append(f"The ids of {file.name} are column {file.column!r} of {file.table.name}.")
    return matrix


def as_items(
    open_file: Open, files: list[Location], first: Any, options: ReadOptions, stored: Reading | None
) -> list[Location] | None:
    """The files with their ids, if each is one row. `first` is what the first holds."""
    if not isinstance(first, Matrix) or first.ids is not None or first.sparse:
        return None
    asked, is_vector = options.id_column == NAME and first.columns is None, len(first.rows.stored_shape) == 1
    asked = asked or (is_vector and stored is not None and stored.format.endswith((FILES, ITEMS)))
    if not asked and (len(files) == 1 or options.id_column or (not is_vector and first.rows.shape[0] != 1)):
        return None

    def shape_of(file: Location) -> tuple[int, ...]:
        content = open_file(file.reopened(), replace(options, array=first.key))
        return tuple(content.rows.stored_shape) if isinstance(content, Matrix) else ()

    if not asked and not is_vector and shape_of(files[-1]) != first.rows.shape[1:]:
        if shape_of(files[-1])[:1] == (1,):
            first.notes.append(f"If each file is one row, --id-column {NAME} names the rows after their files.")
        return None
    stems = [_stem(file) for file in files]
    if not asked and not _files_are_items(stems, map_files(shape_of, files), options):
        return None
    bases = [stem.rpartition("/")[2] for stem in stems]
    names = bases if len(set(bases)) == len(bases) else _short_names(stems)
    return [Item(file.url, file.name, file.spool, id=name) for file, name in zip(files, names, strict=True)]


def as_shards(
    open_file: Open, files: list[Location], options: ReadOptions, stored: Reading | None
) -> tuple[list[Location], ReadOptions] | None:
    """If there are both flat arrays and tables: the arrays, each with its table, and the options to read them by."""
    arrays = [file for file in files if SUFFIXES.get(file.suffix) in _SHARD_FORMATS]
    tables = [file for file in files if SUFFIXES.get(file.suffix) in _ID_FORMATS]
    if not arrays or not tables or len(arrays) + len(tables) < len(files) or options.format:
        return None
    is_npy = arrays[0].suffix == ".npy" and len(arrays) > len(tables)
    if is_npy and len(getattr(getattr(open_file(arrays[0], ReadOptions()), "rows", None), "stored_shape", ())) == 1:
        raise InputError(
            f"{arrays[0].name} and {tables[0].name} cannot be one input: one is a table and the other an array.",
            "If each array is one item's vector, give just the arrays, with a glob that ends in *.npy.",
        )
    arrays, options = _one_series(arrays, options)
    starts: list[int | None] = [None] * len(arrays)
    if len(tables) > 1 and [_number(file) for file in arrays] != [_number(file) for file in tables]:
        raise InputError(
            f"{arrays[0].name} and {tables[0].name} cannot be one input: one is a table and the other an array, and "
            f"the {len(tables):,} tables are not numbered as the arrays are, so they cannot name the arrays' rows.",
            "Give a table of ids for each array, or one for all; or narrow the input with a glob.",
        )
    table = _open_table(open_file, tables[0], options)
    column = _id_column(table, options, stored, arrays[0].name)
    if len(tables) == 1 and len(arrays) > 1:
        plain = replace(options, id_column=None)
        counts = map_files(lambda file: open_file(file.reopened(), plain).rows.shape[0], arrays)
        _check_count(f"{arrays[0].name} with the {len(arrays) - 1:,} after it", sum(counts), _Ids(table, column, 0))
        starts, tables = [0, *accumulate(counts[:-1])], tables * len(arrays)
    return [
        ShardFile(file.url, file.name, file.spool, table=beside, column=column, first_row=start)
        for file, beside, start in zip(arrays, tables, starts, strict=True)
    ], options


def _one_series(arrays: list[Location], options: ReadOptions) -> tuple[list[Location], ReadOptions]:
    """Vectors of images and of texts may lie side by side, numbered alike."""
    series: dict[str, list[Location]] = {}
    for file in arrays:
        series.setdefault(re.sub(r"[-_.]?[0-9]+(-of-[0-9]+)?$", "", _stem(file)), []).append(file)
    by_name = dict(zip((name.rpartition("/")[2] for name in series), series.values(), strict=True))
    if len(by_name) < len(series):
        by_name = dict(zip(_short_names(list(series)), series.values(), strict=True))
    if options.array in by_name and by_name[options.array][0].suffix != ".safetensors":
        return by_name[options.array], replace(options, array=None)
    if len(series) > 1:
        raise InputError(
            f"Several series of arrays lie beside the tables: {listed(by_name)}.",
            f"Pick one, as with --array {argument(next(iter(by_name)))}, or narrow the input with a glob.",
        )
    return arrays, options


def _open_table(open_file: Open, file: Location, options: ReadOptions) -> "Table":
    return open_file(file, replace(options, array=None, id_column=None, columns=(), exclude=()))


def _id_column(table: "Table", options: ReadOptions, stored: Reading | None, array_name: str) -> str:
    names, columns = unique_names(table.names), table.columns
    if options.id_column is not None:
        return names[columns.one(options.id_column, "--id-column")]
    usual = [columns.find(name) for name in (stored and stored.id_column, *_USUAL_IDS) if name]
    for index in (*usual, table.index, 0 if len(names) == 1 else None):
        if index is not None:
            return names[index]
    raise InputError(
        f"{array_name} and {table.name} cannot be one input as they are: one is a table and the other an array.",
        f"If the table names the array's rows, give --id-column with one of {listed(names)}. If not, narrow the input "
        "with a glob.",
    )


def _check_count(name: str, n_rows: int, ids: "_Ids") -> None:
    if ids.n_rows != n_rows:
        raise InputError(
            f"{name} has {n_rows:,} rows, but {ids.table.name}, which should name them, has {ids.n_rows:,}.",
            "Give one id for each row, or narrow the input to the arrays with a glob.",
        )


class _Ids:
    """Slices like an array. It holds the row groups that were last asked for, or all of a table without any."""

    def __init__(self, table: "Table", column: str, first_row: int) -> None:
        from rsdask.inputs.tables.roles import id_type

        self.table, self._first_row = table, first_row
        self._index = table.columns.one(column, "--id-column")
        with reading_errors(table.name):
            groups = table.row_groups()
        self._granules = None if groups is None else Granules.of_groups(groups)
        self._start, self._held = 0, self._read(table) if groups is None else []
        self.id_type = id_type(table.head()[self._index], True)
        self.n_rows = len(self._held) if groups is None else sum(groups)

    def __getitem__(self, rows: slice) -> np.ndarray:
        start, stop = self._first_row + rows.start, self._first_row + rows.stop
        if self._granules and not self._start <= start <= stop <= self._start + len(self._held):
            span = self._granules.around(start, stop)
            self._start, self._held = span.start, self._read(self.table.span(span.groups, span.start))
        return np.array(self._held[start - self._start : stop - self._start], object)

    def _read(self, table: "Table") -> list[Any]:
        pieces = table.pieces(_PIECE_BYTES, [self._index])
        return [value for piece in pieces for value in piece.column(self._index).to_pylist()]


def _stem(file: Location) -> str:
    stem, suffix = os.path.splitext(file.name.split("::")[0].rstrip("/"))
    return os.path.splitext(stem)[0] if suffix.lower() in COMPRESSED_SUFFIXES else stem


def _number(file: Location) -> list[int]:
    return [int(digits) for digits in re.findall(r"(?<!of-)(?<![0-9])[0-9]+", _stem(file).rpartition("/")[2])][-1:]
