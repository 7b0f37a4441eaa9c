"""Awkward geometry gives a valid tree, and approximate search keeps its recall in many blocks."""

import numpy as np
import pytest

import rsdask
from rsdask.core.cuts import number_by_first
from rsdask.neighbours import blocks
from rsdask.store.verify import tree_faults
from tests.oracle import all_levels, rs_levels


def valid_tree(rows, **options):
    tree = rsdask.cluster(rows, linkage="midpoint", **options)
    assert list(tree_faults(tree._run)) == []
    assert tree.n_clusters[-1] == 1
    return tree


@pytest.mark.parametrize("width", [2, 20])
@pytest.mark.parametrize("search", ["auto", "pynndescent"])
def test_one_row_two_rows_and_equal_rows(width, search):
    for rows in (np.ones((1, width)), np.eye(2, width), np.ones((500, width))):
        tree = valid_tree(rows, search=search)
        assert tree.n_clusters == [1]
        assert tree.linkage().shape == (len(rows) - 1, 4)
        assert tree.labels(n_clusters=len(rows)).tolist() == list(range(len(rows)))


def test_a_million_rows_with_ten_distinct_values():
    rng = np.random.default_rng(0)
    which = rng.integers(0, 10, 10**6)
    tree = valid_tree(rng.random((10, 3), np.float32)[which])
    assert np.array_equal(tree.labels(level=1), number_by_first(which))


@pytest.mark.parametrize(("width", "search"), [(2, "auto"), (12, "exact"), (12, "cells")])
def test_more_copies_than_fit_a_block(width, search):
    rng = np.random.default_rng(0)
    which = rng.permutation(np.concatenate([np.zeros(3000, int), np.arange(700)]))
    tree = valid_tree(rng.random((700, width))[which], search=search, block_rows=200)
    assert len(set(tree.labels(level=1)[which == 0])) == 1


def test_a_regular_grid_is_no_chain():
    tree = valid_tree(np.indices((150, 150)).reshape(2, -1).T)
    assert len(tree.n_clusters) <= 12
    assert 0.15 < tree.n_clusters[0] / 150**2 < 0.4


def test_growing_gaps_take_few_levels():
    tree = valid_tree(np.arange(200_000.0)[:, None] ** 2)
    assert len(tree.n_clusters) <= 100
    assert tree._run.level_record(1)["chains_grouped"]


@pytest.mark.parametrize("width", [3, 20])
@pytest.mark.parametrize(("offset", "factor"), [(1e6, 1), (0, 1e20), (0, 1e-20)])
def test_float32_gives_the_tree_of_the_same_values_in_float64(width, offset, factor):
    rows = (np.random.default_rng(0).standard_normal((300, width)) * factor + offset).astype(np.float32)
    assert all_levels(valid_tree(rows)) == rs_levels(rows.astype(np.float64))


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("power", [-700, 700])
def test_float64_whose_squares_would_leave_its_range(metric, power):
    rows = np.random.default_rng(0).standard_normal((200, 12))
    plain, extreme = valid_tree(rows, metric=metric), valid_tree(rows * 2.0**power, metric=metric)
    assert all_levels(extreme) == all_levels(plain)
    assert np.allclose(extreme.linkage()[:, 2] / (2.0**power if metric == "euclidean" else 1), plain.linkage()[:, 2])


@pytest.mark.parametrize("dtype", ["uint8", "float16", ">f4", "int64"])
def test_other_dtypes_and_read_only_input(dtype):
    rows = np.asfortranarray(np.random.default_rng(0).integers(0, 200, (200, 12)).astype(dtype))
    rows.flags.writeable = False
    assert all_levels(valid_tree(rows)) == rs_levels(rows)


def sorted_classes():
    rng = np.random.default_rng(0)
    return np.vstack([rng.normal(size=(1000, 6)) @ rng.normal(size=(6, 32)) + rng.normal(size=32) for _ in range(6)])


def found_share(tree, rows):
    exact = rsdask.cluster(rows, search="exact", linkage="midpoint")
    return np.mean(tree._run.level(1).distance == exact._run.level(1).distance)


@pytest.mark.parametrize("block_rows", [2000, 400])
def test_rows_sorted_by_class_in_many_blocks(block_rows):
    rows = sorted_classes()
    tree = valid_tree(rows, search="cells", block_rows=block_rows)
    record = tree._run.level_record(1)
    assert record["blocks"] >= 6000 / block_rows
    assert record["recall"] >= 0.98
    assert found_share(tree, rows) >= 0.975


def test_further_passes_make_up_for_a_poor_partition(monkeypatch):
    monkeypatch.setattr("rsdask.search.partition.enough_for", lambda *_: 1)
    rows = sorted_classes()
    refined, single = (valid_tree(rows, search="cells", block_rows=400, effort=effort) for effort in ("normal", "low"))
    assert refined._run.level_record(1)["passes"] > 1
    assert found_share(refined, rows) > max(0.9, found_share(single, rows) + 0.1)


def test_the_slices_of_an_oversized_block_fit_and_hold_every_pair():
    spans, homes = zip(*blocks._slices(103, 40), strict=True)
    assert sorted(row for home in homes for row in range(*home)) == list(range(103))
    assert all(home[0] == span[0][0] for span, home in zip(spans, homes, strict=True) if home[1])
    tasks = [{row for start, stop in span for row in range(start, stop)} for span in spans]
    assert max(map(len, tasks)) <= 40
    assert all(any({a, b} <= task for task in tasks) for a in range(103) for b in range(a))


def test_workers_and_chunking_do_not_change_an_approximate_tree(client, tmp_path):
    import zarr

    rows, options = sorted_classes(), {"search": "cells", "block_rows": 2000, "scale": "standard"}
    zarr.create_array(tmp_path / "rows.zarr", data=rows, chunks=(77, 5), zarr_format=2)
    expected = rsdask.cluster(rows, workers=1, **options).linkage()
    assert np.array_equal(rsdask.cluster(tmp_path / "rows.zarr", client=client, **options).linkage(), expected)
