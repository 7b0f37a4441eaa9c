"""A version's rows: the id and the lasting cluster id of each, in the order of its exports."""

import os
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xxhash

from rsdask.errors import InputError
from rsdask.inputs.opening import open_reader
from rsdask.inputs.options import ReadOptions
from rsdask.jobs.inventory import InputFile
from rsdask.jobs.versions import ROWS, Version
from rsdask.store.arrays import CHUNK_VALUES, Appender, Array, row_ranges
from rsdask.store.documents import Record, read_record
from rsdask.store.rownames import RowNames, RowNamesWriter
from rsdask.store.run import Run

if TYPE_CHECKING:
    import pyarrow as pa

_CLUSTER, _LASTING_IDS = "cluster", "lasting_ids"
_BATCH_ROWS = CHUNK_VALUES // 4
_PEEK_BYTES, _BLOCK_BYTES = 2**20, 2**24


class LabelledRows(NamedTuple):
    """ids : None if rows go by position. clusters : -1 for a row that was dropped."""

    ids: "pa.Array | None"
    clusters: np.ndarray


def write_rows(
    version: Version, batches: Iterable[LabelledRows], lasting: np.ndarray, record: Record, guard: Callable[[], None]
) -> Record:
    """Returns n_rows, has_ids and next_id.

    lasting : the lasting id of each of the tree's clusters.
    record : file_rows, as `keyed` takes it, and next_id. It is read only after the last batch.
    """
    folder = version.folder / ROWS
    names, clusters = RowNamesWriter(folder), Appender(folder / _CLUSTER, (), np.int64, "row")
    for batch in batches:
        guard()
        names.append(len(batch.clusters), batch.ids)
        clusters.append(batch.clusters)
    Array.save(folder / _LASTING_IDS, lasting, "cluster")
    facts = {"n_rows": len(clusters.finish()), "has_ids": names.finish()["has_ids"]}
    Run(version.folder, guard).commit(ROWS, record | facts)
    return facts | {"next_id": record["next_id"]}


def read_rows(version: Version) -> Iterator[LabelledRows]:
    names, clusters = (
        RowNames(version.folder / ROWS, rows_record(version)),
        Array.open(version.folder / ROWS / _CLUSTER),
    )
    for start, stop in row_ranges(len(clusters), _BATCH_ROWS):
        yield LabelledRows(names.ids(start, stop) if names.has_ids else None, clusters.read(start, stop))


def rows_record(version: Version) -> Record:
    return read_record(version.folder / ROWS)


def lasting_ids(version: Version) -> np.ndarray:
    return Array.open(version.folder / ROWS / _LASTING_IDS).read()


def to_lasting(lasting: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return np.where(labels < 0, -1, lasting[labels])


def keyed(batches: Iterable[LabelledRows], file_rows: list[list]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """A 64-bit key and the cluster of each row. A row without an id is known by its file and its place in it.

    file_rows : a name and a row count for each file, in order.
    """
    firsts = np.cumsum([0, *(count for _, count in file_rows)])
    salts = np.array([xxhash.xxh3_64_intdigest(name.encode(errors="replace")) for name, _ in file_rows], np.uint64)
    start = 0
    for ids, clusters in batches:
        if ids is not None:
            texts = ids.cast("large_binary").to_pylist()
            yield np.fromiter(map(xxhash.xxh3_64_intdigest, texts), np.uint64, len(ids)), clusters
        else:
            rows = np.arange(start, start + len(clusters))
            files = np.searchsorted(firsts, rows, side="right") - 1
            yield salts[files] + (rows - firsts[files]).astype(np.uint64), clusters
        start += len(clusters)


def has_rows(file: InputFile, options: ReadOptions) -> bool:
    """A quiet day may leave a file with no bytes, or with only a header."""
    if os.path.isfile(file.source) and not os.path.getsize(file.source):
        return False
    try:
        return any(block.values.shape[0] for block in open_reader(file.source, options).blocks(_PEEK_BYTES))
    except InputError as error:
        # Any other fault is for the real reading to report.
        return error.kind != "no-rows"


def count_file_rows(files: list[InputFile], n_rows: int, options: ReadOptions) -> list[list]:
    """How `n_rows` divide among the files. Their headers usually tell; text has to be read again."""
    if len(files) == 1:
        return [[files[0].name, n_rows]]
    filled = [file for file in files if has_rows(file, options)]
    counts = [open_reader(file.source, options).estimate()[0] for file in filled]
    if sum(counts) != n_rows:
        readers = (open_reader(file.source, options) for file in filled)
        counts = [sum(block.values.shape[0] for block in reader.blocks(_BLOCK_BYTES)) for reader in readers]
    return [[file.name, count] for file, count in zip(filled, counts, strict=True)]
