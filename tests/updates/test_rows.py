"""Which rows an updated tree holds, and what becomes of a bad or an interrupted update."""

import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import sparse

import rsdask
from rsdask.cli import main
from rsdask.errors import InputError
from rsdask.store import arrays
from rsdask.store.folder import Folder
from rsdask.store.run import Run
from rsdask.store.store import StoreWriter
from rsdask.updates import updating
from tests.updates.rows import CENTRES, by_group, frame, labelled


def contents(folder="tree"):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_rows_are_added_replaced_and_deleted(tree):
    before, old = labelled(tree), frame("a", [0, 1, 2, 3, 4] * 60)
    moved = frame("x", [3], seed=5).assign(id="a-7-2")
    new = tree.update(pd.concat([frame("b", [0, 1], seed=1), old[20:30], moved]), delete=["a-0-0", "a-1-1"])
    after, gone = labelled(new), ("a-0-0", "a-1-1", "a-7-2")
    assert list(after) == [id for id in before if id not in gone] + ["b-0-0", "b-1-1", "a-7-2"]
    assert after == {id: cluster for id, cluster in before.items() if id not in gone} | {
        "b-0-0": before["a-0-0"],
        "b-1-1": before["a-1-1"],
        "a-7-2": before["a-3-3"],
    }
    assert new.changes["n_moved"] == 1
    assert main(["verify", "tree"]) == 0 and labelled(rsdask.open("tree")) == after
    with pytest.raises(rsdask.RsdaskError, match="Open it again"):
        tree.labels()


def test_rows_that_have_not_changed_cost_nothing(tree):
    before = contents()
    assert tree.update(frame("a", [0, 1, 2, 3, 4] * 60)[::3]).n_rows == 300
    assert contents() == before


def test_a_deleted_row_is_in_no_file(tree):
    secret = frame("secret", [7] * 30, seed=3)
    tree = tree.update(secret, describe="text", table=pd.concat([frame("a", [0, 1, 2, 3, 4] * 60), secret]))
    tree.index()
    traces = [b"secret-", *(vector[:4].tobytes() for vector in secret["embedding"])]
    assert all(any(trace in content for content in contents().values()) for trace in traces)
    tree = tree.update(delete=secret["id"])
    assert len(tree.changes["ended"]) == 1 and tree.info()["index"]
    assert [path for path, content in contents().items() if any(trace in content for trace in traces)] == []


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rows": frame("b", [0, 1]).assign(id="b")}, "'b' is in .* more than once"),
        ({"rows": frame("b", [0, 1]).assign(embedding=[np.ones(3), np.ones(3)])}, "24"),
        ({"rows": CENTRES}, "has none"),
        ({"rows": CENTRES[0]}, "1 column and .* two dimensions"),
        ({"rows": frame("b", [0, 1]).assign(id=["7", "7.0"])}, "'7.0' and '7'"),
        ({"rows": frame("b", [0]).assign(embedding=[np.full(24, np.nan)])}, "missing"),
        ({"rows": frame("a", [0]), "delete": ["a-0-0"]}, "among both"),
        ({"rows": frame("b", [0]).assign(id="a-0-0 ")}, "'a-0-0 ' and 'a-0-0'"),
        ({"delete": "a-0-0"}, "as a list"),
        ({"delete": ["nobody"]}, "None of the ids"),
        ({"delete": np.ones(300, bool)}, "not a mask"),
        ({"delete": frame("a", [0, 1, 2, 3, 4] * 60)["id"]}, "every row"),
        ({"rows": frame("b", [0]), "describe": "absent"}, "absent"),
        ({}, "nothing to update"),
    ],
)
def test_a_bad_update_changes_nothing(tree, change, message):
    before = contents()
    with pytest.raises(InputError, match=message):
        tree.update(**change)
    assert contents() == before


@pytest.mark.parametrize(
    "text",
    [
        "a-0-0\na-1-1\n",
        "\ufeffID\r\na-0-0\r\n\r\na-1-1\r\n",
        "a-0-0 \n a-1-1\n",
        "why;id\nasked, twice;a-0-0\nspam;a-1-1\n",
        '"a-0-0"\n"a-1-1"\nnever stored\n',
    ],
)
def test_the_ids_to_delete_as_people_save_them(tree, text):
    Path("gone.csv").write_text(text, newline="")
    assert main(["update", "tree", "--delete", "gone.csv"]) == 0
    assert set(rsdask.open("tree").ids()) == set(frame("a", [0, 1, 2, 3, 4] * 60)["id"][2:])


def test_whole_numbers_that_a_data_frame_wrote_as_floats(tmp_path):
    rows = pd.DataFrame(CENTRES[:, :2], columns=["a", "b"]).assign(id=range(100, 112))
    tree = rsdask.cluster(rows)
    rows[:2].astype(float).to_csv(path := tmp_path / "floats.csv", index=False)
    with pytest.raises(rsdask.InputError, match=r"'100\.0' and '100'"):
        tree.update(path)
    assert tree.update(delete=path).update(delete=rows[2:4]).ids().tolist() == list(range(104, 112))


