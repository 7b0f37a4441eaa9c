"""What a job will take, by arithmetic."""

from dataclasses import dataclass
from typing import TypedDict

from rsdask.runtime.shuffle import shuffle_rounds


@dataclass(frozen=True)
class Cost:
    """Of some stages, in bytes. Adding one to another runs it afterwards.

    task : the most that one task holds. traffic : read and written, of input, store and scratch space alike.
    scratch : the most in scratch space at once. kept : what stays there for later stages.
    """

    task: float = 0
    traffic: float = 0
    scratch: float = 0
    kept: float = 0

    def __add__(self, later: "Cost") -> "Cost":
        scratch = max(self.scratch, self.kept + later.scratch)
        return Cost(max(self.task, later.task), self.traffic + later.traffic, scratch, self.kept + later.kept)


def shuffle_cost(n_bytes: float, n_destinations: int) -> Cost:
    """The records are written and read in each round, and stay."""
    written = shuffle_rounds(n_destinations) * n_bytes
    return Cost(0, 2 * written, written, written)


class Plan(TypedDict, total=False):
    """What `rsdask plan --json` prints, filled in step by step."""

    # From the space. Blocks and pairs are those of level 1.
    n_rows: int
    n_features: int | None
    n_edges: int
    blocks: int
    block_rows: int
    pairs: int
    store_bytes: int

    # The space gives its `cost`, and the pipeline turns that into the three after it.
    cost: Cost
    task_peak_bytes: int
    scratch_bytes: int
    traffic_bytes: int

    # From the job
    executor: str
    workers: int | None
    coordinator_bytes: int
    peak_bytes: int
    least_memory_bytes: int
