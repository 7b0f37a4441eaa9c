"""Time and memory on large networks, from an edge list to a finished store, with igraph's Leiden as the peer."""

import argparse
import math
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa
import scipy.sparse
from pyarrow import csv
from sklearn.metrics import normalized_mutual_info_score

import rsdask
from benchmarks.measure import measure
from benchmarks.networks_data import adjacency, large_lfr
from benchmarks.paper.page import table
from rsdask.api import make_job
from rsdask.runtime.plan import plan_job

LEIDEN = """
import sys, time, igraph
graph = igraph.Graph.Read_Edgelist(sys.argv[1], directed=False)
started = time.perf_counter()
found = graph.community_leiden("modularity")
print(time.perf_counter() - started, *found.membership)
"""


def grid(n_edges: int) -> tuple[scipy.sparse.csr_array, None]:
    """Like a road network, the hard case for a Laplacian solver."""
    side = math.isqrt(n_edges // 2) + 1
    nodes = np.arange(side**2).reshape(side, side)
    ends = np.append(nodes[1:], nodes[:, 1:]), np.append(nodes[:-1], nodes[:, :-1])
    return adjacency(*ends, side**2), None


WORKLOADS = {
    "graph": (large_lfr, 10_000_000, "graph"),
    "paper": (large_lfr, 1_000_000, "midpoint"),
    "paper-grid": (grid, 1_000_000, "midpoint"),
}


def write_edges(graph: scipy.sparse.csr_array, path: Path) -> None:
    edges = pa.table(scipy.sparse.triu(graph).coords, names=["source", "target"])
    csv.write_csv(edges, path, csv.WriteOptions(include_header=False, delimiter=" "))


def compare(name: str, share: float, folder: Path) -> list[list[str]]:
    generate, n_edges, linkage = WORKLOADS[name]
    graph, classes = generate(int(n_edges * share))
    path, store, size = (
        folder / "edges.txt",
        folder / name,
        f"{name}: {graph.shape[0]:,} nodes, {graph.nnz // 2:,} edges",
    )
    write_edges(graph, path)
    del graph
    options = {"network": True, "linkage": linkage, "memory": "2GB"}
    rsdask.cluster(grid(12_000)[0], effort="low", **options)  # compiles the kernels
    planned = plan_job(make_job(path, **options))["peak_bytes"]
    flags = ["--network", "--linkage", linkage, "--memory", "2GB"]
    ours = measure([sys.executable, "-m", "rsdask", "run", str(path), str(store), *flags])
    row = [size, f"{ours.seconds:.0f} s", f"{ours.peak_bytes / 1e9:.2f} GB", f"{planned / 1e9:.2f} GB"]
    if linkage != "graph":
        return [[*row, ""]]
    peer = measure([sys.executable, "-c", LEIDEN, str(path)])
    call_seconds, *membership = peer.output.split()
    found = rsdask.open(store).labels(n_clusters=int(classes.max()) + 1), np.array(membership, int)
    scores = [f"{normalized_mutual_info_score(classes, labels):.3f}" for labels in found]
    peer_time = f"{peer.seconds:.0f} s ({float(call_seconds):.0f} s without reading)"
    return [[*row, scores[0]], ["Leiden on the same", peer_time, f"{peer.peak_bytes / 1e9:.2f} GB", "", scores[1]]]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.networks_scale", description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"some of {', '.join(WORKLOADS)}")
    parser.add_argument("--share", type=float, default=1.0, help="use this share of the edges")
    options = parser.parse_args()
    if unknown := set(options.workloads) - set(WORKLOADS):
        parser.error(f"there is no workload {unknown.pop()!r}")
    with TemporaryDirectory() as folder:
        rows = [row for name in options.workloads or WORKLOADS for row in compare(name, options.share, Path(folder))]
    print(table(["Workload", "Time", "Peak memory", "Planned peak", "NMI at the true K"], rows))


if __name__ == "__main__":
    main()
