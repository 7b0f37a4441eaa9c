"""The suggested cut of a tree under graph linkage: clusters that live long and that a random walk seldom leaves.

The rule is local. At each height, a cluster is judged together with its peers, those that it joins within a fixed
factor of that height, since one cluster's own life is mostly chance. Each branch is then cut in the midst of the
credit that it has earned, which hedges between near rivals. docs/linkages.md gives the formula.

Nodes are numbered as SciPy does: the leaves, then a node for each merge.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rsdask.core.agglomeration import Merges
from rsdask.core.compiled import kernel, lean_kernel
from rsdask.core.merges import find_leader
from rsdask.core.suggestion import MOST_CUTS, Suggestions, are_distinct

# Heights are looked at in steps of a factor √2. Peers meet within this many steps.
PEER_STEPS = 28
# A life is the logarithm of the cost at which a cluster is merged away over that at which it formed.
# Beyond this, a longer one is no further evidence, and earns no more credit.
LONGEST_LIFE = 3.0
# In d dimensions, a life of this over d is no evidence: a line or a sheet is cheap to cut anywhere.
EVEN_LIFE = 3.5
# A cluster should hold a random walk of this many steps, times exp(THIN_WALK / d).
WALK_STEPS = 12
THIN_WALK = 4.0
# Of two scales with the same evidence, the finer has it in more clusters.
FINER = 0.75
# Where nothing lives long, a few large clusters are the safest guess.
LARGE_SHARE = 0.5
# The credit of a part that has no peers, so that structure inside it comes first.
ALONE = 2.0
# A cluster is split if its parts have earned more than this times what it and those above it have.
SPLIT = 0.5
# In noise, of 2 to 50 dimensions, no height reached this mean life, less 2 / d, times the weight that stays inside.
NOISE_LIFE = 0.75
# Such a height earns nothing beneath one with this many times its evidence, or noise would shatter a large class.
OUTSHONE = 3.0
# A cluster can be a group of near copies only if it spans less than this share of the spacing of its host's rows.
TIGHT = 0.5
# The other suggestions are those of longer and shorter walks.
_WALKS = np.array([1, 4, 1 / 4, 16, 64])
# A row that lists no other is in none of the sums.
_LEAST_SIZE = 2**-8
_NEVER = np.iinfo(np.int16).max
_STEP = np.log(2) / 2


class Leaves(NamedTuple):
    """Sums over the rows of each cluster, in which near copies count as one row.

    sizes : of 1. thinness : of estimates of 1 / d. lengths : of the rows in a list.
    spacings, radii : of the distance to the first neighbour that is no near copy, and to the last.
    """

    sizes: np.ndarray
    thinness: np.ndarray
    lengths: np.ndarray
    spacings: np.ndarray
    radii: np.ndarray

    def mean(self, of_rows: np.ndarray) -> np.ndarray:
        return of_rows / self.sizes.clip(_LEAST_SIZE)


class _Nodes(NamedTuple):
    """up : the parent, or -1. born, dies : steps. leak : the share of the weight that leads out.

    avoidable : the leak beyond what the node's size forces on it, since a cluster smaller than a list lists others.
    """

    up: np.ndarray
    born: np.ndarray
    dies: np.ndarray
    sizes: np.ndarray
    life: np.ndarray
    thinness: np.ndarray
    leak: np.ndarray
    avoidable: np.ndarray


def persistent_clusters(
    merges: Merges, volumes: Callable[[], np.ndarray], sums: Callable[[str], np.ndarray], k: int
) -> tuple[np.ndarray, Suggestions]:
    """Which merges lie inside the suggested clusters, and the suggestions.

    merges : by height, which is vol(a) vol(b) / W(a, b). k : the length of a list of neighbours.
    volumes, sums : read the leaves' volumes, and a field of their `Leaves`, so that each is held only briefly.
    """
    n_leaves, n_merges = len(volumes()), len(merges.heights)
    if n_leaves < 3:
        return np.zeros(n_merges, bool), Suggestions([n_leaves], None)
    nodes = _describe(merges, n_leaves, volumes, sums, k)
    (credit, shown), regions = np.zeros((2, len(nodes.up)), np.float32), np.empty(len(nodes.up), np.int32)
    formed, n_rows = nodes.born[n_leaves:], nodes.sizes[:n_leaves].sum(dtype=float)
    counts, totals, evidence = [], [], 0.0
    for step in range(int(nodes.born.min()), int(nodes.born.max()) + int(LONGEST_LIFE / _STEP)):
        n_formed, n_met = np.searchsorted(formed, [step, step + PEER_STEPS], "right").tolist()
        if n_leaves - n_formed == 1:
            break
        pooled = np.zeros((n_leaves - n_met, 9))
        _pool_peers(*nodes, k, step, n_leaves + n_formed, regions[: n_leaves + n_met], pooled)
        credits, evident = _credits(pooled, n_rows)
        _award(nodes.dies, step, regions[: n_leaves + n_formed], credits[0], evident, credit, shown)
        counts.append(n_leaves - n_formed)
        totals.append(credits @ (pooled[:, 0] * (evident > NOISE_LIFE)))
        evidence = max(evidence, evident @ pooled[:, 0] / n_rows)
    del regions
    is_inside = np.zeros(n_merges, bool)
    _drop_outshone(nodes.up, shown, OUTSHONE, credit)
    if evidence <= NOISE_LIFE:
        credit *= nodes.sizes**2  # Nothing speaks for many clusters.
    shown.fill(0)
    _cut_in_the_midst(nodes.up, nodes.sizes, credit, shown, SPLIT, is_inside)
    cuts = [n_leaves - int(is_inside.sum())]
    for best in np.argmax(totals, axis=0)[1:].tolist() if evidence > NOISE_LIFE else ():
        cuts += [counts[best]] * are_distinct(counts[best], cuts)
    return is_inside, Suggestions(cuts[:MOST_CUTS], bool(evidence > NOISE_LIFE))


def _credits(sums: np.ndarray, n_rows: float) -> tuple[np.ndarray, np.ndarray]:
    """For each region of peers: its credit under each walk, and its evidence of any structure."""
    rows, n_clusters = sums[:, :2].T
    life, thinness, leak, avoidable, size, log_size, young = (sums[:, 2:] / rows[:, None]).T
    share = size / rows
    lasting = np.maximum(life - EVEN_LIFE * thinness, 0) + LARGE_SHARE * share
    worth = np.where(n_clusters > 1, lasting**2 * (1 - share), ALONE * (1 - rows / n_rows)).clip(0)
    staying = np.exp(-WALK_STEPS * np.outer(_WALKS, avoidable * np.exp(THIN_WALK * thinness)))
    return worth * staying * young * np.exp(-FINER * log_size), (life - 2 * thinness) * (1 - leak)


def _describe(
    merges: Merges, n_leaves: int, volumes: Callable[[], np.ndarray], sums: Callable[[str], np.ndarray], k: int
) -> _Nodes:
    """Mostly in place, since this sets the coordinator's memory."""
    up = np.full(n_leaves + len(merges.heights), -1, np.int32)
    _find_parents(merges.a, merges.b, np.arange(n_leaves, dtype=np.int32), np.arange(n_leaves, dtype=np.int32), up)
    born, leak = _totals(up, volumes().clip(1)), np.zeros(len(up), np.float32)
    _find_leaks(up, born, merges.heights, leak)
    # A leaf formed at the cost of halving a clique that holds what the leaf does.
    born[:n_leaves] /= 1 - leak[:n_leaves]
    born[n_leaves:] = merges.heights
    np.log2(born, out=born)
    life, shares = _lives(up, born, sums, k)
    born = np.ceil(2 * born).astype(np.int16)
    dies, sizes = np.where(up < 0, _NEVER, born[up]), _totals(up, shares * sums("sizes").clip(_LEAST_SIZE))
    # The share of a list that a node could hold, and then the share of that which it lets out.
    room = (_totals(up, shares * sums("lengths")) / sizes).clip(1)
    np.divide(sizes - 1, room, out=room).clip(1e-3, 1, out=room)
    avoidable = np.divide(leak - 1, room, out=room)
    np.add(avoidable, 1, out=avoidable).clip(0, out=avoidable)
    thinness = _totals(up, shares * sums("thinness"))
    np.divide(thinness, sizes, out=thinness).clip(0, 0.5, out=thinness)
    return _Nodes(up, born, dies, sizes, life, thinness, leak, avoidable)


