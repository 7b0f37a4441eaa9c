"""One writer at a time, on a local disk, a network file system or an object store.

A contender writes a claim under a name of its own and then lists the folder; it holds the lease if no other live
claim is there. Of two contenders at least one sees the other, so this needs neither file locks, which many network
file systems keep to one machine, nor conditional writes, which many S3 servers ignore. A holder renews a second
file, its heartbeat. Taking over deletes the claim, which is never written again: its holder's guard then fails.
"""

import contextlib
import json
import logging
import os
import random
import re
import socket
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from pathlib import Path

from rsdask.errors import InputError, RsdaskError, StoreBusyError
from rsdask.store.access import ABSENT, StorageError
from rsdask.store.folder import Folder, draft_target

log = logging.getLogger(__name__)

LEASE_PREFIX = ".lease"
RENEW_SECONDS = 10.0
# How long a holder may be silent: one on another machine, and one that is seen to be alive on this one.
EXPIRY_SECONDS = 120.0
LIVE_EXPIRY_SECONDS = 3600.0

_CLAIM = re.compile(rf"{re.escape(LEASE_PREFIX)}-(\w+)\.claim")
_MOST_ROUNDS = 12
_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.02, 2.0

# This process's claims. One that is not here was given up, but could not be deleted.
_own_tokens: set[str] = set()


def _process_table() -> str:
    """A name for the processes whose ids this one shares: a container and each boot have their own."""
    try:
        return f"{Path('/proc/sys/kernel/random/boot_id').read_text().strip()} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return ""


def _start_time(pid: int) -> str | None:
    """Tells a process from a later one with the same id. "ended" for a zombie; None where the system does not say."""
    if sys.platform != "linux":
        import psutil

        try:
            process = psutil.Process(pid)
            return "ended" if process.status() == psutil.STATUS_ZOMBIE else str(process.create_time())
        except psutil.Error:
            return None
    # On Linux, psutil's time would move whenever the clock is set.
    try:
        fields = Path(f"/proc/{pid}/stat").read_text(errors="replace").rpartition(")")[2].split()
        return "ended" if fields[0] in "ZX" else fields[19]
    except (OSError, IndexError):
        return None


@dataclass(frozen=True)
class Holder:
    """Who holds a lease, in enough detail that a process on the same machine can tell whether it still lives."""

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
        import psutil

        if (self.host, self.table) != (socket.gethostname(), _process_table()):
            return None
        if not psutil.pid_exists(self.pid):
            return False
        started = _start_time(self.pid)
        return None if None in (started, self.started) else started == self.started


def _claim(token: str) -> str:
    return f"{LEASE_PREFIX}-{token}.claim"


def _heartbeat(token: str) -> str:
    return f"{LEASE_PREFIX}-{token}.heartbeat"


def _tokens(names: list[str]) -> set[str]:
    return {match[1] for match in map(_CLAIM.fullmatch, names) if match}


