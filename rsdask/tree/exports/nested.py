"""The tree as nested text: Newick and JSON. Neither recurses, and both yield their text in pieces."""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from rsdask.tree.stored import Cut, Tree, from_numpy

# Gives an Arrow array of names for each cut.
Namer = Callable[[list[Cut]], list[Any]]

# An underscore outside quotes would be read as a blank.
_PLAIN_NAME = re.compile(r"[A-Za-z0-9.+-]+")
_PIECES_AT_A_TIME = 2**16


def in_parts(pieces: Iterable[str]) -> Iterator[bytes]:
    rest = iter(pieces)
    while part := list(islice(rest, _PIECES_AT_A_TIME)):
        yield "".join(part).encode()


def newick(tree: Tree, cut: Cut | None, names_of: Namer | None = None) -> Iterator[str]:
    """The binary merges with their branch lengths. Leaves are the rows under their ids, or the clusters of a cut."""
    from rsdask.tree.merges import merge_matrix

    matrix = merge_matrix(tree, cut)
    n_leaves = len(matrix) + 1
    ids = tree.ids_of(tree.positions(np.arange(n_leaves))) if cut is None else None
    ids = ids if cut is None or cut.numbers is None else from_numpy(cut.numbers)
    names = names_of([cut])[0] if cut is not None and names_of is not None else None
    waiting: list[Any] = [";\n", 2 * n_leaves - 2]
    while waiting:
        node = waiting.pop()
        if isinstance(node, str):
            yield node
        elif node < n_leaves:
            leaf = str(node if ids is None else ids[node].as_py())
            yield _newick_name(leaf if names is None else f"{leaf} {names[node]}")
        else:
            left, right, height, _ = matrix[node - n_leaves].tolist()
            for child, closing in ((int(right), ")"), (int(left), ",")):
                below = matrix.item(child - n_leaves, 2) if child >= n_leaves else 0.0
                waiting += [f":{height - below:.12g}{closing}", child]
            yield "("


def _newick_name(name: str) -> str:
    return name if _PLAIN_NAME.fullmatch(name) else "'" + name.replace("'", "''") + "'"


def nested_json(tree: Tree, cut: Cut | None, names_of: Namer | None = None) -> Iterator[str]:
    """Clusters within clusters, level by level, down to the rows or to the clusters of a cut."""
    tree.require_complete("an export of all levels")
    lowest = tree.cut(level=1) if cut is None else cut
    # For each tier of clusters, from the lowest: its level, its sizes, and the members of each cluster.
    rows = _Members(lowest.of_range(0, tree.n_rows)) if cut is None else None
    tiers = [(lowest.number if lowest.is_level else None, lowest.sizes(), rows)]
    for number in range(lowest.number + lowest.is_level, len(tree.counts) + 1):
        parent = tree.parent(number).read()
        if number == lowest.number:
            parent = parent[np.unique(lowest.of_nodes(), return_index=True)[1]]
        tiers.append((number, np.bincount(parent, tiers[-1][1]).astype(tree.weights.dtype), _Members(parent)))
    positions = None if rows is None else tree.positions(rows.order)
    ids = tree.ids_of(positions) if positions is not None and tree.names.has_ids else None

    names = None if names_of is None else names_of([tree.cut(n_clusters=len(sizes)) for _, sizes, _ in tiers])
    waiting: list[Any] = ["\n", (len(tiers) - 1, 0)]
    while waiting:
        if isinstance(node := waiting.pop(), str):
            yield node
            continue
        (level, sizes, members), cluster = tiers[node[0]], node[1]
        shown = cluster if node[0] or lowest.numbers is None else lowest.numbers[cluster]
        yield f'{{"level":{level or "null"},"cluster":{shown},"size":{sizes[cluster]}'
        if names is not None:
            yield f',"name":{_compact(names[node[0]][cluster].as_py())}'
        if members is None:
            yield "}"
        elif node[0] == 0 and positions is not None:
            yield f',"rows":{_compact(positions[members.span(cluster)].tolist())}'
            yield "}" if ids is None else f',"ids":{_compact(ids[members.span(cluster)].to_pylist())}}}'
        else:
            yield ',"children":['
            for at, child in enumerate(reversed(members.order[members.span(cluster)].tolist())):
                waiting += ["," if at else "]}", (node[0] - 1, child)]


_compact = json.JSONEncoder(ensure_ascii=False, separators=(",", ":"), default=str).encode


class _Members:
    def __init__(self, parent: np.ndarray) -> None:
        self.order = np.argsort(parent, kind="stable")
        self._ends = np.concatenate([[0], np.cumsum(np.bincount(parent))])

    def span(self, cluster: int) -> slice:
        return slice(self._ends.item(cluster), self._ends.item(cluster + 1))
