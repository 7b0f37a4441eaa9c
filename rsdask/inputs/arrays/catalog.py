"""The arrays of a file or an object, and choosing the one that holds the data."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.arrays.absent import require_chunks
from rsdask.inputs.arrays.reader import Matrix
from rsdask.inputs.arrays.rows import SlicedRows, is_bare_pair, is_real
from rsdask.inputs.arrays.sparse import SparseInput
from rsdask.inputs.location import Location, libraries_of
from rsdask.inputs.naming import argument, listed
from rsdask.inputs.options import ReadOptions
from rsdask.options import did_you_mean

if TYPE_CHECKING:
    from rsdask.inputs.tables.table import Table


@dataclass
class Catalog:
    """`arrays` maps paths to things with a shape and a dtype, as yet unread. A lone array has the path "".

    default : the array that the format itself calls the data.
    preferred : another, that the file says its own analysis used.
    row_names, column_names : for each array, the path of the array that names its rows or columns.
    unused : for each array, as in `Matrix`. reference : likewise, for any of them.
    checked : as in `Location`.
    """

    name: str
    format: str
    arrays: dict[str, Any]
    default: str | None = None
    row_names: dict[str, str] = field(default_factory=dict)
    column_names: dict[str, str] = field(default_factory=dict)
    unused: dict[str, dict[int, str]] = field(default_factory=dict)
    preferred: str | None = None
    reference: dict[str, Any] | None = None
    checked: bool = False

    def name_of(self, path: str) -> str:
        return f"{path} in {self.name}" if path else self.name

    def require_written(self, paths: Iterable[str], options: ReadOptions) -> None:
        for path in () if self.checked else paths:
            array = self.arrays[path]
            for stored in getattr(array, "stored", [array]):
                is_part = isinstance(array, SparseInput) and hasattr(stored, "name")
                part = f"{stored.name.rpartition('/')[2]} of " if is_part else ""
                require_chunks(stored, part + self.name_of(path), options)

    def matrices(self) -> dict[str, Any]:
        """The arrays that could be the data."""
        return {
            path: array
            for path, array in self.arrays.items()
            if (len(array.shape) > 1 and is_real(array.dtype)) or (array.dtype.names and len(array.shape) == 1)
        }

    def is_table(self) -> bool:
        """Whether there are only columns of one length."""
        shapes = {tuple(array.shape) for array in self.arrays.values()}
        return not self.matrices() and len(self.arrays) > 1 and len(shapes) == 1 and len(shapes.pop()) == 1

    def choose(self, options: ReadOptions) -> str:
        if "" in self.arrays:
            refuse_array_option(options, self.name)
            return ""
        if options.array is not None:
            return self.find(options.array, "--array", self.arrays, self.matrices() or self.arrays)
        numeric = {path: array for path, array in self.arrays.items() if array.shape and is_real(array.dtype)}
        candidates = self.matrices() or numeric
        if self.preferred and not (options.as_is or options.columns or options.exclude):
            return self.preferred
        if self.default in self.arrays and (self.format == "AnnData" or len(candidates) > 1):
            return str(self.default)
        if not candidates:
            raise InputError(f"{self.name} holds no array of numbers. It has: {describe(self.arrays) or 'nothing'}.")
        if len(candidates) > 1:
            largest = max(candidates, key=lambda path: math.prod(candidates[path].shape))
            raise InputError(
                f"{self.name} holds several arrays: {describe(candidates)}.",
                f"Pick one, as with --array {argument(largest)}.",
            )
        (path, array), *_ = candidates.items()
        larger = {
            other: one for other, one in self.arrays.items() if math.prod(one.shape) > 16 * math.prod(array.shape)
        }
        if larger and math.prod(array.shape[1:]) <= 2:
            cause = f"The only matrix in {self.name}, {describe(candidates)}, is a sliver beside {describe(larger)}."
            options.doubt(cause, f"Save the vectors with a row for each, or confirm with --array {argument(path)}.")
        return path

    def find(self, wanted: str, flag: str, among: Mapping[str, Any], shown: Mapping[str, Any]) -> str:
        """The path that is `wanted`, or the only one that ends in it: "X_pca" finds "obsm/X_pca"."""
        path = wanted.strip("/")
        if path in among:
            return path
        ending = [known for known in among if f"/{known}".endswith((f"/{path}", "/" + path.replace(".", "/")))]
        ending = [known for known in ending if known in shown] or ending
        if len(ending) == 1:
            return ending[0]
        if ending:
            raise InputError(f"{flag} {wanted} could mean {listed(ending)} in {self.name}; give the whole path.")
        near = did_you_mean(path, [*shown, *(known.rpartition("/")[2] for known in shown)])
        raise InputError(
            f"{flag} names {wanted!r}, which is not in {self.name}.{near} It has: {describe(shown) or 'none'}.",
            kind="no-array",
        )


def describe(arrays: Mapping[str, Any]) -> str:
    return listed(
        (f"{path} ({' x '.join(f'{n:,}' for n in array.shape) or 'one value'})" for path, array in arrays.items()), 30
    )


def from_catalog(catalog: Catalog, options: ReadOptions, location: Location | None = None) -> "Matrix | Table":
    if options.array is None and catalog.is_table():
        catalog.require_written(catalog.arrays, options)
        return _as_table(catalog.arrays, catalog.name, catalog.format, next(iter(catalog.row_names.values()), None))
    key = catalog.choose(options)
    array, name = catalog.arrays[key], catalog.name_of(key)
    if array.dtype.names:
        catalog.require_written([key], options)
        table = _as_table(array, name, catalog.format)
        table.key = key or None
        return table
    rows = array if isinstance(array, SparseInput) else SlicedRows(array, name)
    matrix = Matrix(rows, name, catalog.format, key or None, reference=catalog.reference)
    if key:
        others = {path: other for path, other in catalog.matrices().items() if path != key}
        alternatives = f" --array picks another: {describe(others)}." if others and options.array is None else ""
        matrix.notes.append(f"The rows are those of {key}.{alternatives}")
    _add_names(matrix, catalog, key, options)
    matrix.unused = catalog.unused.get(key, {})
    if "zarr" in libraries_of(array):
        from rsdask.inputs.arrays.zarr_store import reference_to

        matrix.reference = reference_to(array, location)
    if is_bare_pair(array.dtype):
        matrix.notes.append(
            "The values are pairs of bytes without a type, as bfloat16 is saved, and were read as that."
        )
    catalog.require_written([key], options)
    return matrix


def _add_names(matrix: Matrix, catalog: Catalog, key: str, options: ReadOptions) -> None:
    n_rows, width = matrix.rows.shape
    path = catalog.column_names.get(key)
    if path is not None and tuple(catalog.arrays[path].shape) == (width,):
        names = np.asarray(catalog.arrays[path][:]).tolist()
        matrix.columns = [name.decode("utf-8", "replace") if isinstance(name, bytes) else str(name) for name in names]
    one_a_row = {
        path: array
        for path, array in catalog.arrays.items()
        if path != key and tuple(array.shape) == (n_rows,) and not path.startswith(("var/", "raw/var/"))
    }
    wanted, path = options.id_column, catalog.row_names.get(key)
    if wanted is not None:
        is_column = wanted not in one_a_row and (wanted.isdigit() or wanted in (matrix.columns or ()))
        path = None if is_column or not key else catalog.find(wanted, "--id-column", one_a_row, one_a_row)
    if path in one_a_row:
        matrix.ids, matrix.id_name = one_a_row[path], path
    elif wanted is None and one_a_row:
        matrix.notes.append(f"--id-column would name the rows by one of: {describe(one_a_row)}.")


def _as_table(arrays: Any, name: str, format_name: str, index: str | None = None) -> "Table":
    from rsdask.inputs.tables.columnar import ArraysTable

    return ArraysTable(arrays, name, format_name, index)


def refuse_array_option(options: ReadOptions, name: str) -> None:
    if options.array is not None:
        raise InputError(f"--array picks among several arrays, but {name} is just one; leave it out.")
