import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import rsdask
from rsdask.errors import InputError
from rsdask.runtime.clusters.config import BATCH_SYSTEMS, load_config
from rsdask.runtime.clusters.jobqueue import make_job
from tests.clusters.helpers import cluster_file, rows

EXAMPLES = Path(__file__).resolve().parents[2] / "cluster_configs"
BATCH = "kind: slurm\njobs: 1\nmemory_per_worker: 1GB\n"


@pytest.mark.parametrize("example", sorted(path.name for path in EXAMPLES.glob("*.yaml")))
def test_each_example_is_valid_also_with_its_commented_keys(example, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    for name in ("certificates/ca.pem", "certificates/client.pem", "certificates/client.key", ".ssh/cluster"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    path = Path(shutil.copy(EXAMPLES / example, tmp_path))
    assert example.startswith(load_config(path).kind)
    head, kind, keys = path.read_text().partition("\nkind:")
    path.write_text(head + kind + keys.replace("\n# ", "\n"))
    assert example.startswith(load_config(path).kind)


def test_all_faults_are_listed_at_once(tmp_path):
    path = cluster_file(tmp_path, kind="ssh", hots=["a"], workers_per_host=0, memory_per_worker=4, timeout="soon")
    with pytest.raises(InputError) as raised:
        load_config(path)
    assert str(raised.value).splitlines()[1:] == [
        "  `hosts` is required.",
        "  `workers_per_host` must be a whole number of at least 1.",
        "  `memory_per_worker` must be a size with its unit, such as 4GB.",
        "  `timeout` must be a time with its unit, such as 90s, 10m or 1h30m.",
        "  There is no key `hots`. Did you mean 'hosts'?",
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "needs a `kind`"),
        ("- kind", "needs a `kind`"),
        ("kind: [ssh]", "needs a `kind`"),
        ("kind: SLURM", "Did you mean 'slurm'"),
        ("kind: local\nworkers: 1\nworkers: 2", "`workers` twice"),
        ("kind: local\nworkers: true", "whole number"),
        ("kind: local\nworkers: !!python/object/apply:os.getpid []", "not plain YAML at line 2"),
        ("kind: local\nenvironment: {KEY: 'hunter2", "not plain YAML"),
        ("kind: local\nenvironment: {KEY: *hunter2}", "undefined alias"),
        ("kind: local\nenvironment: {KEY: [hunter2]}", "one line of text"),
        ("kind: local\nenvironment: {KEY=hunter2}", "name of an environment variable"),
        ("kind: scheduler\naddress: tls://h:1\ntls: hunter2", "`tls` must be a mapping with ca_file"),
        ("kind: scheduler", "either `address` or `scheduler_file`"),
        ("kind: scheduler\naddress: host", "with its port"),
        ("kind: scheduler\naddress: tcp://me:hunter2@host:1", "with its port"),
        ("kind: scheduler\naddress: host:99999", "1 to 65535"),
        ("kind: scheduler\naddress: tls://h:1\ntls: {ca_file: ca.pem}", r"ca\.pem, which is not a file.*\n.*tls\.cert"),
        ("kind: scheduler\naddress: h:1\ntls: {ca_file: cluster.yaml, cert: cluster.yaml}", "begin with tls://"),
        ("kind: ssh\nhosts: []", "`hosts` is empty"),
        ("kind: ssh\nhosts: node1", "must be a list"),
        ("kind: ssh\nhosts: [a, -v]", "Entry 2 of `hosts` must be a host name"),
        ("kind: ssh\nhosts: [a]\nmin_workers: 2", "starts only 1"),
        (BATCH + "walltime: 4:00:00", "in quotes"),
        (BATCH + "python: python; true", "shell characters"),
        (BATCH + "modules: ['a; true']", "shell characters"),
        (BATCH + "local_directory: $(true)", "shell characters"),
        (BATCH + 'directives: ["--x\\ntrue"]', "one line"),
        (BATCH + "environment: {'A; true': 1}", "name of an environment variable"),
        (BATCH + "disk: 1GB", "slurm takes no `disk`"),
        (BATCH.replace("slurm", "htcondor"), "needs `disk`"),
    ],
)
def test_a_bad_file_is_refused_without_showing_its_values(tmp_path, text, message):
    path = tmp_path / "cluster.yaml"
    path.write_text(text)
    with pytest.raises(InputError, match=message) as raised:
        load_config(path)
    assert "hunter2" not in str(raised.value)


