import csv
import json
import os
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from sklearn.datasets import load_digits, load_iris
from sklearn.metrics import adjusted_rand_score

import rsdask
from rsdask.cli.app import COMMANDS
from rsdask.inputs.options import ReadOptions
from rsdask.options import Options, Resources, flag

ROOT = Path(__file__).resolve().parents[2]


def table(outcome):
    assert outcome.status == 0, outcome.err
    return list(csv.DictReader(outcome.out.splitlines()))


def test_run_reports_on_stderr_alone(iris_store):
    counts = " > ".join(map(str, rsdask.open("tree").n_clusters))
    assert iris_store.out == ""
    for said in ("150 rows", "Level 1: search", f"Clusters per level: {counts}", "recall at level 1: 1.000", "Done in"):
        assert said in iris_store.err


def test_quiet_keeps_only_warnings(cli):
    assert cli("run iris.csv tree --quiet").err == ""
    Path("numbered.csv").write_text("id,x\n" + "".join(f"{at},{'NA' if at % 4 else at / 3}\n" for at in range(100)))
    assert cli("run numbered.csv other -q --missing drop").err.startswith("Warning: ")


def test_flags_reach_the_run(cli):
    cli("run iris.csv tree --alpha 2 --seed 5 --linkage ward --exclude sepal --exclude petal --block-rows 64")
    facts = json.loads(cli("info tree --json").out)
    assert facts["options"] == Options(alpha=2, seed=5, linkage="ward", block_rows=64, scale="none").to_json()
    assert facts["reading"]["columns"] == ["sepal_width", "petal_width"]


def test_info(cli, iris_store):
    facts, tree = json.loads(cli("info tree --json").out), rsdask.open("tree")
    expected = {"n_rows": 150, "n_features": 4, "complete": True, "recall": 1.0, "format_version": 3}
    assert facts.items() >= (expected | {"n_clusters": tree.n_clusters}).items()
    text = cli("info tree").out
    assert "--scale minmax" in text
    assert f"suggested cut {tree.suggested_clusters} clusters" in " ".join(text.split())


def test_info_gives_modularity_and_tpr_for_a_network(cli):
    Path("edges.txt").write_text("a b\nb c\nc a\nc d\nd e\ne f\nf d\n")
    assert cli("run edges.txt tree --network --linkage graph").status == 0
    facts = json.loads(cli("info tree --json").out)
    halves = facts["n_clusters"].index(2)
    assert (facts["n_edges"], facts["tpr"][halves]) == (7, 1)
    assert facts["modularity"][halves] == pytest.approx(5 / 14, abs=1e-4)
    assert "0.357  1.000" in cli("info tree").out


@pytest.mark.parametrize(("flags", "cut"), [("", {}), ("--level 2", {"level": 2}), ("--clusters 7", {"n_clusters": 7})])
def test_labels_assign_and_clusters_agree_with_the_library(cli, iris_store, flags, cut):
    expected = rsdask.open("tree").labels(**cut).tolist()
    named = [{"id": f"plant-{at}", "cluster": str(label)} for at, label in enumerate(expected)]
    assert table(cli(f"labels tree {flags}")) == named
    assert [int(row["cluster"]) for row in table(cli(f"assign tree iris.csv {flags}"))] == expected
    assert [int(row["size"]) for row in table(cli(f"clusters tree {flags}"))] == np.bincount(expected).tolist()
    assert cli(f"labels tree {flags} -o labels.npy").out == ""
    assert np.load("labels.npy").tolist() == expected


def test_export_follows_the_suffix(cli, iris_store):
    assert len(table(cli("export tree"))[0]) >= 1 + len(rsdask.open("tree").n_clusters)
    cli("export tree -o tree.nwk")
    cli("export tree -o tree.json")
    assert Path("tree.nwk").read_text() == cli("export tree newick").out
    assert json.loads(Path("tree.json").read_text()) == json.loads(cli("export tree json").out)


def test_score(cli, iris_store):
    first = json.loads(cli("score tree iris.csv --column species --json").out)[0]
    expected = adjusted_rand_score(load_iris().target, rsdask.open("tree").labels(level=1))
    assert first["ari"] == pytest.approx(expected)
    assert f"{expected:.3f}" in cli("score tree iris.csv --column species").out


def test_a_plan_for_a_shape_is_that_of_such_an_input(cli):
    np.save("rows.npy", np.zeros((5000, 8), np.float32))
    real, shaped = (json.loads(cli(f"plan {given} --json").out) for given in ("rows.npy", "--rows 5000 --features 8"))
    assert (real["blocks"], real["peak_bytes"]) == (shaped["blocks"], shaped["peak_bytes"])
    assert "1,000,000,000" in cli("plan --rows 1000000000 --features 128 --memory 64GB").out
    assert sorted(os.listdir()) == ["iris.csv", "rows.npy"]


def test_init_writes_the_ready_files_and_replaces_none(cli):
    assert cli("init demo").status == 0
    for name in ("pipelines", "cluster_configs"):
        assert {path.name for path in Path("demo", name).iterdir()} == {path.name for path in (ROOT / name).iterdir()}
    pixels = np.loadtxt("demo/digits.csv", delimiter=",", skiprows=1, usecols=range(1, 65))
    np.testing.assert_array_equal(pixels, load_digits().data)
    Path("demo/digits.csv").write_text("mine")
    assert cli("init demo").err.count("Kept your own") == 1
    assert Path("demo/digits.csv").read_text() == "mine"


@pytest.mark.parametrize("name", [command.__name__ for command in COMMANDS])
def test_help_has_examples(cli, name):
    assert f"rsdask {name}" in cli(f"{name} --help").out.partition("Examples:")[2]


def test_every_option_is_a_flag(cli):
    text = cli("run --help").out
    names = {field.name for group in (Options, ReadOptions, Resources) for field in fields(group)}
    assert {name for name in names if flag(name) not in text} == {"client"}


def test_version(cli):
    assert cli("--version").out == f"rsdask {rsdask.__version__}\n"


@pytest.mark.parametrize(("typed", "offered"), [("lab", "labels"), ("run a b --linkage g", "graph")])
def test_shell_completion(cli, monkeypatch, typed, offered):
    monkeypatch.setenv("_RSDASK_COMPLETE", "complete_bash")
    monkeypatch.setenv("COMP_WORDS", f"rsdask {typed}")
    monkeypatch.setenv("COMP_CWORD", str(len(typed.split())))
    assert cli("").out.split() == [offered]
