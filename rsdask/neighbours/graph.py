"""The neighbour graph in the store, in shards, merged from the lists that blocks found.

Where the whole graph is wanted, a shard holds near rows whose home is one block, so most of its edges stay inside it.
Otherwise a shard is a range of rows. What the forest needs, each row's first neighbour, is kept by row as well.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rsdask.core.graph import distinct
from rsdask.core.level import NO_LINK, id_dtype
from rsdask.neighbours import sizing
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox, Sent, Shuffle
from rsdask.search.lists import Lists, empty_lists, merge_lists
from rsdask.store.arrays import Array, narrowed, row_ranges, rows_per_chunk
from rsdask.store.documents import Record
from rsdask.store.folder import Folder
from rsdask.store.records import LevelRecord

# Of a row's first neighbour, its radius and its shard.
ROW_BYTES = 24

# What a search task returns: the lists that it sent on, and its claims to the rows of its shard.
Found = tuple[Sent, Sent]


class Shard(NamedTuple):
    """ids : ascending rows. neighbours, squared : shape (len(ids), k), nearest first; -1 and inf in empty places."""

    ids: np.ndarray
    neighbours: np.ndarray
    squared: np.ndarray

    @classmethod
    def load(cls, folder: Folder) -> "Shard":
        return cls(*(Array.open(folder / name).read() for name in cls._fields))

    def save(self, folder: Folder, n_rows: int) -> None:
        for name in ("ids", "neighbours"):
            Array.save(folder / name, getattr(self, name).astype(id_dtype(n_rows), copy=False))
        Array.save(folder / "squared", narrowed(self.squared))

    def by_row(self) -> Record:
        """A row's radius is its distance to the last of its neighbours."""
        squared = self.squared.astype(np.float64, copy=False)
        farthest = squared.max(axis=1, initial=np.finfo(float).tiny, where=np.isfinite(squared))
        return {"link": self.neighbours[:, 0], "squared": squared[:, 0], "radius": np.sqrt(farthest)}


@dataclass(frozen=True)
class NeighbourGraph:
    """Rows that were not searched are in no shard.

    record : engine, blocks, overlap, passes and sampled recall.
    """

    folder: Folder
    n_rows: int
    k: int
    n_shards: int
    record: LevelRecord = field(default_factory=LevelRecord)

    def shard(self, number: int) -> Shard:
        return Shard.load(self.folder / "shards" / number)

    def rows_of(self, number: int) -> np.ndarray:
        """The ascending rows that a shard holds or lists."""
        ids, neighbours = (Array.open(self.folder / "shards" / number / name).read() for name in Shard._fields[:2])
        return distinct(np.append(ids, neighbours))

    @property
    def link(self) -> Array:
        """Each row's nearest neighbour, or NO_LINK."""
        return Array.open(self.folder / "link")

    @property
    def squared(self) -> Array:
        """The squared distance to it, or infinity."""
        return Array.open(self.folder / "squared")

    @property
    def radius(self) -> Array:
        """Each row's distance to its last neighbour. Kept only under graph linkage, as is `home`."""
        return Array.open(self.folder / "radius")

    @property
    def home(self) -> Array:
        """Each row's shard, or -1."""
        return Array.open(self.folder / "home")


