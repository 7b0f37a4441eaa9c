"""What Dask, the batch systems and other machines do, as against what one might assume."""

import os
import re
import shlex
import ssl
import subprocess
import sys
import time
from pathlib import Path

import pytest

from rsdask.errors import ClusterError
from rsdask.runtime.clusters import connection, existing, jobqueue
from rsdask.runtime.clusters.config import QUEUE_TIMEOUT, load_config
from rsdask.runtime.clusters.worker import PATIENT_VARIABLES
from tests.clusters.helpers import LOOPBACK, cluster_file, executor_for, results, running

ROOT = Path(__file__).resolve().parents[2]
BATCH = {"jobs": 1, "memory_per_worker": "1GB"}

FORKED = """
import multiprocessing, sys
from functools import partial
from tests.clusters.helpers import executor_for, results

def run():
    with executor_for(sys.argv[1], workers=1) as executor:
        # Large enough for Dask to hand it to its one thread for the whole process.
        return results(executor, [partial(len, bytes(20_000_000))])

print(run(), flush=True)
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(run).get(120))
"""


def in_process(**options):
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host=LOOPBACK, dashboard_address=f"{LOOPBACK}:0", **options
    )


def test_a_forked_child_of_a_process_that_has_used_dask(tmp_path):
    with running(sys.executable, "-c", FORKED, tmp_path, stdout=subprocess.PIPE, cwd=ROOT) as process:
        assert process.stdout.read() == b"[20000000]\n" * 2


def test_dask_takes_the_settings_that_the_manual_gives():
    import dask
    from distributed.cli import dask_worker

    texts = [path.read_text() for path in (*ROOT.glob("docs/*.md"), *ROOT.glob("cluster_configs/*"))]
    given = [pair for text in texts for pair in re.findall(r"(DASK_\w+)=([\w.]+)", text)]
    assert given
    for variables in (dict(given), PATIENT_VARIABLES):
        with pytest.MonkeyPatch.context() as patch:
            settings = dask.config.merge(dask.config.config)
            dask.config.update(settings, dask.config.collect_env(variables))
            for name, value in settings.items():
                patch.setitem(dask.config.config, name, value)
            with in_process() as cluster:
                assert cluster.scheduler.worker_ttl == 1800
    (command,) = (command for text in texts for command in re.findall(r"`dask worker ([^`]+)`", text))
    assert dask_worker.main.make_context("worker", shlex.split(command)).params["nthreads"] == 1


def test_the_certificate_of_a_run_is_valid_by_a_clock_that_is_behind(tmp_path):
    pytest.importorskip("cryptography")
    from cryptography import x509

    text = connection.temporary_tls()["tls_worker_cert"]
    ssl.create_default_context(cadata=text)
    certificate, year = x509.load_pem_x509_certificate(text.encode()), 365 * 86400
    assert certificate.not_valid_before_utc.timestamp() < time.time() - year
    assert certificate.not_valid_after_utc.timestamp() > time.time() + year


def test_an_idle_timeout_does_not_pass_while_the_coordinator_works_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(connection, "_BUSY_SECONDS", 0.1)
    with in_process() as cluster, cluster.get_client() as client, executor_for(tmp_path, client) as executor:
        time.sleep(1)
        # The Kubernetes operator asks since when a cluster is idle, and deletes it if that stays the same.
        answers, deadline = set(), time.monotonic() + 30
        while len(answers) < 4 and time.monotonic() < deadline:
            answers.add(cluster.scheduler.check_idle())
            time.sleep(0.02)
        assert len(answers) == 4
        assert results(executor, [os.getpid]) == [os.getpid()]


def test_a_kubernetes_cluster_gets_the_wait_of_an_adaptive_one():
    operator = pytest.importorskip("dask_kubernetes.operator")
    with in_process() as cluster, cluster.get_client() as client, pytest.MonkeyPatch.context() as patch:
        assert existing.borrow(client).timeout < QUEUE_TIMEOUT
        patch.setattr(client, "cluster", object.__new__(operator.KubeCluster))
        assert existing.borrow(client).timeout == QUEUE_TIMEOUT


def job_for(folder, **keys):
    pytest.importorskip("dask_jobqueue")
    return jobqueue.make_job(load_config(cluster_file(folder, **BATCH, **keys)), "job", "tls://127.0.0.1:1", folder)


@pytest.mark.parametrize(
    ("walltime", "line"), [("04:00:00", "04:00"), ("0:59:01", "01:00"), ("1-02:30:00", "26:30"), ("90", "90")]
)
def test_lsf_gets_hours_and_minutes(tmp_path, walltime, line):
    assert f"#BSUB -W {line}\n" in job_for(tmp_path, kind="lsf", walltime=walltime).job_script()


def test_sge_is_told_its_shell(tmp_path):
    assert "#$ -S /bin/bash\n" in job_for(tmp_path, kind="sge").job_script()


def test_htcondor_loads_modules_in_a_shell_that_has_them(tmp_path):
    job = job_for(tmp_path, kind="htcondor", disk="1GB", modules=["python/3"], python="true", environment={"A": "$(B)"})
    script = job.job_script()
    assert "$(DOLLAR)(B)" in script
    (shell,), (arguments,) = (re.findall(f"^{key} = (.*)", script, re.M) for key in ("Executable", "Arguments"))
    code = arguments.removeprefix("\"-c '").removesuffix("'\"").replace("''", "'")
    subprocess.run([shell, "-c", code], env={"BASH_FUNC_module%%": '() { echo "$@"; }', "PATH": os.defpath}, check=True)
    assert (tmp_path / "job.log").read_text() == "load python/3\n"


def stand_ins(folder, monkeypatch, **scripts):
    pytest.importorskip("dask_jobqueue")
    for name, script in scripts.items():
        (folder / name).write_text(f"#!/bin/sh\n{script}\n")
        (folder / name).chmod(0o700)
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(jobqueue, "_STATUS_SECONDS", 0.1)
    return cluster_file(folder, kind="lsf", host=LOOPBACK, log_directory="logs", timeout=3, **BATCH)


def test_lsf_refusing_a_job_is_quoted(tmp_path, monkeypatch):
    cluster = stand_ins(tmp_path, monkeypatch, bsub="echo 'q9: No such queue. Job not submitted.' >&2; exit 255")
    with pytest.raises(ClusterError, match="q9: No such queue"), executor_for(tmp_path, cluster=cluster):
        pass


@pytest.mark.parametrize(
    ("answer", "message", "n_jobs"),
    [("77 me EXIT normal", r"job 77 ended before its script began \(77 me EXIT", 3), ("LSF is down", "no workers", 1)],
)
def test_a_job_is_replaced_only_if_the_system_says_that_it_has_ended(tmp_path, monkeypatch, answer, message, n_jobs):
    bsub = f"echo 'Using 4 cores' >&2; echo 'Job <77> is submitted.'; echo >>{tmp_path}/tally"
    cluster = stand_ins(tmp_path, monkeypatch, bsub=bsub, bjobs=f"echo {answer}", bkill="")
    with pytest.raises(ClusterError, match=message), executor_for(tmp_path, cluster=cluster):
        pass
    assert len((tmp_path / "tally").read_text()) == n_jobs
