"""No live cluster: the resource is checked against the operator's schema, and its pods are run as processes."""

import contextlib
import copy
import importlib
import json
import os
import re
import sys
import threading
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
import yaml

import rsdask
from rsdask.errors import ClusterError
from rsdask.runtime.clusters.config import load_config
from rsdask.runtime.clusters.kubernetes import KEYS_FOLDER, cluster_spec
from tests.clusters.helpers import LOOPBACK, cluster_file, executor_for, free_port, results, rows, running, unavailable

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
    keys = yaml.safe_load(EXAMPLE.read_text()) | {"service_account": "rsdask", "volumes": {"data.v2": "/data"}}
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


def test_the_pods_commands_are_ones_that_dask_takes_also_without_tls(operator, tmp_path):
    from distributed.cli import dask_scheduler, dask_worker

    config = load_config(cluster_file(tmp_path, **yaml.safe_load(EXAMPLE.read_text()), tls=False))
    resource = cluster_spec(config, "rsdask-test")
    settings = {}
    for role, program in {"scheduler": dask_scheduler, "worker": dask_worker}.items():
        arguments = resource["spec"][role]["spec"]["containers"][0]["args"]
        assert arguments[:2] == ["dask", role]
        settings[role] = program.main.make_context(role, arguments[2:]).params
    assert (settings["worker"]["nthreads"], settings["worker"]["memory_limit"]) == (1, str(4 * 2**30))
    assert resource["spec"]["worker"]["replicas"] == 8 and resource["spec"]["idleTimeout"] > 0


def test_a_claim_with_dots_is_mounted_under_a_name_without(resource):
    pod = resource["spec"]["worker"]["spec"]
    mounts = {mount["name"]: mount["mountPath"] for mount in pod["containers"][0]["volumeMounts"]}
    assert all(re.fullmatch(r"[a-z0-9-]+", name) for name in mounts)
    assert (mounts[pod["volumes"][-1]["name"]], pod["volumes"][-1]["persistentVolumeClaim"]) == (
        "/data",
        {"claimName": "data.v2"},
    )


class ApiWithoutOperator(BaseHTTPRequestHandler):
    """Stores a DaskCluster, on which nothing ever acts."""

    def answer(self):
        stored, path = self.server.stored, self.path.partition("?")[0]
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        status, reply = 200, {"items": [], "resources": [], "groups": [], "versions": [], "metadata": {}}
        if self.command == "POST":
            reply = json.loads(body)
            reply["metadata"]["uid"] = "1234"
            stored.extend([reply] * path.endswith("daskclusters"))
            self.server.created[path] = reply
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


@pytest.fixture(scope="module")
def server(operator, tmp_path_factory):
    with ThreadingHTTPServer((LOOPBACK, 0), ApiWithoutOperator) as api, pytest.MonkeyPatch.context() as patch:
        threading.Thread(target=api.serve_forever, daemon=True).start()
        kubeconfig = {
            "current-context": "mock",
            "contexts": [{"name": "mock", "context": {"cluster": "mock", "user": "mock"}}],
            "clusters": [{"name": "mock", "cluster": {"server": f"http://{LOOPBACK}:{api.server_port}"}}],
            "users": [{"name": "mock", "user": {"token": "dummy"}}],
        }
        (file := tmp_path_factory.mktemp("kube") / "config").write_text(yaml.safe_dump(kubeconfig))
        patch.setenv("KUBECONFIG", str(file))
        patch.setenv("no_proxy", LOOPBACK)
        yield api
        api.shutdown()


@pytest.fixture
def api(server):
    server.stored, server.created = [], {}
    return server


def test_a_cluster_that_never_comes_up_is_deleted_at_the_deadline(api, tmp_path):
    cluster = cluster_file(tmp_path, **yaml.safe_load(EXAMPLE.read_text()) | {"timeout": 4})
    with pytest.raises(ClusterError, match="not ready within 4 s"):
        rsdask.cluster(rows(), cluster=cluster)
    assert next(iter(api.created)) == "/apis/kubernetes.dask.org/v1/namespaces/analytics/daskclusters"
    assert api.stored == []


def test_the_pods_speak_tls_with_the_secrets_keys_and_tell_the_operator_when_idle(api, tmp_path, monkeypatch):
    port, http, pods = free_port(), free_port(), contextlib.ExitStack()

    async def at_once(*_):
        pass

    async def start_pods(*_):
        cluster, secret = api.created.values()
        assert secret["metadata"]["ownerReferences"][0]["uid"] == "1234" and "PRIVATE" not in json.dumps(cluster)
        for name, text in secret["stringData"].items():
            (tmp_path / name).write_text(text)
        for role, more in (("scheduler", ["--port", port]), ("worker", ["--no-nanny"])):
            pod = cluster["spec"][role]["spec"]
            assert pod["volumes"][0]["secret"]["secretName"] == secret["metadata"]["name"]
            variables = {one["name"]: one["value"] for one in pod["containers"][0]["env"]}
            given = variables["DASK_SCHEDULER_ADDRESS"]
            variables["DASK_SCHEDULER_ADDRESS"] = given.replace(
                f"{cluster['metadata']['name']}-scheduler:8786", f"{LOOPBACK}:{port}"
            )
            words = [word.replace(KEYS_FOLDER, str(tmp_path)) for word in pod["containers"][0]["args"]]
            # The last flag of a name counts, so nothing listens beyond loopback.
            more += ["--host", LOOPBACK, "--dashboard-address", f"{LOOPBACK}:{http if role == 'scheduler' else 0}"]
            pods.enter_context(running(sys.executable, "-m", *words, *more, env=os.environ | variables))
        return f"tcp://{LOOPBACK}:{port}"

    for name, stand_in in {
        "wait_for_scheduler": at_once,
        "wait_for_service": at_once,
        "get_scheduler_address": start_pods,
    }.items():
        monkeypatch.setattr(f"dask_kubernetes.operator.kubecluster.kubecluster.{name}", stand_in)
    cluster = cluster_file(tmp_path, kind="kubernetes", image="rsdask", workers=1, memory_per_worker="2GB", timeout=120)
    with pods, executor_for(tmp_path, cluster=cluster) as executor:
        assert [address[:6] for address in executor.connection.workers()] == ["tls://"]
        assert results(executor, [os.getpid]) != [os.getpid()]
        for path, status in (("health", 200), ("api/v1/check_idle", 200), ("api/v1/get_workers", 404)):
            with contextlib.closing(HTTPConnection(LOOPBACK, http)) as link:
                link.request("GET", f"/{path}")
                assert link.getresponse().status == status
    assert api.stored == []
