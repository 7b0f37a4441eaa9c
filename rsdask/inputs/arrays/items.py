"""One vector for each item: a file or an array each, whose name is the item's id."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import takewhile
from typing import Any

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.arrays.catalog import Catalog, describe
from rsdask.inputs.arrays.reader import Matrix
from rsdask.inputs.arrays.rows import Sliced, SlicedRows, is_number, working_dtype
from rsdask.inputs.arrays.sparse import SparseInput
from rsdask.inputs.listing import natural_key
from rsdask.inputs.options import ReadOptions

# As --id-column, this says that each file or array is an item, whatever its shape.
NAME = "name"
# These end the name of the format, where items are the arrays of a file and where they are files.
ITEMS, FILES = " items", " files"

_FEWEST_ITEMS, _MANY_ITEMS, _MOST_COLUMNS, _WIDEST_EMBEDDING = 4, 16, 100, 8192
_COLUMN_NAME = re.compile(r"(.*/)?([fxv]|pc|dim|var|feat(ure)?|col(umn)?)[-_ ]?[0-9]+", re.IGNORECASE)
_SHARD_NAME = re.compile(r"(.*[\W_])?(part|shard|split|batch)[-_]?[0-9]+([\W_].*)?", re.IGNORECASE)


def short_names(paths: Sequence[str]) -> list[str]:
    """Without the folders that all begin with, and without a last part that all share, as in `item/embedding`."""
    parts = [path.split("/") for path in paths]
    shared = len(list(takewhile(lambda names: len(set(names)) == 1, zip(*(one[:-1] for one in parts), strict=False))))
    same_end = len({one[-1] for one in parts}) == 1 and all(len(one) > shared + 1 for one in parts)
    return ["/".join(one[shared : len(one) - same_end]) for one in parts]


def as_item(matrix: Matrix, name: str) -> Matrix:
    """All the values of a file as one row."""
    rows, (n_rows, width) = matrix.rows, matrix.rows.shape
    whole = Sliced((1, n_rows * width), rows.dtype, lambda wanted: rows.read(0, n_rows).reshape(1, -1)[wanted])
    notes = ["Each file is one row, and its name is the id."]
    return Matrix(
        SlicedRows(whole, matrix.name), matrix.name, matrix.format + FILES, matrix.key, None, [name], NAME, None, notes
    )


def files_are_items(names: Sequence[str], shapes: Sequence[tuple[int, ...]], options: ReadOptions) -> bool:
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


def items_of(catalog: Catalog, options: ReadOptions) -> Matrix | None:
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
    return _stacked(catalog, arrays, options.array) if asked or _are_items(catalog, arrays, options) else None


def _are_alike(arrays: dict[str, Any]) -> bool:
    are_dense = all(is_number(array.dtype) and not isinstance(array, SparseInput) for array in arrays.values())
    return are_dense and len({tuple(array.shape) for array in arrays.values()}) == 1


def _are_items(catalog: Catalog, arrays: dict[str, Any], options: ReadOptions) -> bool:
    """A table has few columns beside its rows, and they often differ in kind or are numbered as columns are."""
    shape, count = tuple(next(iter(arrays.values())).shape), len(arrays)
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
        odd = {path: one for path, one in catalog.arrays.items() if one.shape != usual or not is_number(one.dtype)}
        raise InputError(
            f"{catalog.name} holds {count:,} arrays of {usual[0]:,} values, but also {describe(odd)}.",
            "Remove those. If the vectors have a group or a last name to themselves, give it with --array.",
        )


def _stacked(catalog: Catalog, arrays: dict[str, Any], key: str | None) -> Matrix:
    paths, name = sorted(arrays, key=natural_key), catalog.name
    shape, dtype = arrays[paths[0]].shape, np.result_type(*{working_dtype(one.dtype, name) for one in arrays.values()})

    def read(rows: slice) -> np.ndarray:
        return np.array(
            [SlicedRows(arrays[path], f"{path} in {name}").read(0, shape[0]).ravel() for path in paths[rows]]
        )

    rows = SlicedRows(Sliced((len(paths), int(np.prod(shape))), dtype, read), name)
    notes = [f"Each of the {len(paths):,} arrays in {name} is one row, and its name is the id."]
    return Matrix(
        rows, name, catalog.format + ITEMS, key, None, np.array(short_names(paths), object), NAME, None, notes
    )
