"""How commands fail and stop, and what a terminal sees."""

import contextlib
import errno
import os
import pty
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import rsdask
from rsdask.store.folder import Folder
from rsdask.store.lease import hold_lease

RSDASK = [sys.executable, "-m", "rsdask"]


@pytest.mark.parametrize(
    ("command", "said"),
    [
        ("run iris.csv new --linkag graph", "--linkage"),
        ("run iris.csv new --linkage grap", "Did you mean 'graph'"),
        ("run iris.csv new --exclude sepl", "Did you mean 'sepal'"),
        ("run iris.csv new --alpha one", "--alpha"),
        ("run absent.csv new", "absent.csv"),
        ("run iris.csv iris.csv --overwrite", "left untouched"),
        ("run iris.csv tree --scale none", "--overwrite"),
        ("lables tree", "labels"),
        ("labels tree --clusters 151", "151"),
        ("labels tree --clusters 0", "not 0"),
        ("labels tree --clusters 2 --level 1", "not both"),
        ("info new", "no store"),
        ("export tree newik", "Did you mean 'newick'"),
        ("report tree -o iris.csv", ".html"),
        ("plan --rows 5", "--features"),
        ("plan iris.csv --rows 5 --features 2", "either"),
        ("plan --rows 5 --features 2 --dtype flaot", "flaot"),
        ("init iris.csv", "is a file"),
    ],
)
def test_mistakes_exit_2_and_name_the_cause(cli, iris_store, command, said):
    outcome = cli(command)
    assert (outcome.status, outcome.out) == (2, "")
    assert said in outcome.err
    assert sorted(os.listdir()) == ["iris.csv", "tree"]


def test_a_held_store_exits_75(cli, iris_store):
    with hold_lease(Folder.at("tree")):
        assert subprocess.run([*RSDASK, "run", "iris.csv", "tree"], capture_output=True).returncode == 75


@pytest.mark.parametrize(
    ("error", "said"),
    [
        (MemoryError(), "Out of memory"),
        (OSError(errno.EIO, "Input/output error", "disk"), "disk: Input/output error"),
        (KeyError("surprise"), "--debug"),
    ],
)
def test_only_debug_shows_a_traceback(cli, monkeypatch, error, said):
    def fail(*arguments):
        raise error

    monkeypatch.setattr("rsdask.api.open_store", fail)
    outcome = cli("labels tree")
    assert outcome.status == 1 and said in outcome.err and "Traceback" not in outcome.err
    assert all("Traceback" in cli(command).err for command in ("labels tree --debug", "--debug labels tree"))


@pytest.mark.parametrize("command", ["labels", "info"])
def test_a_closed_pipe_is_silent(iris_store, command):
    reading, writing = os.pipe()
    os.close(reading)
    result = subprocess.run([*RSDASK, command, "tree"], stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (result.returncode, result.stderr) == (1, b"")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_full_disk_under_stdout_is_one_line(iris_store):
    with open("/dev/full", "w") as full:
        result = subprocess.run([*RSDASK, "info", "tree"], stdout=full, stderr=subprocess.PIPE, text=True)
    assert (result.returncode, result.stderr) == (1, "Error: No space left on device\n")


def test_names_are_printed_even_where_the_locale_lacks_their_letters(cli):
    os.rename("iris.csv", "花.csv")
    cli("run 花.csv tree")
    result = subprocess.run(
        [*RSDASK, "info", "tree"], capture_output=True, env=os.environ | {"PYTHONIOENCODING": "ascii"}
    )
    assert result.returncode == 0 and rb"\u82b1.csv" in result.stdout


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_stops_a_run_that_the_same_command_finishes(cli, number):
    rows = np.random.default_rng(0).normal(size=(6000, 3))
    np.save("rows.npy", rows)
    arguments = ["run", "rows.npy", "tree", "--block-rows", "200"]
    with subprocess.Popen([*RSDASK, *arguments], stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if line.startswith("Level 1"))
        process.send_signal(number)
        rest = process.stderr.read()
    assert process.returncode == 1 and "Stopped by" in rest and "Traceback" not in rest
    assert "unfinished" in cli("info tree").out
    assert cli(*arguments).status == 0
    np.testing.assert_array_equal(rsdask.open("tree").labels(level=2), rsdask.cluster(rows).labels(level=2))


def test_a_terminal_gets_bars_and_users_text_as_typed(cli):
    Path("odd.csv").write_text(Path("iris.csv").read_text().replace("sepal,", "[/bold]:smile:\x1b[2J,", 1))
    screen, terminal = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "120", "PYTHONIOENCODING": "utf-8"}
    with subprocess.Popen([*RSDASK, "run", "odd.csv", "tree"], stderr=terminal, env=environment) as process:
        os.close(terminal)
        shown = b""
        with contextlib.suppress(OSError), open(screen, "rb", buffering=0) as stream:
            while piece := stream.read(4096):
                shown += piece
    assert process.returncode == 0
    for said in (r"[/bold]:smile:\x1b[2J", "Level 2", "━", "Clusters per level"):
        assert said in shown.decode()