def test_numbers_count_as_text_and_as_seconds(tmp_path):
    keys = {"account": 7, "modules": [11], "environment": {"A": 1}, "timeout": 2.5, "memory_per_worker": 10**9}
    config = load_config(cluster_file(tmp_path, kind="slurm", jobs=1, **keys))
    assert [getattr(config, name) for name in keys] == ["7", ["11"], {"A": "1"}, 2.5, 10**9]


def test_paths_are_relative_to_the_file(tmp_path):
    config = load_config(cluster_file(tmp_path, kind="scheduler", scheduler_file="run/s.json", timeout="1.5m"))
    assert (config.scheduler_file, config.timeout) == (str(tmp_path / "run/s.json"), 90)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"cluster": "absent.yaml"}, "absent.yaml cannot be read"),
        ({"cluster": {"kind": "local"}}, "path of a cluster file"),
        ({"scheduler": "no port"}, "--scheduler must be an address"),
        ({"client": "tcp://127.0.0.1:1"}, "must be a distributed.Client"),
        ({"client": object(), "scheduler": "127.0.0.1:1"}, "only one"),
    ],
)
def test_a_badly_named_cluster_leaves_no_store(tmp_path, keywords, message):
    with pytest.raises(InputError, match=message):
        rsdask.cluster(rows(), tmp_path / "store", **keywords)
    assert not (tmp_path / "store").exists()


def test_pydantic_is_imported_only_for_a_file():
    program = "import sys, rsdask.runtime.clusters.opening; sys.exit('pydantic' in sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_missing_extra_names_its_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "dask_jobqueue", None)
    with pytest.raises(InputError, match=r"pip install.*\[clusters\]"):
        rsdask.cluster(rows(), cluster=cluster_file(tmp_path, kind="pbs", jobs=1, memory_per_worker="1GB"))


@pytest.mark.filterwarnings("ignore:OAR Job memory")
@pytest.mark.parametrize("kind", BATCH_SYSTEMS)
def test_every_batch_system_gets_a_script_with_its_settings(kind, tmp_path):
    pytest.importorskip("dask_jobqueue")
    settings = {"queue": "fast", "account": "lab7", "walltime": "01:30", "disk": "1GB"}
    taken = {name: value for name, value in settings.items() if name in BATCH_SYSTEMS[kind].keywords}
    sizes = {"jobs": 2, "workers_per_job": 3, "memory_per_worker": "2GiB"}
    config = load_config(cluster_file(tmp_path, kind=kind, directives=["rank = special"], **sizes, **taken))
    script = make_job(config, "job0.1", "tls://127.0.0.1:1", tmp_path).job_script()
    expected = ["rank = special", "--nthreads 1", "--nworkers 3", "--memory-limit 2.00GiB", f"{tmp_path}/run.key"]
    expected += [value for name, value in taken.items() if name != "disk"]
    assert [text for text in expected if text not in script] == []


def test_a_variable_reaches_a_job_as_text(tmp_path):
    pytest.importorskip("dask_jobqueue")
    text = 'it\'s $(echo not) `run`; "100%"'
    python = tmp_path / "python"
    python.write_text('#!/bin/sh\nprintf %s "$NOTE"\n')
    python.chmod(0o700)
    keys = {"jobs": 1, "memory_per_worker": "1GB", "python": str(python), "environment": {"NOTE": text}}
    job = make_job(load_config(cluster_file(tmp_path, kind="slurm", **keys)), "job", "tls://127.0.0.1:1", tmp_path)
    subprocess.run(["bash"], input=job.job_script(), text=True, check=True)
    assert (tmp_path / "job.log").read_text() == text
    assert (tmp_path / "job.ended").exists()
