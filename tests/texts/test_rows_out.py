"""Answers beside the input's own rows; samples and splits."""

import json
import os
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

import rsdask
from rsdask.options import Resources
from rsdask.tree import sampling
from rsdask.tree.duplicates import chained_groups
from rsdask.tree.exports import joining


@pytest.fixture
def frame():
    """Three far groups of 60 rows. The last 30 rows are near copies of the first 30."""
    rng = np.random.default_rng(0)
    points = rng.normal(size=(180, 4)) + 30 * (np.arange(180) % 3)[:, None]
    points[150:] = points[:30] + 1e-4
    return pd.DataFrame(points, columns=list("wxyz")).assign(
        id=[f"r{at}" for at in range(180)], zip=[f"{at:05}" for at in range(180)], note='é, "q"\n=', cluster=7
    )


def run(cli, command):
    outcome = cli(command)
    assert outcome.status == 0, outcome.err
    return outcome


def read(path):
    if path.endswith(".jsonl"):
        return pd.DataFrame(map(json.loads, Path(path).read_text().splitlines()))
    return pd.read_csv(path, dtype={"zip": str}) if path.endswith(".csv") else pd.read_parquet(path)


@pytest.mark.parametrize("given", ["csv", "jsonl", "parquet"])
def test_every_column_comes_back_in_every_format(cli, frame, given):
    frame = frame.round(8)
    {
        "csv": lambda: frame.to_csv("in.csv", index=False, sep="|", encoding="cp1252"),
        "jsonl": lambda: frame.to_json("in.jsonl", orient="records", lines=True),
        "parquet": lambda: frame.to_parquet("in.parquet"),
    }[given]()
    run(cli, f"run in.{given} tree --columns w,x,y,z" + " --encoding cp1252" * (given == "csv"))
    for output in ("out.csv", "out.jsonl", "out.parquet", "out/"):
        run(cli, f"labels tree -k 3 --with-input -o {output}")
        pd.testing.assert_frame_equal(read(output), frame.assign(rsdask_cluster=np.arange(180) % 3), check_dtype=False)