def _lives(up: np.ndarray, born: np.ndarray, sums: Callable[[str], np.ndarray], k: int) -> tuple[np.ndarray, ...]:
    """Each node's life, and what each leaf counts for. born : the logarithms of the costs, to base 2.

    A group of near copies that fills its own lists joins late. That ends no cluster's life, and it is no peer.
    """
    sizes, spacings = _totals(up, sums("sizes").clip(_LEAST_SIZE)), sums("spacings")
    n_leaves, spacings = len(spacings), _totals(up, spacings / (spacings.max() or 1)) / sizes
    spans = spacings * widening(sizes, _totals(up, sums("thinness")) / sizes, k)
    life, is_copy = np.zeros_like(born), np.zeros(len(up), bool)
    _see_past_copies(up, born, sizes, spacings, spans, k, np.full(len(up) - n_leaves, -1, np.int32), life, is_copy)
    return life, np.where(is_copy[:n_leaves], np.float32(1 / k), np.float32(1))


def widening(sizes: np.ndarray, thinness: np.ndarray, k: int) -> np.ndarray:
    """How much wider than one of their lists clusters of these sizes are."""
    return (sizes / k).clip(1) ** thinness.clip(0, 0.5)


@kernel
def is_tight(size: float, span: float, spacing: float, k: int) -> bool:
    """Whether a cluster is no more than a row to one with this spacing. The larger it is, the tighter it must be."""
    return bool(span < spacing * min(TIGHT, np.sqrt(k / size)))


