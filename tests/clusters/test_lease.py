import contextlib
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import rsdask
from rsdask.errors import InputError, StoreBusyError
from rsdask.store import lease
from rsdask.store.folder import Folder
from rsdask.store.lease import Holder, hold_lease
from rsdask.store.store import write_store
from tests.clusters.helpers import command, rows, running, wait_until

HOLD = """
import socket, sys
from rsdask.errors import StoreBusyError
from rsdask.store import lease
from rsdask.store.folder import Folder
from rsdask.store.store import write_store

if sys.argv[2:]:
    socket.gethostname = lambda: sys.argv[2]
    lease.RENEW_SECONDS = 0.1
with write_store(Folder.at(sys.argv[1])) as store:
    run = store.new_run()
    print("holding", flush=True)
    sys.stdin.readline()
    try:
        run.update(intruder=True)
    except StoreBusyError as error:
        print(error, flush=True)
"""


@pytest.fixture(params=["disk", "s3"])
def folder(request, tmp_path):
    return Folder.at(request.getfixturevalue("s3").url + "/store" if request.param == "s3" else tmp_path / "store")


@contextlib.contextmanager
def holder(folder, *host):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": None, "text": True}
    with running(sys.executable, "-c", HOLD, folder.location, *host, **pipes) as process:
        assert process.stdout.readline() == "holding\n"
        yield process


def is_free(folder):
    with contextlib.suppress(StoreBusyError), hold_lease(folder):
        return True
    return False


def leave_claim(folder, content):
    folder.write(".lease-other.claim", [content])
    folder.write(".lease-other.heartbeat", [b""])


def test_a_second_run_exits_75_and_a_killed_holder_is_replaced_at_once(folder, tmp_path):
    np.save(tmp_path / "rows.npy", rows()[:40])
    with holder(folder) as process:
        second = command("run", tmp_path / "rows.npy", folder.location)
        assert second.returncode == 75
        assert f"process {process.pid} on" in second.stderr
        process.kill()
        os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)  # a zombie is dead too
        assert len(rsdask.cluster(rows()[:40], folder.location).linkage()) == 39
    assert not [name for name in folder.names() if name.startswith(lease.LEASE_PREFIX)]


def test_a_holder_elsewhere_keeps_its_lease_until_it_falls_silent_and_then_cannot_commit(folder, monkeypatch):
    monkeypatch.setattr(lease, "EXPIRY_SECONDS", 2.5)
    with holder(folder, "another-machine") as process:
        time.sleep(4)
        with pytest.raises(StoreBusyError, match=r"on another-machine.*lapses in"), hold_lease(folder):
            pass
        process.send_signal(signal.SIGSTOP)
        wait_until(lambda: is_free(folder), "the lease has lapsed", 30)
        monkeypatch.setattr(lease, "EXPIRY_SECONDS", 120)
        with write_store(folder) as store:
            process.send_signal(signal.SIGCONT)
            assert "lost its lease" in process.communicate("\n")[0]
            assert "intruder" not in store.runs()[0].record()
            store.runs()[0].update(still_held=True)


def test_contenders_never_hold_together(folder):
    inside, most, start = [], [], threading.Barrier(4)

    def contend(_):
        start.wait()
        with contextlib.suppress(StoreBusyError), hold_lease(folder) as guard:
            inside.append(1)
            time.sleep(0.05)
            guard()
            most.append(len(inside))
            inside.pop()

    for _ in range(20 if folder.is_local else 3):
        most.clear()
        leave_claim(folder, replace(Holder.this_process(), started="an earlier process with this id").to_bytes())
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(contend, range(4)))
        assert set(most) == {1}
        assert folder.names() == []


def test_one_contender_wins_on_a_store_that_is_slow_to_answer(tmp_path, monkeypatch):
    names, start = Folder.names, threading.Barrier(4)

    def slow_names(self):
        time.sleep(0.005)
        found = names(self)
        time.sleep(0.05)
        return found

    def contend(_):
        start.wait()
        return is_free(Folder.at(tmp_path))

    monkeypatch.setattr(lease, "_PAUSE_SECONDS", 1e-5)  # so that the store is slow beside it, and the test quick
    monkeypatch.setattr(Folder, "names", slow_names)
    with ThreadPoolExecutor(4) as pool:
        assert any(list(pool.map(contend, range(4))))


def test_a_lost_lease_stays_lost_after_the_next_holder_has_gone(folder):
    with hold_lease(folder) as guard:
        guard()
        for name in folder.names():
            folder.remove_file(name)
        assert is_free(folder)
        with pytest.raises(StoreBusyError, match="lost its lease"):
            guard()


def test_a_lapsed_holder_goes_on_if_alone_and_yields_to_a_rival_in_mid_takeover(tmp_path, monkeypatch):
    folder = Folder.at(tmp_path)
    wake = time.time() + lease.EXPIRY_SECONDS
    with hold_lease(folder) as guard:
        monkeypatch.setattr(time, "time", lambda: wake)
        guard()
        wake += lease.EXPIRY_SECONDS
        folder.write(".lease-rival.claim", [b""])
        with pytest.raises(StoreBusyError, match="lost its lease"):
            guard()


@pytest.mark.parametrize("content", [b"", b"[1]", b'{"pid": "x"}', b"\xff\x00"])
def test_an_unreadable_claim_is_judged_by_its_age(tmp_path, content):
    folder = Folder.at(tmp_path)
    leave_claim(folder, content)
    assert not is_free(folder)
    os.utime(tmp_path / ".lease-other.heartbeat", (0, time.time() - lease.EXPIRY_SECONDS - 1))
    assert is_free(folder)
    assert folder.names() == []


def test_the_machines_clock_does_not_matter(tmp_path, monkeypatch):
    folder = Folder.at(tmp_path)
    leave_claim(folder, replace(Holder.this_process(), host="elsewhere").to_bytes())
    ahead = time.time() + 10 * lease.LIVE_EXPIRY_SECONDS
    monkeypatch.setattr(time, "time", lambda: ahead)
    assert not is_free(folder)


def test_the_guard_costs_one_request(s3):
    with hold_lease(Folder.at(s3.url)) as guard:
        s3.requests.clear()
        guard()
        assert [method for method, _ in s3.requests] == ["HEAD"]


def test_a_path_that_cannot_be_a_folder_is_bad_input(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="Cannot write to"), hold_lease(Folder.at(tmp_path / "file/store")):
        pass
