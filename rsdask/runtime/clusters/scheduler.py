"""A Dask scheduler in this process, for the clusters that a run starts."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

from rsdask.errors import ClusterError, InputError, import_extra
from rsdask.runtime.clusters.connection import own_client, quiet_dask
from rsdask.runtime.clusters.worker import LOOPBACK, PATIENT_SETTINGS


def tls_keywords(ca_file: str, cert: str, key: str | None) -> dict[str, Any]:
    """Keywords for Dask's Security that use one certificate in every role. Each value is a path or PEM text."""
    keywords: dict[str, Any] = {"require_encryption": True, "tls_ca_file": ca_file}
    for role in ("client", "scheduler", "worker"):
        keywords |= {f"tls_{role}_cert": cert, f"tls_{role}_key": key}
    return keywords


def temporary_tls() -> dict[str, Any]:
    """A certificate made for this run. Without one, whoever reaches a Dask port can run code."""
    import_extra("cryptography", "clusters", "TLS between the scheduler and its workers")
    from distributed import Security

    made = Security.temporary()
    return tls_keywords(made.tls_ca_file, made.tls_worker_cert, made.tls_worker_key)


@contextlib.contextmanager
def own_scheduler(host: str | None, interface: str | None, tls: Mapping[str, Any], timeout: float) -> Iterator[Any]:
    """Start a scheduler on a free port, and yield a client of it."""
    with quiet_dask(), contextlib.ExitStack() as stack:
        import dask
        from distributed import Scheduler, Security, SpecCluster

        security = Security(**(tls or {"require_encryption": False}))
        options = {
            "host": host,
            "interface": None if host else interface,
            "port": 0,
            "protocol": "tls" if tls else "tcp",
            "security": security,
            "dashboard": False,
            "dashboard_address": f"{LOOPBACK}:0",
        }
        stack.enter_context(dask.config.set(PATIENT_SETTINGS))
        try:
            cluster = SpecCluster(scheduler={"cls": Scheduler, "options": options}, security=security)
        except RuntimeError as error:
            cause: BaseException = error
            while cause.__cause__ is not None:
                cause = cause.__cause__
            if host == LOOPBACK:
                raise ClusterError(f"Cannot start a Dask scheduler on {host}: {cause}.") from error
            raise InputError(
                f"Cannot start a Dask scheduler on {host or interface or 'this machine'}: {cause}. "
                "In the cluster file, `host` must be an address of this machine, and `interface` one of its own."
            ) from error
        stack.enter_context(cluster)
        yield stack.enter_context(own_client(cluster.scheduler_address, timeout, security))
