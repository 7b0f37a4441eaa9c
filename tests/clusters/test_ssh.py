import os
import shutil
import socket
import subprocess

import psutil
import pytest

import rsdask
from rsdask.errors import ClusterError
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


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0


@pytest.fixture(scope="module")
def ssh(tmp_path_factory, refusing_port):
    """An sshd on loopback with keys of its own, and the keys of a cluster file that uses it."""
    sshd = shutil.which("sshd", path=f"{os.environ['PATH']}:/usr/sbin")
    if sshd is None or (os.getuid() == 0 and not os.path.isdir("/run/sshd")):
        unavailable("needs sshd")
    folder, port = tmp_path_factory.mktemp("ssh"), free_port()
    for name in ("host", "user", "stranger"):
        subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / name], check=True)
    (folder / "sshd_config").write_text(
        f"ListenAddress {LOOPBACK}:{port}\nHostKey {folder}/host\nAuthorizedKeysFile {folder}/user.pub\n"
        "PidFile none\nStrictModes no\nUsePAM no\nUseDNS no\nAuthenticationMethods publickey\n"
    )
    (folder / "known_hosts").write_text(f"[{LOOPBACK}]:{port} {(folder / 'host.pub').read_text()}")
    (folder / "config").write_text(
        f"HostName {LOOPBACK}\nUserKnownHostsFile {folder}/known_hosts\nIdentitiesOnly yes\nIdentityAgent none\n"
        f"Host down\n  Port {refusing_port}\nHost *\n  Port {port}\n"
    )
    with running(sshd, "-D", "-e", "-f", folder / "sshd_config", log=folder / "log"):
        wait_until(lambda: is_listening(port), "sshd listens", 30)
        files = {"ssh_config": str(folder / "config"), "identity_file": str(folder / "user")}
        yield {"kind": "ssh", "hosts": [LOOPBACK], "host": LOOPBACK, **files}


def test_a_job_over_ssh_goes_on_without_a_host_that_is_down(ssh, tmp_path):
    cluster = cluster_file(tmp_path, **ssh | {"hosts": [LOOPBACK, "down"], "workers_per_host": 2, "min_workers": 2})
    assert_is_the_tree(rsdask.cluster(rows(), tmp_path / "store", cluster=cluster, **IN_BLOCKS))
    assert executor_of(tmp_path / "store") == "2 Dask workers over SSH"


def test_workers_use_tls_get_their_variables_unseen_and_are_replaced(ssh, tmp_path, monkeypatch):
    monkeypatch.setenv("PASSED_ON", "hunter2")
    cluster = cluster_file(tmp_path, **ssh, forward_environment=["PASSED_ON"], environment={"SET": "it's $HOME"})
    with executor_for(tmp_path, cluster=cluster) as executor:
        ((pid, variables),) = results(executor, [lambda: (os.getpid(), dict(os.environ))])
        assert (variables["PASSED_ON"], variables["SET"]) == ("hunter2", "it's $HOME")
        assert variables["SSH_CONNECTION"].startswith(LOOPBACK)
        assert [address[:16] for address in executor.connection.workers()] == [f"tls://{LOOPBACK}:"]
        first = psutil.Process(pid)
        assert listening_hosts(first) == {LOOPBACK}
        command_lines = str([process.cmdline() for process in (first, *psutil.Process().children())])
        assert "hunter2" not in command_lines and "PRIVATE KEY" not in command_lines
        first.kill()
        second = psutil.Process(*results(executor, [os.getpid]))
    wait_until_ended([second])


def test_no_worker_outlives_a_killed_coordinator(ssh, tmp_path):
    wait_until_ended([worker_of_a_killed_coordinator(tmp_path, cluster_file(tmp_path, **ssh))])


@pytest.mark.parametrize("fault", ["python", "key", "host"])
def test_a_host_that_cannot_start_a_worker_is_named_with_the_cause(ssh, tmp_path, fault):
    keys, message = {
        "python": ({"python": "/absent/python"}, "/absent/python.*No such file"),
        "key": ({"identity_file": ssh["identity_file"].removesuffix("user") + "stranger"}, "Permission denied"),
        "host": ({"hosts": ["down"]}, "down.*Connection refused"),
    }[fault]
    with pytest.raises(ClusterError, match=f"cannot be started.*{message}"):
        rsdask.cluster(rows(), cluster=cluster_file(tmp_path, **ssh | keys))
