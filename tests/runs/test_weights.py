"""A row of weight 3 acts as three copies, so the oracle is a run on the rows repeated."""

import contextlib
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse
from scipy.spatial.distance import pdist, squareform
from sklearn.datasets import load_digits, make_blobs
from sklearn.metrics import adjusted_rand_score
from typer.testing import CliRunner

import rsdask
from rsdask.api import cluster_job, make_job
from rsdask.cli.app import app
from rsdask.errors import InputError

ROWS, TRUTH = make_blobs(300, 4, centers=6, cluster_std=2.5, random_state=0)
COUNTS = np.random.default_rng(0).choice([1, 1, 1, 1, 2, 3, 9], 300)
# The further copies come last, so that the rows keep their numbers.
REPEATS = np.append(np.arange(300), np.repeat(np.arange(300), COUNTS - 1))
FRAME = pd.DataFrame(ROWS, columns=list("abcd")).assign(id=[f"r{at}" for at in range(300)], n=COUNTS)


def assert_alike(weighted, repeated, **cut):
    labels = weighted.labels(**cut)
    np.testing.assert_array_equal(labels, repeated.labels(**cut)[:300])
    ours, theirs = weighted.cluster_table(**cut), repeated.cluster_table(**cut)
    assert ours["size"] == theirs["size"]
    np.testing.assert_allclose(ours["spread"], theirs["spread"], atol=1e-6)
    # In a cluster of two, both rows may be equally central.
    is_decided = np.bincount(labels[labels >= 0]) > 2
    np.testing.assert_array_equal(*(REPEATS[one["representative"]][is_decided] for one in (ours, theirs)))


@pytest.mark.parametrize("linkage", ["graph", "ward", "midpoint"])
@pytest.mark.parametrize(
    ("form", "options"),
    [
        (np.asarray, {"alpha": 6}),
        (lambda rows: np.round(rows / 3), {}),
        (lambda rows: rows * [1, 10, 100, 1000], {"scale": "standard"}),
        (np.asarray, {"metric": "cosine"}),
        (np.asarray, {"metric": "manhattan"}),
        (sparse.csr_array, {}),
        (lambda rows: squareform(pdist(rows)), {"metric": "precomputed"}),
    ],
    ids=["pruned", "with copies", "scaled", "cosine", "manhattan", "sparse", "matrix"],
)
def test_whole_weights_give_the_tree_of_the_repeated_rows(linkage, form, options):
    if linkage == "ward" and options.get("metric") == "manhattan":
        pytest.skip("Ward's cost needs Euclidean distances")
    weighted = rsdask.cluster(form(ROWS), linkage=linkage, sample_weight=COUNTS, **options)
    repeated = rsdask.cluster(form(ROWS[REPEATS]), linkage=linkage, **options)
    assert (weighted.n_clusters, weighted.suggested_cuts) == (repeated.n_clusters, repeated.suggested_cuts)
    for count in (None, 2, 9, 40):
        assert_alike(weighted, repeated, n_clusters=count)


@pytest.fixture(scope="module")
def trees():
    return rsdask.cluster(ROWS, sample_weight=COUNTS), rsdask.cluster(ROWS[REPEATS])


@pytest.mark.parametrize("shape", [{"max_size": 30}, {"polish": True}, {"noise": True, "min_size": 15}], ids=str)
def test_reshaping_counts_weights(trees, shape):
    assert_alike(*trees, n_clusters=30, **shape)


@pytest.mark.parametrize(("least", "most"), [(25, None), (20, 60), (30, 60)])
@pytest.mark.parametrize("weights", [COUNTS, COUNTS * np.linspace(0.1, 1.5, 300)], ids=["whole", "fractions"])
def test_limits_hold_for_the_weights(weights, least, most):
    tree, cut = rsdask.cluster(ROWS, sample_weight=weights), {"n_clusters": 40, "min_size": least, "max_size": most}
    sizes = np.bincount(tree.labels(**cut), weights)
    np.testing.assert_allclose(tree.sizes(**cut), sizes)
    assert least <= sizes.min() <= sizes.max() <= (most or np.inf)
    with pytest.raises(InputError, match="A row weighs"):
        tree.labels(max_size=5)


