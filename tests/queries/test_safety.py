"""No loss and no leak: what an output may replace, who may read it, and what it holds."""

import os
import signal
import stat
import subprocess
import sys
import traceback

import numpy as np
import pandas as pd
import pytest

import rsdask
from rsdask.cli import main
from rsdask.errors import RsdaskError
from tests.inputs.test_remote import web  # noqa: F401
from tests.jobs.home import Home
from tests.queries.data import blobs

COMMANDS = {
    "labels.csv": "labels tree -k 3",
    "labels.npy": "labels tree -k 3",
    "clusters.parquet": "clusters tree -k 3",
    "tree.nwk": "export tree",
    "assigned.tsv": "assign tree rows.csv",
    "duplicates.csv": "dedupe tree --within 0",
    "sample.csv": "sample tree --rows 5",
    "report.html": "report tree",
}


def run(command):
    return main(command.split())


def mode(path):
    return stat.S_IMODE(os.stat(path).st_mode)


@pytest.fixture
def frame(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = os.umask(0o022)
    frame = pd.DataFrame(blobs(60)[0]).add_prefix("x").assign(id=[f"@u{at}" for at in range(60)])
    frame.to_csv("rows.csv", index=False)
    yield frame
    os.umask(before)


@pytest.fixture
def tree(frame):
    return rsdask.cluster("rows.csv", "tree", id_column="id")


@pytest.mark.parametrize("name", COMMANDS)
def test_only_our_own_file_is_replaced_unasked(tree, tmp_path, capsys, name):
    command, file = f"{COMMANDS[name]} -o {name}", tmp_path / name
    file.write_text("id,cluster\n0,1\n")
    assert run(command) == 2 and "--overwrite" in capsys.readouterr().err
    assert file.read_text() == "id,cluster\n0,1\n"
    assert [run(f"{command} --overwrite"), run(command), run(command)] == [0, 0, 0]
    with file.open("ab") as edited:
        edited.write(b"mine")
    assert run(command) == 2 and file.read_bytes().endswith(b"mine")


@pytest.mark.parametrize("has_attributes", [True, False])
def test_after_a_move_the_input_is_safe_and_our_file_is_still_ours(frame, tmp_path, monkeypatch, has_attributes):
    if not has_attributes:
        monkeypatch.delattr(os, "setxattr", raising=False)
    os.renames("rows.csv", "old/rows.csv")
    rsdask.cluster("old/rows.csv", "old/tree", id_column="id").export("old/labels.csv", n_clusters=2)
    os.rename("old", "new")
    assert run("labels new/tree -o new/rows.csv") == 2 and pd.read_csv("new/rows.csv").shape == frame.shape
    assert run("labels new/tree -k 5 -o new/labels.csv") == 0 and pd.read_csv("new/labels.csv").cluster.max() == 4


def test_the_same_holds_at_a_url_and_for_parts(tree, tmp_path):
    import fsspec

    url = f"memory://{tmp_path.name}/labels.csv"
    assert [run(f"labels tree -k {count} -o {url}") for count in (2, 3)] == [0, 0]
    fsspec.filesystem("memory").pipe_file(url, b"mine")
    assert run(f"labels tree -o {url}") == 2
    assert [run(f"labels tree -o parts/ {flag}") for flag in ("", "", "--overwrite")] == [0, 2, 0]
    (tmp_path / "parts/notes.txt").write_text("mine")
    assert run("labels tree -o parts/ --overwrite") == 2 and len(pd.read_parquet("parts/part-00000000.parquet")) == 60


@pytest.mark.parametrize("key", ["log", "summary", "prometheus"])
def test_a_pipelines_reports_replace_only_their_own(tmp_path, key):
    home = Home(tmp_path)
    home.add("a", list(range(4)) * 5)
    home.configure(**{key: "mine.txt"})
    (tmp_path / "mine.txt").write_text("mine")
    assert home.status() == 2 and (tmp_path / "mine.txt").read_text() == "mine"
    (tmp_path / "mine.txt").unlink()
    assert [home.status(), home.status()] == [0, 0]


KILLED = """
import os, signal
from rsdask.tree.exports.target import Destination, Target

def parts():
    yield b"id"
    os.kill(os.getpid(), signal.SIGKILL)

Target.at(Destination("monday.csv")).write(parts())
"""


def test_the_next_export_clears_up_after_a_killed_one_but_not_after_a_running_one(tree, tmp_path):
    from rsdask.tree.exports.target import Destination, Target

    def parts():
        tree.export("tuesday.csv")
        yield b"whole"

    assert subprocess.run([sys.executable, "-c", KILLED]).returncode == -signal.SIGKILL
    assert len(list(tmp_path.glob("monday.csv.*.partial"))) == 1
    (others := tmp_path / f"chunk.{'0' * 32}.partial").touch()
    Target.at(Destination("tuesday.csv")).write(parts())
    assert list(tmp_path.glob("*.partial")) == [others] and (tmp_path / "tuesday.csv").read_text() == "whole"


@pytest.mark.parametrize(
    ("file", "folder", "wanted"),
    [(0o644, 0o755, 0o755), (0o640, 0o755, 0o750), (0o600, 0o755, 0o700), (0o644, 0o700, 0o700), (0o604, 0o755, 0o700)],
)
def test_results_are_no_more_readable_than_the_input(frame, file, folder, wanted):
    os.renames("rows.csv", "data/rows.csv")
    os.chmod("data/rows.csv", file)
    os.chmod("data", folder)
    rsdask.cluster("data/rows.csv", id_column="id").export("unsaved.csv")
    assert run("run data/rows.csv tree --id-column id") == 0
    os.rename("data", "moved")
    assert [run("labels tree -o labels.csv"), run("report tree"), run("labels tree -o parts/")] == [0, 0, 0]
    assert {mode("tree"), mode("parts")} == {wanted}
    assert {mode(name) for name in ("unsaved.csv", "labels.csv", "report.html")} == {wanted & 0o666}


def test_any_other_private_input_counts_too(tree, frame):
    tree.export("labels.csv")
    frame.to_csv("new.csv", index=False)
    os.chmod("new.csv", 0o600)
    assert [run("assign tree new.csv -o labels.csv"), run("report tree --describe x0 --table new.csv")] == [0, 0]
    assert (mode("labels.csv"), mode("report.html")) == (0o600, 0o600)


def test_the_file_behind_an_array_a_redirection_or_a_long_listing_counts(frame, monkeypatch):
    import h5py
    import zarr

    monkeypatch.setattr("rsdask.inputs.stamps._MOST_NAMED", 1)
    rows = frame.drop(columns="id").to_numpy()
    os.mkdir("many")
    for name in ("many/a.npy", "many/b.npy"):
        np.save(name, rows)
    zarr.save_array("rows.zarr", rows)
    with h5py.File("rows.h5", "w") as file, open("rows.csv") as redirected:
        file["rows"] = rows
        for name in ("many/b.npy", "rows.zarr", "rows.h5", "rows.csv"):
            os.chmod(name, 0o700)
        for at, data in enumerate([np.load("many/b.npy", mmap_mode="r"), zarr.open("rows.zarr"), file["rows"], "many"]):
            rsdask.cluster(data, f"tree-{at}")
        subprocess.run([sys.executable, "-m", "rsdask", "run", "-", "tree-4"], stdin=redirected, check=True)
    rsdask.cluster(frame.assign(filename="a"), "public")
    assert ([mode(f"tree-{at}") for at in range(5)], mode("public")) == ([0o700] * 5, 0o755)


def test_what_comes_from_behind_credentials_starts_private_and_can_be_shared(frame, web):  # noqa: F811
    assert run(f"run {web.url}/rows.csv public") == 0 and mode("public") == 0o755
    web.query = "signature=1"
    commands = [f"run {web.url}/rows.csv?{web.query} tree", "labels tree -o labels.csv"]
    assert list(map(run, commands)) == [0, 0] and (mode("tree"), mode("labels.csv")) == (0o700, 0o600)
    os.chmod("tree", 0o755)
    os.chmod("labels.csv", 0o644)
    assert list(map(run, commands)) == [0, 0] and (mode("tree"), mode("labels.csv")) == (0o755, 0o644)


def test_a_pipeline_keeps_all_but_its_metrics_private(frame, tmp_path):
    home = Home(tmp_path)
    home.add("a", list(range(4)) * 5)
    os.chmod("incoming/a.csv", 0o600)
    home.run()
    names = ("", "metrics.prom", "versions", "summary.json", "pipeline.log")
    assert [mode(home.output / name) for name in names] == [0o755, 0o644, 0o700, 0o600, 0o600]


def test_a_report_holds_no_cell_that_was_not_asked_for(frame, tmp_path):
    from rsdask.store.run import INPUT

    frame.assign(diagnosis="PRIVATE").to_csv("rows.csv", index=False)
    stored = rsdask.cluster("rows.csv", "tree", id_column="id")._run
    record = stored.input_record()
    record["reading"] |= {"warnings": ["PRIVATE"], "notes": ["PRIVATE"], "left_out": {"diagnosis": "like PRIVATE"}}
    stored.commit(INPUT, record)
    assert run("report tree") == 0 and "PRIVATE" not in (tmp_path / "report.html").read_text()
    assert run("report tree --describe diagnosis") == 0 and "PRIVATE" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("status", [403, 404, 500])
def test_no_traceback_shows_a_credential(tree, web, capsys, monkeypatch, status):  # noqa: F811
    monkeypatch.setattr("rsdask.retries.FIRST_PAUSE_SECONDS", 0)
    web.status, secret = status, "hunter" + "2"
    url = f"http://ann:{secret}@127.0.0.1:{web.server_port}/rows.csv?signature={secret}"
    for call in (rsdask.cluster, rsdask.open, tree.assign, tree.scores, lambda url: tree.show(describe="a", table=url)):
        with pytest.raises(RsdaskError) as raised:
            call(url)
        assert secret not in "".join(traceback.format_exception(raised.value))
    for command in (f"run {url} other", f"assign tree {url}", f"labels tree -o {url}", f"info {url}"):
        assert run(f"{command} --debug") != 0
        shown = capsys.readouterr().err
        assert "Traceback" in shown and secret not in shown


def test_our_readers_undo_the_mark_on_a_formula(frame):
    ids = ["@u0", "=1+1", "'=1", "'tis", "-12", "'-12", *frame.id[6:]]
    tree = rsdask.cluster(frame.assign(id=ids), id_column="id")
    tree.export("labels.csv", level=1)
    tree.export("levels.csv", "levels")
    assert rsdask.cluster("levels.csv", id_column="id").ids().tolist() == ids
    pd.read_csv("labels.csv", dtype=str)[::-1].to_csv("reversed.csv", index=False)
    assert tree.scores("reversed.csv")[0]["ari"] == 1
    names = tree.cluster_table(level=1, describe="cluster:category", table="reversed.csv")["name"].to_pylist()
    assert np.all([str(at) in name for at, name in enumerate(names)])


@pytest.mark.parametrize("pretends", [False, True])
def test_a_place_that_cannot_be_made_private_is_refused(tmp_path, monkeypatch, pretends):
    def chmod(*_):
        if not pretends:
            raise PermissionError(1, "Operation not permitted")

    np.save(source := tmp_path / "private.npy", np.random.default_rng(0).normal(size=(40, 3)))
    source.chmod(0o600)
    (store := tmp_path / "shared").mkdir()
    store.chmod(0o755)
    with monkeypatch.context() as patch, pytest.raises(rsdask.InputError, match="cannot be made as private"):
        patch.setattr(os, "chmod", chmod)
        rsdask.cluster(source, store)
    assert not list(store.iterdir())
    assert rsdask.cluster(source, store).n_rows == 40
    assert store.stat().st_mode & 0o777 == 0o700