def test_other_lists_to_delete(tree, capsys):
    Path("none.txt").touch()
    pd.DataFrame({"n": [1], "id": ["a-5-0"]}).to_parquet("gone.parquet")
    Path("unclear.csv").write_text("a-0-0,a-1-1\na-2-2,a-3-3\n")
    statuses = [main(["update", "tree", "--delete", name]) for name in ("none.txt", "gone.parquet", "unclear.csv")]
    assert statuses == [0, 0, 2] and "several columns" in capsys.readouterr().err
    assert rsdask.open("tree").n_rows == 299


@pytest.mark.parametrize(("where", "name"), [(Run, "commit_level"), (Run, "finish"), (StoreWriter, "keep_only")])
def test_the_same_command_finishes_an_interrupted_update(tmp_path, monkeypatch, where, name):
    """Without ids, where applying it twice would show."""
    rows = np.stack(frame("a", [0, 1, 2] * 50)["embedding"])
    old = rsdask.cluster(rows[:130], store := tmp_path / "tree").labels()
    expected = rsdask.open(shutil.copytree(store, tmp_path / "copy")).update(rows[130:], [0, 5]).labels()
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(where, name, lambda *_, **__: 1 / 0)
        rsdask.open(store).update(rows[130:], [0, 5])
    assert np.array_equal(rsdask.open(store).labels(), expected if name == "keep_only" else old)
    assert np.array_equal(rsdask.open(store).update(rows[130:], [0, 5]).labels(), expected) and len(expected) == 148
    assert [path.name for path in store.glob("run-*")] == ["run-2"]


def test_without_ids_the_same_update_twice_happens_or_is_refused(tmp_path, capsys):
    for store in (None, tmp_path / "tree"):
        tree = rsdask.cluster(CENTRES, store)
        for _ in range(2):
            tree = tree.update(delete=[0])
        assert tree.assign(CENTRES[:3], return_distance=True)[1].astype(bool).tolist() == [True, True, False]
    (tmp_path / "gone.txt").write_text("0\n")
    command, before = ["update", str(store), "--delete", str(tmp_path / "gone.txt")], contents(store)
    assert main(command) == 2 and "--again" in capsys.readouterr().err and contents(store) == before
    assert main([*command, "--again"]) == 0 and rsdask.open(store).n_rows == 9
    assert rsdask.open(store).update(CENTRES[:1]).n_rows == 10
    with pytest.raises(InputError, match="again=True"):
        rsdask.open(store).update(CENTRES[:1])
    assert rsdask.open(store).update(CENTRES[:1], again=True).n_rows == 11


@pytest.mark.parametrize(("where", "name"), [(Run, "finish"), (StoreWriter, "keep_only")])
def test_an_interrupted_repeat_is_finished_and_not_made_a_third_time(tmp_path, monkeypatch, where, name):
    rsdask.cluster(CENTRES, store := tmp_path / "tree").update(delete=[0])
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(where, name, lambda *_, **__: 1 / 0)
        rsdask.open(store).update(delete=[0], again=True)
    assert rsdask.open(store).update(delete=[0], again=True).n_rows == 10


@pytest.mark.parametrize("missing", ["error", "median"])
def test_one_vector_is_told_how_to_be_a_row(missing):
    tree = rsdask.cluster(CENTRES, missing=missing)
    for take in (tree.update, tree.assign):
        with pytest.raises(InputError, match=r"has 1 column and this tree needs 24.* row\[None\]"):
            take(CENTRES[0])


def test_an_update_tells_of_the_rows_that_it_read(tree, capsys):
    frame("b", [0, 1]).to_parquet("today.parquet")
    assert main(["update", "tree", "today.parquet"]) == 0
    [line] = [line for line in capsys.readouterr().err.splitlines() if line.startswith("Read ")]
    assert line.startswith("Read 2 rows from ") and line.endswith("today.parquet")


@pytest.mark.parametrize("place", ["1/graph/work", "scratch"])
def test_an_update_that_was_stopped_while_it_cleared_up(tree, monkeypatch, caplog, place):
    remove = Folder.remove

    def remove_some(folder):
        if not folder.location.endswith(place):
            return remove(folder)
        for name in folder.files():
            if "done" not in name:
                folder.remove_file(name)
        raise ZeroDivisionError

    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Folder, "remove", remove_some)
        tree.update(delete=["a-0-0"])
    assert rsdask.open("tree").update(delete=["a-0-0"]).n_rows == 299
    assert "Repairing" not in caplog.text and not list(Path("tree").glob("*/scratch"))


def test_the_same_command_builds_the_index_that_an_interrupted_update_owed(tree, monkeypatch):
    tree.index()
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(updating, "build_index", lambda *_: 1 / 0)
        tree.update(delete=["a-0-0"])
    assert rsdask.open("tree").update(delete=["a-0-0"]).info()["index"]