def test_scores_are_those_of_the_repeated_rows(trees):
    known = np.where(np.arange(300) % 5, TRUTH, np.nan)
    assert trees[0].scores(known) == [pytest.approx(one) for one in trees[1].scores(known[REPEATS])]


@pytest.mark.parametrize("weights", [COUNTS / 1000, COUNTS * 1.37, COUNTS * 1e14], ids=["shares", "fractions", "huge"])
def test_scores_of_weights_that_are_no_counts(weights):
    tree = rsdask.cluster(ROWS, sample_weight=weights)
    [found] = [one["ari"] for one in tree.scores(TRUTH) if one["suggested"]]
    assert found == pytest.approx(adjusted_rand_score(TRUTH[REPEATS], tree.labels()[REPEATS]), abs=0.02)


def test_a_split_and_the_duplicates_are_those_of_the_repeated_rows(trees):
    ours, theirs = (tree.split(0.2, within=0.5)["split"].to_numpy() for tree in trees)
    assert list(ours[REPEATS]) == list(theirs) and abs(COUNTS[ours == "test"].sum() - 0.2 * COUNTS.sum()) < 3
    ours, theirs = (tree.dedupe(1)["kept_id"].to_numpy() for tree in trees)
    assert list(ours[REPEATS]) == list(theirs) and len(set(ours)) < 300


def test_a_heavy_row_does_not_swamp_the_test_set():
    weights = np.where(np.arange(300) < 30, 1000, 10)
    is_test = rsdask.cluster(ROWS, sample_weight=weights).split(0.05, within=0)["split"].to_numpy() == "test"
    assert weights[is_test].sum() == pytest.approx(0.05 * weights.sum(), abs=10) and not is_test[:30].any()


@pytest.mark.parametrize("factor", [1, 0.1])
def test_gaps_get_the_medians_of_the_repeated_rows(factor):
    gappy, counts = np.where(np.arange(1200).reshape(300, 4) % 7, ROWS, np.nan), COUNTS * (ROWS[:, 0] > -5)
    tree = rsdask.cluster(gappy, sample_weight=counts * factor, missing="median")
    assert tree.info()["reading"]["medians"] == pytest.approx(np.nanmedian(np.repeat(gappy, counts, axis=0), axis=0))
    with pytest.raises(InputError, match="299 weights for the 300 rows"):
        rsdask.cluster(gappy, sample_weight=COUNTS[1:], missing="median")


def test_sizes_are_shown_as_weights(trees, tmp_path):
    for at, tree in enumerate(trees):
        tree.export(tmp_path / f"{at}.json", "json", n_clusters=12)
    assert (tmp_path / "0.json").read_text() == (tmp_path / "1.json").read_text()
    ours, theirs = ([line.split("%")[0] for line in str(tree.show()).splitlines() if "%" in line] for tree in trees)
    assert ours == theirs != []
    assert trees[0].info()["total_weight"] == len(REPEATS)


@pytest.mark.parametrize("linkage", ["graph", "ward", "midpoint"])
def test_shares_act_as_weights_that_average_one_and_may_all_be_heavy(linkage):
    plain, equal = (rsdask.cluster(ROWS, linkage=linkage, sample_weight=one) for one in (None, np.full(300, 1 / 300)))
    np.testing.assert_array_equal(plain.labels(), equal.labels())
    np.testing.assert_allclose(equal.sizes(), plain.sizes() / 300)
    heavy = rsdask.cluster(ROWS, linkage=linkage, sample_weight=np.full(300, 2))
    twice = rsdask.cluster(np.tile(ROWS, (2, 1)), linkage=linkage)
    assert_alike(heavy, twice)
    assert len(heavy.linkage()) == 299
    huge = rsdask.cluster(ROWS, linkage=linkage, sample_weight=COUNTS * 1e14)
    assert adjusted_rand_score(TRUTH, huge.labels(n_clusters=6)) > 0.6


