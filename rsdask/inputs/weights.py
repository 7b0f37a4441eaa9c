"""The weights of an input's rows, from a column of it or from an array. They are held whole, at 8 bytes a row."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.annotations import RunIds, open_annotations
from rsdask.inputs.checked import CheckedSource
from rsdask.inputs.naming import mention
from rsdask.inputs.opening import open_reader
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.source import Batch, Reader, Reading, Source
from rsdask.inputs.tables.columnar import ArraysTable

# Sums and squares of weights between these stay far from the ends of float32.
_LIGHTEST, _HEAVIEST = 1e-30, 1e15
_BATCH_BYTES = 2**24


def read_weights(
    data: Any, options: ReadOptions, column: str | None, given: Any
) -> tuple[np.ndarray | None, ReadOptions]:
    """A weight for each input row, if any are asked for; and how to read the rows without their column."""
    if column is None:
        return None if given is None else _of_array(given), options
    if given is not None:
        raise InputError("sample_weight and weight_column each give the weights.", "Give only one.")
    if options.transpose:
        raise InputError("--weight-column cannot be used with --transpose.", "Save the table with a row for each item.")
    if isinstance(data, Iterator):
        raise InputError("weight_column needs a second pass, which a stream lacks.", "Give a table, or sample_weight.")
    others = tuple(name for name in options.exclude if name != column)
    try:
        try:
            reader = open_reader(data, replace(options, columns=(column,), exclude=others))
        except InputError as error:
            if error.kind == "no-rows" or (weights := _beside_matrix(data, column, options)) is None:
                raise
            return weights, options
    except InputError as error:
        cause = re.sub("--columns|The request", "--weight-column", error.cause)
        raise InputError(cause, error.cure, kind=error.kind) from None
    return _of_column(reader, column), replace(options, exclude=(*others, column))


def _beside_matrix(data: Any, column: str, options: ReadOptions) -> np.ndarray | None:
    """From an AnnData's obs, or another array of the file. None if the column is a table's, or holds no numbers."""
    parts = (one for one in open_annotations(data, [column], options, RunIds()) if isinstance(one.table, ArraysTable))
    found = [cells for part in parts for _, (cells,) in part.pieces(_BATCH_BYTES)]
    try:
        weights = np.concatenate([cells.to_numpy(zero_copy_only=False) for cells in found]).astype(np.float64)
    except (TypeError, ValueError):
        return None
    return _checked(weights, lambda row: f"row {row} (counting from 0) of {mention(column)}")


def _of_array(given: Any) -> np.ndarray:
    try:
        weights = np.array(given, np.float64)
    except (TypeError, ValueError):
        raise InputError(
            "sample_weight must hold a number for each row.", "To name a column of the input, give weight_column."
        ) from None
    if weights.ndim != 1:
        raise InputError(f"sample_weight has the shape {weights.shape}.", "Give one number for each row.")
    return _checked(weights, "row {} (counting from 0) of sample_weight".format)


def _of_column(reader: Reader, column: str) -> np.ndarray:
    if reader.width != 1:
        raise InputError(
            f"--weight-column takes one number a row, and {mention(column)} holds {reader.width:,}.",
            "Name one column of numbers.",
        )
    blocks = ((one.values.toarray() if reader.sparse else one.values, one.place) for one in reader.blocks(_BATCH_BYTES))
    return np.concatenate([[], *(_checked(values[:, 0].astype(np.float64), place) for values, place in blocks)])


def _checked(weights: np.ndarray, place: Callable[[int], str]) -> np.ndarray:
    if len(bad := np.flatnonzero((weights != 0) & ~((weights >= _LIGHTEST) & (weights <= _HEAVIEST)))):
        value = weights[bad[0]]
        raise InputError(
            f"The weight at {place(int(bad[0]))} is {'missing' if np.isnan(value) else f'{value:g}'}.",
            f"Give a number from {_LIGHTEST:g} to {_HEAVIEST:g}, or 0 to leave the row out.",
        )
    return weights


def check_length(weights: np.ndarray, n_rows: int, name: str) -> None:
    if len(weights) != n_rows:
        raise InputError(
            f"There are {len(weights):,} weights for the {n_rows:,} rows of {name}.",
            "Give one for each row, those with missing values included.",
        )


def weighed(source: Source, weights: np.ndarray) -> Source:
    """Gaps get weighted medians, and a row of weight 0 is dropped as one with missing values may be."""
    if isinstance(source, CheckedSource) and source.checker.gaps == "keep":
        source.weights = weights
    elif weights.all():
        return source
    return cast(Source, _Weighed(source, weights))


@dataclass(frozen=True)
class _Weighed:
    """Only the process that holds the weights can read it."""

    source: Source
    weights: np.ndarray
    reference = None

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def sparse(self) -> bool:
        return self.source.sparse

    def estimate(self) -> tuple[int, int, np.dtype]:
        return int(np.count_nonzero(self.weights)), *self.source.estimate()[1:]

    def reading(self) -> Reading:
        return self.source.reading()

    def batches(self, max_bytes: int) -> Iterator[Batch]:
        stop = 0
        for batch in self.source.batches(max_bytes):
            kept = np.ones(batch.values.shape[0], bool) if batch.kept is None else batch.kept
            has_weight = self.weights[stop : (stop := stop + len(kept))] > 0
            if len(has_weight) == len(kept):
                yield Batch(batch.values[has_weight[kept]], batch.ids, kept & has_weight)
        check_length(self.weights, stop, self.name)
