"""What each release wrote opens with the same answers, and what it left unfinished is finished."""

import functools
import io
import json
import pickle
import pickletools
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import rsdask
from rsdask.store.run import Run
from tests.promises import stores
from tests.promises.stores import printed

MEASURED = ("linkage", "distances", "distances_", "lengths")
since_format_2 = pytest.mark.parametrize("version", [2], ids="format{}".format)


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    @functools.cache
    def unpack(version):
        folder = tmp_path_factory.mktemp("written")
        with tarfile.open(Path(__file__).with_name(f"format-{version}.tar.xz")) as archive:
            archive.extractall(folder, filter="data")
        shutil.copytree(folder / "unfinished/narrow-graph/4", folder / "spare")
        return folder

    return unpack


@pytest.fixture(params=stores.RELEASES, ids="format{}".format)
def version(request):
    return request.param


@pytest.fixture
def written(unpacked, version):
    """Each test changes only its own part."""
    return unpacked(version)


@pytest.fixture
def expected(written):
    return json.loads((written / "expected.json").read_text())


def assert_same(found, promised):
    """The last bits of a distance that is worked out anew depend on the processor."""
    assert found.keys() == promised.keys()
    for key, value in promised.items():
        if key in MEASURED:
            np.testing.assert_allclose(found[key], value, rtol=1e-6, err_msg=key)
        else:
            assert found[key] == value, key


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", stores.FINISHED)
def test_a_store_gives_the_same_answers_and_its_command_leaves_it_alone(written, expected, version, name):
    (data, flags, new), store, inputs = stores.FINISHED[name], written / "finished" / name, written / "inputs"
    before = contents(store)
    assert rsdask.open(store).info()["format_version"] == version
    printed("verify", store)
    stores.run(inputs, data, store, flags)
    assert contents(store) == before
    assert_same(stores.answers(rsdask.open(store), new and inputs / new), expected["finished"][name])


@pytest.mark.parametrize("name", ["table-graph", "cosine-midpoint"])
def test_a_store_can_be_indexed_and_then_gives_the_same_answers(written, expected, version, tmp_path, name):
    store = shutil.copytree(written / "finished" / name, tmp_path / "store")
    printed("index", store)
    printed("verify", store)
    tree, new = rsdask.open(store), written / "inputs" / stores.FINISHED[name][2]
    assert tree.info()["index"] and tree.info()["format_version"] == version
    assert_same(stores.answers(tree, new), expected["finished"][name])


@pytest.mark.parametrize("name", ["table-graph", "table-midpoint"])
def test_a_store_can_be_updated(written, expected, tmp_path, name):
    store, promised = shutil.copytree(written / "finished" / name, tmp_path / "store"), expected["finished"][name]
    tree = rsdask.open(store).update(written / "inputs/new.csv", delete=promised["ids"][:1])
    printed("verify", store)
    assert tree.ids().tolist() == [*promised["ids"][1:], *"abcd"]
    assert np.count_nonzero(tree.labels()[:-4] != promised["suggested"][1:]) == tree.changes["n_moved"]
    assert tree.changes["carried"]


@since_format_2
@pytest.mark.parametrize("name", stores.FINISHED)
def test_a_store_keeps_its_suggested_cuts_and_its_graph(written, expected, name):
    tree = rsdask.open(written / "finished" / name)
    assert_same(stores.later_answers(tree), expected["later"][name])
    if name.endswith("graph"):
        labels, strength = tree.labels(n_clusters=3, polish=True, strength=True)
        assert np.mean(labels == tree.labels(n_clusters=3)) > 0.5 and 0 < strength.mean() <= 1


@since_format_2
@pytest.mark.parametrize("name", stores.INDEXED)
def test_an_index_is_used_as_it_is(written, expected, name):
    store, promised = written / "indexed" / name, expected["indexed"][name]
    before, tree = contents(store), rsdask.open(store)
    printed("verify", store)
    assert tree.index().items() >= promised["index"].items()
    assert contents(store) == before
    assert_same(stores.answers(tree, written / "inputs" / stores.INDEXED[name][2]), promised["answers"])


def test_a_store_made_under_a_function(written, expected):
    tree = rsdask.open(written / "finished/function")
    assert_same(
        stores.answers(tree, written / "inputs/new.npy", metric=stores.FUNCTION), expected["finished"]["function"]
    )


def test_a_store_follows_the_input_that_it_reads_in_place(written, expected, tmp_path):
    store, rows = written / "finished/in-place", stores.write_large_input(tmp_path / "large.npy")
    assert rsdask.open(store).labels().tolist() == expected["finished"]["in-place"]["suggested"]
    stores.run(tmp_path, "large.npy", store, "")
    assert [run.name for run in store.glob("run-*")] == ["run-1"]
    assert_same(stores.answers(rsdask.open(store), rows[:3] + 1), expected["finished"]["in-place"])


