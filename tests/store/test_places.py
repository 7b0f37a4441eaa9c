"""A sound file in the wrong place is damage, and a store in another place is not."""

import json
import shutil
import tarfile
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import zarr

import rsdask
from rsdask.cli import main
from rsdask.errors import InputError, StoreDamagedError
from rsdask.neighbours.kept import KeptGraph
from rsdask.store import arrays
from rsdask.store.arrays import Array
from rsdask.store.documents import read_record, write_record
from rsdask.store.folder import Folder
from rsdask.store.run import Run
from rsdask.store.segments import read_segment, write_segments
from rsdask.store.store import open_run, write_store
from rsdask.store.verify import verify_store
from tests.jobs.home import Home
from tests.promises import stores

RECORD = np.dtype([("id", np.int64)])


def table(seed=0):
    frame = pd.DataFrame(np.random.default_rng(seed).normal(size=(128, 2)), columns=["x", "y"])
    return frame.assign(name=[f"{seed}{row:03d}" for row in range(128)])


def cluster(store, seed=0, **options):
    return rsdask.cluster(table(seed), store, id_column="name", **options)


def swap(first, second):
    content = first.read_bytes()
    first.write_bytes(second.read_bytes())
    second.write_bytes(content)


def faults(store):
    return [fault.cause.removeprefix(f"{store}/") for fault in verify_store(Folder.at(store))]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "CHUNK_VALUES", 64)
    cluster(tmp_path / "store")
    return tmp_path / "store"


@pytest.fixture
def old_store(tmp_path, monkeypatch):
    """A run of format 1, with several chunks in each array of its input."""
    monkeypatch.setattr(arrays, "CHUNK_VALUES", 64)
    with monkeypatch.context() as patch:
        patch.setattr("rsdask.store.store.FORMAT_VERSION", 1)
        patch.setattr(Run, "create", create_without_id)
        cluster(tmp_path / "store")
    return tmp_path / "store"


def create_without_id(folder, guard):
    write_record(folder, {"complete": False})
    return Run(folder, guard)


@pytest.mark.parametrize("kind", ["store", "old_store"])
@pytest.mark.parametrize(
    ("pair", "read"),
    [
        (("id_text/c.0", "id_text/c.1"), lambda tree, out: tree.export(out)),
        (("vectors/c.0.0", "vectors/c.2.0"), lambda tree, out: tree.assign(table())),
        (("vectors/c.0.0", "vectors/c.2.0"), lambda tree, out: tree.representatives(level=1)),
    ],
)
def test_swapped_chunks_are_refused_found_and_repaired(request, tmp_path, kind, pair, read):
    store = request.getfixturevalue(kind)
    assert faults(store) == []
    assert rsdask.open(store).info()["format_version"] == (3 if kind == "store" else 1)
    swap(*(store / "run-1/input" / name for name in pair))
    with pytest.raises(StoreDamagedError):
        read(rsdask.open(store), tmp_path / "labels.csv")
    assert faults(store) and all(fault.startswith("run-1/input") for fault in faults(store))
    assert cluster(store).ids().tolist() == table()["name"].tolist()
    assert faults(store) == []
    assert zarr.open_group(store, mode="r").attrs["rsdask"] == {"format_version": 3}


def test_each_file_of_another_run_of_the_same_job_is_named(store, tmp_path):
    cluster(tmp_path / "other")
    for path, content in contents(store / "run-1").items():
        name = path.relative_to(store)
        shutil.copy(tmp_path / "other" / name, path)
        assert faults(store) == [f"{name} belongs to another place or another run."]
        path.write_bytes(content)


@pytest.mark.parametrize("name", ["run-1/zarr.json", "run-1/input/zarr.json"])
def test_another_jobs_record_needs_no_overwrite_to_repair(store, tmp_path, name):
    labels = rsdask.open(store).labels()
    cluster(tmp_path / "other", 1, linkage="ward")
    shutil.copy(tmp_path / "other" / name, store / name)
    with pytest.raises(StoreDamagedError):
        rsdask.open(store)
    assert np.array_equal(cluster(store).labels(), labels)


def test_a_store_may_be_moved_and_its_run_renumbered(store, tmp_path):
    labels = rsdask.open(store).labels()
    moved = store.rename(tmp_path / "moved")
    (moved / "run-1").rename(moved / "run-7")
    assert faults(moved) == []
    assert np.array_equal(rsdask.open(moved).labels(), labels)


def test_an_open_tree_follows_the_same_job_built_again(store):
    tree = rsdask.open(store)
    labels = tree.labels()
    shutil.rmtree(store)
    cluster(store)
    assert np.array_equal(tree.labels(), labels)


