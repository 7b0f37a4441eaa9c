"""What every kind of table offers to the one reader of tables."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator

import pyarrow as pa

from rsdask.inputs.arrow_arrays import Piece
from rsdask.inputs.text.fields import SAMPLE_ROWS

SAMPLE_CELLS = 100_000


class Table(ABC):
    """One file, sheet or frame.

    names : the columns' headers as written; they may be empty or repeat.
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
    name: str
    names: list[str]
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

    def __init__(self) -> None:
        self.declared: dict[int, str] = {}
        self.notes: list[str] = []

    @abstractmethod
    def head(self) -> list[pa.Array]:
        """Every column's first rows."""

    @abstractmethod
    def estimate_rows(self) -> int: ...

    def row_groups(self) -> list[int] | None:
        """The rows in each group that can be read without the others; None if the table is only read whole."""
        return None

    def number_rows(self, name: str) -> None:
        """Add the plain index 0, 1, 2, ... that pandas left unsaved, if this is a table that pandas saved."""
        return None

    def span(self, groups: range | None, first_row: int) -> "Table":
        """The same table, whose `parts` give only these of its row groups, or all for None."""
        span = copy.copy(self)
        span.groups, span.first_row = groups, first_row
        return span

    @abstractmethod
    def parts(
        self, max_bytes: int, wanted: Collection[int], numeric: Collection[int] = (), decimal: str = "."
    ) -> Iterator[Callable[[], Piece]]:
        """Calls that each give the next piece of about `max_bytes`, and may run at the same time.

        Columns in `numeric` may come already parsed, as float64.
        """


def sample_rows(width: int) -> int:
    return min(SAMPLE_ROWS, max(10, SAMPLE_CELLS // max(1, width)))
