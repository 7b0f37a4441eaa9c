"""The two costly measures of the paper's method, spread over tasks: commute distance and edge betweenness.

The tasks are set by the network and the options alone, so their sums do not depend on the workers.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rsdask.network import betweenness, resistance
from rsdask.network.adjacency import Adjacency
from rsdask.options import Options
from rsdask.runtime.session import Session
from rsdask.spaces.network.sizing import PROJECTIONS, PROJECTIONS_A_TASK, SOURCES, betweenness_tasks
from rsdask.spaces.network.stored import load_network
from rsdask.store.arrays import Array
from rsdask.store.documents import Record
from rsdask.store.folder import Folder
from rsdask.store.run import INPUT


def squared_commute_distances(session: Session, graph: Adjacency) -> tuple[np.ndarray, Record]:
    """For each entry, with what the run's record should say about how they were found."""
    options = session.options
    exact = _exact_nodes(graph, options)
    exact_entries = np.repeat(exact, np.diff(graph.indptr))
    values = np.empty(graph.nnz)
    if exact_entries.any():
        values[exact_entries] = _sum_of_tasks(session, "1/resistance", _invert, [()])
    n_projections = 0 if exact_entries.all() else PROJECTIONS[options.effort]
    if n_projections:
        starts = [(start,) for start in range(0, n_projections, PROJECTIONS_A_TASK)]
        mean_squares = _sum_of_tasks(session, "1/projections", _project, starts) / n_projections
        values[~exact_entries] = resistance.estimated_resistance(_among(graph, ~exact), mean_squares)
    return resistance.squared_commute_distance(graph, values), {"projections": n_projections}


def edge_betweenness(session: Session, graph: Adjacency) -> tuple[np.ndarray, Record]:
    sources = _sources(graph, session.options)
    n_tasks = betweenness_tasks(len(sources.node), graph.nnz // 2)
    shares = _sum_of_tasks(session, "1/betweenness", _count_paths, [(part, n_tasks) for part in range(n_tasks)])
    return betweenness.edge_betweenness(graph, shares), {"sampled_sources": int(np.sum(sources.stands_for > 1))}


def _sum_of_tasks(
    session: Session, stage: str, measure: Callable[..., np.ndarray], arguments: Sequence[tuple[Any, ...]]
) -> np.ndarray:
    outputs = [session.scratch(stage) / str(at) for at in range(len(arguments))]
    common = (measure, session.run.part(INPUT), session.options)
    session.map(stage, _measure, [(output, *common, *own) for output, own in zip(outputs, arguments, strict=True)])
    return sum((Array.open(output).read() for output in outputs), np.zeros(1))


def _measure(output: Folder, measure: Callable[..., np.ndarray], network: Folder, *arguments: Any) -> None:
    Array.save(output, measure(load_network(network), *arguments))


def _invert(graph: Adjacency, options: Options) -> np.ndarray:
    return resistance.exact_resistance(_among(graph, _exact_nodes(graph, options)))


def _project(graph: Adjacency, options: Options, start: int) -> np.ndarray:
    graph = _among(graph, ~_exact_nodes(graph, options))
    return resistance.projected_squares(graph, range(start, start + PROJECTIONS_A_TASK), options.seed)


def _count_paths(graph: Adjacency, options: Options, part: int, n_parts: int) -> np.ndarray:
    return betweenness.path_shares(graph, _sources(graph, options).share(part, n_parts))


def _exact_nodes(graph: Adjacency, options: Options) -> np.ndarray:
    return np.ones(graph.shape[0], bool) if options.search == "exact" else resistance.exactly_solvable(graph)


def _sources(graph: Adjacency, options: Options) -> betweenness.Sources:
    n_samples = graph.shape[0] if options.search == "exact" else SOURCES[options.effort]
    return betweenness.choose_sources(graph, n_samples, options.seed)


def _among(graph: Adjacency, nodes: np.ndarray) -> Adjacency:
    """Whole components, so that their entries keep their order."""
    return graph if nodes.all() else graph[nodes][:, nodes]
