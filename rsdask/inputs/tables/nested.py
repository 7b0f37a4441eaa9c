"""What lies inside nested columns: fields at any depth, Spark's vectors, and signs of vectors that cannot be read."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from rsdask.inputs.arrow_arrays import is_list, plain, to_mask, to_numpy

SPARK_FIELDS = ("type", "size", "indices", "values")
FEWEST_VALUES = 8  # fewer numbers than this, in an unusual form, are seldom a vector
_LONGEST_DIGEST = 64
_VECTOR_NAME = re.compile(r"emb(ed|s?\b|_)|vec(tor)?s?(\b|_)|features?$", re.IGNORECASE)
_FRACTION = re.compile(r"-?[0-9]*[.,][0-9]+(?:[eE][-+]?[0-9]+)?")
_BASE64 = re.compile(r"(?=.*[G-Zg-z])[A-Za-z0-9+/]{32,}={0,2}")


class Field(NamedTuple):
    """A field inside the column at position `column`. `path` names a field of each struct on the way."""

    name: str
    column: int
    path: tuple[str, ...]


def inner_fields(names: Sequence[str], types: Sequence[pa.DataType]) -> list[Field]:
    return [
        Field(".".join((name, *path)), column, path)
        for column, (name, kind) in enumerate(zip(names, types, strict=True))
        for path in _paths(kind)
        if path
    ]


def _paths(kind: pa.DataType) -> Iterator[tuple[str, ...]]:
    while is_list(kind := getattr(kind, "storage_type", kind)):
        kind = kind.value_type
    if not pa.types.is_struct(kind) or is_vector_struct(kind) or {"indices", "values"} <= set(kind.names):
        yield ()
        return
    for field in kind:
        yield from ((field.name, *path) for path in _paths(field.type))


def field_of(column: pa.Array, path: tuple[str, ...]) -> pa.Array:
    """A list on the way must hold one record a row, as APIs return them. If it holds more, it is given as it is."""
    import pyarrow.compute as pc

    for name in path:
        while is_list((column := plain(column)).type):
            lengths = np.nan_to_num(to_numpy(pc.list_value_length(column))).astype(np.int64)
            if lengths.max(initial=0) > 1:
                return column
            column = column.flatten().take(pa.array(np.cumsum(lengths) - 1, mask=lengths == 0))
        if not pa.types.is_struct(column.type) or name not in column.type.names:
            return pa.nulls(len(column)) if column.null_count == len(column) or column.type.num_fields else column
        column = pc.struct_field(column, [column.type.names.index(name)])
    return column


def is_spark_vector(kind: pa.DataType) -> bool:
    return pa.types.is_struct(kind) and {"size", "indices", "values"} <= set(kind.names) <= set(SPARK_FIELDS)


def is_vector_struct(kind: pa.DataType) -> bool:
    """Spark's vector, or a struct with a floating field for each dimension."""
    if not pa.types.is_struct(kind):
        return False
    return is_spark_vector(kind) or (len(kind) >= FEWEST_VALUES and all(pa.types.is_floating(f.type) for f in kind))