@dataclass(frozen=True)
class GraphWriter:
    """Writes a graph from the lists of search tasks and, when refining, from the graph of the pass before.

    by_row : the arrays with an entry for each row, of which a task writes a range of `step`.
    claims : None if the shards are those ranges.
    """

    folder: Folder
    work: Folder
    n_rows: int
    k: int
    seed: int
    step: int
    by_row: dict[str, Array]
    lists: Shuffle
    claims: Shuffle | None
    previous: NeighbourGraph | None

    @classmethod
    def of(
        cls,
        session: Session,
        folder: Folder,
        work: str,
        shape: tuple[int, int],
        by_blocks: bool = False,
        previous: NeighbourGraph | None = None,
    ) -> "GraphWriter":
        """by_blocks : search tasks will say which rows are at home in their blocks."""
        (n_rows, k), scratch = shape, session.scratch(work)
        is_kept, kind = session.options.linkage == "graph", id_dtype(n_rows)
        by_blocks &= is_kept
        step = sizing.range_rows(ROW_BYTES if by_blocks else 16 * k, session)
        kinds = {"link": kind, "squared": np.float64} | ({"radius": np.float64, "home": np.int32} if is_kept else {})
        chunk_rows, n_ranges = min(step, rows_per_chunk(())), -(-n_rows // step)
        by_row = {name: Array.new(folder / name, (n_rows,), kinds[name], chunk_rows).create("node") for name in kinds}
        lists = Shuffle.of(scratch / "lists", n_ranges, id=kind, neighbours=(kind, (k,)), squared=(np.float64, (k,)))
        claims = Shuffle.of(scratch / "claims", n_ranges, id=kind, home=np.int32) if by_blocks else None
        return cls(folder, scratch, n_rows, k, session.options.seed, step, by_row, lists, claims, previous)

    def send(self, sender: str | int, lists: Lists, shards: dict[int, Any] | None = None) -> Found:
        """From a task. shards : the ascending places of the rows that are at home in each. The rest are sent on."""
        is_sent, claimed = lists.neighbours[:, 0] >= 0, []
        if self.claims is not None and self.previous is None:
            for shard, own in (shards or {}).items():
                draft, is_sent[own] = Shard(lists.ids[own], lists.neighbours[own], lists.squared[own]), False
                draft.save(self.work / "drafts" / shard, self.n_rows)
                home = np.full(len(draft.ids), shard)
                claimed += self.claims.send(shard, draft.ids // self.step, id=draft.ids, home=home)
        rows = np.flatnonzero(is_sent)
        columns: Record = {"id": lists.ids, "neighbours": lists.neighbours, "squared": lists.squared}
        return self.lists.send(sender, lists.ids[rows] // self.step, rows, **columns), claimed

    def write_whole(self, lists: Lists) -> None:
        """From a task that holds the lists of all rows by ascending id. They make one shard."""
        if self.previous is not None:
            merge_lists(lists, np.arange(len(lists.ids)), *self._widened(self.previous.shard(0))[1:])
        shard = Shard(lists.ids, lists.neighbours, lists.squared)
        shard.save(self.folder / "shards" / 0, self.n_rows)
        columns = shard.by_row() | {"id": shard.ids, "home": np.zeros(len(shard.ids), np.int32)}
        for start, stop in row_ranges(self.n_rows, self.step):
            rows = slice(*np.searchsorted(shard.ids, [start, stop]))
            self._write_rows(start, [{name: values[rows] for name, values in columns.items()}], self.by_row)

    def merge(self, session: Session, stage: str, found: Sequence[Found], n_blocks: int = 0) -> int:
        """On the coordinator, once all lists are sent. Returns the number of shards."""
        starts = range(0, self.n_rows, self.step)
        lists = self.lists.deliver(session, f"{stage}/lists", (sent for sent, _ in found))
        if self.claims is None:
            session.map(f"{stage}/merge", GraphWriter._merge_range, [(self, *task) for task in enumerate(lists)])
            return len(lists)
        # Only the task of a row's range knows the row's home, so visitors' lists go there by way of it.
        n_shards, kind = n_blocks if self.previous is None else self.previous.n_shards, id_dtype(self.n_rows)
        claims = self.claims.deliver(session, f"{stage}/claims", (sent for _, sent in found))
        homeward = self.lists.like(self.work / "homeward", n_shards)
        tasks = [(self, *task, homeward) for task in zip(starts, claims, lists, strict=True)]
        sent = session.map(f"{stage}/homes/merge", GraphWriter._send_home, tasks)
        firsts = Shuffle.of(self.work / "firsts", len(starts), squared=float, radius=float, id=kind, link=kind)
        merges = [(self, *task, firsts) for task in enumerate(homeward.deliver(session, f"{stage}/homeward", sent))]
        sent = session.map(f"{stage}/shards/merge", GraphWriter._merge_shard, merges)
        ranges = [(self, *task) for task in zip(starts, firsts.deliver(session, f"{stage}/firsts", sent), strict=True)]
        session.map(f"{stage}/rows/merge", GraphWriter._write_firsts, ranges)
        return n_shards

    def _merge_range(self, number: int, inbox: Inbox) -> None:
        start = number * self.step
        lists = empty_lists(np.arange(start, min(start + self.step, self.n_rows)), self.k, self.seed)
        if self.previous is not None:
            ids, neighbours, squared = self._widened(self.previous.shard(number))
            lists.neighbours[ids - start], lists.squared[ids - start] = neighbours, squared
        for batch in inbox.batches():
            rows, neighbours = batch["id"].astype(np.int64) - start, batch["neighbours"].astype(np.int64)
            merge_lists(lists, rows, neighbours, batch["squared"])
        listed = lists.neighbours[:, 0] >= 0
        self.write_range(number, Shard(*(column if listed.all() else column[listed] for column in lists[:3])))

    def write_range(self, number: int, shard: Shard) -> None:
        shard.save(self.folder / "shards" / number, self.n_rows)
        self._write_rows(number * self.step, [shard.by_row() | {"id": shard.ids, "home": number}], self.by_row)

    def _send_home(self, start: int, claims: Inbox, lists: Inbox, homeward: Shuffle) -> Sent:
        batches: Iterable = claims.batches()
        if self.previous is not None:
            home = self.previous.home.read(start, start + self.step)
            batches = [{"id": np.arange(start, start + len(home)), "home": home}]
        home, sent = self._write_rows(start, batches, ["home"])["home"], []
        for span in row_ranges(len(lists), max(1, self.step // 4)):
            ids, neighbours, squared = lists.columns("id", "neighbours", "squared", spans=[span])
            sender = f"{start}-{span[0]}"
            sent += homeward.send(sender, home[ids - start], id=ids, neighbours=neighbours, squared=squared)
        return sent

    def _merge_shard(self, number: int, inbox: Inbox, firsts: Shuffle) -> Sent:
        shard = Shard.load(self.work / "drafts" / number) if self.previous is None else self.previous.shard(number)
        if len(inbox):
            shard = Shard(*(np.require(column, requirements="W") for column in shard))
        for batch in inbox.batches():
            rows, places = np.unique(np.searchsorted(shard.ids, batch["id"]), return_inverse=True)
            visited = self._widened(Shard(*(column[rows] for column in shard)))
            lists = Lists(*visited, np.zeros(len(rows), np.uint8), self.seed)
            merge_lists(lists, places, batch["neighbours"].astype(np.int64), batch["squared"])
            wide_enough = np.result_type(shard.squared, narrowed(lists.squared))
            shard = shard._replace(squared=shard.squared.astype(wide_enough, copy=False))
            shard.neighbours[rows], shard.squared[rows] = lists.neighbours, lists.squared
        shard.save(self.folder / "shards" / number, self.n_rows)
        return firsts.send(number, shard.ids // self.step, id=shard.ids, **shard.by_row())

    def _write_firsts(self, start: int, inbox: Inbox) -> None:
        self._write_rows(start, inbox.batches(), ["link", "squared", "radius"])

    def _write_rows(self, start: int, batches: Iterable, names: Iterable[str]) -> dict[str, np.ndarray]:
        count = min(self.step, self.n_rows - start)
        empty = {"link": NO_LINK, "squared": np.inf, "radius": 0, "home": -1}
        columns = {name: np.full(count, empty[name], self.by_row[name].dtype) for name in names}
        for batch in batches:
            for name, values in columns.items():
                values[batch["id"] - start] = batch[name]
        for name, values in columns.items():
            self.by_row[name].write(start, values)
        return columns

    @staticmethod
    def _widened(shard: Shard) -> Shard:
        """In the types that the kernels take."""
        return Shard(shard.ids.astype(np.int64), shard.neighbours.astype(np.int64), shard.squared.astype(np.float64))


def store_lists(session: Session, stage: str, lists: Lists, n_nodes: int) -> None:
    """Keep lists that the coordinator holds as the graph of `stage`, in ranges. Lists with the id -1 are left out."""
    shape = (n_nodes, lists.neighbours.shape[1])
    writer = GraphWriter.of(session, session.scratch(stage), f"{stage}/work", shape)
    listed = np.flatnonzero((lists.ids >= 0) & (lists.neighbours[:, 0] >= 0))
    for number, span in enumerate(row_ranges(n_nodes, writer.step)):
        rows = listed[slice(*np.searchsorted(lists.ids[listed], span))]
        writer.write_range(number, Shard(lists.ids[rows], lists.neighbours[rows], lists.squared[rows]))


def stored_lists(session: Session, stage: str, n_nodes: int, k: int, record: LevelRecord) -> NeighbourGraph:
    """The graph that `store_lists` wrote."""
    return NeighbourGraph(session.scratch(stage), n_nodes, k, -(-n_nodes // sizing.range_rows(16 * k, session)), record)
