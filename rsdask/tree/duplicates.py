"""Near duplicates. Every dropped row lies within the distance of a kept row, and no two kept rows do."""

import contextlib
import logging
import math
import numbers
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from rsdask.core.agglomeration import first_joined
from rsdask.core.cuts import number_by_first
from rsdask.core.graph import distinct, places_in
from rsdask.core.level import NO_LINK, id_dtype
from rsdask.errors import InputError
from rsdask.neighbours.kept import KeptGraph
from rsdask.options import Resources, format_size
from rsdask.runtime.session import Session
from rsdask.spaces.queries import DistanceQueries
from rsdask.store.arrays import row_ranges
from rsdask.store.folder import Folder
from rsdask.store.run import level_part
from rsdask.tree.describing.request import Request
from rsdask.tree.graph import graph_session
from rsdask.tree.keepers import join_close, keepers_by_distance, keepers_by_pairs
from rsdask.tree.stored import BATCH_ROWS, Tree

log = logging.getLogger(__name__)

# Stored distances are float32, and a pair at exactly the distance must count.
_SLACK = 1 + 2e-7
_HELD_ROW_BYTES, _PAIR_BYTES = 24, 48
SIMILARITY_METRICS = ("cosine", "correlation", "jaccard")
# Rows that are this share of the data's extent apart are no copies of each other.
_WIDEST_SHARE, _EXTENT_ROWS = 1 / 3, 256
# The recall is sampled on as many rows as this many distances allow, within these bounds.
_RECALL_PAIRS, _RECALL_ROWS, _TILE_ROWS = 4 * 10**6, (64, 1000), 1024


class Duplicates(NamedTuple):
    """For each clustered row. keeper : the kept row that stands for it, or itself. groups : numbered by first row.

    recall : of the rows that should go, the share that did, by a sample; None if none could be taken.
    """

    keeper: np.ndarray
    groups: np.ndarray
    recall: float | None

    @property
    def is_kept(self) -> np.ndarray:
        return self.keeper == np.arange(len(self.keeper), dtype=self.keeper.dtype)


class _Listed(NamedTuple):
    """a, b : the listed pairs that are within the distance. n_pairs : of how many.

    crowded : the rows that may have more. first : for each row, the first of its exact copies, which alone is listed.
    """

    a: np.ndarray
    b: np.ndarray
    n_pairs: int
    crowded: np.ndarray
    first: np.ndarray


def asked_distance(metric: str, within: Any, similarity: Any) -> float:
    """In the metric's own unit."""
    if (within is None) == (similarity is None):
        raise InputError("Give either --within or --similarity, such as --within 0.05 or --similarity 0.95.")
    given, most = (within, math.inf) if similarity is None else (similarity, 1)
    is_number = isinstance(given, numbers.Real) and not isinstance(given, bool)
    if not (is_number and math.isfinite(given) and 0 <= float(given) <= most):
        rule = "--within must be a distance of 0 or more" if similarity is None else "--similarity must be from 0 to 1"
        raise InputError(f"{rule}, not {given!r}.")
    if similarity is not None and metric not in SIMILARITY_METRICS:
        raise InputError(
            f"--similarity needs a tree under the metric {', '.join(SIMILARITY_METRICS)}, and this one has {metric}.",
            "Give a distance as --within, or cluster again with --metric cosine.",
        )
    return float(within) if similarity is None else 1 - float(similarity)


@contextlib.contextmanager
def _listing(
    tree: Tree, length: float, distance: float, resources: Resources, place: Folder | None = None
) -> Iterator[tuple[Session, _Listed]]:
    if tree.options.get("network"):
        raise InputError("A network has no distances between its nodes.", "Use `rsdask labels` for its communities.")
    tree.require_complete("finding near duplicates")
    graph = KeptGraph.open(tree.run)
    with graph_session(tree, graph, resources, _HELD_ROW_BYTES * tree.n_rows, place) as session:
        listed = _from_graph(session, graph, length) if graph else _from_links(tree, length)
        if 2 * len(listed.a) > listed.n_pairs and length > _WIDEST_SHARE * _extent(tree):
            raise _too_wide(tree, distance, len(listed.a) / listed.n_pairs)
        yield session, listed


