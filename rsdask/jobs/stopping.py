"""Stopping on a signal or at a deadline: by unwinding, so that leases and workers are released, else by force."""

import contextlib
import logging
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

log = logging.getLogger(__name__)

# How long unwinding may take. It waits for running tasks, which cannot be interrupted.
GRACE_SECONDS = 30.0
# `timeout` and service managers signal a process and then its group; that is still one request.
_REPEAT_SECONDS = 1.0

_last_acts: list[Callable[["Stopped"], None]] = []


class Stopped(KeyboardInterrupt):
    """A request to stop; the message names its source. Libraries clean up after it as they do after Ctrl-C."""


class DeadlinePassed(Stopped):
    """The time allowed is used up."""


def _force_exit(reason: Stopped) -> None:
    """Safe at any moment, since a store survives even SIGKILL."""
    try:
        import psutil

        for child in psutil.Process().children(recursive=True):
            with contextlib.suppress(psutil.Error):
                child.kill()
        log.error("Stopped by %s, without waiting for running tasks. The same command goes on from there.", reason)
        for act in _last_acts:
            act(reason)
    finally:
        os._exit(1)


def _force_exit_after(seconds: float, reason: Stopped) -> threading.Timer:
    timer = threading.Timer(seconds, _force_exit, (reason,))
    timer.daemon = True
    timer.start()
    return timer


@contextlib.contextmanager
def before_forced_exit(act: Callable[[Stopped], None]) -> Iterator[None]:
    """Call `act` if the process has to end inside this block without unwinding it."""
    _last_acts.append(act)
    try:
        yield
    finally:
        _last_acts.remove(act)


@contextlib.contextmanager
def _handling(numbers: list[signal.Signals], handler: Callable[[int, object], None]) -> Iterator[None]:
    before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, previous)


@contextlib.contextmanager
def stop_on_signals() -> Iterator[None]:
    """The first of SIGTERM, SIGHUP and Ctrl-C raises `Stopped`. A later one, or the end of the grace, exits."""
    requests: list[tuple[float, threading.Timer]] = []

    def stop(number: int, frame: object) -> None:
        reason = Stopped("Ctrl-C" if number == signal.SIGINT else signal.Signals(number).name)
        if not requests:
            requests.append((time.monotonic(), _force_exit_after(GRACE_SECONDS, reason)))
            raise reason
        if time.monotonic() - requests[0][0] > _REPEAT_SECONDS:
            _force_exit(reason)

    numbers = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup ignores it
        numbers.append(signal.SIGHUP)
    try:
        with _handling(numbers if threading.current_thread() is threading.main_thread() else [], stop):
            yield
    finally:
        for _, timer in requests:
            timer.cancel()


@contextlib.contextmanager
def stop_at_deadline(seconds: float | None) -> Iterator[None]:
    """Raise `DeadlinePassed` in the main thread once `seconds` have passed; None sets no deadline."""
    if seconds is None:
        yield
        return
    reason = DeadlinePassed(f"the deadline of {seconds:g} s")

    if hasattr(signal, "pthread_kill"):
        number, ring = signal.SIGALRM, partial(signal.pthread_kill, threading.get_ident())
    else:  # Windows has no alarm signal, and only Ctrl-C ends a wait there
        number, ring = signal.SIGINT, partial(signal.raise_signal)
    before, passed = signal.getsignal(number), threading.Event()

    def expire() -> None:
        passed.set()
        ring(number)

    def stop(number: int, frame: Any) -> None:
        if passed.is_set():
            raise reason
        if callable(before):
            before(number, frame)

    timers = [_force_exit_after(seconds + GRACE_SECONDS, reason), alarm := threading.Timer(seconds, expire)]
    with _handling([number], stop):
        try:
            alarm.start()
            yield
        finally:
            for timer in timers:
                timer.cancel()
            alarm.join()
