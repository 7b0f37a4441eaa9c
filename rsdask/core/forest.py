"""One level of RS: link, measure depth, prune, and name the supporting nodes.

This is the serial part of a run, and sets the coordinator's memory: 13 bytes a node, or 25 from 2³¹ nodes. Each node
has one record, so that following a link misses the cache once, and a byte of flags. While nodes are linked, the
record holds the link and its squared length. Then the squares are put aside, and their place holds the node's
depth and the top of its tree.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rsdask.core.compiled import lean_kernel
from rsdask.core.level import NO_LINK, Level, id_dtype
from rsdask.core.order import is_nearer

# Above this many nodes, a level that pruning would mostly undo has its chains grouped instead.
CHAIN_GROUPING_NODES = 1000

_HAS_COPY, _AT_ZERO, _SUPPORTS, _HEADS_BAND, _NEAREST_TO_HEAD = 1, 2, 4, 8, 16
# How many nodes before its turn a record is fetched.
_AHEAD = 16

# Consecutive pieces of an array with an entry for each node.
Chunks = Iterable[np.ndarray]


class Forest:
    """Turns nearest neighbours, exact or not, into pruned trees. Call the methods in the order they stand in."""

    def __init__(self, n_nodes: int, seed: int) -> None:
        ids, self._seed = id_dtype(n_nodes), seed
        # A top has depth 1, so its "depth" is free: it holds minus the tree's size, and in the end the tree's number.
        self._trees = np.empty(n_nodes, [("link", ids), ("top", ids), ("depth", ids)])
        layout = {"names": ["link", "squared"], "formats": [ids, np.float64], "itemsize": self._trees.itemsize}
        self._links = self._trees.view(np.dtype(layout))  # type: ignore[call-overload]
        self._flags = np.zeros(n_nodes, np.uint8)
        self.n_linked = self.n_negative = self.n_pruned = 0
        self.chains_grouped = False

    def link(self, links: Chunks, squares: Chunks) -> None:
        """links : each node's best candidate, or NO_LINK. squares : the signed squared distance, the same both ways."""
        for start, chunk in _numbered(links):
            self._links["link"][start : start + len(chunk)] = chunk
            self.n_linked += int(np.count_nonzero(chunk >= 0))
        for start, chunk in _numbered(squares):
            _set_squares(self._links[start:], chunk)
            self.n_negative += int(np.count_nonzero(chunk < 0))
        _accept_nearer_suitors(self._links, self._seed)

    def unlink_heavy(self, counts: Chunks) -> None:
        """A node that stands for two copies or more is its own reciprocal pair. counts : as in `Copies`."""
        for start, chunk in _numbered(counts):
            self._links["link"][start + np.flatnonzero(chunk >= 2)] = NO_LINK

    def link_copies(self, first_copies: Chunks) -> None:
        """Takes the first node identical to each node. Later copies were not searched."""
        for start, chunk in _numbered(first_copies):
            _link_copies(self._links, self._flags, start, chunk)

    def squares(self, step: int) -> Iterator[np.ndarray]:
        """The squared lengths of the links, which the caller must keep, since `prune` overwrites them."""
        for start in range(0, len(self._links), step):
            chunk = self._links["squared"][start : start + step].copy()
            self._flags[start : start + step] = (chunk == 0).view(np.uint8) * np.uint8(_AT_ZERO)
            yield chunk

    def prune(self, alpha: float, squares: Callable[[], Chunks], counts: Chunks = ()) -> None:
        trees, flags, n_nodes = self._trees, self._flags, len(self._trees)
        _measure_trees(trees)
        for start, chunk in _numbered(counts):
            _count_copies(trees, start, chunk.astype(np.float64), np.iinfo(id_dtype(n_nodes)).max)
        self.n_pruned = _count_too_deep(trees, flags, alpha)
        self.chains_grouped = n_nodes > CHAIN_GROUPING_NODES and 2 * self.n_pruned > n_nodes
        _mark_supporting(trees, flags, alpha, self.chains_grouped)
        if self.chains_grouped:
            self._links["squared"] = np.inf
            for mark in (False, True):
                for start, chunk in _numbered(squares()):
                    _approach_heads(self._links, flags, start, chunk, mark)
            _pair_heads(trees, flags, self._seed)
            _measure_trees(trees)

    def pieces(self, squares: Chunks, unit: float = 1.0) -> Iterator[dict[str, np.ndarray]]:
        """The level's arrays, cut as `squares` is. Two nodes of each tree are supporting, and a lone node is."""
        ids, n_trees = id_dtype(len(self._trees)), 0
        for start, chunk in _numbered(squares):
            parent, link, distance = np.empty(len(chunk), ids), np.empty(len(chunk), ids), np.empty(len(chunk))
            n_trees = _number_trees(self._trees, start, n_trees, chunk, unit, parent, link, distance)
            supporting = (self._flags[start : start + len(chunk)] & _SUPPORTS) != 0
            yield {"parent": parent, "link": link, "distance": distance, "supporting": supporting}


