"""Two-dimensional views of a sample of rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

View = dict[str, Any]

_GRID = 2_000
_TSNE_COMPONENTS = 40
_FEWEST_FOR_TSNE = 20
_TSNE_NOTE = "t-SNE keeps neighbours together; gaps and areas mean little."


def coordinate_views(points: Any) -> list[View]:
    """points : shape (n, n_features), a NumPy array or a SciPy CSR array."""
    if sparse.issparse(points):
        points = points[:, np.unique(points.indices)].astype(np.float64)
        points = points.toarray() if min(points.shape) <= 2 * _TSNE_COMPONENTS else points
    if not sparse.issparse(points):
        points = points - points[0].astype(np.float64)
    largest = abs(points).max() if points.size else 0
    if points.shape[1] <= 2 or not largest:
        return [_view("Coordinates", "The coordinates as clustered.", points)]

    from sklearn.decomposition import PCA

    analysis = PCA(min(_TSNE_COMPONENTS, *points.shape), random_state=0)
    with threadpool_limits(1), np.errstate(invalid="ignore", divide="ignore"):  # sparse rows may all be equal
        components = analysis.fit_transform(points / largest)
    kept = analysis.explained_variance_ratio_[:2].sum()
    flat = _view("PCA", f"The first two principal components hold {kept:.0%} of the variance.", components)
    if len(np.unique(components.round(9), axis=0)) < _FEWEST_FOR_TSNE:
        return [flat]
    return [_view("t-SNE", _TSNE_NOTE, _tsne(components)), flat]


def tree_view(labels: Sequence[np.ndarray], reason: str) -> View:
    """Nested discs, for rows without coordinates. labels : each sampled row's cluster at each cut, coarsest first."""
    n_points = len(labels[0])
    places, radii, group = np.zeros(n_points, complex), np.ones(n_points), np.arange(n_points)
    for coarser in reversed(labels):
        _, coarser = np.unique(coarser, return_inverse=True)
        parent = np.empty(len(radii), np.int64)
        parent[group] = coarser
        offsets, outer = np.empty(len(radii), complex), np.empty(coarser.max() + 1)
        for cluster in range(len(outer)):
            children = np.flatnonzero(parent == cluster)
            offsets[children], outer[cluster] = _pack_discs(radii[children])
        places, radii, group = places + offsets[group], outer, coarser
    note = f"{reason}, so the layout shows only how the clusters nest."
    return _view("Tree", note, np.column_stack([places.real, places.imag]))


def _pack_discs(radii: np.ndarray) -> tuple[np.ndarray, float]:
    """Centres as complex numbers, and the radius around them all. Each disc takes the innermost free spot."""
    if len(radii) == 1:
        return np.zeros(1, complex), float(radii[0])
    order = np.argsort(-radii, kind="stable")
    steps = np.arange(40 * len(radii) + 400)
    reach = 2 * np.sqrt(np.square(radii).sum()) + radii.max()
    spots = reach * np.sqrt(steps / len(steps)) * np.exp(1j * steps * np.pi * (3 - np.sqrt(5)))
    room, centres = np.full(len(spots), np.inf), np.empty(len(radii), complex)
    for disc in order:
        centres[disc] = spots[np.argmax(np.minimum(room, radii[disc]))]
        room = np.minimum(room, np.abs(spots - centres[disc]) - radii[disc])
    for axis in (1, 1j):
        along = (centres / axis).real
        centres -= axis * ((along + radii).max() + (along - radii).min()) / 2
    return centres, float((np.abs(centres) + radii).max())


def _tsne(points: np.ndarray) -> np.ndarray:
    from sklearn.manifold import TSNE

    embedding = TSNE(perplexity=min(20, len(points) / 4), max_iter=400, angle=0.8, random_state=0)
    # More threads gain little on so few points, and spin for many seconds when the machine is busy.
    with threadpool_limits(1):
        return embedding.fit_transform(points)


def _view(name: str, note: str, places: np.ndarray) -> View:
    """Whole numbers from 0, on one scale for both axes."""
    places = np.pad(places[:, :2], ((0, 0), (0, max(0, 2 - places.shape[1]))))
    places = places - places.min(axis=0)
    x, y = np.rint(places * (_GRID / (places.max() or 1))).astype(int).T.tolist()
    return {"name": name, "note": note, "x": x, "y": y}
