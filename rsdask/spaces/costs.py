"""What the levels of a tree will take, for any space whose nodes are rows."""

from collections.abc import Callable
from dataclasses import replace

from rsdask.options import Options
from rsdask.runtime.costs import Cost, Plan
from rsdask.spaces.clusters import SHRINK, tree_bytes

# The share of the clusters that a round of Ward's linkage leaves.
_WARD_SHRINK = 0.62
_FEWEST_NODES = 128
# For each node: hashes to find copies by, and then its link.
_HASH_BYTES, _LINK_BYTES = 24, 45


def moving_share(options: Options) -> float:
    """Of a level's nodes, those that go into a root or a centroid."""
    return 2 * SHRINK if options.linkage == "midpoint" else 1.0


def plan_levels(
    options: Options,
    n_rows: int,
    reading: Cost,
    search: Callable[[int, float], Plan],
    node_bytes: Callable[[float], float],
    shrink: float = SHRINK,
) -> Plan:
    """Level 1's search, with the cost of all levels. `reading.kept` is what the store keeps of the input.

    search : takes the nodes of a level, and the rows that each is worth. node_bytes : takes that worth.
    """
    plan, n_nodes, worth = search(n_rows, 1.0), n_rows, 1.0
    hashes = Cost(0, reading.kept + (2 * _HASH_BYTES + _LINK_BYTES) * n_rows, _HASH_BYTES * n_rows)
    cost = replace(reading, kept=0) + hashes + plan["cost"]
    while options.linkage != "graph" and n_nodes > _FEWEST_NODES:
        moved = moving_share(options) * n_nodes * node_bytes(worth)
        moving = Cost(0, n_nodes * node_bytes(worth) + 2 * moved, moved)
        n_nodes, worth = int(n_nodes * shrink), worth * (2 if options.linkage == "midpoint" else 0.8 / shrink)
        nodes, shrink = n_nodes * node_bytes(worth), shrink if options.linkage == "midpoint" else _WARD_SHRINK
        cost = replace(cost + replace(moving, scratch=moved + nodes), kept=nodes)
        cost += Cost(0, nodes + _LINK_BYTES * n_nodes) + search(max(1, n_nodes), worth)["cost"]
    return plan | {"n_rows": n_rows, "store_bytes": int(reading.kept) + tree_bytes(n_rows), "cost": cost}
