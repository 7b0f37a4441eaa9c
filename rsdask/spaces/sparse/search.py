"""Approximate neighbours of sparse rows, out of core, in time that grows with the rows and not with their square.

Rows that are near share a heavy term. So each row is sent to the blocks that own its few heaviest terms, and there
it is measured against the other rows of each term. A sample, whose neighbours are found by brute force, says how
many terms are needed and whether another pass is. All rows also meet the shortest rows, which are near to many
without sharing anything.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rsdask.core.level import id_dtype
from rsdask.core.sparse_metrics import Lines, lines_of
from rsdask.neighbours.copies import Copies
from rsdask.neighbours.graph import Found, GraphWriter, NeighbourGraph
from rsdask.neighbours.search import refined_graph
from rsdask.options import Options
from rsdask.runtime.costs import Cost, Plan, shuffle_cost
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox, Sent, Shuffle
from rsdask.search import terms
from rsdask.search.effort import EFFORT
from rsdask.search.lists import empty_lists
from rsdask.spaces.queries import spans_within
from rsdask.spaces.sparse.rows import SparseRows, SparseWriter
from rsdask.store.arrays import Array, row_ranges
from rsdask.store.documents import Record
from rsdask.store.folder import Folder

# Up to so many nodes, comparing all pairs takes seconds.
EXACT_NODES = 30_000
# By effort: the most terms that a row is sent by, and the rows that are compared pair by pair in the first pass.
MOST_KEYS = {"low": 4, "normal": 16, "high": 32}
GROUP_ROWS = {"low": 128, "normal": 512, "high": 1024}
SHORTEST_ROWS = 256

_ROUNDING = 1e-9
# A row travels as records of so many entries.
_WIDTH = 16
# The terms are dealt into waves, each deleted before the next, in which a row goes by about so many of them.
_KEYS_A_WAVE, _SMALL_WAVE_RECORDS = 2, 2**21
_COUNTED_COLUMNS, _MOST_SURVEYS = 2**20, 256
# An entry as it is read, prepared and sent.
_SENDING_BYTES, _MOST_PART_ENTRIES = 200, 2**21
_WANTED_BLOCKS, _LEAST_BLOCK_RECORDS = 32, 2**15

Span = tuple[int, int]


def is_exact(options: Options, n_nodes: int) -> bool:
    return options.search == "exact" or n_nodes <= EXACT_NODES


@dataclass(frozen=True)
class Sizing:
    """Plain arithmetic, shared by the plan and the run. n_records : that the searched rows fill, each sent once."""

    options: Options
    task_bytes: int
    n_rows: int
    n_records: int
    itemsize: int
    k: int

    @property
    def part_entries(self) -> int:
        most = min(_MOST_PART_ENTRIES, self.task_bytes // _SENDING_BYTES)
        return min(most, 4 * _WIDTH * self._records_of(self.options.block_rows or most))

    @property
    def indexed_entries(self) -> int:
        return min(2**24, self.task_bytes // 4 // terms.INDEX_BYTES)

    @property
    def record_bytes(self) -> int:
        return 16 + _WIDTH * (4 + self.itemsize)

    @property
    def most_records(self) -> int:
        """That a task searches at once, even if each is a row with a list of its own."""
        return self.task_bytes // 2 // (2 * self.record_bytes + 28 * self.k + 80)

    @property
    def most_key_rows(self) -> int:
        return max(1, self.most_records // 2 * self.n_rows // self.n_records)

    def waves(self, n_keys: int) -> int:
        return math.ceil(n_keys / max(_KEYS_A_WAVE, _SMALL_WAVE_RECORDS / self.n_records))

    def blocks(self, n_keys: int) -> int:
        """In each wave."""
        sent = n_keys * self.n_records / self.waves(n_keys)
        aim = min(self.most_records // 2, max(_LEAST_BLOCK_RECORDS, sent / _WANTED_BLOCKS))
        return math.ceil(sent / min(aim, self._records_of(self.options.block_rows or self.n_rows * n_keys)))

    def _records_of(self, n_rows: int) -> int:
        return math.ceil(n_rows * self.n_records / self.n_rows)


def plan_search(options: Options, task_bytes: int, n_rows: int, entries: float, itemsize: int, k: int) -> Plan:
    """entries : of an average row."""
    sizing = Sizing(options, task_bytes, n_rows, math.ceil(n_rows * max(1, entries / _WIDTH + 0.5)), itemsize, k)
    n_keys = MOST_KEYS[options.effort] // 2
    n_blocks = sizing.waves(n_keys) * sizing.blocks(n_keys)
    return {
        "blocks": n_blocks,
        "block_rows": n_keys * n_rows // n_blocks,
        "pairs": n_rows * n_keys * GROUP_ROWS[options.effort] // 2,
        "cost": _cost(sizing, n_keys, n_rows * (8 + entries * (4 + itemsize))),
    }


def _cost(sizing: Sizing, n_keys: int, stored_bytes: float) -> Cost:
    """Of one pass with the keys that text usually needs."""
    entries, n_waves, n_blocks = _WIDTH * sizing.n_records, sizing.waves(n_keys), sizing.blocks(n_keys)
    part, lists = min(entries, sizing.part_entries) * _SENDING_BYTES / 3, sizing.n_rows * (4 + 12 * sizing.k)
    sent, found = n_keys * sizing.n_records * sizing.record_bytes / n_waves, n_keys * lists / n_waves
    task = max(part, 2 * (sent + found) / n_blocks) + min(entries, 2**18) * terms.INDEX_BYTES
    wave = shuffle_cost(sent, n_blocks) + Cost(0, stored_bytes + 2 * (found + lists), found + 2 * lists)
    return Cost(task, 3 * (stored_bytes + lists) + n_waves * wave.traffic, wave.scratch, lists)


@dataclass(frozen=True)
class _SearchedRows:
    """searched : an entry for each row, 0 for those that take no part. folder : holds what the survey found."""

    rows: SparseRows
    dtype: np.dtype
    searched: Array | None
    n_searched: int
    folder: Folder

    def load(self, span: Span) -> tuple[sparse.csr_array, np.ndarray]:
        block, ids = self.rows.read(*span), np.arange(*span)
        if self.searched is not None:
            kept = np.flatnonzero(self.searched.read(*span))
            block, ids = block[kept], ids[kept]
        return block.astype(self.dtype, copy=False), ids

    def counts(self) -> np.ndarray:
        return np.array(Array.open(self.folder / "counts").read())

    def keys(self, rows: Lines, counts: np.ndarray, n_keys: int) -> np.ndarray:
        return terms.heaviest_terms(rows, terms.rarities(counts, self.n_searched), n_keys)


class _Pass(NamedTuple):
    n_keys: int
    group_rows: int
    salt: np.uint64
    sizing: Sizing


def approximate_graph(
    session: Session, stage: str, rows: SparseRows, dtype: np.dtype, k: int, copies: Copies
) -> NeighbourGraph:
    """The kNN graph under Euclidean distance, with the values rounded to `dtype`. Resumable."""
    folder = session.scratch(f"{stage}/work/survey")
    nodes = _SearchedRows(rows, dtype, copies.counts, rows.shape[0] - copies.n_copies, folder)
    search = partial(_search, session, f"{stage}/work", nodes, k)
    return refined_graph(session, stage, (rows.shape[0], k), 1 - EFFORT[session.options.effort].misses, search)


def _search(
    session: Session,
    work: str,
    nodes: _SearchedRows,
    k: int,
    number: int,
    previous: NeighbourGraph | None,
    folder: Folder,
    stage: str,
) -> Record:
    """One pass. work : the stage under which it keeps what later passes need too."""
    options, n_rows, most_keys = session.options, nodes.rows.shape[0], MOST_KEYS[session.options.effort]
    filled = np.concatenate([np.maximum(1, -(-chunk // _WIDTH)).astype(np.int32) for chunk in nodes.rows.lengths()])
    n_records = max(nodes.n_searched, int(filled.sum()) * nodes.n_searched // n_rows)
    sizing = Sizing(options, session.budget.task_bytes, nodes.n_searched, n_records, nodes.dtype.itemsize, k)
    spans = spans_within(filled, sizing.part_entries // _WIDTH)
    sample = np.array(session.once(f"{work}/survey", partial(_survey, session, nodes, spans, filled, sizing)))
    del filled

    graph = NeighbourGraph(session.scratch(work) / "first", n_rows, k, 0)
    known = session.once(f"{work}/known", partial(_brute_force, session, nodes, spans, len(sample), graph))
    # The sample speaks for the first neighbour; further ones share lighter terms.
    n_keys = _enough_keys(known["ranks"], most_keys, EFFORT[options.effort].query_misses)
    n_keys = min(most_keys, number * max(n_keys, most_keys // (2 if k > 1 else 4)))
    salt = np.random.default_rng([options.seed, n_rows, number]).integers(2**63, dtype=np.uint64)
    search, n_waves = _Pass(n_keys, GROUP_ROWS[options.effort] << (number - 1), salt, sizing), sizing.waves(n_keys)
    graph = previous or replace(graph, n_shards=known["shards"])
    for wave in range(n_waves):
        spent, graph = graph, replace(graph, folder=folder if wave == n_waves - 1 else session.scratch(stage) / wave)
        session.once(f"{stage}/wave-{wave}", partial(_wave, session, nodes, spans, search, wave, spent, graph))
        spent.folder.remove()
    recall = float(np.mean(graph.squared.take(sample) <= np.array(known["least"]) * (1 + _ROUNDING)))
    record = {"engine": "terms", "blocks": n_waves * sizing.blocks(n_keys), "keys": n_keys}
    return record | {"recall": recall, "recall_rows": len(sample), "shards": graph.n_shards}


def _survey(
    session: Session, nodes: _SearchedRows, spans: list[Span], filled: np.ndarray, sizing: Sizing, work: str
) -> list[int]:
    """Store the columns' counts, and the rows that all others meet: first the sample, whose ids are returned."""
    folder, n_rows = session.scratch(work), nodes.rows.shape[0]
    shares = [spans[at::_MOST_SURVEYS] for at in range(min(_MOST_SURVEYS, len(spans)))]
    tasks = [(nodes, share, folder / at) for at, share in enumerate(shares)]
    lengths, shortest = map(np.concatenate, zip(*session.compute(f"{work}/sample", _count, tasks), strict=True))
    counts = sum((Array.open(folder / at).read() for at in range(len(shares))), np.zeros(1, np.int64))
    Array.save(nodes.folder / "counts", counts.astype(id_dtype(n_rows)))

    def within(ids: np.ndarray, share: float) -> np.ndarray:
        return ids[: max(1, np.searchsorted(np.cumsum(_WIDTH * filled[ids]), share * sizing.indexed_entries))]

    wanted = EFFORT[session.options.effort].recall_rows
    rng = np.random.default_rng([session.options.seed, n_rows])
    sample = rng.choice(n_rows, min(n_rows, wanted * n_rows // nodes.n_searched), replace=False)
    if nodes.searched is not None:
        sample = sample[nodes.searched.take(sample) > 0]
    sample, shortest = within(sample, 0.75), shortest[np.lexsort((shortest, lengths))[:SHORTEST_ROWS]]
    ids = np.append(sample, within(shortest[~np.isin(shortest, sample)], 0.25))
    ascending = np.sort(ids)
    picks = [(nodes.rows, part) for span in spans if len(part := ascending[slice(*np.searchsorted(ascending, span))])]
    picked = sparse.vstack(session.compute(f"{work}/pick/sample", _pick, picks), format="csr")
    SparseWriter(nodes.folder / "rows", nodes.dtype).append(picked[np.searchsorted(ascending, ids)]).finish()
    Array.save(nodes.folder / "ids", ids)
    return sample.tolist()


def _count(nodes: _SearchedRows, spans: list[Span], folder: Folder) -> tuple[np.ndarray, np.ndarray]:
    """Store how many rows have each column. Returns the squared lengths and the ids of the shortest rows."""
    counts = np.zeros(min(_COUNTED_COLUMNS, nodes.rows.shape[1]), id_dtype(nodes.rows.shape[0]))
    lengths, shortest = np.empty(0), np.empty(0, np.int64)
    for block, ids in map(nodes.load, spans):
        terms.count_columns(lines_of(block).indices, counts)
        lengths, shortest = np.append(lengths, terms.squared_lengths(lines_of(block))), np.append(shortest, ids)
        kept = np.argsort(lengths, kind="stable")[:SHORTEST_ROWS]
        lengths, shortest = lengths[kept], shortest[kept]
    Array.save(folder, counts)
    return lengths, shortest


def _pick(rows: SparseRows, ids: np.ndarray) -> sparse.csr_array:
    return rows.read(int(ids[0]), int(ids[-1]) + 1, ids - ids[0])


def _brute_force(
    session: Session, nodes: _SearchedRows, spans: list[Span], n_sampled: int, graph: NeighbourGraph, work: str
) -> Record:
    """Writes a first graph. Returns each sampled row's least square, and how many keys lead it to that neighbour."""
    writer = GraphWriter.of(session, graph.folder, work, (graph.n_rows, graph.k))
    tasks = [(nodes, span, n_sampled, MOST_KEYS[session.options.effort], writer) for span in spans]
    found, least, ranks = zip(*session.map(f"{work}/recall", _meet_sample, tasks), strict=True)
    best = np.argmin(least, axis=0), np.arange(n_sampled)
    n_shards = writer.merge(session, work, found)
    return {"shards": n_shards, "least": np.array(least)[best].tolist(), "ranks": np.array(ranks)[best].tolist()}


def _meet_sample(
    nodes: _SearchedRows, span: Span, n_sampled: int, most_keys: int, writer: GraphWriter
) -> tuple[Found, list[float], list[int]]:
    known, (block, ids) = Array.open(nodes.folder / "ids").read(), nodes.load(span)
    first = SparseRows((nodes.folder / "rows",), len(known), (len(known), block.shape[1])).read(0, len(known))
    rows, ids = lines_of(sparse.vstack([first.astype(nodes.dtype), block], format="csr")), np.append(known, ids)
    lists = empty_lists(ids, writer.k, writer.seed)
    terms.compare(rows, terms.squared_lengths(rows), np.arange(len(ids)), len(known), lists)

    keys, by_id, rank = nodes.keys(rows, nodes.counts(), most_keys), np.argsort(ids), np.arange(1, most_keys + 1)
    own = keys[:n_sampled, :, None]
    theirs = keys[by_id[np.searchsorted(ids[by_id], lists.neighbours[:n_sampled, 0])], None]
    ranks = np.where((own == theirs) & (own != terms.NO_KEY), np.maximum.outer(rank, rank), most_keys + 1).min((1, 2))
    # The sample's own lists stay behind, or it would be sure to find its neighbours.
    rest = slice(len(known), None)
    found = lists._replace(ids=ids[rest], neighbours=lists.neighbours[rest], squared=lists.squared[rest])
    return writer.send(span[0], found), lists.squared[:n_sampled, 0].tolist(), ranks.tolist()


def _enough_keys(ranks: list[int], most_keys: int, misses: float) -> int:
    """The fewest keys that lead to all but this share of the neighbours that the most keys lead to."""
    reached = np.cumsum(np.bincount(ranks, minlength=most_keys + 1))[: most_keys + 1] / len(ranks)
    return int(np.argmax(reached >= reached[-1] - misses))


def _wave(
    session: Session,
    nodes: _SearchedRows,
    spans: list[Span],
    search: _Pass,
    wave: int,
    previous: NeighbourGraph,
    graph: NeighbourGraph,
    work: str,
) -> None:
    """Write `graph`: the previous one, with what this wave's terms add."""
    writer = GraphWriter.of(session, graph.folder, work, (graph.n_rows, graph.k), previous=previous)
    columns: dict[str, Any] = {"values": (nodes.dtype, (_WIDTH,)), "columns": (np.int32, (_WIDTH,))}
    n_blocks = search.sizing.blocks(search.n_keys)
    shuffle = Shuffle.of(session.scratch(work) / "rows", n_blocks, key=np.int64, **columns, id=id_dtype(graph.n_rows))
    sent = session.map(f"{work}/partition", _send_rows, [(nodes, span, search, wave, shuffle) for span in spans])
    # Whole segments, since they hold whole rows. A block that is too large loses the pairs across its parts.
    parts = [part for inbox in shuffle.deliver(session, work, sent) for part in inbox.split(search.sizing.most_records)]
    tasks = [(at, part, search, writer) for at, part in enumerate(parts) if len(part)]
    writer.merge(session, work, session.map(f"{work}/search", _search_block, tasks))


def _send_rows(nodes: _SearchedRows, span: Span, search: _Pass, wave: int, shuffle: Shuffle) -> Sent:
    (block, ids), counts, sizing = nodes.load(span), nodes.counts(), search.sizing
    rows = lines_of(block)
    keys = nodes.keys(rows, counts, search.n_keys)
    waves = terms.places_of(keys.ravel(), sizing.waves(search.n_keys), ~search.salt)
    keys.ravel()[waves != wave] = terms.NO_KEY
    terms.divide_common_keys(rows, keys, counts, sizing.most_key_rows, search.salt)
    columns, values, starts = terms.padded(rows, _WIDTH)
    sent: Sent = []
    # A few keys at a time, so that no segment outgrows a block if all the keys belong to one.
    for first, last in row_ranges(search.n_keys, max(1, sizing.most_records // max(1, len(values)))):
        senders, places = np.nonzero(keys[:, first:last] != terms.NO_KEY)
        own, lengths = keys[senders, first + places], np.diff(starts)[senders]
        records = np.repeat(starts[senders] - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())
        blocks = np.repeat(terms.places_of(own, shuffle.n_destinations, search.salt), lengths)
        each = {"key": np.repeat(own, lengths), "id": np.repeat(ids[senders], lengths)}
        sent += shuffle.send(f"{span[0]}-{first}", blocks, records, each=each, columns=columns, values=values)
    return sent


def _search_block(number: int, inbox: Inbox, search: _Pass, writer: GraphWriter) -> Found:
    keys, ids, columns, values = inbox.columns("key", "id", "columns", "values")
    starts = np.flatnonzero(np.append(True, (keys[1:] != keys[:-1]) | (ids[1:] != ids[:-1])))
    rows = Lines(_WIDTH * np.append(starts, len(keys)), columns.ravel(), values.ravel())
    lists = empty_lists(ids[starts], writer.k, writer.seed)
    terms.search_groups(rows, keys[starts], lists, search.group_rows, search.sizing.indexed_entries, search.salt)
    return writer.send(number, lists)
