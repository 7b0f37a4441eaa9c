"""What reshaping, dedupe and sample cost beside the run that made the store, and how even a sample is.

    python -m benchmarks.curating STORE --within D [--memory 2GB] [--classes FILE.npy]

The store must come from a run under --linkage graph that was not resumed. Each query is run once before it is timed,
on a few rows, so that compiling is not counted.
"""

import argparse
import time
from collections.abc import Callable

import numpy as np

import rsdask


def queries(tree: rsdask.Hierarchy, within: float, **where: object) -> dict[str, Callable[[], object]]:
    size = tree.n_rows // tree.suggested_clusters
    return {
        "neighbours": lambda: tree.neighbours(),
        "polish, strength and noise": lambda: tree.labels(polish=True, strength=True, noise=True, **where),
        "min-size": lambda: tree.labels(min_size=size // 2, **where),
        "max-size": lambda: tree.labels(max_size=size // 2, **where),
        "dedupe": lambda: tree.dedupe(within, **where),
        "sample of 1%": lambda: tree.sample(tree.n_rows // 100, **where),
    }


def evenness(classes: np.ndarray) -> str:
    counts = np.unique(classes, return_counts=True)[1]
    shares = counts / counts.sum()
    effective = np.exp(-np.sum(shares * np.log(shares)))
    return f"{len(counts)} classes, {effective:.0f} effective; the largest has {shares.max():.1%}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("store")
    parser.add_argument("--within", type=float, required=True)
    parser.add_argument("--memory")
    parser.add_argument("--classes", help="each row's class, to compare the sample with a random one")
    arguments, rng = parser.parse_args(), np.random.default_rng(0)
    for query in queries(rsdask.cluster(rng.random((500, 2)), linkage="graph"), 0.01).values():
        query()
    tree = rsdask.open(arguments.store)
    seconds = tree.info()["seconds"]
    cpu_seconds = sum(sum(stage.values()) for stage in tree.info()["stage_cpu_seconds"].values())
    print(f"The run: {seconds:.1f} s, {cpu_seconds:.1f} CPU s")
    for name, query in queries(tree, arguments.within, memory=arguments.memory).items():
        started = time.perf_counter(), time.process_time()
        answer = query()
        took, used = time.perf_counter() - started[0], time.process_time() - started[1]
        print(f"{name}: {took:.2f} s ({took / seconds:.1%}), {used:.2f} CPU s ({used / cpu_seconds:.1%})", flush=True)
        if name == "dedupe":
            print(
                f"  drops {tree.n_rows - np.sum(answer['keep']):,}; recall {answer.schema.metadata[b'recall'].decode()}"
            )
    if arguments.classes:
        classes, count = np.load(arguments.classes), tree.n_rows // 50
        print(f"{count:,} rows, balanced: {evenness(classes[tree.sample(count)['row']])}")
        print(f"{count:,} rows, at random: {evenness(rng.choice(classes, count, replace=False))}")


if __name__ == "__main__":
    main()