@dataclass(frozen=True)
class GrownForest:
    level: Level
    supporting: np.ndarray
    n_pruned: int
    chains_grouped: bool


def grow_forest(
    link: np.ndarray, squared: np.ndarray, alpha: float, seed: int, first_copy: np.ndarray | None = None
) -> GrownForest:
    """All the steps of a `Forest`, on arrays in memory."""
    forest = Forest(len(link), seed)
    forest.link([link], [squared])
    if first_copy is not None:
        forest.link_copies([first_copy])
    squares = list(forest.squares(len(link)))
    forest.prune(alpha, lambda: squares)
    [arrays] = forest.pieces(squares)
    supporting = arrays.pop("supporting")
    return GrownForest(Level(**arrays), supporting, forest.n_pruned, forest.chains_grouped)


def _numbered(chunks: Chunks) -> Iterator[tuple[int, np.ndarray]]:
    start = 0
    for chunk in chunks:
        yield start, chunk
        start += len(chunk)


@intrinsic
def _prefetch(typing: Any, records: Any, at: Any) -> Any:
    """Start loading records[at] into the cache. Harmless at any position, NO_LINK included."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        byte_pointer, integer = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte_pointer, *[integer] * 3])
        prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        view = context.make_array(records)(context, builder, arguments[0])
        record = builder.bitcast(builder.gep(view.data, [arguments[1]]), byte_pointer)
        for offset in (0, records.dtype.size - 1):
            builder.call(prefetch, [builder.gep(record, [integer(offset)]), integer(0), integer(3), integer(1)])
        return context.get_dummy_value()

    return types.void(records, types.intp), generate


@lean_kernel
def _set_squares(links: Any, squares: np.ndarray) -> None:
    for node in range(len(squares)):
        links[node].squared = squares[node] if links[node].link >= 0 else np.inf


@lean_kernel
def _accept_nearer_suitors(links: Any, seed: int) -> None:
    """Let each node also choose among the nodes that chose it, which leaves no cycle longer than two."""
    for node in range(len(links)):
        _prefetch(links, links[min(node + 2 * _AHEAD, len(links) - 1)].link)  # type: ignore[call-arg]
        target, squared = links[node].link, links[node].squared
        if target >= 0:
            chosen = links[target]
            if squared <= chosen.squared and chosen.link != node:  # noqa: SIM102
                if is_nearer(target, node, squared, chosen.link, chosen.squared, seed):
                    chosen.link, chosen.squared = node, squared


@lean_kernel
def _link_copies(links: Any, flags: np.ndarray, start: int, first_copies: np.ndarray) -> None:
    """Each later copy links to the first, and the first to the second."""
    for at in range(len(first_copies)):
        node, first = start + at, first_copies[at]
        if first != node:
            links[node].link, links[node].squared = first, 0.0
            if not flags[first] & _HAS_COPY:
                links[first].link, links[first].squared = node, 0.0
                flags[first] |= _HAS_COPY


@lean_kernel
def _measure_trees(trees: Any) -> None:
    """Fill in each node's depth and top, and each tree's size. Walks each path twice, to need no stack."""
    last = len(trees) - 1
    for node in range(len(trees)):
        trees[node].depth = 0
    for start in range(len(trees)):
        _fetch_paths(trees, start)
        node, steps = start, 0
        while trees[node].depth == 0:
            target = trees[node].link
            if target < 0:
                trees[node].depth, trees[node].top = -1, node
            elif trees[target].link == node:
                first, second = min(node, target), max(node, target)
                trees[first].depth, trees[second].depth = -2, 1
                trees[first].top = trees[second].top = first
            else:
                node, steps = target, steps + 1
                if steps > last:
                    raise ValueError("the links close a long cycle, so the distances are not symmetric")
        if steps:
            top, known, node = trees[node].top, max(1, trees[node].depth), start
            trees[top].depth -= steps
            for remaining in range(steps, 0, -1):
                trees[node].depth, trees[node].top = known + remaining, top
                node = trees[node].link


@lean_kernel
def _count_copies(trees: Any, start: int, counts: np.ndarray, largest: int) -> None:
    """Add to each tree's size the whole copies that its nodes stand for. Later copies were counted as nodes."""
    for at in range(len(counts)):
        top = trees[trees[start + at].top]
        further = max(int(min(counts[at], 2.0**31)) - 1, 0) if counts[at] else -1
        top.depth = max(top.depth - further, -largest)


