"""Searches for a few rows among all, with an earlier tree in the place of an index.

The tree's small clusters serve as cells, and runs of them that lie side by side in it make *buckets*. A query is
compared with the rows of the buckets that have its nearest centroids, while all rows stream past once.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rsdask.core.graph import distinct, places_in
from rsdask.core.totals import add_rows
from rsdask.neighbours import sizing
from rsdask.neighbours.graph import Found, GraphWriter
from rsdask.neighbours.nodes import Nodes
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox, Sent, Shuffle
from rsdask.search.codes import NO_DIAGONAL, STRIP_ROWS, encode, multiply_strip, pack, strip_buffers, worth_coding
from rsdask.search.effort import EFFORT, FURTHER_NEIGHBOUR_MISSES
from rsdask.search.frame import Frame, squared_norms
from rsdask.search.lists import Lists, as_points, empty_lists, map_threads, merge_lists
from rsdask.search.tiles import Side, compare, side_of, tile_rows, tiles_of
from rsdask.store.arrays import Array, row_ranges, rows_per_chunk

# A cell has about this many rows or more, and its centroid is the mean of so many.
CELL_ROWS = 32
# The rows of a bucket that one task holds: enough to repay a call of the kernel.
_BUCKET_ROWS = 128
# These queries are compared with all rows, which shows how many buckets the others need.
_KNOWN = 128
_ROUTED_AT_ONCE = 512
_TASK_ROWS, _MOST_HELD_ROWS = 2**19, 2**17


class Answers(NamedTuple):
    """found : as sent to the writer. nearest : each query's. record : the recall, and the rows to meet next time."""

    found: list[Found]
    nearest: np.ndarray
    record: dict[str, float]


