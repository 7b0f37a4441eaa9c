"""The true neighbours of a sample of nodes, by brute force: what recall is measured against."""

from dataclasses import dataclass

import numpy as np

from rsdask.neighbours import sizing
from rsdask.neighbours.graph import NeighbourGraph
from rsdask.neighbours.nodes import Nodes
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox, Sent, Shuffle
from rsdask.search.effort import EFFORT
from rsdask.search.lists import empty_lists, merge_lists
from rsdask.search.tiles import search_between
from rsdask.store.arrays import row_ranges

_MOST_NEIGHBOURS = 8
_MOST_TASKS = 1024


@dataclass(frozen=True)
class Truth:
    """ids : the sampled nodes, ascending. neighbours, squared : shape (len(ids), k)."""

    ids: np.ndarray
    neighbours: np.ndarray
    squared: np.ndarray

    def recall(self, graph: NeighbourGraph) -> float:
        """The share of the sample whose first neighbour is as near as its true one."""
        return float(np.mean(graph.squared.take(self.ids)[:, 0] <= self.squared[:, 0]))


def find_truth(session: Session, stage: str, nodes: Nodes, k: int) -> Truth:
    seed, k = session.options.seed, min(k, _MOST_NEIGHBOURS, nodes.n_searched - 1)
    wanted = EFFORT[session.options.effort].recall_rows
    count = sizing.sample_rows(wanted, (k + 1) * nodes.row_bytes, session.budget.task_bytes)
    ids = nodes.sample(count, np.random.default_rng([seed, nodes.n_rows]))
    sample = nodes.gather(session, stage, ids)
    shuffle = Shuffle.of(session.scratch(stage) / "lists", 1, neighbours=(np.int64, (k,)), squared=(np.float64, (k,)))
    spans = row_ranges(nodes.n_rows, nodes.piece_rows * -(-len(nodes.ranges()) // _MOST_TASKS))
    threads = session.executor.threads_per_task(len(spans))
    tasks = [(nodes, start, stop, sample, shuffle, seed, threads) for start, stop in spans]
    lists = empty_lists(ids, k, seed)
    for batch in shuffle.deliver(session, stage, session.map(f"{stage}/recall", _scan, tasks))[0].batches():
        merge_lists(lists, np.arange(len(ids)), batch["neighbours"], batch["squared"])
    return Truth(ids, lists.neighbours, lists.squared)


def _scan(nodes: Nodes, start: int, stop: int, sample: Inbox, shuffle: Shuffle, seed: int, threads: int) -> Sent:
    queries, ids = sample.columns("point", "id")
    lists = empty_lists(ids, shuffle.record["squared"].shape[0], seed)
    for points, point_ids in nodes.pieces(start, stop):
        search_between(queries, lists, points, point_ids, threads)
    return shuffle.send(start, np.zeros(len(ids), np.int32), neighbours=lists.neighbours, squared=lists.squared)
