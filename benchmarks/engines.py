"""Where each engine wins: one block on one thread, caches warm. python -m benchmarks.engines"""

import time
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.datasets import workload
from benchmarks.workloads import embed
from rsdask.search.engines import Request, search_block
from rsdask.search.lists import empty_lists
from rsdask.search.tiles import search_between

ENGINES = ("exact", "cells", "pynndescent", "auto")
N_ROWS, RECALL_ROWS = 100_000, 2000


def gaussian(rank: int, n_features: int, n_rows: int = N_ROWS) -> np.ndarray:
    """One cloud with `rank` degrees of freedom and no clusters: the higher the rank, the harder the search."""
    rng = np.random.default_rng(0)
    return rng.standard_normal((n_rows, rank), np.float32) @ rng.standard_normal((rank, n_features), np.float32)


def topics(count: int) -> np.ndarray:
    """A block as a run on millions of rows of embed has them: all its rows are of so many topics."""
    return np.concatenate([rows for rows, _ in embed(N_ROWS, only_topics=count)]).astype(np.float32)


def timed_search(rows: np.ndarray, truth: np.ndarray, engine: str) -> str:
    ids = np.arange(len(rows))
    search_block(rows[:6000], ids[:6000], Request(1, 0, engine))
    started = time.thread_time()
    lists, used = search_block(rows, ids, Request(1, 0, engine, task_bytes=2**32))
    seconds, recall = time.thread_time() - started, np.mean(lists.squared[:RECALL_ROWS] <= truth)
    return f"{seconds:.1f} ({recall:.3f})" + (f", {used}" if engine == "auto" else "")


def main() -> None:
    blocks = {
        "fashion": workload("fashion", 70_000).rows,
        "mix": workload("mix", N_ROWS).rows,
        "embed, one topic": topics(1),
        "embed, four topics": topics(4),
        "Gaussian, rank 20": gaussian(20, 768),
        "Gaussian, rank 24": gaussian(24, 768),
        "Gaussian, rank 128": gaussian(128, 128),
    }
    heads = [*ENGINES, "cells, no sketch", "cells, float32", "auto, float32"]
    print("CPU seconds (recall)\n\n| Block | " + " | ".join(heads) + " |\n" + "| --- " * (1 + len(heads)) + "|")
    for name, rows in blocks.items():
        truth = empty_lists(np.arange(RECALL_ROWS), 1, 0)
        search_between(rows[:RECALL_ROWS], truth, rows, np.arange(len(rows)))
        cells = [timed_search(rows, truth.squared, engine) for engine in ENGINES]
        with mock.patch("rsdask.search.engines.fit_sketch", return_value=None):
            cells.append(timed_search(rows, truth.squared, "cells"))
        # Exact search and routing as on a processor without 8-bit products. Shortlists always use codes.
        with mock.patch("rsdask.search.codes.byte_instructions", return_value=None):
            cells += [timed_search(rows, truth.squared, engine) for engine in ("cells", "auto")]
        print(f"| {name}, {len(rows):,} x {rows.shape[1]} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1, "blas"):
        main()
