import contextlib
import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import psutil
import pytest

import rsdask
from rsdask.errors import ClusterError, InputError
from rsdask.runtime.clusters import jobqueue
from tests.clusters.helpers import (
    IN_BLOCKS,
    LOOPBACK,
    assert_is_the_tree,
    cluster_file,
    executor_for,
    executor_of,
    free_port,
    listening_hosts,
    results,
    rows,
    running,
    unavailable,
    wait_until,
    wait_until_ended,
    worker_of_a_killed_coordinator,
)

pytestmark = pytest.mark.services

# With NoInAddrAny, the daemons listen only on the address of the machine's name.
CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}({loopback})
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmUser=root
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
KillWait=2
NodeName={host} NodeAddr={loopback} CPUs=4 RealMemory=16000
PartitionName=compute Nodes=ALL Default=YES State=UP
PartitionName=closed Nodes=ALL State=DOWN
"""


def ask(*command):
    return subprocess.run(command, capture_output=True, text=True, timeout=60).stdout.split()


def queued_jobs():
    return ask("squeue", "--noheader", "--format=%i")


@pytest.fixture(scope="module")
def slurm():
    """A SLURM of one node on loopback, with its own munge key. Yields the keys of a cluster file."""
    programs = {
        name: shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin") for name in ("munged", "slurmctld", "slurmd")
    }
    if not all(programs.values()) or os.getuid() != 0:
        unavailable("needs SLURM and munge, and root")
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        unavailable("needs a machine whose name stands for a loopback address, where SLURM will listen")
    with contextlib.ExitStack() as stack:
        # munged wants a short path that everyone may enter.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        folder.chmod(0o755)
        (folder / "munge.key").touch(0o600)
        (folder / "munge.key").write_bytes(os.urandom(128))
        host, ports = socket.gethostname().partition(".")[0], (free_port(), free_port())
        (folder / "slurm.conf").write_text(
            CONFIGURATION.format(host=host, loopback=LOOPBACK, ports=ports, folder=folder)
        )
        stack.enter_context(pytest.MonkeyPatch.context()).setenv("SLURM_CONF", str(folder / "slurm.conf"))
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        log = folder / "log"
        stack.enter_context(running(programs["munged"], "-F", f"--socket={folder}/munge.socket", *files, log=log))
        wait_until((folder / "munge.socket").exists, "munged listens", 30)
        daemons = [stack.enter_context(running(programs[name], "-D", log=log)) for name in ("slurmctld", "slurmd")]
        stack.callback(lambda: print(log.read_text()))
        wait_until(lambda: "idle" in ask("sinfo", "--noheader", "--format=%T"), "the node is idle", 60)
        assert all(host.startswith("127.") for daemon in daemons for host in listening_hosts(daemon))
        yield {"kind": "slurm", "jobs": 1, "memory_per_worker": "2GB", "host": LOOPBACK, "log_directory": "logs"}
        wait_until(lambda: not queued_jobs(), "the queue is empty")


def test_a_job_on_slurm_leaves_no_job_or_key_behind(slurm, tmp_path):
    keys = {"workers_per_job": 2, "min_workers": 2, "queue": "compute", "walltime": "00:10:00", "timeout": "3m"}
    cluster = cluster_file(tmp_path, **slurm | keys)
    assert_is_the_tree(rsdask.cluster(rows(), tmp_path / "store", cluster=cluster, **IN_BLOCKS))
    assert executor_of(tmp_path / "store") == "2 Dask workers in slurm jobs"
    wait_until(lambda: not queued_jobs(), "the queue is empty")
    assert os.listdir(tmp_path / "logs") == []


def test_a_job_that_ends_is_replaced(slurm, tmp_path):
    def identify():
        return os.environ["SLURM_JOB_ID"], os.getpid()

    with executor_for(tmp_path, cluster=cluster_file(tmp_path, **slurm, timeout="3m")) as executor:
        assert [address[:16] for address in executor.connection.workers()] == [f"tls://{LOOPBACK}:"]
        ((first, pid),) = results(executor, [identify])
        worker = psutil.Process(pid)
        assert listening_hosts(worker) == listening_hosts(worker.parent()) == {LOOPBACK}
        ask("scancel", first)
        wait_until_ended([worker])
        ((second, _),) = results(executor, [identify])
    assert int(second) == int(first) + 1


def test_no_job_outlives_a_killed_coordinator(slurm, tmp_path):
    worker = worker_of_a_killed_coordinator(tmp_path, cluster_file(tmp_path, **slurm, timeout="3m"))
    wait_until_ended([worker], 90)
    wait_until(lambda: not queued_jobs(), "the queue is empty", 90)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"queue": "absent"}, "did not accept a job.*[Ii]nvalid partition"),
        ({"queue": "closed", "timeout": 2}, "no workers after 2 s"),
        ({"directives": ["--output=/absent/log"]}, "cannot be started.*ended before its script began .FAILED"),
        ({"python": "/absent/python"}, "cannot be started.*/absent/python: No such file.*logs in"),
    ],
)
def test_jobs_that_give_no_worker_are_explained_and_cancelled(slurm, tmp_path, keys, message, monkeypatch):
    monkeypatch.setattr(jobqueue, "_STATUS_SECONDS", 0.5)
    with pytest.raises(ClusterError, match=message):
        rsdask.cluster(rows(), cluster=cluster_file(tmp_path, **slurm | {"timeout": "3m"} | keys))
    wait_until(lambda: not queued_jobs(), "the queue is empty")
    assert not list(tmp_path.glob("logs/*/*.key"))


def test_a_machine_without_sbatch_is_named(slurm, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(InputError, match="needs sbatch"):
        rsdask.cluster(rows(), cluster=cluster_file(tmp_path, **slurm))
