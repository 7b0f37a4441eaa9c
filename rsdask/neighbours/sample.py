"""Samples of the nodes: one to fit a partition to, and one whose true neighbours calibrate it and measure recall.

A row is drawn by a hash of its number, so a sample can be taken while the input is read, in pieces of any size.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rsdask.neighbours.codec import TOLERANCE, Codec
from rsdask.neighbours.engine import Engine
from rsdask.neighbours.nodes import Part, Region, map_shares
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox, Sent, Shuffle
from rsdask.search.lists import empty_lists, merge_lists
from rsdask.search.routing import known_pairs
from rsdask.store.arrays import Array
from rsdask.store.documents import Record
from rsdask.store.folder import Folder

# The neighbours of a known row that are found, and those of them that calibrate a partition.
MOST_KNOWN_NEIGHBOURS, _PARTITION_NEIGHBOURS = 15, 8
# A task sends on its candidates for the sample's neighbours, so it must look at far more rows than those.
ROWS_PER_QUERY = 256
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Sample:
    """At most `most` of the rows in an inbox, leaving out those in `copies`."""

    inbox: Inbox
    most: int
    copies: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))

    def __len__(self) -> int:
        return min(self.most, len(self.inbox) - len(self.copies))

    def load(self) -> tuple[np.ndarray, np.ndarray]:
        """(points, ascending ids)."""
        points, ids = self.inbox.columns("point", "id")
        if len(self) == len(ids):
            return points, ids
        kept = np.flatnonzero(~np.isin(ids, self.copies))
        kept = np.sort(np.random.default_rng(0).choice(kept, len(self), replace=False))
        return points[kept], ids[kept]


@dataclass(frozen=True)
class Sampler:
    """Draws at least `count` of `n_rows` rows, all but certainly."""

    shuffle: Shuffle
    count: int
    share: float
    salt: int

    @classmethod
    def of(cls, folder: Folder, count: int, n_rows: int, point: Any, *seeds: int) -> "Sampler":
        salt = int(np.random.default_rng(seeds).integers(2**63))
        share = (count + 5 * count**0.5 + 10) / n_rows if count else 0.0
        return cls(Shuffle.of(folder, 1, id=np.int64, point=point), count, share, salt)

    def draws(self, ids: np.ndarray) -> np.ndarray:
        """The places of the ids that are in the sample."""
        words = ids.astype(np.uint64) + np.uint64(self.salt)
        for factor in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9):
            words *= np.uint64(factor)
            words ^= words >> np.uint64(31)
        return np.flatnonzero(words * np.uint64(0x94D049BB133111EB) < self.share * 2.0**64)

    def send(self, sender: str | int, points: np.ndarray, ids: np.ndarray) -> Sent:
        places = self.draws(ids)
        return self.shuffle.send(sender, np.zeros(len(places), np.int32), places, id=ids, point=points)

    def sample(self, sent: Iterable[Sent]) -> Sample:
        return Sample(self.shuffle.inbox(sent), self.count)


def draw_samples(
    session: Session, stage: str, regions: Sequence[Region], samplers: Sequence[Sequence[Sampler]]
) -> list[list[Sample]]:
    """One pass over each region, for all of its samplers."""
    results = map_shares(session, f"{stage}/sample", _draw, regions, [(own,) for own in samplers])
    return [
        [sampler.sample(sent[at] for sent in found) for at, sampler in enumerate(own)]
        for own, found in zip(samplers, results, strict=True)
    ]


def _draw(parts: Sequence[Part], samplers: Sequence[Sampler]) -> list[list[Sent]]:
    batches = ((part.name, part.read()) for part in parts)
    return [[sampler.send(name, batch.points, batch.ids) for sampler in samplers] for name, batch in batches]


@dataclass(frozen=True)
class Truth:
    """Sampled nodes, each with its true nearest neighbour. is_tied : whether a second one is just as near."""

    ids: np.ndarray
    link: np.ndarray
    squared: np.ndarray
    is_tied: np.ndarray

    @classmethod
    def of(cls, ids: np.ndarray, neighbours: np.ndarray, squared: np.ndarray) -> "Truth":
        return cls(ids, neighbours[:, 0], squared[:, 0], squared[:, 0] == squared[:, 1])

    def recall(self, link: np.ndarray, squared: np.ndarray, is_coded: bool = False) -> Record:
        """The share of the sample whose first neighbour, as found, is as near as its true one."""
        slack = np.where(self.is_tied & is_coded, 4 * TOLERANCE, _ROUNDING) * np.abs(self.squared)
        found = (link == self.link) | (squared <= self.squared + slack)
        return {"recall": float(found.mean()), "recall_rows": len(self.ids)}


@dataclass(frozen=True)
class Known:
    """What the brute-force pass over a region has left in scratch space."""

    folder: Folder
    bits: int

    def truth(self) -> Truth:
        return Truth.of(*(self._read(name) for name in ("ids", "neighbours", "squared")))

    def pairs(self) -> np.ndarray:
        """Shape (n_known, 2 or 3, n_features): a node's point, its nearest's and, if k > 1, a further neighbour's."""
        return self._read("pairs")

    def pair_ids(self, k: int) -> np.ndarray:
        """As `known_pairs` gives them."""
        return known_pairs(self._read("ids"), self._read("neighbours")[:, :k])

    def codec(self, plain: Codec) -> Codec:
        return plain.narrowed(self.bits, self.folder)

    def _read(self, name: str) -> np.ndarray:
        return Array.open(self.folder / name).read()


