"""Single steps up and down a stored tree, with the numbers that users give checked."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from rsdask.errors import InputError
from rsdask.options import whole_number
from rsdask.tree.labels import UNLABELLED
from rsdask.tree.stored import Cut, Tree


def parent_of(tree: Tree, cluster: Any, level: Any) -> int | None:
    number = tree.level_number(level)
    cluster = whole_number(f"A cluster of level {number}", cluster, 0, tree.counts[number - 1] - 1)
    if tree.complete and number == len(tree.counts):
        return None
    return int(tree.parent(tree.level_number(number + 1)).read(cluster, cluster + 1)[0])


def children_of(tree: Tree, cluster: Any, level: Any) -> np.ndarray:
    number = tree.level_number(level)
    cluster = whole_number(f"A cluster of level {number}", cluster, 0, tree.counts[number - 1] - 1)
    nodes = places_holding(tree.parent(number).chunks(), cluster)
    return tree.positions(nodes) if number == 1 else nodes


def members_of(cut: Cut, cluster: Any) -> np.ndarray:
    last = cut.n_clusters - 1 if cut.numbers is None else int(cut.numbers.max(initial=0))
    cluster = whole_number("A cluster of this cut", cluster, 0, last)
    return places_holding(map(cut.lookup.shown, cut.tree.position_ranges()), cluster)


def path_of(tree: Tree, position: Any) -> list[int]:
    position = whole_number("A row", position, 0, tree.names.n_input_rows - 1)
    if position in tree.dropped:
        return [UNLABELLED] * len(tree.counts)
    path = [position - int(np.searchsorted(tree.dropped, position))]
    for number in range(1, len(tree.counts) + 1):
        path.append(int(tree.parent(number).read(path[-1], path[-1] + 1)[0]))
    return path[1:]


def checked_positions(tree: Tree, rows: Any) -> np.ndarray:
    positions, last = np.atleast_1d(rows), tree.names.n_input_rows - 1
    if positions.ndim != 1 or (len(positions) and positions.dtype.kind not in "iu"):
        raise InputError("Give the rows as a list of whole numbers.", "numpy.flatnonzero makes one from a mask.")
    if len(outside := positions[(positions < 0) | (positions > last)]):
        raise InputError(f"There is no row {outside[0]}; they go from 0 to {last:,}.")
    return positions.astype(np.int64)


def places_holding(chunks: Iterable[np.ndarray], value: int) -> np.ndarray:
    found, start = [], 0
    for chunk in chunks:
        found.append(np.flatnonzero(chunk == value) + start)
        start += len(chunk)
    return np.concatenate(found)
