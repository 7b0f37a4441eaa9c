"""Exact search over more nodes than fit a block."""

from collections.abc import Sequence

import numpy as np

from rsdask.neighbours import sizing
from rsdask.neighbours.graph import Found, GraphWriter
from rsdask.neighbours.nodes import Nodes, Part, map_shares
from rsdask.neighbours.sample import Sample
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox, Sent, Shuffle
from rsdask.search.engines import SearchRequest, search_block
from rsdask.search.kdtree import SAMPLE_ROWS_PER_BOX, Boxes, build_tree, query_tree
from rsdask.search.lists import empty_lists
from rsdask.search.tiles import search_between
from rsdask.store.arrays import row_ranges
from rsdask.store.documents import Record


def search_all_pairs(
    session: Session, nodes: Nodes, block_rows: int, request: SearchRequest, writer: GraphWriter, stage: str
) -> Record:
    """In many dimensions nothing can be ruled out, so each task holds one range and streams all nodes past it."""
    spans = row_ranges(nodes.n_rows, max(1, block_rows // 2))
    threads = session.executor.threads_per_task(len(spans))
    tasks = [(nodes, start, stop, request, threads, writer) for start, stop in spans]
    n_shards = writer.merge(session, stage, session.map(f"{stage}/search", _stream_past, tasks))
    return {"shards": n_shards, "engine": "exact", "blocks": len(spans), "recall": 1.0}


def _stream_past(
    nodes: Nodes, start: int, stop: int, request: SearchRequest, threads: int, writer: GraphWriter
) -> Found:
    queries, ids = nodes.load(start, stop)
    lists = empty_lists(ids, request.k, request.seed)
    for batch in nodes.batches(0, nodes.n_rows) if len(ids) else ():
        search_between(queries, lists, batch.points, batch.ids, threads)
    return writer.send(start, lists)


def box_sample_rows(shape: tuple[int, int], block_rows: int, task_bytes: int) -> int:
    return sizing.sample_rows(SAMPLE_ROWS_PER_BOX * -(-shape[0] // block_rows), 24 * shape[1] + 8, task_bytes)


def search_boxes(
    session: Session,
    nodes: Nodes,
    sample: Sample,
    block_rows: int,
    request: SearchRequest,
    writer: GraphWriter,
    stage: str,
) -> Record:
    """In few dimensions, search disjoint boxes, then let the rows near a border visit the boxes beyond it."""
    [splits] = session.map(f"{stage}/fit", _fit, [(sample, nodes.n_searched, block_rows)])
    boxes = Boxes(np.array(splits, np.float64).reshape(-1, 4))
    homes = nodes.shuffle(session, f"{stage}/blocks", len(boxes))
    [sent] = map_shares(session, f"{stage}/partition", _route, [nodes.region()], [(boxes, homes)])
    blocks = homes.deliver(session, f"{stage}/blocks", sent)
    away = nodes.shuffle(session, f"{stage}/visitors", len(boxes), bound=np.float64)
    filled = [box for box, block in enumerate(blocks) if len(block)]
    searches = [(shard, box, blocks[box], boxes, request, writer, away) for shard, box in enumerate(filled)]
    results = session.map(f"{stage}/search", _search_box, searches)
    visitors = away.deliver(session, f"{stage}/visitors", (sent for _, sent in results))
    visits = [(box, blocks[box], visitors[box], request, writer) for box in filled if len(visitors[box])]
    found = [*(found for found, _ in results), *session.map(f"{stage}/borders", _answer_visitors, visits)]
    return {
        "shards": writer.merge(session, stage, found, len(filled)),
        "engine": "tree",
        "blocks": len(filled),
        "overlap": round(1 + sum(map(len, visitors)) / nodes.n_searched, 3),
        "recall": 1.0,
    }


def _fit(sample: Sample, n_rows: int, block_rows: int) -> list[list[float]]:
    return Boxes.fit(sample.load()[0], n_rows, block_rows).splits.tolist()


def _route(parts: Sequence[Part], boxes: Boxes, shuffle: Shuffle) -> list[Sent]:
    batches = ((part.name, part.read()) for part in parts)
    return [shuffle.send(name, boxes.homes(batch.points), id=batch.ids, point=batch.points) for name, batch in batches]


def _search_box(
    shard: int, box: int, block: Inbox, boxes: Boxes, request: SearchRequest, writer: GraphWriter, away: Shuffle
) -> tuple[Found, Sent]:
    points, ids = block.columns("point", "id")
    lists = search_block(points, ids, request).lists
    bound = np.ascontiguousarray(lists.squared[:, -1])
    sent: Sent = []
    waiting: list[tuple[int, np.ndarray]] = []

    def send_waiting() -> None:
        destinations = np.repeat([other for other, _ in waiting], [len(rows) for _, rows in waiting])
        rows = np.concatenate([rows for _, rows in waiting])
        sent.extend(away.send(f"{box}-{len(sent)}", destinations, rows, id=ids, point=points, bound=bound))
        waiting.clear()

    for visit in boxes.visits(box, points, bound):
        waiting.append(visit)
        if sum(len(rows) for _, rows in waiting) > len(ids):
            send_waiting()
    if waiting:
        send_waiting()
    return writer.send(box, lists, {shard: slice(None)}), sent


def _answer_visitors(box: int, block: Inbox, visitors: Inbox, request: SearchRequest, writer: GraphWriter) -> Found:
    tree = build_tree(*block.columns("point", "id"))
    sent: Sent = []
    for start, stop in row_ranges(len(visitors), len(block)):
        queries, ids, bound = visitors.columns("point", "id", "bound", spans=[(start, stop)])
        lists = empty_lists(ids, request.k, request.seed)
        lists.squared[:] = bound[:, None]
        query_tree(tree, queries, lists)
        sent += writer.send(f"visitors-{box}-{start}", lists)[0]
    return sent, []
