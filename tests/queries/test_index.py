import json
import shutil

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

import rsdask
from rsdask.cli import main
from rsdask.options import Resources
from rsdask.search.residuals import encode_residuals, scan_cells
from rsdask.spaces.dense import indexing, ingest
from rsdask.store import arrays
from rsdask.store.folder import Folder
from rsdask.store.store import write_store
from rsdask.store.verify import verify_store
from rsdask.tree.indexing import build_index
from rsdask.usage import Meter
from tests.queries.data import blobs

N_STORED = 20_000


@pytest.fixture(scope="module")
def rows():
    """The last 500 stored rows repeat the first."""
    rows = (blobs(N_STORED + 1000, 5, n_blobs=20)[0] @ np.random.default_rng(0).normal(size=(5, 20))).astype(np.float32)
    rows[N_STORED - 500 : N_STORED] = rows[:500]
    return rows


@pytest.fixture(scope="module")
def plain(rows, tmp_path_factory):
    store = tmp_path_factory.mktemp("plain") / "tree"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(arrays, "CHUNK_VALUES", 2**13)
        rsdask.cluster(rows[:N_STORED], store)
    return store


@pytest.fixture(scope="module")
def indexed(plain, tmp_path_factory):
    store = shutil.copytree(plain, tmp_path_factory.mktemp("indexed") / "tree")
    rsdask.open(store).index()
    return store


def index_files(store):
    folder = store / "run-1" / "index"
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.glob("*/*")}


