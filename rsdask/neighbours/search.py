"""The k nearest neighbours of every node, out of core: choose a strategy, then refine until recall is high enough."""

import logging
from dataclasses import replace
from functools import partial

import numpy as np

from rsdask.neighbours import sizing
from rsdask.neighbours.blocks import Pass, search_blocks
from rsdask.neighbours.codec import Codec
from rsdask.neighbours.engine import Engine, euclidean_engine
from rsdask.neighbours.exhaustive import box_sample_rows, search_all_pairs, search_boxes
from rsdask.neighbours.graph import GraphWriter, NeighbourGraph
from rsdask.neighbours.nodes import Nodes
from rsdask.neighbours.routing import Routing, first_step_rows, fitting_rows
from rsdask.neighbours.sample import Sample, Sampler, Truth, draw_samples, find_true_neighbours
from rsdask.options import Options
from rsdask.runtime.session import Session
from rsdask.search import costs
from rsdask.search.effort import EFFORT
from rsdask.search.engines import EXACT_ENGINES, Request, uses_tree
from rsdask.search.lists import empty_lists
from rsdask.store.documents import Record
from rsdask.store.folder import Folder

log = logging.getLogger(__name__)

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
    record = session.once(stage, partial(_search, session, stage, nodes, k, engine, samples, codes))
    if record["recall"] < _POOR_RECALL and session.options.effort != "low":
        log.warning(
            "Approximate search found the nearest neighbour of only %.0f%% of a sample of %s nodes, as happens on "
            "data with little structure. Use --effort high or --search exact.",
            100 * record["recall"],
            f"{nodes.n_searched:,}",
        )
    return NeighbourGraph(session.scratch(stage) / record["passes"], nodes.n_rows, k, record.pop("shards"), record)


def _search(
    session: Session,
    stage: str,
    nodes: Nodes,
    k: int,
    engine: Engine,
    samples: list[Sample] | None,
    codes: Folder | None,
    work: str,
) -> Record:
    options, task_bytes, effort = session.options, session.budget.task_bytes, EFFORT[session.options.effort]
    how = strategy(options, (nodes.n_searched, nodes.n_features), engine)
    calibration_rows = sizing.sample_rows(effort.recall_rows, 2 * nodes.n_features * nodes.dtype.itemsize, task_bytes)
    request = Request(k, options.seed, options.search, options.effort, task_bytes, calibration_rows)
    if how in ("boxes", "blocks"):
        queries, fitting = _samples(session, f"{work}/sample-1", nodes, engine, 1, samples)
    if how == "blocks":
        plain = Codec.plain(nodes)
        lossy = plain if engine.geometry is None and plain.is_worth_narrowing(nodes.n_searched) else None
        [known] = find_true_neighbours(session, f"{work}/known", [nodes.region()], [queries], engine, k, lossy)
        routing = Routing(engine, known.codec(plain), nodes.n_rows, engine.block_rows, effort, ())
    previous = None
    for number in range(1, effort.most_passes + 1):
        step, folder = f"{work}/pass-{number}", session.scratch(stage) / number
        writer = GraphWriter.of(
            session, folder, f"{step}/work", (nodes.n_rows, k), how in ("boxes", "blocks"), previous
        )
        request = replace(request, variant=number)
        if how == "whole":
            record = session.once(step, partial(_search_whole, session, nodes, engine, request, writer))
        elif how == "all pairs":
            record = session.once(step, partial(search_all_pairs, session, nodes, engine.block_rows, request, writer))
        elif how == "boxes":
            record = session.once(
                step, partial(search_boxes, session, nodes, fitting, engine.block_rows, request, writer)
            )
        else:
            if number > 1:
                fitting = _samples(session, f"{work}/sample-{number}", nodes, engine, number)[1]
            routed = codes if codes and number == 1 else session.scratch(f"{step}/work/codes")
            search = Pass(replace(routing, seeds=(options.seed, number)), request, writer, routed)
            record = session.once(step, partial(search_blocks, session, nodes, fitting, known, search))
        if record["recall"] >= effort.enough_recall:
            break
        previous = NeighbourGraph(folder, nodes.n_rows, k, record["shards"])
    return record | {"passes": number}


def _samples(
    session: Session, stage: str, nodes: Nodes, engine: Engine, variant: int, drawn: list[Sample] | None = None
) -> list[Sample]:
    shape = nodes.n_searched, nodes.n_features
    samplers = samplers_for(session, session.scratch(stage), shape, nodes.dtype, engine, variant)
    wanted = [_ENOUGH_OF_SAMPLE * min(sampler.count, nodes.n_searched) for sampler in samplers]
    if drawn and all(len(sample) >= least for sample, least in zip(drawn, wanted, strict=True)):
        return drawn
    return draw_samples(session, stage, [nodes.region()], [samplers])[0]


def _search_whole(
    session: Session, nodes: Nodes, engine: Engine, request: Request, writer: GraphWriter, stage: str
) -> Record:
    request = replace(request, threads=session.executor.threads_per_task(1))
    return dict(session.map(f"{stage}/search", _search_in_one_task, [(nodes, engine, request, writer)])[0])


def _search_in_one_task(nodes: Nodes, engine: Engine, request: Request, writer: GraphWriter) -> Record:
    points, ids = nodes.load(0, nodes.n_rows)
    lists, name = engine.search(points, ids, request)
    writer.write_whole(lists)
    record = {"shards": 1, "engine": name, "blocks": 1, "recall": 1.0}
    if name in EXACT_ENGINES:
        return record
    rng = np.random.default_rng([request.seed, nodes.n_rows])
    sample = np.sort(rng.choice(len(ids), min(len(ids), engine.recall_rows), replace=False))
    true = empty_lists(ids[sample], 2, request.seed)
    engine.compare(points[sample], true, points, ids, request.threads)
    return record | Truth.of(*true[:3]).recall(lists.neighbours[sample, 0], lists.squared[sample, 0])
