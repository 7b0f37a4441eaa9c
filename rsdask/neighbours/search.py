"""The k nearest neighbours of every node, out of core: choose a strategy, then refine until recall is high enough."""

import logging
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rsdask.neighbours import sizing
from rsdask.neighbours.blocks import BlockPass, search_blocks
from rsdask.neighbours.codec import Codec
from rsdask.neighbours.engine import Engine, euclidean_engine, routed_engine, routed_row_bytes
from rsdask.neighbours.exhaustive import box_sample_rows, search_all_pairs, search_boxes
from rsdask.neighbours.graph import GraphWriter, NeighbourGraph
from rsdask.neighbours.nodes import Nodes
from rsdask.neighbours.routing import Routing, first_step_rows, fitting_rows
from rsdask.neighbours.sample import Sample, Sampler, Truth, draw_samples, find_true_neighbours
from rsdask.options import Options
from rsdask.runtime.session import Session
from rsdask.search import costs
from rsdask.search.effort import EFFORT
from rsdask.search.engines import EXACT_ENGINES, SearchRequest, uses_tree
from rsdask.search.lists import empty_lists
from rsdask.store.documents import Record
from rsdask.store.folder import Folder

log = logging.getLogger(__name__)

# Takes its number, the graph of the pass before, the folder for its own, and its stage. Returns "shards" and "recall".
Pass = Callable[[int, NeighbourGraph | None, Folder, str], Record]

_POOR_RECALL = 0.9
# A sample that was drawn before copies were known is drawn again if they leave it less than this share of its rows.
_ENOUGH_OF_SAMPLE = 0.5


def strategy(options: Options, shape: tuple[int, int], engine: Engine) -> str:
    """How nodes of this shape are searched: "whole", in "boxes", as "all pairs" or in overlapping "blocks"."""
    n_rows, n_features = shape
    if n_rows <= engine.block_rows:
        return "whole"
    if engine.geometry is None and uses_tree(options.search, n_features):
        return "boxes"
    is_small = options.search == "auto" and costs.is_small(n_rows, n_features)
    return "all pairs" if engine.geometry is None and (is_small or options.search == "exact") else "blocks"


def sample_sizes(
    options: Options, task_bytes: int, shape: tuple[int, int], itemsize: int, engine: Engine
) -> tuple[int, int]:
    """The rows whose true neighbours are wanted, and the rows to fit a partition to."""
    n_rows, n_features = shape
    match strategy(options, shape, engine):
        case "boxes":
            return 0, box_sample_rows(shape, engine.block_rows, task_bytes)
        case "blocks":
            place_rows, effort = first_step_rows(n_rows, engine.block_rows), EFFORT[options.effort]
            return engine.recall_rows, fitting_rows(n_rows, place_rows, n_features * itemsize, effort, task_bytes)
    return 0, 0


def samplers_for(
    session: Session, folder: Folder, shape: tuple[int, int], dtype: np.dtype, engine: Engine, variant: int = 1
) -> list[Sampler]:
    """One for each of the `sample_sizes`."""
    sizes = sample_sizes(session.options, session.budget.task_bytes, shape, dtype.itemsize, engine)
    point, seeds = (dtype, shape[1:]), (session.options.seed, shape[0], variant)
    return [Sampler.of(folder / use, count, shape[0], point, *seeds, use) for use, count in enumerate(sizes)]


def neighbour_graph(
    session: Session,
    stage: str,
    nodes: Nodes,
    k: int,
    engine: Engine | None = None,
    samples: list[Sample] | None = None,
    codes: Folder | None = None,
) -> NeighbourGraph:
    """The kNN graph of the nodes, kept in scratch space under `stage`. Resumable.

    engine : by default Euclidean. samples : from `samplers_for`, if they were drawn as the rows were read.
    codes : where to leave the routed rows, if any are, for `routed_parts`.
    """
    shape = nodes.n_searched, nodes.n_features
    engine = engine or euclidean_engine(session.options, session.budget.task_bytes, shape, nodes.dtype.itemsize, k)
    passes = _Passes(session, f"{stage}/work", nodes, k, engine, samples, codes)
    return refined_graph(session, stage, (nodes.n_rows, k), EFFORT[session.options.effort].enough_recall, passes.search)


def refined_graph(session: Session, stage: str, shape: tuple[int, int], enough: float, search: Pass) -> NeighbourGraph:
    """Search pass after pass, until the sampled recall is `enough` or stops rising. Resumable."""

    def graph_of(number: int, n_shards: int) -> NeighbourGraph:
        return NeighbourGraph(session.scratch(stage) / number, *shape, n_shards)

    def refine(work: str) -> Record:
        previous, before = None, 0.0
        for number in range(1, EFFORT[session.options.effort].most_passes + 1):
            step = partial(search, number, previous, graph_of(number, 0).folder)
            record = session.once(f"{work}/pass-{number}", step)
            if record["recall"] >= enough or record["recall"] <= before:
                break
            previous, before = graph_of(number, record["shards"]), record["recall"]
        return dict(record, passes=number)

    record = session.once(stage, refine)
    if record["recall"] < _POOR_RECALL and session.options.effort != "low":
        log.warning(
            "Approximate search found the nearest neighbour of only %.0f%% of a sample of %s nodes, as happens on "
            "data with little structure. Use --effort high or --search exact.",
            100 * record["recall"],
            f"{shape[0]:,}",
        )
    return replace(graph_of(record["passes"], record.pop("shards")), record=record)


