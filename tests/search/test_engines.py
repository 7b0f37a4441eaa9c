import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from rsdask.search import cells, codes, engines, tiles
from rsdask.search.byte_products import byte_instructions
from rsdask.search.engines import Request, search_block
from rsdask.search.frame import Frame
from rsdask.search.lists import empty_lists, squared_distance
from rsdask.search.routing import Router, fit_router
from tests import oracle

needs_bytes = pytest.mark.skipif(not byte_instructions(), reason="8-bit products need AVX2 or a dot product")


def awkward(name, width, n_rows=400):
    rng = np.random.default_rng(width)
    rows = rng.standard_normal((n_rows, width))
    return {
        "normal": rows,
        "ties": rng.integers(0, 3, rows.shape).astype(np.uint8),
        "offset": (rows + 1e6).astype(np.float32),
        "huge": (rows * 1e20).astype(np.float32),
        "tiny": (rows * 1e-20).astype(np.float32),
        "outlier": np.vstack([rows, np.full(width, 1e7)]),
        "tight clusters": rows * 1e-6 + 1e3 * rng.standard_normal((4, width))[rng.integers(0, 4, n_rows)],
        "heavy tails": rng.standard_cauchy(rows.shape),
    }[name]


SHAPES = ["normal", "ties", "offset", "huge", "tiny", "outlier", "tight clusters", "heavy tails"]


@pytest.fixture(params=["float32", pytest.param("8-bit", marks=needs_bytes)])
def products(request, monkeypatch):
    monkeypatch.setattr(codes, "_LEAST_WORK", 0 if request.param == "8-bit" else np.inf)
    monkeypatch.setattr(tiles, "_MOST_TILE_ROWS", 192)


def assert_exact(points, k):
    ids = 3 * np.arange(len(points)) + 1
    lists, _ = search_block(points, ids, Request(k, 7, "exact", threads=2))
    assert lists.neighbours.tolist() == oracle.neighbour_lists(points, k, 7, ids)


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize(("width", "k"), [(1, 1), (3, 4), (8, 1)])
def test_the_tree_equals_the_oracle(name, width, k):
    assert_exact(awkward(name, width), k)


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize(("width", "k"), [(9, 1), (37, 5)])
def test_tiles_equal_the_oracle(products, name, width, k):
    assert_exact(awkward(name, width), k)


@pytest.mark.parametrize("dtype", [np.uint8, np.int8])
def test_bytes_give_the_distance_that_floats_give(dtype):
    rows = np.random.default_rng(0).choice([np.iinfo(dtype).min, 3, np.iinfo(dtype).max], (9, 53)).astype(dtype)
    assert [squared_distance(rows, 0, rows, row) for row in range(9)] == ((rows - 1.0 * rows[0]) ** 2).sum(1).tolist()


def test_the_distance_is_symmetric_and_the_same_for_any_dtype():
    narrow = awkward("normal", 53).astype(np.float32)
    wide = narrow.astype(np.float64)
    for row in range(1, 50):
        assert squared_distance(narrow, 0, narrow, row) == squared_distance(wide, row, wide, 0)
        assert squared_distance(wide, 0, wide, row) == pytest.approx(((wide[0] - wide[row]) ** 2).sum(), rel=1e-14)


@needs_bytes
@pytest.mark.parametrize("name", SHAPES)
def test_codes_give_a_lower_bound_on_every_distance(name):
    points = awkward(name, 21)[-70:]
    frame = Frame.around(points)
    coded = codes.encode(frame, points)
    panels = codes.pack(coded, np.arange(70))
    strip, found = codes.strip_buffers(coded, 70)
    codes.multiply_strip(coded, np.arange(20), panels, strip, found)
    floors = coded.terms[:, codes.FLOOR]
    lower = floors[:20, None] + floors - 2 * found[:20, :70]
    assert (lower <= oracle.squared_distances(points)[:20] * frame.gain**2).all()
    values = coded.words.view(np.int8) * coded.terms[:, [codes.SCALE]].astype(np.float64)
    assert found[:20, :70] == pytest.approx(
        values[:20] @ values.T, rel=1e-5, abs=1e-9 * float(np.abs(found[:20]).max())
    )


@pytest.mark.parametrize("angular", [False, True])
def test_routing_equals_sorting_the_margins(angular):
    points, everyone = awkward("normal", 12), np.arange(400)
    frame = Frame.around(points)
    centroids = frame.project(awkward("heavy tails", 12)[:40].clip(-2, 2))
    centroids /= np.linalg.norm(centroids, axis=1, keepdims=True) if angular else 1
    router = Router(frame, centroids, np.arange(40, dtype=np.int32), angular).grouped(np.arange(40) % 13)
    homes, counts, others = router.route(points, everyone, 0.3, 3)
    expected = [[at for at in np.argsort(row)[:4] if row[at] <= 0.3] for row in router.margins(points, everyone)]
    assert [[home, *rest] for home, rest in zip(homes, np.split(others, counts.cumsum()[:-1]), strict=True)] == expected
    assert set(counts) == {0, 1, 2, 3}


