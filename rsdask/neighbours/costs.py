"""What a search for neighbours will take, from the nodes' shape alone.

Two things depend on the data, and are taken to be as on real embeddings: the blocks' overlap and the codes' width.
"""

import math
from dataclasses import dataclass
from functools import cached_property

from rsdask.neighbours import graph, sizing
from rsdask.neighbours.blocks import WAVES
from rsdask.neighbours.codec import LEAST_CODED_BYTES, WIDTHS, code_bytes
from rsdask.neighbours.engine import Engine, euclidean_engine, planned_engine, routed_engine, routed_row_bytes
from rsdask.neighbours.routing import BLOCKS_A_REGION, first_step_rows
from rsdask.neighbours.search import strategy
from rsdask.options import Options
from rsdask.runtime.costs import Cost, Plan, shuffle_cost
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
    def part_bytes(self) -> float:
        """A part as it is read, as it is compared, and as it is sent."""
        n_rows = min(self.n_rows, sizing.part_rows(self.point_bytes, self.task_bytes, self.options))
        return n_rows * (self.n_features * self.stored_size + 2 * self.point_bytes + 48)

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

    def plan(self) -> Plan:
        """It leaves the graph in scratch space, and the rows that were routed."""
        how, n_rows, n_blocks, overlap = self.strategy, self.n_rows, self.n_blocks, self.overlap
        block_rows, is_routed = max(1, min(n_rows, self.most_rows)), how in ("boxes", "blocks")
        held = costs.FIXED_BYTES + min(block_rows, n_rows * overlap / n_blocks / _USUAL_FILL) * self.row_bytes
        passes = {"all pairs": n_blocks + 1, "blocks": 2}.get(how, 1)
        cost = Cost(max(held, self.part_bytes + costs.FIXED_BYTES * is_routed), passes * self.n_bytes)
        routed = n_rows * ((self.code_bytes or self.n_features * self.stored_size) + 8) * is_routed
        if how == "blocks" and first_step_rows(n_rows, self.most_rows) > self.most_rows:
            # Regions are sampled and checked like an input, and then go on in waves.
            first = shuffle_cost(routed * math.sqrt(overlap), math.ceil(n_blocks / BLOCKS_A_REGION))
            cost += first + Cost(0, 2 * routed * (math.sqrt(overlap) + overlap), routed * overlap / WAVES)
        else:
            cost += shuffle_cost(routed * overlap, n_blocks)
        lists = n_rows * (4 + 12 * self.k)
        shards = n_rows * (4 + 8 * self.k) if self.code_bytes else lists
        # A shard is written twice. The lists of visitors go to it by way of their rows' ranges.
        sent = 2 * lists * (overlap - 1) if self.options.linkage == "graph" else lists * overlap * (how != "whole")
        sent, kept = shuffle_cost(sent, n_blocks).kept + shards * is_routed, shards + n_rows * graph.ROW_BYTES
        cost += Cost(0, 2 * sent + kept, sent + kept, kept)
        return {"blocks": n_blocks, "block_rows": block_rows, "cost": cost}
