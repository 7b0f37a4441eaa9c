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

_FEWEST_ITEMS, _MANY_ITEMS, _MOST_COLUMNS = 4, 16, 100
_WIDEST_EMBEDDING = 8192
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
    rows = matrix.rows
    n_rows, width = rows.shape
    whole = Sliced((1, n_rows * width), rows.dtype, lambda wanted: rows.read(0, n_rows).reshape(1, -1)[wanted])
    item = Matrix(SlicedRows(whole, matrix.name), matrix.name, matrix.format + FILES, matrix.key, None, [name], NAME)
    item.notes = ["Each file is one row, and its name is the id."]
    return item


def files_are_items(names: Sequence[str], shapes: Sequence[tuple[int, ...]], options: ReadOptions) -> bool:
    """Files of one dimension are vectors, unless their names or lengths show them to be pieces of one column."""
    rows = [shape[1:] if shape[:-1] == (1,) else shape for shape in shapes]
    usual, count = Counter(rows).most_common(1)[0]
    if len(usual) != 1 or usual[0] < 2:
        return False
    are_shards = all(_SHARD_NAME.fullmatch(name) for name in names)
    if count == len(rows) and not are_shards:
        return True
    odd = next((at for at, shape in enumerate(rows) if shape != usual), None)
    if odd is not None and not are_shards and 2 * count > len(rows) and (odd < len(rows) - 1 or count >= _MANY_ITEMS):
        raise InputError(
            f"{count:,} files hold one vector of {usual[0]:,} values each, but {names[odd]} has the shape "
            f"{shapes[odd]}.",
            "Correct it or leave it out. If the files are pieces of one column, save each with the shape (n, 1).",
        )
    if odd is None or not are_shards:
        options.doubt(
            f"{names[0]} and the files after it have one dimension, so they may be rows or pieces of one column.",
            f"If each is a row, {f'give --id-column {NAME}' if odd is None else 'they must have one length'}.",
        )
    return False


def items_of(catalog: Catalog, options: ReadOptions) -> Matrix | None:
    """The arrays of a file as rows, if they are items. `--array` may name their group, or the end of their paths."""
    arrays = {path: array for path, array in catalog.arrays.items() if array.shape}
    asked = options.id_column == NAME and not any(path.rpartition("/")[2] == NAME for path in arrays)
    if catalog.row_names or catalog.format == "AnnData" or (options.id_column and not asked):
        return None
    if options.array is not None:
        wanted = options.array.strip("/")
        arrays = {path: array for path, array in arrays.items() if f"/{wanted}/" in f"/{path}/"}
    kinds = {(tuple(array.shape), np.dtype(array.dtype)) for array in arrays.values()}
    shapes = {shape for shape, _ in kinds}
    if len(shapes) != 1 or "" in arrays or not all(is_number(dtype) for _, dtype in kinds):
        return None
    if any(isinstance(array, SparseInput) for array in arrays.values()):
        return None
    shape, paths = shapes.pop(), sorted(arrays, key=natural_key)
    may_be_table = options.array is None and catalog.is_table()
    is_vector = len(shape) == 1 or shape[:-1] == (1,)
    if not asked and (not is_vector or len(paths) < _FEWEST_ITEMS):
        return None
    if not asked and may_be_table and (options.columns or options.exclude or not _look_like_items(arrays)):
        return None
    dtype = np.result_type(*(working_dtype(dtype, catalog.name) for _, dtype in kinds))
    width = int(np.prod(shape))

    def read(rows: slice) -> np.ndarray:
        values = np.empty((len(paths[rows]), width), dtype)
        for row, path in zip(values, paths[rows], strict=True):
            row[:] = SlicedRows(arrays[path], f"{path} in {catalog.name}").read(0, shape[0]).ravel()
        return values

    rows = SlicedRows(Sliced((len(paths), width), dtype, read), catalog.name)
    ids = np.array(short_names(paths), object)
    matrix = Matrix(rows, catalog.name, catalog.format + ITEMS, options.array, None, ids, NAME)
    if may_be_table and not asked and len(paths) < min(width, _MOST_COLUMNS):
        options.doubt(*_rows_or_columns(catalog))
    matrix.notes.append(f"Each of the {len(paths):,} arrays in {catalog.name} is one row, and its name is the id.")
    return matrix


def doubt_table(catalog: Catalog, options: ReadOptions) -> None:
    """For arrays that are taken for columns, and might be items."""
    paths, length = list(catalog.arrays), next(iter(catalog.arrays.values())).shape[0]
    if options.columns or options.exclude or catalog.row_names or len(paths) < _FEWEST_ITEMS:
        return
    doubtful = len(paths) >= min(length, _MANY_ITEMS) or _is_embedding_width(length)
    are_numbered = all(_COLUMN_NAME.fullmatch(path) for path in paths)
    if doubtful and not are_numbered and all(array.dtype.kind == "f" for array in catalog.arrays.values()):
        options.doubt(*_rows_or_columns(catalog))


def _rows_or_columns(catalog: Catalog) -> tuple[str, str]:
    return (
        f"The {len(catalog.arrays):,} arrays in {catalog.name} may be the columns of a table, or a vector each.",
        f"For columns, give --columns 1-{len(catalog.arrays)}; for vectors, --id-column {NAME}.",
    )


def refuse_uneven_items(catalog: Catalog) -> None:
    """Picking one of many vectors with --array would cluster its values."""
    shapes = Counter(tuple(array.shape) for array in catalog.arrays.values() if array.shape)
    if catalog.matrices() or not shapes or (most := shapes.most_common(1)[0])[1] < _MANY_ITEMS:
        return
    odd = {
        path: array
        for path, array in catalog.arrays.items()
        if array.shape and (tuple(array.shape) != most[0] or not is_number(array.dtype))
    }
    if odd:
        raise InputError(
            f"{catalog.name} holds {most[1]:,} arrays of {most[0][0]:,} values, but also {describe(odd)}.",
            "Remove those. If the vectors have a group or a last name to themselves, give it with --array.",
        )


def _look_like_items(arrays: dict[str, Any]) -> bool:
    """A table has few columns beside its rows, and they often differ in kind or are numbered as columns are."""
    length = next(iter(arrays.values())).shape[0]
    if len({array.dtype.kind for array in arrays.values()}) > 1 or length < 2:
        return False
    if all(_COLUMN_NAME.fullmatch(path) for path in arrays):
        return False
    if len(arrays) > _MOST_COLUMNS and length <= _WIDEST_EMBEDDING:
        return True
    return len(arrays) > length or (len(arrays) >= _MANY_ITEMS and _is_embedding_width(length))


def _is_embedding_width(length: int) -> bool:
    return length % 64 == 0 and length <= _WIDEST_EMBEDDING
