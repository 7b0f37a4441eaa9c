"""A Dask worker that lives only as long as its standard input is open, whether that is a pipe or an SSH channel.

Its settings arrive there as one line of JSON, which keeps keys and credentials out of process listings.
"""

import asyncio
import contextlib
import ctypes
import json
import os
import signal
import sys
import threading
from typing import Any

LOOPBACK = "127.0.0.1"
READY = "rsdask worker ready"
# A kernel may hold the GIL, and so keep a worker silent, for minutes.
PATIENT_SETTINGS = {
    "distributed.scheduler.worker-ttl": "30 minutes",
    "distributed.comm.timeouts.connect": "5 minutes",
    "distributed.comm.timeouts.tcp": "5 minutes",
    "distributed.worker.profile.enabled": False,
}
PATIENT_VARIABLES = {
    "DASK_" + path.upper().replace(".", "__").replace("-", "_"): str(value) for path, value in PATIENT_SETTINGS.items()
}

_PR_SET_PDEATHSIG = 1


def _exit_when_input_closes() -> None:
    with contextlib.suppress(OSError):
        while os.read(0, 4096):
            pass
    os._exit(0)


async def _serve(settings: dict[str, Any]) -> None:
    import dask
    from distributed import Security, Worker
    from distributed.comm import get_address_host
    from distributed.utils import get_ip

    # A worker here holds no data that it could spill, so a pause would never end.
    dask.config.set({**PATIENT_SETTINGS, "distributed.worker.memory.pause": False})
    if not settings.get("interface"):
        settings.setdefault("host", get_ip(get_address_host(settings["scheduler_ip"])))
    security = Security(**settings.pop("tls"))
    async with Worker(
        nthreads=1, security=security, death_timeout=60, dashboard_address=f"{LOOPBACK}:0", **settings
    ) as worker:
        print(READY, flush=True)
        await worker.finished()


def main() -> None:
    if sys.platform == "linux":
        # The thread below cannot run while a task holds the GIL; the kernel's signal needs no such turn.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    line = sys.stdin.buffer.readline()
    if not line:
        return
    os.environ.update(json.loads(line))
    # The address follows once the scheduler is up, so the slow imports of both sides overlap.
    import distributed  # noqa: F401

    if line := sys.stdin.buffer.readline():
        threading.Thread(target=_exit_when_input_closes, daemon=True).start()
        asyncio.run(_serve(json.loads(line)))
        os._exit(1)


if __name__ == "__main__":
    main()
