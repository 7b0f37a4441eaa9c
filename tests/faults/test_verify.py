import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

import rsdask
from benchmarks.faults.workloads import blobs, tree_digest, write_table
from rsdask.cli import main
from rsdask.core.level import Level
from rsdask.errors import InputError
from rsdask.store.arrays import Array
from rsdask.store.folder import Folder
from rsdask.store.store import open_run
from rsdask.store.verify import level_fault, verify_store

SOUND = Level(np.array([0, 0, 1, 1, 1]), np.array([-1, 0, 3, -1, 2]), np.array([0, 1, 2, 0, np.inf]))


@pytest.fixture
def store(tmp_path):
    write_table(tmp_path / "in.csv", blobs(0, 200, 4))
    rsdask.cluster(tmp_path / "in.csv", tmp_path / "store", id_column="id")
    return tmp_path / "store"


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"link": [-1, 0, 3, -1]}, "one entry for each"),
        ({"link": [-1, 0, 3, -1, 5]}, "leads to no node"),
        ({"link": [-2, 0, 3, -1, 2]}, "leads to no node"),
        ({"link": [1, 0, 3, -1, 2]}, "cycle"),
        ({"link": [0, 0, 3, -1, 2]}, "cycle"),
        ({"link": [-1, 0, 3, 4, 2]}, "cycle"),
        ({"link": [-1, 0, 3, -1, 1]}, "not those of its links"),
        ({"parent": [1, 1, 0, 0, 0]}, "numbered by first node"),
        ({"distance": [0, np.nan, 2, 0, 1]}, "negative or NaN"),
        ({"distance": [0, -1, 2, 0, 1]}, "negative or NaN"),
        ({"distance": [1, 1, 2, 0, 1]}, "without a link"),
    ],
)
def test_each_invariant_of_a_level(change, fault):
    assert level_fault(SOUND, 5, 2) is None
    assert fault in level_fault(replace(SOUND, **{name: np.array(values) for name, values in change.items()}), 5, 2)


@pytest.mark.parametrize("name", ["levels/1/parent", "levels/2/link", "input/id_ends"])
def test_wrong_values_under_right_checksums_are_found_and_repaired(store, name):
    folder, tree = Folder.at(store), tree_digest(store)
    assert verify_store(folder) == []
    array = Array.open(open_run(folder).part(name))
    array.write(0, array.read()[::-1])
    (fault,) = verify_store(folder)
    assert name.rpartition("/")[0] in fault.cause
    rsdask.cluster(store.with_name("in.csv"), store, id_column="id")
    assert (verify_store(folder), tree_digest(store)) == ([], tree)


def test_every_damaged_file_is_named(store, capfd):
    names = ["input/id_ends/zarr.json", "input/vectors/c.0.0", "levels/1/link/c.0", "levels/2/parent/c.0"]
    for name in names:
        (store / "run-1" / name).unlink()
    assert main(["verify", str(store), "--json"]) == 1
    assert json.loads(capfd.readouterr().out) == {
        "ok": False,
        "faults": [f"{store}/run-1/{name} is missing." for name in names],
    }


def test_an_unfinished_store_and_no_store_fail(store, capfd):
    open_run(Folder.at(store)).update(complete=False)
    assert main(["verify", str(store)]) == 1
    assert "unfinished" in capfd.readouterr().err
    assert main(["verify", str(store / "nothing")]) == 2


def test_an_input_read_in_place_is_checked(tmp_path, capfd):
    path, store = tmp_path / "in.npy", str(tmp_path / "store")
    np.save(path, blobs(0, 1100, 1024))
    rsdask.cluster(path, store)
    assert main(["verify", store]) == 0
    np.load(path, mmap_mode="r+")[-1, -1] += 1
    assert main(["verify", store]) == 1
    assert "in.npy has changed" in capfd.readouterr().out
    path.unlink()
    assert main(["verify", store]) == 1


def test_a_newer_format_is_refused_with_both_versions_and_left_alone(store, capfd):
    document = json.loads((store / "zarr.json").read_text())
    document["attributes"]["rsdask"]["format_version"] = 4
    (store / "zarr.json").write_text(json.dumps(document))
    before = {path: path.read_bytes() for path in store.rglob("*") if path.is_file()}
    data = str(store.with_name("in.csv"))
    for command in (["verify"], ["info"], ["labels"], ["run", data], ["run", "--overwrite", data]):
        assert main([*command, str(store)]) == 2
        assert "format version 4, and this rsdask reads up to version 3" in capfd.readouterr().err
    with pytest.raises(InputError, match="format version 4"):
        rsdask.open(store)
    assert {path: path.read_bytes() for path in store.rglob("*") if path.is_file()} == before


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_chunks_missing_from_a_zarr_input_are_refused(tmp_path, capfd, zarr_format):
    import zarr

    path = tmp_path / "in.zarr"
    zarr.create_array(path, data=blobs(0, 200, 4), chunks=(20, 4), zarr_format=zarr_format)
    for chunk in (3, 7):
        shutil.rmtree(path / f"c/{chunk}") if zarr_format == 3 else (path / f"{chunk}.0").unlink()
    assert main(["run", str(path), str(tmp_path / "store"), "--quiet"]) == 2
    refusal = capfd.readouterr().err
    assert "lacks 2 of its 10 chunks" in refusal and "--as-is" in refusal
    assert main(["run", str(path), str(tmp_path / "store"), "--quiet", "--as-is"]) == 0
