"""Our rate of multiplying 8-bit codes on one core, as a share of what the same instructions do from registers alone."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from threadpoolctl import threadpool_limits

from rsdask.search import codes
from rsdask.search.byte_products import MACHINE, byte_instructions
from rsdask.search.engines import SearchRequest, search_block
from rsdask.search.frame import Frame
from rsdask.search.intrinsics import INDEX, intrinsic, load, row_pointer, store

_CHAINS, _STEPS = 12, 10**7
_BLOCK_ROWS, _PANEL_ROWS, _NEIGHBOURS = 250_000, 256, 15


@intrinsic
def _multiply_in_registers(typing: Any, words: Any) -> Any:
    """Independent chains, enough to hide the latency. Each step feeds on the last, so none can be hoisted."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = row_pointer(context, builder, words, arguments[0], INDEX(0))
        column, *first = (load(builder, start, at * MACHINE.lanes, MACHINE.sums) for at in range(_CHAINS + 1))
        chains = [cgutils.alloca_once_value(builder, value) for value in first]
        with cgutils.for_range(builder, INDEX(_STEPS)):
            for chain in chains:
                builder.store(MACHINE.add_products(builder, builder.load(chain), builder.load(chain), column), chain)
        for at, chain in enumerate(chains):
            store(builder, builder.load(chain), start, at * MACHINE.lanes)
        return context.get_dummy_value()

    return numba.types.void(words), generate


@numba.njit
def _spin(words: np.ndarray) -> None:
    _multiply_in_registers(words)


def _seconds(work: Callable[[], object], times: int) -> float:
    """The least CPU time, which leaves out compiling."""
    spans = []
    for _ in range(times):
        started = time.thread_time()
        work()
        spans.append(time.thread_time() - started)
    return min(spans)


def _kernel_rate(rows: np.ndarray) -> float:
    """With everything in the cache."""
    coded, everyone = codes.encode(Frame.around(rows), rows), np.arange(len(rows))
    arguments = (everyone[: codes.STRIP_ROWS], codes.pack(coded, everyone), *codes.strip_buffers(coded, len(rows)))
    seconds = _seconds(
        lambda: [codes.multiply_strip(coded, *arguments, codes.NO_DIAGONAL, len(rows)) for _ in range(500)], 5
    )
    return 500 * codes.STRIP_ROWS * rows.size / seconds


def _search_rate(rows: np.ndarray) -> float:
    """Over all of a block's routing and search: quantising, shortlists and exact scores are in the time."""
    search = partial(search_block, rows, np.arange(len(rows)), SearchRequest(_NEIGHBOURS, 0, "cells"))
    return search().n_pairs * rows.shape[1] / _seconds(search, 2)


def multiply_rates(paths: list[Path]) -> str:
    words = np.arange((_CHAINS + 1) * MACHINE.lanes, dtype=np.int32)
    peak = _CHAINS * _STEPS * 4 * MACHINE.lanes / _seconds(lambda: _spin(words), 6)
    lines = [
        f"One core's peak, {byte_instructions() or 'portable'}: {peak / 1e9:.0f}e9 multiply-adds a second.",
        "\n| Workload | The product kernel, 1e9 a second | The search of one block, 1e9 a second |",
        "| --- | --- | --- |",
    ]
    with threadpool_limits(1, "blas"):
        for path in paths:
            rows = np.array(np.load(path, mmap_mode="r")[:_BLOCK_ROWS])
            rates = (_kernel_rate(rows[:_PANEL_ROWS]), _search_rate(rows))
            lines.append(
                f"| {path.stem} | " + " | ".join(f"{rate / 1e9:.0f} ({rate / peak:.0%})" for rate in rates) + " |"
            )
    return "\n".join(lines)