def most_cells(nodes: Nodes, task_bytes: int) -> int:
    return max(1, min(nodes.n_rows // CELL_ROWS, task_bytes // (64 * nodes.n_features)))


def some_of_each(groups: np.ndarray, count: int) -> np.ndarray:
    """A mask of about `count` rows in each group, and of all in a smaller one."""
    return np.random.default_rng(0).random(len(groups), np.float32) * np.bincount(groups)[groups] < count


def rounded(squared: np.ndarray) -> np.ndarray:
    """To the digits of a kept graph, in half the bytes if their range allows."""
    with contextlib.suppress(FloatingPointError), np.errstate(over="raise", under="raise"):
        return squared.astype(np.float32)
    return squared


@dataclass(frozen=True)
class Probing:
    """bounds : for each row, the squared distance up to which its list takes new rows."""

    session: Session
    stage: str
    nodes: Nodes
    bounds: Array
    writer: GraphWriter

    def search(self, queries: np.ndarray, is_new: np.ndarray, cells: np.ndarray | None, n_met: int) -> Answers:
        """Send on the lists of the ascending `queries`, and offer the new ones among them to all other lists.

        cells : each row's, numbered along the tree; or None, to compare all pairs. n_met : the rows that a query
        meets at first.
        """
        session, nodes, k = self.session, self.nodes, self.writer.k
        step = sizing.sample_rows(len(queries), 2 * self._row_bytes, session.budget.task_bytes)
        asked = nodes.shuffle(session, f"{self.stage}/queries", -(-len(queries) // step), is_new=bool, is_known=bool)
        is_known = np.arange(len(queries)) % -(-len(queries) // _KNOWN) == 0
        columns = {"id": queries, "batch": np.arange(len(queries)) // step, "is_new": is_new, "is_known": is_known}
        batches, sums = self._collect(asked, columns, cells)
        firsts, known = empty_lists(queries, 1, self.writer.seed), empty_lists(queries[is_known], k, self.writer.seed)
        if cells is None:
            return Answers(self._compare(1, batches, None, firsts, known), firsts.neighbours[:, 0], {})

        n_cells = int(cells.max()) + 1
        width = -(-n_cells // max(1, min(nodes.n_rows, self._held_rows) // _BUCKET_ROWS))
        n_buckets, folder = -(-n_cells // width), session.scratch(self.stage)
        buckets = Array.save(folder / "buckets", (cells // width).astype(np.int32))
        centroids = Array.new(folder / "centroids", (n_buckets * width, nodes.n_features), sums.record["mean"].base)
        session.map(f"{self.stage}/roots", _average, [(sums, centroids)])

        def probe(number: int, ranks: tuple[int, int]) -> tuple[list[Found], np.ndarray]:
            shapes = [(n_buckets, 2, -(-len(batch) // 8)) for batch in batches]
            masks = [Array.new(folder / f"probes-{number}-{at}", shape, np.uint8) for at, shape in enumerate(shapes)]
            threads = session.executor.threads_per_task(len(batches))
            tasks = [(*task, centroids, ranks, threads) for task in zip(batches, masks, strict=True)]
            known_ranks = np.concatenate(session.compute(f"{self.stage}/{number}/partition", _route, tasks))
            return self._compare(number, batches, (buckets, masks), firsts, known), known_ranks

        n_probes = min(n_buckets, -(-n_buckets * n_met // nodes.n_rows))
        found, ranks = probe(1, (0, n_probes))
        homes = cells[known.neighbours] // width
        needed = (1 + np.take_along_axis(ranks, homes, 1)) * (homes >= 0)
        effort = EFFORT[session.options.effort]
        enough = int(np.quantile(needed, max(0, 1 - FURTHER_NEIGHBOUR_MISSES * effort.misses), method="higher")) or 1
        # As in a whole search, a further pass is made only for a recall that is well short of the aim.
        if np.mean(needed > n_probes) > FURTHER_NEIGHBOUR_MISSES * (1 - effort.enough_recall) and enough > n_probes:
            found, n_probes = found + probe(2, (n_probes, enough))[0], enough
        # The sample is small, so the next search goes only half way to what it asks for.
        n_met = int((n_probes * enough) ** 0.5 * nodes.n_rows / n_buckets) + 1
        recall = {"recall": round(float(np.mean(needed[:, 0] <= n_probes)), 4), "recall_rows": len(needed)}
        return Answers(found, firsts.neighbours[:, 0], recall | {"n_probed": n_met})

    @property
    def _row_bytes(self) -> int:
        """A point, its code, and its list."""
        return self.nodes.n_features * (self.nodes.dtype.itemsize + 1) + 16 * self.writer.k + 64

    @property
    def _held_rows(self) -> int:
        step = self.nodes.part_rows
        return step * max(1, min(_MOST_HELD_ROWS, self.session.budget.task_bytes * 3 // 5 // self._row_bytes) // step)

    @property
    def _spans(self) -> list[tuple[int, int]]:
        """Every task starts the queries' lists anew, so there are few of them."""
        return row_ranges(self.nodes.n_rows, self._held_rows * -(-_TASK_ROWS // self._held_rows))

    def _collect(
        self, asked: Shuffle, columns: dict[str, np.ndarray], cells: np.ndarray | None
    ) -> tuple[list[Inbox], Inbox]:
        """The queries' points in batches, and sums over a sample of each cell."""
        session, nodes, shown = self.session, self.nodes, np.empty(0, np.int64)
        if cells is not None:
            shown = np.flatnonzero((cells >= 0) & some_of_each(cells + 1, CELL_ROWS))
        total = (np.result_type(nodes.dtype, np.float32), (nodes.n_features,))
        sums = Shuffle.of(session.scratch(self.stage) / "sums", 1, mean=total, count=float, cell=np.int32)
        tasks = []
        for span in self._spans:
            own, some = slice(*np.searchsorted(columns["id"], span)), shown[slice(*np.searchsorted(shown, span))]
            part = {name: values[own] for name, values in columns.items()}
            tasks.append((nodes, span[0], asked, part, sums, some, some if cells is None else cells[some]))
        sent, summed = zip(*session.map(f"{self.stage}/collect", _collect, tasks), strict=True)
        return asked.deliver(session, f"{self.stage}/queries", sent), sums.inbox(summed)

    def _compare(
        self, number: int, batches: list[Inbox], probes: tuple[Array, list[Array]] | None, firsts: Lists, known: Lists
    ) -> list[Found]:
        spans, (buckets, masks) = self._spans, probes or (None, [])
        threads = self.session.executor.threads_per_task(len(spans) * len(batches))
        scan = _Scan(self.nodes, self.bounds, self.writer, self._held_rows, threads, buckets)
        tasks = [
            (scan, f"{number}-{at}-{place}", batch, masks[at] if masks else None, *span)
            for at, batch in enumerate(batches)
            for place, span in enumerate(spans)
        ]
        found = []
        for sent, *results in self.session.stream(f"{self.stage}/{number}/search", _Scan.run, tasks):
            found += sent
            for lists, (ids, neighbours, squared) in zip((firsts, known), results, strict=True):
                merge_lists(lists, np.searchsorted(lists.ids, ids), neighbours, squared)
        return found


def _points(nodes: Nodes, rows: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Of the ascending rows, reading only the chunks that hold any."""
    step = max(rows_per_chunk((nodes.n_features,)), getattr(nodes.rows, "granule_rows", 1))
    for start in (step * np.unique(rows // step)).tolist():
        own = slice(*np.searchsorted(rows, [start, start + step]))
        yield own, as_points(nodes.transform.apply(nodes.rows.read(start, start + step)[rows[own] - start]))


def _collect(
    nodes: Nodes,
    sender: int,
    asked: Shuffle,
    columns: dict[str, np.ndarray],
    sums: Shuffle,
    shown: np.ndarray,
    cells: np.ndarray,
) -> tuple[Sent, Sent]:
    rows, present = np.union1d(columns["id"], shown), distinct(cells)
    totals, counts = np.zeros((len(present) + 1, nodes.n_features)), np.zeros(len(present) + 1)
    # The spare last group takes the queries that are in no sample.
    groups, is_query = np.full(len(rows), len(present)), np.isin(rows, columns["id"])
    groups[np.searchsorted(rows, shown)] = places_in(present, cells)
    queries = [np.empty((0, nodes.n_features), nodes.dtype)]
    for own, points in _points(nodes, rows):
        add_rows(points, np.arange(len(points)), groups[own], np.ones(len(points)), totals, counts)
        queries.append(points[is_query[own]])
    others = {name: values for name, values in columns.items() if name != "batch"}
    sent = asked.send(sender, columns["batch"], None, each=None, direct=None, point=np.concatenate(queries), **others)
    totals /= counts.clip(1)[:, None]
    return sent, sums.send(sender, np.zeros_like(present), mean=totals, count=counts, cell=present)


def _average(sums: Inbox, centroids: Array) -> None:
    """A cell without rows gets NaN."""
    totals, counts = np.zeros(centroids.shape), np.zeros(len(centroids))
    for batch in sums.batches():
        totals[batch["cell"]] += batch["mean"] * batch["count"][:, None]
        counts[batch["cell"]] += batch["count"]
    centroids.write(0, np.divide(totals, np.where(counts > 0, counts, np.nan)[:, None], out=totals))


def _route(queries: Inbox, masks: Array, centroids: Array, ranks: tuple[int, int], threads: int) -> np.ndarray:
    """Write as bits the queries that rank each bucket within `ranks`: first, and later. Returns the known's ranks."""
    (points, is_known), means = queries.columns("point", "is_known"), centroids.read()
    is_empty = np.isnan(means[:, 0])
    means[is_empty] = means[is_empty.argmin()]
    frame = Frame.around(means)
    means = frame.project(means)
    # The first cell of every bucket, then the second, so that a bucket's least cost is taken on whole vectors.
    order = np.arange(len(means)).reshape(len(masks), -1).T.ravel()
    means, is_empty = means[order], is_empty[order]
    floors, panels = np.where(is_empty, np.float32(np.inf), squared_norms(means) / 2), None
    if worth_coding(len(points) * len(means), means.shape[1]):
        panels = pack(encode(Frame(np.zeros(means.shape[1]), 1.0), means), np.arange(len(means)))

    def route(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        costs, codes = np.empty((len(rows), len(masks)), np.float32), encode(frame, points, rows) if panels else None
        strip, products = strip_buffers(codes, len(means)) if codes else (None, np.empty(0))
        for some in tiles_of(np.arange(len(rows)), STRIP_ROWS):
            if codes and panels and strip:
                multiply_strip(codes, some, panels, strip, products, NO_DIAGONAL, len(means))
            else:
                products = frame.project(points, rows[some]) @ means.T
            costs[some] = (floors - products[: len(some), : len(means)]).reshape(len(some), -1, len(masks)).min(axis=1)
        ordered = np.sort(costs)
        is_probed = (costs >= ordered[:, ranks[0], None]) & (costs <= ordered[:, ranks[1] - 1, None])
        is_probed[is_known[rows]] = ranks[0] == 0
        is_nearest = is_probed & (costs == ordered[:, :1])
        bits = np.packbits(np.stack([is_nearest, is_probed & ~is_nearest], axis=1), axis=0)
        return bits, costs[is_known[rows]].argsort().argsort()

    tiles = tiles_of(np.arange(len(points)), _ROUTED_AT_ONCE)
    bits, known_ranks = map(np.concatenate, zip(*map_threads(route, tiles, threads), strict=True))
    masks.write(0, bits.T)
    return known_ranks


@dataclass(frozen=True)
class _Scan:
    """What the tasks of a pass share. step : the rows that one holds at a time. buckets : of each row, if any."""

    nodes: Nodes
    bounds: Array
    writer: GraphWriter
    step: int
    threads: int
    buckets: Array | None

    def run(
        self, name: str, queries: Inbox, masks: Array | None, start: int, stop: int
    ) -> tuple[list[Found], tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
        """Also returns the ids, neighbours and squares of all queries' first places, and of the known ones' lists."""
        nodes, writer, bits = self.nodes, self.writer, masks and masks.read()
        asked, ids, is_new, is_known = queries.columns("point", "id", "is_new", "is_known")
        lists, asking = empty_lists(ids, writer.k, writer.seed), None
        sent: list[Found] = []
        room = np.empty((min(self.step, stop - start), nodes.n_features), nodes.dtype)
        for span in row_ranges(stop, self.step, start):
            places = np.arange(span[1] - span[0]) if nodes.counts is None else np.flatnonzero(nodes.counts.read(*span))
            if not len(points := room[: len(places)]):
                continue
            for own, some in _points(nodes, span[0] + places):
                points[own] = some
            offered, n_pairs = empty_lists(span[0] + places, writer.k, writer.seed), len(ids) * len(places)
            offered.squared[:] = self.bounds.read(*span)[places, None]
            buckets = self.buckets and self.buckets.read(*span)[places]
            asking = asking or side_of(asked, lists, n_pairs, Frame.around(points))
            self._meet(asking, is_new, side_of(points, offered, n_pairs, asking.frame), buckets, bits, not sent)
            sent.append(self._send(f"{name}-{span[0]}", offered))
        firsts = ids, lists.neighbours[:, :1].copy(), lists.squared[:, :1].copy()
        return [*sent, self._send(name, lists)], firsts, tuple(column[is_known] for column in lists[:3])

    def _meet(self, asking: Side, is_new: np.ndarray, members: Side, buckets: Any, bits: Any, is_first: bool) -> None:
        def meet(rows: np.ndarray, mask: np.ndarray | None = None) -> None:
            takes_part = True if mask is None else np.unpackbits(mask, count=len(is_new)).view(bool)
            # Queries that are not new are in the lists where they belong already.
            for mutual in (True, False):
                if len(some := np.flatnonzero(takes_part & (is_new == mutual))):
                    compare(asking, some, members, rows, mutual)

        if buckets is None:
            map_threads(meet, tiles_of(np.arange(len(members.points)), tile_rows(self.nodes.n_features)), self.threads)
            return
        order = np.argsort(buckets, kind="stable")
        new, *groups = np.split(order, np.searchsorted(buckets[order], np.arange(len(bits))))
        # Lists that begin with their nearest bucket take few of the later rows, each of which is dear to score.
        for masks in (bits[:, 0], bits[:, 1]) if is_first else (bits[:, 0] | bits[:, 1],):
            map_threads(lambda pair: meet(*pair), zip(groups, masks, strict=True), self.threads)
        meet(new)

    def _send(self, name: str, lists: Lists) -> Found:
        filled = lists.neighbours[:, 0] >= 0
        columns = lists.ids[filled], lists.neighbours[filled], rounded(lists.squared[filled])
        return self.writer.send(name, Lists(*columns, lists.locks, lists.seed))