class SparkVectors:
    """A column of Spark's vectors, of which each is dense or sparse. sizes : 0 where one is absent."""

    def __init__(self, column: pa.Array) -> None:
        import pyarrow.compute as pc

        size = pc.struct_field(column, "size").cast(pa.int64())
        indices = plain(pc.struct_field(column, "indices").cast(pa.list_(pa.int64())))
        values = plain(pc.struct_field(column, "values").cast(pa.list_(pa.float64())))
        self.counts, self._n_indices = (
            np.nan_to_num(to_numpy(pc.list_value_length(lists))).astype(np.int64) for lists in (values, indices)
        )
        self.is_sparse = ~np.isnan(to_numpy(size)) & to_mask(indices.is_valid())
        self.sizes = np.where(self.is_sparse, np.nan_to_num(to_numpy(size)), self.counts).astype(np.int64)
        self._indices, self._values = to_numpy(indices.flatten()), to_numpy(values.flatten())

    def first_fault(self) -> int | None:
        """The first row whose indices do not fit its values or its size."""
        faulty = self._n_indices != self.counts * self.is_sparse
        rows = np.repeat(np.arange(len(faulty)), self._n_indices)
        faulty[rows[~((self._indices >= 0) & (self._indices < self.sizes[rows]))]] = True
        return int(faulty.argmax()) if faulty.any() else None

    def rows(self, width: int, sparse: bool) -> Any:
        starts = np.cumsum(self.counts) - self.counts
        rows = np.repeat(np.arange(len(starts)), self.counts)
        columns = np.arange(len(rows)) - starts[rows]
        columns[self.is_sparse[rows]] = self._indices
        absent = np.flatnonzero(self.sizes == 0)
        if sparse:
            from scipy.sparse import csr_array

            values = np.concatenate([self._values, np.full(len(absent), np.nan)])
            places = np.concatenate([rows, absent]), np.concatenate([columns, np.zeros_like(absent)])
            return csr_array((values, places), (len(starts), width))
        dense = np.zeros((len(starts), width))
        dense[rows, columns], dense[absent] = self._values, np.nan
        return dense


def unread_vectors(name: str, sample: pa.Array) -> str | None:
    """What a column that gave no numbers holds, if that may well be vectors; with how to make them readable."""
    cells = plain(sample).drop_null()
    if not len(cells):
        return None
    if pa.types.is_nested(cells.type):
        is_sparse = pa.types.is_struct(cells.type) and {"indices", "values"} <= set(cells.type.names)
        if is_sparse or pa.types.is_map(cells.type) and pa.types.is_integer(cells.type.key_type):  # noqa: RUF021
            return "indices and values, but no length. Save them as a SciPy sparse .npz"
        first = cells[:30].to_pylist()
        if _n_floats(first) >= FEWEST_VALUES * len(first):
            return "many numbers, but not as one list in each row. Save one vector in each row, as a list"
        return None
    first = [cell for cell in cells[:30].to_pylist() if isinstance(cell, str | bytes) and cell]
    if first and isinstance(first[0], bytes) and _are_packed(name, first):
        return "bytes that do not say their type. Unpack them into lists, as with numpy.frombuffer(cell, 'float32')"
    if not first or isinstance(first[0], bytes):
        return None
    if all(_BASE64.fullmatch(cell) and len(cell) % 4 == 0 for cell in first):
        import base64

        if _are_packed(name, [base64.b64decode(cell) for cell in first]):
            return (
                "base64 that does not say its type. Unpack it into lists, as with "
                "numpy.frombuffer(base64.b64decode(cell), 'float32')"
            )
    if 2 * sum(map(_is_mostly_numbers, first)) > len(first):
        return "many numbers, as text in an unknown form. Write each vector as [0.1, 0.2, ...]"
    return None


def _n_floats(value: Any) -> int:
    if isinstance(value, dict | list | tuple):
        return sum(map(_n_floats, value.values() if isinstance(value, dict) else value))
    return isinstance(value, float)


def _are_packed(name: str, cells: list[bytes]) -> bool:
    """Unlike images, vectors have one length; unlike digests, they are long or read as modest numbers."""
    length = len(cells[0])
    if _VECTOR_NAME.search(name):
        return length >= FEWEST_VALUES
    if any(len(cell) != length for cell in cells) or length < FEWEST_VALUES:
        return False
    if length > _LONGEST_DIGEST:
        return True
    sizes = (np.abs(np.frombuffer(b"".join(cells), f"<f{size}")) for size in (4, 8) if length % size == 0)
    with np.errstate(invalid="ignore"):
        return any(size.any() and ((size == 0) | ((size > 1e-12) & (size < 1e6))).all() for size in sizes)


def _is_mostly_numbers(cell: str) -> bool:
    found = _FRACTION.findall(cell)
    if re.fullmatch(r"\(\d+,\s*\[[\d, ]*\],\s*\[.*\]\)", cell):  # as Spark prints a sparse vector
        return True
    return len(found) >= FEWEST_VALUES and 2 * sum(map(len, found)) > len(cell)
