"""The triangle participation ratio against K on the paper's four networks, beside Girvan-Newman."""

import time
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from matplotlib.figure import Figure

import rsdask
from benchmarks.networks_data import as_igraph, real_network
from benchmarks.paper.page import COLOURS, picture, table
from rsdask.network.scores import score_partition
from rsdask.store.folder import Folder
from rsdask.store.store import open_run

PAPERS_COUNTS = {"beach": 6, "netsci": 30, "jazz": 24, "haverford": 124}
BASELINE = "Girvan-Newman"
LINES = {"written": (COLOURS["RS"], "o-"), "reversed": ("#ff7f0e", "s-"), BASELINE: ("#1f77b4", "^--")}


@dataclass(frozen=True)
class Outcome:
    """stop : the scores before absorbing. tpr : by K, from 1 to the number of communities after it."""

    stop: dict
    tpr: dict[int, float]


def run_paper(graph, order: str) -> Outcome:
    with TemporaryDirectory() as store:
        tree = rsdask.cluster(graph, store, network=True, commute_order=order, linkage="midpoint")
        record = open_run(Folder.at(store)).record()
        counts = range(1, record["suggested_clusters"] + 1)
        tpr = {count: score_partition(graph, tree.labels(n_clusters=count)).tpr for count in counts}
    return Outcome(record["network"]["before_absorbing"], tpr)


def girvan_newman(graph, most_communities: int, seconds: float) -> dict[int, float]:
    """TPR by K, as far as this much CPU time goes. igraph's own routine cannot be stopped early."""
    remaining, tpr = as_igraph(graph), {}
    deadline = time.process_time() + seconds
    while True:
        parts = remaining.connected_components()
        if len(parts) not in tpr:
            tpr[len(parts)] = score_partition(graph, np.array(parts.membership)).tpr
        if len(parts) >= most_communities or time.process_time() > deadline:
            return tpr
        remaining.delete_edges(int(np.argmax(remaining.edge_betweenness())))


def against(ours: dict[int, float], baseline: dict[int, float]) -> str:
    counts = [count for count in ours if count in baseline and count > 1]
    if not counts:
        return "no K in common"
    mine, theirs = (np.mean([curve[count] for count in counts]) for curve in (ours, baseline))
    return f"{mine:.2f} / {theirs:.2f} (K to {max(counts)})"


def section(data: Path, figures: Path, girvan_newman_seconds: float = 30) -> str:
    figure = Figure(figsize=(9, 6), layout="constrained")
    counts, scores = [], []
    for axes, (name, published) in zip(figure.subplots(2, 2).flat, PAPERS_COUNTS.items(), strict=True):
        graph = real_network(name, data / "networks")
        ours = {order: run_paper(graph, order) for order in ("written", "reversed")}
        baseline = girvan_newman(graph, max(published, *(max(run.tpr) for run in ours.values())), girvan_newman_seconds)
        for label, curve in {**{order: run.tpr for order, run in ours.items()}, BASELINE: baseline}.items():
            axes.plot(list(curve), list(curve.values()), LINES[label][1], color=LINES[label][0], ms=3, label=label)
        axes.axvline(published, color="0.6", linestyle=":", label="the paper's K")
        axes.set(title=name, xlabel="communities (K)", ylabel="TPR", ylim=(0, 1.05))
        found = [f"{run.stop['n_clusters']} / {max(run.tpr)}" for run in ours.values()]
        counts.append([name, published, *found, *(f"{run.stop['modularity']:.2f}" for run in ours.values())])
        scores.append([name, *(against(run.tpr, baseline) for run in ours.values()), max(baseline)])
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return f"""## Networks

The method as written **misses** the published numbers of communities. Taking the *largest* commute distance as
nearest (`--commute-order reversed`) comes within two of them on beach, jazz and haverford, if the communities are
counted before small ones are absorbed; those communities are poor by modularity. Neither order gives netsci's.
Counts are before / after absorbing, at seed 0; modularity is before. [Networks](../../docs/networks.md) has the method.

{table(["Network", "Paper's K", "K, written", "K, reversed", "Modularity, written", "Modularity, reversed"], counts)}

{picture(figure, figures / "networks-tpr.png", "TPR against the number of communities on four networks")}

The table gives the mean TPR from K = 2 up, ours / {BASELINE}'s. {BASELINE} ignores weights and had
{girvan_newman_seconds:g} s of CPU time a network. It splits off single nodes, which score 0, so TPR is hard on it.

{table(["Network", "Written", "Reversed", f"{BASELINE} reached K"], scores)}
"""
