"""Failures of an input's server that may well pass: telling them from others, and trying again."""

import errno
import re
import time
from collections.abc import Callable
from typing import TypeVar

from rsdask.retries import Attempts, detail

Result = TypeVar("Result")

_PASSING_STATUSES = (408, 429, 500, 502, 503, 504)
_PASSING_ERRNOS = (errno.EAGAIN, errno.EBUSY, errno.ESTALE, errno.ENETDOWN, errno.ENETUNREACH, errno.EHOSTUNREACH)
_PASSING_CLASSES = re.compile("Connect|Timeout|Payload|IncompleteRead|ResponseStreaming")


def was_replaced(error: BaseException) -> bool:
    """Whether s3fs found the file changed since it was opened. It gives that the errno of a busy server."""
    return type(error).__name__ == "FileExpired"


def find_outage(error: BaseException | None) -> BaseException | None:
    """The cause, if any, that may well pass. fsspec reports a web server that is down as a missing file."""
    if error is None or was_replaced(error):
        return None
    reply = getattr(error, "response", None)  # botocore's; aiohttp's errors have a status of their own
    status = reply.get("ResponseMetadata", {}).get("HTTPStatusCode") if isinstance(reply, dict) else None
    passing = (
        (status or getattr(error, "status", None)) in _PASSING_STATUSES
        or getattr(error, "errno", None) in _PASSING_ERRNOS
        or any(_PASSING_CLASSES.search(base.__name__) for base in type(error).__mro__)
    )
    return error if passing else find_outage(error.__cause__)


class Pauses(Attempts):
    def __init__(self, url: str) -> None:
        super().__init__("read", url)

    def after(self, error: Exception) -> float:
        """Seconds to wait. Raises the error if it will not pass, or has not."""
        if (outage := find_outage(error)) is None or (pause := self.pause_after(detail(outage))) is None:
            raise error
        return pause


def retrying(url: str, request: Callable[[], Result]) -> Result:
    pauses = Pauses(url)
    while True:
        try:
            return request()
        except Exception as error:  # the clients of the many services share no narrower base class
            time.sleep(pauses.after(error))
