import errno
import json
import os
import shutil
import threading

import pytest
from prometheus_client.parser import text_string_to_metric_families

import rsdask
from rsdask.cli import main
from rsdask.jobs import building
from rsdask.store.folder import Folder
from rsdask.store.lease import hold_lease


def after(monkeypatch, module, name, act):
    """Call `act` each time that a function has returned."""
    original = getattr(module, name)

    def wrapper(*arguments, **keywords):
        result = original(*arguments, **keywords)
        act()
        return result

    monkeypatch.setattr(module, name, wrapper)


def test_keeps_the_last_versions_and_whatever_is_not_its_own(home):
    home.configure(keep=2)
    home.output.mkdir()
    (home.output / "README").write_text("mine")
    home.run()
    mine = ["README", "versions/000001/notes.txt", "versions/000001/store/notes.txt", "versions/000000/labels.csv"]
    for name in mine:
        (home.output / name).parent.mkdir(exist_ok=True)
        (home.output / name).write_text("mine")
    deleted = [home.run("--rebuild")["deleted"] for _ in range(3)]
    assert deleted == [[], ["000001"], ["000002"]]
    assert home.versions() == [0, 1, 3, 4]
    assert [(home.output / name).read_text() for name in mine] == ["mine"] * 4
    assert {path.name for path in (home.output / "versions/000001").rglob("*")} == {"notes.txt", "store"}


@pytest.mark.parametrize(
    "name",
    ["latest", "rsdask-pipeline.json", "summary.json"]
    + [f"versions/000001/{name}" for name in ("plan.json", "labels.csv", "store/zarr.json")],
)
def test_deletes_its_own_drafts_and_not_files_named_like_them(home, name):
    home.configure(keep=1)
    home.run()
    draft, *mine = (home.output / f"{name}{middle}.partial" for middle in (f".{'0' * 32}", "", ".mine"))
    for path in (draft, *mine):
        path.write_text("text")
    assert home.run("--rebuild")["deleted"] == ["000001"]
    assert [path.exists() for path in (draft, *mine)] == [False, True, True]


@pytest.mark.parametrize("name", ["latest", "versions", "summary.json"])
def test_an_output_with_foreign_files_in_the_way_is_refused(home, name):
    home.output.mkdir()
    (home.output / name).write_text("mine")
    assert home.status() == 2
    assert [(path.name, path.read_text()) for path in home.output.iterdir()] == [(name, "mine")]


def test_a_job_never_reads_its_own_exports(home, capfd):
    home.configure(output="incoming/results")
    assert home.status() == 2
    assert "Move the output" in capfd.readouterr().err
    home.configure(input="**/*.csv")
    assert (home.status(), home.status()) == (0, 2)
    assert "which this job writes" in capfd.readouterr().err


def test_a_newer_layout_is_refused(home, capfd):
    home.run()
    (home.output / "rsdask-pipeline.json").write_text('{"layout_version": 7}')
    assert home.status() == 2
    assert "version 7, and this rsdask reads up to version 3" in capfd.readouterr().err


def test_a_version_that_fails_verification_is_not_published(home, monkeypatch):
    home.run()
    with monkeypatch.context() as patch:
        after(
            patch, building, "export", lambda: (home.output / "versions/000002/store/run-1/levels/1/link/c.0").unlink()
        )
        assert home.status("--rebuild") == 1
    assert "was not published" in home.summary()["error"]
    assert os.readlink(home.output / "latest") == "versions/000001"
    assert home.run()["version"] == "000002"


@pytest.mark.parametrize("name", ["labels.csv", "manifest.json", "store/zarr.json"])
def test_a_published_version_that_lost_a_file_is_replaced(home, capfd, name):
    home.run()
    labels = home.labels()
    (home.output / "latest" / name).unlink()
    assert main(["verify", str(home.output / "latest")]) == 1
    assert name in capfd.readouterr().out
    assert home.run()["version"] == "000002"
    assert home.labels() == labels


@pytest.mark.parametrize("name", ["lineage/zarr.json", "input/vectors/c.0.0"])
def test_an_update_of_a_damaged_version_becomes_a_rebuild(home, name):
    home.configure(incremental=True, linkage="graph")
    home.run()
    (home.output / "latest/store/run-1" / name).write_bytes(b"rot")
    home.add("b", [0, 1], seed=1)
    summary = home.run()
    assert (summary["reason"], summary["n_rows"]) == ("version 000001 is damaged", 202)
    assert name in summary["warnings"][0]
    # Without the earlier labels, an id that is used again might mean another cluster.
    assert set(home.labels().values()) == ({4, 5, 6, 7} if name.startswith("lineage") else {0, 1, 2, 3})


