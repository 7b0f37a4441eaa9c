"""The levels of a network's tree, as both methods hand them over."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rsdask.core.cuts import linked_groups
from rsdask.core.level import NO_LINK, Level
from rsdask.core.merges import levels_from_merges, quartering


@dataclass(frozen=True)
class Step:
    """A level, with what its record should say: the "step" of the method that made it, and more at will."""

    level: Level
    record: dict[str, Any]


@dataclass(frozen=True)
class Communities:
    """steps : they end in one cluster. suggested_clusters : the method's own answer. record : what else to store.

    other_cuts : further suggestions, best first. has_structure : None if the method does not judge that.
    """

    steps: list[Step]
    suggested_clusters: int
    record: dict[str, Any] = field(default_factory=dict)
    other_cuts: Sequence[int] = ()
    has_structure: bool | None = None


def linked_level(n_nodes: int, nodes: np.ndarray, targets: np.ndarray, lengths: np.ndarray | float) -> Level:
    """The level in which each of `nodes` links to its target and the others link to nothing."""
    link, distance = np.full(n_nodes, NO_LINK, np.int32), np.zeros(n_nodes)
    link[nodes], distance[nodes] = targets, lengths
    return Level(linked_groups(link), link, distance)


def merged_steps(n_nodes: int, a: np.ndarray, b: np.ndarray, heights: np.ndarray, step: str) -> list[Step]:
    """Store ordered merges, which need not reach one cluster, as levels that shrink about fourfold."""
    n_left = n_nodes - len(a)
    if n_left == n_nodes:
        return []
    counts = [count for count in quartering(n_nodes) if count >= 2 * n_left]
    return [Step(level, {"step": step}) for level in levels_from_merges(a, b, heights, [*counts, n_left], n_nodes)]


def top_labels(n_nodes: int, steps: Sequence[Step]) -> np.ndarray:
    labels = np.arange(n_nodes, dtype=np.int32)
    for step in steps:
        labels = step.level.parent[labels]
    return labels


def ending_in_one(n_nodes: int, steps: list[Step]) -> list[Step]:
    """Join the components across infinite links. The largest joins last, so no cut mixes it with the others."""
    sizes = np.bincount(top_labels(n_nodes, steps))
    if len(sizes) == 1 and steps:
        return steps
    chain = np.append(np.delete(np.arange(len(sizes)), sizes.argmax()), sizes.argmax())
    level = linked_level(len(sizes), chain[:-1], chain[1:], np.inf)
    return [*steps, Step(level, {"step": "components", "disconnected": len(sizes) > 1})]
