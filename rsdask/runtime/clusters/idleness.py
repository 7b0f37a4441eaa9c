"""The one route of Dask's HTTP API that the Kubernetes operator needs. The others would let anyone retire workers."""

from distributed.http.scheduler.api import CheckIdleHandler

routes: list[tuple[str, type, dict]] = [("/api/v1/check_idle", CheckIdleHandler, {})]
