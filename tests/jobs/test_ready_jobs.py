import contextlib
import csv
import itertools
import json
import os
import pty
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from benchmarks.faults.workloads import blobs, write_table
from rsdask.cli import main
from tests.jobs.processes import RSDASK

READY = Path(__file__).resolve().parents[2] / "pipelines"
COMMAND = Path(sys.executable).with_name("rsdask")


@pytest.fixture
def jobs(tmp_path):
    return shutil.copytree(READY, tmp_path / "my jobs")


def summary_of(jobs, name):
    return json.loads((jobs / "results" / name / "summary.json").read_text())


def test_nightly_embeddings(jobs):
    (jobs / "embeddings").mkdir()
    centres = np.random.default_rng(0).normal(size=(20, 32))
    nights = []
    for night in (2, 1):
        groups = np.random.default_rng(night).permutation(600) % 20
        values = centres[groups] + np.random.default_rng(night).normal(scale=0.1, size=(600, 32))
        table = {"id": [f"{group}/{night}/{at}" for at, group in enumerate(groups)], "embedding": list(values)}
        pq.write_table(pa.table(table), jobs / f"embeddings/part-{night}.parquet")
        assert main(["pipeline", str(jobs / "nightly-embeddings.yaml")]) == 0
        labels = pq.read_table(jobs / "results/embeddings/latest/labels.parquet").to_pylist()
        nights.append({(row["id"].split("/")[0], row["cluster"]) for row in labels})
    assert len(labels) == 1200
    assert len(nights[0]) == 20
    assert nights[0] == nights[1]
    assert summary_of(jobs, "embeddings")["changes"]["carried"] == 20
    assert (jobs / "results/embeddings/latest/report.html").stat().st_size > 10_000


def test_network_communities(jobs):
    (jobs / "network").mkdir()
    for cliques in ("abc", "dcba"):
        edges = [f"{name}{a}\t{name}{b}\n" for name in cliques for a in range(8) for b in range(a)]
        edges += [f"{a}0\t{b}1\n" for a, b in itertools.pairwise(cliques)]
        (jobs / "network/edges.tsv").write_text("".join(edges))
        assert main(["pipeline", str(jobs / "network-communities.yaml")]) == 0
    with (jobs / "results/communities/latest/labels.csv").open() as file:
        found = {(row["id"][0], int(row["cluster"])) for row in csv.DictReader(file)}
    assert found == {("a", 0), ("b", 1), ("c", 2), ("d", 3)}
    assert summary_of(jobs, "communities")["changes"]["born"][0]["cluster"] == 3


def test_incremental_labelling_from_the_crontab_in_crons_environment(jobs, tmp_path):
    lines = [line for line in (jobs / "crontab").read_text().splitlines() if line and not line.startswith("#")]
    assert {line.partition("=")[0] for line in lines if "=" in line} == {"RSDASK", "JOBS"}
    commands = [line.split(maxsplit=5)[5] for line in lines if "=" not in line]
    assert sorted(command.split("/")[-1].strip('"') for command in commands) == sorted(
        job.name for job in jobs.glob("*.yaml")
    )
    (command,) = (command for command in commands if "incremental" in command)
    bare = {"SHELL": "/bin/sh", "PATH": "/usr/bin:/bin", "HOME": str(tmp_path), "LOGNAME": "nobody"}

    def tick():
        ended = subprocess.run(
            ["/bin/sh", "-c", command],
            env=bare | {"RSDASK": str(COMMAND), "JOBS": str(jobs)},
            cwd="/",
            stdin=subprocess.DEVNULL,
            capture_output=True,
            start_new_session=True,
        )
        assert (ended.returncode, ended.stdout, ended.stderr) == (0, b"", b"")
        summary = summary_of(jobs, "incremental")
        return summary["status"], summary["mode"], summary["n_rows"]

    (jobs / "incoming").mkdir()
    write_table(jobs / "incoming/1.csv", blobs(1, 600, 6), "é")
    assert tick() == ("published", "rebuild", 600)
    assert tick() == ("unchanged", "rebuild", 600)
    write_table(jobs / "incoming/2.csv", blobs(2, 100, 6), "ü")
    assert tick() == ("published", "update", 700)


def test_a_terminal_sees_what_happens(home):
    ours, theirs = pty.openpty()
    with subprocess.Popen([*RSDASK, "pipeline", home.job], stderr=theirs) as process, open(ours, "rb", 0) as screen:
        os.close(theirs)
        shown = b""
        with contextlib.suppress(OSError):  # how a closed terminal ends
            while piece := screen.read(4096):
                shown += piece
    assert process.returncode == 0
    assert b"Published version 000001" in shown


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
def test_systemd_accepts_the_units(jobs):
    service = jobs / "rsdask@.service"
    service.write_text(service.read_text().replace("/opt/rsdask/venv/bin/rsdask", str(COMMAND)))
    units = [jobs / f"rsdask@nightly-embeddings.{kind}" for kind in ("service", "timer")]
    ended = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    assert (ended.returncode, [line for line in ended.stderr.splitlines() if "rsdask" in line]) == (0, [])
