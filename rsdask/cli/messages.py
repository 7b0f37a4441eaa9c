"""What a command shows: messages and progress on standard error, and plain tables."""

import contextlib
import logging
import math
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from rsdask.errors import spelled_out, without_credentials

if TYPE_CHECKING:
    from rsdask.runtime.session import Progress

_SECONDS_BETWEEN_LINES = 5.0

log = logging.getLogger("rsdask")


def printable(text: str) -> str:
    """Spell out control characters, and those that the terminal cannot show."""
    encoding = sys.stdout.encoding or "utf-8"
    return spelled_out(text).encode(encoding, "backslashreplace").decode(encoding)


def columns(rows: Sequence[Sequence[str]], left: Sequence[int] = ()) -> str:
    """Align cells in columns: to the right, except for those at the positions `left`."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        "  ".join(cell.ljust(widths[at]) if at in left else cell.rjust(widths[at]) for at, cell in enumerate(row))
        for row in rows
    )
    return printable("\n".join(line.rstrip() for line in lines))


class _StandardError(logging.Handler):
    """Looks up the stream for each message, since the progress display replaces it while it runs."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = f"{record.levelname.title()}: " if record.levelno >= logging.WARNING else ""
        with contextlib.suppress(OSError):  # a closed terminal must not cost the run
            print(prefix + printable(without_credentials(record.getMessage())), file=sys.stderr, flush=True)


def _log_warning(message: Warning | str, category: type, file: str, line: int, *rest: Any) -> None:
    log.warning("%s", message)
    log.debug("That was a %s from %s:%d", category.__name__, file, line)


@contextlib.contextmanager
def show_messages(level: int) -> Iterator[None]:
    """Show rsdask's log from this level up. An inner use replaces an outer one for its duration."""
    handlers, before = log.handlers, log.level
    log.handlers = [*(other for other in handlers if not isinstance(other, _StandardError)), _StandardError(level)]
    log.setLevel(min(level, log.getEffectiveLevel()))
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _log_warning  # type: ignore[assignment]
            yield
    finally:
        log.handlers = handlers
        log.setLevel(before)


def _level_name(level: int) -> str:
    return f"Level {level}" if level else "Input"


@contextlib.contextmanager
def show_progress() -> Iterator["Progress"]:
    """By level and stage: live bars on a terminal, plain lines elsewhere."""
    if sys.stderr.isatty() and log.isEnabledFor(logging.INFO):
        with _bars() as progress:
            yield progress
    else:
        yield _Lines()


class _Lines:
    """Every stage of the input and level 1, which take the time; then a line a level, and one now and then."""

    def __init__(self) -> None:
        self._seen: set[tuple[int, str]] = set()
        self._last = -math.inf

    def __call__(self, level: int, stage: str, done: int, total: int) -> None:
        step = (level, stage if level <= 1 else "")
        if step not in self._seen or time.monotonic() - self._last > _SECONDS_BETWEEN_LINES:
            self._seen.add(step)
            self._last = time.monotonic()
            log.info("%s: %s%s", _level_name(level), stage, f" {done:,}/{total:,}" if total > 1 else "")


@contextlib.contextmanager
def _bars() -> Iterator["Progress"]:
    """A row for each level, showing its present stage."""
    from rich import progress as parts
    from rich.console import Console

    display = parts.Progress(
        parts.SpinnerColumn(finished_text=" "),
        parts.TextColumn("{task.description}", markup=False),
        parts.TextColumn("{task.fields[stage]:<12}", markup=False),
        parts.BarColumn(),
        parts.MofNCompleteColumn(),
        parts.TimeElapsedColumn(),
        console=Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True),
        refresh_per_second=4,
        transient=True,
    )
    rows: dict[int, parts.TaskID] = {}

    def progress(level: int, stage: str, done: int, total: int) -> None:
        if level not in rows:
            for row in rows.values():
                display.stop_task(row)
            rows[level] = display.add_task(_level_name(level), stage=stage)
        display.update(rows[level], stage=stage, completed=done, total=total)
        if done < total:
            # A row serves several stages, and rich would stop its clock after the first.
            task = display.tasks[rows[level]]
            task.finished_time = task.stop_time = None

    with display:
        yield progress
