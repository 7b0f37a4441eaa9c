"""Messages on standard error, and plain tables."""

import contextlib
import logging
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")

log = logging.getLogger("rsdask")


def printable(text: str) -> str:
    """Spell out control characters, so that a name cannot steer the terminal, and those that it cannot show."""
    encoding = sys.stdout.encoding or "utf-8"
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text).encode(encoding, "backslashreplace").decode(encoding)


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
            print(prefix + printable(record.getMessage()), file=sys.stderr, flush=True)


def _log_warning(message: Warning | str, *place: Any) -> None:
    log.warning("%s", message)


@contextlib.contextmanager
def show_messages(level: int) -> Iterator[None]:
    """Show rsdask's log from this level up. An inner use replaces an outer one for its duration."""
    handlers, before = log.handlers, log.level
    log.handlers = [*(other for other in handlers if not isinstance(other, _StandardError)), _StandardError(level)]
    log.setLevel(min(level, log.getEffectiveLevel()))
    try:
        with warnings.catch_warnings():
            if level > logging.DEBUG:
                warnings.showwarning = _log_warning  # type: ignore[assignment]
            yield
    finally:
        log.handlers = handlers
        log.setLevel(before)
