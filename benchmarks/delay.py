"""Requests and time by stage, with the input and the store on an S3 server whose every request is held back.

    python -m benchmarks.delay [--rows 100000] [--features 256] [--workers 2] [--milliseconds 30]

Needs SeaweedFS, which .ci/services installs. The job is 20 Parquet files under --linkage graph.
"""

import argparse
import asyncio
import bisect
import contextlib
import json
import re
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from pathlib import Path

from benchmarks import hosts

LOOPBACK = "127.0.0.1"
_REQUEST = re.compile(rb"(GET|PUT|POST|HEAD|DELETE) /\S* HTTP/1")


class Proxy:
    """Passes bytes on to the server, and holds back and notes those that begin a request."""

    def __init__(self, port: int, server_port: int) -> None:
        self.delay, self.moments, self._server_port = 0.0, [], server_port
        loop = asyncio.new_event_loop()
        self._server = loop.run_until_complete(asyncio.start_server(self._serve, LOOPBACK, port))
        threading.Thread(target=loop.run_forever, daemon=True).start()

    async def _serve(self, reader, writer) -> None:
        with contextlib.suppress(OSError), contextlib.closing(writer):
            replies, requests = await asyncio.open_connection(LOOPBACK, self._server_port)
            await asyncio.gather(self._pass(reader, requests), self._pass(replies, writer))

    async def _pass(self, reader, writer) -> None:
        with contextlib.suppress(OSError), contextlib.closing(writer):
            while content := await reader.read(2**20):
                if _REQUEST.match(content):
                    self.moments.append(time.time())
                    await asyncio.sleep(self.delay)
                writer.write(content)
                await writer.drain()


def by_stage(trace: Path, moments: list[float]) -> tuple[Counter, Counter]:
    """Requests and seconds. Those before the first stage and after the last count as "other"."""
    steps = [json.loads(line) for line in trace.read_text().splitlines()]
    names = ["other", *(step["stage"].rsplit("/", 1)[-1] for step in steps)]
    starts, seconds = [step["began"] for step in steps], Counter()
    for name, step in zip(names[1:], steps, strict=True):
        seconds[name] += step["coordinator"]["seconds"]
    return Counter(names[bisect.bisect(starts, moment)] for moment in moments), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name, default in {"rows": 100_000, "features": 256, "workers": 2, "milliseconds": 30}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    given = parser.parse_args()
    if hosts.seaweedfs() is None:
        sys.exit("This needs SeaweedFS's `weed` on PATH.")
    port, server_port = hosts.free_ports(2)
    variables = hosts.s3_environment(LOOPBACK, port)
    with tempfile.TemporaryDirectory() as name:
        folder, proxy, found = Path(name), Proxy(port, server_port), []
        input_bytes = hosts.write_parquet(folder / "input", given.rows, given.features)
        with hosts.started(hosts.s3_command(LOOPBACK, server_port), folder / "log", env=variables, cwd=folder):
            subprocess.run([sys.executable, "-c", hosts.UPLOAD, folder / "input"], env=variables, check=True)
            flags = f"--linkage graph --id-column id --block-rows {given.rows // 3} --workers {given.workers} -q"
            # The first run fills the compile cache.
            for run, delay in enumerate((0, 0, given.milliseconds)):
                proxy.delay, proxy.moments, trace = delay / 1000, [], folder / f"trace-{run}"
                places = [f"s3://{hosts.BUCKET}/input", f"s3://{hosts.BUCKET}/store-{run}"]
                command = [sys.executable, "-m", "rsdask", "run", *places, *flags.split()]
                subprocess.run(command, env=variables | {"RSDASK_TRACE": str(trace)}, check=True, stdout=sys.stderr)
                found.append(by_stage(trace, proxy.moments))
    (_, prompt), (requests, delayed) = found[1:]
    print(f"{given.rows:,} x {given.features} in 20 Parquet files ({input_bytes / 1e6:.0f} MB), {flags}\n")
    print(f"| Stage | Requests | Seconds | Seconds with {given.milliseconds} ms |\n| --- | --- | --- | --- |")
    for stage in delayed:
        print(f"| {stage} | {requests[stage]:,} | {prompt[stage]:.1f} | {delayed[stage]:.1f} |")
    print(f"| all | {requests.total():,} | {prompt.total():.1f} | {delayed.total():.1f} |")


if __name__ == "__main__":
    main()
