"""The scheduler, the coordinator, two workers and an S3 server, each on a host of its own, with no disk in common."""

import hashlib
import json
import os
import shutil

import pytest

import rsdask
from benchmarks import hosts as machines
from tests.clusters.helpers import unavailable, wait_until

pytestmark = pytest.mark.services

OPTIONS = {"linkage": "graph", "id_column": "id", "block_rows": 12_000}
WORKERS = ("worker1", "worker2")
REPORT = """
import hashlib, json, sys, rsdask
tree = rsdask.open(sys.argv[1])
print(json.dumps(tree.info() | {"digest": hashlib.sha256(tree.linkage().tobytes()).hexdigest()}))
"""


@pytest.fixture
def hosts(tmp_path):
    if not hasattr(os, "geteuid") or os.geteuid() != 0:
        pytest.skip("needs root, to make network namespaces")
    if not (shutil.which("ip") and machines.seaweedfs()):
        unavailable("needs iproute2 and SeaweedFS")
    with machines.Hosts(tmp_path) as hosts:
        hosts.connect("s3", "scheduler", "coordinator", *WORKERS)
        yield hosts


def test_workers_read_the_input_and_one_may_be_cut_off(hosts, tmp_path):
    input_bytes = machines.write_parquet(tmp_path / "input", 40_000, 640)
    (port,), address = machines.free_ports(1), hosts.addresses
    # The kernel then finds a dead link in seconds, however busy the machine is.
    variables = machines.s3_environment(address["s3"], port) | {"DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "12s"}
    scheduler, store = f"tcp://{address['scheduler']}:8786", f"s3://{machines.BUCKET}/store"
    hosts.start("s3", machines.s3_command(address["s3"], port), variables)
    hosts.python("scheduler", ["-m", "dask", "scheduler", "--host", scheduler, "--no-dashboard"], variables)
    for name in WORKERS:
        flags = ["--host", address[name], "--nthreads", "1", "--memory-limit", "0", "--no-nanny", "--no-dashboard"]
        hosts.python(name, ["-m", "dask", "worker", scheduler, *flags], variables)
    upload = hosts.python("s3", ["-c", machines.UPLOAD, tmp_path / "input"], variables, "upload")
    expected = rsdask.cluster(tmp_path / "input", **OPTIONS)
    assert upload.wait(300) == 0, (tmp_path / "upload").read_text()
    wait_until(lambda: all("Registered to" in (tmp_path / name).read_text() for name in WORKERS), "workers join")

    flags = [f"--{name.replace('_', '-')}={value}" for name, value in OPTIONS.items()]
    command = ["-m", "rsdask", "run", f"s3://{machines.BUCKET}/input", store, "--scheduler", scheduler, *flags]
    run = hosts.python("coordinator", command, variables)
    # Well into the run: the workers have had more than the input.
    busy = lambda: sum(map(hosts.received().get, WORKERS)) > 1.5 * input_bytes  # noqa: E731
    wait_until(lambda: busy() or run.poll() is not None, "the workers are busy", 600)
    hosts.cut_off("worker2")
    status, received, messages = run.wait(600), hosts.received(), (tmp_path / "coordinator").read_text()
    print(messages, f"Input: {input_bytes:,} bytes. Received: {received}")
    assert status == 0
    assert f"(tcp://{address['worker2']}:" in messages and ": lost" in messages

    assert hosts.python("coordinator", ["-c", REPORT, store], variables, "report").wait(300) == 0
    info = json.loads((tmp_path / "report").read_text())
    print({stage: moved["coordinator"] for stage, moved in info["stage_bytes"].items()})
    assert info["digest"] == hashlib.sha256(expected.linkage().tobytes()).hexdigest()
    assert info["levels"][0]["blocks"] >= 3
    assert min(received[name] for name in WORKERS) > 0.2 * input_bytes
    # The coordinator gets samples, and a few numbers for each row. Even one byte for each value would be a quarter.
    assert received["coordinator"] < 0.2 * input_bytes
    assert received["scheduler"] < 0.2 * input_bytes
    # The run's own count of what its coordinator read cannot exceed the switch's.
    counted = [moved["coordinator"] for moved in info["stage_bytes"].values()]
    read = sum(n_bytes for stage in counted for key, n_bytes in stage.items() if key.endswith("remote_read"))
    assert 0 < read < received["coordinator"]