def chained_groups(tree: Tree, distance: float, resources: Resources) -> np.ndarray:
    """For each row, the first that a chain of near duplicates leads to. No two groups come within the distance."""
    length = tree.space().as_stored(distance) * _SLACK
    with _listing(tree, length, distance, resources) as (session, listed):
        groups, crowded = first_joined(tree.n_rows, listed.a, listed.b)[listed.first], distinct(listed.crowded)
        _, first, places = np.unique(groups[crowded], return_index=True, return_inverse=True)
        if len(first) > 1:
            values, part = _take(tree, crowded, session.budget.spare_bytes), first[places]
            join_close(tree.distance_space(), values, np.arange(len(part)), part[:0], length, part)
            groups = first_joined(tree.n_rows, groups[crowded], groups[crowded[part]])[groups]
    return groups


def find_duplicates(tree: Tree, distance: float, request: Request, place: Folder | None = None) -> Duplicates:
    """distance : in the metric's own unit. request : the column that says who stays, if any, and where to run."""
    if request.columns[1:]:
        raise InputError("--keep-by takes the name of one column, which may be in a --table.")
    length = tree.space().as_stored(distance) * _SLACK
    with _listing(tree, length, distance, request.resources, place) as (session, listed):
        keeper = _keepers(tree, listed, length, request, session.budget.spare_bytes)
        keep = keeper == np.arange(len(keeper), dtype=keeper.dtype)
        n_kept = int(np.count_nonzero(keep))
        log.info("%s rows in %s groups: %s to drop", *(f"{n:,}" for n in (len(keep), n_kept, len(keep) - n_kept)))
        return Duplicates(keeper, number_by_first(keeper), _sampled_recall(session, tree, keep, length))


def _extent(tree: Tree) -> float:
    """How far a typical row is from the farthest of a sample. Unlike a mean, it holds up if most rows are copies."""
    space = tree.distance_space()
    values = space.take(distinct(np.random.default_rng(0).integers(tree.n_rows, size=_EXTENT_ROWS)))
    lengths = space.between(values, values)
    return float(np.median(lengths.max(axis=1, initial=0, where=np.isfinite(lengths))))


def _too_wide(tree: Tree, distance: float, share: float) -> InputError:
    could_be_similarity = tree.options["metric"] in SIMILARITY_METRICS and 0.5 < distance <= 1
    return InputError(
        f"A distance of {distance:g} takes in {share:.0%} of all neighbours, so it would drop more than copies.",
        f"For rows that are {distance:.0%} alike, give --similarity {distance:g}, or --within {1 - distance:.6g}."
        if could_be_similarity
        else "Give a smaller --within. To thin the rows out, use `rsdask sample`.",
    )


def _require_memory(needed: float, spare_bytes: int, what: str) -> None:
    if needed > spare_bytes:
        raise InputError(
            f"{what} within this distance, and comparing them takes {format_size(needed)}, where "
            f"{format_size(spare_bytes)} is free.",
            "Give a smaller --within, or more --memory.",
        )


def _from_graph(session: Session, graph: KeptGraph, length: float) -> _Listed:
    found, n_near = [], 0
    for shard in session.stream("pairs", _near_pairs, [(graph, at, length) for at in range(graph.n_shards)]):
        found.append(shard)
        n_near += len(shard[0])
        _require_memory(_PAIR_BYTES * n_near, session.budget.spare_bytes, f"Over {n_near:,} pairs are")
    a, b, counts, crowded = zip(*found, strict=True)
    rows = np.arange(graph.n_rows, dtype=id_dtype(graph.n_rows))
    first = graph.array("first").read().astype(rows.dtype, copy=False) if graph.has_copies else rows
    return _Listed(np.concatenate(a), np.concatenate(b), sum(counts), np.concatenate(crowded), first)


def _near_pairs(graph: KeptGraph, shard: int, length: float) -> tuple[np.ndarray, np.ndarray, int, np.ndarray]:
    ids, neighbours, distances = graph.shard(shard)
    is_near = (distances <= np.float64(length)) & (neighbours >= 0)
    return np.repeat(ids, is_near.sum(axis=1)), neighbours[is_near], int(np.sum(neighbours >= 0)), ids[is_near[:, -1]]


def _from_links(tree: Tree, length: float) -> _Listed:
    """Without a graph, the links of level 1 are lists of one neighbour."""
    link, distance = (tree.run.array(level_part(1), name).read() for name in ("link", "distance"))
    is_linked = link != NO_LINK
    # In a matrix, rows at distance 0 may still differ in their distances to others.
    is_copy = is_linked & (distance == 0) & (tree.options["metric"] != "precomputed")
    first = first_joined(tree.n_rows, np.flatnonzero(is_copy), link[is_copy])
    near = np.flatnonzero(is_linked & ~is_copy & (distance <= length))
    # A root's nearest row links to it. Nobody has recorded that of a pruned row, or what lies beyond a root's copy.
    is_crowded = ~is_linked
    is_crowded[link[is_linked & (distance > 0)]] &= bool(tree.run.level_record(1).get("chains_grouped"))
    is_crowded[link[is_copy]] = ~is_linked[link[is_copy]]
    is_crowded[near] = is_crowded[link[near]] = True
    # Under graph linkage a row links within its cluster, past any nearer row of another.
    is_crowded |= tree.run.level_record(1).get("passed_over", np.inf) <= length
    return _Listed(first[near], first[link[near]], int(np.sum(is_linked & ~is_copy)), first[is_crowded], first)


