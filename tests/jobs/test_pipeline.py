import json
import os
import shutil

import numpy as np
import pyarrow.parquet as pq
import pytest
from scipy import sparse
from scipy.spatial.distance import pdist, squareform

import rsdask
from rsdask.cli import main
from rsdask.jobs import inventory, rows
from rsdask.jobs.jobfile import EXPORTS
from tests.jobs.home import points


def groups_of(labels, name, n_groups=4):
    """The set of clusters that each group's rows fell in."""
    found = [set() for _ in range(n_groups)]
    for id, cluster in labels.items():
        if id.startswith(name):
            found[int(id.removeprefix(name)) % n_groups].add(cluster)
    return found


def test_first_run_publishes_every_export_quietly(home, capfd):
    home.configure(exports=list(EXPORTS), within=0.01, sample_rows=20)
    summary = home.run()
    assert capfd.readouterr() == ("", "")
    assert (summary["status"], summary["version"], summary["n_rows"]) == ("published", "000001", 200)
    latest = home.output / "latest"
    expected = rsdask.open(latest / "store").labels(n_clusters=4).tolist()
    assert expected == [0, 1, 2, 3] * 50
    assert home.labels() == {f"a{row}": cluster for row, cluster in enumerate(expected)}
    assert np.load(latest / "labels.npy").tolist() == expected
    assert pq.read_table(latest / "labels.parquet")["cluster"].to_pylist() == expected
    assert [row["size"] for row in home.table("clusters.csv")] == ["50"] * 4
    assert sorted(os.listdir(latest)) == sorted([*EXPORTS, "manifest.json", "plan.json", "rows", "store"])
    assert main(["verify", str(home.output)]) == 0


def test_unchanged_input_is_not_even_read(home, monkeypatch):
    monkeypatch.setattr(inventory, "_TICK_SECONDS", 0)
    home.run()
    (home.path / "incoming/a.csv").touch()
    (home.path / "incoming/b.csv.tmp").write_text("still being written")
    assert home.run()["status"] == "unchanged"
    monkeypatch.setattr(inventory, "_digest", None)
    assert home.run()["status"] == "unchanged"
    assert home.versions() == [1]


@pytest.mark.parametrize("tick", [0, 2])
def test_a_change_of_equal_size_and_time_is_a_new_run(home, monkeypatch, tick):
    monkeypatch.setattr(inventory, "_TICK_SECONDS", tick)
    home.run()
    file = home.path / "incoming/a.csv"
    before = file.stat()
    home.add("a", [1, 0, 2, 3] + [0, 1, 2, 3] * 49)
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert file.stat().st_size == before.st_size
    assert home.run()["reason"] == "incoming/a.csv changed"
    labels = home.labels()
    # The tree now numbers these two clusters the other way round, but their ids stay.
    assert [labels[f"a{row}"] for row in (0, 1, 4, 5)] == [1, 0, 0, 1]


def test_a_zarr_input_changed_in_place_and_the_earlier_version_outlives_it(home):
    import zarr

    values = np.tile(points([0, 1, 2, 3] * 150), 128)  # large enough that a plain run would read it in place
    array = zarr.create_array(home.path / "in.zarr", data=values, chunks=(100, 1024), compressors=None)
    home.configure(input="in.zarr", id_column=None)
    home.run()
    assert home.run()["status"] == "unchanged"
    array[0] = values[1]
    assert home.run()["version"] == "000002"
    assert (home.labels()["0"], home.labels()["4"]) == (1, 0)
    shutil.rmtree(home.path / "in.zarr")
    assert main(["verify", str(home.output / "versions/000001")]) == 0
    assert list(rsdask.open(home.output / "versions/000001/store").assign(values[:4], n_clusters=4)) == [0, 1, 2, 3]


def test_ids_carry_over_and_are_never_reused(home):
    home.configure(clusters=5)
    home.add("b", [4] * 50)
    home.run()
    (home.path / "incoming/b.csv").unlink()
    home.add("0", [5] * 50)
    assert home.run()["changes"] == {"carried": 4, "born": [5], "ended": [4], "split": [], "merged": []}
    assert groups_of(home.labels(), "a") == [{0}, {1}, {2}, {3}]
    assert [(row["cluster"], row["tree_cluster"]) for row in home.table("clusters.csv")][-1] == ("5", "0")

    home.add("0", [0] * 25 + [5] * 10 + [0] * 15)
    changes = home.run()["changes"]
    assert changes["merged"] == [{"from": [0, 5], "into": 0}]
    assert changes["split"] == [{"from": 5, "into": [0, 5]}]


@pytest.mark.parametrize("suffix", ["npy", "csv"])
def test_rows_without_ids_are_matched_by_file_and_place(home, monkeypatch, suffix):
    monkeypatch.setattr(rows, "_BATCH_ROWS", 7)

    def write(name, groups):
        path = home.path / f"{name}.{suffix}"
        np.save(path, points(groups)) if suffix == "npy" else np.savetxt(path, points(groups), delimiter=",")

    home.configure(input=f"day-*.{suffix}", id_column=None, incremental=True)
    write("day-1", [0, 1, 2, 3] * 10 + [0])
    write("day-2", [3, 2, 1, 0] * 30)
    home.run()
    (home.path / f"day-1.{suffix}").unlink()
    write("day-3", [2, 2, 0])
    home.run()
    assert list(home.labels().values()) == [3, 2, 1, 0] * 30 + [2, 2, 0]
    write("day-0", [1])
    assert "comes before" in home.run()["reason"]
    assert list(home.labels().values()) == [1] + [3, 2, 1, 0] * 30 + [2, 2, 0]