@dataclass(frozen=True)
class _Passes:
    """A pass of each strategy. work : the stage under which they keep what later passes need too."""

    session: Session
    work: str
    nodes: Nodes
    k: int
    engine: Engine
    drawn: list[Sample] | None
    codes: Folder | None

    def search(self, number: int, previous: NeighbourGraph | None, folder: Folder, stage: str) -> Record:
        session, nodes = self.session, self.nodes
        options, task_bytes = session.options, session.budget.task_bytes
        how = strategy(options, (nodes.n_searched, nodes.n_features), self.engine)
        wanted, row_bytes = 2 * EFFORT[options.effort].recall_rows, 6 * nodes.n_features * nodes.dtype.itemsize
        n_known = sizing.sample_rows(wanted, row_bytes, task_bytes)
        request = SearchRequest(self.k, options.seed, options.search, options.effort, task_bytes, n_known, number)
        writer = GraphWriter.of(session, folder, stage, (nodes.n_rows, self.k), how in ("boxes", "blocks"), previous)
        ways = {"whole": self.whole, "all pairs": self.all_pairs, "boxes": self.boxes, "blocks": self.blocks}
        return ways[how](request, writer, stage)

    def whole(self, request: SearchRequest, writer: GraphWriter, stage: str) -> Record:
        task = (self.nodes, self.engine, replace(request, threads=self.session.executor.threads_per_task(1)), writer)
        return dict(self.session.map(f"{stage}/search", _search_in_one_task, [task])[0])

    def all_pairs(self, request: SearchRequest, writer: GraphWriter, stage: str) -> Record:
        return search_all_pairs(self.session, self.nodes, self.engine.block_rows, request, writer, stage)

    def boxes(self, request: SearchRequest, writer: GraphWriter, stage: str) -> Record:
        sample = self._samples(1)[1]
        return search_boxes(self.session, self.nodes, sample, self.engine.block_rows, request, writer, stage)

    def blocks(self, request: SearchRequest, writer: GraphWriter, stage: str) -> Record:
        session, nodes, number, plain = self.session, self.nodes, request.variant, Codec.plain(self.nodes)
        queries, fitting = self._samples(number)
        lossy = plain if self.engine.geometry is None and plain.is_worth_narrowing(nodes.n_searched) else None
        # Found once, so that all passes use one codec.
        [known] = find_true_neighbours(
            session, f"{self.work}/known", [nodes.region()], [queries], self.engine, request.k, lossy
        )
        codec = known.codec(plain)
        row_bytes = routed_row_bytes(nodes.n_features, nodes.dtype.itemsize, codec.bits and codec.n_bytes, request.k)
        engine = routed_engine(self.engine, session.options, request.task_bytes, row_bytes)
        effort, seeds = EFFORT[request.effort], (request.seed, number)
        routing = Routing(engine, codec, nodes.n_rows, engine.block_rows, effort, seeds)
        routed = self.codes if self.codes and number == 1 else session.scratch(f"{stage}/codes")
        search = BlockPass(routing, request, writer, routed, nodes.n_searched)
        return search_blocks(session, nodes, fitting, known, search, stage)

    def _samples(self, number: int) -> list[Sample]:
        session, nodes, stage = self.session, self.nodes, f"{self.work}/sample-{number}"
        shape = nodes.n_searched, nodes.n_features
        samplers = samplers_for(session, session.scratch(stage), shape, nodes.dtype, self.engine, number)
        wanted = [_ENOUGH_OF_SAMPLE * min(sampler.count, nodes.n_searched) for sampler in samplers]
        if self.drawn and number == 1 and all(map(operator.ge, map(len, self.drawn), wanted)):
            return self.drawn
        return draw_samples(session, stage, [nodes.region()], [samplers])[0]


def _search_in_one_task(nodes: Nodes, engine: Engine, request: SearchRequest, writer: GraphWriter) -> Record:
    points, ids = nodes.load(0, nodes.n_rows)
    lists, name, n_pairs, _ = engine.search(points, ids, request)
    writer.write_whole(lists)
    record: Record = {"shards": 1, "engine": name, "blocks": 1, "recall": 1.0}
    if name in EXACT_ENGINES:
        return record
    rng = np.random.default_rng([request.seed, nodes.n_rows])
    sample = np.sort(rng.choice(len(ids), min(len(ids), engine.recall_rows), replace=False))
    true = empty_lists(ids[sample], 2, request.seed)
    engine.compare(points[sample], true, points, ids, request.threads)
    record["pairs"] = n_pairs // len(ids) or None
    return record | Truth.of(*true[:3]).recall(lists.neighbours[sample, 0], lists.squared[sample, 0])
