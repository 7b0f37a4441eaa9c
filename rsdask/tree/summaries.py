"""The size, the representative row and the spread of each cluster."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from rsdask.core.level import NO_LINK
from rsdask.errors import InputError
from rsdask.options import Resources
from rsdask.spaces.queries import Limits, Tally
from rsdask.spaces.querying import Queries
from rsdask.store.arrays import row_ranges
from rsdask.store.folder import Folder
from rsdask.store.run import level_part
from rsdask.tree.stored import BATCH_ROWS, Cut, ShapedCut, Tree
from rsdask.tree.workers import label_rows, query_session

log = logging.getLogger(__name__)

# Sizes, a tally, and the summary made from them.
_CLUSTER_BYTES = 56


class Summary(NamedTuple):
    """One entry a cluster. representatives : input positions. spreads : NaN where they are not defined or known."""

    sizes: np.ndarray
    representatives: np.ndarray
    spreads: np.ndarray


def summarise(tree: Tree, cut: Cut, resources: Resources | None = None, scratch: Folder | None = None) -> Summary:
    """On the cluster that `resources` names, if any. `scratch` is then where to keep scratch space."""
    cut.require_clusters()
    if resources is None or not resources.names_cluster:
        return summarise_many(tree, [cut], resources)[0]
    space = tree.space()
    with query_session(tree, resources, cut.loaded_bytes + _CLUSTER_BYTES * cut.n_groups, scratch) as session:
        labels = label_rows(session, [cut])[0]
        sizes = labels.sizes(session)

        def tally() -> list[Tally] | None:
            found = space.tally_on_workers(session, labels, sizes)
            return None if found is None else [found]

        return _summaries(space, [cut], [sizes], tally)[0]


def summarise_many(tree: Tree, cuts: Sequence[Cut], resources: Resources | None = None) -> list[Summary]:
    """In this process."""
    limits = Limits.of(resources or Resources(), sum(cut.held_bytes + _CLUSTER_BYTES * cut.n_groups for cut in cuts))
    space, sizes = tree.space(), [cut.sizes() for cut in cuts]
    return _summaries(space, cuts, sizes, partial(space.tally, cuts, sizes, limits))


def _summaries(
    space: Queries, cuts: Sequence[Cut], sizes: list[np.ndarray], measure: Callable[[], list[Tally] | None]
) -> list[Summary]:
    tree, tallies = cuts[0].tree, None
    try:
        tallies = measure()
    except InputError as error:
        if error.kind == "absent-function":
            log.warning(
                "A store does not hold its metric's function, so representatives are chosen from the tree alone"
            )
        elif tree.source.get("reference") is not None:
            log.warning("%s Meanwhile representatives are chosen from the tree alone, and spreads are unknown.", error)
        else:
            raise
    if tallies is None:
        rows = [_without_distances(space, cut) for cut in cuts]
        spreads = [np.full(cut.n_groups, np.nan) for cut in cuts]
    else:
        rows = [tally.rows for tally in tallies]
        spreads = [space.spreads(tally.totals / size) for tally, size in zip(tallies, sizes, strict=True)]
    return list(map(Summary, sizes, map(tree.positions, rows), spreads))


def _without_distances(space: Queries, cut: Cut) -> np.ndarray:
    if isinstance(cut, ShapedCut):
        # Such a cluster is no subtree to descend, so its first row stands for it.
        firsts = np.full(cut.n_clusters + 1, cut.tree.n_rows)
        for start, stop in row_ranges(cut.tree.n_rows, BATCH_ROWS):
            np.minimum.at(firsts, cut.of_range(start, stop), np.arange(start, stop))
        return firsts[:-1]
    whole = Cut(cut.tree, cut.number, cut.n_clusters)
    rows = space.central_rows(whole)
    rows = _heaviest_descent(cut.tree, whole) if rows is None else rows
    return rows if cut.chosen is None else rows[cut.chosen]


def _heaviest_descent(tree: Tree, cut: Cut) -> np.ndarray:
    """Step into the largest subcluster at each level, and at level 1 take the row that all links lead to."""
    first = cut if cut.number == 1 else Cut(tree, 1, tree.counts[0])
    rows, sizes = np.empty(first.n_clusters, np.int64), first.sizes()
    links = tree.run.array(level_part(1), "link")
    for start, stop in row_ranges(tree.n_rows, links.chunk_rows):
        link, labels = links.read(start, stop), first.of_range(start, stop)
        is_top = link == NO_LINK
        if not first.is_level:
            is_top |= first.of_rows(link) != labels
        rows[labels[is_top]] = np.flatnonzero(is_top) + start
    for number in range(2, cut.number + 1):
        groups = cut.of_nodes() if number == cut.number else tree.parent(number).read()
        tally = Tally(int(groups.max()) + 1)
        tally.offer(groups, rows, -sizes.astype(np.float64))
        rows, sizes = tally.rows, -tally.totals
    return rows
