"""Where each engine wins: one block on one thread, caches warm. python -m benchmarks.engines [FILE.npy ...]"""

import sys
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.workloads import embed
from rsdask.search.engines import SearchRequest, search_block
from rsdask.search.lists import empty_lists
from rsdask.search.tiles import search_between

ENGINES = ("exact", "cells", "pynndescent", "auto")
N_ROWS, RECALL_ROWS, NEIGHBOURS = 100_000, 2000, 15


def gaussian(rank: int, n_features: int) -> np.ndarray:
    """One cloud with `rank` degrees of freedom and no clusters: the higher the rank, the harder the search."""
    rng = np.random.default_rng(0)
    return rng.standard_normal((N_ROWS, rank), np.float32) @ rng.standard_normal((rank, n_features), np.float32)


def timed_search(rows: np.ndarray, truth: np.ndarray, engine: str) -> str:
    ids = np.arange(len(rows))
    search_block(rows[:3000], ids[:3000], SearchRequest(NEIGHBOURS, 0, engine))
    started = time.thread_time()
    lists, used, *_ = search_block(rows, ids, SearchRequest(NEIGHBOURS, 0, engine, task_bytes=2**32))
    seconds, recall = time.thread_time() - started, np.mean(lists.squared[:RECALL_ROWS, :1] <= truth)
    return f"{seconds:.1f} ({recall:.3f})" + (f", {used}" if engine == "auto" else "")


def main() -> None:
    blocks = {Path(path).stem: np.array(np.load(path, mmap_mode="r")[:N_ROWS]) for path in sys.argv[1:]} | {
        "embed, one topic": np.concatenate([rows for rows, _ in embed(N_ROWS, only_topics=1)]).astype(np.float32),
        "Gaussian, rank 128": gaussian(128, 128),
    }
    print("CPU seconds (recall)\n\n| Block | " + " | ".join(ENGINES) + " |\n" + "| --- " * (1 + len(ENGINES)) + "|")
    for name, rows in blocks.items():
        truth = empty_lists(np.arange(RECALL_ROWS), 1, 0)
        search_between(rows[:RECALL_ROWS], truth, rows, np.arange(len(rows)))
        cells = [timed_search(rows, truth.squared, engine) for engine in ENGINES]
        print(f"| {name}, {len(rows):,} x {rows.shape[1]} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1, "blas"):
        main()
