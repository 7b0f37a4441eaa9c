"""With no linkage given it is graph, unless what is already stored has another."""

import json

import numpy as np
import pytest

import rsdask
from rsdask.api import cluster_job, make_job
from rsdask.cli import main

ROWS = np.random.default_rng(0).random((60, 2))


def linkage_of(store):
    return rsdask.open(store).info()["options"]["linkage"]


def interrupt(store, linkage):
    def stop(level, *_):
        if level == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cluster_job(make_job(ROWS, linkage=linkage), store, True, stop)


def test_every_way_in_takes_graph(tmp_path):
    expected = rsdask.cluster(ROWS, linkage="graph").linkage()
    assert not np.array_equal(expected, rsdask.linkage(ROWS, "midpoint"))
    np.save(tmp_path / "rows.npy", ROWS)
    assert main(["run", str(tmp_path / "rows.npy"), str(tmp_path / "tree")]) == 0
    for tree in (rsdask.cluster(ROWS), rsdask.RSClustering().fit(ROWS).hierarchy_, rsdask.open(tmp_path / "tree")):
        assert np.array_equal(tree.linkage(), expected)
    assert np.array_equal(rsdask.linkage(ROWS), expected)


def test_a_store_keeps_its_linkage_until_another_is_given(tmp_path):
    interrupt(tmp_path, "midpoint")
    assert rsdask.cluster(ROWS, tmp_path).complete
    assert linkage_of(tmp_path) == "midpoint" and (tmp_path / "run-1").exists()
    rsdask.RSClustering(store=tmp_path, overwrite=True).fit(ROWS[:50])
    assert linkage_of(tmp_path) == "midpoint"
    with pytest.raises(rsdask.InputError, match="--linkage midpoint, not graph"):
        rsdask.cluster(ROWS[:50], tmp_path, linkage="graph")
    interrupt(tmp_path, "ward")
    rsdask.cluster(ROWS, tmp_path, overwrite=True)
    assert linkage_of(tmp_path) == "ward"


def test_a_pipeline_keeps_its_linkage_until_another_is_given(tmp_path, capsys):
    def published(rows, more=""):
        np.save(tmp_path / "rows.npy", rows)
        (tmp_path / "job.yaml").write_text(f"input: rows.npy\noutput: out\n{more}")
        assert main(["pipeline", str(tmp_path / "job.yaml"), "--json"]) == 0
        return json.loads(capsys.readouterr().out)["status"], linkage_of(tmp_path / "out/latest/store")

    assert published(ROWS, "linkage: midpoint") == ("published", "midpoint")
    assert published(ROWS) == ("unchanged", "midpoint")
    assert published(ROWS[:50]) == ("published", "midpoint")
    assert published(ROWS[:50], "linkage: graph") == ("published", "graph")
