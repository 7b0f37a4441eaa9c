"""The error of estimated commute distances and sampled betweenness, against the exact ones, on haverford."""

import numpy as np
from scipy.stats import spearmanr
from sklearn.metrics import adjusted_mutual_info_score

from benchmarks.networks_data import real_network
from benchmarks.paper.page import table
from rsdask.core.squares import nearest_in_rows
from rsdask.network import betweenness, resistance
from rsdask.network.adjacency import with_values
from rsdask.network.levels import top_labels
from rsdask.network.paper import paper_communities
from rsdask.spaces.network.measures import PROJECTIONS, SOURCES


def sampled_betweenness(graph, n_sources: int) -> np.ndarray:
    sources = betweenness.choose_sources(graph, n_sources, seed=0, most_exact_steps=0)
    return betweenness.edge_betweenness(graph, betweenness.path_shares(graph, sources))


def reversed_communities(graph, squared: np.ndarray, usage: np.ndarray, step: str) -> np.ndarray:
    """At the first level of this step. The written order leaves haverford one community, which nothing can miss."""
    steps = paper_communities(graph, squared, usage, reverse=True, alpha=1.5, seed=0).steps
    return top_labels(graph.shape[0], steps[: [made.record["step"] for made in steps].index(step) + 1])


def errors(estimate: np.ndarray, exact: np.ndarray, digits: int) -> list[str]:
    error = np.abs(estimate / exact - 1)
    return [f"{value:.{digits}%}" for value in (np.median(error), np.quantile(error, 0.99))]


def main() -> None:
    graph = real_network("haverford")
    squared = resistance.squared_commute_distance(graph, resistance.exact_resistance(graph))
    usage = sampled_betweenness(graph, graph.shape[0])
    nearest = nearest_in_rows(with_values(graph, squared), 0)[0]
    fine, coarse = (reversed_communities(graph, squared, usage, step) for step in ("absorbing", "coarsening"))
    distances, paths = [], []
    for effort, count in PROJECTIONS.items():
        estimate = resistance.estimated_resistance(graph, resistance.projected_squares(graph, range(count), 0) / count)
        estimate = resistance.squared_commute_distance(graph, estimate)
        same = np.mean(nearest_in_rows(with_values(graph, estimate), 0)[0] == nearest)
        agreement = adjusted_mutual_info_score(fine, reversed_communities(graph, estimate, usage, "absorbing"))
        distances.append([effort, count, *errors(estimate**0.5, squared**0.5, 2), f"{same:.1%}", f"{agreement:.3f}"])
    for effort, count in SOURCES.items():
        if count < graph.shape[0]:
            sampled = sampled_betweenness(graph, count)
            agreement = adjusted_mutual_info_score(coarse, reversed_communities(graph, squared, sampled, "coarsening"))
            order = spearmanr(sampled, usage).statistic
            paths.append([effort, count, *errors(sampled, usage, 0), f"{order:.3f}", f"{agreement:.3f}"])
    sizes = ["Median error", "99th percentile"]
    print(table(["Effort", "Projections", *sizes, "Same nearest node", "AMI of communities"], distances), end="\n\n")
    print(table(["Effort", "Sources", *sizes, "Rank correlation", f"AMI at K = {len(set(coarse))}"], paths))


if __name__ == "__main__":
    main()
