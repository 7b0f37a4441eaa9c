"""What a report takes from the stored rows: the views of its map, and a representative for each listed cluster."""

import logging
from dataclasses import dataclass

import numpy as np

from rsdask.errors import InputError
from rsdask.options import COORDINATE_METRICS
from rsdask.report.outline import Outline
from rsdask.report.projection import View, coordinate_views, tree_view
from rsdask.tree.stored import Tree
from rsdask.tree.summaries import summarise_many

log = logging.getLogger(__name__)

_MOST_POINTS = 2_000
# The page holds a label for each point at each level.
_MOST_LABELS = 100_000
_MOST_VALUES = 30_000_000
# Exact representatives cost rows x (features + overhead) x cuts; this much takes a few seconds.
EXACT_WORK = 2_000_000_000
_ROW_OVERHEAD = 30
_FEWEST_CANDIDATES, _MOST_CANDIDATES = 4, 2_000


@dataclass(frozen=True)
class Findings:
    """representatives : input positions, for each tier. estimated : whether they come from samples of the clusters."""

    views: list[View]
    representatives: list[np.ndarray]
    estimated: bool


def choose_sample(tree: Tree) -> np.ndarray:
    """Ascending rows; the same for the same tree."""
    width = 1 if tree.space().is_sparse else tree.source["n_features"] or 1
    count = min(tree.n_rows, _MOST_POINTS, _MOST_LABELS // len(tree.counts), max(100, _MOST_VALUES // width))
    return np.sort(np.random.default_rng(0).choice(tree.n_rows, count, replace=False))


def look_at_rows(tree: Tree, outline: Outline, sample: np.ndarray) -> Findings:
    reason, views = "The input has no coordinates", None
    if tree.source["n_features"] is not None:
        candidates = _candidates(tree, outline)
        wanted = np.unique(np.concatenate([sample, *(rows for tier in candidates for rows in tier)]))
        try:
            points = tree.space().coordinates(wanted)
        except InputError:
            reason = "The input is gone or has changed"
            log.warning("%s, so the map shows only how the clusters nest", reason)
        else:
            views = coordinate_views(points[np.searchsorted(wanted, sample)])
            if candidates:
                central = [[_most_central(rows, wanted, points) for rows in tier] for tier in candidates]
                return Findings(views, [tree.positions(np.array(rows)) for rows in central], estimated=True)
    views = views or [tree_view([tier.sample_labels for tier in outline.tiers], reason)]
    # The one tier without a level is the suggested cut, which is also what no level asks for.
    summaries = summarise_many(tree, [tree.cut(tier.level).only(tier.listed) for tier in outline.tiers])
    return Findings(views, [summary.representatives for summary in summaries], estimated=False)


def _candidates(tree: Tree, outline: Outline) -> list[list[np.ndarray]]:
    """Some rows of each listed cluster of each tier; none if all rows can be weighed in good time."""
    width, n_tiers = (tree.source["n_features"] or 0) + _ROW_OVERHEAD, len(outline.tiers)
    has_centroids = tree.options["metric"] in COORDINATE_METRICS and not tree.space().is_sparse
    if not has_centroids or tree.n_rows * width * n_tiers <= EXACT_WORK:
        return []
    shares = [_MOST_VALUES // (width * n_tiers * len(tier.listed)) for tier in outline.tiers]
    counts = np.clip(shares, _FEWEST_CANDIDATES, _MOST_CANDIDATES).tolist()
    return [outline.members(tier, count) for tier, count in zip(outline.tiers, counts, strict=True)]


def _most_central(rows: np.ndarray, wanted: np.ndarray, points: np.ndarray) -> int:
    own = points[np.searchsorted(wanted, rows)]
    return int(rows[np.square(own - own.mean(axis=0, dtype=np.float64)).sum(axis=1).argmin()])
