"""Progress by level and stage: live bars on a terminal, plain lines elsewhere."""

import contextlib
import logging
import math
import sys
import time
from collections.abc import Iterator

from rsdask.runtime.session import Progress

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_LINES = 5.0


def _level_name(level: int) -> str:
    return f"Level {level}" if level else "Input"


@contextlib.contextmanager
def show_progress() -> Iterator[Progress]:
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
def _bars() -> Iterator[Progress]:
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