def test_a_row_of_weight_zero_is_left_out():
    weights, gappy = COUNTS * (np.arange(300) % 7 > 0), ROWS.copy()
    gappy[1, 0], is_kept = np.nan, (weights > 0) & (np.arange(300) != 1)
    tree = rsdask.cluster(gappy, sample_weight=weights, missing="drop")
    assert (tree.labels()[~is_kept] == -1).all()
    without = rsdask.cluster(ROWS[is_kept], sample_weight=weights[is_kept])
    np.testing.assert_array_equal(tree.labels()[is_kept], without.labels())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sample_weight": -COUNTS}, "weight at row 0 .* is -"),
        ({"sample_weight": [None, *COUNTS[1:]]}, "is missing"),
        ({"sample_weight": COUNTS * np.inf}, "is inf"),
        ({"sample_weight": COUNTS[1:]}, "299 weights for the 300 rows"),
        ({"sample_weight": np.ones(299)}, "299 weights for the 300 rows"),
        ({"sample_weight": [0, *COUNTS]}, "301 weights for the 300 rows"),
        ({"sample_weight": COUNTS * 0}, "all zero"),
        ({"sample_weight": ROWS}, "shape"),
        ({"sample_weight": "n"}, "weight_column"),
        ({"weight_column": "m"}, "--weight-column"),
        ({"weight_column": "id"}, "r0"),
        ({"weight_column": "n", "sample_weight": COUNTS}, "only one"),
        ({"weight_column": "n", "network": True}, "network"),
    ],
)
def test_bad_weights_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        rsdask.cluster(FRAME, **options)


def test_a_stream_that_can_be_read_once_takes_an_array_but_no_column():
    stream = pa.table(FRAME).to_reader()
    with pytest.raises(InputError, match="second pass"):
        rsdask.cluster(stream, weight_column="n")
    assert rsdask.cluster(stream, exclude="n", sample_weight=COUNTS).sizes().sum() == COUNTS.sum()


@pytest.mark.parametrize("name", ["cells.h5ad", "rows.npz"])
def test_the_weights_may_lie_beside_a_matrix(trees, tmp_path, name):
    cells = pytest.importorskip("anndata").AnnData(ROWS, pd.DataFrame({"n": COUNTS}, list(FRAME["id"])))
    cells.write_h5ad(tmp_path / "cells.h5ad")
    np.savez(tmp_path / "rows.npz", rows=ROWS, n=COUNTS)
    np.testing.assert_array_equal(rsdask.cluster(tmp_path / name, weight_column="n").sizes(), trees[0].sizes())
    np.testing.assert_array_equal(rsdask.cluster_anndata(cells, weight_column="n").sizes(), trees[0].sizes())
    with pytest.raises(InputError, match="--weight-column names 'm'"):
        rsdask.cluster(tmp_path / name, weight_column="m")


@pytest.mark.parametrize(("law", "shape"), [("uniform", (0, 2)), ("lognormal", (0, 2)), ("zipf", (1.5,))])
def test_weights_that_say_nothing_of_the_classes_leave_them_whole(law, shape):
    rows, digits = load_digits(return_X_y=True)
    tree = rsdask.cluster(rows, sample_weight=getattr(np.random.default_rng(0), law)(*shape, len(rows)))
    assert adjusted_rand_score(digits, tree.labels()) > 0.8 and (tree.labels(noise=True) < 0).mean() < 0.06


def test_a_heavy_row_that_lies_apart_is_a_cluster():
    rows = np.vstack([load_digits().data, np.zeros(64)])
    labels = rsdask.cluster(rows, sample_weight=[1] * 1797 + [1000]).labels(n_clusters=11)
    assert labels[-1] not in labels[:-1]


def test_a_network_refuses_weights():
    with pytest.raises(InputError, match="nodes take no weights"):
        rsdask.cluster(sparse.csr_array(1 - np.eye(4)), network=True, sample_weight=[1, 2, 3, 4])


def test_the_column_is_no_measurement_and_its_weights_are_part_of_the_job(trees, tmp_path):
    path, store = tmp_path / "rows.csv", tmp_path / "tree"
    FRAME.to_csv(path, sep=";", decimal=",", index=False)
    assert CliRunner().invoke(app, ["run", str(path), str(store), "--weight-column", "n"]).exit_code == 0
    assert_alike(rsdask.open(store), trees[1])
    finished = rsdask.open(store).info()["seconds"]
    assert rsdask.cluster(path, store, weight_column="n").info()["seconds"] == finished
    with pytest.raises(InputError, match="other data or weights"):
        rsdask.cluster(FRAME.assign(n=COUNTS[::-1]), store, weight_column="n")
    FRAME.assign(n=[3, None, *COUNTS[2:]]).to_csv(path, index=False)
    with pytest.raises(InputError, match=r"line 3 .* is missing"):
        rsdask.cluster(path, weight_column="n")


