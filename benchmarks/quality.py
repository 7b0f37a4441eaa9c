"""Agreement with known classes: rsdask's three linkages beside seven peers.

    python -m benchmarks.quality [GROUP ...] [--peers FILE]

Prints Markdown tables, then each target with the figure measured. `benchmarks.quality_unaided` gives no count, and
adds the defaults of Leiden and EVoC.
"""

import argparse
import json
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
from sklearn import datasets as bundled
from sklearn.metrics import adjusted_mutual_info_score, adjusted_rand_score

import rsdask
from benchmarks.datasets import Labelled, faces, labelled, scaled, uci, uci_sets, workload
from benchmarks.quality_peers import PEERS, as_points
from benchmarks.quality_shapes import shapes
from benchmarks.quality_texts import sentences

LINKAGES = ("graph", "ward", "midpoint")
METHODS = (*LINKAGES, *(peer.name for peer in PEERS))
CUT_SAMPLE_ROWS = 20_000

# By method, then by measure.
Scores = dict[str, dict[str, float]]
# By group, then by set.
Results = dict[str, dict[str, Scores]]


def other_real_sets() -> Iterator[Labelled]:
    yield faces()
    yield labelled("digits", *bundled.load_digits(return_X_y=True))
    rows, classes = bundled.load_breast_cancer(return_X_y=True)
    yield labelled("breast cancer, standardised", scaled(rows, "standard"), classes)
    for name in ("wine", "dermatology"):
        standardised = uci(name, "standard")
        yield labelled(f"{name}, standardised", standardised.rows, standardised.classes)
    yield from sentences()


GROUPS: dict[str, Callable[[], Iterable[Labelled]]] = {
    "uci": uci_sets,
    "real": other_real_sets,
    "shapes": shapes,
    "fashion": lambda: [workload("fashion", 70_000)],
    "mix": lambda: [workload("mix", 1_000_000)],
}


def agreement(data: Labelled, labels: np.ndarray) -> dict[str, float]:
    return {"ari": adjusted_rand_score(data.classes, labels), "ami": adjusted_mutual_info_score(data.classes, labels)}


def score_linkage(data: Labelled, linkage: str) -> dict[str, float]:
    """Agreement at the true count, and the ARI of the suggested cut and of the best one."""
    tree = rsdask.cluster(data.rows, linkage=linkage, metric=data.metric, scale="none")
    sample = slice(None, None, -(-len(data.rows) // CUT_SAMPLE_ROWS))
    counts = {*range(2, max(60, 2 * data.n_classes)), *tree.n_clusters, tree.suggested_clusters}
    cuts = {count: adjusted_rand_score(data.classes[sample], tree.labels(n_clusters=count)[sample]) for count in counts}
    suggestion = {"suggested": cuts[tree.suggested_clusters], "best": max(cuts.values())}
    return agreement(data, tree.labels(n_clusters=data.n_classes)) | suggestion


def score_peers(data: Labelled) -> Scores:
    points, able = as_points(data), [peer for peer in PEERS if len(data.rows) <= peer.most_rows]
    return {peer.name: agreement(data, peer.cluster(points)) for peer in able}


def measure(groups: Iterable[str], peers_file: Path | None) -> Results:
    known = json.loads(peers_file.read_text()) if peers_file and peers_file.exists() else {}
    results: Results = {group: {} for group in groups}
    for group, sets in results.items():
        for data in GROUPS[group]():
            print(f"{data.name}: {len(data.rows):,} rows, {data.n_classes} classes", file=sys.stderr)
            if data.name not in known:
                known[data.name] = score_peers(data)
                if peers_file:
                    peers_file.write_text(json.dumps(known))
            sets[data.name] = {linkage: score_linkage(data, linkage) for linkage in LINKAGES} | known[data.name]
    return results


def mean(sets: Iterable[Scores], method: str, what: str = "ari") -> float:
    return float(np.mean([scores[method][what] if method in scores else np.nan for scores in sets]))


def print_table(head: list[str], rows: Iterable[list[str]]) -> None:
    print("\n".join(f"| {' | '.join(cells)} |" for cells in [head, ["---"] * len(head), *rows]), end="\n\n")


def method_cells(sets: Iterable[Scores], what: str, digits: int = 2) -> list[str]:
    return [f"{mean(sets, method, what):.{digits}f}".replace("nan", "-") for method in METHODS]


def print_tables(results: Results) -> None:
    print("ARI at the true number of classes; a dash marks a peer skipped as too slow or too large.\n")
    rows = []
    for group, sets in results.items():
        rows += [[name, *method_cells([scores], "ari")] for name, scores in sets.items()]
        if len(sets) > 1:
            rows.append([f"**{group}, mean**", *method_cells(sets.values(), "ari", 3)])
    print_table(["Set", *METHODS], rows)
    print("Mean AMI at the true number of classes.\n")
    print_table(["Group", *METHODS], ([group, *method_cells(sets.values(), "ami")] for group, sets in results.items()))
    print("Mean ARI of the suggested cut, as a share of the best cut's.\n")
    shares = [[group, *(f"{suggested_share(sets, one):.2f}" for one in LINKAGES)] for group, sets in results.items()]
    print_table(["Group", *LINKAGES], shares)


def suggested_share(sets: dict[str, Scores], linkage: str) -> float:
    return mean(sets.values(), linkage, "suggested") / mean(sets.values(), linkage, "best")


def targets(results: Results) -> Iterator[tuple[str, float, float]]:
    """(what, figure, the least that it should be)."""
    if sets := results.get("uci"):
        means = {method: mean(sets.values(), method) for method in METHODS}
        rival = max((peer.name for peer in PEERS), key=means.__getitem__)
        yield "graph, mean ARI on uci", means["graph"], 0.72
        yield f"graph against the best peer on uci ({rival})", means["graph"], means[rival]
        yield "graph, ARI on optdigits", sets["optdigits"]["graph"]["ari"], 0.90
    if small := [scores for sets in results.values() for scores in sets.values() if "Ward" in scores]:
        yield (
            "ward against SciPy's, less 0.01, on the sets it can take",
            mean(small, "ward"),
            mean(small, "Ward") - 0.01,
        )
    every = {name: scores for sets in results.values() for name, scores in sets.items()}
    for linkage in LINKAGES:
        yield f"{linkage}, suggested cut against the best, on all sets", suggested_share(every, linkage), 0.85
    if sets := results.get("fashion"):
        yield "graph, ARI on fashion", mean(sets.values(), "graph"), 0.48
        yield "graph, AMI on fashion", mean(sets.values(), "graph", "ami"), 0.67
    if sets := results.get("mix"):
        yield "graph, ARI on mix", mean(sets.values(), "graph"), 0.99


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"{', '.join(GROUPS)}; by default all")
    parser.add_argument("--peers", type=Path, metavar="FILE", help="keep the peers' scores here, and reuse them")
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - set(GROUPS):
        parser.error(f"no group is called {min(unknown)}")
    results = measure(arguments.groups or GROUPS, arguments.peers)
    print_tables(results)
    rows = [
        [what, f"{figure:.3f}", f"{least:.3f}", "met" if figure >= least else "MISSED"]
        for what, figure, least in targets(results)
    ]
    print_table(["Target", "Measured", "At least", ""], rows)


if __name__ == "__main__":
    main()
