"""No live cluster: the resource is checked against the operator's schema, and the deadline against a mock API."""

import copy
import importlib
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
import yaml

import rsdask
from rsdask.errors import ClusterError
from rsdask.runtime.clusters.config import load_config
from rsdask.runtime.clusters.kubernetes import cluster_spec
from tests.clusters.helpers import LOOPBACK, cluster_file, rows, unavailable

EXAMPLE = Path(__file__).resolve().parents[2] / "cluster_configs/kubernetes.yaml"


@pytest.fixture(scope="module")
def operator():
    try:
        importlib.import_module("jsonschema")
        return importlib.import_module("dask_kubernetes.operator")
    except ImportError as error:
        unavailable(f"needs {error.name}")


def closed(schema):
    """Kubernetes drops unknown fields in silence; here they are errors."""
    if "properties" in schema:
        schema = schema | {"properties": {name: closed(part) for name, part in schema["properties"].items()}}
        schema["additionalProperties"] = False
    return schema | {"items": closed(schema["items"])} if "items" in schema else schema


@pytest.fixture
def resource(operator, tmp_path):
    keys = yaml.safe_load(EXAMPLE.read_text()) | {"service_account": "rsdask"}
    return cluster_spec(load_config(cluster_file(tmp_path, **keys)), "rsdask-test")


def test_the_resource_fits_the_operators_schema(operator, resource):
    import jsonschema

    file = Path(operator.__file__).parent / "deployment/helm/dask-kubernetes-operator/crds/daskcluster.yaml"
    definition = yaml.load(file.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"]
    (version,) = definition["versions"]
    assert resource["apiVersion"] == f"{definition['group']}/{version['name']}"
    assert resource["kind"] == definition["names"]["kind"]
    validator = jsonschema.Draft4Validator(closed(version["schema"]["openAPIV3Schema"]["properties"]["spec"]))
    assert [error.message for error in validator.iter_errors(resource["spec"])] == []
    misspelt = copy.deepcopy(resource["spec"])
    misspelt["worker"]["spec"]["containers"][0]["volumeMount"] = []
    assert not validator.is_valid(misspelt)


def test_the_pods_commands_are_ones_that_dask_takes(resource):
    from distributed.cli import dask_scheduler, dask_worker

    settings = {}
    for role, program in {"scheduler": dask_scheduler, "worker": dask_worker}.items():
        arguments = resource["spec"][role]["spec"]["containers"][0]["args"]
        assert arguments[:2] == ["dask", role]
        settings[role] = program.main.make_context(role, arguments[2:]).params
    assert (settings["worker"]["nthreads"], settings["worker"]["memory_limit"]) == (1, str(4 * 2**30))
    assert resource["spec"]["worker"]["replicas"] == 8 and resource["spec"]["idleTimeout"] > 0


class ApiWithoutOperator(BaseHTTPRequestHandler):
    """Stores a DaskCluster, on which nothing ever acts."""

    def answer(self):
        stored, path = self.server.stored, self.path.partition("?")[0]
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        status, reply = 200, {"items": [], "resources": [], "groups": [], "versions": [], "metadata": {}}
        if self.command == "POST":
            reply = json.loads(body)
            stored.append(reply)
            self.server.created.append(path)
        elif self.command == "DELETE":
            reply = stored.pop()
        elif path.startswith("/version"):
            reply = {"gitVersion": "v1.34.0"}
        elif "daskclusters/" in path:
            status, reply = (200, stored[0]) if stored else (404, {"message": "not found"})
        elif path.endswith("daskclusters"):
            reply["items"] = stored
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(reply).encode())

    do_GET = do_POST = do_DELETE = answer

    def log_message(self, *arguments):
        pass


def test_a_cluster_that_never_comes_up_is_deleted_at_the_deadline(operator, tmp_path, monkeypatch):
    with ThreadingHTTPServer((LOOPBACK, 0), ApiWithoutOperator) as api:
        api.stored, api.created = [], []
        threading.Thread(target=api.serve_forever, daemon=True).start()
        kubeconfig = {
            "current-context": "mock",
            "contexts": [{"name": "mock", "context": {"cluster": "mock", "user": "mock"}}],
            "clusters": [{"name": "mock", "cluster": {"server": f"http://{LOOPBACK}:{api.server_port}"}}],
            "users": [{"name": "mock", "user": {"token": "dummy"}}],
        }
        (tmp_path / "kubeconfig").write_text(yaml.safe_dump(kubeconfig))
        monkeypatch.setenv("KUBECONFIG", str(tmp_path / "kubeconfig"))
        monkeypatch.setenv("no_proxy", LOOPBACK)
        cluster = cluster_file(tmp_path, **yaml.safe_load(EXAMPLE.read_text()) | {"timeout": 4})
        with pytest.raises(ClusterError, match="not ready within 4 s"):
            rsdask.cluster(rows(), cluster=cluster)
        api.shutdown()
    assert (api.created, api.stored) == (["/apis/kubernetes.dask.org/v1/namespaces/analytics/daskclusters"], [])
