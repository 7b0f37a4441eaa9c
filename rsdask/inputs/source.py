"""What a format's reader hands to validation, and what validation hands to the rest of rsdask."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

if TYPE_CHECKING:
    import pyarrow as pa


@dataclass(frozen=True)
class Batch:
    """Consecutive rows of an input.

    values : the kept rows, shape (n_kept, n_features), a NumPy array or a SciPy CSR array. Every batch of a
        source has the same dtype and width.
    ids : one string for each input row, dropped ones included; None if rows go by position.
    kept : bool, one for each input row; None if every row of this batch is kept.
    """

    values: Any
    ids: "pa.Array | None" = None
    kept: np.ndarray | None = None


@dataclass(frozen=True)
class Reading:
    """What was read, as plain data: shown to the user, kept in the store and used to read new rows alike."""

    format: str
    columns: list[str] | None = None  # one name for each feature
    id_column: str | None = None
    left_out: dict[str, str] = field(default_factory=dict)  # column -> why
    medians: list[float] | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    array: str | None = None  # which of a file's arrays or sheets


class Rows(Protocol):
    """Dense rows that can be read by range. Picklable, so that tasks can carry them."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def read(self, start: int, stop: int) -> np.ndarray:
        """Rows start..stop, C-ordered, in native byte order."""


class Source(Protocol):
    """An opened input of vectors."""

    @property
    def name(self) -> str:
        """For messages and the store; holds no credentials."""

    @property
    def sparse(self) -> bool: ...

    @property
    def reference(self) -> dict[str, Any] | None:
        """Plain data from which `open_reference` gives `Rows` in any process; None unless readable in place."""

    def estimate(self) -> tuple[int, int, np.dtype]:
        """Rows, features and dtype without a full read; the rows are a guess for text."""

    def batches(self, max_bytes: int) -> Iterator[Batch]:
        """All rows in order, holding about `max_bytes` at most. May be called again."""

    def reading(self) -> Reading:
        """Complete after one full pass, or at once if there is a reference."""


@dataclass(frozen=True)
class RawBatch:
    """Consecutive rows, not yet checked.

    values : a NumPy array or a SciPy CSR array, with NaN for missing values. Where the reader's dtype has no
        NaN, a block that needs one comes in a floating type.
    place : says where a row of this block is in the input, such as "line 7 of a.csv".
    """

    values: Any
    ids: "pa.Array | None"
    place: Callable[[int], str]


class Reader(Protocol):
    @property
    def sparse(self) -> bool: ...

    @property
    def reference(self) -> dict[str, Any] | None: ...

    @property
    def width(self) -> int: ...

    @property
    def dtype(self) -> np.dtype: ...

    def estimate(self) -> tuple[int, int, np.dtype]: ...

    def blocks(self, max_bytes: int) -> Iterator[RawBatch]: ...

    def reading(self) -> Reading: ...


def numbered_rows(name: str, first: int) -> Callable[[int], str]:
    return lambda row: f"row {first + row} (counting from 0) of {name}"
