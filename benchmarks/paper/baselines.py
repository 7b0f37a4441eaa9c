"""The paper's four baselines. Each takes rows and numbers of clusters, and returns labellings."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.spatial.distance import cdist, pdist, squareform
from sklearn.cluster import AffinityPropagation
from sklearn.exceptions import ConvergenceWarning

Baseline = Callable[[np.ndarray, Sequence[int]], list[np.ndarray]]

CURE_POINTS = 10
CURE_SHRINK = 0.3
PEAK_NEIGHBOURS = 0.02
AFFINITY_ROWS = 1000
AFFINITY_PREFERENCES = (1, 2, 4, 8, 16, 32, 64)  # multiples of the median similarity


def group_average(rows: np.ndarray, counts: Sequence[int]) -> list[np.ndarray]:
    return list(cut_tree(linkage(rows, "average"), n_clusters=counts).T)


def density_peaks(rows: np.ndarray, counts: Sequence[int]) -> list[np.ndarray]:
    """The centres are the K rows with the largest density times distance to a denser row."""
    from pydpc import Cluster, core

    peaks = Cluster(np.ascontiguousarray(rows, np.float64), fraction=PEAK_NEIGHBOURS, autoplot=False)
    score = peaks.density * peaks.delta
    score[peaks.order[0]] = np.inf
    ranked = np.argsort(-score, kind="stable").astype(np.intc)
    return [core.get_membership(ranked[:count], peaks.order, peaks.neighbour) for count in counts]


def affinity_model(rows: np.ndarray, preference: float | None = None) -> AffinityPropagation:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return AffinityPropagation(damping=0.9, max_iter=500, preference=preference, random_state=0).fit(rows)


def affinity_propagation(rows: np.ndarray, counts: Sequence[int]) -> list[np.ndarray]:
    """K cannot be set, so the preference is swept. Exemplars of a large set come from a sample."""
    sample = rows[np.random.default_rng(0).permutation(len(rows))[:AFFINITY_ROWS]]
    median = -np.median(pdist(sample, "sqeuclidean"))
    models = [affinity_model(sample, multiple * median) for multiple in AFFINITY_PREFERENCES]
    converged = [model for model in models if model.n_iter_ < model.max_iter]
    return [model.predict(rows) for model in converged if len(model.cluster_centers_) in counts]


def scattered_points(members: np.ndarray) -> np.ndarray:
    """CURE's representatives: well-scattered members, drawn in toward the mean."""
    mean = members.mean(axis=0)
    chosen = [int(cdist([mean], members).argmax())]
    gap = np.full(len(members), np.inf)
    while len(chosen) < CURE_POINTS:
        gap = np.minimum(gap, cdist(members[chosen[-1:]], members)[0])
        if gap.max() == 0:
            break
        chosen.append(int(gap.argmax()))
    return members[chosen] + CURE_SHRINK * (mean - members[chosen])


def cure(rows: np.ndarray, counts: Sequence[int]) -> list[np.ndarray]:
    """CURE without sampling or outlier removal. pyclustering's version needs a whole run for each K."""
    labels = np.arange(len(rows))
    # A cluster has no more representatives than members, so they are kept in its members' places.
    points, in_use = rows.astype(np.float64), np.ones(len(rows), bool)
    between = squareform(pdist(points))
    np.fill_diagonal(between, np.inf)
    nearest, gap = between.argmin(axis=1), between.min(axis=1)
    cuts = {len(rows): labels.copy()}
    for count in range(len(rows) - 1, min(counts) - 1, -1):
        kept = gap.argmin()
        gone = nearest[kept]
        labels[labels == gone] = kept
        members = np.flatnonzero(labels == kept)
        scattered = scattered_points(rows[members])
        in_use[members] = np.arange(len(members)) < len(scattered)
        points[members[: len(scattered)]] = scattered

        to_merged = np.full(len(rows), np.inf)
        np.minimum.at(to_merged, labels[in_use], cdist(scattered, points[in_use]).min(axis=0))
        to_merged[kept] = np.inf
        between[kept] = between[:, kept] = to_merged
        between[gone] = between[:, gone] = np.inf
        stale = (nearest == kept) | (nearest == gone) | (to_merged < gap)
        stale[[kept, gone]] = True
        nearest[stale], gap[stale] = between[stale].argmin(axis=1), between[stale].min(axis=1)
        if count in counts:
            cuts[count] = labels.copy()
    return [cuts[count] for count in counts]


BASELINES: dict[str, Baseline] = {
    "group average": group_average,
    "CURE": cure,
    "affinity propagation": affinity_propagation,
    "density peaks": density_peaks,
}
