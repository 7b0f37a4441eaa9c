"""A reader's rows made fit to cluster: nothing infinite, and missing values refused, dropped or filled."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs import advice
from rsdask.inputs.medians import column_medians
from rsdask.inputs.naming import argument, listed, mention, positional
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.source import Batch, RawBatch, Reader, Reading

_CORNER = 64
_MOST_ADVISED_COLUMNS = 5000


class CheckedSource:
    """A `Source`. `is_table`: the columns are separate measurements, about which advice makes sense."""

    def __init__(
        self, reader: Reader, name: str, options: ReadOptions, stored: Reading | None, is_table: bool, scaled: bool
    ) -> None:
        self._reader, self.name, self._options, self.sparse = reader, name, options, reader.sparse
        self._is_table, self._scaled, self._advising = is_table, scaled, stored is None
        self._missing = options.missing
        self._medians = None
        if stored is not None and stored.medians is not None and options.missing != "drop":
            self._missing, self._medians = "median", np.array(stored.medians)
        self._may_measure = stored is None and not self.sparse
        self.reference = reader.reference if self._missing == "error" else None
        self._dtype = np.result_type(reader.dtype, np.float32) if self._missing == "median" else reader.dtype
        self._notes: list[str] = []
        self._warnings: list[str] | None = None

    def estimate(self) -> tuple[int, int, np.dtype]:
        n_rows, width, _ = self._reader.estimate()
        return n_rows, width, self._dtype

    def reading(self) -> Reading:
        reading = self._reader.reading()
        if self._warnings is None and self.reference is not None:
            n_rows, width, _ = self._reader.estimate()
            first = next(self._reader.blocks(16 * _CORNER * width), None) if n_rows == width else None
            self._warnings = [] if first is None else self._advise(first.values[:_CORNER], n_rows)
        return replace(
            reading,
            medians=None if self._medians is None else self._medians.tolist(),
            notes=reading.notes + self._notes,
            warnings=reading.warnings + (self._warnings or []),
        )

    def batches(self, max_bytes: int) -> Iterator[Batch]:
        width, dtype = self._reader.width, self._dtype
        if self._medians is not None and len(self._medians) != width:
            raise InputError(f"{self.name} has {width:,} columns, but the stored run had {len(self._medians):,}.")
        if self._missing == "median" and self._medians is None and self._may_measure:
            self._medians = self._measure_medians(width, dtype, max_bytes)
        sample_rows = max(_CORNER, min(advice.SAMPLE_ROWS, advice.SAMPLE_VALUES // width))
        sample_width = width if self._is_table and width <= _MOST_ADVISED_COLUMNS else _CORNER
        sample: list[np.ndarray] = []
        n_rows = n_gaps = n_gapped_rows = 0
        blocks = self._reader.blocks(max_bytes)
        for block in blocks:
            values, kept = block.values, None
            if not values.shape[0]:
                continue
            rows, columns = self._gaps(block)
            if n_rows < sample_rows:
                part = values[: sample_rows - n_rows, :sample_width]
                sample.append(part.toarray() if self.sparse else part.copy())
            if len(rows) and self._missing == "drop":
                kept = np.ones(values.shape[0], bool)
                kept[rows] = False
                values = values[kept]
            elif len(rows) and self._medians is not None:
                values = values.astype(dtype)
                values[rows, columns] = self._medians[columns]
            elif len(rows):
                raise self._missing_error(block, blocks, n_rows)
            n_rows += block.values.shape[0]
            n_gaps, n_gapped_rows = n_gaps + len(rows), n_gapped_rows + len(np.unique(rows))
            yield Batch(values.astype(dtype, copy=False), block.ids, kept)
        self._conclude(sample, n_rows, n_gaps, n_gapped_rows)

    def _column_name(self, index: int) -> str:
        names = self._reader.reading().columns
        return positional(index) if names is None else names[index]

    def _gaps(self, block: RawBatch) -> tuple[np.ndarray, np.ndarray]:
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
            row, column = int(rows[infinite[0]]), self._column_name(int(columns[infinite[0]]))
            raise InputError(
                f"There is an infinite value at {block.place(row)}, in {mention(column)}.",
                "Distances need finite numbers: replace it, or make it a missing value and use --missing.",
            )
        return rows, columns

    def _missing_error(self, first: RawBatch, rest: Iterator[RawBatch], n_rows: int) -> InputError:
        rows, columns = self._gaps(first)
        place = f"{first.place(int(rows[0]))}, in {mention(self._column_name(int(columns[0])))}"
        by_column: Counter[int] = Counter()
        n_gapped = 0
        for block in chain([first], rest):
            rows, columns = self._gaps(block)
            found, counts = np.unique(columns, return_counts=True)
            by_column.update(dict(zip(found.tolist(), counts.tolist(), strict=True)))
            n_gapped, n_rows = n_gapped + len(np.unique(rows)), n_rows + block.values.shape[0]
        worst = [f"{self._column_name(index)}: {count:,}" for index, count in by_column.most_common(8)]
        cure = f"--missing drop leaves those rows out, with cluster -1, and keeps {n_rows - n_gapped:,}"
        if self._may_measure:
            cure += "; --missing median fills the gaps"
        elif self._missing == "median":
            cure += "; there are no medians to fill with, " + (
                "in sparse input" if self.sparse else "in the stored run"
            )
        return InputError(
            f"{self.name} has {_count(by_column.total(), 'missing value')} (NaN or empty) in {n_gapped:,} of its "
            f"{_count(n_rows, 'row')} ({listed(worst)}{', ...' * (len(by_column) > 8)}). The first is at {place}.",
            f"{cure}.",
        )

    def _measure_medians(self, width: int, dtype: np.dtype, max_bytes: int) -> np.ndarray:
        def finite_or_missing() -> Iterator[np.ndarray]:
            n_rows = 0
            for block in self._reader.blocks(max_bytes // 2):
                self._gaps(block)
                n_rows += len(block.values)
                yield block.values
            if not n_rows:
                raise InputError(f"{self.name} has no rows.", kind="no-rows")

        medians = column_medians(finite_or_missing(), width, dtype, max_bytes)
        if len(empty := np.flatnonzero(np.isnan(medians))):
            name = self._column_name(int(empty[0]))
            raise InputError(
                f"In {self.name}, {mention(name)} has no values, so it has no median.",
                f"Leave it out with --exclude {argument(name)}.",
            )
        return medians

    def _conclude(self, sample: list[np.ndarray], n_rows: int, n_gaps: int, n_gapped_rows: int) -> None:
        if not n_rows:
            raise InputError(f"{self.name} has no rows.", kind="no-rows")
        dropping = self._missing == "drop"
        if dropping and n_gapped_rows == n_rows and self._advising:
            raise InputError(
                f"Every row of {self.name} has a missing value, so --missing drop leaves nothing.",
                "Leave out the emptiest columns with --exclude, or use --missing median.",
            )
        self._warnings = self._advise(np.concatenate(sample), n_rows)
        self._notes = []
        if n_gaps and not dropping:
            filled = f"{_count(n_gaps, 'missing value')} in {_count(n_gapped_rows, 'row')}"
            self._notes.append(f"Filled {filled} with the median of each column.")
        if dropping and 2 * n_gapped_rows > n_rows:
            self._warnings.append(
                f"--missing drop left out {n_gapped_rows:,} of {n_rows:,} rows. To keep more, --exclude the emptiest "
                "columns or use --missing median."
            )

    def _advise(self, sample: Any, n_rows: int) -> list[str]:
        if not self._advising:
            return []
        reading, width = self._reader.reading(), self._reader.width
        names = reading.columns
        warnings = advice.shape_warnings(sample, (n_rows, width), names, self._is_table)
        if warnings or not self._is_table or names is None or width > _MOST_ADVISED_COLUMNS:
            return warnings
        return advice.column_warnings(sample, names, bool(self._options.columns), self._scaled)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
