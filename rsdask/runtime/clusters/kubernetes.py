"""A cluster of pods, through the Dask operator."""

import asyncio
import contextlib
import uuid
from collections.abc import Iterator
from typing import Any

from rsdask.errors import ClusterError, import_extra
from rsdask.runtime.clusters.config import KubernetesConfig
from rsdask.runtime.clusters.connection import Connection, last_line, own_client, quiet_dask
from rsdask.runtime.clusters.worker import PATIENT_VARIABLES

# The operator deletes a cluster that has had no task for this long, such as that of a killed coordinator.
IDLE_SECONDS = 3600
_CLOSE_SECONDS = 30
_SCHEDULER_RESOURCES = {"requests": {"cpu": "1", "memory": "1Gi"}}


def _operator() -> Any:
    return import_extra("dask_kubernetes.operator.kubecluster.kubecluster", "kubernetes", "A Kubernetes cluster")


def cluster_spec(config: KubernetesConfig, name: str) -> dict[str, Any]:
    """The DaskCluster resource."""
    size = {"cpu": "1", "memory": str(config.memory_per_worker)}
    resource = _operator().make_cluster_spec(
        name=name,
        image=config.image,
        n_workers=config.workers,
        resources={"requests": size, "limits": size},
        env={**PATIENT_VARIABLES, **config.environment},
        worker_command=["dask", "worker", "--nthreads", "1", "--memory-limit", size["memory"]],
        idle_timeout=IDLE_SECONDS,
    )
    scheduler, worker = resource["spec"]["scheduler"]["spec"], resource["spec"]["worker"]["spec"]
    # The operator's default is the dask-scheduler executable, which distributed no longer installs.
    scheduler["containers"][0] |= {
        "args": ["dask", "scheduler", "--host", "0.0.0.0"],
        "resources": _SCHEDULER_RESOURCES,
    }
    container = worker["containers"][0]
    container["envFrom"] = [{"secretRef": {"name": secret}} for secret in config.secrets]
    container["volumeMounts"] = [{"name": claim, "mountPath": path} for claim, path in config.volumes.items()]
    worker["volumes"] = [{"name": claim, "persistentVolumeClaim": {"claimName": claim}} for claim in config.volumes]
    if config.service_account:
        worker["serviceAccountName"] = config.service_account
    return dict(resource)


def _start(config: KubernetesConfig, name: str) -> Any:
    operator = _operator()

    class BoundedCluster(operator.KubeCluster):  # type: ignore[name-defined,misc]
        """KubeCluster waits without limit at several steps, and keeps what it has made when one fails."""

        async def _start(self) -> None:
            try:
                await asyncio.wait_for(super()._start(), config.timeout)
            except Exception:
                with contextlib.suppress(Exception):
                    await asyncio.wait_for(self._close(), _CLOSE_SECONDS)
                self.shutdown_on_close = False
                raise

    try:
        return BoundedCluster(
            custom_cluster_spec=cluster_spec(config, name),
            namespace=config.namespace,
            create_mode=operator.CreateMode.CREATE_ONLY,
            shutdown_on_close=True,
            resource_timeout=int(config.timeout) + 1,
            quiet=True,
        )
    except Exception as error:  # the Kubernetes client's errors share no narrower base class
        cause = last_line(str(error)) or f"it was not ready within {config.timeout:g} s"
        raise ClusterError(
            f"Cannot start the Dask cluster {name} on Kubernetes: {cause}.",
            "Check that kubectl reaches the cluster, that the Dask operator is installed, and that the nodes can "
            f"pull {config.image}.",
        ) from error


@contextlib.contextmanager
def connect(config: KubernetesConfig) -> Iterator[Connection]:
    # A name of its own, so that no run attaches to the cluster that a killed one left.
    name = f"rsdask-{uuid.uuid4().hex[:10]}"
    with quiet_dask():
        cluster = _start(config, name)
        try:
            with own_client(cluster.scheduler_address, config.timeout) as client:
                yield Connection(client, f"of {name} on Kubernetes", config.timeout, config.min_workers, config.workers)
        finally:
            with contextlib.suppress(Exception):
                cluster.close(timeout=_CLOSE_SECONDS)
            cluster.shutdown_on_close = False
