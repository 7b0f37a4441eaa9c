"""A run's neighbour graph from that of an earlier run over mostly the same rows: only the change is searched.

New rows are compared with all rows, and enter the lists of those that they are near. A list that lost neighbours
still holds the nearest that are left, so it is searched again only once it is short, or while that is cheap.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from rsdask.core.graph import places_in
from rsdask.neighbours import sizing
from rsdask.neighbours.graph import Found, GraphWriter
from rsdask.neighbours.kept import KeptGraph
from rsdask.neighbours.lookup import look_up
from rsdask.neighbours.nodes import Nodes, Part
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox, Sent, Shuffle
from rsdask.search.frame import Frame
from rsdask.search.lists import empty_lists, map_threads
from rsdask.search.tiles import Side, compare, side_of, tile_rows, tiles_of
from rsdask.store.arrays import Array
from rsdask.store.documents import Record

log = logging.getLogger(__name__)

# A whole search costs each row about as much as this many exact comparisons do.
MOST_QUERIES = 30_000
# A list is searched again when less than this share of it is left.
SHORT = 2 / 3
# About a second's comparisons, which are spent on filling the other lists that lost a neighbour.
SPARE_PAIRS = 10**9
# Every task starts the queries' lists anew, so there are few of them.
_TASKS, _MOST_TASK_ROWS = 4, 2**21


@dataclass(frozen=True)
class _Remains:
    """What is left of a shard of the earlier graph, under the rows' new numbers. Picklable."""

    kept: KeptGraph
    number: int
    renumbering: Inbox
    unit: float

    def read(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        ids, neighbours, distances = self.kept.shard(self.number)
        rows, numbers = self.renumbering.columns("row", "number")
        ids, is_listed = numbers[places_in(rows, ids)], neighbours >= 0
        neighbours = np.where(is_listed, numbers[places_in(rows, neighbours)], -1)
        squared = np.square(distances.astype(np.float64) / self.unit)
        gapped = np.flatnonzero((is_listed & (neighbours < 0)).any(axis=1))
        order = np.argsort(neighbours[gapped] < 0, axis=1, kind="stable")
        neighbours[gapped] = np.take_along_axis(neighbours[gapped], order, 1)
        squared[gapped] = np.where(neighbours[gapped] < 0, np.inf, np.take_along_axis(squared[gapped], order, 1))
        return ids, neighbours, squared

    def describe(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows, the lengths of their lists, and the squared distance up to which those are whole."""
        ids, neighbours, squared = self.read()
        lengths, stays = np.count_nonzero(neighbours >= 0, axis=1).astype(np.uint8), ids >= 0
        return ids[stays], lengths[stays], squared[np.flatnonzero(stays), lengths[stays].astype(int) - 1]

    def send(self, writer: GraphWriter, home: int, newcomers: np.ndarray, emptied: np.ndarray) -> Found:
        ids, neighbours, squared = self.read()
        lists = empty_lists(np.sort(np.append(ids[ids >= 0], newcomers)), writer.k, writer.seed)
        stays = (ids >= 0) & ~np.isin(ids, emptied)
        places = np.searchsorted(lists.ids, ids[stays])
        lists.neighbours[places], lists.squared[places] = neighbours[stays], squared[stays]
        return writer.send(f"home-{home}", lists, {home: np.arange(len(lists.ids))})


def patch_graph(
    session: Session, stage: str, nodes: Nodes, kept: KeptGraph, numbers: np.ndarray, search: Record
) -> bool:
    """Leave the graph where `neighbour_graph` finds it done. False, with nothing left, if a whole search is better.

    numbers : for each earlier row, the searched row that equals it, or -1. search : the earlier search's record.
    """
    work, unit = f"{stage}/work", nodes.transform.unit
    saved = Array.save(session.scratch(work) / "numbers", numbers)
    found = look_up(session, work, [partial(kept.rows_of, at) for at in range(kept.n_shards)], number=saved)
    remains = [_Remains(kept, at, inbox, unit) for at, inbox in enumerate(found)]
    home, length = np.full(nodes.n_rows, -1, np.int32), np.full(nodes.n_rows, kept.k, np.uint8)
    bound = np.full(nodes.n_rows, -1.0)
    described = session.stream(f"{work}/compare", _Remains.describe, [(one,) for one in remains])
    for number, (ids, lengths, bounds) in enumerate(described):
        home[ids], length[ids], bound[ids] = number, lengths, bounds

    is_new = (home < 0) if nodes.counts is None else (home < 0) & (nodes.counts.read() > 0)
    new, short = np.flatnonzero(is_new), np.flatnonzero(length < kept.k)
    n_repaired = max(np.count_nonzero(length < SHORT * kept.k), SPARE_PAIRS // nodes.n_searched)
    repaired = np.sort(short[np.argsort(length[short], kind="stable")[:n_repaired]])
    largest = np.bincount(home[home >= 0]).max(initial=0) + len(new)
    fits = largest * sizing.EDGE_BYTES * kept.k <= session.budget.task_bytes
    if not fits or len(new) + len(repaired) > MOST_QUERIES or 2 * len(new) > nodes.n_searched:
        session.scratch(stage).remove()
        return False
    log.info("Searching for %s new rows, and %s that lost a neighbour", f"{len(new):,}", f"{len(repaired):,}")
    bound[repaired] = -1

    def patch(work: str) -> Record:
        writer = GraphWriter.of(session, session.scratch(stage) / 1, work, (nodes.n_rows, kept.k), by_blocks=True)
        bounds = Array.save(session.scratch(work) / "bounds", bound)
        sent, nearest = _search(session, work, nodes, new, repaired, bounds, writer)
        _settle_in(home, new, nearest)
        shards = np.flatnonzero(np.bincount(home[home >= 0])).tolist()
        tasks = [
            (remains[shard], writer, at, new[home[new] == shard], repaired[home[repaired] == shard])
            for at, shard in enumerate(shards)
        ]
        sent += session.map(f"{work}/drafts/merge", _Remains.send, tasks)
        record: Record = {key: search[key] for key in ("recall", "recall_rows", "code_bits") if key in search}
        record |= {"engine": "update", "passes": 1, "n_searched": len(new) + len(repaired)}
        return record | {"shards": writer.merge(session, work, sent, len(shards))}

    session.once(stage, patch)
    return True


def _settle_in(home: np.ndarray, new: np.ndarray, nearest: np.ndarray) -> None:
    """A new row joins the shard of its nearest neighbour; a group that is all new, the smallest shard."""
    while len(led := np.flatnonzero((home[new] < 0) & (home[nearest] >= 0))):
        home[new[led]] = home[nearest[led]]
    home[new[home[new] < 0]] = np.bincount(home[home >= 0]).argmin()


def _search(
    session: Session,
    stage: str,
    nodes: Nodes,
    new: np.ndarray,
    repaired: np.ndarray,
    bounds: Array,
    writer: GraphWriter,
) -> tuple[list[Found], np.ndarray]:
    """Send the lists on to the writer. Also returns each new row's nearest."""
    queries, region = np.union1d(new, repaired), nodes.region()
    step = sizing.sample_rows(MOST_QUERIES, 2 * nodes.n_features * nodes.dtype.itemsize, session.budget.task_bytes)
    shuffle = nodes.shuffle(session, f"{stage}/queries", -(-len(queries) // step), is_new=bool)
    holding = [region.parts[at] for at in np.unique(queries // nodes.part_rows)]
    asked = session.map(f"{stage}/queries/read", _send_queries, [(one, queries, new, step, shuffle) for one in holding])
    shares = region.shares(min(_MOST_TASK_ROWS, nodes.n_rows // _TASKS))
    pairs = [(inbox, share) for inbox in shuffle.deliver(session, f"{stage}/queries", asked) for share in shares]
    threads = session.executor.threads_per_task(max(1, len(pairs)))
    tasks = [(str(at), *pair, bounds, writer, threads) for at, pair in enumerate(pairs)]
    found, nearest, least = [], np.zeros(len(new), np.int64), np.full(len(new), np.inf)
    for sent, ids, links, squared in session.stream(f"{stage}/search", _compare, tasks):
        is_nearer = squared < least[places := np.searchsorted(new, ids)]
        nearest[places[is_nearer]], least[places[is_nearer]] = links[is_nearer], squared[is_nearer]
        found += sent
    return found, nearest


def _send_queries(part: Part, queries: np.ndarray, new: np.ndarray, step: int, shuffle: Shuffle) -> Sent:
    points, ids = part.read()[:2]
    rows = np.flatnonzero(np.isin(ids, queries))
    batches = np.searchsorted(queries, ids[rows]) // step
    return shuffle.send(part.name, batches, rows, id=ids, point=points, is_new=np.isin(ids, new))


def _compare(
    name: str, queries: Inbox, parts: Sequence[Part], bounds: Array, writer: GraphWriter, threads: int
) -> tuple[list[Found], np.ndarray, np.ndarray, np.ndarray]:
    points, ids, is_new = queries.columns("point", "id", "is_new")
    lists, found, asking = empty_lists(ids, writer.k, writer.seed), [], None
    for part in parts:
        if not len((batch := part.read()).ids):
            continue
        offered = empty_lists(batch.ids, writer.k, writer.seed)
        offered.squared[:] = bounds.read(batch.ids[0], batch.ids[-1] + 1)[batch.ids - batch.ids[0], None]
        n_pairs = len(ids) * len(batch.ids)
        asking = asking or side_of(points, lists, n_pairs, Frame.around(batch.points))
        _meet(asking, is_new, side_of(batch.points, offered, n_pairs, asking.frame), threads)
        found.append(writer.send(f"{name}-{part.name}", offered))
    found.append(writer.send(name, lists))
    return found, ids[is_new], lists.neighbours[is_new, 0], lists.squared[is_new, 0]


def _meet(asking: Side, is_new: np.ndarray, members: Side, threads: int) -> None:
    def meet(tile: np.ndarray) -> None:
        # The others are in the lists where they belong already, at a distance that was rounded for keeping.
        compare(asking, np.flatnonzero(is_new), members, tile, mutual=True)
        compare(asking, np.flatnonzero(~is_new), members, tile, mutual=False)

    map_threads(meet, tiles_of(np.arange(len(members.points)), tile_rows(members.points.shape[1])), threads)
