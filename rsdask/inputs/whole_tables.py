"""An input as the tables that it consists of, before any column is chosen; and texts that come as a Python object."""

import os
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from rsdask.errors import InputError
from rsdask.inputs.arrays.reader import Matrix
from rsdask.inputs.content import open_file, open_object
from rsdask.inputs.formats import detect_format
from rsdask.inputs.listing import data_files
from rsdask.inputs.location import Location, paths_in, reading_errors
from rsdask.inputs.options import SUFFIXES, ReadOptions

if TYPE_CHECKING:
    from rsdask.inputs.tables.table import Table

_LIKE_PATH = re.compile(
    rf"\w+://\S+|\S*[/*]\S*|.*({'|'.join(map(re.escape, SUFFIXES))})(\.\w{{2,4}})?/?", re.IGNORECASE
)
_NUMBERS = re.compile(r"\W*\d[\W\deE]*")  # such as a vector written out
_JUDGED_ITEMS = 100


def as_texts(data: Any, options: ReadOptions) -> tuple[Any, ReadOptions]:
    """A list, array or series of strings, as a table with its column named. A list of mostly paths stays as it is."""
    is_list = isinstance(data, list | tuple)
    if not (is_list or getattr(data, "ndim", 0) == 1) or hasattr(data, "dask"):
        return data, options
    first = list(getattr(data, "iloc", data)[:_JUDGED_ITEMS])
    words = [item for item in first if type(item).__name__ not in ("NoneType", "float", "NAType")]
    if not words or not all(isinstance(item, str) for item in words):
        return data, options
    if not options.text and 2 * sum(bool(_NUMBERS.fullmatch(one)) for one in words) > len(words):
        return data, options
    if is_list and 2 * sum(bool(_LIKE_PATH.fullmatch(one)) or os.path.exists(one) for one in words) >= len(words):
        return data, options
    table = data.to_frame("text") if hasattr(data, "iloc") else {"text": data}
    return table, replace(options, text="text")


class Tables:
    """The files of an input, or the object. cure : for one that is an array.

    openers : each gives a table, or None if it has no rows. are_public : other processes can call them.
    """

    def __init__(self, data: Any, options: ReadOptions, cure: str) -> None:
        self.openers: list[Callable[[], Table | None]]
        if paths := paths_in(data):
            files = data_files(paths)
            self.openers = [partial(_of_file, file, options, cure, len(files) > 1) for file in files]
            self.are_public = all(file.is_public for file in files)
        else:
            table = _of_object(data, options, cure)
            self.openers, self.are_public = [lambda: table], False

    def __iter__(self) -> Iterator["Table"]:
        return (table for open_table in self.openers if (table := open_table()) is not None)


def _of_file(file: Location, options: ReadOptions, cure: str, may_be_empty: bool) -> "Table | None":
    try:
        is_json = (options.format or detect_format(file.reopened())) == "jsonl"
        # Unless columns are chosen, JSON with numbers under a late key is refused.
        return _table(open_file(file.reopened(), replace(options, columns=("1",)) if is_json else options), cure)
    except InputError as error:
        if may_be_empty and error.kind == "no-rows":
            return None
        raise


def _of_object(data: Any, options: ReadOptions, cure: str) -> "Table":
    import pyarrow as pa

    from rsdask.inputs.tables.cells import from_objects

    with reading_errors("The table"):
        if isinstance(data, dict):
            data = pa.table({str(name): from_objects(values) for name, values in data.items()})
        return _table(open_object(data, options), cure)


def _table(content: "Matrix | Table", cure: str) -> "Table":
    if isinstance(content, Matrix):
        raise InputError(f"{content.name} is an array, not a table with columns of its own.", cure, kind="no-table")
    return content
