import networkx as nx
import numpy as np
import pytest

import rsdask
from rsdask.cli import main


def test_both_scales_of_nested_classes_are_suggested():
    rng, classes = np.random.default_rng(0), np.arange(24 * 40) % 24
    rows = 20 * np.eye(30)[classes % 4] + 5 * np.eye(30)[4 + classes] + rng.normal(size=(len(classes), 30))
    tree = rsdask.cluster(rows, linkage="graph")
    assert sorted(tree.suggested_cuts) == [4, pytest.approx(24, abs=2)]
    assert tree.suggested_cuts[0] == tree.suggested_clusters and tree.info()["has_structure"]


def test_small_classes_that_are_well_apart_are_not_lumped_together():
    rng, sizes = np.random.default_rng(0), (1500 / np.arange(3, 43)).astype(int)
    classes = np.repeat(np.arange(40), sizes)
    tree = rsdask.cluster(20 * np.eye(40)[classes] + rng.normal(size=(len(classes), 40)), linkage="graph")
    assert tree.suggested_clusters == 40


@pytest.mark.parametrize("scale", [2.0**-200, 2.0**200])
def test_graph_linkage_does_not_depend_on_the_unit(scale):
    rows = np.random.default_rng(0).normal(size=(400, 3))
    plain, scaled = (rsdask.cluster(rows * factor, linkage="graph") for factor in (1, scale))
    assert np.array_equal(plain.labels(n_clusters=12), scaled.labels(n_clusters=12))


@pytest.mark.parametrize("width", [2, 6, 30])
def test_noise_is_said_to_have_no_structure(width, tmp_path, capsys):
    tree = rsdask.cluster(np.random.default_rng(0).normal(size=(1000, width)), tmp_path / "tree", linkage="graph")
    assert tree.info()["has_structure"] is False and len(tree.suggested_cuts) == 1
    assert main(["info", str(tmp_path / "tree")]) == 0 and "no clear structure" in capsys.readouterr().out


def test_description_length_overrules_modularity_where_there_are_communities():
    karate = rsdask.cluster(nx.Graph(nx.karate_club_graph().edges()), network=True, linkage="graph")
    assert karate.suggested_cuts[:2] == [2, 4]
    random = rsdask.cluster(nx.gnm_random_graph(500, 2500, seed=0), network=True, linkage="graph")
    assert random.info()["has_structure"] is False


def test_a_run_names_the_next_command(tmp_path, capsys):
    np.save(tmp_path / "rows.npy", np.random.default_rng(0).random((40, 2)))
    assert main(["run", str(tmp_path / "rows.npy"), str(tmp_path / "a b")]) == 0
    assert capsys.readouterr().err.splitlines()[-1].startswith(f"Next: rsdask labels '{tmp_path}/a b'")