@pytest.mark.parametrize("scale", [1e-80, 1.0, 1e100])
@pytest.mark.parametrize("n_features", [1, 13])
def test_the_scan_keeps_the_nearest_row_and_few_others(scale, n_features):
    rng = np.random.default_rng(0)
    points, queries, centroids = (scale * (100 + rng.normal(size=(count, n_features))) for count in (200, 50, 2))
    points[0], queries[0], queries[1] = centroids[0], centroids[0], points[150]
    codes, bounds = encode_residuals(points, np.arange(200), centroids, np.arange(200) // 100), np.full(50, np.inf)
    probes = np.array([[query, cell, 100 * cell, 100 * cell + 100] for cell in (0, 1) for query in range(50)])
    asking, found, lower = scan_cells(queries, centroids, codes, probes, bounds)
    distances = cdist(queries, points)
    assert (lower <= distances[asking, found]).all() and (bounds >= distances.min(axis=1)).all()
    kept = lower <= bounds[asking]
    assert set(enumerate(distances.argmin(axis=1))) <= set(zip(asking[kept], found[kept], strict=True))
    assert kept.sum() < 3 * 50


def test_the_recorded_recall_is_that_of_new_rows(rows, indexed):
    tree, least = rsdask.open(indexed), cdist(rows[N_STORED:], rows[:N_STORED]).min(axis=1)
    for effort, setting in tree.info()["index"]["efforts"].items():
        distances = tree.assign(rows[N_STORED:], level=1, return_distance=True, effort=effort)[1]
        recall = np.isclose(distances, least, rtol=1e-9).mean()
        assert recall == pytest.approx(setting["recall"], abs=0.02)
        assert recall >= (0.8 if effort == "low" else 0.98)
    assert tree.assign(rows[N_STORED:], level=1, return_distance=True, search="exact")[1] == pytest.approx(
        least, rel=1e-9
    )


def test_every_stored_row_finds_its_first_copy_under_any_cut(rows, indexed):
    tree, first = rsdask.open(indexed), np.r_[: N_STORED - 500, :500]
    found, distances = tree.assign(rows[:N_STORED], n_clusters=N_STORED, return_distance=True, effort="low")
    assert np.array_equal(found, first) and not distances.any()
    for count in (1, 7, tree.n_clusters[1], tree.n_clusters[0] - 5, tree.n_clusters[0]):
        assert np.array_equal(tree.assign(rows[:N_STORED:37], n_clusters=count), tree.labels(n_clusters=count)[::37])


def test_a_new_row_reads_little_of_the_store(rows, indexed):
    def bytes_read(**options):
        tree, meter = rsdask.open(indexed), Meter()
        tree.assign(rows[-1:], level=3, **options)
        return meter.take().bytes["store_local_read"]

    assert 10 * bytes_read() < rows[:N_STORED].nbytes < bytes_read(search="exact")


def test_an_answer_does_not_depend_on_the_batch(rows, indexed, monkeypatch):
    tree, new = rsdask.open(indexed), rows[N_STORED : N_STORED + 100]
    whole = tree.assign(new, n_clusters=N_STORED, effort="low")
    monkeypatch.setattr("rsdask.spaces.queries.Limits.block_bytes", 20_000)
    assert np.array_equal(tree.assign(new[::-1], n_clusters=N_STORED, effort="low")[::-1], whole)


@pytest.mark.parametrize("options", [{"metric": "cosine"}, {"metric": "correlation"}, {"scale": "standard"}])
def test_a_small_index_is_exact_under_the_runs_metric(options):
    rows = blobs(340, 12)[0].astype(np.float32)
    rows[5, 0] = np.nan
    tree = rsdask.cluster(rows[:300], missing="drop", **options)
    labels, distances = tree.assign(rows, n_clusters=299, return_distance=True)
    assert tree.index()["efforts"]["normal"]["recall"] == 1
    found = tree.assign(rows, n_clusters=299, return_distance=True)
    assert np.array_equal(found[0], labels) and np.array_equal(found[1], distances, equal_nan=True)


@pytest.mark.parametrize("stored", [np.ones((1, 3)), np.ones((500, 3)), 1e200 * np.eye(3), 1e-200 * np.eye(3)])
def test_odd_rows_can_be_indexed(stored):
    tree = rsdask.cluster(stored)
    tree.index()
    labels, distances = tree.assign(stored, n_clusters=1, return_distance=True)
    assert not labels.any() and not distances.any()


def test_a_row_too_far_to_measure_belongs_to_no_cluster(indexed):
    labels, distances = rsdask.open(indexed).assign(np.full((1, 20), 1e300), level=1, return_distance=True)
    assert (labels[0], distances[0]) == (-1, np.inf)


def test_a_region_that_outgrows_a_task_is_split(rows, monkeypatch):
    stored = np.concatenate([rows[:1500], np.tile(rows[:1], (1500, 1))])
    monkeypatch.setattr(indexing, "most_shard_rows", lambda *_: 500)
    tree = rsdask.cluster(stored)
    tree.index()
    regions, sizes = tree._run.array("index", "pieces").read()[:, 0], tree._run.array("index", "shards").read()
    assert sizes.max() <= 500 and len(set(regions)) < len(regions)
    assert tree.assign(stored, n_clusters=3000).tolist() == [*range(1500), *[0] * 1500]


def test_with_an_index_new_rows_need_no_input(rows, tmp_path, monkeypatch):
    monkeypatch.setattr(ingest, "ALWAYS_COPIED_BYTES", 0)
    np.save(tmp_path / "rows.npy", rows[:300])
    tree = rsdask.cluster(tmp_path / "rows.npy", tmp_path / "tree")
    tree.index()
    (tmp_path / "rows.npy").unlink()
    assert np.array_equal(tree.assign(rows[:300], level=1), tree.labels(level=1))


@pytest.mark.parametrize("stage", ["route", "cells", "pages"])
def test_an_interrupted_index_is_absent_and_then_resumed(plain, indexed, tmp_path, stage):
    store, begun = shutil.copytree(plain, tmp_path / "tree"), set()

    def interrupt(level, name, done, total):
        if name == stage and done:
            raise KeyboardInterrupt

    tree = rsdask.open(store)
    with pytest.raises(KeyboardInterrupt):
        build_index(tree._tree(), Resources(workers=1), interrupt)
    assert tree.info()["index"] is None and verify_store(Folder.at(store)) == []
    build_index(tree._tree(), Resources(), lambda level, name, done, total: begun.add(name))
    assert "regions" not in begun
    assert index_files(store) == index_files(indexed)
    assert not (store / "run-1" / "scratch").exists()


@pytest.mark.parametrize(
    "name", ["zarr.json", "centroids/c.0.0", "cells_*/c.0.0", "codes_*/c.0.0", "rows_*/c.0.0", "pages_1/c.0"]
)
def test_damage_is_met_named_and_repaired(rows, indexed, tmp_path, capsys, name):
    store = shutil.copytree(indexed, tmp_path / "tree")
    for path in (store / "run-1" / "index").glob(name):
        content = np.frombuffer(path.read_bytes(), np.uint8).copy()
        content[30::40] ^= 1
        path.write_bytes(content.tobytes())
    tree = rsdask.open(store)
    with pytest.raises(rsdask.StoreDamagedError, match="rsdask index"):
        tree.assign(rows[:5], level=1)
    assert np.array_equal(tree.assign(rows[:5], level=1, search="exact"), tree.labels(level=1)[:5])
    assert main(["verify", str(store)]) == 1 and "rsdask index" in capsys.readouterr().err
    if name.startswith(("zarr", "codes")):
        assert main(["index", str(store)]) == main(["verify", str(store)]) == 0
        assert index_files(store) == index_files(indexed)


def test_a_damaged_level_is_met_through_its_pages(rows, indexed, tmp_path):
    parent = shutil.copytree(indexed, tmp_path / "tree") / "run-1" / "levels" / "1" / "parent"
    shutil.copy(parent / "c.1", parent / "c.0")
    with pytest.raises(rsdask.StoreDamagedError, match="rsdask run"):
        rsdask.open(tmp_path / "tree").assign(rows[:5], level=1)


def test_a_sound_index_is_kept_and_shown(indexed, capsys):
    record = indexed / "run-1" / "index" / "zarr.json"
    before = record.stat().st_mtime_ns
    assert main(["index", str(indexed)]) == main(["info", str(indexed), "--json"]) == 0
    assert record.stat().st_mtime_ns == before
    assert json.loads(capsys.readouterr().out)["index"]["n_cells"] > 100


def test_an_index_waits_for_the_lease(plain):

    with write_store(Folder.at(plain)), pytest.raises(rsdask.StoreBusyError):
        rsdask.open(plain).index()


@pytest.mark.parametrize(("form", "metric"), [(sparse.csr_array, "euclidean"), (np.asarray, "manhattan")])
def test_other_trees_have_no_index(form, metric):
    with pytest.raises(rsdask.InputError, match="needs none"):
        rsdask.cluster(form(blobs(20)[0]), metric=metric).index()
