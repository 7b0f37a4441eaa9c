"""A client of a running cluster, with the questions that a run asks it. None of them can hang."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from rsdask.errors import ClusterError

DEFAULT_TIMEOUT = 60.0
RESUME = "Run the same command again to resume."


def _no_failures() -> list[str]:
    return []


@dataclass(frozen=True)
class Connection:
    """place : where the workers are, for messages, such as "at tcp://host:8786".
    timeout : seconds to wait for the scheduler, and for a worker while there is none.
    wanted_workers : how many to wait for before work starts.
    own_cores : set if this process started the workers on this machine: the cores that they share.
    failures : why workers cannot be started, if that is known.
    """

    client: Any
    place: str
    timeout: float = DEFAULT_TIMEOUT
    wanted_workers: int = 1
    own_cores: int | None = None
    failures: Callable[[], list[str]] = _no_failures

    def ask(self, question: str, **keywords: Any) -> Any:
        """Call one of the scheduler's handlers."""
        if self.client.status != "running" or self.client.scheduler is None:
            raise self.lost()
        try:
            return self.client.sync(getattr(self.client.scheduler, question), callback_timeout=self.timeout, **keywords)
        except (OSError, RuntimeError, AttributeError) as error:
            raise self.lost() from error

    def workers(self) -> dict[str, dict[str, Any]]:
        return dict(self.ask("identity", n_workers=-1)["workers"])

    def lost(self) -> ClusterError:
        return ClusterError(f"Lost the Dask scheduler {self.place}. Once it is back, run the same command to resume.")


@contextlib.contextmanager
def quiet_dask() -> Iterator[None]:
    """Dask logs tracebacks for each event that a run handles or reports in its own words."""
    import distributed  # noqa: F401  (sets the levels of its loggers)

    names = ("distributed", "distributed.client", "dask_jobqueue", "dask_kubernetes", "tornado")
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    try:
        for logger in levels if not logging.getLogger("rsdask").isEnabledFor(logging.DEBUG) else ():
            logger.setLevel(logging.CRITICAL + 1)
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


@contextlib.contextmanager
def own_client(address: str, timeout: float, security: Any = None) -> Iterator[Any]:
    """A client that does not become the process's default."""
    import warnings

    from distributed import Client
    from distributed.versions import VersionMismatchWarning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", VersionMismatchWarning)
        client = Client(address, timeout=timeout, security=security, set_as_default=False, name="rsdask")
    try:
        yield client
    finally:
        with contextlib.suppress(OSError, RuntimeError):
            client.close(timeout=2)