def test_new_rows_are_labelled_until_growth_calls_for_a_rebuild(home, monkeypatch):
    monkeypatch.setattr(rows, "_BATCH_ROWS", 7)
    home.configure(incremental={"max_growth": 0.3}, keep=1, missing="drop")
    home.run()
    first = home.labels()
    home.add("b", [0, 1, 2, 3] * 5, seed=1)
    assert (home.run()["mode"], home.summary()["growth"]) == ("label", 0.1)
    home.add("0", [0, 1, 2, 3] * 5, seed=2)
    with (home.path / "incoming/0.csv").open("a") as file:
        file.write("gap,1,,1,1,1,1,1,1\n")
    summary = home.run()
    assert (summary["mode"], summary["n_added"], summary["n_rows"]) == ("label", 40, 241)
    labels = home.labels()
    assert labels.pop("gap") == -1
    assert first.items() <= labels.items()
    assert groups_of(labels, "b") == groups_of(labels, "0") == [{0}, {1}, {2}, {3}]
    assert [row["size"] for row in home.table("clusters.csv")] == ["60"] * 4
    assert home.versions() == [1, 3]
    assert rsdask.open(home.output / "latest/store").n_rows == 200
    assert home.run()["status"] == "unchanged"

    home.add("c", [0, 1, 2, 3] * 6, seed=3)
    summary = home.run()
    assert (summary["mode"], summary["reason"]) == ("rebuild", "growth is 0.32, above max_growth 0.3")
    assert labels.items() <= home.labels().items()
    assert len(home.versions()) == 1


@pytest.mark.parametrize(
    "keys", [{}, {"linkage": "graph", "metric": "cosine"}, {"linkage": "midpoint", "scale": "minmax"}]
)
def test_drift_calls_for_a_rebuild_and_its_absence_does_not(home, keys):
    home.configure(incremental={"max_growth": 5}, **keys)
    home.run()
    home.add("b", [0, 1, 2, 3] * 25, seed=1)
    summary = home.run()
    assert summary["mode"] == "label"
    assert 0 < summary["drift"] < 0.15
    home.add("c", [0, 1, 2, 3] * 15, seed=2, shift=2.5)
    assert home.run()["reason"].startswith("drift is")


@pytest.mark.parametrize("content", ["", "id,x0,x1,x2,x3,x4,x5,x6,x7\n"])
def test_a_file_without_rows_needs_no_rebuild(home, content):
    home.configure(incremental=True)
    home.run()
    (home.path / "incoming/b.csv").write_text(content)
    summary = home.run()
    assert (summary["mode"], summary["n_rows"]) == ("label", 200)


def test_sparse_rows_are_labelled_too(home):
    home.configure(input="*.npz", id_column=None, metric="cosine", linkage="midpoint", incremental=True)
    for name, groups in (("1", [0, 1, 2, 3] * 20), ("2", [2, 1])):
        sparse.save_npz(home.path / f"{name}.npz", sparse.csr_array(points(groups).clip(0)))
        home.run()
    assert (home.summary()["mode"], list(home.labels().values())) == ("label", [0, 1, 2, 3] * 20 + [2, 1])


def test_a_version_from_a_distance_matrix_outlives_it(home):
    home.configure(input="distances.npy", id_column=None, metric="precomputed", linkage="midpoint")
    np.save(home.path / "distances.npy", squareform(pdist(points([0, 1, 2, 3] * 200))))
    home.run()
    (home.path / "distances.npy").unlink()
    assert list(home.labels().values()) == [0, 1, 2, 3] * 200
    assert main(["verify", str(home.output)]) == 0


def test_ids_like_formulas_stay_text_unless_asked(home):
    home.add("=b", [0])
    assert "like a formula" in home.run()["warnings"][0]
    assert "'=b0" in home.labels()
    home.configure(exact_ids=True)
    home.run()
    assert "=b0" in home.labels()


def test_edits_to_the_job(home):
    home.run()
    home.configure(keep=9, memory="2GB")
    assert home.run()["status"] == "unchanged"
    home.configure(exports=["labels.npy"])
    assert home.run()["mode"] == "label"
    assert np.load(home.output / "latest/labels.npy").tolist() == [0, 1, 2, 3] * 50
    home.configure(clusters=2)
    assert (home.run()["mode"], len(set(home.labels().values()))) == ("rebuild", 2)
    assert home.run("--rebuild")["reason"] == "it was asked for"


def test_bad_input_fails_and_leaves_the_published_version(home, capfd):
    success = home.run()["finished"]
    (home.path / "incoming/b.csv").write_text("id,x0\nb,1\n")
    assert home.status() == 2
    summary = home.summary()
    assert (summary["status"], summary["exit_status"], summary["version"]) == ("failed", 2, "000001")
    assert summary["last_success"] == success
    assert "b.csv" in summary["error"]
    assert capfd.readouterr().err == f"Error: {summary['error']}\n"
    assert len(home.labels()) == 200
    (home.path / "incoming/b.csv").unlink()
    assert (home.run()["status"], home.versions()) == ("unchanged", [1])


def test_a_cut_that_does_not_exist_fails_but_keeps_the_tree(home, capfd):
    home.configure(clusters=500)
    assert home.status() == 2
    assert "500" in capfd.readouterr().err
    home.configure()
    assert home.run()["version"] == "000001"
    assert "already holds this job's tree" in (home.output / "pipeline.log").read_text()


def test_json_prints_the_summary(home, capfd):
    summary = home.run("--json")
    assert json.loads(capfd.readouterr().out) == summary