@lean_kernel
def _see_past_copies(
    up: np.ndarray,
    born: np.ndarray,
    sizes: np.ndarray,
    spacings: np.ndarray,
    spans: np.ndarray,
    k: int,
    first_child: np.ndarray,
    life: np.ndarray,
    is_copy: np.ndarray,
) -> None:
    """Going up, `life` holds the age that a node takes over from the host inside it; coming down, its whole life."""
    n_leaves = len(up) - len(first_child)
    for node in range(len(up)):
        parent = up[node]
        if parent >= 0 and first_child[parent - n_leaves] < 0:
            first_child[parent - n_leaves] = node
        elif parent >= 0:
            other = int(first_child[parent - n_leaves])
            tight, host = (node, other) if spacings[node] < spacings[other] else (other, node)
            is_old = (born[parent] - born[tight]) * np.log(2) + life[tight] > LONGEST_LIFE
            first_child[parent - n_leaves] = -1
            if is_old and is_tight(sizes[tight], spans[tight], spacings[host], k):
                is_copy[tight], first_child[parent - n_leaves] = True, host
                life[parent] = life[host] + (born[parent] - born[host]) * np.log(2)
    for node in range(len(up) - 1, -1, -1):
        parent = up[node]
        if parent < 0:
            life[node] = LONGEST_LIFE
            continue
        is_copy[node] |= is_copy[parent]
        if first_child[parent - n_leaves] == node:
            life[node] = life[parent]
        else:
            life[node] = min(max(life[node] + (born[parent] - born[node]) * np.log(2), 0), LONGEST_LIFE)


def _totals(up: np.ndarray, of_leaves: np.ndarray) -> np.ndarray:
    totals = np.zeros(len(up), np.float32)
    totals[: len(of_leaves)] = of_leaves
    _add_upwards(up, totals)
    return totals


