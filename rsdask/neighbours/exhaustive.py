"""Exact search over more nodes than fit a block."""

import numpy as np

from rsdask.neighbours import sizing
from rsdask.neighbours.graph import GraphWriter
from rsdask.neighbours.nodes import Nodes
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox, Sent, Shuffle
from rsdask.search.engines import Request, search_block
from rsdask.search.kdtree import SAMPLE_ROWS_PER_BOX, Boxes, build_tree, query_tree
from rsdask.search.lists import empty_lists
from rsdask.search.tiles import search_between
from rsdask.store.arrays import row_ranges
from rsdask.store.documents import Record


def search_all_pairs(
    session: Session, stage: str, nodes: Nodes, block_rows: int, request: Request, writer: GraphWriter
) -> Record:
    """In many dimensions nothing can be ruled out, so each task holds one range and streams all nodes past it."""
    spans = row_ranges(nodes.n_rows, max(1, block_rows // 2))
    threads = session.executor.threads_per_task(len(spans))
    tasks = [(nodes, start, stop, request, threads, writer) for start, stop in spans]
    writer.merge(session, stage, session.map(f"{stage}/search", _stream_past, tasks))
    return {"engine": "exact", "blocks": len(spans)}


def _stream_past(nodes: Nodes, start: int, stop: int, request: Request, threads: int, writer: GraphWriter) -> Sent:
    queries, ids = nodes.load(start, stop)
    lists = empty_lists(ids, request.k, request.seed)
    for points, point_ids in nodes.pieces(0, nodes.n_rows) if len(ids) else ():
        search_between(queries, lists, points, point_ids, threads)
    return writer.send(start, lists)


def search_boxes(
    session: Session, stage: str, nodes: Nodes, block_rows: int, request: Request, writer: GraphWriter
) -> Record:
    """In few dimensions, search disjoint boxes, then let the rows near a border visit the boxes beyond it."""
    wanted = SAMPLE_ROWS_PER_BOX * -(-nodes.n_searched // block_rows)
    count = sizing.sample_rows(wanted, 24 * nodes.n_features + 8, session.budget.task_bytes)
    sample = nodes.gather(session, stage, nodes.sample(count, np.random.default_rng(request.seed)))
    [splits] = session.map(f"{stage}/fit", _fit, [(sample, nodes.n_searched, block_rows)])
    boxes = Boxes(np.array(splits, np.float64).reshape(-1, 4))

    homes = nodes.shuffle(session, f"{stage}/blocks", len(boxes))
    tasks = [(nodes, start, stop, boxes, homes) for start, stop in nodes.ranges()]
    blocks = homes.deliver(session, f"{stage}/blocks", session.map(f"{stage}/partition", _route, tasks))
    away = nodes.shuffle(session, f"{stage}/visitors", len(boxes), bound=np.float64)
    searches = [(box, block, boxes, request, writer, away) for box, block in enumerate(blocks) if len(block)]
    results = session.map(f"{stage}/search", _search_box, searches)
    visitors = away.deliver(session, f"{stage}/visitors", (sent for _, sent in results))
    visits = [(box, blocks[box], guests, request, writer) for box, guests in enumerate(visitors) if len(guests)]
    answers = session.map(f"{stage}/borders", _answer_visitors, visits)
    writer.merge(session, stage, [*(sent for sent, _ in results), *answers])
    overlap = 1 + sum(map(len, visitors)) / nodes.n_searched
    return {"engine": "tree", "blocks": len(searches), "overlap": round(overlap, 3)}


def _fit(sample: Inbox, n_rows: int, block_rows: int) -> list[list[float]]:
    return Boxes.fit(sample.columns("point")[0], n_rows, block_rows).splits.tolist()


def _route(nodes: Nodes, start: int, stop: int, boxes: Boxes, shuffle: Shuffle) -> Sent:
    points, ids = nodes.load(start, stop)
    return shuffle.send(start, boxes.homes(points), id=ids, point=points)


def _search_box(
    box: int, block: Inbox, boxes: Boxes, request: Request, writer: GraphWriter, away: Shuffle
) -> tuple[Sent, Sent]:
    points, ids = block.columns("point", "id")
    lists, _ = search_block(points, ids, request)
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
    return writer.send(box, lists), sent


def _answer_visitors(box: int, block: Inbox, visitors: Inbox, request: Request, writer: GraphWriter) -> Sent:
    if not len(block):
        return []
    tree = build_tree(*block.columns("point", "id"))
    sent: Sent = []
    for start, stop in row_ranges(len(visitors), len(block)):
        queries, ids, bound = visitors.columns("point", "id", "bound", spans=[(start, stop)])
        lists = empty_lists(ids, request.k, request.seed)
        lists.squared[:] = bound[:, None]
        query_tree(tree, queries, lists)
        sent += writer.send(f"visitors-{box}-{start}", lists)
    return sent
