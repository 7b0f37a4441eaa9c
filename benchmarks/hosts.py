"""Several hosts on one Linux machine, and a real S3 server. Nothing here can reach, or be reached from, outside."""

import contextlib
import json
import os
import shutil
import socket
import subprocess
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet

BUCKET = "data"
# Where .ci/services puts it.
_INSTALLED = "/opt/rsdask-services/bin"

UPLOAD = f"""
import contextlib, sys, time
import s3fs

store, deadline = s3fs.S3FileSystem(), time.monotonic() + 180
while True:  # until the server has started
    try:
        with contextlib.suppress(FileExistsError):
            store.call_s3("create_bucket", Bucket="{BUCKET}")
        store.pipe_file("{BUCKET}/ready", bytes(10_000))
        break
    except Exception:
        if time.monotonic() > deadline:
            raise
        time.sleep(0.5)
store.put(sys.argv[1], "{BUCKET}/input", recursive=True)
"""


def seaweedfs() -> str | None:
    return shutil.which("weed", path=f"{os.environ['PATH']}{os.pathsep}{_INSTALLED}")


def free_ports(count: int) -> list[int]:
    with contextlib.ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


def s3_command(address: str, port: int) -> list[str]:
    """SeaweedFS, with its data in the current folder."""
    names = ["master.port", "volume.port", "filer.port"]
    names += [f"{name}.grpc" for name in (*names, "s3.port")]
    ports = [f"-{name}={number}" for name, number in zip(names, free_ports(len(names)), strict=True)]
    quiet = ["-master.telemetry=false", "-s3.port.iceberg=0", "-master.volumeSizeLimitMB=1024", "-volume.max=64"]
    places = [f"-ip={address}", f"-ip.bind={address}", f"-s3.ip.bind={address}", f"-s3.port={port}"]
    return [str(seaweedfs()), "server", "-dir=.", "-s3", "-master.raftHashicorp", *quiet, *places, *ports]


def s3_environment(address: str, port: int) -> dict[str, str]:
    """A whole environment that knows this S3 and no other. The server takes its key from it too."""
    kept = {name: os.environ[name] for name in ("PATH", "PYTHONPATH", "NUMBA_CACHE_DIR") if name in os.environ}
    return kept | {
        "AWS_ENDPOINT_URL": f"http://{address}:{port}",
        "AWS_ACCESS_KEY_ID": "test-key",
        "AWS_SECRET_ACCESS_KEY": "test-secret",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    }


def write_parquet(folder: Path, n_rows: int, n_features: int, n_files: int = 20) -> int:
    """Rows with ids, from 30 clusters of low rank. Returns the bytes of the files."""
    folder.mkdir()
    rng = np.random.default_rng(0)
    centres, basis = rng.normal(0, 3, (30, 16)), rng.normal(size=(16, n_features))
    for number, ids in enumerate(np.array_split(np.arange(n_rows), n_files)):
        rows = (centres[rng.integers(30, size=len(ids))] + rng.normal(size=(len(ids), 16))) @ basis
        column = pa.FixedSizeListArray.from_arrays(rows.astype(np.float32).ravel(), n_features)
        table = pa.table({"id": [f"row-{at}" for at in ids], "embedding": column})
        pyarrow.parquet.write_table(table, folder / f"part-{number:02d}.parquet", use_dictionary=False)
    return sum(file.stat().st_size for file in folder.iterdir())


@contextlib.contextmanager
def started(command: list[str], log: Path, **options) -> Iterator[psutil.Popen]:
    with log.open("ab") as output:
        process = psutil.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, **options)
    try:
        yield process
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()
        process.wait()


def _ip(*arguments: str) -> str:
    return subprocess.run(["ip", *arguments], check=True, capture_output=True, text=True).stdout


class Hosts(contextlib.ExitStack):
    """Network namespaces on one switch. Each process gets an empty disk of its own as its home and current folder.

    Needs root. The namespaces and the processes go when the block ends.
    """

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder, self.addresses, self._prefix = folder, {}, f"rsdask-{uuid.uuid4().hex[:8]}"
        self._switch = f"{self._prefix}-switch"

    def connect(self, *names: str) -> None:
        for name in ("switch", *names):
            _ip("netns", "add", f"{self._prefix}-{name}")
            self.callback(_ip, "netns", "delete", f"{self._prefix}-{name}")
        _ip("-n", self._switch, "link", "add", "name", "bridge0", "up", "type", "bridge")
        for number, name in enumerate(names, 1):
            space, self.addresses[name] = f"{self._prefix}-{name}", f"10.77.0.{number}"
            _ip("-n", self._switch, "link", "add", "name", name, "type", "veth", "peer", "eth0", "netns", space)
            _ip("-n", self._switch, "link", "set", "dev", name, "master", "bridge0", "up")
            _ip("-n", space, "address", "add", f"{self.addresses[name]}/24", "dev", "eth0")
            for device in ("lo", "eth0"):
                _ip("-n", space, "link", "set", device, "up")
        (self.folder / "disk").mkdir()

    def start(self, host: str, command: list[str], environment: dict[str, str], log: str = "") -> psutil.Popen:
        """Its output goes to the file `log`, by default named for the host, in the folder."""
        disk = str(self.folder / "disk")
        on_own_disk = ["sh", "-c", 'mount -t tmpfs tmpfs "$0" && cd "$0" && exec "$@"', disk]
        whole = ["ip", "netns", "exec", f"{self._prefix}-{host}", *on_own_disk, *map(str, command)]
        variables = environment | {"HOME": disk, "TMPDIR": disk}
        return self.enter_context(started(whole, self.folder / (log or host), env=variables))

    def python(self, host: str, arguments: list[str], environment: dict[str, str], log: str = "") -> psutil.Popen:
        return self.start(host, [sys.executable, *arguments], environment, log)

    def received(self) -> dict[str, int]:
        """The bytes that have gone into each host, by the count of its port on the switch."""
        ports = json.loads(_ip("-n", self._switch, "-json", "-stats", "link", "show"))
        return {port["ifname"]: port["stats64"]["tx"]["bytes"] for port in ports if port["ifname"] in self.addresses}

    def cut_off(self, host: str) -> None:
        """As a pulled cable does: nobody is told."""
        _ip("-n", self._switch, "link", "set", "dev", host, "nomaster")