def test_json_keeps_its_nesting_and_late_keys(cli):
    rows = [{"v": [at, at % 7], "meta": {"n": at}, "pad": "x" * 9000} for at in range(150)]
    rows[-1] |= {"late": "here", "meta": {"n": 0.5, "tags": ["a"]}}
    Path("in.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    run(cli, "run in.jsonl tree --columns v")
    run(cli, "labels tree -k 1 --with-input -o out.parquet")
    assert pq.read_table("out.parquet").to_pylist()[-1] == rows[-1] | {"id": 149, "cluster": 0}
    assert '"[149,2]"' in run(cli, "labels tree --with-input").out


def test_workers_write_a_folder_for_each_cluster(cli, frame, client, monkeypatch):
    monkeypatch.setattr(joining, "_TASK_ROWS", 50)
    frame = frame.drop(columns="cluster")
    Path("in").mkdir()
    frame[:130].to_parquet("in/a.parquet", row_group_size=20, index=False)
    frame[130:].to_parquet("in/b.parquet", index=False)
    tree = rsdask.cluster("in", "tree")
    with monkeypatch.context() as here:
        here.setattr(joining, "whole_rows", None)
        tree.export("out/", n_clusters=3, partition_by="cluster", client=client)
    for cluster in range(3):
        assert pd.read_parquet(f"out/cluster={cluster}")["id"].tolist() == frame["id"][cluster::3].tolist()
    assert "left untouched" in cli("labels tree -k 2 --partition-by cluster -o out/").err
    assert "input" in cli("labels tree --table out/cluster=1 --partition-by cluster -o out/ --overwrite").err
    run(cli, "labels tree -k 2 --partition-by cluster -o out/ --overwrite")
    assert sorted(os.listdir("out")) == ["_SUCCESS", "cluster=0", "cluster=1"] and len(read("out")) == 180


def test_rows_are_matched_by_id_or_refused(cli, frame):
    frame.to_csv("in.csv", index=False)
    frame.drop(columns=["id", "zip"]).to_csv("bare.csv", index=False)
    run(cli, "run in.csv tree --columns w,x,y,z")
    run(cli, "run bare.csv bare --columns w,x,y,z")
    pd.concat([frame[::-1], frame[:1].assign(id="other")]).to_csv("in.csv", index=False)
    for name in ("in.csv", "bare.csv"):
        os.utime(name, (time.time() + 9,) * 2)
    assert "has changed" in run(cli, "labels tree -k 3 --with-input -o out.csv").err
    assert read("out.csv")["rsdask_cluster"].tolist() == (np.arange(180) % 3)[::-1].tolist()
    frame[1:].to_csv("in.csv", index=False)
    assert "such as 'r0', are not in" in cli("labels tree --with-input").err
    assert "no ids to be matched by" in cli("labels bare --with-input").err
    run(cli, "labels bare --with-input --table bare.csv")
    assert "has 179 rows" in cli("labels bare --with-input --table in.csv").err


@pytest.mark.parametrize("dropped", [[], ["id", "zip"]])
@pytest.mark.parametrize("output", ["-o kept.csv", "--with-input -o kept.parquet"])
def test_a_sample_after_dedupe_holds_no_dropped_row(cli, frame, dropped, output):
    frame.loc[40, "w"] = np.nan
    frame.drop(columns=dropped).assign(row=frame.index).to_parquet("in.parquet")
    run(cli, "run in.parquet tree --columns w,x,y,z --missing drop")
    run(cli, f"dedupe tree --within 0.01 {output}")
    if "parquet" in output:
        assert read("kept.parquet")["row"].tolist() == list(range(150))
    for cut in ("", "-k 3"):
        run(cli, f"sample tree --rows 140 {cut} --among {output.split()[-1]} --with-input -o sample.jsonl")
        rows = set(read("sample.jsonl")["row"])
        assert len(rows) == 140 and max(rows) < 150 and 40 not in rows


def test_assign_names_the_row_that_leaked(cli, frame):
    frame[:150].to_csv("train.csv", index=False)
    frame[150:].to_csv("test.csv", index=False)
    run(cli, "run train.csv tree --columns w,x,y,z")
    run(cli, "assign tree test.csv --with-input -o out.parquet")
    found = read("out.parquet")
    assert found["nearest_id"].tolist() == frame["id"][:30].tolist() and found["distance"].max() < 1e-3
    assert list(found) == [*frame, "rsdask_cluster", "distance", "nearest_id"]


def test_python_gets_the_rows_of_its_frame(frame):
    tree = rsdask.cluster(frame, columns=list("wxyz"))
    kept = tree.dedupe(0.01, with_input=True)
    assert kept["zip"].to_pylist() == frame["zip"][:150].tolist()
    assert tree.split(0.2, among=tree.dedupe(0.01), with_input=True)["split"].to_pylist().count("test") == 30
    with pytest.raises(rsdask.InputError, match="not this tree's"):
        tree.sample(1, among={"id": ["a", "b"]})


@pytest.mark.parametrize("linkage", ["graph", "midpoint"])
def test_a_split_keeps_chains_and_crowds_together_and_covers_each_cluster(linkage):
    rng = np.random.default_rng(1)
    points = rng.normal(size=(600, 6)) + 30 * (np.arange(600) % 3)[:, None]
    points[300:400] = points[:100] + 0.03
    points[400:500] = points[:100] + 0.06
    # Two crowds that are near each other, though each fills its own rows' lists.
    points[500:540] = points[100] + rng.normal(size=(40, 6)) * 1e-4 + np.repeat([0, 0.03], 20)[:, None]
    tree = rsdask.cluster(points, linkage=linkage)
    splits = [np.array(tree.split(0.3, n_clusters=3, within=0.1, seed=seed)["split"]) == "test" for seed in range(4)]
    for is_test in splits:
        assert cdist(points[is_test], points[~is_test]).min() > 0.1
        sizes, labels = tree.sizes(n_clusters=3), tree.labels(n_clusters=3)
        assert np.abs(np.bincount(labels[is_test]) - 0.3 * sizes).max() <= 1
    assert not np.array_equal(*splits[:2])

    assert len(set(chained_groups(tree._tree(), 0.1, Resources())[500:540])) == 1
    assert tree.split()["split"].to_pylist().count("test") in range(57, 64)
    with pytest.raises(rsdask.InputError, match="--test must be a share"):
        tree.split(10)


@pytest.mark.parametrize("block_rows", [2048, 100])
def test_a_sample_evens_out_topics_of_very_unequal_size(block_rows, monkeypatch):
    monkeypatch.setattr(sampling, "_BLOCK_ROWS", block_rows)
    rng = np.random.default_rng(0)
    classes = np.repeat(np.arange(60), 200 // np.arange(1, 61))
    tree = rsdask.cluster(rng.normal(size=(60, 16))[classes] + 0.4 * rng.normal(size=(len(classes), 16)))

    def effective(rows):
        shares = np.unique(classes[rows], return_counts=True)[1] / len(rows)
        return np.exp(-shares @ np.log(shares))

    at_random = np.mean([effective(rng.choice(len(classes), 120, replace=False)) for _ in range(20)])
    assert effective(tree.sample(120)["row"].to_numpy()) > 1.25 * at_random


@pytest.mark.parametrize("kind", ["sparse", "matrix", "manhattan"])
def test_other_kinds_of_data_are_sampled_and_split(frame, kind):
    points = frame[list("wxyz")].to_numpy()
    data, metric = {
        "sparse": (sparse.csr_array(points), "euclidean"),
        "matrix": (cdist(points, points), "precomputed"),
        "manhattan": (points, "manhattan"),
    }[kind]
    tree = rsdask.cluster(data, metric=metric)
    rows = tree.sample(100)["row"].to_numpy()
    assert len(set(rows % 150)) == 100
    sides = tree.split(0.3)["split"].to_pylist()
    assert sides[150:] == sides[:30] and sides.count("test") in range(52, 57)