def test_scratch_data_is_sealed_too(tmp_path):
    with write_store(Folder.at(tmp_path)) as writer:
        scratch = writer.new_run().scratch
        for at in range(2):
            Array.save(scratch / f"array-{at}", np.arange(4) + at)
            write_record(scratch / "done", {"summary": at}, str(at))
        sent = [write_segments(scratch, str(at), [(np.arange(4) + at).view(RECORD)])[0] for at in range(2)]
    for pair, read in [
        (("array-0/c.0", "array-1/c.0"), Array.open(scratch / "array-0").read),
        (("done/0", "done/1"), lambda: read_record(scratch / "done", "0")),
        (("0.sent", "1.sent"), lambda: read_segment(scratch, sent[0], RECORD)),
    ]:
        read()
        swap(*(Path(scratch.location, name) for name in pair))
        with pytest.raises(StoreDamagedError):
            read()


def test_a_resumed_run_does_not_commit_a_damaged_part_unread(tmp_path, monkeypatch):
    store = tmp_path / "store"
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(KeptGraph, "commit", mock.Mock(side_effect=KeyboardInterrupt))
        cluster(store, linkage="graph")
    next(store.glob("run-1/neighbours/distances*/c.0.0")).write_bytes(b"")
    cluster(store, linkage="graph")
    assert faults(store) == []


def test_parts_beside_the_levels_verify(store):
    """With float16, and a group within the group."""
    values = np.linspace(0, 1, 300, dtype=np.float16).reshape(100, 3)
    with write_store(Folder.at(store)) as writer:
        (run,) = writer.runs()
        Array.save(run.part("extra") / "halves", values)
        Array.save(run.part("extra/inner") / "sent", values)
        run.commit("extra/inner", {})
        run.commit("extra", {})
        run.finish()
    assert faults(store) == []
    assert np.array_equal(zarr.open_array(store / "run-1/extra/halves", mode="r")[:], values)
    swap(store / "run-1/extra/halves/c.0.0", store / "run-1/extra/inner/sent/c.0.0")
    assert [fault.split()[0] for fault in faults(store)] == ["run-1/extra/halves/c.0.0", "run-1/extra/inner/sent/c.0.0"]


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("kind", ["store", "old_store"])
@pytest.mark.parametrize("group", [None, "run-1", "run-1/levels/1"])
def test_consolidated_metadata_is_no_damage_and_does_not_go_stale(request, kind, group):
    store = request.getfixturevalue(kind)
    labels = rsdask.open(store).labels(level=1)
    zarr.consolidate_metadata(store, group)
    before = contents(store)
    assert json.loads((store / (group or "") / "zarr.json").read_text())["consolidated_metadata"]["metadata"]
    assert faults(store) == []
    assert np.array_equal(cluster(store).labels(level=1), labels)
    assert contents(store) == before
    cluster(store, 1, overwrite=True)
    assert list(zarr.open_group(store, mode="r")) == ["run-2"]


def test_a_refused_overwrite_leaves_a_store_in_format_1(old_store):
    before = contents(old_store)
    with pytest.raises(InputError, match=r"NaN|missing"):
        rsdask.cluster(np.full((5, 2), np.nan), old_store, overwrite=True)
    assert contents(old_store) == before


@pytest.mark.parametrize(
    ("name", "array"),
    [
        ("table-graph", "vectors"),
        ("table-graph", "dropped"),
        ("sparse-graph", "values"),
        ("sparse-matrix-graph", "values"),
        ("network-graph", "edge_weight"),
    ],
)
def test_the_releases_stores_are_held_against_their_digests(tmp_path, name, array):
    with tarfile.open(Path(stores.__file__).with_name("format-1.tar.xz")) as archive:
        archive.extractall(tmp_path, [one for one in archive if f"/finished/{name}/" in one.name], filter="data")
    store = tmp_path / "finished" / name
    stored = Array.open(open_run(Folder.at(store)).part("input") / array)
    assert faults(store) == []
    stored.write(0, stored.read() + 1)
    assert faults(store)[0].startswith("run-1/input")


@pytest.mark.parametrize("name", ["store/run-1/lineage/zarr.json", "store", "manifest.json"])
def test_a_pipelines_version_is_bound_together(tmp_path, name):
    home = Home(tmp_path)
    home.configure(incremental=True)
    home.add("a", [0, 1, 2, 3] * 10)
    home.run()
    labels, versions = home.labels(), home.output / "versions"
    home.run("--rebuild")
    (shutil.rmtree if name == "store" else Path.unlink)(versions / "000002" / name)
    (shutil.copytree if name == "store" else shutil.copy)(versions / "000001" / name, versions / "000002" / name)
    assert main(["verify", str(home.output)]) == 1
    home.add("b", [1], seed=1)
    home.run()
    assert main(["verify", str(home.output)]) == 0
    assert home.labels() == labels | {"b0": labels["a1"]}
