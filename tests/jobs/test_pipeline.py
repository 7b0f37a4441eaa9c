import json
import os
import re
import shutil

import numpy as np
import pyarrow.parquet as pq
import pytest
from scipy import sparse
from scipy.spatial.distance import pdist, squareform

import rsdask
from rsdask.cli import main
from rsdask.jobs import building, inventory
from rsdask.jobs.jobfile import EXPORTS
from rsdask.store.lineage import CHANGES
from rsdask.updates import updating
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
    assert sorted(os.listdir(latest)) == sorted([*EXPORTS, "manifest.json", "plan.json", "store"])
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
    changes = home.run()["changes"]
    assert [[one["cluster"] for one in changes[kind]] for kind in CHANGES] == [[5], [], [], [], [4]]
    assert groups_of(home.labels(), "a") == [{0}, {1}, {2}, {3}]
    assert rsdask.open(home.output / "latest/store").labels().tolist() == list(home.labels().values())

    home.add("0", [0] * 25 + [5] * 10 + [0] * 15)
    changes = home.run()["changes"]
    assert [(one["from"], one["into"]) for one in changes["merged"] + changes["split"]] == [([0, 5], 0), (5, [0, 5])]


@pytest.mark.parametrize("suffix", ["npy", "csv"])
def test_rows_without_ids_are_matched_by_their_values(home, suffix):
    def write(name, groups):
        path, values = home.path / f"{name}.{suffix}", points(groups, len(groups))
        np.save(path, values) if suffix == "npy" else np.savetxt(path, values, delimiter=",")

    home.configure(input=f"day-*.{suffix}", id_column=None, incremental=True, linkage="graph")
    write("day-1", [0, 1, 2, 3] * 10 + [0])
    write("day-2", [3, 2, 1, 0] * 30)
    home.run()
    (home.path / f"day-1.{suffix}").unlink()
    write("day-0", [1])
    write("day-3", [2, 2, 0])
    assert home.run()["mode"] == "update"
    assert list(home.labels().values()) == [1] + [3, 2, 1, 0] * 30 + [2, 2, 0]


def test_files_that_come_change_and_go_are_updates(home):
    exports = ["labels.csv", "clusters.csv", "duplicates.csv"]
    home.configure(incremental=True, linkage="graph", clusters=None, keep=1, missing="drop", exports=exports, within=0)
    home.run()
    first, store = home.labels(), home.output / "latest/store"
    assert main(["name", str(store), "2", "Refunds"]) == 0
    assert (home.run()["reason"], home.table("clusters.csv")[2]["name"]) == ("the names changed", "Refunds")
    assert home.run()["status"] == "unchanged"

    home.add("secret", [5] * 40, seed=1)
    (home.path / "incoming/z.csv").write_text("id,x0,x1,x2,x3,x4,x5,x6,x7\ngap,1,,1,1,1,1,1,1\na1,30,0,0,0,0,0,0,0\n")
    summary = home.run()
    assert (summary["mode"], summary["n_added"], summary["n_rows"]) == ("update", 41, 241)
    (born,) = summary["changes"]["born"]
    assert (born["cluster"], born["size"], born["central_id"][:6]) == (4, 40, "secret")
    assert home.labels() == first | {"a1": 0, "gap": -1} | {f"secret{at}": 4 for at in range(40)}
    assert rsdask.open(store).assign(points([5, 2])).tolist() == [4, 2]

    home.add("a", [0, 1, 2, 3] * 45)
    (home.path / "incoming/secret.csv").unlink()
    summary = home.run()
    assert (summary["mode"], [one["cluster"] for one in summary["changes"]["ended"]]) == ("update", [4])
    files = [path for path in home.output.rglob("*") if path.is_file()]
    assert [path for path in files if re.search(rb"secret\d", path.read_bytes())] == []
    assert main(["update", str(store), str(home.path / "incoming/z.csv")]) == 2

    labels = home.labels()
    assert home.run("--rebuild")["mode"] == "rebuild"
    assert home.labels() == labels and home.table("clusters.csv")[2]["name"] == "Refunds"


def test_a_night_that_only_adds_files_reads_only_those(home, monkeypatch):
    home.configure(incremental=True, linkage="graph")
    home.run()
    first, read, opened = home.labels(), [], updating.open_rows
    monkeypatch.setattr(building, "make_job", None)
    monkeypatch.setattr(updating, "open_rows", lambda data, *more: read.append(data) or opened(data, *more))
    for name, x1 in (("b", 30), ("c", 0)):
        (home.path / f"incoming/{name}.csv").write_text(f"id,x0,x1,x2,x3,x4,x5,x6,x7\na1,{30 - x1},{x1},0,0,0,0,0,0\n")
    home.add("d", [2, 3], seed=1)
    assert home.run()["changes"]["n_moved"] == 1 and [path[-5:] for path in read[0]] == ["b.csv", "c.csv", "d.csv"]
    assert home.labels() == first | {"a1": 0, "d0": 2, "d1": 3}