class _Lease:
    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._token = uuid.uuid4().hex
        self._holder = Holder.this_process()
        self._renewed = (time.monotonic(), time.time())
        self._lost = False
        self._ending = threading.Event()
        self._renewing = threading.Lock()

    def acquire(self) -> None:
        _own_tokens.add(self._token)
        for round_number in range(1, _MOST_ROUNDS + 1):
            self._renewed = (time.monotonic(), time.time())
            self._write_claim()
            names = self._folder.names()
            # Every rival is judged, so that all the dead ones go.
            if not [token for token in _tokens(names) - {self._token} if self._stands(token, names)]:
                self._folder.write(_heartbeat(self._token), [b""])
                self._sweep(names)
                threading.Thread(target=self._keep_alive, name="rsdask-lease", daemon=True).start()
                return
            # The rivals have no heartbeat, so they too are only starting. All step back for a random time.
            self._folder.remove_file(_claim(self._token))
            # A pause that is short beside a round would leave every claim in the others' way.
            pause = min(max(time.monotonic() - self._renewed[0], _PAUSE_SECONDS), _LONGEST_PAUSE_SECONDS)
            time.sleep(random.uniform(0, pause * round_number))
        raise StoreBusyError(f"Another run is starting on {self._folder}.", "Try again when it has ended.")

    def _write_claim(self) -> None:
        try:
            self._folder.write(_claim(self._token), [self._holder.to_bytes()])
        except StorageError as error:
            cause = error.__cause__
            if isinstance(cause, PermissionError | NotADirectoryError | FileExistsError | FileNotFoundError):
                raise InputError(
                    f"Cannot write to {self._folder}: {cause.strerror}.", "Give a folder that you may write to."
                ) from error
            raise

    def _stands(self, token: str, names: list[str]) -> bool:
        """Whether a rival is a live contender. Removes a dead one, and raises for a live holder."""
        holds = _heartbeat(token) in names
        try:
            holder = Holder.from_bytes(self._folder.read(_claim(token)).tobytes())
            # Both times come from the store's own clock, so the machines' clocks need not agree.
            silence = self._folder.modified(_claim(self._token))
            silence -= self._folder.modified(_heartbeat(token) if holds else _claim(token))
        except ABSENT:
            return True
        alive = token in _own_tokens if holder == self._holder else holder.is_alive() if holder else None
        expiry = LIVE_EXPIRY_SECONDS if alive else EXPIRY_SECONDS
        who = holder or "an unknown process"
        if alive is False or silence > expiry:
            log.info(
                "Taking over %s from %s, which %s", self._folder, who, "ended" if alive is False else "fell silent"
            )
            self._folder.remove_file(_claim(token))
            names.remove(_claim(token))
            return False
        if holds:
            lapse = "" if alive else f" If it has died, its lease lapses in {expiry - silence:.0f} s."
            raise StoreBusyError(f"Another run holds {self._folder} ({who}).", f"Wait for it to end.{lapse}")
        return True

    def _sweep(self, names: list[str]) -> None:
        """Delete what earlier holders left, but not the claim that a contender is writing just now."""
        for name in names:
            if name.startswith(LEASE_PREFIX) and not _CLAIM.fullmatch(name):
                with contextlib.suppress(*ABSENT):
                    is_draft = _CLAIM.fullmatch(draft_target(name) or "")
                    if not is_draft or time.time() - self._folder.modified(name) > LIVE_EXPIRY_SECONDS:
                        self._folder.remove_file(name)

    def guard(self) -> None:
        """Once this returns, nobody can take over for half of EXPIRY_SECONDS."""
        self._check_claim()
        while self._has_lapsed():
            self._renew()

    def _has_lapsed(self) -> bool:
        # The monotonic clock stands still while a machine is suspended, and the other one can be set back.
        monotonic, wall = self._renewed
        return max(time.monotonic() - monotonic, time.time() - wall) > EXPIRY_SECONDS / 2

    def _check_claim(self) -> None:
        try:
            if not self._lost:
                self._folder.modified(_claim(self._token))
                return
        except ABSENT:
            self._lost = True
        raise StoreBusyError(
            f"This run lost its lease on {self._folder}, which another run took over or someone deleted, "
            "so it commits nothing more.",
            "Run the same command again once the other has ended.",
            kind="lease-lost",
        )

    def _renew(self) -> None:
        with self._renewing:
            if self._ending.is_set():
                self._lost = True
            self._check_claim()
            started = (time.monotonic(), time.time())
            self._folder.write(_heartbeat(self._token), [b""])
            if self._has_lapsed():
                self._outwait_rivals()
            self._renewed = started

    def _outwait_rivals(self) -> None:
        """A rival may have read the old heartbeat. It wrote its claim before that, and will delete ours next."""
        for round_number in range(1, _MOST_ROUNDS + 1):
            tokens = _tokens(self._folder.names())
            if tokens == {self._token}:
                return
            self._check_claim()
            time.sleep(_PAUSE_SECONDS * round_number)
        self._lost = True
        self._check_claim()

    def _keep_alive(self) -> None:
        while not self._ending.wait(RENEW_SECONDS) and not self._lost:
            # If this keeps failing, the guard finds the lease lapsed and raises where the run can handle it.
            with contextlib.suppress(RsdaskError):
                self._renew()

    def release(self) -> None:
        self._ending.set()
        try:
            with self._renewing:
                self._folder.remove_file(_claim(self._token))
                self._folder.remove_file(_heartbeat(self._token))
        except RsdaskError as error:
            log.debug("The lease is left to lapse: %s", error)
        finally:
            _own_tokens.discard(self._token)


@contextlib.contextmanager
def hold_lease(folder: Folder) -> Iterator[Callable[[], None]]:
    """Hold `folder` for writing. Yields a guard that raises StoreBusyError once the lease is lost."""
    lease = _Lease(folder)
    try:
        lease.acquire()
        yield lease.guard
    finally:
        lease.release()
