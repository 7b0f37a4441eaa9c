"""Who holds a lease, in enough detail that a process on the same machine can tell whether it still lives."""

import contextlib
import json
import os
import socket
from dataclasses import asdict, dataclass
from pathlib import Path


def _process_table() -> str:
    """A name for the processes whose ids this one shares: a container and each boot have their own."""
    try:
        return f"{Path('/proc/sys/kernel/random/boot_id').read_text().strip()} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return ""


def _start_time(pid: int) -> str | None:
    """Tells a process from a later one with the same id. "ended" for a zombie; None where the system does not say."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_text(errors="replace").rpartition(")")[2].split()
        return "ended" if fields[0] in "ZX" else fields[19]
    except (OSError, IndexError):
        return None


@dataclass(frozen=True)
class Holder:
    host: str
    table: str
    pid: int
    started: str | None

    @classmethod
    def this_process(cls) -> "Holder":
        return cls(socket.gethostname(), _process_table(), os.getpid(), _start_time(os.getpid()))

    @classmethod
    def from_bytes(cls, content: bytes) -> "Holder | None":
        with contextlib.suppress(ValueError, TypeError, KeyError):
            record = json.loads(content)
            if 0 < record["pid"] < 2**31:
                return cls(str(record["host"]), record["table"], int(record["pid"]), record["started"])
        return None

    def to_bytes(self) -> bytes:
        return json.dumps(asdict(self)).encode()

    def __str__(self) -> str:
        return f"process {self.pid} on {self.host}"

    def is_alive(self) -> bool | None:
        """None if that cannot be seen from here."""
        if (self.host, self.table) != (socket.gethostname(), _process_table()) or os.name != "posix":
            return None
        try:
            os.kill(self.pid, 0)
        except ProcessLookupError:
            return False
        except PermissionError:
            pass
        started = _start_time(self.pid)
        return None if started is None else started == self.started
