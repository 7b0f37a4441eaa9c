"""The two costly measures of the paper's method, spread over tasks: commute distance and edge betweenness.

The tasks are set by the network and the options alone, so their sums do not depend on the workers.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rsdask.network import betweenness, resistance
from rsdask.network.adjacency import Adjacency
from rsdask.network.levels import Communities
from rsdask.network.paper import paper_communities
from rsdask.options import Options
from rsdask.runtime.budget import LEAST_TASK_BYTES, Demand
from rsdask.runtime.costs import Cost, Plan
from rsdask.runtime.session import Session
from rsdask.spaces.network.queries import load_network
from rsdask.store.arrays import Array
from rsdask.store.folder import Folder
from rsdask.store.run import INPUT

log = logging.getLogger(__name__)

PROJECTIONS = {"low": 32, "normal": 128, "high": 512}
PROJECTIONS_A_TASK = 16
SOURCES = {"low": 128, "normal": 512, "high": 2048}

_STEPS_A_TASK = 5e7
_MOST_BETWEENNESS_TASKS = 16
# Bytes a node and an edge, fitted to the peaks that benchmarks/networks_scale.py measures.
_COORDINATOR_BYTES = {"graph": (200, 100), "midpoint": (200, 160)}
_TASK_BYTES = (200, 220)


def paper_tree(session: Session, graph: Adjacency) -> Communities:
    """Its record also says how the measures were found."""
    options, n_projections, n_sampled = session.options, 0, 0
    squared, paths = np.empty(0), np.empty(0)
    if graph.nnz:
        (squared, n_projections), sources = _squared_commute_distances(session, graph), _sources(graph, options)
        n_tasks, n_sampled = _betweenness_tasks(len(sources.node), graph.nnz // 2), int(np.sum(sources.stands_for > 1))
        shares = _sum_of_tasks(session, "1/betweenness", _count_paths, [(part, n_tasks) for part in range(n_tasks)])
        paths = betweenness.edge_betweenness(graph, shares)
    with session.timing("1/communities"):
        reverse = options.commute_order == "reversed"
        found = paper_communities(graph, squared, paths, reverse, options.alpha, options.seed)
    if n_projections:
        log.info("Commute distances are estimated from %d random projections", n_projections)
    if n_sampled:
        log.info("Betweenness is estimated from %d sources", n_sampled)
    return replace(found, record={"projections": n_projections, "sampled_sources": n_sampled} | found.record)


def _squared_commute_distances(session: Session, graph: Adjacency) -> tuple[np.ndarray, int]:
    """For each entry, with the number of projections that they took."""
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
    return resistance.squared_commute_distance(graph, values), n_projections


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


def _betweenness_tasks(n_sources: int, n_edges: int) -> int:
    return int(max(1, min(_MOST_BETWEENNESS_TASKS, n_sources, 2 * n_sources * n_edges // _STEPS_A_TASK)))


def network_demand(options: Options, n_nodes: int, n_edges: int) -> Demand:
    a_node, an_edge = _COORDINATOR_BYTES[options.linkage]
    return Demand(a_node * n_nodes + an_edge * n_edges, max(LEAST_TASK_BYTES, _tasks(options, n_nodes, n_edges)[0]))


def plan_network(options: Options, n_nodes: int, n_edges: int) -> Plan:
    """Each task reads the network, and leaves a value for each entry."""
    task_bytes, *n_tasks = _tasks(options, n_nodes, n_edges)
    traffic = 54 * n_nodes + 64 * n_edges + sum(n_tasks) * (4 * n_nodes + 56 * n_edges)
    return {
        "n_rows": n_nodes,
        "n_features": None,
        "n_edges": n_edges,
        "blocks": max(1, *n_tasks),
        "store_bytes": 50 * n_nodes + 24 * n_edges,
        "cost": Cost(task_bytes, traffic, 16 * n_edges * sum(n_tasks)),
    }


def _tasks(options: Options, n_nodes: int, n_edges: int) -> tuple[int, int, int]:
    """The memory of each, and how many there are for commute distances and for betweenness."""
    if options.linkage == "graph":
        return 0, 0, 0
    held, is_exact = _TASK_BYTES[0] * n_nodes + _TASK_BYTES[1] * n_edges, options.search == "exact"
    inverted = n_nodes if is_exact else min(n_nodes, resistance.MOST_EXACT_NODES)
    n_solving = 1 if inverted == n_nodes else PROJECTIONS[options.effort] // PROJECTIONS_A_TASK
    from_all = is_exact or 2 * n_nodes * n_edges <= betweenness.MOST_EXACT_STEPS
    n_counting = _betweenness_tasks(n_nodes if from_all else SOURCES[options.effort], n_edges)
    return max(held, 8 * inverted**2 + held // 2), n_solving, n_counting
