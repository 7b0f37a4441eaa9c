"""Clusters that somebody else runs. They are left running."""

import contextlib
import json
import re
import ssl
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from rsdask.errors import ClusterError, InputError
from rsdask.runtime.clusters.connection import (
    QUEUE_TIMEOUT,
    Connection,
    causes,
    last_line,
    own_client,
    quiet_dask,
    tls_keywords,
)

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


def scheduler_address(value: object) -> str:
    match = re.fullmatch(r"(?:[a-z]+://)?(?:[\w.-]+|\[[\w:.%]+\]):(\d{1,5})|inproc://\S+", str(value))
    if match is None:
        raise ValueError("must be an address such as tcp://host:8786, with its port.")
    if match[1] and not 0 < int(match[1]) < 2**16:
        raise ValueError("must have a port from 1 to 65535.")
    return match[0]


def connect_by_name(name: str) -> AbstractContextManager[Connection]:
    """What --scheduler means: an address, or the path of a scheduler file."""
    if isinstance(name, str) and "://" not in name and (name.endswith(".json") or Path(name).is_file()):
        return connect(scheduler_file=name)
    try:
        return connect(address=scheduler_address(name))
    except ValueError as error:
        raise InputError(f"--scheduler {error}") from None


def _tls(files: dict[str, str]) -> dict[str, Any]:
    from distributed import Security

    tls = tls_keywords(**files)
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


def _reach(
    named: str | None, file: str | None, tls: dict[str, Any], timeout: float, stack: contextlib.ExitStack
) -> Any:
    """Dask would wait for ever for a scheduler file. A stale one may be replaced, so each attempt reads it anew."""
    deadline = time.monotonic() + timeout
    while True:
        left = deadline - time.monotonic()
        address = named or _address_in(str(file))
        failure = f"The scheduler file {file} is missing or holds no address after {timeout:g} s."
        if address is not None:
            try:
                patience = left if named else min(left, _ATTEMPT_SECONDS)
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
                source = "" if named else f", the address in {file},"
                accepted = ", and that it accepts this certificate" if tls else ", and whether it needs TLS"
                failure = f"No Dask scheduler answered at {address}{source} within {timeout:g} s. Check it{accepted}."
        if time.monotonic() + _RETRY_SECONDS > deadline:
            raise ClusterError(failure, "`dask scheduler` starts one.")
        time.sleep(_RETRY_SECONDS)


@contextlib.contextmanager
def connect(
    address: str | None = None,
    scheduler_file: str | None = None,
    tls: dict[str, str] | None = None,
    min_workers: int = 1,
    timeout: float | None = None,
) -> Iterator[Connection]:
    """The arguments are the keys of a cluster file."""
    timeout = timeout or _dask_timeout()
    with quiet_dask(), contextlib.ExitStack() as stack:
        client = _reach(address, scheduler_file, _tls(tls) if tls else {}, timeout, stack)
        yield Connection(client, f"at {client.scheduler.address}", timeout, min_workers)