@pytest.mark.parametrize("has_links", [True, False])
def test_chunks_before_the_first_deleted_row_are_not_written_again(tmp_path, monkeypatch, has_links):
    def files():
        return [path.stat().st_ino for path in sorted(tmp_path.glob("tree/*/input/vectors/c.*"))]

    monkeypatch.setattr(arrays, "CHUNK_VALUES", 32 * 24)
    if not has_links:
        monkeypatch.setattr(os, "link", lambda *_: os.rmdir(tmp_path))
    source = np.stack(frame("a", [0, 1, 2] * 80)["embedding"])
    tree = rsdask.cluster(rows := source[:70], tmp_path / "tree")
    for new, gone, n_shared in ((source[70:140], [], 2), (source[140:200], [135], 4), (source[200:], [40], 1)):
        before, tree = files(), tree.update(new, gone)
        rows = np.concatenate([np.delete(rows, gone, axis=0), new])
        assert len(set(files()) & set(before)) == n_shared * has_links
        assert np.array_equal(tree._tree().run.array("input", "vectors").read(), rows)
        assert np.array_equal(zarr.open_array(next(tmp_path.glob("tree/*/input/vectors")), mode="r")[:], rows)
    assert main(["verify", str(tmp_path / "tree")]) == 0


def test_a_table_keeps_its_scaling_its_dropped_rows_and_the_type_of_its_ids():
    table = pd.DataFrame(np.stack(frame("a", [0, 1, 2] * 40)["embedding"])).add_prefix("x").assign(id=range(500, 620))
    table.loc[[3, 4, 110], "x2"] = np.nan
    tree = rsdask.cluster(table[:100], id_column="id", scale="standard", missing="drop")
    new = tree.update(pd.concat([table[100:], table[3:4].fillna(CENTRES[0, 2])]), delete=[500])
    assert new.ids().tolist() == [501, 502, *range(504, 620), 503]
    assert [id for id, cluster in labelled(new).items() if cluster < 0] == [504, 610]
    probe = table[50:55].assign(x0=0)
    distances = [one.assign(probe, return_distance=True)[1] for one in (tree, new)]
    assert np.isclose(*distances).sum() >= 3, "distances to the same rows are the same"
    assert new.update(table[:1].assign(id="007")).ids()[-2:].tolist() == ["503", "007"]


@pytest.mark.parametrize(
    ("form", "options"),
    [
        (np.asarray, {"linkage": "ward"}),
        (np.asarray, {"discard_graph": True}),
        (np.asarray, {"metric": "manhattan"}),
        (sparse.csr_array, {"metric": "cosine"}),
    ],
)
def test_other_trees_are_searched_again_and_say_so(form, options, caplog):
    rows = np.stack(frame("a", [0, 1, 2] * 40)["embedding"])
    tree = rsdask.cluster(form(rows[:110]), **options)
    with caplog.at_level("INFO", "rsdask"):
        new = tree.update(form(rows[110:]), delete=[0], n_clusters=3)
    assert new.labels().tolist() == ([0, 1, 2] * 40)[1:] and "Searching all rows, because" in caplog.text


@pytest.mark.parametrize("text", ["", "id,embedding\n"])
def test_a_file_without_rows_is_a_quiet_night(tree, text):
    Path("quiet.csv").write_text(text)
    before = contents()
    assert main(["update", "tree", "quiet.csv"]) == 0 and contents() == before


def test_a_tree_may_shrink_to_one_row_and_grow_again():
    tree = rsdask.cluster(CENTRES[:3]).update(delete=[0]).update(delete=[1])
    assert tree.labels().shape == (1,)
    labels = tree.update(CENTRES[[1]]).update(CENTRES[[1, 5]]).labels()
    assert len(labels) == 4 and labels[0] == labels[1] == labels[2]


def test_a_store_is_no_more_readable_than_the_table_that_names_its_clusters(tree):
    frame("a", [0, 1, 2, 3, 4] * 60).to_parquet("private.parquet")
    Path("private.parquet").chmod(0o600)
    tree.update(delete=["a-0-0"], describe="text", table="private.parquet")
    assert Path("tree").stat().st_mode & 0o077 == 0


def test_a_network_is_refused():
    ring = sparse.csr_array(np.roll(np.eye(12), 1, 0) + np.roll(np.eye(12), -1, 0))
    with pytest.raises(InputError, match="A pipeline does that"):
        rsdask.cluster(ring, network=True).update(delete=[0])


def test_on_a_cluster(tree, client):
    before = by_group(tree)
    new = tree.update(frame("b", [5] * 40 + [0], seed=1), delete=["a-0-0"], client=client)
    assert by_group(new) == before | {5: 5} and new.info()["levels"][0]["engine"] == "update"
    assert np.array_equal(new.labels(client=client), new.labels())
