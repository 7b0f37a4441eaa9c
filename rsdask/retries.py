"""How long a request to a server is tried again, whether it is for a store or an input, and what is said meanwhile."""

import logging
import math
import random
import time
from collections.abc import Callable, Iterable
from typing import TypeVar

from rsdask.errors import without_credentials

log = logging.getLogger(__name__)

Result = TypeVar("Result")

MOST_ATTEMPTS = 8
FIRST_PAUSE_SECONDS = 0.1
_PATIENCE_SECONDS, _ROUTINE_SECONDS, _WARNING_SECONDS = 120.0, 2.0, 10.0

_last_warning = -math.inf


def detail(error: BaseException, secrets: Iterable[str] = ()) -> str:
    text = without_credentials(" ".join(str(error).split()))
    for secret in filter(None, secrets):
        text = text.replace(secret, "...")
    return text[:300].rstrip(".") or type(error).__name__


class Attempts:
    """Those at one request. passing : words a failure that may pass, and gives None for any other."""

    def __init__(self, verb: str, url: str, passing: Callable[[Exception], str | None]) -> None:
        self.count, self._request, self._started = 0, f"{verb} {without_credentials(url)}", time.monotonic()
        self._passing = passing

    def run(self, request: Callable[[], Result]) -> Result:
        while True:
            try:
                return request()
            except Exception as error:  # the clients of the many services share no narrower base class
                time.sleep(self.pause_after(error))

    def pause_after(self, error: Exception) -> float:
        """Seconds to wait. Raises the error if it will not pass, or has not."""
        global _last_warning
        self.count, now, cause = self.count + 1, time.monotonic(), self._passing(error)
        if cause is None or self.count == MOST_ATTEMPTS or now - self._started > _PATIENCE_SECONDS:
            raise error
        # One quick failure is routine, and an outage fails many requests at once, so few retries get a warning.
        warns = (self.count > 1 or now - self._started > _ROUTINE_SECONDS) and now - _last_warning > _WARNING_SECONDS
        _last_warning = now if warns else _last_warning
        report = log.warning if warns else log.debug
        report("Trying again to %s after attempt %d of %d: %s.", self._request, self.count, MOST_ATTEMPTS, cause)
        return float(FIRST_PAUSE_SECONDS * 2 ** (self.count - 1) * random.uniform(0.5, 1.5))
