"""One level of RS: link, measure depth, prune, and name the supporting nodes."""

import math
from dataclasses import dataclass

import numpy as np

from rsdask.core.compiled import kernel
from rsdask.core.level import NO_LINK, Level
from rsdask.core.order import is_nearer

# Above this many nodes, a level that pruning would mostly undo has its chains grouped instead.
CHAIN_GROUPING_NODES = 1000


@dataclass(frozen=True)
class Forest:
    """A level with its supporting nodes: bool, shape (n_nodes,), two for each tree and one for a lone node."""

    level: Level
    supporting: np.ndarray
    n_pruned: int
    chains_grouped: bool


def grow_forest(
    link: np.ndarray, squared: np.ndarray, alpha: float, seed: int, first_copy: np.ndarray | None = None
) -> Forest:
    """Turn nearest neighbours, exact or not, into pruned trees. Takes over `link` and `squared`.

    link : int32 or int64, shape (n,). Each node's best candidate, or NO_LINK.
    squared : float64, shape (n,). The signed squared distance to it, the same from either end of a pair.
    first_copy : like `link`, and overwritten. The first node identical to each node; later copies were not searched.
    """
    _accept_nearer_suitors(link, squared, seed)
    if first_copy is not None:
        _link_copies(link, squared, first_copy)
    top = np.empty_like(link) if first_copy is None else first_copy
    depth, limit = np.zeros_like(link), np.zeros_like(link)
    _measure_depths(link, top, depth)
    n_pruned = _set_limits(squared, top, depth, limit, alpha)
    chains_grouped = len(link) > CHAIN_GROUPING_NODES and 2 * n_pruned > len(link)
    supporting = np.zeros(len(link), np.bool_)
    if chains_grouped:
        _cut_into_bands(link, squared, top, depth, limit, supporting, seed)
        depth[:] = 0
        _measure_depths(link, top, depth)
    else:
        _prune(link, squared, top, depth, limit, supporting)
    del depth
    limit[:] = NO_LINK
    _number_trees(link, squared, top, limit)
    return Forest(Level(top, link, squared), supporting, int(n_pruned), bool(chains_grouped))


@kernel
def _accept_nearer_suitors(link: np.ndarray, squared: np.ndarray, seed: int) -> None:
    """Let each node also choose among the nodes that chose it, which leaves no cycle longer than two."""
    for node in range(len(link)):
        if link[node] < 0:
            squared[node] = np.inf
    for node in range(len(link)):
        target = link[node]
        if target < 0 or link[target] == node:
            continue
        if is_nearer(target, node, squared[node], link[target], squared[target], seed):
            link[target], squared[target] = node, squared[node]


@kernel
def _link_copies(link: np.ndarray, squared: np.ndarray, first_copy: np.ndarray) -> None:
    """Backwards, so that each first copy ends up linked to the second."""
    for node in range(len(link) - 1, -1, -1):
        first = first_copy[node]
        if first != node:
            link[node], link[first] = first, node
            squared[node] = squared[first] = 0.0


@kernel
def _measure_depths(link: np.ndarray, top: np.ndarray, depth: np.ndarray) -> None:
    """Fill in each node's depth and its tree's first supporting node. Walks each path twice, to need no stack."""
    for start in range(len(link)):
        node, steps = start, 0
        while depth[node] == 0:
            target = link[node]
            if target < 0:
                depth[node], top[node] = 1, node
            elif link[target] == node:
                depth[node] = depth[target] = 1
                top[node] = top[target] = min(node, target)
            else:
                node, steps = target, steps + 1
                if steps > len(link):
                    raise ValueError("the links close a long cycle, so the distances are not symmetric")
        tree, known, node = top[node], depth[node], start
        for remaining in range(steps, 0, -1):
            depth[node], top[node] = known + remaining, tree
            node = link[node]


@kernel
def depth_limit(size: int, alpha: float) -> int:
    """ceil(log_alpha(size + 1)), right at exact powers, and never above `size`."""
    estimate = math.log(size + 1) / math.log(alpha)
    if estimate > size:
        return size
    nearest = math.floor(estimate + 0.5)
    return max(1, nearest if math.pow(alpha, nearest) >= size + 1 else nearest + 1)


@kernel
def _excess_depth(depth: int, limit: int, squared: float) -> int:
    """How far below the limit a node lies. A copy of a supporting node stays, however shallow the limit."""
    return 0 if depth == 2 and squared == 0 else depth - limit


@kernel
def _set_limits(squared: np.ndarray, top: np.ndarray, depth: np.ndarray, limit: np.ndarray, alpha: float) -> int:
    """Put each tree's depth limit at its top, and count the nodes below it."""
    for node in range(len(top)):
        limit[top[node]] += 1
    for node in range(len(top)):
        if limit[node]:
            limit[node] = depth_limit(limit[node], alpha)
    n_pruned = 0
    for node in range(len(top)):
        if depth[node] > 1:
            n_pruned += _excess_depth(depth[node], limit[top[node]], squared[node]) > 0
    return n_pruned


@kernel
def _prune(
    link: np.ndarray, squared: np.ndarray, top: np.ndarray, depth: np.ndarray, limit: np.ndarray, supporting: np.ndarray
) -> None:
    for node in range(len(link)):
        if depth[node] == 1:
            supporting[node] = True
        elif _excess_depth(depth[node], limit[top[node]], squared[node]) > 0:
            supporting[node], top[node] = True, node


@kernel
def _cut_into_bands(
    link: np.ndarray,
    squared: np.ndarray,
    top: np.ndarray,
    depth: np.ndarray,
    limit: np.ndarray,
    supporting: np.ndarray,
    seed: int,
) -> None:
    """Cut what lies below the limit into bands as deep as the limit, each led by a pair of its own.

    A node at the head of a band pairs with the nearest node that links to it. With none, it keeps its link,
    so that every tree has two nodes at least and the level halves.
    """
    for node in range(len(link)):
        supporting[node] = depth[node] == 1
        excess = _excess_depth(depth[node], limit[top[node]], squared[node])
        heads_band = excess > 0 and (excess - 1) % max(2, limit[top[node]]) == 0
        top[node] = NO_LINK if heads_band else len(link)
    # From here `top` holds a head's chosen partner, or len(link) for the other nodes.
    for node in range(len(link)):
        head = link[node]
        if head >= 0 and top[head] != len(link):
            rival = top[head]
            if rival < 0 or is_nearer(head, node, squared[node], rival, squared[rival], seed):
                top[head] = node
    for head in range(len(link)):
        partner = top[head]
        if 0 <= partner < len(link):
            link[head] = partner
            supporting[head] = supporting[partner] = True


@kernel
def _number_trees(link: np.ndarray, squared: np.ndarray, top: np.ndarray, number: np.ndarray) -> None:
    """Turn `top` into cluster numbers by first node, and the links into a spanning tree with plain distances."""
    n_trees = 0
    for node in range(len(link)):
        tree = top[node]
        if number[tree] < 0:
            number[tree] = n_trees
            n_trees += 1
        top[node] = number[tree]
        if tree == node:
            link[node], squared[node] = NO_LINK, 0.0
        else:
            squared[node] = math.sqrt(squared[node]) if squared[node] > 0 else 0.0