@pytest.mark.parametrize("name", stores.UNFINISHED)
def test_an_unfinished_run_is_finished_by_the_same_command(written, expected, name):
    (data, flags, stops), promised = stores.UNFINISHED[name], expected["unfinished"][name]
    for at, (n_committed, _) in enumerate(stops):
        store, kept = written / f"unfinished/{name}/{at}", promised["levels"][:n_committed]
        tree = rsdask.open(store)
        assert not tree.complete
        assert (store / "run-1/scratch").exists() or name.startswith("network")
        assert stores.levels(tree) == kept
        stores.run(written / "inputs", data, store, flags)
        assert [run.name for run in store.glob("run-*")] == ["run-1"], f"stop {at} was built anew, not resumed"
        assert not (store / "run-1/scratch").exists()
        printed("verify", store)
        tree = rsdask.open(store)
        assert tree.info()["options"]["linkage"] == name.rpartition("-")[2]
        assert tree.complete and stores.levels(tree)[: min(n_committed, 1)] == kept[:1]
        if name.endswith("graph"):
            # Graph linkage and its suggested cut improve from release to release.
            assert tree.labels(n_clusters=3, polish=True).max() >= 1
            assert adjusted_rand_score(tree.labels(level=1), promised["levels"][0]) > 0.85 or "network" in name
        elif name.startswith("approximate"):
            assert stores.levels(tree)[:n_committed] == kept or name.endswith("ward")
        else:
            assert_same(stores.answers(tree), promised)


def test_levels_above_the_first_are_made_again_since_another_release_may_merge_otherwise(written, monkeypatch):
    (data, flags, _), store = stores.UNFINISHED["narrow-graph"], written / "spare"
    assert len(rsdask.open(store).n_clusters) == 2
    committed, commit = [], Run.commit
    monkeypatch.setattr(Run, "commit", lambda run, name, record: committed.append(name) or commit(run, name, record))
    stores.run(written / "inputs", data, store, flags)
    assert "levels/2" in committed and "levels/1" not in committed


PIPELINES = [(1, "pipeline"), *((2, name) for name in stores.PIPELINES)]


def without_tree_numbers(step):
    return step | {"clusters": {key: cells for key, cells in step["clusters"].items() if key != "tree_cluster"}}


@pytest.mark.parametrize(("version", "name"), PIPELINES)
def test_a_pipeline_carries_on_from_its_output(written, expected, name):
    home, promised = written / name, expected[name]["later"]
    assert [(step["status"], step["mode"]) for step in promised] == [
        ("unchanged", "label"),
        ("published", "label"),
        ("published", "rebuild"),
    ]
    printed("verify", home / "results")
    linkage = rsdask.open(home / "results/latest/store").info()["options"]["linkage"]
    steps = stores.carry_on(home, written / "inputs")
    assert steps[0] == without_tree_numbers(promised[0])
    labels = [pd.read_csv(io.StringIO(step["labels"]), index_col="id")["cluster"] for step in steps]
    for step, released, before, after in zip(steps[1:], promised[1:], labels, labels[1:], strict=False):
        assert (step["status"], step["n_rows"]) == ("published", released["n_rows"])
        # The new group takes the place of one of the three clusters, and the others keep their numbers.
        assert np.mean(before[:30] == after[:30]) > 0.6
    assert rsdask.open(home / "results/latest/store").labels().tolist() == labels[-1].tolist()
    assert rsdask.open(home / "results/latest/store").info()["options"]["linkage"] == linkage
    for one in (home / "results/versions").iterdir():
        printed("verify", one)


@pytest.mark.parametrize(("version", "name"), PIPELINES)
def test_a_killed_pipeline_is_resumed(written, expected, name):
    home = written / f"killed-{name}"
    assert stores.published(home) | {"changes": None} == without_tree_numbers(expected[name]["first"]) | {
        "changes": None
    }
    assert "Resuming after 1 committed levels" in (home / "results/pipeline.log").read_text()
    printed("verify", home / "results")


def loaded(written, expected, name):
    content = (written / "pickles" / name).read_bytes()
    return pickle.loads(content.replace(expected["place"].encode(), bytes(written)) if name == "on-disk" else content)


@since_format_2
@pytest.mark.parametrize(("name", "new"), [("in-memory", "new.csv"), ("function", "new.npy"), ("on-disk", "new.npy")])
def test_a_pickled_hierarchy(written, expected, name, new):
    tree = loaded(written, expected, name)
    for one in (tree, pickle.loads(pickle.dumps(tree))):
        assert_same(stores.answers(one, written / "inputs" / new), expected["pickles"][name])


@since_format_2
def test_a_pickled_estimator(written, expected):
    model, new = loaded(written, expected, "model"), np.load(written / "inputs/new.npy")
    for one in (model, loaded(written, expected, "unfitted").fit(np.load(written / "inputs/float32.npy"))):
        found = {name: getattr(one, name).tolist() for name in ("labels_", "children_", "distances_")}
        assert_same(found | {"predicted": one.predict(new).tolist()}, expected["pickles"]["model"])
        assert one.get_params()["linkage"] == "ward"


@since_format_2
def test_a_pickle_loads_in_a_new_process_where_its_store_is_not(written):
    program = "import pickle, sys; print(pickle.load(sys.stdin.buffer).n_rows)"
    content = (written / "pickles/on-disk").read_bytes()
    assert int(subprocess.run([sys.executable, "-c", program], input=content, capture_output=True).stdout) == 40


@since_format_2
def test_new_pickles_name_only_public_classes(written, expected):
    steps = pickletools.genops(pickle.dumps(loaded(written, expected, "model"), 2))
    named = {name for step, name, _ in steps if step.name == "GLOBAL" and name.startswith("rsdask")}
    assert named == {"rsdask.estimator RSClustering", "rsdask.hierarchy Hierarchy"}
