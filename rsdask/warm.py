"""Compiles the kernels ahead of time, by running small jobs, so that the first real run starts at full speed."""

import itertools
import logging
import tempfile
from collections.abc import Iterator

import numpy as np

from rsdask.inputs.options import ReadOptions
from rsdask.options import LINKAGES, Options, Resources
from rsdask.pipeline import Pipeline
from rsdask.runtime.coordinator import Job, run_job
from rsdask.search.descent import load_descent
from rsdask.spaces.opening import open_space
from rsdask.store.folder import Folder

_ROWS, _BLOCK_ROWS = 600, 300
# Large enough to be routed and searched by 8-bit codes.
_CODED_SHAPE = (12_000, 512)


def _jobs() -> Iterator[tuple[np.ndarray, Options]]:
    rng = np.random.default_rng(0)
    for dtype in ("float32", "float64", "uint8"):
        for (width, search), linkage in itertools.product(((2, "auto"), (16, "cells")), LINKAGES):
            rows = (255 * rng.random((_ROWS, width))).astype(dtype)
            yield rows, Options(linkage, search=search, block_rows=_BLOCK_ROWS)
        yield (255 * rng.random(_CODED_SHAPE)).astype(dtype), Options(search="cells")


def warm_kernels(pynndescent: bool = False) -> None:
    """Fill this machine's compile cache for dense vectors. With `pynndescent`, which takes minutes, that too."""
    resources = Resources(workers=1)
    quiet = logging.getLogger("rsdask")
    level = quiet.level
    quiet.setLevel(logging.ERROR)
    try:
        for rows, options in _jobs():
            with tempfile.TemporaryDirectory(prefix="rsdask-") as directory:
                job = Job(Pipeline(open_space(rows, options, ReadOptions(), resources)), options, resources)
                run_job(job, Folder.at(directory))
    finally:
        quiet.setLevel(level)
    if pynndescent:
        load_descent(wide=False)
        load_descent(wide=True)