@kernel
def _find_parents(a: np.ndarray, b: np.ndarray, leader: np.ndarray, node: np.ndarray, up: np.ndarray) -> None:
    for merge in range(len(a)):
        one, other = find_leader(leader, a[merge]), find_leader(leader, b[merge])
        up[node[one]] = up[node[other]] = len(leader) + merge
        leader[other], node[one] = one, len(leader) + merge


@lean_kernel
def _add_upwards(up: np.ndarray, totals: np.ndarray) -> None:
    for node in range(len(up)):
        if up[node] >= 0:
            totals[up[node]] += totals[node]


@lean_kernel
def _find_leaks(up: np.ndarray, volumes: np.ndarray, heights: np.ndarray, leak: np.ndarray) -> None:
    """A merge's cost tells the weight between its two sides, so the graph itself is not needed."""
    n_leaves = len(up) - len(heights)
    for node in range(len(up) - 1, -1, -1):
        parent = up[node]
        if parent >= 0:
            leak[node] = min(leak[parent] + (volumes[parent] - volumes[node]) / heights[parent - n_leaves], 0.99)


@lean_kernel
def _pool_peers(
    up: np.ndarray,
    born: np.ndarray,
    dies: np.ndarray,
    sizes: np.ndarray,
    life: np.ndarray,
    thinness: np.ndarray,
    leak: np.ndarray,
    avoidable: np.ndarray,
    k: int,
    step: int,
    n_formed: int,
    regions: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Number the regions, and add each cluster of this step to its region's sums, as `_credits` reads them."""
    n_regions = 0
    for node in range(len(regions) - 1, -1, -1):
        if dies[node] <= step:
            continue
        if 0 <= up[node] < len(regions):
            regions[node] = regions[up[node]]
        else:
            regions[node], n_regions = n_regions, n_regions + 1
        if node < n_formed:
            size, is_young = float(sizes[node]), 0 <= (step - born[node]) * _STEP < LONGEST_LIFE - _STEP
            means = (life[node], thinness[node], leak[node], avoidable[node], sizes[node])
            sums[regions[node], 0] += size
            sums[regions[node], 1] += 1
            for at in range(len(means)):
                sums[regions[node], 2 + at] += size * means[at]
            sums[regions[node], 7] += size * np.log(np.float32(size + k))
            sums[regions[node], 8] += size * is_young


@lean_kernel
def _award(
    dies: np.ndarray,
    step: int,
    regions: np.ndarray,
    credits: np.ndarray,
    evident: np.ndarray,
    credit: np.ndarray,
    shown: np.ndarray,
) -> None:
    for node in range(len(regions)):
        if dies[node] > step:
            credit[node] += credits[regions[node]]
            shown[node] = max(shown[node], evident[regions[node]])


@lean_kernel
def _drop_outshone(up: np.ndarray, shown: np.ndarray, factor: float, credit: np.ndarray) -> None:
    """`shown`, each node's best evidence, comes to include that of the nodes above."""
    for node in range(len(up) - 1, -1, -1):
        if up[node] >= 0:
            if shown[node] < min(NOISE_LIFE, shown[up[node]] / factor):
                credit[node] = 0
            shown[node] = max(shown[node], shown[up[node]])


@lean_kernel
def _cut_in_the_midst(
    up: np.ndarray, sizes: np.ndarray, credit: np.ndarray, below: np.ndarray, split: float, is_inside: np.ndarray
) -> None:
    """`credit` comes to include that of the nodes above; `below` is the mean over a node's rows of that beneath it."""
    n_leaves = len(up) - len(is_inside)
    for node in range(len(up)):
        parent = up[node]
        if parent >= 0:
            below[parent] += (below[node] + credit[node]) * sizes[node] / sizes[parent]
    for node in range(len(up) - 1, n_leaves - 1, -1):
        parent = up[node]
        if parent >= 0:
            credit[node] += credit[parent]
            is_inside[node - n_leaves] = is_inside[parent - n_leaves]
        is_inside[node - n_leaves] |= below[node] < split * credit[node]