def find_true_neighbours(
    session: Session,
    stage: str,
    regions: Sequence[Region],
    samples: Sequence[Sample],
    engine: Engine,
    k: int,
    codec: Codec | None = None,
) -> list[Known]:
    """Compare each region's sample with all of its rows. Resumable. With `codec`, also choose how narrow it may be."""
    folders, k = [session.scratch(stage) / at for at in range(len(regions))], min(k, MOST_KNOWN_NEIGHBOURS)

    def compare(work: str) -> list[int]:
        least_rows, width = ROWS_PER_QUERY * max(map(len, samples)), max(2, k)
        threads = session.executor.threads_per_task(sum(len(region.shares(least_rows)) for region in regions))
        scans = []
        for at, sample in enumerate(samples):
            folder = session.scratch(work) / at
            lists = Shuffle.of(folder / "lists", 1, neighbours=(np.int64, (width,)), squared=(float, (width,)))
            points = Shuffle(folder / "points", sample.inbox.record, 1)
            scans.append(_BruteForce(sample, engine, k, session.options.seed, threads, lists, points))
        found = map_shares(session, f"{work}/recall", _compare, regions, [(scan,) for scan in scans], least_rows)
        tasks = [(*task, codec) for task in zip(scans, found, folders, strict=True)]
        return session.map(f"{work}/known/recall", _collect, tasks)

    return list(map(Known, folders, session.once(stage, compare)))


@dataclass(frozen=True)
class _BruteForce:
    sample: Sample
    engine: Engine
    k: int
    seed: int
    threads: int
    lists: Shuffle
    points: Shuffle

    @property
    def ranks(self) -> np.ndarray:
        """For each sampled node, which further neighbour calibrates the partition. One each is enough."""
        n_further = min(self.k, _PARTITION_NEIGHBOURS) - 1
        return 1 + np.arange(len(self.sample)) % n_further if n_further else np.zeros(len(self.sample), int)


def _compare(parts: Sequence[Part], scan: _BruteForce) -> list[tuple[Sent, Sent]]:
    queries, ids = scan.sample.load()
    lists, points, point_ids = empty_lists(ids, max(2, scan.k), scan.seed), queries[:0], ids[:0]
    may_count = np.arange(lists.neighbours.shape[1]) <= scan.ranks[:, None]
    for part in parts:
        batch = part.read()
        scan.engine.compare(queries, lists, batch.points, batch.ids, scan.threads)
        old, new = (np.isin(these, lists.neighbours[may_count]) for these in (point_ids, batch.ids))
        points, point_ids = np.concatenate([points[old], batch.points[new]]), np.append(point_ids[old], batch.ids[new])
    name = parts[0].name
    sent = scan.lists.send(name, np.zeros(len(ids), np.int32), neighbours=lists.neighbours, squared=lists.squared)
    return [(sent, scan.points.send(name, np.zeros(len(points), np.int32), id=point_ids, point=points))]


def _collect(scan: _BruteForce, found: list[tuple[Sent, Sent]], folder: Folder, codec: Codec | None) -> int:
    queries, ids = scan.sample.load()
    lists, everyone = empty_lists(ids, max(2, scan.k), scan.seed), np.arange(len(ids))
    for batch in scan.lists.inbox(sent for sent, _ in found).batches():
        merge_lists(lists, everyone, batch["neighbours"], batch["squared"])
    wanted = np.column_stack([lists.neighbours[:, 0], lists.neighbours[everyone, scan.ranks]])[:, : min(2, scan.k)]
    pairs = np.repeat(queries[:, None], 1 + wanted.shape[1], axis=1)
    for batch in scan.points.inbox(sent for _, sent in found).batches():
        places = np.searchsorted(batch["id"], wanted).clip(max=len(batch) - 1)
        here = batch["id"][places] == wanted
        pairs[:, 1:][here] = batch["point"][places[here]]
    saved = {"ids": ids, "neighbours": lists.neighbours, "squared": lists.squared, "pairs": pairs}
    for name, values in saved.items():
        Array.save(folder / name, values)
    return 0 if codec is None else codec.narrowest(queries, np.ascontiguousarray(pairs[:, 1])).save_frame(folder)
