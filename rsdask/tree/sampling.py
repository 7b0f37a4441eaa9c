"""A sample that is spread evenly over the tree, so that rare clusters are kept and large ones thinned."""

from typing import Any

import numpy as np

from rsdask.core.sizes import even_shares
from rsdask.options import Resources, whole_number
from rsdask.runtime.budget import Demand, share_memory
from rsdask.store.arrays import row_ranges
from rsdask.tree.stored import BATCH_ROWS, Cut

_NODE_BYTES = 64
# For each sampled row, the rows that it is drawn from.
_SAMPLED_ROW_BYTES = 256


def balanced_sample(cut: Cut, n_rows: Any, seed: Any, resources: Resources) -> np.ndarray:
    """Ascending rows. The cut's clusters get equal shares, and each hands its share down the levels in the same way."""
    tree, rng = cut.tree, np.random.default_rng(whole_number("--seed", seed, 0))
    n_rows = whole_number("--rows", n_rows, 1, tree.n_rows)
    held = _NODE_BYTES * tree.counts[0] + min(_SAMPLED_ROW_BYTES * n_rows, _NODE_BYTES * tree.n_rows)
    share_memory(Demand(cut.held_bytes + held), resources)
    sizes = tree.node_sizes(cut.number)
    totals = np.bincount(cut.of_nodes(), sizes[-1]).astype(np.int64) if cut.number > 1 else cut.sizes()
    quotas = even_shares(np.zeros(cut.n_clusters, np.int64), totals, np.array([n_rows]), rng)
    for number in range(cut.number, 0, -1):
        read = cut.of_nodes().__getitem__ if number == cut.number else None
        nodes, parents = [], []
        for start, stop in row_ranges(tree.n_nodes(number), BATCH_ROWS):
            above = read(slice(start, stop)) if read else tree.parent(number).read(start, stop)
            wanted = np.flatnonzero(quotas[above])
            nodes.append(wanted + start)
            parents.append(above[wanted])
        chosen, (used, places) = np.concatenate(nodes), np.unique(np.concatenate(parents), return_inverse=True)
        shares = even_shares(places, sizes[number - 1][chosen], quotas[used], rng)
        if number > 1:
            quotas = np.zeros(tree.n_nodes(number), np.int64)
            quotas[chosen] = shares
    return chosen[shares > 0]
