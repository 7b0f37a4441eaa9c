"""A run's neighbour graph from that of an earlier run over mostly the same rows: only the change is searched.

New rows find their neighbours, and enter the lists of those that they are near. A list that lost neighbours still
holds the nearest that are left, so it is searched again only once it is short, or while that is cheap.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from rsdask.core.graph import places_in
from rsdask.neighbours import sizing
from rsdask.neighbours.graph import Found, GraphWriter, NeighbourGraph, Shard
from rsdask.neighbours.kept import KeptGraph
from rsdask.neighbours.lookup import look_up
from rsdask.neighbours.nodes import Nodes
from rsdask.neighbours.probing import Probing, most_cells, rounded
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox
from rsdask.store.arrays import Array
from rsdask.store.documents import Record

log = logging.getLogger(__name__)

# A list is searched again when less than this share of it is left.
SHORT = 2 / 3
# About a second's comparisons. Within them the search is exact, and fills every list that lost a neighbour.
SPARE_PAIRS = 10**9
# What a whole search costs each row, in comparisons, where its record does not say.
_USUAL_PAIRS = 10_000
# At first a query meets this many times those: there a pair serves two rows, and the cells are made for searching.
_MET_PER_PAIR = 6
# A whole search spends as much again on all else.
_LEAST_GAIN = 0.5
_HANDED_ON = ("recall", "recall_rows", "code_bits", "pairs", "n_probed")


@dataclass(frozen=True)
class _Remains:
    """What is left of a shard of the earlier graph. Picklable. renumbering : None if all rows keep their numbers."""

    kept: KeptGraph
    number: int
    renumbering: Inbox | None

    def _renumbered(self) -> tuple[np.ndarray, np.ndarray]:
        ids, neighbours = (self.kept.array(name, self.number).read() for name in ("ids", "neighbours"))
        if self.renumbering is None:
            return ids, neighbours
        rows, numbers = self.renumbering.columns("row", "number")
        numbers = np.append(numbers, numbers.dtype.type(-1))
        return numbers[places_in(rows, ids)], numbers[places_in(rows, neighbours)]

    def short_lists(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows whose lists have empty places, and the lengths of those lists."""
        ids, neighbours = self._renumbered()
        lengths = np.count_nonzero(neighbours >= 0, axis=1)
        return ids[short := (ids >= 0) & (lengths < self.kept.k)], lengths[short]

    def lists(self, span: tuple[int, int], emptied: np.ndarray, unit: float) -> Shard:
        """Of a span of rows. The `emptied` rows, which may be new, get empty lists."""
        (ids, neighbours), distances = self._renumbered(), self.kept.array("distances", self.number).read()
        stays = np.flatnonzero((ids >= span[0]) & (ids < span[1]) & ~np.isin(ids, emptied))
        order = np.argsort(rows := np.append(ids[stays], emptied), kind="stable")
        sources, is_emptied = np.append(stays, np.zeros_like(emptied))[order], order >= len(stays)
        neighbours, squared = neighbours[sources], rounded(np.square(distances / np.float64(unit)))[sources]
        neighbours[is_emptied] = -1
        gapped = np.unique(np.flatnonzero(neighbours < 0) // self.kept.k)
        places = np.argsort(neighbours[gapped] < 0, axis=1, kind="stable")
        neighbours[gapped] = np.take_along_axis(neighbours[gapped], places, 1)
        squared[gapped] = np.where(neighbours[gapped] < 0, np.inf, np.take_along_axis(squared[gapped], places, 1))
        return Shard(rows[order], neighbours, squared)


@dataclass(frozen=True)
class _Before:
    """Stands in for the graph of an earlier pass, into which a `GraphWriter` merges what was found."""

    shards: list[Callable[[], Shard]]
    home: Array

    @property
    def n_shards(self) -> int:
        return len(self.shards)

    def shard(self, number: int) -> Shard:
        return self.shards[number]()


def patch_graph(
    session: Session,
    stage: str,
    aside: str,
    nodes: Nodes,
    kept: KeptGraph,
    numbers: np.ndarray,
    search: Record,
    cells_of: Callable[[int], np.ndarray],
) -> bool:
    """Leave the graph where `neighbour_graph` finds it done. False if a whole search is quicker.

    aside : a stage that outlasts the work under `stage`, and that the caller clears.
    numbers : for each earlier row, the searched row that equals it, or -1. search : the earlier search's record.
    cells_of : given their greatest number, the cell of each row, as `Probing` takes them.
    """
    unit, homes = nodes.transform.unit, kept.home.read()
    remains, short, lengths = _what_remains(session, aside, kept, numbers, homes >= 0)
    home, bound = np.full(nodes.n_rows + 1, -1, np.int32), np.full(nodes.n_rows + 1, -1.0)
    home[numbers], bound[numbers] = homes, np.square(kept.array("radius").read() / unit)
    home, bound = home[:-1], bound[:-1]
    new = np.flatnonzero((home < 0) if nodes.counts is None else (home < 0) & (nodes.counts.read() > 0))
    repaired = short if len(short) * nodes.n_searched <= SPARE_PAIRS else short[lengths < SHORT * kept.k]
    queries, whole = np.union1d(new, repaired), search.get("pairs") or _USUAL_PAIRS
    is_exact = session.options.search == "exact" or len(queries) * nodes.n_searched <= 2 * SPARE_PAIRS
    n_probed = search.get("n_probed") or _MET_PER_PAIR * whole
    # Queries meet each other too, and the centroids.
    n_met = n_probed + len(new) + most_cells(nodes, session.budget.task_bytes)
    is_slower = not is_exact and _LEAST_GAIN * len(queries) * n_met > whole * nodes.n_searched
    if is_slower or 2 * len(new) > nodes.n_searched:
        return False
    log.info("Searching for %s new rows, and %s that lost a neighbour", f"{len(new):,}", f"{len(repaired):,}")
    bound[repaired] = -1

    def patch(work: str) -> Record:
        writer = GraphWriter.of(session, session.scratch(stage) / 1, work, (nodes.n_rows, kept.k), by_blocks=True)
        record: Record = {key: search[key] for key in _HANDED_ON if key in search}
        found: list[Found] = []
        is_new = home[queries] < 0
        if len(queries):
            probing = Probing(session, work, nodes, Array.save(session.scratch(work) / "bounds", bound), writer)
            cells = None if is_exact else cells_of(most_cells(nodes, session.budget.task_bytes))
            found, nearest, learnt = probing.search(queries, is_new, cells, n_probed)
            # The recall of an approximate whole search still stands for most rows.
            record |= {key: learnt[key] for key in learnt if key == "n_probed" or "recall_rows" not in search}
            _settle_in(home, new, nearest[is_new])
        shards = _divide(home, remains, queries, unit, _shard_rows(session, kept.k))
        before = _Before(shards, Array.save(session.scratch(work) / "home", home))
        n_shards = replace(writer, previous=cast(NeighbourGraph, before)).merge(session, work, found)
        return record | {"engine": "update", "passes": 1, "n_searched": len(queries), "shards": n_shards}

    session.once(stage, patch)
    return True


def _what_remains(
    session: Session, stage: str, kept: KeptGraph, numbers: np.ndarray, was_searched: np.ndarray
) -> tuple[list[_Remains], np.ndarray, np.ndarray]:
    """Of each shard; and if any row has gone, the rows whose lists are short, with their lengths."""
    if np.array_equal(numbers[was_searched], np.flatnonzero(was_searched)):
        return [_Remains(kept, at, None) for at in range(kept.n_shards)], numbers[:0], numbers[:0]
    saved = Array.save(session.scratch(stage) / "numbers", numbers)
    found = look_up(session, stage, [partial(kept.rows_of, at) for at in range(kept.n_shards)], number=saved)
    remains = [_Remains(kept, *task) for task in enumerate(found)]
    described = session.stream(f"{stage}/compare", _Remains.short_lists, [(one,) for one in remains])
    short, lengths = map(np.concatenate, zip(*described, strict=True))
    return remains, short, lengths


def _settle_in(home: np.ndarray, new: np.ndarray, nearest: np.ndarray) -> None:
    """A new row joins the shard of its nearest neighbour; a group that is all new, the smallest shard."""
    while len(led := np.flatnonzero((home[new] < 0) & (home[nearest] >= 0))):
        home[new[led]] = home[nearest[led]]
    home[new[home[new] < 0]] = np.bincount(home[home >= 0]).argmin()


def _shard_rows(session: Session, k: int) -> int:
    return session.budget.task_bytes // (sizing.EDGE_BYTES * k)


def _divide(
    home: np.ndarray, remains: list[_Remains], queries: np.ndarray, unit: float, most_rows: int
) -> list[Callable[[], Shard]]:
    """The new shards, to which `home` is renumbered. An empty one goes, and one that outgrew a task is divided."""
    shards: list[Callable[[], Shard]] = []
    order, sizes = np.argsort(home, kind="stable"), np.bincount(home + 1, minlength=len(remains) + 1)
    is_query = np.zeros(len(home), bool)
    is_query[queries] = True
    for remain, own in zip(remains, np.split(order, np.cumsum(sizes)[:-1])[1:], strict=True):
        for rows in np.array_split(own, -(-len(own) // most_rows)) if len(own) else ():
            home[rows] = len(shards)
            shards.append(partial(remain.lists, (rows[0], rows[-1] + 1), rows[is_query[rows]], unit))
    return shards
