"""A client of a running cluster, whose questions cannot hang, and the keys that guard one."""

import contextlib
import importlib.util
import logging
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from rsdask.errors import ClusterError, without_credentials
from rsdask.runtime.clusters.worker import LOOPBACK

log = logging.getLogger(__name__)

RESUME = "Run the same command again to resume."
START_TIMEOUT = 300.0
QUEUE_TIMEOUT = 3600.0

_MOST_NAMED = 5
_BUSY_SECONDS = 60.0


def last_line(output: str) -> str:
    lines = output.strip().splitlines()
    return without_credentials(lines[-1].strip())[:300].rstrip(".") if lines else ""


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """An error and those behind it."""
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def by_cause(faults: dict[str, str]) -> str:
    """One clause for each cause, with the first few of the workers that share it."""
    groups: dict[str, list[str]] = {}
    for name, cause in sorted(faults.items()):
        groups.setdefault(cause, []).append(name)
    clauses = []
    for cause, names in list(groups.items())[:_MOST_NAMED]:
        more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
        clauses.append(f"{', '.join(names[:_MOST_NAMED])}{more}: {cause}")
    return "; ".join(clauses)


@dataclass(frozen=True)
class Connection:
    """place : where the workers are, for messages, such as "at tcp://host:8786".
    timeout : seconds to wait for the scheduler, and for workers while there are too few.
    min_workers : how many to wait for before work starts.
    n_started : how many workers this run asked for; 0 on a cluster that others run.
    own_cores : set if this process started the workers on this machine: the cores that they share.
    failures : gives the workers that cannot be started, and why.
    own_scheduler : whether the scheduler runs in this process.
    """

    client: Any
    place: str
    timeout: float
    min_workers: int = 1
    n_started: int = 0
    own_cores: int | None = None
    failures: Callable[[], dict[str, str]] = dict
    own_scheduler: bool = False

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

    def running_threads(self) -> dict[str, int]:
        """The threads of each worker that takes tasks."""
        return dict(self.ask("ncores_running"))

    def require_workers(self, least: int) -> None:
        """Fail now, rather than at the deadline, if that many can no longer come."""
        failures = self.failures()
        if failures and self.n_started - len(failures) < least:
            raise ClusterError(f"The Dask workers {self.place} cannot be started. {by_cause(failures)}.")

    def dashboard(self) -> str | None:
        """Its address, if the scheduler serves one."""
        if self.client.cluster is not None:
            return self.client.cluster.dashboard_link or None
        from distributed.utils import format_dashboard_link

        port = self.ask("identity", n_workers=0)["services"].get("dashboard")
        host = LOOPBACK if self.own_scheduler else self.client.scheduler.address.partition("://")[2].rpartition(":")[0]
        return str(format_dashboard_link(host or LOOPBACK, port)) if port else None

    def announce(self) -> None:
        if self.own_scheduler and importlib.util.find_spec("bokeh") is None:
            log.info('The Dask dashboard needs the extra "dashboard"')
        elif log.isEnabledFor(logging.INFO) and (address := self.dashboard()):
            log.info("Dask dashboard: %s", address)

    @contextlib.contextmanager
    def kept_busy(self) -> Iterator[None]:
        """A cluster with an idle timeout would close while the coordinator works alone, so give it an empty task."""
        ended = threading.Event()

        def nudge() -> None:
            while not ended.wait(_BUSY_SECONDS):
                with contextlib.suppress(Exception):  # a lost scheduler is for the run to report
                    task = self.client.submit(os.getpid, pure=False)
                    ended.wait(_BUSY_SECONDS / 10)
                    task.release()

        if not self.own_scheduler:
            threading.Thread(target=nudge, name="rsdask-busy", daemon=True).start()
        try:
            yield
        finally:
            ended.set()

    def lost(self) -> ClusterError:
        return ClusterError(
            f"Lost the Dask scheduler {self.place}.", "Once it is back, run the same command to resume."
        )


def _renew_dask_thread() -> None:
    """Dask unpacks large messages on one thread for the whole process. A forked child would wait for it for ever."""
    if hasattr(utils := sys.modules.get("distributed.utils"), "_offload_executor"):
        utils._offload_executor = ThreadPoolExecutor(1, thread_name_prefix="Dask-Offload")  # type: ignore[union-attr]


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_dask_thread)


@contextlib.contextmanager
def quiet_dask() -> Iterator[None]:
    """Dask logs tracebacks for each event that a run handles or reports in its own words."""
    import distributed  # noqa: F401  (sets the levels of its loggers)

    names = ("distributed", "distributed.client", "dask_jobqueue", "dask_kubernetes", "tornado")
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    try:
        if not logging.getLogger("rsdask").isEnabledFor(logging.DEBUG):
            for logger in levels:
                logger.setLevel(logging.CRITICAL + 1)
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


@contextlib.contextmanager
def own_client(address: str, timeout: float, tls: Mapping[str, Any]) -> Iterator[Any]:
    """A client that does not become the process's default. With `tls` empty, Dask's configuration applies."""
    from distributed import Client, Security
    from distributed.versions import VersionMismatchWarning

    class OwnClient(Client):
        def start(self, **keywords: Any) -> None:
            try:
                super().start(**keywords)
            except BaseException:
                self.release()
                raise

        def release(self) -> None:
            with contextlib.suppress(OSError, RuntimeError):
                self.close(timeout=2)
            # Dask leaves the loop's thread running if connecting or closing failed.
            with contextlib.suppress(TimeoutError):
                self._loop_runner.stop(timeout=2)

        def __del__(self) -> None:
            """Dask's closes the client, which deadlocks if garbage is collected while another client starts."""

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", VersionMismatchWarning)
        client = OwnClient(address, timeout=timeout, security=Security(**tls), set_as_default=False, name="rsdask")
    try:
        yield client
    finally:
        client.release()


def tls_keywords(ca_file: str, cert: str, key: str | None) -> dict[str, Any]:
    """Keywords for Dask's Security that use one certificate in every role. Each value is a path or PEM text."""
    keywords: dict[str, Any] = {"require_encryption": True, "tls_ca_file": ca_file}
    for role in ("client", "scheduler", "worker"):
        keywords |= {f"tls_{role}_cert": cert, f"tls_{role}_key": key}
    return keywords


def temporary_tls(wanted: bool = True) -> dict[str, Any]:
    """A certificate made for this run. Without one, whoever reaches a Dask port can run code."""
    if not wanted:
        return {"require_encryption": False}
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "rsdask")])
    # Valid by any clock, where Dask's own starts now and shuts out a worker that is behind. The key dies with the run.
    span = datetime(1970, 1, 1, tzinfo=UTC), datetime(9999, 12, 31, tzinfo=UTC)
    unsigned = x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number(), *span)
    pem = serialization.Encoding.PEM
    cert = unsigned.sign(key, hashes.SHA256()).public_bytes(pem).decode()
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return tls_keywords(cert, cert, secret.decode())


def key_files(tls: Mapping[str, Any]) -> dict[str, str]:
    """The name and text of each file, for workers that get their keys from a private folder."""
    return {"run.cert": tls["tls_worker_cert"], "run.key": tls["tls_worker_key"]} if tls["require_encryption"] else {}
