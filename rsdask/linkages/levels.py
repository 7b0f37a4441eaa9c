"""How levels come to be committed: from each node's link, or from merges that are kept in scratch space."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np

from rsdask.core.agglomeration import Merges
from rsdask.core.forest import Chunks, Forest
from rsdask.core.level import NO_LINK, id_dtype
from rsdask.core.merges import levels_from_merges
from rsdask.neighbours.copies import Copies
from rsdask.runtime.executors import release_memory
from rsdask.runtime.session import Session
from rsdask.spaces.space import SearchedSpace
from rsdask.store.arrays import Array, row_ranges, rows_per_chunk
from rsdask.store.folder import Folder
from rsdask.store.records import LevelRecord

Kept = TypeVar("Kept")
# Each node's nearest other node, and the squared distance to it.
Links = tuple[Array, Array]
# A level's arrays, in consecutive pieces.
LevelPieces = Iterator[dict[str, np.ndarray]]


def commit_nearest(space: SearchedSpace, number: int) -> int:
    """One level of RS. Returns its number of clusters."""
    neighbours = space.neighbours(number, 1)
    return commit_links(space, number, (neighbours.link, neighbours.squared), neighbours.record)


def commit_links(space: SearchedSpace, number: int, links: Links, search: LevelRecord) -> int:
    def commit(pieces: LevelPieces, record: LevelRecord) -> int:
        return space.run.commit_pieces(number, len(links[0]), pieces, search | record)

    return link_and_prune(space, number, links, commit)


def link_and_prune(
    space: SearchedSpace, number: int, links: Links, keep: Callable[[LevelPieces, LevelRecord], Kept]
) -> Kept:
    """Link and prune the nodes of a level, and hand its arrays and record to `keep`."""
    session, options, n_nodes = space.session, space.options, len(links[0])
    copies = space.copies() if number == 1 else Copies()
    record: LevelRecord = {"n_copies": copies.n_copies} if number == 1 else {}
    aside = session.scratch(f"{number}/squares")
    with session.timing(f"{number}/link"):
        forest = Forest(n_nodes, options.seed)
        forest.link(*map(Array.chunks, links))
        if not space.is_euclidean:
            record["n_negative"] = forest.n_negative
        if copies.first is not None and copies.counts is not None:
            forest.unlink_heavy(copies.counts.chunks())
            forest.link_copies(copies.first.chunks())
        elif n_nodes > 1 and not forest.n_linked:
            return keep(_disconnected(n_nodes), record | {"disconnected": True})
        squares = _put_aside(aside, n_nodes, forest)
        forest.prune(options.alpha, squares, () if copies.counts is None else copies.counts.chunks())
    with session.timing(f"{number}/commit"):
        record |= {"n_pruned": forest.n_pruned, "chains_grouped": forest.chains_grouped}
        kept = keep(forest.pieces(squares(), space.unit), record)
    del forest
    aside.remove()
    release_memory()
    return kept


def _put_aside(folder: Folder, n_nodes: int, forest: Forest) -> Callable[[], Chunks]:
    """Keep the forest's squared lengths, in scratch space if they are over a chunk. Returns their reader."""
    stored = Array.new(folder, (n_nodes,), np.float64)
    if stored.n_chunks == 1:
        return list(forest.squares(n_nodes)).copy
    stored.write_chunks(forest.squares(stored.chunk_rows))
    return stored.chunks


def _disconnected(n_nodes: int) -> LevelPieces:
    """The top level over parts that are infinitely far apart."""
    for start, stop in row_ranges(n_nodes, rows_per_chunk(())):
        link, distance = np.zeros(stop - start, id_dtype(n_nodes)), np.full(stop - start, math.inf)
        if start == 0:
            link[0], distance[0] = NO_LINK, 0.0
        yield {"parent": np.zeros_like(link), "link": link, "distance": distance}


class Saved:
    """Arrays in scratch space, and the notes that go with them."""

    def __init__(self, folder: Folder, notes: dict[str, Any]) -> None:
        self._folder, self.notes = folder, notes

    def array(self, name: str) -> Array:
        return Array.open(self._folder / name)

    def __getitem__(self, name: str) -> np.ndarray:
        return np.require(self.array(name).read(), requirements="W")

    def merges(self) -> Merges:
        return Merges(*(self[name] for name in Merges._fields))


def saved_once(session: Session, stage: str, find: Callable[..., Mapping[str, Any]], *arguments: Any) -> Saved:
    """`session.once` for `find(*arguments, work)`, which returns arrays and a little JSON by name."""

    def find_and_save(work: str) -> dict[str, Any]:
        found = dict(find(*arguments, work))
        for name in [name for name, value in found.items() if isinstance(value, np.ndarray)]:
            Array.save(session.scratch(stage) / name, found.pop(name))
        return found

    return Saved(session.scratch(stage), session.once(stage, find_and_save))


def merges_once(session: Session, stage: str, find: Callable[..., Merges], *arguments: Any) -> Merges:
    """So that a resumed run replays finished rounds."""
    return saved_once(session, stage, lambda work: find(*arguments, work)._asdict()).merges()


def tree_stage(space: SearchedSpace) -> str:
    """Where all the merges above level 1 are kept. If they are lost, another release may find others."""
    if not space.session.is_done(stage := "2/tree") and space.run.n_levels() > 1:
        space.run.discard_levels_above(1)
    return stage


def commit_merges(session: Session, merges: Merges) -> None:
    """Commit the missing levels above the first, from all the merges among its clusters."""
    committed = session.run.n_levels()
    with session.timing("2/commit"):
        for number, level in enumerate(levels_from_merges(*merges), 2):
            if number > committed:
                session.run.commit_level(number, level)
