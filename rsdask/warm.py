"""Compiles the kernels ahead of time, by running small jobs, so that the first real run starts at full speed."""

import contextlib
import itertools
import logging
import subprocess
import sys
from collections.abc import Iterator

import numpy as np

from rsdask.api import cluster
from rsdask.options import LINKAGES
from rsdask.runtime.budget import available_cores
from rsdask.search.block import Block, refined_codes
from rsdask.search.descent import load_descent
from rsdask.search.engines import SearchRequest, search_block
from rsdask.search.frame import Frame
from rsdask.search.routing import Router, fit_router

_ROWS, _BLOCK_ROWS = 600, 300
_DTYPES = ("float32", "float64", "uint8")
# Just enough work for exact search to use 8-bit codes.
_CODED_SHAPE = (1500, 1024)


def _rows(shape: tuple[int, int], dtype: str) -> np.ndarray:
    return (255 * np.random.default_rng(0).random(shape)).astype(dtype)


def _warm_search() -> None:
    for dtype in _DTYPES:
        rows, ids = _rows(_CODED_SHAPE, dtype), np.arange(_CODED_SHAPE[0])
        search_block(rows, ids, SearchRequest(1, 0, "exact"))
        search_block(_rows((len(ids), 16), dtype), ids, SearchRequest(1, 0, "cells"))
        Block.of_codes(*refined_codes(Frame.around(rows), rows, 4)).take(ids)
        fit_router(rows, ids, 2, template=Router(Frame.around(rows), np.empty(0), coded=True), rounds=1)


def _warm_runs() -> None:
    for (width, search), dtype, linkage in itertools.product(((2, "auto"), (16, "cells")), _DTYPES, LINKAGES):
        cluster(_rows((_ROWS, width), dtype), linkage=linkage, search=search, block_rows=_BLOCK_ROWS, workers=1)


@contextlib.contextmanager
def _second_core() -> Iterator[None]:
    """A process compiles one kernel at a time, so another takes those of search. What it leaves undone is done here."""
    if available_cores() == 1:
        yield
        return
    with subprocess.Popen([sys.executable, "-P", "-m", __name__], stderr=subprocess.DEVNULL) as helper:
        try:
            yield
        finally:
            helper.kill()


def warm_kernels(pynndescent: bool = False) -> None:
    """Fill this machine's compile cache for dense vectors. With `pynndescent`, which takes minutes, that too."""
    quiet = logging.getLogger("rsdask")
    level = quiet.level
    quiet.setLevel(logging.ERROR)
    try:
        with _second_core():
            _warm_runs()
            _warm_search()
    finally:
        quiet.setLevel(level)
    if pynndescent:
        load_descent(wide=False)
        load_descent(wide=True)


if __name__ == "__main__":
    _warm_search()
