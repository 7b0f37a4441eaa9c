"""One pass of approximate search: partition into overlapping blocks, search each, merge the lists."""

import itertools
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rsdask.neighbours import sizing
from rsdask.neighbours.graph import GraphWriter
from rsdask.neighbours.nodes import Nodes
from rsdask.neighbours.truth import Truth
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox, Sent, Shuffle
from rsdask.search.byte_products import byte_instructions
from rsdask.search.effort import EFFORT
from rsdask.search.engines import Request
from rsdask.search.frame import Frame
from rsdask.search.lists import Lists, as_points
from rsdask.search.partition import SAMPLE_ROWS_PER_CENTRE, Partition, centre_count, fit_partition
from rsdask.search.routing import Router
from rsdask.store.arrays import Array, row_ranges
from rsdask.store.documents import Record
from rsdask.store.folder import Folder

# Errors of calibration average out over blocks, so each needs a smaller sample than a lone block.
_BLOCK_CALIBRATION_ROWS = 500


@dataclass(frozen=True)
class Engine:
    """How blocks are searched. Picklable.

    search : (points, ids, request) -> (lists, engine name), like `search_block`. A pair must get the same distance
        in every block.
    geometry : rows -> coordinates in which near rows are near, to partition by.
    block_rows, most_rows : the rows that a block aims at, and the most that fit in memory.
    """

    search: Callable[[np.ndarray, np.ndarray, Request], tuple[Lists, str]]
    block_rows: int
    most_rows: int
    geometry: Callable[[np.ndarray], np.ndarray] = as_points


def search_overlapping(
    session: Session, stage: str, nodes: Nodes, truth: Truth, engine: Engine, request: Request, writer: GraphWriter
) -> Record:
    wanted = SAMPLE_ROWS_PER_CENTRE * centre_count(nodes.n_searched, engine.block_rows, EFFORT[request.effort])
    rng = np.random.default_rng([request.seed, request.variant])
    sample_ids = nodes.sample(sizing.sample_rows(wanted, nodes.row_bytes, session.budget.task_bytes), rng)
    pairs = np.column_stack([truth.ids, truth.neighbours])
    gathered = nodes.gather(session, stage, np.union1d(sample_ids, pairs))
    folder = session.scratch(stage) / "router"
    fitting = replace(request, threads=session.executor.threads_per_task(1))
    task = (gathered, sample_ids, pairs, nodes.n_searched, engine, fitting, folder)
    [fitted] = session.map(f"{stage}/fit", _fit, [task])

    shuffle = nodes.shuffle(session, f"{stage}/blocks", fitted["blocks"])
    tasks = [(nodes, start, stop, engine, folder, fitted, shuffle) for start, stop in nodes.ranges()]
    inboxes = shuffle.deliver(session, stage, session.map(f"{stage}/partition", _route, tasks))
    # The largest first, so that no worker is left alone with one at the end.
    blocks = sorted(filter(len, inboxes), key=len, reverse=True)
    spans = [(block, span) for block in blocks for span in _spans(len(block), engine.most_rows)]
    threads = session.executor.threads_per_task(len(spans))
    request = replace(request, calibration_rows=min(request.calibration_rows, _BLOCK_CALIBRATION_ROWS), threads=threads)
    searches = [(at, block, span, engine, request, writer) for at, (block, span) in enumerate(spans)]
    results = session.map(f"{stage}/search", _search, searches)
    writer.merge(session, stage, (sent for sent, _ in results))
    engines = Counter(name for _, name in results)
    return {
        "engine": "+".join(name for name, _ in engines.most_common()),
        "blocks": len(blocks),
        "overlap": round(sum(map(len, blocks)) / nodes.n_searched, 3),
    }


def _spans(n_rows: int, most_rows: int) -> list[tuple[tuple[int, int], ...]]:
    """A block that outgrew its estimate is searched as all pairs of its half-size slices."""
    if n_rows <= most_rows:
        return [((0, n_rows),)]
    return list(itertools.combinations(row_ranges(n_rows, -(-n_rows // -(-n_rows // (most_rows // 2)))), 2))


def _fit(
    gathered: Inbox,
    sample_ids: np.ndarray,
    pairs: np.ndarray,
    n_rows: int,
    engine: Engine,
    request: Request,
    folder: Folder,
) -> Record:
    points, ids = gathered.columns("point", "id")
    points = as_points(engine.geometry(points))
    sample, places = np.searchsorted(ids, sample_ids), np.searchsorted(ids, pairs)
    effort, rng = EFFORT[request.effort], np.random.default_rng([request.seed, request.variant])
    partition = fit_partition(points, sample, places, n_rows, engine.block_rows, effort, rng, request.threads)
    router = partition.router
    for name, values in (("origin", router.frame.origin), ("centres", router.centroids), ("blocks", router.region_of)):
        Array.save(folder / name, values)
    scoring = {"gain": router.frame.gain, "angular": router.angular, "coded": router.coded}
    return scoring | {"blocks": router.n_regions, "stretch": partition.margin}


def _route(
    nodes: Nodes, start: int, stop: int, engine: Engine, folder: Folder, fitted: Record, shuffle: Shuffle
) -> Sent:
    points, ids = nodes.load(start, stop)
    if len(ids) == 0:
        return []
    origin, centres, blocks = (Array.open(folder / name).read() for name in ("origin", "centres", "blocks"))
    coded = fitted["coded"] and bool(byte_instructions())
    router = Router(Frame(origin, fitted["gain"]), centres, blocks, fitted["angular"], coded)
    rows, blocks = Partition(router, fitted["stretch"]).route(as_points(engine.geometry(points)), np.arange(len(ids)))
    return shuffle.send(start, blocks, rows, id=ids, point=points)


def _search(
    sender: int,
    block: Inbox,
    spans: tuple[tuple[int, int], ...],
    engine: Engine,
    request: Request,
    writer: GraphWriter,
) -> tuple[Sent, str]:
    points, ids = block.columns("point", "id", spans=spans)
    lists, name = engine.search(points, ids, request)
    del points
    return writer.send(sender, lists), name
