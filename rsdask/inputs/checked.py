"""A reader's rows made fit to cluster: nothing infinite, and missing values refused, dropped or filled."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.doubts import (
    DOUBTED_METRICS,
    MOST_ARRAY_COLUMNS,
    UNMEASURABLE,
    check_form,
    metric_doubt,
    shape_doubt,
    swamping_column,
    unmeasurable_rows,
)
from rsdask.inputs.medians import column_medians
from rsdask.inputs.naming import argument, listed, mention, positional
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.source import Batch, Findings, RawBatch, Reader, Reading
from rsdask.options import Options

_SCALED_METRICS = ("euclidean", "manhattan", "chebyshev", "cosine", "correlation")
_MEASURED_ROWS, _NARROWEST_EMBEDDING = 8, 64


@dataclass
class ReadCounts:
    """What checking some consecutive rows found.

    first_gap : its place and its column. lengths : a place where rows have length 1, and one where they have not.
    """

    n_rows: int = 0
    n_gapped_rows: int = 0
    n_unmeasurable: int = 0
    gaps: Counter[int] = field(default_factory=Counter)
    first_gap: tuple[str, int] | None = None
    lengths: dict[bool, str] = field(default_factory=dict)
    findings: Findings = field(default_factory=Findings)

    def add(self, later: "ReadCounts") -> None:
        self.lengths = later.lengths | self.lengths
        self.n_rows += later.n_rows
        self.n_gapped_rows += later.n_gapped_rows
        self.n_unmeasurable += later.n_unmeasurable
        self.gaps.update(later.gaps)
        self.first_gap = self.first_gap or later.first_gap
        self.findings.add(later.findings)


@dataclass(frozen=True)
class Checker:
    """Checks rows in any process.

    gaps : "refuse" stops giving rows but goes on counting; "drop"; "fill" with `medians`; or "keep", to be filled
        once the medians are known.
    metric : rows that it cannot measure are dropped too.
    """

    gaps: str
    medians: np.ndarray | None
    dtype: np.dtype
    columns: list[str] | None
    sparse: bool
    metric: str | None = None

    @property
    def keeps_rows(self) -> bool:
        """Whether the rows to cluster are those of the input, unchanged."""
        return self.gaps == "refuse"

    def check(self, blocks: Iterable[RawBatch], tally: ReadCounts) -> Iterator[Batch]:
        for block in blocks:
            values, kept = block.values, None
            if not values.shape[0]:
                continue
            rows, columns = self.find_gaps(block)
            if not self.sparse and (are_unit := _have_unit_length(values)) is not None:
                tally.lengths.setdefault(are_unit, block.place(0))
            tally.n_rows += values.shape[0]
            if len(rows):
                found, counts = np.unique(columns, return_counts=True)
                tally.gaps.update(dict(zip(found.tolist(), counts.tolist(), strict=True)))
                tally.n_gapped_rows += len(np.unique(rows))
                if self.gaps == "refuse" and tally.first_gap is None:
                    tally.first_gap = block.place(int(rows[0])), int(columns[0])
            if len(rows) and self.gaps == "drop":
                kept = np.ones(values.shape[0], bool)
                kept[rows] = False
                values = values[kept]
            elif len(rows) and self.medians is not None:
                values = values.astype(self.dtype)
                values[rows, columns] = self.medians[columns]
            if self.metric and values.shape[0] and (void := unmeasurable_rows(values, self.metric)).any():
                kept = np.ones(values.shape[0], bool) if kept is None else kept
                kept[np.flatnonzero(kept)[void]] = False
                values = values[~void]
                tally.n_unmeasurable += int(void.sum())
            if tally.first_gap is None:
                yield Batch(values.astype(self.dtype, copy=False), block.ids, kept)

    def column_name(self, index: int) -> str:
        return positional(index) if self.columns is None else self.columns[index]

    def find_gaps(self, block: RawBatch) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of a block's missing values."""
        entries = block.values.data if self.sparse else block.values
        if entries.dtype.kind != "f" or (finite := np.isfinite(entries)).all():
            return np.empty(0, np.intp), np.empty(0, np.intp)
        places = np.nonzero(~finite)
        if self.sparse:
            rows = np.searchsorted(block.values.indptr, places[0], side="right") - 1
            columns = block.values.indices[places]
        else:
            rows, columns = places
        if len(infinite := np.flatnonzero(np.isinf(entries[places]))):
            row, column = int(rows[infinite[0]]), self.column_name(int(columns[infinite[0]]))
            raise InputError(
                f"There is an infinite value at {block.place(row)}, in {mention(column)}.",
                "Distances need finite numbers: replace it, or make it a missing value and use --missing.",
            )
        return rows, columns


