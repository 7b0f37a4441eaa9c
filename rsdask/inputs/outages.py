"""Failures of an input's server that may well pass: telling them from others, and trying again."""

import errno
import logging
import random
import re
import time
from collections.abc import Callable
from typing import TypeVar

from rsdask.errors import without_credentials

log = logging.getLogger(__name__)

Result = TypeVar("Result")

MOST_ATTEMPTS = 6
FIRST_PAUSE_SECONDS = 0.2
_PATIENCE_SECONDS = 60.0
_PASSING_STATUSES = (408, 429, 500, 502, 503, 504)
_PASSING_ERRNOS = (errno.EAGAIN, errno.EBUSY, errno.ESTALE, errno.ENETDOWN, errno.ENETUNREACH, errno.EHOSTUNREACH)
_PASSING_CLASSES = re.compile("Connect|Timeout|Payload|IncompleteRead|ResponseStreaming")


def detail(error: BaseException) -> str:
    return without_credentials(" ".join(str(error).split()))[:300].rstrip(".") or type(error).__name__


def find_outage(error: BaseException | None) -> BaseException | None:
    """The cause, if any, that may well pass. fsspec reports a web server that is down as a missing file."""
    if error is None:
        return None
    reply = getattr(error, "response", None)  # botocore's; aiohttp's errors have a status of their own
    status = reply.get("ResponseMetadata", {}).get("HTTPStatusCode") if isinstance(reply, dict) else None
    passing = (
        (status or getattr(error, "status", None)) in _PASSING_STATUSES
        or getattr(error, "errno", None) in _PASSING_ERRNOS
        or any(_PASSING_CLASSES.search(base.__name__) for base in type(error).__mro__)
    )
    return error if passing else find_outage(error.__cause__)


class Pauses:
    """The pauses between the attempts at one request."""

    def __init__(self, url: str) -> None:
        self._url, self._attempts, self._started = url, 0, time.monotonic()

    def after(self, error: Exception) -> float:
        """Seconds to wait. Raises the error if it will not pass, or has not."""
        self._attempts += 1
        spent = self._attempts == MOST_ATTEMPTS or time.monotonic() - self._started > _PATIENCE_SECONDS
        if (outage := find_outage(error)) is None or spent:
            raise error
        # One failure is routine.
        level = logging.WARNING if self._attempts == 2 else logging.DEBUG
        log.log(level, "Trying again to read %s: %s.", without_credentials(self._url), detail(outage))
        return float(FIRST_PAUSE_SECONDS * 2 ** (self._attempts - 1) * random.uniform(0.5, 1.5))


def retrying(url: str, request: Callable[[], Result]) -> Result:
    pauses = Pauses(url)
    while True:
        try:
            return request()
        except Exception as error:  # the clients of the many services share no narrower base class
            time.sleep(pauses.after(error))
