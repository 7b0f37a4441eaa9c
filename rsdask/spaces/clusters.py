"""What the spaces and linkages read back from a committed level."""

import numpy as np

from rsdask.core.level import NO_LINK
from rsdask.store.run import Run, level_part

# The share of a level's nodes that become clusters: 0.31 on uniform points in a plane, less in more dimensions.
SHRINK = 0.3


def tree_bytes(n_rows: int) -> int:
    """Parent, link, distance and supporting, for the nodes of all levels."""
    return int(17 * n_rows / (1 - SHRINK))


def cluster_sizes(run: Run, number: int) -> np.ndarray:
    """The rows in each cluster of a level, as float64. Reads a chunk at a time."""
    sizes = None
    for below in range(1, number + 1):
        parent, totals = run.array(level_part(below), "parent"), np.zeros(run.level_record(below)["n_clusters"])
        for index, chunk in enumerate(parent.chunks()):
            np.add.at(totals, chunk, 1.0 if sizes is None else sizes[index * parent.chunk_rows :][: len(chunk)])
        sizes = totals
    assert sizes is not None
    return sizes


def supporting_pairs(run: Run, number: int) -> tuple[np.ndarray, np.ndarray]:
    """The two supporting nodes of each root of a level. A lone node, or the first of two copies, is given twice."""
    level = run.level(number)
    first = np.empty(level.n_clusters, np.int64)
    heads = np.flatnonzero(level.link == NO_LINK)
    first[level.parent[heads]] = heads
    partners = run.array(level_part(number), "supporting").read() & (level.link != NO_LINK)
    if number == 1:
        partners &= level.distance > 0
    second = first.copy()
    second[level.parent[partners]] = np.flatnonzero(partners)
    return first, second


def nodes_stage(number: int) -> str:
    return f"{number}/nodes"
