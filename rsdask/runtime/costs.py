"""What a stage will take, by arithmetic, and the sum over a run's stages."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TypedDict

from rsdask.runtime.shuffle import BUNDLE_SHARE, FAN_OUT, shuffle_rounds


@dataclass(frozen=True)
class StageCost:
    """task_bytes : the most that one of its tasks holds. read, written : bytes, of input, store and scratch alike.

    keeps : the bytes that it adds to scratch space, by a name of their own. frees : names deleted once it is done.
    segments : the pieces in which it shuffles `shuffled` bytes.
    """

    name: str
    tasks: int = 1
    task_bytes: float = 0
    read: float = 0
    written: float = 0
    keeps: dict[str, float] = field(default_factory=dict)
    frees: tuple[str, ...] = ()
    shuffled: float = 0
    segments: int = 0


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
    store_objects: int

    # From the space too, and used up by the pipeline: the linkage's stages go between these two lists.
    stages: list[StageCost]
    late_stages: list[StageCost]
    shards: int

    # The sums over the stages
    task_peak_bytes: int
    scratch_bytes: int
    traffic_bytes: int
    tasks: int
    shuffled_bytes: int
    shuffle_segments: int

    # From the job
    executor: str
    workers: int | None
    coordinator_bytes: int
    peak_bytes: int
    least_memory_bytes: int


def shuffle_cost(name: str, n_bytes: float, senders: int, destinations: int, task_bytes: int) -> StageCost:
    """Writing and reading the records, and any further rounds. They stay in scratch space under `name`."""
    rounds = shuffle_rounds(destinations)
    forwarders = (rounds - 1) * math.ceil(BUNDLE_SHARE * n_bytes / task_bytes)
    segments = senders * math.ceil(destinations / FAN_OUT ** (rounds - 1)) + forwarders * FAN_OUT
    held, moved = min(n_bytes, task_bytes / BUNDLE_SHARE) if forwarders else 0, rounds * n_bytes
    return StageCost("shuffle", forwarders, held, moved, moved, {name: moved}, shuffled=moved, segments=segments)


def add_up(stages: Iterable[StageCost]) -> Plan:
    stages, held, peak = list(stages), dict[str, float](), 0.0
    for stage in stages:
        held |= stage.keeps
        peak = max(peak, sum(held.values()))
        held = {name: size for name, size in held.items() if name not in stage.frees}
    return {
        "task_peak_bytes": int(max(stage.task_bytes for stage in stages)),
        "scratch_bytes": int(peak),
        "traffic_bytes": int(sum(stage.read + stage.written for stage in stages)),
        "tasks": sum(stage.tasks for stage in stages),
        "shuffled_bytes": int(sum(stage.shuffled for stage in stages)),
        "shuffle_segments": sum(stage.segments for stage in stages),
    }
