"""The time and memory of a command, all of its processes together."""

import contextlib
import os
import subprocess
import tempfile
import threading
import time
from dataclasses import dataclass

import psutil

_SAMPLE_SECONDS = 0.05
_SAMPLES_PER_CENSUS = 10


class CommandFailed(RuntimeError):
    def __init__(self, command: list[str], status: int, messages: str) -> None:
        super().__init__(f"{' '.join(command)} ended with status {status}:\n{messages}")
        self.status = status


@dataclass(frozen=True)
class Measured:
    """peak_bytes : the largest sum of resident sets. Libraries that processes share count once for each."""

    seconds: float
    peak_bytes: int
    output: str


def _high_water(process: psutil.Process) -> int:
    """Linux keeps each process's own peak, which no sampling interval can miss."""
    with contextlib.suppress(OSError, StopIteration), open(f"/proc/{process.pid}/status") as status:
        return 1024 * int(next(line for line in status if line.startswith("VmHWM")).split()[1])
    return 0


def measure(command: list[str], **environment: str) -> Measured:
    """Run a command to its end. Raises if it fails."""
    peak, ended = 0, threading.Event()

    def watch(root: psutil.Process) -> None:
        nonlocal peak
        family, samples = [root], 0
        while not ended.wait(_SAMPLE_SECONDS):
            with contextlib.suppress(psutil.Error):
                if (samples := samples + 1) % _SAMPLES_PER_CENSUS == 0:
                    family = [root, *root.children(recursive=True)]
                peak = max(peak, _high_water(root), sum(member.memory_info().rss for member in family))

    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as messages:
        started = time.perf_counter()
        process = subprocess.Popen(command, stdout=output, stderr=messages, env=os.environ | environment)
        watcher = threading.Thread(target=watch, args=[psutil.Process(process.pid)])
        watcher.start()
        try:
            process.wait()
        finally:
            seconds = time.perf_counter() - started
            ended.set()
            watcher.join()
        output.seek(0), messages.seek(0)
        if process.returncode:
            raise CommandFailed(command, process.returncode, messages.read())
        return Measured(seconds, peak, output.read())
