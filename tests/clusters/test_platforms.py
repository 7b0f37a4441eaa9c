"""Limits that the system sets on a process, and systems without POSIX."""

import os
import subprocess
import sys

import psutil
import pytest

from rsdask.runtime import machine

GB = 10**9
V2 = "30 23 0:26 {root} {place} rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = "".join(
    f"3{at} 23 0:2{at} {{root}} {{place}}/{names} rw,nosuid - cgroup cgroup rw,{names}\n"
    for at, names in enumerate(("cpuset", "cpu,cpuacct", "memory"))
)
CASES = {
    "systemd, version 2": (
        V2,
        "/",
        "0::/system.slice/a.service",
        {"system.slice/a.service": {"memory.max": "max", "memory.high": 2 * GB, "cpu.max": "100000 100000"}},
    ),
    "SLURM, whose limits are on the job above the task": (
        V2,
        "/",
        "0::/slurm/job_7/step_0/task_0",
        {
            "slurm/job_7": {"memory.max": 2 * GB, "cpu.max": "50000 100000"},
            "slurm/job_7/step_0/task_0": {"memory.max": 3 * GB, "cpu.max": "max 100000"},
            "slurm/job_8": {"memory.max": GB},
        },
    ),
    "version 1": (
        V1,
        "/",
        "5:cpuset:/\n4:memory:/slurm/job_7\n3:cpu,cpuacct:/a\n0::/",
        {
            "memory": {"memory.limit_in_bytes": 2**63 - 4096},
            "memory/slurm/job_7": {"memory.limit_in_bytes": 2 * GB},
            "cpu,cpuacct": {"cpu.cfs_quota_us": -1, "cpu.cfs_period_us": 100000},
            "cpu,cpuacct/a": {"cpu.cfs_quota_us": 100000, "cpu.cfs_period_us": 100000},
        },
    ),
    "a container": (V2, "/docker/abc", "0::/docker/abc", {".": {"memory.max": 2 * GB, "cpu.max": "1000 1000"}}),
}

WITHOUT_POSIX = """
import builtins, multiprocessing, sys, time, types

MODULES = {"fcntl", "grp", "posix", "pty", "pwd", "resource", "termios", "tty"}
NAMES = {
    "os": "fchmod fdatasync fork geteuid getuid killpg pread pwrite register_at_fork sched_getaffinity setsid statvfs "
    "sysconf uname O_DIRECTORY O_NOFOLLOW",
    "signal": "alarm pthread_kill setitimer SIGALRM SIGHUP SIGKILL SIGPIPE SIGUSR1",
}
real_import = builtins.__import__

def hiding_import(name, globals=None, *arguments, **keywords):
    if not (globals or {}).get("__name__", "").startswith("rsdask"):  # libraries rightly know that this is Linux
        return real_import(name, globals, *arguments, **keywords)
    if name in MODULES:
        raise ModuleNotFoundError(name)
    module = real_import(name, globals, *arguments, **keywords)
    if name in NAMES:
        hidden = NAMES[name].split()
        return types.SimpleNamespace(**{key: one for key, one in vars(module).items() if key not in hidden})
    return module

builtins.__import__ = hiding_import

def work():
    import numpy as np
    from rsdask.cli import main
    from rsdask.jobs import pipeline

    np.save("rows.npy", np.random.default_rng(0).normal(size=(600, 12)).astype(np.float32))
    with open("job.yaml", "w") as file:
        file.write("{input: rows.npy, output: out, linkage: graph, deadline: 1h, workers: 2, block_rows: 300}")
    for command in ("pipeline job.yaml", "verify out", "labels out/latest/store -o labels.csv"):
        assert main(command.split()) == 0, command
    with open("job.yaml", "w") as file:
        file.write("{input: rows.npy, output: out, deadline: 0.2s}")
    pipeline._update = lambda *arguments: [time.sleep(0.05) for _ in range(400)]
    assert main(["pipeline", "job.yaml"]) == 1

if __name__ == "__main__":
    child = multiprocessing.get_context("spawn").Process(target=work)
    child.start()
    child.join()
    sys.exit(child.exitcode)
"""


@pytest.mark.parametrize("case", CASES)
def test_the_limits_of_the_processs_own_control_group_are_found(tmp_path, monkeypatch, case):
    mounts, root, memberships, limits = CASES[case]
    monkeypatch.setattr(machine, "_PROCESS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    unlimited = psutil.virtual_memory().total, 64
    assert (machine.machine_bytes(), machine.available_cores()) == unlimited
    (tmp_path / "mountinfo").write_text(mounts.format(root=root, place=f"{tmp_path}/sys\\040fs"))
    (tmp_path / "cgroup").write_text(memberships + "\n")
    assert (machine.machine_bytes(), machine.available_cores()) == unlimited
    for folder, files in limits.items():
        (tmp_path / "sys fs" / folder).mkdir(parents=True, exist_ok=True)
        for name, value in files.items():
            (tmp_path / "sys fs" / folder / name).write_text(f"{value}\n")
    assert (machine.machine_bytes(), machine.available_cores()) == (2 * GB, 1)


def test_local_runs_need_nothing_that_only_posix_has(tmp_path):
    (tmp_path / "script.py").write_text(WITHOUT_POSIX)
    ended = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=900)
    assert ended.returncode == 0 and "Stopped by the deadline of 0.2 s" in ended.stderr, ended.stderr