def _keepers(tree: Tree, listed: _Listed, length: float, request: Request, spare_bytes: int) -> np.ndarray:
    keeper = np.arange(tree.n_rows, dtype=listed.first.dtype)
    copies = keeper[listed.first != keeper]
    rows = distinct(np.concatenate([listed.a, listed.b, listed.crowded, copies, listed.first[copies]]))
    if request.columns:
        from rsdask.tree.describing.preference import preferred_order

        rows = rows[preferred_order(tree, rows, request, spare_bytes)]
    ranked = rows.astype(keeper.dtype)
    if not len(ranked):
        return keeper
    # Among exact copies the best one competes, with the first one's neighbours.
    originals, best = places_in(ranked, listed.first[ranked]), np.arange(len(ranked))
    np.minimum.at(best, originals, best.copy())
    a, b, crowded = (best[places_in(ranked, some)] for some in (listed.a, listed.b, listed.crowded))
    found = keepers_by_pairs(len(ranked), a, b)
    if len(distinct(crowded)) > 1:
        part = first_joined(len(ranked), a, b)
        members = np.flatnonzero(np.isin(part, part[crowded]))
        space, values = tree.distance_space(), _take(tree, ranked[members], spare_bytes)
        part, is_crowded = np.searchsorted(members, part[members]), np.isin(members, crowded)
        found[members] = members[keepers_by_distance(space, values, part, is_crowded, length)]
    keeper[ranked] = ranked[found[best[originals]]]
    return keeper


def _take(tree: Tree, rows: np.ndarray, spare_bytes: int) -> Any:
    """These rows, in the given order."""
    needed = 16 * len(rows) * (tree.taken_width + 4)
    _require_memory(needed, spare_bytes, f"{len(rows):,} rows may have unlisted neighbours")
    log.info("Comparing %s rows that may have more duplicates than their stored neighbours", f"{len(rows):,}")
    return tree.distance_space().take(rows)


def _sampled_recall(session: Session, tree: Tree, keep: np.ndarray, length: float) -> float | None:
    """Some kept rows are compared with all kept rows. Of each pair that is too close, one should have gone."""
    if "recall_rows" not in tree.run.level_record(1):
        log.info("The neighbours were found exactly, so no pair is missed")
        return 1.0
    kept = np.flatnonzero(keep)
    count = min(len(kept), int(np.clip(_RECALL_PAIRS // len(kept), *_RECALL_ROWS)))
    sample = np.sort(np.random.default_rng(0).choice(kept, count, replace=False))
    try:
        asked = tree.distance_space(), sample, tree.distance_space().take(sample), length
        tasks = [(*asked, kept[start:stop]) for start, stop in row_ranges(len(kept), BATCH_ROWS // 4)]
        # The tasks fill the cores already.
        with threadpool_limits(1, "blas"):
            n_close = int(np.any(session.compute("recall", _have_duplicates, tasks), axis=0).sum())
    except InputError as error:
        log.warning("The recall was not sampled. %s", error)
        return None
    n_dropped, n_missed = len(keep) - len(kept), n_close / 2 * len(kept) / count
    recall = n_dropped / (n_dropped + n_missed) if n_missed else 1.0
    log.info("Sampled recall: %.4f; %d of %d kept rows have another within the distance", recall, n_close, count)
    return recall


def _have_duplicates(
    space: DistanceQueries, sample: np.ndarray, values: Any, length: float, rows: np.ndarray
) -> np.ndarray:
    """For each sampled row, whether another among `rows` is within the distance."""
    found = np.zeros(len(sample), bool)
    for low, high in row_ranges(len(rows), 8 * _TILE_ROWS):
        stored = space.take(rows[low:high])
        # In tiles that stay in the cache.
        for start, stop in row_ranges(high - low, _TILE_ROWS):
            a, b = np.nonzero(space.between(values, stored[start:stop]) <= length)
            found[a[sample[a] != rows[low + start + b]]] = True
    return found
