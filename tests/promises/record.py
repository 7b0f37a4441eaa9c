"""Has a release, taken from git, write `format-N.tar.xz`: python -m tests.promises.record N [CACHE]

Run it for a new format, or to add a case. The work tree's own rsdask takes no part.
"""

import contextlib
import json
import os
import pickle
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np

import rsdask
from benchmarks.same_tree import ROOT, check_out
from rsdask.store.folder import Folder
from tests.promises import stores

HERE = Path(__file__).parent
# Stores hold the paths of their inputs, so these are made in a place that tells nothing of the machine.
PLACE = Path("/tmp/rsdask-release")
INPUTS = PLACE / "inputs"


@contextlib.contextmanager
def snapshots(folder):
    """Gives a list that gains, after each write, the files that a kill would leave in `folder`, but for the lease."""
    taken, write = [], Folder.write

    def write_and_look(self, name, parts):
        write(self, name, parts)
        files = (path for path in folder.rglob("*") if path.is_file() and not path.name.startswith(".lease"))
        taken.append({str(path.relative_to(folder)): path.read_bytes() for path in files})

    with mock.patch.object(Folder, "write", write_and_look):
        yield taken


def restore(files, folder):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def finished_stores():
    expected = {}
    for name, (data, flags, new) in stores.FINISHED.items():
        stores.run(INPUTS, data, PLACE / "finished" / name, flags)
        expected[name] = stores.answers(rsdask.open(PLACE / "finished" / name), new and INPUTS / new)
    rsdask.cluster(INPUTS / "float32.npy", PLACE / "finished/function", metric=stores.FUNCTION)
    tree = rsdask.open(PLACE / "finished/function")
    expected["function"] = stores.answers(tree, INPUTS / "new.npy", metric=stores.FUNCTION)
    rows = stores.write_large_input(PLACE / "large.npy")
    stores.run(PLACE, "large.npy", PLACE / "finished/in-place", "")
    assert not (PLACE / "finished/in-place/run-1/input/vectors").exists()
    expected["in-place"] = stores.answers(rsdask.open(PLACE / "finished/in-place"), rows[:3] + 1)
    (PLACE / "large.npy").unlink()
    return expected


def indexed_stores():
    expected = {}
    for name, (data, flags, new) in stores.INDEXED.items():
        stores.run(INPUTS, data, PLACE / "indexed" / name, flags)
        tree = rsdask.open(PLACE / "indexed" / name)
        expected[name] = {"index": tree.index(), "answers": stores.answers(tree, INPUTS / new)}
    return expected


def unfinished_stores(temporary):
    expected = {}
    for name, (data, flags, stops) in stores.UNFINISHED.items():
        with snapshots(temporary / name) as taken:
            stores.run(INPUTS, data, temporary / name, flags)
        expected[name] = stores.answers(rsdask.open(temporary / name))
        for at, (n_levels, share) in enumerate(stops):
            last = f"run-1/levels/{n_levels}/zarr.json" if n_levels else "run-1/input/zarr.json"
            following = f"run-1/levels/{n_levels + 1}/zarr.json"
            between = [files for files in taken if last in files and following not in files]
            restore(between[int(share * len(between))], PLACE / f"unfinished/{name}/{at}")
    return expected


def pipelines(temporary, name):
    """One output holds a tree and a labelling. The other was killed in its first build."""
    home, killed = PLACE / name, PLACE / f"killed-{name}"
    (home / "incoming").mkdir(parents=True)
    (home / "job.yaml").write_text(stores.JOB + stores.PIPELINES[name])
    shutil.copy(INPUTS / "day-1.csv", home / "incoming")
    with snapshots(home) as taken:
        first = stores.published(home)
    restore(next(files for files in taken if any("levels/1/zarr.json" in name for name in files)), killed)
    shutil.copy(INPUTS / "day-2.csv", home / "incoming")
    stores.published(home)
    shutil.copytree(home, temporary / name, symlinks=True)
    return {"first": first, "later": stores.carry_on(temporary / name, INPUTS)}


def pickles():
    rows, new = np.load(INPUTS / "float32.npy"), np.load(INPUTS / "new.npy")
    trees = {
        "in-memory": rsdask.cluster(INPUTS / "table.csv", id_column="name", missing="drop", linkage="graph"),
        "function": rsdask.cluster(rows, metric=stores.FUNCTION, linkage="midpoint"),
        "on-disk": rsdask.open(PLACE / "finished/cosine-graph"),
    }
    expected = {
        name: stores.answers(tree, INPUTS / "new.csv" if name == "in-memory" else new) for name, tree in trees.items()
    }
    model = rsdask.RSClustering(3, linkage="ward").fit(rows)
    expected["model"] = {name: getattr(model, name).tolist() for name in ("labels_", "children_", "distances_")}
    expected["model"]["predicted"] = model.predict(new).tolist()
    (PLACE / "pickles").mkdir()
    for name, value in (trees | {"model": model, "unfitted": rsdask.RSClustering(3, linkage="ward")}).items():
        # Protocol 0 is text, in which a test can put the store's new path.
        (PLACE / "pickles" / name).write_bytes(pickle.dumps(value, 0 if name == "on-disk" else None))
    return expected


def anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


def record(version, temporary):
    INPUTS.mkdir()
    stores.write_inputs(INPUTS)
    expected = {"finished": finished_stores(), "unfinished": unfinished_stores(temporary)}
    expected |= {name: pipelines(temporary, name) for name in (stores.PIPELINES if version > 1 else ["pipeline"])}
    if version > 1:
        later = {name: stores.later_answers(rsdask.open(PLACE / "finished" / name)) for name in stores.FINISHED}
        expected |= {"later": later, "indexed": indexed_stores(), "pickles": pickles()}
    (PLACE / "expected.json").write_text(json.dumps(expected | {"place": str(PLACE)}))
    with tarfile.open(HERE / f"format-{version}.tar.xz", "w:xz") as archive:
        archive.add(PLACE, ".", filter=anonymous)


if __name__ == "__main__":
    version = int(sys.argv[1])
    release = check_out(stores.RELEASES[version], Path(sys.argv[2]) if sys.argv[2:] else ROOT / "build/same-tree")
    if not Path(rsdask.__file__).is_relative_to(release):
        path = os.pathsep.join([str(release), str(ROOT)])
        command = [sys.executable, "-P", "-m", "tests.promises.record", *sys.argv[1:]]
        sys.exit(subprocess.run(command, env=os.environ | {"PYTHONPATH": path}).returncode)
    PLACE.mkdir()
    try:
        with tempfile.TemporaryDirectory() as folder:
            record(version, Path(folder))
    finally:
        shutil.rmtree(PLACE)
