"""What a run does with its STORE and its budget."""

import sys
import tracemalloc

import numpy as np
import pytest
from numba.core.event import install_recorder
from scipy import sparse

import rsdask
from benchmarks.measure import measure
from benchmarks.workloads import save_workload
from rsdask.api import cluster_job, make_job, plan_shape
from rsdask.errors import InputError
from rsdask.linkages.graph import COORDINATOR_ROW_BYTES
from rsdask.runtime.budget import COORDINATOR_BYTES_PER_ROW, PROCESS_BYTES
from rsdask.runtime.executors import Threads
from rsdask.runtime.plan import plan_job

ROWS = np.random.default_rng(0).standard_normal((600, 12))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def spoiled(value, columns=3):
    rows = ROWS.copy()
    rows[41, columns] = value
    return rows


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (spoiled(np.nan), {}, r"(?i)row 41\b"),
        (spoiled(-np.inf), {}, r"(?i)row 41\b"),
        (spoiled(0, slice(None)), {"metric": "cosine"}, "Row 41 .* all zeros"),
        (ROWS[:0], {}, "no rows"),
        (ROWS, {"alpha": 1}, "--alpha"),
        (ROWS, {"alpah": 2}, "Did you mean 'alpha'"),
    ],
)
def test_bad_input_is_named_and_leaves_no_store(tmp_path, saved, rows, options, message):
    np.save(tmp_path / "rows.npy", rows)
    with pytest.raises(InputError, match=message):
        rsdask.cluster(tmp_path / "rows.npy" if saved else rows, tmp_path / "store", **options)
    assert not (tmp_path / "store").exists()


