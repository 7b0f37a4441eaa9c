import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from rsdask.search import cells, codes, engines, shortlists, tiles
from rsdask.search.block import Block, refined_codes
from rsdask.search.byte_products import byte_instructions
from rsdask.search.engines import SearchRequest, search_block
from rsdask.search.frame import Frame
from rsdask.search.lists import empty_lists, squared_distance
from rsdask.search.routing import Router, fit_router, met_share, needed_fan_outs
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
    lists = search_block(points, ids, SearchRequest(k, 7, "exact", threads=2)).lists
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
    codes.multiply_strip(coded, np.arange(20), panels, strip, found, codes.NO_DIAGONAL, 70)
    floors = coded.terms[:, codes.FLOOR]
    lower = floors[:20, None] + floors - 2 * found[:20, :70]
    assert (lower <= oracle.squared_distances(points)[:20] * frame.gain**2).all()
    values = coded.words.view(np.int8) * coded.terms[:, [codes.SCALE]].astype(np.float64)
    assert found[:20, :70] == pytest.approx(
        values[:20] @ values.T, rel=1e-5, abs=1e-9 * float(np.abs(found[:20]).max())
    )


@pytest.mark.parametrize("angular", [False, True])
@pytest.mark.parametrize(("n_cells", "count"), [(3, 5), (40, 1), (300, 24)])
def test_routing_equals_sorting_the_centroids(angular, n_cells, count):
    points = awkward("normal", 12)
    frame = Frame.around(points)
    centroids = frame.project(awkward("heavy tails", 12)[:n_cells].clip(-2, 2))
    centroids /= np.linalg.norm(centroids, axis=1, keepdims=True) if angular else 1
    squared = ((frame.project(points)[:, None] - centroids) ** 2).sum(axis=2)
    found = Router(frame, centroids, angular).nearest(points, count)
    assert np.take_along_axis(squared, found, 1) == pytest.approx(np.sort(squared)[:, :count], rel=1e-4)
    assert sorted(map(bytes, Router(frame, centroids, angular).in_a_chain().centroids)) == sorted(map(bytes, centroids))


def test_fan_outs_and_comparisons_equal_plain_counts():
    rng = np.random.default_rng(0)
    ranked = rng.random((60, 3, 12)).argsort(axis=2)[:, :, :4]
    needed = [
        [next((n for n in range(1, 5) if set(own[:n]) & set(other[:n])), np.inf) for other in others]
        for own, *others in ranked
    ]
    assert needed_fan_outs(ranked).tolist() == needed
    met = [len(set(a) & set(b)) for at, a in enumerate(ranked[:, 0]) for b in ranked[:at, 0]]
    assert met_share(ranked[:, 0]) == pytest.approx(np.mean(met))


@pytest.mark.parametrize("width", [9, 150])
def test_joins_list_the_least_estimates_among_the_rows_that_met(monkeypatch, width):
    monkeypatch.setattr(shortlists, "_TILE_BYTES", 0)
    rng, block = np.random.default_rng(0), Block.of_points(awkward("normal", width))
    groups = [(rng.permutation(400)[:size], n_new) for size, n_new in [(150, 150), (200, 70), (33, 1), (1, 1), (90, 0)]]
    found, met = shortlists.Shortlists(block, 8, 1), np.zeros((400, 400), bool)
    found.join(groups)
    found.meet_all(np.array([5, 399]))
    for members, n_new in groups:
        met[np.ix_(members[:n_new], members)] = met[np.ix_(members, members[:n_new])] = True
    met[[5, 399]] = True
    np.fill_diagonal(met, False)
    values, floors = block.high * block.codes.terms[:, [codes.SCALE]].astype(float), block.codes.terms[:, codes.NORM]
    estimates = np.where(met, floors[:, None] + floors - 2 * values @ values.T, np.inf)
    places, squared = found.rescored(np.arange(400))
    listed = np.where(places >= 0, np.take_along_axis(estimates, places, 1), np.inf)
    assert np.allclose(listed, np.sort(estimates)[:, :8], rtol=1e-5)
    true = np.take_along_axis(oracle.squared_distances(block.points), places, 1)
    assert np.allclose(squared[places >= 0], true[places >= 0], rtol=1e-12)


@pytest.mark.parametrize("low_bits", [4, 8])
@pytest.mark.parametrize("width", [7, 32, 150])
def test_a_coded_row_is_within_half_a_fine_step(low_bits, width):
    points = awkward("heavy tails", width).astype(np.float32)
    frame = Frame.around(points)
    block = Block.of_codes(*refined_codes(frame, points, low_bits))
    errors = np.abs(block.take(np.arange(400))[:, :width] - frame.project(points))
    assert (errors <= 0.51 * block.codes.terms[:, [codes.STEP]] / 2**low_bits).all()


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
    one, two = (search_block(points, np.arange(8000), SearchRequest(3, 0, "cells", threads=n))[0] for n in (1, 2))
    assert np.array_equal(one.neighbours, two.neighbours)
    assert recall(points, one) >= 0.96


def in_one_cell(monkeypatch, points, k, threads):
    monkeypatch.setattr(engines, "cell_count", lambda *_: 1)
    return search_block(points, np.arange(len(points)), SearchRequest(k, 7, "cells", threads=threads)).lists


