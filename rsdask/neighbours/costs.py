"""What each stage of a search for neighbours will take, from the nodes' shape alone.

Two things depend on the data, and are taken to be as on real embeddings: the blocks' overlap and the codes' width.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from rsdask.neighbours import graph, sizing
from rsdask.neighbours.blocks import WAVES
from rsdask.neighbours.codec import LEAST_CODED_BYTES, WIDTHS, code_bytes
from rsdask.neighbours.engine import Engine, euclidean_engine, planned_engine, routed_engine, routed_row_bytes
from rsdask.neighbours.routing import BLOCKS_A_REGION, first_step_rows
from rsdask.neighbours.sample import MOST_KNOWN_NEIGHBOURS, ROWS_PER_QUERY
from rsdask.neighbours.search import sample_sizes, strategy
from rsdask.options import Options
from rsdask.runtime.costs import StageCost, shuffle_cost
from rsdask.search import costs
from rsdask.search.effort import EFFORT

# Measured on sentence embeddings, whose borders are never empty: each doubling of the blocks adds so much overlap.
_OVERLAP_A_DOUBLING = 0.5
_USUAL_FILL = 0.75


@dataclass(frozen=True)
class PlannedLevel:
    """stored_size, point_size : the bytes of a value as it is read, and as it is compared."""

    options: Options
    task_bytes: int
    n_rows: int
    n_features: int
    stored_size: int
    point_size: int
    k: int = 1

    @cached_property
    def engine(self) -> Engine:
        return euclidean_engine(self.options, self.task_bytes, (self.n_rows, self.n_features), self.point_size, self.k)

    @property
    def strategy(self) -> str:
        return strategy(self.options, (self.n_rows, self.n_features), self.engine)

    @property
    def n_bytes(self) -> int:
        return self.n_rows * self.n_features * self.stored_size

    @property
    def point_bytes(self) -> int:
        return self.n_features * self.point_size

    @property
    def n_parts(self) -> int:
        return self.ranges(self.point_bytes)

    @property
    def part_bytes(self) -> float:
        """A part as it is read, as it is compared, and as it is sent."""
        return self.n_rows / self.n_parts * (self.n_features * self.stored_size + 2 * self.point_bytes + 48)

    @property
    def n_steps(self) -> int:
        """Of routing."""
        return 1 + (first_step_rows(self.n_rows, self.most_rows) > self.most_rows)

    @property
    def code_bytes(self) -> int:
        """0 unless the rows travel as codes."""
        n_bytes, is_large = code_bytes(self.n_features, WIDTHS[0]), self.n_bytes >= LEAST_CODED_BYTES
        is_coded = self.strategy == "blocks" and self.engine.geometry is None and self.point_size >= 4 and is_large
        return n_bytes * (is_coded and n_bytes < self.n_features * self.stored_size)

    @property
    def row_bytes(self) -> int:
        """The peak for each row of a block."""
        if (name := planned_engine(self.options, self.n_features)) == "cells":
            return routed_row_bytes(self.n_features, self.point_size, self.code_bytes, self.k)
        return costs.row_bytes(name, self.n_features, self.point_bytes, self.k)

    @cached_property
    def most_rows(self) -> int:
        """That a block aims at."""
        routed = routed_engine(self.engine, self.options, self.task_bytes, self.row_bytes)
        return (routed if self.strategy == "blocks" else self.engine).block_rows

    @property
    def overlap(self) -> float:
        if self.strategy != "blocks" or self.n_rows <= self.most_rows:
            return 1.0
        overlap = 1.0
        for _ in range(8):
            n_blocks = math.ceil(overlap * self.n_rows / _USUAL_FILL / self.most_rows)
            overlap = 1 + _OVERLAP_A_DOUBLING * math.log2(n_blocks - _USUAL_FILL)
        return min(overlap, EFFORT[self.options.effort].most_overlap)

    @property
    def n_blocks(self) -> int:
        fill = {"all pairs": 0.5}.get(self.strategy, _USUAL_FILL)
        return 1 if self.n_rows <= self.most_rows else math.ceil(self.n_rows * self.overlap / (fill * self.most_rows))

    @property
    def n_shards(self) -> int:
        return max(self.n_blocks, math.ceil(self.n_rows * self.overlap / self.engine.block_rows))

    @property
    def block_rows(self) -> int:
        return max(1, min(self.n_rows, self.most_rows))

    @property
    def routed_bytes(self) -> float:
        """Of a row on its way to a block."""
        return (self.code_bytes or self.n_features * self.stored_size) + 8

    def ranges(self, row_bytes: int) -> int:
        return max(1, math.ceil(self.n_rows / sizing.part_rows(row_bytes, self.task_bytes, self.options)))


def sampling(level: PlannedLevel, is_folded: bool) -> Iterator[StageCost]:
    """is_folded : the samples are drawn while the input is read."""
    shape = level.n_rows, level.n_features
    n_bytes = (
        sum(sample_sizes(level.options, level.task_bytes, shape, level.point_size, level.engine)) * level.point_bytes
    )
    if n_bytes and not is_folded:
        yield StageCost("sample", level.n_parts, level.part_bytes, level.n_bytes)
    yield StageCost("fit", 1, 2 * n_bytes + costs.FIXED_BYTES, n_bytes, n_bytes, {"sample": n_bytes})


def finding_copies(level: PlannedLevel) -> Iterator[StageCost]:
    yield shuffle_cost("hashes", 24 * level.n_rows, level.n_parts, level.ranges(64), level.task_bytes)
    yield StageCost("copies", level.ranges(64), 100 * level.n_rows / level.ranges(64), frees=("hashes",))


def searching(level: PlannedLevel) -> Iterator[StageCost]:
    """Leaves the "graph" in scratch space, and the "codes" of an approximate search in blocks."""
    how = level.strategy
    if how == "blocks":
        yield _recall(level, level.n_bytes)
    if how in ("boxes", "blocks"):
        yield from _routing(level)
    n_held = min(level.block_rows, level.n_rows * level.overlap / level.n_blocks / _USUAL_FILL)
    read = level.n_bytes * {"whole": 1, "all pairs": level.n_blocks + 1}.get(how, 0)
    yield StageCost("search", level.n_blocks, costs.FIXED_BYTES + n_held * level.row_bytes, read)
    yield from _merging(level)


def _recall(level: PlannedLevel, read: float) -> StageCost:
    n_queries = level.engine.recall_rows
    tasks = min(level.n_parts, math.ceil(level.n_rows / (ROWS_PER_QUERY * n_queries)))
    sample, kept = n_queries * level.point_bytes, (1 + min(level.k, MOST_KNOWN_NEIGHBOURS)) / 2
    return StageCost(
        "recall",
        tasks,
        level.part_bytes + sample * (1 + kept),
        read + tasks * sample * (1 + kept),
        tasks * sample * kept,
    )


def _routing(level: PlannedLevel) -> Iterator[StageCost]:
    n_bytes, task_bytes = level.n_rows * level.overlap * level.routed_bytes, level.task_bytes
    yield StageCost("partition", level.n_parts, level.part_bytes + costs.FIXED_BYTES, level.n_bytes, frees=("sample",))
    if level.n_steps == 1 or level.strategy == "boxes":
        yield shuffle_cost(
            "codes" if level.strategy == "blocks" else "boxes", n_bytes, level.n_parts, level.n_blocks, task_bytes
        )
        return
    first = n_bytes / math.sqrt(level.overlap)
    yield shuffle_cost("codes", first, level.n_parts, math.ceil(level.n_blocks / BLOCKS_A_REGION), task_bytes)
    yield StageCost("sample", level.n_parts, level.part_bytes, first)
    yield _recall(level, first)
    for _ in range(WAVES):
        yield shuffle_cost("wave", n_bytes / WAVES, level.n_parts // WAVES, BLOCKS_A_REGION, task_bytes)


def _merging(level: PlannedLevel) -> Iterator[StageCost]:
    is_kept, n_rows = level.options.linkage == "graph", level.n_rows
    lists, by_row = n_rows * (4 + 12 * level.k), n_rows * (graph.ROW_BYTES if is_kept else 12)
    shards = n_rows * (4 + 8 * level.k) if level.code_bytes else lists
    tasks, sent, drafts = level.ranges(16 * level.k), lists * level.overlap * (level.strategy != "whole"), 0
    if is_kept and level.strategy in ("boxes", "blocks"):
        tasks, sent, drafts = level.n_shards, 2 * lists * (level.overlap - 1) + n_rows * (8 + graph.ROW_BYTES), shards
    yield shuffle_cost(
        "lists", sent, level.n_blocks, level.ranges(graph.ROW_BYTES if drafts else 16 * level.k), level.task_bytes
    )
    keeps: dict[str, float] = {"drafts": drafts, "graph": shards + by_row}
    held = 3 * lists / tasks if level.strategy != "whole" else 0
    yield StageCost(
        "merge", tasks, held, drafts, drafts + shards + by_row, keeps, ("drafts", "lists", "wave", "boxes", "sample")
    )
