"""Files are flushed before they take their names, and a store needs no call that only POSIX has."""

import errno
import ntpath
import os
import subprocess
import sys
from dataclasses import replace

import psutil  # noqa: F401 (it must see the true platform)
import pytest

import rsdask
from rsdask.store import folder
from rsdask.store.folder import Folder
from rsdask.store.lease import Holder
from tests.jobs.home import Home

WITHOUT_POSIX = """
import os, sys
import numpy as np
import psutil

sys.modules.update(dict.fromkeys(["fcntl", "resource", "pwd", "grp", "termios"]))
for name in ("kill", "fork", "getuid", "symlink", "statvfs", "register_at_fork"):
    delattr(os, name)
from rsdask.store.arrays import Array
from rsdask.store.folder import Folder
from rsdask.store.store import write_store

sys.platform = "darwin"
for _ in range(2):
    with write_store(Folder.at(sys.argv[1])) as store:
        run = store.new_run()
        Array.save(run.part("input") / "values", np.arange(3))
        run.commit("input", {})
        store.keep_only(run)
print(run.array("input", "values").read().sum(), *store.folder.names())
"""


@pytest.fixture
def renames(monkeypatch):
    """For each name that a file took: whether all of it was flushed before, and its folder after."""
    flushed, seen, fsync, rename = {}, {}, os.fsync, os.replace

    def note_flush(descriptor):
        fsync(descriptor)
        status = os.fstat(descriptor)
        flushed[status.st_ino] = status.st_size
        for record in seen.values():
            record["folder"] |= record["folder inode"] == status.st_ino

    def note_rename(source, target):
        status, above = os.lstat(source), os.stat(os.path.dirname(target))
        whole = os.path.islink(source) or flushed.pop(status.st_ino, None) == status.st_size
        seen[os.path.basename(target)] = {"file": whole, "folder": False, "folder inode": above.st_ino}
        rename(source, target)

    monkeypatch.setattr(os, "fsync", note_flush)
    monkeypatch.setattr(os, "replace", note_rename)
    return lambda *names: [name for name in names if not (seen[name]["file"] and seen[name]["folder"])]


def test_exports_and_a_pipelines_files_are_flushed_before_they_are_renamed(tmp_path, renames):
    home = Home(tmp_path)
    home.add("a", [0, 1, 2, 3] * 10)
    home.run()
    assert renames("labels.csv", "clusters.csv", "manifest.json", "latest", "summary.json", "metrics.prom") == []
    tree = rsdask.open(home.output / "latest/store")
    for name, what in {"a.npy": "labels", "a.parquet": "levels", "a.nwk": "newick"}.items():
        tree.export(tmp_path / name, what)
    assert renames("a.npy", "a.parquet", "a.nwk") == []
    assert renames("c.0") == ["c.0"]


@pytest.mark.parametrize(("number", "kept"), [(errno.EINVAL, b"new"), (errno.EIO, b"old")])
def test_a_failed_flush_keeps_the_earlier_file_unless_the_disk_has_no_flush(tmp_path, monkeypatch, number, kept):
    def fail(descriptor):
        raise OSError(number, os.strerror(number))

    (tmp_path / "file").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", fail)
    try:
        Folder.at(tmp_path).write_durably("file", [b"new"])
    except rsdask.RsdaskError:
        assert kept == b"old"
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [kept]


def test_a_store_is_written_with_posix_calls_hidden(tmp_path):
    ended = subprocess.run([sys.executable, "-c", WITHOUT_POSIX, tmp_path], capture_output=True, text=True)
    assert (ended.stdout, ended.stderr) == ("3 run-2 zarr.json\n", "")


@pytest.mark.parametrize("platform", ["linux", "win32"])
def test_a_holder_is_known_to_live_or_to_have_ended(monkeypatch, platform):
    ended = subprocess.run([sys.executable, "-c", "import os; print(os.getpid())"], capture_output=True)
    monkeypatch.setattr(sys, "platform", platform)
    own = Holder.this_process()
    assert own.is_alive() is True
    assert replace(own, started="earlier").is_alive() is False
    assert replace(own, pid=int(ended.stdout)).is_alive() is False
    assert replace(own, host="elsewhere").is_alive() is None


def test_a_windows_path_has_a_name_and_children(monkeypatch):
    monkeypatch.setattr(folder, "os", type("Windows", (), {"path": ntpath, "sep": "\\", "fspath": os.fspath}))
    store = Folder.at("C:\\data\\tree.zarr")
    assert (store.is_local, store.name, (store / "run-1").location) == (True, "tree.zarr", "C:/data/tree.zarr/run-1")
