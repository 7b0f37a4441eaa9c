"""One pass of approximate search: route the rows into overlapping blocks, search each, merge the lists."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rsdask.neighbours.codec import Codec, CodedPart
from rsdask.neighbours.graph import Found, GraphWriter
from rsdask.neighbours.nodes import Nodes, Region
from rsdask.neighbours.routing import Routing, first_step_rows, fitting_rows, route, shared_effort
from rsdask.neighbours.sample import Known, Sample, Sampler, draw_samples, find_true_neighbours
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox, Sent, Shuffle
from rsdask.search.engines import Request
from rsdask.search.lists import Lists, empty_lists, merge_lists
from rsdask.store.arrays import Array, row_ranges
from rsdask.store.documents import Record, read_record, write_record
from rsdask.store.folder import Folder

# Errors of calibration average out over blocks and regions, so each needs a smaller sample than a lone one.
_CALIBRATION_ROWS = 500
# Regions are searched in this many waves, so that only that share of the rows is in scratch space twice.
WAVES = 4


@dataclass(frozen=True)
class Pass:
    """codes : where the routed rows go."""

    routing: Routing
    request: Request
    writer: GraphWriter
    codes: Folder


def search_blocks(session: Session, nodes: Nodes, sample: Sample, known: Known, search: Pass, stage: str) -> Record:
    routing, block_rows = search.routing, search.routing.place_rows
    place_rows = first_step_rows(nodes.n_searched, block_rows)
    if place_rows > block_rows:
        routing = replace(routing, place_rows=place_rows, effort=shared_effort(routing.effort))
    [(shuffle, sent)] = route(session, stage, search.codes, routing, [nodes.region()], [sample], [known])
    _save_layout(search.codes, routing.codec, shuffle, sent)
    places = [inbox for inbox in shuffle.deliver(session, stage, sent) if len(inbox)]
    if place_rows == block_rows:
        results = _search_all(session, search, places, 0, stage)
    else:
        effort = shared_effort(search.routing.effort, sum(map(len, places)) / nodes.n_searched)
        search, results = replace(search, routing=replace(search.routing, effort=effort)), []
        for wave in range(min(WAVES, len(places))):
            work = partial(_search_regions, session, search, places[wave::WAVES], nodes.part_rows, len(results))
            results += session.once(f"{stage}/wave-{wave}", work)
    found, engines, sizes = zip(*results, strict=True)
    n_shards, truth = search.writer.merge(session, stage, found, len(results)), known.truth()
    link, squared = (search.writer.by_row[name].take(truth.ids) for name in ("link", "squared"))
    return truth.recall(link, squared, routing.codec.bits > 0) | {
        "shards": n_shards,
        "engine": "+".join(name for name, _ in Counter(engines).most_common()),
        "blocks": int(np.count_nonzero(sizes)),
        "overlap": round(sum(sizes) / nodes.n_searched, 3),
        "code_bits": routing.codec.bits or None,
    }


def _search_regions(
    session: Session, search: Pass, places: Sequence[Inbox], part_rows: int, first_shard: int, stage: str
) -> list[tuple[Found, str, int]]:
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
        for at, (shuffle, sent) in enumerate(route(session, stage, folder / "codes", routing, regions, samples, known)):
            blocks += filter(len, shuffle.deliver(session, f"{stage}/{at}", sent))
    return _search_all(session, search, blocks, first_shard, stage)


def _search_all(
    session: Session, search: Pass, blocks: Sequence[Inbox], first_shard: int, stage: str
) -> list[tuple[Found, str, int]]:
    """For each shard, what its task found, the engine, and the rows of its block if it is the block's first."""
    tasks = [(block, *slices) for block in blocks for slices in _slices(len(block), search.routing.engine.most_rows)]
    request = replace(search.request, calibration_rows=min(search.request.calibration_rows, _CALIBRATION_ROWS))
    # The largest first, and more threads for the last, so that no core idles at the end. Shards keep the blocks' order.
    order, searches = sorted(range(len(tasks)), key=lambda at: -len(tasks[at][0])), []
    for turn, at in enumerate(order):
        threads = session.executor.threads_per_task(1 if 1 < turn == len(tasks) - 1 else len(tasks))
        searches.append((replace(search, request=replace(request, threads=threads)), first_shard + at, *tasks[at]))
    results = dict(zip(order, session.map(f"{stage}/search", _search, searches), strict=True))
    return [
        (results[at][0], results[at][1], len(block) * (home[0] == 0 < home[1]))
        for at, (block, _, home) in enumerate(tasks)
    ]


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
    search: Pass, shard: int, block: Inbox, spans: Sequence[tuple[int, int]], home: tuple[int, int]
) -> tuple[Found, str]:
    codec = search.routing.codec
    points, ids, is_home = codec.load(block, spans)
    is_home[home[1] - home[0] :] = False
    lists, name = search.routing.engine.search(points, ids, search.request)
    del points
    return search.writer.send(shard, _rounded(lists) if codec.bits else lists, shard, is_home), name


def _rounded(lists: Lists) -> Lists:
    """Distances between codes have fewer true digits than float32, so they are cut to fit it, and ties ordered anew."""
    lists.squared.view(np.int64)[:] &= -1 << 29
    tied = np.flatnonzero((lists.squared[:, 1:] == lists.squared[:, :-1]).any(axis=1))
    anew = empty_lists(lists.ids[tied], lists.squared.shape[1], lists.seed)
    merge_lists(anew, np.arange(len(tied)), lists.neighbours[tied], lists.squared[tied])
    lists.neighbours[tied] = anew.neighbours
    return lists


def _save_layout(folder: Folder, codec: Codec, shuffle: Shuffle, sent: list[Sent]) -> None:
    if codec.bits:
        Array.save(folder / "origin", codec.origin)
    write_record(folder, {"bits": codec.bits, "places": shuffle.n_destinations, "sent": sent}, "layout")


def routed_parts(folder: Folder, nodes: Nodes) -> list[CodedPart] | None:
    """What a pass sent from each range of the nodes, which saves reading the input again. None if none was routed."""
    if not folder.has("layout"):
        return None
    layout, codec = read_record(folder, "layout"), Codec.plain(nodes)
    if layout["bits"]:
        codec = replace(codec, bits=layout["bits"], origin=np.array(Array.open(folder / "origin").read()))
    shuffle = Shuffle.of(folder / 0, layout["places"], **codec.columns(nodes.n_rows))
    return [CodedPart(str(at), shuffle.inbox([sent]), codec) for at, sent in enumerate(layout["sent"])]