@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize(("width", "k"), [(9, 1), (150, 15)])
def test_shortlists_lose_next_to_nothing_however_awkward_the_rows(monkeypatch, name, width, k):
    points = awkward(name, width)
    one, two = (in_one_cell(monkeypatch, points, k, threads) for threads in (1, 2))
    assert np.array_equal(one.neighbours, two.neighbours)
    squared = oracle.squared_distances(points)
    assert one.squared == pytest.approx(np.take_along_axis(squared, one.neighbours, 1), rel=1e-12, abs=0)
    np.fill_diagonal(squared, np.inf)
    true = np.sort(squared)[:, :k] * (1 + 1e-12)
    assert np.mean(one.squared[:, 0] <= true[:, 0]) >= 0.995
    assert np.mean(one.squared <= true[:, -1:]) >= 0.99


def test_near_copies_that_codes_cannot_tell_apart_are_searched_exactly():
    rng = np.random.default_rng(0)
    points = rng.standard_normal((20, 40)).repeat(50, axis=0) + 1e-4 * rng.standard_normal((1000, 40))
    lists = search_block(points, np.arange(1000), SearchRequest(3, 7, "cells")).lists
    assert lists.neighbours.tolist() == oracle.neighbour_lists(points, 3, 7, np.arange(1000))


def test_a_crowd_in_one_cell_is_searched_as_a_block_of_its_own(monkeypatch):
    monkeypatch.setattr(cells, "_LEAST_CROWD", 0)
    monkeypatch.setattr(cells, "_CROWDED", 8)
    points = subspaces(6000, 6, 4).astype(float)
    points[:2000] = points[0] + 1e-9 * points[:2000]
    searched = search_block(points, np.arange(6000), SearchRequest(3, 0, "cells"))
    assert recall(points, searched.lists) >= 0.96
    assert searched.n_pairs < 6000 * 1000


def test_rows_whose_nearest_is_far_join_more_cells(monkeypatch):
    """Pairs of near copies among noise: a count of cells that serves the noise is wasted on the pairs."""
    rng, asked = np.random.default_rng(0), []
    points = rng.standard_normal((8000, 16), np.float32)
    points[:3000] = points[3000:6000] + 0.1 * rng.standard_normal((3000, 16))
    listed = cells.CellMembers.listed
    monkeypatch.setattr(cells.CellMembers, "listed", lambda *given: asked.append(given[3]) or listed(*given))
    assert recall(points, search_block(points, np.arange(8000), SearchRequest(1, 0, "cells")).lists) >= 0.96
    assert asked[-1][6000:].mean() > 1.5 * asked[-1][:6000].mean()


@pytest.mark.parametrize("k", [1, 15])
def test_cells_stay_within_the_planned_memory(k):
    points = subspaces(60_000, 6, 8)
    # Once untraced, since compiling takes memory too.
    search_block(points, np.arange(len(points)), SearchRequest(k, 0, "cells"))
    tracemalloc.start()
    search_block(points, np.arange(len(points)), SearchRequest(k, 0, "cells"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # A third of the fixed allowance, which would otherwise hide the rows' share.
    assert (
        points.nbytes + peak
        <= len(points) * engines.costs.row_bytes("cells", 48, 4 * 48, k) + engines.costs.FIXED_BYTES / 3
    )


def test_auto_takes_pynndescent_where_it_is_cheaper_and_only_if_it_is_good_enough(monkeypatch):
    monkeypatch.setattr(engines.costs, "is_small", lambda *_: False)
    monkeypatch.setattr(engines.costs, "pair_work", lambda *_: 1e9)
    easy, hard = subspaces(3000, 4, 2), np.random.default_rng(0).standard_normal((6000, 200), np.float32)
    assert search_block(easy, np.arange(3000), SearchRequest(1, 0))[1] == "pynndescent"
    assert search_block(easy, np.arange(3000), SearchRequest(1, 0, task_bytes=10**8))[1] != "pynndescent"
    lists, engine, *_ = search_block(hard, np.arange(6000), SearchRequest(1, 0))
    assert (engine, recall(hard, lists)) == ("exact", 1)


@pytest.mark.parametrize("angular", [False, True])
def test_later_cells_avoid_the_earlier_ones(angular):
    rng = np.random.default_rng(0)
    points, centroids = rng.standard_normal((200, 24), np.float32), rng.standard_normal((90, 24), np.float32)
    centroids /= np.linalg.norm(centroids, axis=1, keepdims=True) if angular else 1
    gaps, expected = np.square(centroids[:, None] - centroids).sum(axis=2), []
    for point in points.astype(np.float64):
        costs = -2 * centroids @ point if angular else np.square(centroids - point).sum(axis=1)
        left, chosen, pull = np.argsort(costs)[:24].tolist(), [], 0.3 * (np.linalg.norm(point) if angular else 1)
        while len(chosen) < 10:
            avoided = gaps[chosen[:6]].mean(axis=0) if chosen else 0 * costs
            chosen.append(left.pop(np.argmin((costs - pull * avoided)[left])))
        expected.append(chosen)
    router = Router(Frame(np.zeros(24), 1.0), centroids, angular, spread=0.3)
    assert router.nearest(points, 10).tolist() == expected
    assert replace(router, spread=0).nearest(points, 10).tolist() != expected


def test_k_means_settles_on_the_means_of_its_cells():
    rng = np.random.default_rng(0)
    kinds = np.append([0, 1, 2], rng.choice(3, 3000, p=[0.6, 0.3, 0.1]))
    points = 100 * np.eye(3)[kinds] + rng.standard_normal((len(kinds), 3))
    router, shares = fit_router(points, np.arange(len(points)), 3)
    np.testing.assert_allclose(router.centroids / router.frame.gain + router.frame.origin, 100 * np.eye(3), atol=0.8)
    np.testing.assert_allclose(shares, [0.6, 0.3, 0.1], atol=0.1)
