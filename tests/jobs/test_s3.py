import json

import pytest

import rsdask
from rsdask.cli import main
from rsdask.store.folder import Folder
from tests.clusters.s3 import KEY_ID, SECRET, s3, s3_server  # noqa: F401


@pytest.fixture
def bucket(s3, home):  # noqa: F811
    keys = {"input": f"{s3.url}/incoming", "output": f"{s3.url}/results", "log": "job.log", "prometheus": "job.prom"}
    home.configure(**keys, incremental=True, linkage="graph", keep=1)
    return s3


def upload(home, bucket, name):
    Folder.at(bucket.url).write(f"incoming/{name}.csv", [(home.path / f"incoming/{name}.csv").read_bytes()])


def test_input_and_output_on_s3(home, bucket, capfd):
    output = Folder.at(f"{bucket.url}/results")

    def text(name):
        return output.read(name).tobytes().decode()

    def run():
        status, summary = home.status(), json.loads(text("summary.json"))
        return status, summary["status"], summary["mode"], text("latest").strip()

    upload(home, bucket, "a")
    assert run() == (0, "published", "rebuild", "versions/000001")
    bucket.requests.clear()
    assert run() == (0, "unchanged", "rebuild", "versions/000001")
    assert not [path for method, path in bucket.requests if method == "GET" and path.endswith("a.csv")]

    home.add("b", [3, 2], seed=1)
    upload(home, bucket, "b")
    assert run() == (0, "published", "update", "versions/000002")
    assert text("versions/000002/labels.csv").splitlines()[-3:] == ["a199,3", "b0,3", "b1,2"]

    home.add("b", [1, 0], seed=1)
    upload(home, bucket, "b")
    bucket.fault = lambda method, path: (method, path.rpartition("/")[2]) == ("PUT", "latest") and (403, "AccessDenied")
    assert run() == (1, "failed", "update", "versions/000002")
    assert main(["verify", f"{output}/latest"]) == 0
    said = "".join([*capfd.readouterr(), text("summary.json"), (home.path / "job.log").read_text()])
    assert "access" in said.lower()
    assert KEY_ID not in said
    assert SECRET not in said

    bucket.fault = None
    assert run() == (0, "published", "update", "versions/000003")
    assert text("versions/000003/labels.csv").splitlines()[-2:] == ["b0,1", "b1,0"]
    assert rsdask.open(f"{output}/versions/000003/store").n_rows == 202
    assert (output.names(), (output / "versions").names()) == (
        ["latest", "rsdask-pipeline.json", "summary.json", "versions"],
        ["000003"],
    )
