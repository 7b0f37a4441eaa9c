"""Clusters that somebody else runs. They are left running."""

import contextlib
import json
import ssl
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rsdask.errors import ClusterError, InputError
from rsdask.runtime.clusters.config import QUEUE_TIMEOUT, SchedulerConfig, scheduler_address
from rsdask.runtime.clusters.connection import Connection, causes, last_line, own_client, quiet_dask, tls_keywords

_RETRY_SECONDS = 0.2
_ATTEMPT_SECONDS = 5.0


def _dask_timeout() -> float:
    import dask
    import distributed  # noqa: F401  (brings the setting's default)

    return float(dask.utils.parse_timedelta(dask.config.get("distributed.comm.timeouts.connect")))


def borrow(client: Any) -> Connection:
    """The caller's client."""
    from distributed import Client

    if not isinstance(client, Client):
        raise InputError(
            f"client must be a distributed.Client, not {type(client).__name__}.",
            "Pass Client(cluster), or give an address as scheduler=.",
        )
    if client.asynchronous:
        raise InputError("client is asynchronous, which rsdask cannot use.", "Pass Client(address) instead.")
    if client.status != "running" or client.scheduler is None:
        raise ClusterError(f"The Dask client is {client.status}.", "Pass one that is connected.")
    # A KubeCluster keeps no note of `adapt()`, which it leaves to the operator.
    on_kubernetes = any(base.__module__.startswith("dask_kubernetes.") for base in type(client.cluster).__mro__)
    adapts = on_kubernetes or getattr(client.cluster, "_adaptive", None) is not None
    return Connection(client, f"at {client.scheduler.address}", QUEUE_TIMEOUT if adapts else _dask_timeout())


def named_scheduler(name: str) -> SchedulerConfig:
    """What --scheduler means: an address, or the path of a scheduler file."""
    if isinstance(name, str) and "://" not in name and (name.endswith(".json") or Path(name).is_file()):
        return SchedulerConfig(scheduler_file=name)
    try:
        return SchedulerConfig(address=scheduler_address(name))
    except ValueError as error:
        raise InputError(f"--scheduler {error}") from None


def _tls(config: SchedulerConfig) -> dict[str, Any]:
    from distributed import Security

    if config.tls is None:
        return {}
    tls = tls_keywords(config.tls.ca_file, config.tls.cert, config.tls.key)
    try:
        Security(**tls).get_connection_args("client")
    except OSError as error:
        raise InputError(
            f"The TLS files of the cluster cannot be loaded ({last_line(str(error))}).",
            "Give PEM files, with a key that matches the certificate and has no passphrase.",
        ) from error
    return tls


def _address_in(path: str) -> str | None:
    """None while the file is missing or half written."""
    try:
        return scheduler_address(json.loads(Path(path).read_bytes())["address"])
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _reach(config: SchedulerConfig, timeout: float, stack: contextlib.ExitStack) -> Any:
    """Dask would wait for ever for a scheduler file. A stale one may be replaced, so each attempt reads it anew."""
    tls = _tls(config)
    deadline = time.monotonic() + timeout
    while True:
        left = deadline - time.monotonic()
        address = config.address or _address_in(str(config.scheduler_file))
        failure = f"The scheduler file {config.scheduler_file} is missing or holds no address after {timeout:g} s."
        if address is not None:
            try:
                patience = left if config.address else min(left, _ATTEMPT_SECONDS)
                return stack.enter_context(own_client(address, max(patience, 1.0), tls))
            except (TypeError, RuntimeError, ValueError) as error:
                raise InputError(
                    f"Cannot connect to {address}: {last_line(str(error))}.",
                    "A tls:// address needs `tls` files in a cluster file or in Dask's configuration, and `tls` "
                    "files need a tls:// address.",
                ) from error
            except (OSError, AssertionError) as error:
                if any(isinstance(one, ssl.SSLCertVerificationError) for one in causes(error)):
                    raise ClusterError(
                        f"The certificate of the Dask scheduler at {address} is not signed by `ca_file`, or has "
                        "expired.",
                        "Use the authority that the scheduler was started with.",
                    ) from error
                source = "" if config.address else f", the address in {config.scheduler_file},"
                accepted = ", and that it accepts this certificate" if tls else ", and whether it needs TLS"
                failure = f"No Dask scheduler answered at {address}{source} within {timeout:g} s. Check it{accepted}."
        if time.monotonic() + _RETRY_SECONDS > deadline:
            raise ClusterError(failure, "`dask scheduler` starts one.")
        time.sleep(_RETRY_SECONDS)


@contextlib.contextmanager
def connect(config: SchedulerConfig) -> Iterator[Connection]:
    timeout = config.timeout or _dask_timeout()
    with quiet_dask(), contextlib.ExitStack() as stack:
        client = _reach(config, timeout, stack)
        yield Connection(client, f"at {client.scheduler.address}", timeout, config.min_workers)
