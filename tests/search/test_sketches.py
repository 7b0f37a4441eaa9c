import numpy as np
import pytest
from scipy.spatial.distance import cdist

from rsdask.search import engines, sketches
from rsdask.search.effort import EFFORT
from rsdask.search.engines import Request, search_block

N_ROWS, WIDTH, K = 3000, 256, 10


def flat(rank, noise=0.05):
    rng = np.random.default_rng(rank)
    return rng.normal(size=(N_ROWS, rank)) @ rng.normal(size=(rank, WIDTH)) + rng.normal(0, noise, (N_ROWS, WIDTH))


def nearest(queries, rows, k):
    return np.argsort(cdist(rows[queries], rows), axis=1, kind="stable")[:, 1 : k + 1]


def fitted(rows, n_compared=20_000, effort="normal", room=10**9):
    sample = np.arange(0, N_ROWS, 6)
    pairs = np.column_stack([sample, nearest(sample, rows, K)])
    return sketches.fit_sketch(rows, pairs, n_compared, EFFORT[effort], room, np.random.default_rng(0), 2)


@pytest.fixture
def used(monkeypatch):
    """The sketches of searches, which are told that each row is compared with many."""
    found = []

    def fit(points, pairs, _, *rest):
        found.append(sketches.fit_sketch(points, pairs, 20_000, *rest))
        return found[-1]

    monkeypatch.setattr(engines, "fit_sketch", fit)
    return found


@pytest.mark.parametrize(("rank", "n_axes"), [(12, 32), (56, 64), (256, None)])
def test_the_sample_chooses_the_width(rank, n_axes):
    sketch = fitted(rows := flat(rank))
    assert (sketch and sketch.rows.shape[1]) == n_axes
    if sketch:
        others = np.arange(1, N_ROWS, 6)
        listed = nearest(others, sketch.rows, sketch.length)
        assert (nearest(others, rows, K)[:, :, None] == listed[:, None]).any(axis=2).mean() > 0.95


def test_spread_outside_the_axes_lengthens_the_shortlist():
    assert fitted(flat(40) + flat(200) / 4).length > fitted(flat(40)).length


@pytest.mark.parametrize("reason", [{"n_compared": 500}, {"effort": "high"}, {"room": 200 * N_ROWS}])
def test_no_sketch_is_made_where_it_cannot_pay_or_fit(reason):
    assert fitted(flat(12), **reason) is None


@pytest.mark.parametrize(
    "change",
    [
        lambda rows: rows.astype(np.float32),
        lambda rows: (128 + 6 * rows).clip(0, 255).astype(np.uint8),
        lambda rows: (rows + 1e4).astype(np.float32),
        lambda rows: rows * 1e-100,
        lambda rows: np.vstack([rows[1:], np.full(WIDTH, 1e30)]),
    ],
    ids=["float32", "bytes", "offset", "tiny", "outlier"],
)
def test_a_search_by_a_sketch_keeps_its_recall_and_gives_true_distances(used, change):
    rows, ids = change(flat(12)), np.arange(N_ROWS)
    lists, _ = search_block(rows, ids, Request(K, 0, "cells"))
    assert used[0].rows.shape[1] == 32
    squares = cdist(rows[:-1], rows, "sqeuclidean") + np.where(ids[:-1, None] == ids, np.inf, 0)
    assert lists.squared[:-1] == pytest.approx(np.take_along_axis(squares, lists.neighbours[:-1], 1), rel=1e-12, abs=0)
    assert np.mean(lists.squared[:-1, 0] <= squares.min(axis=1) * (1 + 1e-12)) >= 0.98
    assert np.array_equal(search_block(rows, ids, Request(K, 0, "cells", threads=2))[0].neighbours, lists.neighbours)


def test_rows_that_differ_only_outside_the_axes_are_told_apart(used):
    rows, rng = flat(12), np.random.default_rng(0)
    axes = np.linalg.svd(rows, full_matrices=False).Vh
    rows[:60] = rows[0] + rng.normal(0, 1e-4, (60, 100)) @ axes[-100:]
    lists, _ = search_block(rows, np.arange(N_ROWS), Request(K, 0, "cells", calibration_rows=30))
    assert used[0] is not None
    assert np.array_equal(lists.neighbours[:60], nearest(np.arange(60), rows, K))