HEADER = "id,x0,x1,x2,x3,x4,x5,x6,x7"


@pytest.mark.parametrize(
    ("first_id", "name", "content", "refusal"),
    [
        ("7", "c.csv", f"{HEADER},x8\nc,30,0,0,0,0,0,0,0,1.5\n", "adds x8"),
        ("7", "c.csv", f"{HEADER},note\nc,30,0,0,0,0,0,0,0,fine\n", None),
        ("7", "c.csv", f"{HEADER}\n7.0,30,0,0,0,0,0,0,0\n", "'7.0' and '7'"),
        ("7.0", "c.csv", f"{HEADER}\n7,30,0,0,0,0,0,0,0\n", "'7.0' and '7'"),
        ("7", "c.csv", f"{HEADER}\n8 ,30,0,0,0,0,0,0,0\n8,30,0,0,0,0,0,0,0\n", "'8 ' and '8'"),
        ("7", "c.csv", "c,30,0,0,0,0,0,0,0\n", "differ"),
        ("7", "c.jsonl", json.dumps({"id": "c"} | {f"x{at}": at + 0.5 for at in range(9)}), "adds x8"),
    ],
)
def test_an_appended_file_is_judged_as_a_reading_of_all_files_judges_it(home, first_id, name, content, refusal):
    home.configure(incremental=True, linkage="graph")
    (home.path / "incoming/b.csv").write_text(f"{HEADER}\n{first_id},0,30,0,0,0,0,0,0\n")
    home.run()
    (home.path / "incoming" / name).write_text(content)
    appended, rebuilt = ((home.status(*flags), home.summary()["error"]) for flags in ([], ["--rebuild"]))
    assert appended == rebuilt
    assert refusal in appended[1] if refusal else appended == (0, None)


def test_appended_vectors_are_compared_with_the_first(home):
    home.configure(input="*.npy", id_column=None, incremental=True, linkage="graph")
    rows = np.random.default_rng(0).normal(size=(200, 64))
    np.save(home.path / "1.npy", rows / np.linalg.norm(rows, axis=1, keepdims=True))
    home.run()
    np.save(home.path / "2.npy", rows)
    assert home.status() == 2 and "as if two models" in home.summary()["error"]


def test_a_reshaped_cut_has_its_published_numbers_everywhere(home):
    home.configure(incremental=True, linkage="graph", clusters=None, min_size=30, noise=True)
    home.add("0", [5] * 20)
    home.run()
    home.add("b", [3, 2, 5], seed=1)
    home.run()
    store, labels, out = home.output / "latest/store", home.labels(), home.path / "assigned.csv"
    tree = rsdask.open(store)
    assert labels["00"] == -1 and tree.labels().tolist() == list(labels.values())
    assert tree.labels(n_clusters=5)[20:-1].tolist() == list(labels.values())[20:-1]
    assert main(["assign", str(store), str(home.path / "incoming/b.csv"), "-o", str(out)]) == 0
    assert [int(line.split(",")[1]) for line in out.read_text().split()[1:]] == [labels["b0"], labels["b1"], -1]
    tree.export(home.path / "labels.npy")
    assert np.load(home.path / "labels.npy").tolist() == list(labels.values())


def test_growth_and_drift_call_for_a_rebuild(home):
    home.configure(incremental={"max_growth": 0.15}, linkage="graph")
    home.run()
    home.add("b", [0, 1, 2, 3] * 10, seed=1)
    assert (home.run()["mode"], home.summary()["growth"]) == ("update", 0.2)
    home.add("c", [0], seed=2)
    assert (home.run()["reason"], home.summary()["growth"]) == ("growth is 0.2, above max_growth 0.15", 0)

    # A finer cut has to divide the groups by chance.
    home.configure(incremental={"max_drift": 0}, linkage="graph", clusters=9)
    home.run()
    home.add("d", [0, 1, 2, 3] * 20, seed=3)
    assert home.run()["reason"].startswith("drift is")


@pytest.mark.parametrize("content", ["", "id,x0,x1,x2,x3,x4,x5,x6,x7\n"])
def test_a_file_without_rows_needs_no_rebuild(home, content):
    home.configure(incremental=True, linkage="graph")
    home.run()
    (home.path / "incoming/b.csv").write_text(content)
    summary = home.run()
    assert (summary["mode"], summary["n_rows"]) == ("update", 200)


def test_other_linkages_are_rebuilt_and_keep_their_numbers(home):
    home.configure(input="*.npz", id_column=None, metric="cosine", linkage="midpoint", incremental=True)
    for name, groups in (("1", [0, 1, 2, 3] * 20), ("2", [2, 1])):
        sparse.save_npz(home.path / f"{name}.npz", sparse.csr_array(points(groups).clip(0)))
        home.run()
    assert (home.summary()["mode"], list(home.labels().values())) == ("rebuild", [0, 1, 2, 3] * 20 + [2, 1])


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
    assert home.run()["mode"] == "export"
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
