"""A version's rows with their lasting cluster ids, and how those ids carry over from one clustering to the next."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xxhash

from rsdask.errors import InputError
from rsdask.inputs.opening import open_reader
from rsdask.inputs.options import ReadOptions
from rsdask.jobs.inventory import InputFile
from rsdask.jobs.output import ROWS, Version
from rsdask.store.arrays import CHUNK_VALUES, Appender, Array, row_ranges
from rsdask.store.documents import Record, read_record
from rsdask.store.rownames import RowNames, RowNamesWriter
from rsdask.store.run import Run

if TYPE_CHECKING:
    import pyarrow as pa

_CLUSTER, _LASTING_IDS = "cluster", "lasting_ids"
_BATCH_ROWS = CHUNK_VALUES // 4
_PEEK_BYTES, _BLOCK_BYTES = 2**20, 2**24
UNLABELLED = -1
# An old cluster flows into a new one that takes this share of its surviving rows, or that mostly consists of them.
_SHARE_OF_OLD = 0.25
_SHARE_OF_NEW = 0.5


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
    folder = version.rows
    names, clusters = RowNamesWriter(folder), Appender(folder / _CLUSTER, (), np.int64, "row")
    for batch in batches:
        guard()
        names.append(len(batch.clusters), batch.ids)
        clusters.append(batch.clusters)
    Array.save(folder / _LASTING_IDS, lasting, "cluster")
    entries = {"n_rows": len(clusters.finish()), "has_ids": names.finish()["has_ids"]}
    Run(version.folder, guard, version.id).commit(ROWS, record | entries)
    return entries | {"next_id": record["next_id"]}


def read_rows(version: Version) -> Iterator[LabelledRows]:
    names, clusters = (
        RowNames(version.rows, rows_record(version)),
        Array.open(version.rows / _CLUSTER),
    )
    for start, stop in row_ranges(len(clusters), _BATCH_ROWS):
        yield LabelledRows(names.ids(start, stop) if names.has_ids else None, clusters.read(start, stop))


def rows_record(version: Version) -> Record:
    return read_record(version.rows)


def lasting_ids(version: Version) -> np.ndarray:
    return Array.open(version.rows / _LASTING_IDS).read()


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


@dataclass(frozen=True)
class Succession:
    """ids : the lasting id of each new cluster. next_id : the lowest id never used. changes : plain data."""

    ids: np.ndarray
    next_id: int
    changes: dict[str, Any]


class EarlierLabels:
    """Looks up the earlier cluster of rows by their keys. A repeated key stands for its first row."""

    def __init__(self, keys: np.ndarray, clusters: np.ndarray) -> None:
        order = np.argsort(keys, kind="stable")
        self._keys, self._clusters = keys[order], clusters[order]

    def of(self, keys: np.ndarray) -> np.ndarray:
        """UNLABELLED for a row that is new."""
        order = np.argsort(keys)  # searching in order is several times faster than at random
        places = np.empty(len(keys), np.int64)
        places[order] = np.searchsorted(self._keys, keys[order]).clip(max=len(self._keys) - 1)
        return np.where(self._keys[places] == keys, self._clusters[places], UNLABELLED)


class Overlap:
    """Counts, batch by batch, the rows in each pair of an old id and a new cluster."""

    def __init__(self, n_clusters: int) -> None:
        self.sizes = np.zeros(n_clusters, np.int64)
        self._pairs, self._counts = [np.empty(0, np.int64)], [np.empty(0, np.int64)]

    def add(self, old: np.ndarray, new: np.ndarray) -> None:
        self.sizes += np.bincount(new[new != UNLABELLED], minlength=len(self.sizes))
        both = (old != UNLABELLED) & (new != UNLABELLED)
        pairs, counts = np.unique(old[both].astype(np.int64) * len(self.sizes) + new[both], return_counts=True)
        self._pairs.append(pairs)
        self._counts.append(counts)

    def flows(self) -> list[tuple[int, int]]:
        """The pairs (old id, new cluster) whose overlap matters, largest first."""
        pairs, places = np.unique(np.concatenate(self._pairs), return_inverse=True)
        counts = np.bincount(places, np.concatenate(self._counts))
        old, new = np.divmod(pairs, len(self.sizes))
        _, places = np.unique(old, return_inverse=True)
        surviving = np.bincount(places, counts)[places]
        matters = (counts >= _SHARE_OF_OLD * surviving) | (counts > _SHARE_OF_NEW * self.sizes[new])
        order = np.flatnonzero(matters)[np.argsort(-counts[matters], kind="stable")]
        return list(zip(old[order].tolist(), new[order].tolist(), strict=True))


def carry_ids(overlap: Overlap, old_ids: np.ndarray, next_id: int) -> Succession:
    """Pass each old id along its largest flow that is still free. Other clusters get ids never used before."""
    flows = overlap.flows()
    ids = np.full(len(overlap.sizes), UNLABELLED, np.int64)
    passed_on: set[int] = set()
    for old, new in flows:
        if old not in passed_on and ids[new] == UNLABELLED:
            ids[new] = old
            passed_on.add(old)
    n_fresh = len(ids) - len(passed_on)
    ids[ids == UNLABELLED] = np.arange(next_id, next_id + n_fresh)

    heirs: dict[int, list[int]] = defaultdict(list)
    sources: dict[int, list[int]] = defaultdict(list)
    for old, new in flows:
        heirs[old].append(int(ids[new]))
        sources[int(ids[new])].append(old)
    changes = {
        "carried": len(passed_on),
        "born": sorted(set(ids.tolist()) - set(sources)),
        "ended": sorted(set(old_ids.tolist()) - set(heirs)),
        "split": [{"from": old, "into": into} for old, into in sorted(heirs.items()) if len(into) > 1],
        "merged": [{"from": olds, "into": new} for new, olds in sorted(sources.items()) if len(olds) > 1],
    }
    return Succession(ids, next_id + n_fresh, changes)
