"""Open whatever a user gives as a matrix of distances."""

import math
import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.arrays.reader import ArrayReader
from rsdask.inputs.arrays.rows import SlicedRows, working_dtype
from rsdask.inputs.formats import detect_format
from rsdask.inputs.listing import list_files
from rsdask.inputs.matrices.checks import not_square
from rsdask.inputs.matrices.dense import DenseMatrix, condensed_matrix, labelled_matrix
from rsdask.inputs.matrices.sparse import SparseMatrix, open_matrix_market
from rsdask.inputs.opening import open_reader
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.source import Reader, Reading
from rsdask.options import flag

_BLOCK_BYTES = 2**24


def open_matrix(data: Any, options: ReadOptions) -> DenseMatrix | SparseMatrix:
    matrix = _open_matrix(data, options)
    return replace(matrix, reading=replace(matrix.reading, as_is=options.as_is))


def _open_matrix(data: Any, options: ReadOptions) -> DenseMatrix | SparseMatrix:
    for option in ("exclude", "columns", "missing"):
        if getattr(options, option) != getattr(ReadOptions(), option):
            raise InputError(f"{flag(option)} does not apply to a distance matrix, which is read whole; leave it out.")
    name = "the matrix"
    if isinstance(data, str | os.PathLike):
        files = list_files(data)
        name = files[0].name if len(files) == 1 else f"{files[0].name} and {len(files) - 1} more"
        format_name = (options.format or detect_format(files[0])) if len(files) == 1 else None
        if format_name == "mtx":
            data = open_matrix_market(files[0], options)
            if isinstance(data, SparseMatrix):
                return _checked_shape(data)
        elif format_name == "csv":
            from rsdask.inputs.matrices.text import open_text_matrix

            return open_text_matrix(files[0], options)
    elif hasattr(data, "tocsr"):
        return _checked_shape(SparseMatrix(name, data.shape, data.nnz, Reading("sparse"), lambda: (data, None)))
    elif hasattr(data, "iloc") and not hasattr(data, "dask") and _is_numeric_frame(data) and not options.id_column:
        return _from_frame(data, name, options)
    reader = open_reader(data, options)
    if reader.sparse:
        return _checked_shape(_from_sparse_reader(reader, name))
    return _from_reader(reader, name, options)


def _check_square(name: str, n_rows: int, n_columns: int) -> None:
    if n_rows == 0:
        raise InputError(f"{name} has no rows.", kind="no-rows")
    if n_rows != n_columns:
        raise not_square(name, n_rows, n_columns)


def _checked_shape(matrix: SparseMatrix) -> SparseMatrix:
    if len(matrix.shape) != 2:
        raise InputError(
            f"{matrix.name} is not square: its shape is {matrix.shape}.", "A sparse matrix needs two axes."
        )
    _check_square(matrix.name, *matrix.shape)
    return matrix


def _is_numeric_frame(frame: Any) -> bool:
    return frame.ndim == 2 and all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in frame.dtypes)


def _from_frame(frame: Any, name: str, options: ReadOptions) -> DenseMatrix:
    _check_square(name, *frame.shape)
    values = frame.to_numpy()
    values = values.astype(working_dtype(values.dtype, name), copy=False)
    positions = list(map(str, range(len(frame))))
    rows, columns = (None if (names := list(map(str, axis))) == positions else names for axis in frame.axes)
    reading = Reading("pandas", columns or (positions if rows else None))
    return labelled_matrix(name, values.dtype, reading, lambda size: iter([values]), len(frame), rows, options)


def _from_reader(reader: Reader, name: str, options: ReadOptions) -> DenseMatrix:
    n_rows, n_columns, dtype = reader.estimate()
    rows = reader.first.rows if isinstance(reader, ArrayReader) else None
    if rows is not None and len(rows.stored_shape) > 2:
        raise InputError(f"{name} is not square: its shape is {rows.stored_shape}.", "Give one matrix.")
    ids: list[str] = []
    if not isinstance(reader, ArrayReader) or reader.first.ids is not None or reader.reading().id_column:
        n_rows = 0  # a table's length was a guess
        for block in reader.blocks(_BLOCK_BYTES):
            n_rows, dtype = n_rows + len(block.values), np.result_type(dtype, block.values.dtype)
            ids += [] if block.ids is None else block.ids.to_pylist()

    def blocks(max_bytes: int) -> Iterator[np.ndarray]:
        if isinstance(rows, SlicedRows) and rows.shape == (n_rows, n_rows) and hasattr(rows.array, "nchunks"):
            yield from _zarr_blocks(rows, max_bytes)
            return
        for block in reader.blocks(max_bytes):
            if block.values.dtype != dtype and np.isnan(block.values).any():
                raise InputError(f"{name} has NaN or missing entries.", "Fill in every distance.")
            yield block.values

    is_list = n_columns == 1 and n_rows > 1 if rows is None else len(rows.stored_shape) == 1 and n_rows > 0
    if is_list:
        return condensed_matrix(name, dtype, replace(reader.reading(), notes=[]), blocks, n_rows)
    _check_square(name, n_rows, n_columns)
    return labelled_matrix(name, dtype, reader.reading(), blocks, n_rows, ids or None, options)


def _zarr_blocks(rows: SlicedRows, max_bytes: int) -> Iterator[np.ndarray]:
    """A chunk is decoded whole, so blocks are as tall as chunks if they fit."""
    n_rows, height, itemsize = rows.shape[0], rows.chunk_rows, rows.dtype.itemsize
    height *= max(1, _BLOCK_BYTES // (height * n_rows * itemsize))
    step = math.ceil(height / math.ceil(height * n_rows * itemsize / max_bytes))
    for top in range(0, n_rows, height):
        for start in range(top, min(top + height, n_rows), step):
            yield rows.read(start, min(start + step, top + height, n_rows))


def _from_sparse_reader(reader: Reader, name: str) -> SparseMatrix:
    from scipy import sparse

    def load() -> tuple[Any, list[str] | None]:
        blocks = list(reader.blocks(_BLOCK_BYTES))
        ids = [name for block in blocks if block.ids is not None for name in block.ids.to_pylist()]
        return sparse.vstack([block.values for block in blocks], format="csr"), ids or None

    n_rows, n_columns, _ = reader.estimate()
    _check_square(name, n_rows, n_columns)
    n_entries = sum(block.values.nnz for block in reader.blocks(_BLOCK_BYTES))
    return SparseMatrix(name, (n_rows, n_columns), n_entries, replace(reader.reading(), columns=None), load)