def _have_unit_length(values: np.ndarray) -> bool | None:
    """Of the first rows, if they may be embeddings and agree plainly."""
    if values.dtype.kind != "f" or len(values) < _MEASURED_ROWS or values.shape[1] < _NARROWEST_EMBEDDING:
        return None
    with np.errstate(over="ignore"):
        lengths = np.linalg.norm(values[:_MEASURED_ROWS].astype(np.float64), axis=1)
    gaps = np.abs(lengths - 1)
    return True if (gaps < 2e-3).all() else False if ((gaps > 0.05) & (lengths > 0)).all() else None


class CheckedSource:
    """A `Source`. `scale` is the run's, with "auto" decided.

    Where workers read it, they use its `checker`, and their tallies are given to `conclude_parts`.
    """

    def __init__(self, reader: Reader, name: str, options: ReadOptions, stored: Reading | None, under: Options) -> None:
        self._under = under
        check_form(name, reader.width, reader.sparse, options.missing, self._under)
        self.reader, self.name, self._options, self.sparse = reader, name, options, reader.sparse
        self._is_first_run = stored is None
        self._missing = options.missing
        self._medians = None
        self.weights: np.ndarray | None = None  # for the medians
        if stored is not None and stored.medians is not None and options.missing != "drop":
            self._missing, self._medians = "median", np.array(stored.medians)
        self._may_measure = stored is None and not self.sparse
        self.reference = reader.reference if self._missing == "error" else None
        self._dtype = np.result_type(reader.dtype, np.float32) if self._missing == "median" else reader.dtype
        self._notes: list[str] = []
        self._warnings: list[str] = []
        self.scale = "none" if self._under.scale == "auto" else self._under.scale
        self._scale_notes: list[str] = []
        if stored is None and not options.as_is:
            self._look()

    def _look(self) -> None:
        """Refuse rows that are no points under the metric, and scale columns whose units differ."""
        under, (n_rows, width, _) = self._under, self.reader.estimate()
        is_table = self.reader.is_table
        needed = n_rows == width or n_rows <= 4 or under.metric in DOUBTED_METRICS
        sample = self.reader.sample(needed) if needed or not self.sparse else None
        if sample is None or not sample.shape[0]:
            return
        if doubt := shape_doubt(self.name, sample, (n_rows, width), is_table) or metric_doubt(self.name, sample, under):
            self._options.doubt(*doubt)
        # The paper's method is left exactly as it is.
        may_scale = under.scale == "auto" and under.metric in _SCALED_METRICS and under.linkage != "midpoint"
        if may_scale and (is_table or width <= MOST_ARRAY_COLUMNS) and not self.sparse and sample.shape[1] == width:
            column = swamping_column(sample, self.reader.reading().columns if is_table else None)
            if column is not None:
                self.scale = "standard"
                self._scale_notes.append(
                    f"Every column is scaled to one standard deviation, or {mention(self.checker.column_name(column))} "
                    "would swamp the others. --scale none turns that off."
                )

    @property
    def checker(self) -> Checker:
        gaps = "drop" if self._missing == "drop" else "refuse"
        if self._missing == "median" and (self._medians is not None or self._may_measure):
            gaps = "keep" if self._medians is None else "fill"
        columns = self.reader.reading().columns
        # Scaling changes which rows are zero or constant.
        metric = str(self._under.metric) if gaps == "drop" and self.scale == "none" else None
        metric = metric if metric in UNMEASURABLE else None
        return Checker(gaps, self._medians, self._dtype, columns, self.sparse, metric)

    def estimate(self) -> tuple[int, int, np.dtype]:
        n_rows, width, _ = self.reader.estimate()
        return n_rows, width, self._dtype

    def reading(self) -> Reading:
        reading = self.reader.reading()
        return replace(
            reading,
            medians=None if self._medians is None else self._medians.tolist(),
            notes=reading.notes + self._scale_notes + self._notes,
            warnings=reading.warnings + self._warnings,
            as_is=self._options.as_is,
            table_options=self._options.of_table(),
        )

    def batches(self, max_bytes: int) -> Iterator[Batch]:
        width = self.reader.width
        if self._medians is not None and len(self._medians) != width:
            raise InputError(f"{self.name} has {width:,} columns, but the stored run had {len(self._medians):,}.")
        if self.checker.gaps == "keep":
            gapped = self.checker.check(self.reader.blocks(max_bytes // 2), tally := ReadCounts())
            medians = column_medians((batch.values for batch in gapped), width, self._dtype, max_bytes, self.weights)
            if tally.n_rows:
                self.set_medians(medians)
        tally = ReadCounts()
        yield from self.checker.check(self.reader.blocks(max_bytes), tally)
        self._conclude(tally)

    def _missing_error(self, tally: ReadCounts, place: str, column: int) -> InputError:
        name_of, gaps = self.checker.column_name, tally.gaps
        by_count = sorted(gaps, key=lambda index: (-gaps[index], index))
        worst = [f"{name_of(index)}: {gaps[index]:,}" for index in by_count[:8]]
        n_kept = tally.n_rows - tally.n_gapped_rows
        cure = f"--missing drop leaves those rows out, with cluster -1, and keeps {n_kept:,}"
        if self._may_measure:
            cure += "; --missing median fills the gaps"
        elif self._missing == "median":
            cure += f"; there are no medians to fill with, in {'sparse input' if self.sparse else 'the stored run'}"
        return InputError(
            f"{self.name} has {_count(gaps.total(), 'missing value')} (NaN or empty) in {tally.n_gapped_rows:,} of its "
            f"{_count(tally.n_rows, 'row')} ({listed(worst)}{', ...' * (len(gaps) > 8)}). "
            f"The first is at {place}, in {mention(name_of(column))}.",
            f"{cure}.",
        )

    def set_medians(self, medians: np.ndarray) -> None:
        if len(empty := np.flatnonzero(np.isnan(medians))):
            name = self.checker.column_name(int(empty[0]))
            raise InputError(
                f"In {self.name}, {mention(name)} has no values, so it has no median.",
                f"Leave it out with --exclude {argument(name)}.",
            )
        self._medians = medians

    def conclude_parts(self, tallies: Iterable[ReadCounts]) -> None:
        whole = ReadCounts()
        for tally in tallies:
            whole.add(tally)
        self.reader.conclude(whole.findings)
        self._conclude(whole)

    def _conclude(self, tally: ReadCounts) -> None:
        """Refuse the input, or complete its `reading`, by the tally of all its rows."""
        n_rows, n_gaps, n_gapped_rows = tally.n_rows, tally.gaps.total(), tally.n_gapped_rows
        if tally.first_gap is not None:
            raise self._missing_error(tally, *tally.first_gap)
        if not n_rows:
            raise InputError(f"{self.name} has no rows.", kind="no-rows")
        dropping = self._missing == "drop"
        if dropping and n_gapped_rows == n_rows and self._is_first_run:
            raise InputError(
                f"Every row of {self.name} has a missing value, so --missing drop leaves nothing.",
                "Leave out the emptiest columns with --exclude, or use --missing median.",
            )
        void = UNMEASURABLE.get(str(self._under.metric))
        if tally.n_unmeasurable and n_gapped_rows + tally.n_unmeasurable == n_rows and self._is_first_run:
            raise InputError(
                f"Every complete row of {self.name} is {void}, so --missing drop leaves nothing.", "Use another metric."
            )
        if len(tally.lengths) > 1:
            self._options.doubt(
                f"The vectors have length 1 at {tally.lengths[True]}, but not at {tally.lengths[False]}, as if two "
                "models had made them.",
                "Embed all rows with one model, and normalise all or none.",
            )
        self._notes, self._warnings = [], []
        if tally.n_unmeasurable:
            self._notes.append(f"Dropped {_count(tally.n_unmeasurable, 'row')} for being {void}.")
        if n_gaps and not dropping:
            filled = f"{_count(n_gaps, 'missing value')} in {_count(n_gapped_rows, 'row')}"
            self._notes.append(f"Filled {filled} with the median of each column.")
        if dropping and 2 * n_gapped_rows > n_rows:
            self._warnings.append(
                f"--missing drop left out {n_gapped_rows:,} of {n_rows:,} rows. To keep more, --exclude the emptiest "
                "columns or use --missing median."
            )


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