@pytest.mark.parametrize("name", ["notes.txt", "zarr.json", "run-1/zarr.json"])
def test_a_foreign_path_is_never_touched(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text('{"zarr_format": 3, "node_type": "group"}')
    before = contents(tmp_path)
    for target in (tmp_path, tmp_path / name):
        with pytest.raises(InputError, match="not an rsdask store"):
            rsdask.cluster(ROWS, target, overwrite=True)
    assert contents(tmp_path) == before


def test_other_data_or_options_need_overwrite(tmp_path):
    rsdask.cluster(ROWS, tmp_path)
    (tmp_path / "mine.txt").write_text("kept")
    before = contents(tmp_path)
    with pytest.raises(InputError, match="other data"):
        rsdask.cluster(spoiled(0.5), tmp_path)
    with pytest.raises(InputError, match="--seed 0, not 1"):
        rsdask.cluster(ROWS, tmp_path, seed=1)
    assert contents(tmp_path) == before
    rsdask.cluster(ROWS[:50], tmp_path, overwrite=True)
    assert rsdask.open(tmp_path).n_rows == 50
    assert sorted(path.name for path in tmp_path.glob("[!.]*")) == ["mine.txt", "run-2", "zarr.json"]


@pytest.mark.parametrize("stop_at", [(1, "search", 2), (1, "link", 0), (1, "commit", 1), (2, "roots", 0)])
def test_a_second_run_resumes_without_repeating_work(tmp_path, stop_at):
    options, seen = {"linkage": "midpoint", "search": "cells", "block_rows": 200, "workers": 1}, []

    def stop(level, stage, done, total):
        if (level, stage, done) == stop_at:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cluster_job(make_job(ROWS, **options), tmp_path, False, stop)
    assert not rsdask.open(tmp_path).complete
    tree = cluster_job(make_job(ROWS, **options), tmp_path, False, lambda *step: seen.append(step[:3]))
    assert not {(1, "search", 1), (1, "search", 2)} & set(seen)
    assert np.array_equal(tree.linkage(), rsdask.cluster(ROWS, **options).linkage())
    assert not list(tmp_path.rglob("scratch"))


def test_a_large_input_is_read_in_place_and_may_move(tmp_path):
    rows = np.tile(ROWS[:300].astype(np.float32), (1, 400))
    np.save(tmp_path / "rows.npy", rows)
    rsdask.cluster(tmp_path / "rows.npy", tmp_path / "store")
    assert sum(map(len, contents(tmp_path / "store").values())) < rows.nbytes / 20
    (tmp_path / "rows.npy").rename(tmp_path / "moved.npy")
    with pytest.raises(InputError, match="moved"):
        rsdask.open(tmp_path / "store").assign(rows[:5], level=1)
    tree = rsdask.cluster(tmp_path / "moved.npy", tmp_path / "store")
    assert np.array_equal(tree.assign(rows[:5], level=1), tree.labels(level=1)[:5])


def test_a_budget_too_small_is_refused_with_one_that_does(tmp_path):
    with pytest.raises(InputError, match=r"--memory \S+ or more") as refusal:
        rsdask.cluster(ROWS, tmp_path / "store", memory="50MB")
    assert not (tmp_path / "store").exists()
    assert rsdask.cluster(ROWS, tmp_path / "store", memory=str(refusal.value).split()[-3]).complete


@pytest.mark.parametrize("linkage", ["graph", "midpoint"])
@pytest.mark.parametrize(("shape", "gigabytes"), [((10**6, 128), 0.7), ((10**7, 128), 0.85), ((10**8, 2), 2.3)])
def test_every_stage_sizes_its_tasks_so_that_two_fit_in_the_budget(shape, gigabytes, linkage):
    """The peak of a plan cannot tell, since it counts only as many tasks at a time as fit."""
    gigabytes += COORDINATOR_ROW_BYTES * shape[0] / 1e9 * (linkage == "graph")
    tight, roomy = (plan_shape(*shape, linkage=linkage, memory=f"{size}GB") for size in (gigabytes, 8 * gigabytes))
    assert PROCESS_BYTES + tight["coordinator_bytes"] + 2 * tight["task_peak_bytes"] <= gigabytes * 1e9
    assert tight["task_peak_bytes"] < roomy["task_peak_bytes"]


@pytest.mark.parametrize(
    ("linkage", "copies", "kind"),
    [
        *(
            ("midpoint", False, "dense"),
            ("midpoint", True, "dense"),
            ("graph", True, "dense"),
            ("ward", False, "dense"),
        ),
        *(("midpoint", True, "manhattan"), ("graph", False, "manhattan")),
        *(("midpoint", True, "sparse"), ("graph", False, "sparse"), ("ward", False, "sparse")),
    ],
)
def test_the_coordinator_holds_at_most_its_bytes_a_row(tmp_path, monkeypatch, linkage, copies, kind):
    """On points in a plane, which leave the most clusters, and with islands. The graph takes a round of merges."""
    monkeypatch.setattr("rsdask.store.arrays.CHUNK_VALUES", 2**13)
    monkeypatch.setattr("rsdask.core.graph_linkage.EXACT_ENTRIES", 300_000)
    monkeypatch.setattr("rsdask.runtime.session._RESULTS_AT_ONCE", 1)
    n_rows, peaks, run_tasks = 400_000, [], Threads.run
    rows = np.random.default_rng(0).random((n_rows, 2))
    rows[::2] += 1.5
    rows[1:60:2] = 5 + rows[1:60:2] / 1e4
    rows[::30] = rows[0] if copies else rows[::30]
    np.save(data := tmp_path / "rows.npy", rows)
    options = {
        "linkage": linkage,
        "metric": "manhattan" if kind == "manhattan" else "euclidean",
        "effort": "normal" if kind == "dense" else "low",
    }
    # A task answers for a shard, which for sparse rows is a range of up to four blocks.
    block_rows = 15_000 if kind == "sparse" else 50_000
    if kind == "sparse":
        monkeypatch.setattr("rsdask.spaces.sparse.rows._CHUNK_ENTRIES", 2**13)
        monkeypatch.setattr("rsdask.spaces.sparse.ingest._MOST_BATCH_BYTES", 2**17)
        # A hundred rows share each pair of columns.
        columns = (np.arange(n_rows)[:, None] // 100 * 2 + [0, 1]).ravel()
        data = rows = sparse.csr_array((rows.ravel(), columns, 2 * np.arange(n_rows + 1)))
    rsdask.cluster(rows[:2000], block_rows=500, **options)

    def run_tasks_uncounted(*arguments):
        peaks.append(tracemalloc.get_traced_memory()[1])
        results = list(run_tasks(*arguments))
        tracemalloc.reset_peak()
        return iter(results)

    monkeypatch.setattr(Threads, "run", run_tasks_uncounted)
    # Again if the job needed a kernel that the small one did not: the compiler keeps memory, and is slow to trace.
    for store in ("first", "second"):
        peaks.clear()
        tracemalloc.start()
        try:
            with install_recorder("numba:compile") as compiled:
                compiled.on_start = lambda _: tracemalloc.stop()
                rsdask.cluster(data, tmp_path / store, block_rows=block_rows, workers=1, **options)
        finally:
            tracemalloc.stop()
        if not compiled.buffer:
            break
    assert not compiled.buffer
    assert 12 < max(peaks) / n_rows <= COORDINATOR_BYTES_PER_ROW + COORDINATOR_ROW_BYTES * (linkage == "graph")


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak that Linux keeps for a process")
@pytest.mark.parametrize("linkage", ["graph", "midpoint"])
def test_measured_memory_disk_and_traffic_follow_the_plan(tmp_path, linkage):
    """The rows would not fit in --memory. The plan leaves room for compiling, so under graph it is a first run."""
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")} if linkage == "graph" else {}
    save_workload("embed", 150_000, path := tmp_path / "embed.npy")
    command = [sys.executable, "-m", "rsdask", "run", str(path), str(tmp_path / "store"), "--linkage", linkage]
    peak = measure([*command, "--memory", "750MB"], **cache).peak_bytes
    plan, info = plan_job(make_job(path, linkage=linkage, memory="750MB")), rsdask.open(tmp_path / "store").info()
    assert info["levels"][0]["blocks"] > 1
    assert peak <= 750e6
    assert 0.75 * peak <= plan["peak_bytes"] <= 1.25 * peak + (0 if cache else PROCESS_BYTES / 2)
    # These topics lie apart, while the plan expects the overlap of real embeddings: about 1.5 in so few blocks.
    assert 0.75 <= plan["scratch_bytes"] / info["peak_scratch_bytes"] <= 1.5 * 1.25 / info["levels"][0]["overlap"]
    moved = sum(stage["read"] + stage["written"] for stage in info["stage_bytes"].values())
    assert plan["traffic_bytes"] == pytest.approx(moved, rel=0.25)


def test_a_store_says_which_options_differ(tmp_path):
    rsdask.cluster(ROWS, tmp_path / "store")
    with pytest.raises(InputError, match="--seed 0, not 3, --neighbours left out, not 5, --discard-graph left out"):
        rsdask.cluster(ROWS, tmp_path / "store", seed=3, neighbours=5, discard_graph=True)
