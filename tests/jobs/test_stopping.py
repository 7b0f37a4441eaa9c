import json
import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import psutil
import pytest

from benchmarks.faults.workloads import blobs
from rsdask.jobs import building
from rsdask.jobs.stopping import DeadlinePassed, stop_at_deadline
from tests.jobs.processes import has_search_marker, start, wait_for


def running(processes):
    _, alive = psutil.wait_procs(processes, timeout=5)
    return [process for process in alive if process.status() != psutil.STATUS_ZOMBIE]


@pytest.mark.parametrize("name", ["SIGTERM", "Ctrl-C"])
def test_a_signal_stops_the_workers_and_the_next_run_resumes(home, name):
    np.save(home.path / "rows.npy", blobs(0, 1100))
    job = {"input": "rows.npy", "id_column": None, "linkage": "midpoint", "block_rows": 256, "search": "cells"}
    (home.path / "local.yaml").write_text("kind: local\nworkers: 2\n")
    home.configure(**job, **({"workers": 2} if name == "Ctrl-C" else {"cluster": "local.yaml"}))
    process = start("pipeline", home.job, start_new_session=True)
    try:
        wait_for(lambda: has_search_marker(home.output), process)
        workers = psutil.Process(process.pid).children(recursive=True)
        # A terminal signals the whole group, a service manager only the first process.
        os.killpg(process.pid, signal.SIGINT) if name == "Ctrl-C" else process.terminate()
        out, err = process.communicate(timeout=60)
    finally:
        process.kill()
    assert len(workers) >= 2
    assert running(workers) == []
    assert (process.returncode, out, err.count("\n")) == (1, "", 1), err
    assert f"Stopped by {name}" in err
    assert home.summary()["status"] == "stopped"
    assert not os.path.lexists(home.output / "latest")
    assert not list(home.output.rglob(".lease*"))
    home.configure(**job)
    assert home.run()["version"] == "000001"
    assert "Resuming after" in (home.output / "pipeline.log").read_text()


def test_the_deadline_stops_a_run_and_the_next_goes_on(home, monkeypatch, capfd):
    home.configure(deadline="1.5s")
    with monkeypatch.context() as patch:
        patch.setattr(building, "make_job", lambda *arguments, **keywords: time.sleep(60))
        assert home.status() == 1
    assert "Stopped by the deadline of 1.5 s" in capfd.readouterr().err
    assert home.summary()["status"] == "deadline"
    home.configure(deadline="1h")
    assert home.run()["version"] == "000001"
    assert not any(isinstance(one, threading.Timer) and not one.finished.is_set() for one in threading.enumerate())


def test_a_deadline_that_is_met_leaves_nothing_armed():
    with stop_at_deadline(0.05):
        pass
    time.sleep(0.1)
    with pytest.raises(DeadlinePassed), stop_at_deadline(0.01):
        time.sleep(5)


STUCK = """
import contextlib, subprocess, sys, time
from rsdask.cli import main
from rsdask.jobs import pipeline
from rsdask.jobs import stopping

def stuck(*arguments):
    child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(100)"])
    with contextlib.suppress(KeyboardInterrupt):
        print(child.pid, flush=True)  # inside the block, since the signal may follow at once
        time.sleep(100)
    time.sleep(100)

stopping.GRACE_SECONDS, pipeline._update = 0.5, stuck
sys.exit(main(["pipeline", sys.argv[1]]))
"""


@pytest.mark.parametrize("status", ["deadline", "stopped"])
def test_a_run_that_will_not_unwind_is_ended_with_its_children(home, status):
    home.configure(deadline="2s" if status == "deadline" else None)
    with subprocess.Popen([sys.executable, "-c", STUCK, home.job], stdout=subprocess.PIPE) as process:
        child = psutil.Process(int(process.stdout.readline()))
        if status == "stopped":
            process.terminate()
        assert process.wait(30) == 1
    assert "without waiting for running tasks" in (home.output / "pipeline.log").read_text()
    assert running([child]) == []
    assert json.loads((home.output / "summary.json").read_text())["status"] == status
    home.configure(deadline=None)
    assert home.run()["status"] == "published"
