"""Choosing among the arrays of a file that holds several."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from rsdask.errors import InputError
from rsdask.inputs.arrays.rows import is_number
from rsdask.inputs.naming import argument, listed
from rsdask.inputs.options import ReadOptions
from rsdask.options import did_you_mean


@dataclass
class Catalog:
    """`arrays` maps paths to things with a shape and a dtype; nothing has been read from them yet.

    default : the array that the format itself calls the data.
    preferred : another, that the file says its own analysis used.
    row_names, column_names : for each array, the path of the array that names its rows or columns.
    unused : for each array, as in `Matrix`.
    """

    name: str
    format: str
    arrays: dict[str, Any]
    default: str | None = None
    row_names: dict[str, str] = field(default_factory=dict)
    column_names: dict[str, str] = field(default_factory=dict)
    unused: dict[str, dict[int, str]] = field(default_factory=dict)
    preferred: str | None = None

    def matrices(self) -> dict[str, Any]:
        """The arrays that could be the data."""
        return {
            path: array
            for path, array in self.arrays.items()
            if (len(array.shape) > 1 and is_number(array.dtype)) or (array.dtype.names and len(array.shape) == 1)
        }

    def is_table(self) -> bool:
        """Whether there are only columns of one length."""
        shapes = {tuple(array.shape) for array in self.arrays.values()}
        return not self.matrices() and len(self.arrays) > 1 and len(shapes) == 1 and len(shapes.pop()) == 1

    def choose(self, options: ReadOptions) -> str:
        if options.array is not None:
            return self.find(options.array, "--array", self.arrays, self.matrices() or self.arrays)
        numeric = {path: array for path, array in self.arrays.items() if array.shape and is_number(array.dtype)}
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