def test_verify_finds_an_altered_export(home, capfd):
    home.run()
    path = home.output / "latest/labels.csv"
    path.write_bytes(path.read_bytes().replace(b"a0,0", b"a0,1"))
    assert main(["verify", str(home.output), "--json"]) == 1
    assert json.loads(capfd.readouterr().out)["faults"] == [f"{path.resolve()} differs from what was published."]


def test_readers_always_see_a_whole_result(home):
    home.configure(keep=9)
    home.run()
    opened, seen, done = rsdask.open(home.output / "latest/store"), set(), threading.Event()

    def read():
        while not done.wait(0.001):
            try:
                seen.add(len(home.labels()))
            except Exception as error:
                seen.add(repr(error))

    reader = threading.Thread(target=read)
    reader.start()
    try:
        for name in "bc":
            home.add(name, [0] * 10, seed=ord(name))
            home.run()
    finally:
        done.set()
        reader.join()
    assert {200, 210} <= seen <= {200, 210, 220}
    assert len(opened.labels(level=1)) == 200


def test_an_output_that_was_copied_with_its_links_followed(home, capsys):
    home.run()
    labels = home.labels()
    shutil.copytree(home.output.rename(home.path / "before"), home.output)
    assert main(["verify", str(home.output)]) == 2 and "followed links" in capsys.readouterr().err
    shutil.rmtree(home.output / "latest")
    home.run()
    assert os.readlink(home.output / "latest") == "versions/000001" and home.labels() == labels


def test_latest_is_a_file_where_there_are_no_links(home, monkeypatch):
    def refuse(*arguments, **keywords):
        raise OSError(errno.EPERM, "no links here")

    monkeypatch.setattr(os, "symlink", refuse)
    home.run()
    assert (home.output / "latest").read_text() == "versions/000001\n"
    assert home.run()["status"] == "unchanged"
    assert main(["verify", str(home.output / "latest")]) == 0


def test_a_second_run_exits_75_and_leaves_the_reports(home):
    summary = home.run()
    with hold_lease(Folder.at(home.output)):
        assert home.status("--rebuild") == 75
    assert home.summary() == summary


def test_a_run_that_lost_its_lease_cannot_publish(home, monkeypatch):
    summary = home.run()
    after(monkeypatch, building, "export", lambda: [path.unlink() for path in home.output.glob(".lease*")])
    assert home.status("--rebuild") == 75
    assert os.readlink(home.output / "latest") == "versions/000001"
    assert not (home.output / "versions/000002/manifest.json").exists()
    assert home.summary() == summary


@pytest.mark.parametrize(("n_changes", "status"), [(1, 0), (99, 1)])
def test_an_input_that_changes_while_it_is_read_is_tried_again(home, monkeypatch, n_changes, status):
    sizes = iter(range(51, 51 + n_changes))
    after(monkeypatch, building, "make_job", lambda: (size := next(sizes, 0)) and home.add("a", [0, 1, 2, 3] * size))
    assert home.status() == status
    summary = home.summary()
    if status:
        assert "a.csv changed while it was being read" in summary["error"]
        assert not os.path.lexists(home.output / "latest")
    else:
        assert (summary["n_rows"], len(home.versions())) == (204, 1)
        assert home.run()["status"] == "unchanged"


def test_log_and_metrics(home):
    home.job = home.path / 'say "hi".yaml'
    home.configure(prometheus="textfiles/job.prom", log="logs/job.log")
    home.run()
    (home.path / "incoming/b\nERROR forged.csv").write_text("id,other\nb,1\n")
    assert home.status() == 2

    families = text_string_to_metric_families((home.path / "textfiles/job.prom").read_text())
    samples = [sample for family in families for sample in family.samples]
    assert {sample.labels["pipeline"] for sample in samples} == {'say "hi"'}
    values = {
        (sample.name.removeprefix("rsdask_pipeline_"), sample.labels.get("status")): sample.value for sample in samples
    }
    assert (values["status", "failed"], values["status", "published"], values["exit_status", None]) == (1, 0, 2)
    assert (values["rows", None], values["clusters", None], values["version", None]) == (200, 4, 1)
    assert 1e9 < values["last_success_timestamp_seconds", None] <= values["last_run_timestamp_seconds", None]

    lines = (home.path / "logs/job.log").read_text().splitlines()
    assert any("INFO Published version 000001: 200 rows in 4 clusters" in line for line in lines)
    assert [line.split()[1] for line in lines if not line.split()[1].startswith(("INFO", "WARN"))] == ["ERROR"]
