"""The k nearest neighbours of every node, out of core: choose a strategy, then refine until recall is high enough."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from rsdask.inputs.source import Rows
from rsdask.neighbours import sizing
from rsdask.neighbours.exhaustive import search_all_pairs, search_boxes
from rsdask.neighbours.graph import GraphWriter, NeighbourGraph, graph_at
from rsdask.neighbours.nodes import Nodes
from rsdask.neighbours.overlapping import Engine, search_overlapping
from rsdask.neighbours.truth import Truth, find_truth
from rsdask.runtime.session import Session
from rsdask.search import costs
from rsdask.search.effort import EFFORT
from rsdask.search.engines import EXACT_ENGINES, Request, search_block, uses_tree
from rsdask.store.arrays import Array
from rsdask.store.documents import Record

log = logging.getLogger(__name__)

_POOR_RECALL = 0.9


@dataclass(frozen=True)
class _Projected:
    """Rows as a custom engine's geometry sees them."""

    rows: Rows
    geometry: Callable[[np.ndarray], np.ndarray]
    shape: tuple[int, ...]
    dtype: np.dtype

    def read(self, start: int, stop: int) -> np.ndarray:
        return self.geometry(self.rows.read(start, stop))


def neighbour_graph(
    session: Session, stage: str, rows: Rows, k: int, searched: Array | None = None, engine: Engine | None = None
) -> NeighbourGraph:
    """The kNN graph of `rows` under Euclidean distance, kept in scratch space under `stage`. Resumable.

    searched : bool, one for each row. Rows marked false neither get neighbours nor serve as one.
    engine : searches under another distance. Its recall is not measured; several blocks get two passes.
    """
    nodes = Nodes.of(session, rows, searched)
    record = session.once(stage, partial(_search, session, stage, nodes, k, engine))
    if record.get("recall", 1) < _POOR_RECALL and session.options.effort != "low":
        log.warning(
            "Approximate search found the nearest neighbour of only %.0f%% of a sample of %s nodes, as happens on "
            "data with little structure. Use --effort high or --search exact.",
            100 * record["recall"],
            f"{nodes.n_searched:,}",
        )
    return graph_at(session, f"{stage}/{record['passes']}", nodes.n_rows, k, record)


def _search(session: Session, stage: str, nodes: Nodes, k: int, custom: Engine | None, work: str) -> Record:
    options, task_bytes = session.options, session.budget.task_bytes
    shape = (nodes.n_features, nodes.rows.dtype.itemsize, k, task_bytes, options)
    engine = custom or Engine(search_block, sizing.block_rows(nodes.n_searched, *shape), sizing.most_block_rows(*shape))
    effort = EFFORT[options.effort]
    calibration_rows = sizing.sample_rows(effort.recall_rows, 2 * nodes.row_bytes, task_bytes)
    request = Request(k, options.seed, options.search, options.effort, task_bytes, calibration_rows)

    @cache
    def truth() -> Truth:
        return find_truth(session, f"{work}/truth", _project(nodes, custom) if custom else nodes, k)

    previous, passes = None, 0
    while True:
        passes += 1
        graph = graph_at(session, f"{stage}/{passes}", nodes.n_rows, k)
        request = replace(request, variant=passes)
        search = partial(_search_once, session, nodes, engine, custom is None, request, truth, graph, previous)
        record = session.once(f"{work}/pass-{passes}", search)
        if custom is None and "recall" not in record:
            record |= {"recall": truth().recall(graph), "recall_rows": len(truth().ids)}
        enough = record["recall"] >= effort.enough_recall if custom is None else record["blocks"] == 1 or passes > 1
        if enough or passes == effort.most_passes:
            return record | {"passes": passes}
        previous = graph


def _project(nodes: Nodes, engine: Engine) -> Nodes:
    first = engine.geometry(nodes.rows.read(0, 1))
    return replace(nodes, rows=_Projected(nodes.rows, engine.geometry, (nodes.n_rows, first.shape[1]), first.dtype))


def _search_once(
    session: Session,
    nodes: Nodes,
    engine: Engine,
    euclidean: bool,
    request: Request,
    truth: Callable[[], Truth],
    graph: NeighbourGraph,
    previous: NeighbourGraph | None,
    stage: str,
) -> Record:
    """One pass. Its record has a recall only if the search was exact."""
    writer = GraphWriter.of(session, stage, graph, previous)
    if nodes.n_searched <= engine.block_rows:
        request = replace(request, threads=session.executor.threads_per_task(1))
        [name] = session.map(f"{stage}/search", _search_whole, [(nodes, engine, request, writer)])
        return {"engine": name, "blocks": 1} | ({"recall": 1.0} if name in EXACT_ENGINES else {})
    if euclidean and uses_tree(request.search, nodes.n_features):
        return search_boxes(session, stage, nodes, engine.block_rows, request, writer) | {"recall": 1.0}
    small = request.search == "auto" and costs.is_small(nodes.n_searched, nodes.n_features)
    if euclidean and (small or request.search == "exact"):
        return search_all_pairs(session, stage, nodes, engine.block_rows, request, writer) | {"recall": 1.0}
    return search_overlapping(session, stage, nodes, truth(), engine, request, writer)


def _search_whole(nodes: Nodes, engine: Engine, request: Request, writer: GraphWriter) -> str:
    lists, name = engine.search(*nodes.load(0, nodes.n_rows), request)
    writer.write(0, nodes.n_rows, lists)
    return name
