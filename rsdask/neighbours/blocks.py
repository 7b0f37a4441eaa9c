"""One pass of approximate search: route the rows into overlapping blocks, search each, merge the lists."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rsdask.neighbours.codec import Codec, CodedPart
from rsdask.neighbours.graph import Found, GraphWriter
from rsdask.neighbours.nodes import Nodes, Region
from rsdask.neighbours.routing import Routing, first_step_rows, fitting_rows, route, shared_effort
from rsdask.neighbours.sample import Known, Sample, Sampler, draw_samples, find_true_neighbours
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox, Sent, Shuffle
from rsdask.search.engines import SearchRequest
from rsdask.store.arrays import row_ranges
from rsdask.store.documents import Record, read_record, write_record
from rsdask.store.folder import Folder

# Errors of calibration average out over regions, so each needs a smaller sample than a lone one.
_CALIBRATION_ROWS = 500
# Regions are searched in this many waves, so that only that share of the rows is in scratch space twice.
WAVES = 4
# Up to so many blocks each take all threads, since some core would idle while the largest is searched.
_FEW_BLOCKS = 8


@dataclass(frozen=True)
class BlockPass:
    """codes : where the routed rows go."""

    routing: Routing
    request: SearchRequest
    writer: GraphWriter
    codes: Folder
    n_searched: int


class _Result(NamedTuple):
    """Of a task. n_rows : of its block, if it is the block's first."""

    found: Found
    engine: str
    n_pairs: int
    n_shards: int
    n_rows: int


def search_blocks(
    session: Session, nodes: Nodes, sample: Sample, known: Known, search: BlockPass, stage: str
) -> Record:
    routing, block_rows = search.routing, search.routing.place_rows
    place_rows = first_step_rows(nodes.n_searched, block_rows)
    if place_rows > block_rows:
        routing = replace(routing, place_rows=place_rows, effort=shared_effort(routing.effort))
    [(shuffle, sent, fitted)] = route(session, stage, search.codes, routing, [nodes.region()], [sample], [known])
    _save_layout(search.codes, routing.codec, shuffle, sent)
    places = [inbox for inbox in shuffle.deliver(session, stage, sent) if len(inbox)]
    lost = fitted.misses if place_rows == block_rows else search.routing.effort.block_misses
    is_lone = fitted.blocks == 1 and routing.engine.geometry is None and nodes.n_searched <= routing.engine.most_rows
    pair_ids = known.pair_ids(search.request.k) if is_lone else None
    search = replace(search, request=replace(search.request, lost=lost, known=pair_ids))
    if place_rows == block_rows:
        results = _search_all(session, search, places, 0, stage)
    else:
        effort = shared_effort(search.routing.effort, sum(map(len, places)) / nodes.n_searched)
        search, results = replace(search, routing=replace(search.routing, effort=effort)), []
        for wave in range(min(WAVES, len(places))):
            first_shard = sum(result.n_shards for result in results)
            work = partial(_search_regions, session, search, places[wave::WAVES], nodes.part_rows, first_shard)
            results += itertools.starmap(_Result, session.once(f"{stage}/wave-{wave}", work))
    found, engines, pairs, shards, sizes = zip(*results, strict=True)
    n_shards, truth = search.writer.merge(session, stage, found, sum(shards)), known.truth()
    n_pairs = sum(pairs) // nodes.n_searched
    link, squared = (search.writer.by_row[name].take(truth.ids) for name in ("link", "squared"))
    return truth.recall(link, squared, routing.codec.bits > 0) | {
        "shards": n_shards,
        "engine": "+".join(name for name, _ in Counter(engines).most_common()),
        "blocks": int(np.count_nonzero(sizes)),
        "overlap": round(sum(sizes) / nodes.n_searched, 3),
        "pairs": n_pairs and n_pairs + fitted.cells + len(truth.ids),
        "code_bits": routing.codec.bits or None,
    }


