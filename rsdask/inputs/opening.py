"""Open whatever a user gives as a source of vectors."""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from rsdask.inputs.arrays.flat import open_npy
from rsdask.inputs.arrays.rows import SlicedRows
from rsdask.inputs.formats import detect_format
from rsdask.inputs.location import locate
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.source import Batch, Reading, Rows, Source


class _Plain:
    sparse = False

    def __init__(self, rows: Any, name: str, reading: Reading, reference: Any = None, ids: Any = None) -> None:
        self.rows, self.name, self._reading, self.reference, self.ids = rows, name, reading, reference, ids

    def estimate(self) -> tuple[int, int, np.dtype]:
        return *self.rows.shape, self.rows.dtype

    def batches(self, max_bytes: int) -> Iterator[Batch]:
        step = max(1, max_bytes // (self.rows.shape[1] * self.rows.dtype.itemsize))
        for start in range(0, self.rows.shape[0], step):
            yield Batch(self.rows.read(start, start + step), self.ids and self.ids[start : start + step])

    def reading(self) -> Reading:
        return self._reading


def open_source(data: Any, options: ReadOptions, like: Reading | None = None) -> Source:
    if not isinstance(data, str | os.PathLike):
        return _Plain(
            SlicedRows(data if hasattr(data, "shape") else np.asarray(data), "the array"), "the array", Reading("array")
        )
    location = locate(data)
    kind = detect_format(location)
    if kind != "csv":
        reference = {"format": kind, "url": location.url}
        return _Plain(open_reference(reference), location.name, Reading(kind), reference)
    import pyarrow as pa
    from pyarrow import csv

    table = csv.read_csv(location.url).combine_chunks()
    used = [
        f.name for f in table.schema if f.type != pa.string() and f.name not in (*options.exclude, options.id_column)
    ]
    values = np.column_stack([np.from_dlpack(table[name].chunk(0)) for name in used]).astype(np.float64)
    ids = table[options.id_column].chunk(0).cast(pa.string()) if options.id_column else None
    return _Plain(SlicedRows(values, location.name), location.name, Reading("csv", used, options.id_column), ids=ids)


def open_reference(reference: dict[str, Any]) -> Rows:
    if reference["format"] == "npy":
        return open_npy(locate(reference["url"]))
    import zarr

    return SlicedRows(zarr.open_array(reference["url"], mode="r"), reference["url"])
