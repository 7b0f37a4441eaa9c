"""The neighbour graph of the rows as a part of the run, which outlasts the scratch space. See docs/store-format.md."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rsdask.core.graph import distinct
from rsdask.neighbours.copies import Copies
from rsdask.neighbours.graph import NeighbourGraph, Shard
from rsdask.runtime.session import Session
from rsdask.store.arrays import Array, rows_per_chunk
from rsdask.store.documents import write_record
from rsdask.store.folder import Folder
from rsdask.store.run import NEIGHBOURS, Run

_SINGLE = np.finfo(np.float32)


class KeptShard(NamedTuple):
    """ids : ascending rows. neighbours, distances : shape (len(ids), k), nearest first; -1 and inf in empty places."""

    ids: np.ndarray
    neighbours: np.ndarray
    distances: np.ndarray


@dataclass(frozen=True)
class KeptGraph:
    """Later copies of a row are in no shard and in no list. Distances are in the tree's unit. Picklable."""

    folder: Folder
    n_rows: int
    k: int
    n_shards: int
    has_copies: bool

    @classmethod
    def open(cls, run: Run) -> "KeptGraph | None":
        if NEIGHBOURS not in run.record().get("parts", ()):
            return None
        record = run.part_record(NEIGHBOURS)
        return cls(run.part(NEIGHBOURS), *(record[key] for key in ("n_rows", "k", "n_shards", "has_copies")))

    def array(self, name: str, shard: int | None = None) -> Array:
        """Of a shard; or, by row, "radius" and "home" and, if there are copies, "first" and "counts"."""
        return Array.open(self.folder / (name if shard is None else f"{name}-{shard}"))

    @property
    def home(self) -> Array:
        return self.array("home")

    def shard(self, number: int) -> KeptShard:
        return KeptShard(*(self.array(name, number).read() for name in KeptShard._fields))

    def rows_of(self, number: int) -> np.ndarray:
        """The ascending rows that a shard holds or lists."""
        return distinct(np.append(self.array("ids", number).read(), self.array("neighbours", number).read()))

    def save_shard(self, number: int, shard: Shard, unit: float) -> None:
        """From the task that has read the shard for another purpose, so that keeping it costs only the writing."""
        distances = np.sqrt(shard.squared.clip(0))
        least = float(distances.min(initial=np.inf, where=distances > 0)) * unit
        most = float(distances.max(initial=0, where=np.isfinite(distances))) * unit
        fits = float(_SINGLE.tiny) <= least and most <= float(_SINGLE.max)
        distances = distances if unit == 1 else distances.astype(np.float64) * unit
        arrays = KeptShard(shard.ids, shard.neighbours, distances.astype(np.float32 if fits else float, copy=False))
        for name, values in arrays._asdict().items():
            # A last chunk is padded, so the chunks are made equal.
            n_chunks = max(1, -(-len(values) // rows_per_chunk(values.shape[1:])))
            Array.save(self.folder / f"{name}-{number}", values, f"listed-{number}", -(-len(values) // n_chunks))

    def commit(self, session: Session, stage: str, graph: NeighbourGraph, copies: Copies, unit: float) -> None:
        """Once all shards are saved. Resumable."""
        sources = {"radius": graph.radius, "home": graph.home, "first": copies.first, "counts": copies.counts}
        tasks, names = [], [f"{name}-{at}" for at in range(self.n_shards) for name in KeptShard._fields]
        for name, source in sources.items():
            if source is not None:
                target = Array.new(self.folder / name, source.shape, source.dtype, source.chunk_rows).create("row")
                tasks += [(source, target, at, unit if name == "radius" else 1) for at in range(source.n_chunks)]
                names.append(name)
        session.map(f"{stage}/keep", _copy_chunk, tasks)
        session.run.guard()
        record = {"n_rows": self.n_rows, "k": self.k, "n_shards": self.n_shards, "has_copies": self.has_copies}
        write_record(self.folder, record | {"arrays": names})


def _copy_chunk(source: Array, target: Array, index: int, factor: float) -> None:
    target.write(index * source.chunk_rows, source.read_chunk(index) * factor)
