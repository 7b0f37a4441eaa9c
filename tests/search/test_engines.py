import os
import subprocess
import sys

import numpy as np
import pytest

from rsdask.search import codes, engines, tiles
from rsdask.search.byte_products import byte_instructions
from rsdask.search.engines import Request, search_block
from rsdask.search.frame import Frame
from rsdask.search.lists import empty_lists, squared_distance
from rsdask.search.routing import Router
from tests import oracle

needs_bytes = pytest.mark.skipif(not byte_instructions(), reason="8-bit products need a processor with AVX2")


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
    strip, found = codes.strip_buffers(panels)
    codes.multiply_strip(coded, np.arange(20), panels, strip, found)
    floors = coded.terms[:, codes.FLOOR]
    lower = floors[:20, None] + floors - 2 * found[:20, :70]
    assert (lower <= oracle.squared_distances(points)[:20] * frame.gain**2).all()
    values = coded.words.view(np.int8) * coded.terms[:, [codes.SCALE]].astype(np.float64)
    assert found[:20, :70] == pytest.approx(
        values[:20] @ values.T, rel=1e-5, abs=1e-9 * float(np.abs(found[:20]).max())
    )


@needs_bytes
def test_the_largest_codes_do_not_saturate():
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (22, 512))
    points = np.vstack([np.ones(512), -np.ones(512), signs])
    coded = codes.encode(Frame(np.zeros(512), 1.0), points)
    panels = codes.pack(coded, np.arange(24))
    strip, found = codes.strip_buffers(panels)
    codes.multiply_strip(coded, np.arange(24), panels, strip, found)
    assert found[:, :24] == pytest.approx(points @ points.T, rel=1e-5)


@pytest.mark.skipif(byte_instructions() != "avx512vnni", reason="the other tests cover this processor's instructions")
def test_codes_multiply_as_well_with_avx2_alone():
    older = os.environ | {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2"}
    command = [sys.executable, "-m", "pytest", __file__, "-k", "lower_bound or saturate or avx2_alone"]
    done = subprocess.run(command, env=older, capture_output=True, text=True)
    assert f"{len(SHAPES) + 1} passed, 1 skipped" in done.stdout, done.stdout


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


def test_auto_takes_pynndescent_where_it_is_cheaper_and_only_if_it_is_good_enough(monkeypatch):
    monkeypatch.setattr(engines.costs, "is_small", lambda *_: False)
    monkeypatch.setattr(engines.costs, "descent_work", lambda *_: 0)
    easy, hard = subspaces(3000, 4, 2), np.random.default_rng(0).standard_normal((6000, 200), np.float32)
    assert search_block(easy, np.arange(3000), Request(1, 0))[1] == "pynndescent"
    assert search_block(easy, np.arange(3000), Request(1, 0, task_bytes=10**8))[1] != "pynndescent"
    lists, engine = search_block(hard, np.arange(6000), Request(1, 0))
    assert (engine, recall(hard, lists)) == ("exact", 1)
