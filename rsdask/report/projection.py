"""Two-dimensional views of a sample of rows."""

from typing import Any

import numpy as np
from scipy import sparse

from rsdask.core.compiled import lean_kernel
from rsdask.store.arrays import row_ranges
from rsdask.tree.describing.sample import NEIGHBOURS, OutlineSample, weights_by_rank

View = dict[str, Any]

_GRID = 30_000
_COMPONENTS, _FITTED_ROWS = 128, 5_000
_FEWEST_FOR_LAYOUT = 20
_MOST_SEARCHED_EXACTLY, _BLOCK_ROWS = 15_000, 128
_MOST_DISCS, _DISC_RATIO = 1_024, 4
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
# Edges are pulled this many times in all, within these bounds on the rounds.
_PULLS, _FEWEST_ROUNDS, _MOST_ROUNDS = 12_000_000, 50, 400
_PUSHES, _GRAVITY = 5, 0.002
# A network has many edges between its communities, which come apart only under a stronger pull.
_STRENGTH, _NETWORK_STRENGTH = 1.0, 3.0
_LAYOUT_NOTE = "Neighbours lie together; gaps and areas mean little."


def map_views(sample: OutlineSample, points: np.ndarray | None) -> list[View]:
    """The best view first."""
    if points is not None and (points.shape[1] <= 2 or not points.any()):
        return [_view("Coordinates", "The coordinates as clustered.", points)]
    discs = _nested_discs(sample)
    if points is None:
        views, graph = [_view("Tree", "The layout shows only how the clusters nest.", discs)], sample.edges
    else:
        components, kept = _principal_components(points)
        views = [_view("PCA", f"The first two principal components hold {kept:.0%} of the variance.", components)]
        few = len(np.unique(components[:: len(points) // 1000 + 1, :3], axis=0)) < _FEWEST_FOR_LAYOUT
        graph = None if few else sample.edges
        if graph is None and not few:
            graph = _neighbour_graph(components, sample.work_bytes)
    if graph is not None and graph.nnz and len(sample) >= _FEWEST_FOR_LAYOUT:
        strength = _NETWORK_STRENGTH if "n_edges" in sample.tree.source else _STRENGTH
        views.insert(0, _view("Neighbours", _LAYOUT_NOTE, _layout(graph, discs, strength)))
    return views


def _principal_components(points: np.ndarray) -> tuple[np.ndarray, float]:
    """Also the share of the variance in the first two."""
    some = points[:: len(points) // _FITTED_ROWS + 1].astype(np.float64)
    mean = some.mean(axis=0)
    variances, axes = np.linalg.eigh((some - mean).T @ (some - mean))
    axes = axes[:, ::-1][:, :_COMPONENTS].astype(np.float32)
    return points @ axes - (mean @ axes).astype(np.float32), float(variances[-2:].sum() / (variances.sum() or 1))


def _neighbour_graph(points: np.ndarray, work_bytes: int) -> sparse.csr_array:
    n_rows, k = len(points), min(NEIGHBOURS, len(points) // 4)
    if n_rows <= _MOST_SEARCHED_EXACTLY:
        # The engines' kernels could take longer to compile than this takes to run.
        halves, neighbours = np.square(points).sum(axis=1) / 2, np.empty((n_rows, k), np.int64)
        for start, stop in row_ranges(n_rows, _BLOCK_ROWS):
            gaps = halves - points[start:stop] @ points.T
            gaps[np.arange(stop - start), np.arange(start, stop)] = np.inf
            nearest = np.argpartition(gaps, k, axis=1)[:, :k]
            neighbours[start:stop] = np.take_along_axis(nearest, np.take_along_axis(gaps, nearest, 1).argsort(), 1)
    else:
        from rsdask.search.engines import SearchRequest, search_block

        request = SearchRequest(k, seed=0, search="cells", effort="low", task_bytes=work_bytes)
        neighbours = search_block(points, np.arange(n_rows), request)[0].neighbours
    return weights_by_rank(neighbours)


def _layout(graph: sparse.csr_array, start: np.ndarray, strength: float) -> np.ndarray:
    """By forces like UMAP's. Starting from the tree keeps relatives together, and saves most of the rounds."""
    n_rows, edges = len(start), graph.tocoo()
    totals = np.bincount(edges.row, edges.data, n_rows)
    chances = np.minimum(1, 4 * edges.data / totals[edges.row])
    # Each row is also tied to the next in the tree, or parts without edges between them would drift apart.
    rows = np.arange(n_rows)
    heads, tails = np.concatenate([edges.row, rows]), np.concatenate([edges.col, np.abs(rows - 1)])
    chances = np.concatenate([chances, np.where(totals > 0, 0.02, 1)])
    places = (start * (15 / np.abs(start).max())).astype(np.float32, order="C")
    rounds = int(np.clip(_PULLS / chances.sum(), _FEWEST_ROUNDS, _MOST_ROUNDS))
    _relax(places, heads.astype(np.int32), tails.astype(np.int32), chances.astype(np.float32), rounds, strength)
    return places


@lean_kernel
def _relax(
    places: np.ndarray, heads: np.ndarray, tails: np.ndarray, chances: np.ndarray, rounds: int, strength: float
) -> None:
    """Each edge in turn pulls its ends together, and its head is pushed from a few random rows."""
    state = 1
    for done in range(rounds):
        rate = 1 - done / rounds
        for row in range(len(places)):
            places[row, 0] *= 1 - _GRAVITY * rate
            places[row, 1] *= 1 - _GRAVITY * rate
        for edge in range(len(heads)):
            phase = edge * 0.618034
            if int((done + 1) * chances[edge] + phase) == int(done * chances[edge] + phase):
                continue
            head, tail = heads[edge], tails[edge]
            dx, dy = places[head, 0] - places[tail, 0], places[head, 1] - places[tail, 1]
            squared = dx * dx + dy * dy
            # The pull fades at short range, which leaves room between a cluster's points.
            pull = rate * min(0.5, strength * squared / (1 + squared) ** 2)
            places[tail, 0] += pull * dx
            places[tail, 1] += pull * dy
            x, y = places[head, 0] - pull * dx, places[head, 1] - pull * dy
            push_x = push_y = 0.0
            for _ in range(_PUSHES):
                state = (state * 1664525 + 1013904223) & 0xFFFFFFFF
                other = (state * len(places)) >> 32
                dx, dy = x - places[other, 0], y - places[other, 1]
                squared = dx * dx + dy * dy
                push = (other != head) * 2 / ((0.1 + squared) * (1 + squared))
                push_x, push_y = push_x + push * dx, push_y + push * dy
            places[head, 0], places[head, 1] = x + rate * push_x, y + rate * push_y


def _nested_discs(sample: OutlineSample) -> np.ndarray:
    """Each cluster is a disc within its parent's, and the rows of the smallest lie like a sunflower's seeds."""
    outline, counts = sample.outline, [1]
    while counts[-1] * _DISC_RATIO <= min(_MOST_DISCS, outline.n_leaves / _DISC_RATIO):
        counts.append(counts[-1] * _DISC_RATIO)
    labels = [np.cumsum(outline.gaps <= count)[sample.leaves] - 1 for count in counts]
    group = labels.pop()
    ranks = np.arange(len(sample)) - np.searchsorted(group, group)
    places, radii = np.sqrt(ranks + 0.5) * np.exp(1j * ranks * _GOLDEN_ANGLE), np.sqrt(np.bincount(group)) + 1
    for coarser in reversed(labels):
        parent = np.empty(len(radii), np.int64)
        parent[group] = coarser
        offsets, outer = np.empty(len(radii), complex), np.empty(coarser.max() + 1)
        for cluster in range(len(outer)):
            children = np.flatnonzero(parent == cluster)
            offsets[children], outer[cluster] = _pack_discs(radii[children])
        places, radii, group = places + offsets[group], outer, coarser
    return np.column_stack([places.real, places.imag])


def _pack_discs(radii: np.ndarray) -> tuple[np.ndarray, float]:
    """Centres as complex numbers, and the radius around them all. Each disc takes the innermost free spot."""
    if len(radii) == 1:
        return np.zeros(1, complex), float(radii[0])
    order = np.argsort(-radii, kind="stable")
    steps = np.arange(40 * len(radii) + 400)
    reach = 2 * np.sqrt(np.square(radii).sum()) + radii.max()
    spots = reach * np.sqrt(steps / len(steps)) * np.exp(1j * steps * _GOLDEN_ANGLE)
    room, centres = np.full(len(spots), np.inf), np.empty(len(radii), complex)
    for disc in order:
        centres[disc] = spots[np.argmax(np.minimum(room, radii[disc]))]
        room = np.minimum(room, np.abs(spots - centres[disc]) - radii[disc])
    for axis in (1, 1j):
        along = (centres / axis).real
        centres -= axis * ((along + radii).max() + (along - radii).min()) / 2
    return centres, float((np.abs(centres) + radii).max())


def _view(name: str, note: str, places: np.ndarray) -> View:
    """Whole numbers from 0, on one scale for both axes."""
    places = np.pad(places[:, :2].astype(np.float64), ((0, 0), (0, max(0, 2 - places.shape[1]))))
    places = places - places.min(axis=0)
    x, y = np.rint(places * (_GRID / (places.max() or 1))).astype(int).T.tolist()
    return {"name": name, "note": note, "x": x, "y": y}