@pytest.mark.parametrize("linkage", ["graph", "ward"])
def test_a_run_in_blocks_that_is_stopped_at_every_stage_keeps_its_weights(linkage, tmp_path):
    options, seen, tree = {"linkage": linkage, "block_rows": 128}, set(), None

    def stop_once(level, stage, done, total):
        if level and done and (level, stage) not in seen:
            seen.add((level, stage))
            raise InterruptedError

    while tree is None:
        with contextlib.suppress(InterruptedError):
            tree = cluster_job(make_job(ROWS, sample_weight=COUNTS, **options), tmp_path / "tree", False, stop_once)
    assert len(seen) > 5
    assert_alike(tree, rsdask.cluster(ROWS[REPEATS], **options))


def test_workers_weigh_as_this_process_does(trees, client, tmp_path):
    tree = rsdask.cluster(ROWS, tmp_path / "tree", client, sample_weight=COUNTS)
    for count in (3, 200):
        ours, theirs = tree.cluster_table(n_clusters=count, client=client), trees[0].cluster_table(n_clusters=count)
        assert ours["size"] == theirs["size"]
        np.testing.assert_allclose(ours["spread"], theirs["spread"], atol=1e-9)


def test_the_estimator_takes_weights(trees):
    model = rsdask.RSClustering(30, min_cluster_size=12)
    np.testing.assert_array_equal(
        model.fit_predict(ROWS, sample_weight=COUNTS), trees[0].labels(n_clusters=30, min_size=12)
    )
    assert np.bincount(model.labels_).min() < 12 <= np.bincount(model.labels_, COUNTS).min()


def weights_by_id(tree):
    cut = {"n_clusters": tree.n_rows}
    return {one: tree.sizes(**cut)[at] for one, at in zip(tree.ids(), tree.labels(**cut), strict=True) if at >= 0}


def test_updates_carry_weights_and_a_changed_weight_is_a_change(tmp_path):
    tree = rsdask.cluster(FRAME[:40], tmp_path / "tree", weight_column="n").update(FRAME[40:50], delete=["r3"])
    expected = dict(zip(FRAME.id[:50].drop(3), FRAME.n[:50].drop(3), strict=True))
    assert weights_by_id(tree) == expected
    before = tree.changes
    assert tree.update(FRAME[:2]).changes == before
    tree = tree.update(FRAME[:2].assign(n=[500, 0]))
    assert weights_by_id(tree) == {one: weight for one, weight in expected.items() if one != "r1"} | {"r0": 500}
    assert any(cluster["size"] >= 500 for kind in ("born", "grew", "split", "merged") for cluster in tree.changes[kind])


def test_a_tree_gains_weights_in_an_update_and_then_needs_them():
    tree = rsdask.cluster(ROWS[:200]).update(ROWS[200:250], sample_weight=COUNTS[200:250])
    assert tree.sizes().sum() == 200 + COUNTS[200:250].sum()
    assert tree.update(delete=[0]).sizes().sum() == tree.sizes().sum() - 1
    with pytest.raises(InputError, match="the new ones none"):
        tree.update(ROWS[250:])
    with pytest.raises(InputError, match="3 weights for the 50 rows"):
        tree.update(ROWS[250:], sample_weight=[1, 2, 3])


def test_a_pipeline_takes_the_weight_of_the_latest_row_with_an_id(tmp_path):
    (tmp_path / "in").mkdir()
    job = {"input": "in", "output": "out", "weight_column": "n", "incremental": True, "exports": ["clusters.csv"]}
    (tmp_path / "job.yaml").write_text(json.dumps(job))
    totals = []
    for name, rows in {"a.csv": FRAME, "b.csv": FRAME[:1].assign(n=1000)}.items():
        rows.to_csv(tmp_path / "in" / name, index=False)
        assert CliRunner().invoke(app, ["pipeline", str(tmp_path / "job.yaml")]).exit_code == 0
        totals.append(pd.read_csv(tmp_path / "out/latest/clusters.csv")["size"].sum())
    assert totals == [COUNTS.sum(), COUNTS[1:].sum() + 1000]
