"""Generated shapes that trouble clustering methods: rings, moons, unequal sizes and densities, noise bridges."""

from collections.abc import Sequence

import numpy as np
from sklearn.datasets import make_moons

from benchmarks.datasets import Labelled, labelled

Parts = list[np.ndarray]
Points = Sequence[Sequence[float]] | np.ndarray


def _blobs(rng: np.random.Generator, centres: Points, sizes: Sequence[int], spreads: Sequence[float]) -> Parts:
    return [
        rng.normal(centre, spread, (size, len(centre)))
        for centre, size, spread in zip(centres, sizes, spreads, strict=True)
    ]


def _polar(rng: np.random.Generator, radius: float | np.ndarray, angle: np.ndarray, noise: float) -> np.ndarray:
    return rng.normal(np.column_stack([radius * np.cos(angle), radius * np.sin(angle)]), noise)


def rings(rng: np.random.Generator) -> Parts:
    return [_polar(rng, radius, rng.uniform(0, 2 * np.pi, 400 * radius), 0.1) for radius in (1, 2, 3)]


def moons(rng: np.random.Generator) -> Parts:
    rows, classes = make_moons(1500, noise=0.09, random_state=int(rng.integers(2**31)))
    return [rows[classes == 0], rows[classes == 1]]


def spirals(rng: np.random.Generator) -> Parts:
    turns = [np.sqrt(rng.uniform(1, 64, 600)) for _ in range(3)]
    return [_polar(rng, turn, turn + arm * 2 * np.pi / 3, 0.12) for arm, turn in enumerate(turns)]


def unequal_sizes(rng: np.random.Generator) -> Parts:
    return _blobs(rng, [(0, 0), (7, 0), (0, 7), (7, 7), (-6, 4)], [1500, 500, 150, 60, 30], [1.2, 1, 0.7, 0.5, 0.4])


def unequal_densities(rng: np.random.Generator) -> Parts:
    return _blobs(rng, [(0, 0), (1.5, 0), (6, 3), (-3, 6)], [400] * 4, [0.15, 0.3, 1.6, 1])


def noise_bridges(rng: np.random.Generator) -> Parts:
    """Three blobs in a row; each owns the nearer half of a thin bridge to the next."""
    parts = _blobs(rng, [(0, 0), (8, 0), (16, 0)], [500] * 3, [1] * 3)
    bridge = np.column_stack([rng.uniform(0, 16, 160), rng.normal(0, 0.1, 160)])
    owner = np.rint(bridge[:, 0] / 8)
    return [np.vstack([part, bridge[owner == index]]) for index, part in enumerate(parts)]


def stripes(rng: np.random.Generator) -> Parts:
    return [rng.normal((0, 2 * stripe), (3, 0.33), (500, 2)) for stripe in range(4)]


def touching_blobs(rng: np.random.Generator) -> Parts:
    return _blobs(rng, [(4 * x, 4 * y) for x in range(5) for y in range(4)], [120] * 20, [0.9] * 20)


def stray_island(rng: np.random.Generator) -> Parts:
    """Four touching classes, of which the first has a small, well separated satellite."""
    centres = np.vstack([4.5 * np.eye(4, 8) / np.sqrt(2), 12 * np.eye(1, 8)])
    first, *others, island = _blobs(rng, centres, [600] * 4 + [20], [1] * 4 + [0.3])
    return [np.vstack([first, island]), *others]


def wide_blobs(rng: np.random.Generator) -> Parts:
    """Twelve classes of unequal size in 50 dimensions."""
    return _blobs(rng, rng.normal(0, 0.7, (12, 50)), rng.integers(40, 400, 12).tolist(), [1] * 12)


SHAPES = (
    rings,
    moons,
    spirals,
    unequal_sizes,
    unequal_densities,
    noise_bridges,
    stripes,
    touching_blobs,
    stray_island,
    wide_blobs,
)


def shapes(seed: int = 0) -> list[Labelled]:
    sets = []
    for shape in SHAPES:
        rng = np.random.default_rng(seed)
        parts = shape(rng)
        classes = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        order = rng.permutation(len(classes))
        sets.append(labelled(shape.__name__.replace("_", " "), np.vstack(parts)[order], classes[order]))
    return sets