@lean_kernel
def _fetch_paths(trees: Any, start: int) -> None:
    """Fetch the first three steps of the paths that come next, each once the step before has had time to arrive."""
    if start + 3 * _AHEAD < len(trees):
        for steps in range(3):
            node = trees[start + (3 - steps) * _AHEAD].link
            for _ in range(steps):
                record = trees[max(node, 0)]
                node = record.top if record.depth else record.link
            _prefetch(trees, node)  # type: ignore[call-arg]


@lean_kernel
def depth_limit(size: int, alpha: float) -> int:
    """ceil(log_alpha(size + 1)), right at exact powers, and never above `size`."""
    estimate = math.log(size + 1) / math.log(alpha)
    if estimate > size:
        return size
    nearest = math.floor(estimate + 0.5)
    return max(1, nearest if math.pow(alpha, nearest) >= size + 1 else nearest + 1)


@lean_kernel
def _safe_depth(alpha: float, n_nodes: int) -> int:
    """No node this shallow is pruned, since its path alone makes a large enough tree. That spares most a look."""
    depth = 1
    while depth < n_nodes and depth_limit(depth + 1, alpha) > depth:
        depth += 1
    return depth


@lean_kernel
def _limit_above(trees: Any, flags: np.ndarray, node: int, alpha: float) -> int:
    """The limit of its tree, if a node lies below that; else 0. A copy of a supporting node always stays."""
    depth = trees[node].depth
    if depth == 2 and flags[node] & _AT_ZERO:
        return 0
    limit = depth_limit(-np.int64(trees[trees[node].top].depth), alpha)  # type: ignore[arg-type]
    return limit if depth > limit else 0


@lean_kernel
def _count_too_deep(trees: Any, flags: np.ndarray, alpha: float) -> int:
    safe, count = _safe_depth(alpha, len(trees)), 0
    for node in range(len(trees)):
        ahead = trees[min(node + 4 * _AHEAD, len(trees) - 1)]
        if ahead.depth > safe:
            _prefetch(trees, ahead.top)  # type: ignore[call-arg]
        if trees[node].depth > safe and _limit_above(trees, flags, node, alpha):
            flags[node] |= _SUPPORTS
            count += 1
    return count


@lean_kernel
def _mark_supporting(trees: Any, flags: np.ndarray, alpha: float, in_bands: bool) -> None:
    """The nodes that are too deep come marked. Each becomes a tree, or they are cut into bands as deep as the limit."""
    for node in range(len(trees)):
        if not flags[node] & _SUPPORTS:
            flags[node] |= _SUPPORTS * (trees[node].depth <= 1)
        elif in_bands:
            limit = _limit_above(trees, flags, node, alpha)
            flags[node] = _HEADS_BAND * ((trees[node].depth - limit - 1) % max(2, limit) == 0)
        else:
            trees[node].top, trees[node].depth = node, -1


@lean_kernel
def _approach_heads(links: Any, flags: np.ndarray, start: int, squares: np.ndarray, mark: bool) -> None:
    """Keep at each head of a band the shortest link to it; with `mark`, flag the nodes whose link is that short."""
    for at in range(len(squares)):
        head = links[start + at].link
        if head >= 0 and flags[head] & _HEADS_BAND:
            if not mark:
                links[head].squared = min(links[head].squared, squares[at])
            elif links[head].squared == squares[at]:
                flags[start + at] |= _NEAREST_TO_HEAD


@lean_kernel
def _pair_heads(trees: Any, flags: np.ndarray, seed: int) -> None:
    """The head of a band pairs with the nearest node that links to it, which its "top" holds for the while.

    With none, it keeps its link, so that every tree has two nodes at least and the level halves.
    """
    for node in range(len(trees)):
        trees[node].top = NO_LINK
    for node in range(len(trees)):
        head = trees[node].link
        if flags[node] & _NEAREST_TO_HEAD and is_nearer(head, node, 0.0, trees[head].top, 0.0, seed):
            trees[head].top = node
    for head in range(len(trees)):
        partner = trees[head].top
        if partner >= 0:
            trees[head].link = partner
            flags[head] |= _SUPPORTS
            flags[partner] |= _SUPPORTS


@lean_kernel
def _number_trees(
    trees: Any,
    start: int,
    n_trees: int,
    squares: np.ndarray,
    unit: float,
    parent: np.ndarray,
    link: np.ndarray,
    distance: np.ndarray,
) -> int:
    """Number the trees by first node, and turn the links into a spanning tree with plain distances."""
    for at in range(len(squares)):
        node = start + at
        _prefetch(trees, trees[min(node + 2 * _AHEAD, len(trees) - 1)].top)  # type: ignore[call-arg]
        top = trees[trees[node].top]
        is_new, is_top = top.depth < 0, trees[node].top == node
        top.depth = parent[at] = n_trees if is_new else top.depth
        n_trees += is_new
        link[at] = NO_LINK if is_top else trees[node].link
        distance[at] = math.sqrt(0.0 if is_top or squares[at] <= 0 else squares[at]) * unit
    return n_trees
