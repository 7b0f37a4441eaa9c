"""Which failures of a server may pass, for stores and inputs alike, and how long a request is then tried again."""

import errno
import logging
import math
import random
import re
import time
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from rsdask.errors import without_credentials

log = logging.getLogger(__name__)

Result = TypeVar("Result")

MOST_ATTEMPTS = 8
FIRST_PAUSE_SECONDS = 0.1
_PATIENCE_SECONDS, _ROUTINE_SECONDS, _WARNING_SECONDS = 120.0, 2.0, 10.0

_PASSING_STATUSES = (408, 409, 429, 500, 502, 503, 504)
# S3's own, all under status 400. A reply to HEAD has no body to name its code, so a bare 400 may be any of them.
_PASSING_CODES = ("400", "RequestTimeout", "BadDigest", "IncompleteBody", "XAmzContentSHA256Mismatch")
_PASSING_ERRNOS = (errno.EAGAIN, errno.EBUSY, errno.ESTALE, errno.ENETDOWN, errno.ENETUNREACH, errno.EHOSTUNREACH)
_PASSING_CLASSES = re.compile("Connect|Timeout|Payload|IncompleteRead|ResponseStreaming")

_last_warning = -math.inf


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def reply_to(error: BaseException) -> tuple[int, str]:
    """The HTTP status behind an error, and S3's code for it. (0, "") if no server answered."""
    for cause in _causes(error):
        if isinstance(response := getattr(cause, "response", None), dict):  # botocore
            status = response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
            return status, response.get("Error", {}).get("Code", "")
        for name in ("status", "status_code", "code"):  # aiohttp, Azure, gcsfs
            if (status := getattr(cause, name, 0)) in range(300, 600):
                return status, ""
    return 0, ""


def was_replaced(error: BaseException) -> bool:
    """Whether s3fs found the file changed since it was opened. It gives that the errno of a busy server."""
    return type(error).__name__ == "FileExpired"


def find_outage(error: BaseException) -> BaseException | None:
    """The cause, if any, that may well pass. fsspec reports a web server that is down as a missing file."""
    causes = list(_causes(error))
    if any(map(was_replaced, causes)):
        return None
    status, code = reply_to(error)
    if status in _PASSING_STATUSES or code in _PASSING_CODES:
        return causes[-1]
    for cause in causes:
        classes = " ".join(base.__name__ for base in type(cause).__mro__)
        if getattr(cause, "errno", None) in _PASSING_ERRNOS or _PASSING_CLASSES.search(classes):
            return cause
    return None


def detail(error: BaseException, secrets: Iterable[str] = ()) -> str:
    status, code = reply_to(error)
    if code:  # S3's own text may quote the key id or the signed request
        return f"S3 answered {code} (HTTP {status})"
    text = without_credentials(" ".join(str(error).split()))
    for secret in filter(None, secrets):
        text = text.replace(secret, "...")
    return text[:300].rstrip(".") or type(error).__name__


class Attempts:
    """Those at one request. passing : words a failure that may pass, and gives None for any other."""

    def __init__(self, verb: str, url: str, passing: Callable[[Exception], str | None]) -> None:
        self.count = 0
        self._request = f"{verb} {without_credentials(url)}"
        self._passing = passing
        self._started = time.monotonic()

    def run(self, request: Callable[[], Result]) -> Result:
        while True:
            try:
                return request()
            except Exception as error:  # the clients of the many services share no narrower base class
                time.sleep(self.pause_after(error))

    def pause_after(self, error: Exception) -> float:
        """Seconds to wait. Raises the error if it will not pass, or has not."""
        global _last_warning
        self.count += 1
        now, cause = time.monotonic(), self._passing(error)
        if cause is None or self.count == MOST_ATTEMPTS or now - self._started > _PATIENCE_SECONDS:
            raise error
        # One quick failure is routine, and an outage fails many requests at once, so few retries get a warning.
        is_routine = self.count == 1 and now - self._started <= _ROUTINE_SECONDS
        report = log.debug
        if not is_routine and now - _last_warning > _WARNING_SECONDS:
            report, _last_warning = log.warning, now
        report("Trying again to %s after attempt %d of %d: %s.", self._request, self.count, MOST_ATTEMPTS, cause)
        return float(FIRST_PAUSE_SECONDS * 2 ** (self.count - 1) * random.uniform(0.5, 1.5))
