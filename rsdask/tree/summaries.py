"""The size, the representative row and the spread of each cluster."""

import logging
from typing import NamedTuple

import numpy as np

from rsdask.core.graph import distinct, places_in
from rsdask.core.level import NO_LINK
from rsdask.errors import InputError
from rsdask.options import Resources
from rsdask.runtime.session import Session
from rsdask.spaces.queries import Tally
from rsdask.store.arrays import row_ranges
from rsdask.store.folder import Folder
from rsdask.store.run import level_part
from rsdask.tree.labels import Labels
from rsdask.tree.stored import BATCH_ROWS, Cut
from rsdask.tree.workers import label_rows, query_session

log = logging.getLogger(__name__)

# Sizes, a tally, and the summary made from them.
_CLUSTER_BYTES = 56


class Summary(NamedTuple):
    """One entry a cluster. representatives : input positions. spreads : NaN where they are not defined or known."""

    sizes: np.ndarray
    representatives: np.ndarray
    spreads: np.ndarray


def summarise(cut: Cut, resources: Resources, scratch: Folder | None = None) -> Summary:
    """On the cluster that `resources` names, if any. `scratch` is then where to keep scratch space."""
    cut.require_clusters()
    tree, space, tally = cut.tree, cut.tree.space(), None
    with query_session(tree, resources, cut.held_bytes + _CLUSTER_BYTES * cut.n_clusters, scratch) as session:
        [labels] = label_rows(session, [cut])
        sizes = _sizes(session, cut, labels)
        try:
            tally = space.tally(session, labels, sizes)
        except InputError as error:
            if error.kind != "absent-function" and tree.source.get("reference") is None:
                raise
            cause = "A store does not hold its metric's function." if error.kind == "absent-function" else error
            log.warning("%s Meanwhile representatives are chosen from the tree alone, and spreads are unknown.", cause)
    if tally is None:
        return Summary(sizes, tree.positions(_heaviest_descent(cut)), np.full(len(sizes), np.nan))
    return Summary(sizes, tree.positions(tally.rows), space.spreads(tally.totals / sizes))


def _sizes(session: Session, cut: Cut, labels: Labels) -> np.ndarray:
    """As `Cut.sizes`, by tasks."""
    sizes, spans = np.zeros(cut.n_clusters, cut.weights.dtype), row_ranges(cut.tree.n_rows, BATCH_ROWS)
    for clusters, counts in session.stream("sizes", _count, [(labels, *span) for span in spans]):
        sizes[clusters] += counts
    return sizes


def _count(labels: Labels, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    own, weights = labels.of_range(start, stop), labels.weights.read(start, stop)
    clusters = distinct(own)
    # UNLABELLED rows are counted first, and left out.
    return clusters, np.bincount(places_in(clusters, own) + 1, weights)[1:].astype(labels.weights.dtype)


def _heaviest_descent(cut: Cut) -> np.ndarray:
    """Step into the largest subcluster at each level, and at level 1 take the row that all links lead to."""
    tree = cut.tree
    first = cut if cut.number == 1 else Cut(tree, 1, tree.counts[0])
    # Noise goes to the spare last entry.
    rows, sizes = np.empty(first.n_clusters + 1, np.int64), first.sizes()
    links = tree.run.array(level_part(1), "link")
    for start, stop in links.spans():
        link, labels = links.read(start, stop), first.of_range(start, stop)
        is_top = link == NO_LINK
        if not first.is_level:
            is_top |= first.of_rows(link) != labels
        rows[labels[is_top]] = np.flatnonzero(is_top) + start
    for number in range(2, cut.number + 1):
        groups = cut.of_nodes() if number == cut.number else tree.parent(number).read()
        tally = Tally(int(groups.max()) + 2)
        tally.offer(groups, rows[:-1], -sizes.astype(np.float64))
        rows, sizes = tally.rows, -tally.totals[:-1]
    return rows[:-1]