@pytest.mark.parametrize("angular", [False, True])
def test_margins_to_borders_are_distances_to_the_bisecting_planes(angular):
    points, everyone = awkward("normal", 12), np.arange(400)
    template = Router(Frame.around(points), np.empty(0), np.empty(0), angular)
    router = replace(fit_router(points, everyone, 70, template=template)[0], by_borders=True)
    rows, centroids = router.frame.project(points).astype(float), router.centroids.astype(float)
    homes, counts, others = router.route(points, everyone, 0.3, 69)
    margins, probes = router.margins(points, everyone), np.split(others, counts.cumsum()[:-1])
    for row, home, found, probed in zip(rows, centroids[homes], margins, probes, strict=True):
        normals = (home - centroids) / np.linalg.norm(home - centroids, axis=1, keepdims=True).clip(1e-9)
        distances = ((row - (home + centroids) / 2) * normals).sum(axis=1)
        if (unit := row @ home if angular else np.linalg.norm(row - home) / 2) > 0.01:
            assert found == pytest.approx(distances / unit, rel=0.01, abs=1e-4)
            assert set(probed) == set(np.flatnonzero((found > 0) & (found <= 0.3)))
    assert 0.3 < counts.mean() < 30


def subspaces(n_rows, rank, n_classes):
    rng = np.random.default_rng(0)
    parts = [rng.normal(size=(n_rows // n_classes, rank)) @ rng.normal(size=(rank, 48)) for _ in range(n_classes)]
    return rng.permutation(np.vstack(parts)).astype(np.float32)


def recall(points, lists):
    truth = empty_lists(lists.ids, 1, 0)
    tiles.search_exactly(points, truth)
    return np.mean(lists.squared[:, 0] == truth.squared[:, 0])


@pytest.mark.parametrize(("rank", "n_classes"), [(1, 1), (3, 1), (10, 8)])
def test_cells_reach_their_recall_whatever_the_threads(products, rank, n_classes):
    points = subspaces(8000, rank, n_classes)
    one, two = (search_block(points, np.arange(8000), Request(3, 0, "cells", threads=n))[0] for n in (1, 2))
    assert np.array_equal(one.neighbours, two.neighbours)
    assert recall(points, one) >= 0.985


def probing_every_cell(points, k, threads):
    router, _ = fit_router(points, np.random.default_rng(0).permutation(len(points)), 5)
    lists = empty_lists(np.arange(len(points)), k, 7)
    cells.search_by_cells(points, lists, cells.CellPlan(router, 1e30, len(points), True), threads)
    return lists


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize(("width", "k"), [(9, 1), (150, 15)])
def test_shortlists_lose_next_to_nothing_however_awkward_the_rows(monkeypatch, name, width, k):
    monkeypatch.setattr(tiles, "_MOST_TILE_ROWS", 64)
    points = awkward(name, width)
    one, two = (probing_every_cell(points, k, threads) for threads in (1, 2))
    assert np.array_equal(one.neighbours, two.neighbours)
    squared = oracle.squared_distances(points)
    assert one.squared == pytest.approx(np.take_along_axis(squared, one.neighbours, 1), rel=1e-12, abs=0)
    np.fill_diagonal(squared, np.inf)
    true = np.sort(squared)[:, :k] * (1 + 1e-12)
    assert np.mean(one.squared[:, 0] <= true[:, 0]) >= 0.995
    assert np.mean(one.squared <= true[:, -1:]) >= 0.99
    # Each pair was offered to both ends, without which links could close a long cycle.
    listed = (one.neighbours[one.neighbours] == one.ids[:, None, None]).any(axis=2)
    assert (listed | (one.squared >= one.squared[one.neighbours, -1])).all()


def test_near_copies_that_codes_cannot_tell_apart_are_searched_exactly():
    rng = np.random.default_rng(0)
    points = rng.standard_normal((20, 40)).repeat(50, axis=0) + 1e-4 * rng.standard_normal((1000, 40))
    assert probing_every_cell(points, 3, 1).neighbours.tolist() == oracle.neighbour_lists(points, 3, 7, np.arange(1000))


@pytest.mark.parametrize("k", [1, 15])
def test_cells_stay_within_the_planned_memory(k):
    points = subspaces(60_000, 6, 8)
    # Once untraced, since compiling takes memory too.
    search_block(points, np.arange(len(points)), Request(k, 0, "cells"))
    tracemalloc.start()
    search_block(points, np.arange(len(points)), Request(k, 0, "cells"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # A third of the fixed allowance, which would otherwise hide the rows' share.
    assert (
        points.nbytes + peak <= len(points) * engines.costs.row_bytes("cells", 48, 4, k) + engines.costs.FIXED_BYTES / 3
    )


def test_auto_takes_pynndescent_where_it_is_cheaper_and_only_if_it_is_good_enough(monkeypatch):
    monkeypatch.setattr(engines.costs, "is_small", lambda *_: False)
    monkeypatch.setattr(engines.costs, "descent_work", lambda *_: 0)
    easy, hard = subspaces(3000, 4, 2), np.random.default_rng(0).standard_normal((6000, 200), np.float32)
    assert search_block(easy, np.arange(3000), Request(1, 0))[1] == "pynndescent"
    assert search_block(easy, np.arange(3000), Request(1, 0, task_bytes=10**8))[1] != "pynndescent"
    lists, engine = search_block(hard, np.arange(6000), Request(1, 0))
    assert (engine, recall(hard, lists)) == ("exact", 1)
