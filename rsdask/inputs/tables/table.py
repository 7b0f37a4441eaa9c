"""What every kind of table offers to the one reader of tables."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from rsdask.inputs.arrow_arrays import Piece, is_list, list_lengths, pc, plain
from rsdask.inputs.location import reading_errors
from rsdask.inputs.naming import Columns, unique_names
from rsdask.inputs.tables.cells import is_vector_struct
from rsdask.inputs.text.fields import SAMPLE_ROWS
from rsdask.inputs.text.numbers import NumberStyle, detect_style

SAMPLE_CELLS = 100_000
# The stored columns that an inner one comes from, and a call that takes their slices and the first row's number.
_Recipe = tuple[list[int], Callable[[list[pa.Array], int], pa.Array]]
Parts = Iterator[Callable[[], Piece]]


class Table(ABC):
    """One file, sheet or frame.

    names : the columns' headers as written; they may be empty or repeat. stored : the same, without the `inner` ones.
    typed : the format declares types, so text is not expected to hold numbers.
    declared : column -> why its declared type rules it out by default.
    inner : columns that are not stored as such, but found inside others or made from the index. They come last.
    index : the column that the format marks as the names of rows.
    key : which of its file's sheets or arrays this is.
    groups, first_row : in a `span`, the row groups to read and the number of their first row.
    row_bytes : the size of a row's wanted columns, if known, which spares `parts` a look at the head.
    memory_bytes : what open columns and fetched bytes may take, beside the pieces.
    """

    format: str
    names: list[str]
    stored: list[str]
    _head: list[pa.Array]
    has_header = True
    typed = False
    delimiter: str | None = None
    inner = range(0)
    index: int | None = None
    key: str | None = None
    may_have_totals = False
    groups: range | None = None
    first_row = 0
    row_bytes: float | None = None
    memory_bytes = 2**27
    _has_plain_index = False

    def __init__(self, name: str) -> None:
        self.name = name
        self.declared: dict[int, str] = {}
        self.notes: list[str] = []
        self._recipes: dict[int, _Recipe] = {}

    @property
    def columns(self) -> Columns:
        return Columns(unique_names(self.names), self.name)

    def head(self) -> list[pa.Array]:
        """Every column's first rows."""
        return self._head

    def head_row_bytes(self, wanted: Collection[int]) -> float:
        return sum(self.head()[at].nbytes for at in wanted) / max(1, len(self.head()[0])) + len(wanted)

    @abstractmethod
    def estimate_rows(self) -> int: ...

    def row_groups(self) -> list[int] | None:
        """The rows in each group that can be read without the others; None if the table is only read whole."""
        return None

    def number_rows(self, id_column: str | None) -> None:
        """If the ids are an index, add the plain one, 0, 1, 2, ..., that pandas left unsaved."""
        if id_column == "index" and "index" not in self.names and self._has_plain_index and self.index is None:
            self.index = self._add("index", [0], partial(counted_rows, 0, 1))

    def span(self, groups: range | None, first_row: int) -> "Table":
        """The same table, whose `parts` give only these of its row groups, or all for None."""
        span = copy.copy(self)
        span.groups, span.first_row = groups, first_row
        return span

    @abstractmethod
    def parts(self, max_bytes: int, wanted: Collection[int], numeric: Collection[int] = (), mark: str = ".") -> Parts:
        """Calls that each give the next piece of about `max_bytes`, and may run at the same time.

        Columns in `numeric`, whose decimal mark is `mark`, may come already parsed, as float64.
        """

    def pieces(self, max_bytes: int, wanted: Collection[int]) -> Iterator[Piece]:
        with reading_errors(self.name):
            yield from (parse() for parse in self.parts(max_bytes, wanted))

    def number_style(self, units: dict[int, str], decimal: str | None, earlier: NumberStyle | None) -> NumberStyle:
        """That of some columns of numbers, each with its unit."""
        texts = ((cells, unit) for at, unit in units.items() if (cells := plain(self.head()[at])).type == pa.string())
        numbers = (cell.replace(unit, "", 1) for cells, unit in texts for cell in cells.to_pylist() if cell)
        return detect_style(numbers, self.delimiter, decimal, self.name, earlier)

    def adopt_fields(self, types: Sequence[pa.DataType]) -> None:
        """Make an inner column of each field in the stored columns, at any depth."""
        for column, (name, kind) in enumerate(zip(self.stored, types, strict=True)):
            for path in filter(None, _paths(kind)):
                self._add(".".join((name, *path)), [column], partial(_field_of, path))

    def _add(self, name: str, sources: list[int], make: Callable[[list[pa.Array], int], pa.Array]) -> int:
        self._recipes[len(self.names)] = sources, make
        self.names.append(name)
        self.inner = range(len(self.stored), len(self.names))
        self.__dict__.pop("_head", None)
        return self.inner[-1]

    def _sources(self, wanted: Collection[int]) -> list[int]:
        """The stored columns that these are, or come from."""
        return sorted({at for index in wanted for at in (self._recipes[index][0] if index in self.inner else [index])})

    def _with_inner(self, stored: dict[int, pa.Array], wanted: Collection[int], first_row: int = 0) -> list[Any]:
        """A list as long as `names`, with None for the columns that are not at hand."""
        recipes = ((at, *self._recipes[at]) for at in self.inner if at in wanted)
        found = stored | {at: make([stored[one] for one in sources], first_row) for at, sources, make in recipes}
        return [found.get(at) for at in range(len(self.names))]


def sample_rows(width: int) -> int:
    return min(SAMPLE_ROWS, max(10, SAMPLE_CELLS // max(1, width)))


def _paths(kind: pa.DataType) -> Iterator[tuple[str, ...]]:
    while is_list(kind := getattr(kind, "storage_type", kind)):
        kind = kind.value_type
    if not pa.types.is_struct(kind) or is_vector_struct(kind) or {"indices", "values"} <= set(kind.names):
        yield ()
        return
    for field in kind:
        yield from ((field.name, *path) for path in _paths(field.type))


def _field_of(path: tuple[str, ...], columns: list[pa.Array], first_row: int) -> pa.Array:
    """A list on the way must hold one record a row, as APIs return them. If it holds more, it is given as it is."""
    (column,) = columns
    for name in path:
        while is_list((column := plain(column)).type):
            lengths = list_lengths(column)
            if lengths.max(initial=0) > 1:
                return column
            column = column.flatten().take(pa.array(np.cumsum(lengths) - 1, mask=lengths == 0))
        if not pa.types.is_struct(column.type) or name not in column.type.names:
            return pa.nulls(len(column)) if column.null_count == len(column) or column.type.num_fields else column
        column = pc.struct_field(column, [column.type.names.index(name)])
    return column


def counted_rows(start: int, step: int, columns: list[pa.Array], first_row: int) -> pa.Array:
    return pa.array(start + step * np.arange(first_row, first_row + len(columns[0])))
