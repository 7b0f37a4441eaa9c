"""What a format's reader hands to validation, and what validation hands to the rest of rsdask."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.location import Files, Location, map_files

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
    id_type: str | None = None  # the Arrow type of the ids, which are stored as text; None for text
    model: str | None = None  # that made the vectors, if a column says so
    as_is: bool = False
    table_options: dict[str, Any] = field(default_factory=dict)  # see `ReadOptions.of_table`
    text: dict[str, Any] | None = None  # the column that was embedded, and the model, revision and digest


# In place of a stored run's reading: every column of numbers is wanted, as in a matrix of distances.
UNJUDGED = Reading("unjudged")


class Rows(Protocol):
    """Dense rows that can be read by range. Picklable, so that tasks can carry them.

    Some have `granule_rows`: that many rows are decoded together, so a task should read at least as many, in order.
    """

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


RawBatches = Iterator[RawBatch]


@dataclass(frozen=True)
class Span:
    """Rows of one file; all of them if `stop` is None. groups : the row groups that hold just those rows."""

    start: int = 0
    stop: int | None = None
    groups: range | None = None
    is_first: bool = False  # the file is the first of its input


@dataclass(frozen=True)
class Granules:
    """The groups of rows, or the chunks, that a file decodes whole.

    runs : the rows in a group, and how many such groups follow one another.
    sliceable : reading may begin inside a group, as in an array.
    seekable : a group can be read without all before it; not so in a compressed file.
    """

    runs: tuple[tuple[int, int], ...]
    sliceable: bool = False
    seekable: bool = True

    @classmethod
    def of_groups(cls, lengths: list[int]) -> "Granules":
        return cls(tuple((length, len(list(same))) for length, same in groupby(lengths)))

    @classmethod
    def of_chunks(cls, n_rows: int, chunk_rows: int) -> "Granules":
        runs = (chunk_rows, n_rows // chunk_rows), (n_rows % chunk_rows, 1)
        return cls(tuple(run for run in runs if all(run)), sliceable=True)

    @classmethod
    def whole(cls, n_rows: int) -> "Granules":
        return cls(((n_rows, 1),), seekable=False)

    @property
    def n_rows(self) -> int:
        return sum(length * count for length, count in self.runs)

    @property
    def largest(self) -> int:
        return max((length for length, _ in self.runs), default=1)

    def around(self, start: int, stop: int) -> Span:
        """The least span of whole groups that holds these rows."""
        (first, first_row, _), (last, _, end_row) = self._group_of(start), self._group_of(stop - 1)
        return Span(first_row, end_row, range(first, last + 1) if self.seekable else None)

    def _group_of(self, row: int) -> tuple[int, int, int]:
        group = start = 0
        for length, count in self.runs:
            if row < start + length * count:
                before = (row - start) // length
                return group + before, start + before * length, start + (before + 1) * length
            group, start = group + count, start + length * count
        raise IndexError(row)


@dataclass
class Findings:
    """What some rows of a table showed, to be judged once all are read.

    numbers, filled, first_words : by watched column.
    models : the first two that a column names. n_first_id : the rows that have the first row's id.
    odd_ids : some do not fit the type of the first.
    """

    wants_ids: bool = True
    notes: dict[str, None] = field(default_factory=dict)
    numbers: Counter[str] = field(default_factory=Counter)
    filled: Counter[str] = field(default_factory=Counter)
    first_words: dict[str, Exception] = field(default_factory=dict)
    models: list[str] = field(default_factory=list)
    n_first_id: int = 0
    odd_ids: bool = False

    def add(self, later: "Findings") -> None:
        self.notes |= later.notes
        self.numbers.update(later.numbers)
        self.filled.update(later.filled)
        self.first_words = later.first_words | self.first_words
        self.models = list(dict.fromkeys(self.models + later.models))[:2]
        self.n_first_id += later.n_first_id
        self.odd_ids |= later.odd_ids


class Decoder(Protocol):
    """What was decided from an input's first file, as a value that a task can carry."""

    def blocks(self, content: Any, span: Span, max_bytes: int, threads: int | None, findings: Findings) -> RawBatches:
        """The rows of a span of what `open_file` gave. threads : None for every core."""

    def to_json(self) -> dict[str, Any]:
        """Enough to read the values again, though not the ids."""


class Reader(ABC):
    """Unchecked rows. `files` are those of the input, if it has any; all but the first are opened when needed."""

    first: Any
    files: Files | None
    decoder: Decoder
    sparse: bool
    width: int
    dtype: np.dtype
    reference: dict[str, Any] | None = None
    is_table = False  # the features are separate columns, not an array or a column of vectors

    @abstractmethod
    def reading(self) -> Reading: ...

    @abstractmethod
    def sample(self, needed: bool) -> Any:
        """The first rows, with NaN where unknown; None if they cost much to read and are not `needed`."""

    @abstractmethod
    def granules_of(self, content: Any) -> Granules | None:
        """None where the rows cannot be counted without reading them."""

    @cached_property
    def granules(self) -> list[Granules | None]:
        """For each file."""
        first, files = self.granules_of(self.first), self.files
        if files is None or first is None:
            return [first] * (len(files.locations) if files else 1)

        def of_file(file: Location) -> Granules | None:
            found = first if file is files.locations[0] else self.granules_of(files.open(file, False))
            return Granules.whole(found.n_rows) if found and file.is_read_whole() else found

        return map_files(of_file, files.locations)

    def estimate(self) -> tuple[int, int, np.dtype]:
        return sum(one.n_rows for one in self.granules if one), self.width, self.dtype

    def blocks(self, max_bytes: int) -> RawBatches:
        findings, files = Findings(), self.files
        yield from self.decoder.blocks(self.first, Span(is_first=True), max_bytes, None, findings)
        for content in (files.open.again(file, False) for file in files.locations[1:]) if files else ():
            yield from self.decoder.blocks(content, Span(), max_bytes, None, findings)
        self.conclude(findings)

    def whole(self, convert: Callable[[Any], Any] = lambda values: values) -> tuple[Any, list[str] | None]:
        """All rows in one array, dense or CSR, with their ids if they have any. convert : for each block's values."""
        from scipy import sparse

        blocks: list[Any] = []
        ids: list[str] = []
        for block in self.blocks(2**24):
            blocks.append(convert(block.values))
            ids += [] if block.ids is None else block.ids.to_pylist()
        if not blocks:
            raise InputError(f"{self.first.name} has no rows.", kind="no-rows")
        return sparse.vstack(blocks, "csr") if sparse.issparse(blocks[0]) else np.concatenate(blocks), ids or None

    def conclude(self, findings: Findings) -> None:  # noqa: B027 (arrays leave nothing to judge)
        """Judge what the decoder found in all rows."""


def numbered_rows(name: str, first: int) -> Callable[[int], str]:
    return lambda row: f"row {first + row} (counting from 0) of {name}"
