"""Feed neighbour lists with a tile of signed squares that is already worked out."""

import numpy as np

from rsdask.core.compiled import lean_kernel
from rsdask.search.lists import Lists, offer


def offer_tile(lists: Lists, tile: np.ndarray, top: int, left: int) -> None:
    """Offer each finite entry above the matrix's diagonal to both of its nodes. A node with id -1 takes no part."""
    bounds = lists.squared[left : left + tile.shape[1], -1].copy()
    bounds[lists.ids[left : left + tile.shape[1]] < 0] = -np.inf
    _offer_entries(lists, tile, top, left, bounds)


@lean_kernel
def _offer_entries(lists: Lists, tile: np.ndarray, top: int, left: int, bounds: np.ndarray) -> None:
    last = lists.squared.shape[1] - 1
    for row in range(len(tile)):
        node, entries = top + row, tile[row]
        if lists.ids[node] < 0:
            continue
        bound = lists.squared[node, last]
        for column in range(np.uint64(max(0, node + 1 - left)), np.uint64(len(entries))):
            squared = entries[column]
            if squared <= bound or squared <= bounds[column]:
                other = left + np.int64(column)
                if lists.ids[other] >= 0 and squared < np.inf:
                    offer(lists, node, lists.ids[other], squared)
                    offer(lists, other, lists.ids[node], squared)  # type: ignore[arg-type]
                    bound, bounds[column] = lists.squared[node, last], lists.squared[other, last]