def _search_regions(
    session: Session, search: BlockPass, places: Sequence[Inbox], part_rows: int, first_shard: int, stage: str
) -> list[_Result]:
    """The second step of routing: each region is sampled, calibrated and partitioned like a whole input."""
    routing, folder, task_bytes = search.routing, session.scratch(stage), session.budget.task_bytes
    codec, point = routing.codec, (routing.codec.dtype, (routing.codec.n_features,))
    blocks = [inbox for inbox in places if len(inbox) <= routing.place_rows]
    regions, samplers = [], []
    for at, inbox in enumerate(inbox for inbox in places if len(inbox) > routing.place_rows):
        parts = [CodedPart(str(number), share, codec) for number, share in enumerate(inbox.split(part_rows))]
        regions.append(Region(parts, len(inbox), part_rows))
        n_fitting = fitting_rows(len(inbox), routing.place_rows, np.dtype(point).itemsize, routing.effort, task_bytes)
        counts = enumerate((min(_CALIBRATION_ROWS, routing.engine.recall_rows), n_fitting))
        samplers.append(
            [Sampler.of(folder / f"{at}-{use}", count, len(inbox), point, *routing.seeds, use) for use, count in counts]
        )
    if regions:
        queries, samples = zip(*draw_samples(session, stage, regions, samplers), strict=True)
        known = find_true_neighbours(session, f"{stage}/known", regions, queries, routing.engine, search.request.k)
        routed = route(session, stage, folder / "codes", routing, regions, samples, known)
        for at, (shuffle, sent, _) in enumerate(routed):
            blocks += filter(len, shuffle.deliver(session, f"{stage}/{at}", sent))
    return _search_all(session, search, blocks, first_shard, stage)


def _search_all(
    session: Session, search: BlockPass, blocks: Sequence[Inbox], first_shard: int, stage: str
) -> list[_Result]:
    engine, request = search.routing.engine, search.request
    tasks = [(block, *slices) for block in blocks for slices in _slices(len(block), engine.most_rows)]
    counts = [max(1, -((start - stop) // engine.shard_rows)) for *_, (start, stop) in tasks]
    shards = [range(*span) for span in itertools.pairwise(itertools.accumulate(counts, initial=first_shard))]
    # The largest first, and more threads for the last, so that no core idles at the end. Shards keep the blocks' order.
    order, searches = sorted(range(len(tasks)), key=lambda at: -len(tasks[at][0])), []
    for turn, at in enumerate(order):
        has_all_threads = len(tasks) <= _FEW_BLOCKS or turn == len(tasks) - 1
        threads = session.executor.threads_per_task(1 if has_all_threads else len(tasks))
        searches.append((replace(search, request=replace(request, threads=threads)), shards[at], *tasks[at]))
    results = dict(zip(order, session.map(f"{stage}/search", _search, searches), strict=True))
    return [_Result(*results[at]) for at in range(len(tasks))]


def _slices(n_rows: int, most_rows: int) -> list[tuple[tuple[tuple[int, int], ...], tuple[int, int]]]:
    """For each task of a block, the spans that it searches, and the span of rows that belong to its shard.

    A block that outgrew its estimate is searched as all pairs of its half-size slices.
    """
    if n_rows <= most_rows:
        return [(((0, n_rows),), (0, n_rows))]
    spans = row_ranges(n_rows, -(-n_rows // -(-n_rows // (most_rows // 2))))
    return [
        ((one, other), (one[0], n_rows if other[1] == n_rows else one[1]) if one[1] == other[0] else (0, 0))
        for one, other in itertools.combinations(spans, 2)
    ]


def _search(
    search: BlockPass, shards: range, block: Inbox, spans: Sequence[tuple[int, int]], home: tuple[int, int]
) -> _Result:
    codec, request = search.routing.codec, search.request
    held = codec.load(block, spans, request.threads)
    ids, is_home, shares = held[:3]
    request = replace(request, shares=None if len(ids) == search.n_searched else shares)
    lists, engine, n_pairs, cells = search.routing.engine.search(held.pop(), ids, request)
    if codec.bits:
        np.divide(lists.squared, codec.frame.gain**2, out=lists.squared)
    own = np.flatnonzero(is_home[: home[1] - home[0]])
    own = own if cells is None else own[np.argsort(cells[own], kind="stable")]
    places = dict(zip(shards, map(np.sort, np.array_split(own, len(shards))), strict=True))
    found = search.writer.send(shards[0], lists, places)
    return _Result(found, engine, n_pairs, len(shards), len(block) * (home[0] == 0 < home[1]))


def _save_layout(folder: Folder, codec: Codec, shuffle: Shuffle, sent: list[Sent]) -> None:
    write_record(folder, {"bits": codec.save_frame(folder), "places": shuffle.n_destinations, "sent": sent}, "layout")


def routed_parts(folder: Folder, nodes: Nodes) -> list[CodedPart] | None:
    """What a pass sent from each range of the nodes, which saves reading the input again. None if none was routed."""
    if not folder.has("layout"):
        return None
    layout = read_record(folder, "layout")
    codec = Codec.plain(nodes).narrowed(layout["bits"], folder)
    shuffle = Shuffle.of(folder / 0, layout["places"], **codec.columns(nodes.n_rows))
    return [CodedPart(str(at), shuffle.inbox([sent]), codec) for at, sent in enumerate(layout["sent"])]
