"""A cluster of pods, through the Dask operator. Its KubeCluster is not used: it cannot connect under TLS."""

import asyncio
import contextlib
import uuid
from collections.abc import Coroutine, Iterator, Mapping
from typing import Any

from rsdask.errors import ClusterError, import_extra
from rsdask.runtime.clusters.config import KubernetesConfig
from rsdask.runtime.clusters.connection import Connection, key_files, last_line, own_client, quiet_dask, temporary_tls
from rsdask.runtime.clusters.worker import PATIENT_VARIABLES

# The operator deletes a cluster that has had no task for this long, such as that of a killed coordinator.
IDLE_SECONDS = 3600
KEYS_FOLDER = "/etc/rsdask-tls"
_CLOSE_SECONDS = 30
_SCHEDULER_RESOURCES = {"requests": {"cpu": "1", "memory": "1Gi"}}
# Under TLS the operator can ask about idleness only over HTTP.
_ROUTES = ["distributed.http.health", "distributed.http.statics", "rsdask.runtime.clusters.idleness"]


def _operator() -> Any:
    return import_extra("dask_kubernetes.operator.kubecluster.kubecluster", "kubernetes", "A Kubernetes cluster")


def cluster_spec(config: KubernetesConfig, name: str) -> dict[str, Any]:
    """The DaskCluster resource. Under TLS its pods mount the Secret of the same name."""
    size, protocol = {"cpu": "1", "memory": str(config.memory_per_worker)}, "tls" if config.tls else "tcp"
    cert, key = f"{KEYS_FOLDER}/run.cert", f"{KEYS_FOLDER}/run.key"
    security = ["--protocol", protocol]
    if config.tls:
        security += ["--tls-ca-file", cert, "--tls-cert", cert, "--tls-key", key]
    own = {
        "DASK_SCHEDULER_ADDRESS": f"{protocol}://{name}-scheduler:8786",
        "DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES": str(_ROUTES),
    }
    resource = _operator().make_cluster_spec(
        name=name,
        image=config.image,
        n_workers=config.workers,
        resources={"requests": size, "limits": size},
        env={**PATIENT_VARIABLES, **own, **config.environment},
        worker_command=["dask", "worker", "--nthreads", "1", "--memory-limit", size["memory"], *security],
        idle_timeout=IDLE_SECONDS,
    )
    scheduler, worker = resource["spec"]["scheduler"]["spec"], resource["spec"]["worker"]["spec"]
    # The operator's default is the dask-scheduler executable, which distributed no longer installs.
    arguments = ["dask", "scheduler", "--host", "0.0.0.0", *security]
    scheduler["containers"][0] |= {"args": arguments, "resources": _SCHEDULER_RESOURCES}
    worker["containers"][0]["envFrom"] = [{"secretRef": {"name": secret}} for secret in config.secrets]
    if config.service_account:
        worker["serviceAccountName"] = config.service_account
    keys: list[tuple[str, dict]] = [(KEYS_FOLDER, {"secret": {"secretName": name}})] if config.tls else []
    claims = [(path, {"persistentVolumeClaim": {"claimName": claim}}) for claim, path in config.volumes.items()]
    for pod, volumes in ((scheduler, keys), (worker, keys + claims)):
        # Numbered, since a claim's name may hold dots and a volume's may not.
        pod["volumes"] = [{"name": f"volume-{at}", **source} for at, (_, source) in enumerate(volumes)]
        mounts = [{"name": f"volume-{at}", "mountPath": path} for at, (path, _) in enumerate(volumes)]
        pod["containers"][0]["volumeMounts"] = mounts
    return dict(resource)


async def _start(config: KubernetesConfig, name: str, tls: Mapping[str, Any]) -> str:
    """Returns the scheduler's address, which from outside the cluster is a forwarded port."""
    from kr8s.asyncio.objects import Secret

    operator = _operator()
    cluster = await operator.DaskCluster(cluster_spec(config, name), namespace=config.namespace)
    await cluster.create()
    if config.tls:
        # Kubernetes deletes it with its owner, whoever deletes that.
        owner = {"apiVersion": cluster.version, "kind": cluster.kind, "name": name, "uid": cluster.metadata.uid}
        secret = {"metadata": {"name": name, "ownerReferences": [owner]}, "stringData": key_files(tls)}
        await (await Secret(secret, namespace=cluster.namespace)).create()
    await operator.wait_for_scheduler(name, cluster.namespace)
    await operator.wait_for_service(f"{name}-scheduler", cluster.namespace)
    address: str = await operator.get_scheduler_address(f"{name}-scheduler", cluster.namespace)
    return address.replace("tcp://", "tls://") if config.tls else address


async def _delete(config: KubernetesConfig, name: str) -> None:
    await (await _operator().DaskCluster(name, namespace=config.namespace)).delete()


def _finish(step: Coroutine[Any, Any, Any], seconds: float) -> Any:
    """On a thread of its own, since a notebook's has an event loop already."""
    from distributed.utils import LoopRunner

    return LoopRunner().run_sync(asyncio.wait_for, step, seconds)


@contextlib.contextmanager
def connect(config: KubernetesConfig) -> Iterator[Connection]:
    _operator()
    # A name of its own, so that no run attaches to the cluster that a killed one left.
    name, tls = f"rsdask-{uuid.uuid4().hex[:10]}", temporary_tls(config.tls)
    with quiet_dask(), contextlib.ExitStack() as stack:
        try:
            address = _finish(_start(config, name, tls), config.timeout)
            client = stack.enter_context(own_client(address, config.timeout, tls))
        except Exception as error:  # the Kubernetes client's errors share no narrower base class
            cause = last_line(str(error)) or f"it was not ready within {config.timeout:g} s"
            raise ClusterError(
                f"Cannot start the Dask cluster {name} on Kubernetes: {cause}.",
                "Check that kubectl reaches the cluster and may make Secrets, that the Dask operator is installed, "
                f"and that the nodes can pull {config.image}. The scheduler pod's log may say more.",
            ) from error
        else:
            yield Connection(client, f"of {name} on Kubernetes", config.timeout, config.min_workers, config.workers)
        finally:
            stack.close()
            with contextlib.suppress(Exception):
                _finish(_delete(config, name), _CLOSE_SECONDS)
