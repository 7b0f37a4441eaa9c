"""Clusters keep their numbers and names, everywhere, and the report says what changed."""

import json
import re
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from scipy import sparse
from scipy.cluster.hierarchy import fcluster
from sklearn.metrics import adjusted_rand_score

import rsdask
from rsdask.cli import main
from rsdask.core.settling import misfit
from rsdask.errors import InputError
from rsdask.tree.succession import Overlap, carry_numbers
from rsdask.updates import work
from tests.updates.rows import CENTRES, by_group, frame, labelled


@pytest.fixture
def living(tree):
    """Group 0 has gone and group 7 has come, so the numbers are 1 to 5."""
    frame("b", [7] * 40 + [1] * 30, seed=1).to_parquet("b.parquet")
    return tree.update("b.parquet", delete=[id for id in tree.ids() if id.endswith("-0")], describe="text")


def names(tree, **options):
    table = tree.cluster_table(**options).to_pydict()
    return dict(zip(table["cluster"], table["name"], strict=True))


def test_one_numbering_serves_every_answer(living):
    labels = living.labels()
    assert by_group(living) == {1: 1, 2: 2, 3: 3, 4: 4, 7: 5}
    assert living.assign(CENTRES[[7, 1, 4]]).tolist() == [5, 1, 4]
    assert living.sizes().tolist() == [0, 90, 60, 60, 60, 40]
    assert labels[living.representatives()[1:]].tolist() == [1, 2, 3, 4, 5]
    assert np.array_equal(living.members(5), np.flatnonzero(labels == 5))
    for same in ({"n_clusters": 5}, {"polish": True}, {"min_size": 5}):
        assert np.array_equal(living.labels(**same), labels)
    drawn = living.sample(20).to_pydict()
    assert labels[drawn["row"]].tolist() == drawn["cluster"]
    for name, options in (("a.npy", {}), ("b.csv", {}), ("c.csv", {"describe": "text"})):
        living.export(name, **options)
        assert np.array_equal(np.load(name) if name == "a.npy" else pd.read_csv(name)["cluster"], labels)
    assert set(pd.read_csv("c.csv").query("cluster == 5")["name"]) == {names(living)[5]}
    living.export("tree.json", "json", n_clusters=5)
    assert '"cluster":5,"size":40' in Path("tree.json").read_text()
    assert ["5", "40"] in [line.split()[:2] for line in repr(living.show()).splitlines()]
    assert re.search(r" 5 +5 +40 ", repr(living.show("b-0-7")))


def test_the_change_report(living, capsys):
    (born,), (grew,), (ended,) = (living.changes[kind] for kind in ("born", "grew", "ended"))
    assert (born["cluster"], born["size"], born["central_id"][-2:]) == (5, 40, "-7") and "salary" in born["name"]
    assert (grew["cluster"], grew["earlier_size"], grew["size"]) == (1, 60, 90)
    assert (ended["cluster"], ended["earlier_size"], ended["central_id"]) == (0, 60, None) and "refund" in ended["name"]
    assert main(["changes", "tree"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert "1 born, 1 grew, 1 ended" in lines[0] and lines[2].split()[:5] == [
        "born",
        "5",
        "0",
        "40",
        born["central_id"],
    ]
    assert main(["changes", "tree", "--json"]) == 0 and json.loads(capsys.readouterr().out) == living.changes


def test_a_split_and_a_merge_are_reported_and_a_name_follows(tree):
    tree = tree.update(delete=["a-0-0"], n_clusters=5).update(rebuild=True, n_clusters=4)
    (merged,) = tree.changes["merged"]
    assert merged["size"] == sum(part["earlier_size"] for part in merged["parts"]) and len(merged["from"]) == 2
    tree.name({merged["into"]: "Both"})
    tree = tree.update(rebuild=True, n_clusters=5)
    (split,) = tree.changes["split"]
    assert (split["from"], split["into"], split["name"]) == (merged["into"], [merged["into"], 5], "Both")
    tree.name({merged["into"]: "", 5: "Absorbed"})
    tree = tree.update(rebuild=True, n_clusters=4)
    assert names(tree)[tree.changes["merged"][0]["into"]] == "Absorbed"


def test_the_remnant_of_a_deleted_cluster_passes_on_no_name(tree):
    tree.name({0: "Spam"})
    tree = tree.update(delete=tree.ids()[tree.labels() == 0][1:])
    assert [one["name"] for one in tree.changes["ended"]] == ["Spam"] and not tree.changes["merged"]
    assert "Spam" not in repr(tree.show())


def test_the_followed_cut_can_change_by_itself(tree):
    for count in (3, 4):
        tree = tree.update(n_clusters=count)
    assert tree.changes["carried"] == 3 and len(tree.changes["split"]) == 1


def test_a_number_is_never_used_again(living):
    tree = living.update(delete=[id for id in living.ids() if id.endswith("-7")]).update(frame("c", [8] * 40, seed=2))
    assert by_group(tree)[8] == 6


def test_names_of_ones_own_are_kept_and_shown(tree, capsys):
    Path("names.csv").write_text("Name;Cluster\nCards, lost;1\n'=sum;2\n")
    assert main(["name", "tree", "0", "Refunds"]) == main(["name", "tree", "--table", "names.csv"]) == 0
    new = tree.update(frame("b", [5] * 40 + [0] * 80, seed=1)).update(rebuild=True)
    assert names(new) == {0: "Refunds", 1: "Cards, lost", 2: "=sum", 3: "", 4: "", 5: ""}
    assert "Refunds" in repr(new.show()) and "Refunds" in repr(new.show("a-0-0"))
    assert main(["verify", "tree"]) == 0
    for arguments in (["9", "Nine"], ["0"], ["0", "Zero", "--clusters", "2"]):
        assert main(["name", "tree", *arguments]) == 2
    with pytest.raises(InputError, match="must be text"):
        new.name({0: 5})


def test_overwriting_keeps_the_names_of_the_clusters_that_go_on(tree, caplog):
    tree.name({0: "Refunds", 3: "Fraud"})
    rows = frame("a", [0, 1, 2, 3, 4] * 60)[::-1]
    tree = rsdask.cluster(rows[~rows["id"].str.endswith("-0")], "tree", overwrite=True)
    assert names(tree)[by_group(tree)[3]] == "Fraud" and "those named Refunds" in caplog.text
    tree = rsdask.cluster(CENTRES[:, :3], "tree", overwrite=True)
    assert tree.changes is None and "Fraud" in caplog.text


def test_an_automatic_name_changes_only_when_its_cluster_does(living):
    before = names(living)
    arrivals = frame("c", [2] * 12 + [3] * 200, seed=2).assign(text=["zebra stripes"] * 12 + ["overdraft limit"] * 200)
    arrivals.to_parquet("c.parquet")
    tree = living.update("c.parquet", describe="text")
    after = names(tree, describe="text")
    assert "overdraft" in after.pop(3) and after.items() <= before.items()


@pytest.mark.parametrize("seed", range(20))
def test_carrying_numbers_against_a_plain_count(seed):
    random = np.random.default_rng(seed)
    old = random.integers(-1, 9, 120)
    new = np.unique(np.where(random.random(120) < 0.6, old // 2, random.integers(0, 12, 120)), return_inverse=True)[1]
    pairs, expected = Counter((a, b) for a, b in zip(old.tolist(), new.tolist(), strict=True) if a >= 0), {}
    for (a, b), count in sorted(pairs.items(), key=lambda pair: (-pair[1], pair[0])):
        matters = 4 * count >= np.sum(old == a) or 2 * count > np.sum(new == b)
        if matters and b not in expected and a not in expected.values():
            expected[b] = a
    numbers, unused = carry_numbers(Overlap.of(old, new), np.arange(9), 9)
    assert {cluster: number for cluster, number in enumerate(numbers) if number < 9} == expected
    assert sorted(number for number in numbers if number >= 9) == list(range(9, unused))


def test_a_small_change_is_grafted_on_and_the_linkage_comes_when_it_is_due(tree):
    def upper_cuts(tree):
        return [dict(list(labelled(tree, n_clusters=count).items())[:298]) for count in (2, 3, 4)]

    tree = tree.update(delete=["a-298-3", "a-299-4"])
    before = upper_cuts(tree)
    tree = tree.update(frame("b", [0, 1, 2, 3, 4] * 3, seed=1))
    assert tree.info()["update"]["n_grafted"] == 17 and "agglomerate" not in tree.info()["stage_seconds"]
    assert by_group(tree) == {group: group for group in range(5)} and upper_cuts(tree) == before
    tree = tree.update(frame("c", [0, 1, 2, 3, 4] * 4, seed=2))
    assert "n_grafted" not in tree.info()["update"] and "agglomerate" in tree.info()["stage_seconds"]
    assert by_group(tree) == {group: group for group in range(5)}


def test_grafting_bears_each_new_topic_but_not_a_burst_in_an_old_one(tree, monkeypatch):
    monkeypatch.setattr(work, "MOST_GRAFTED", 1)
    new = frame("b", [7] * 25 + [8] * 25 + [1] * 120 + [2], seed=1)
    tree = tree.update(pd.concat([new, new[:1].assign(id="copy-7")]), [id for id in tree.ids() if id.endswith("-0")])
    assert tree.info()["update"]["n_grafted"] and by_group(tree) == {1: 1, 2: 2, 3: 3, 4: 4, 7: 5, 8: 6}
    assert adjusted_rand_score(tree.labels(), fcluster(tree.linkage(), 6, "maxclust")) == 1
    assert main(["verify", "tree"]) == 0


def test_a_new_topic_does_not_change_the_number_of_clusters_that_was_asked_for(tree):
    tree = tree.update(delete=["a-0-0"], n_clusters=5).update(frame("b", [7] * 20, seed=1))
    assert len(set(tree.labels())) == 5 and "n_grafted" not in tree.info()["update"]


@pytest.mark.parametrize(("held", "fresh", "gives_way"), [(5, 15, False), (5, 2, False), (1, 5, True)])
def test_only_a_cut_that_fits_the_graph_better_is_a_reason_to_rebuild(tree, held, fresh, gives_way):
    graph, cuts = tree.neighbours(), [tree.labels(n_clusters=count) for count in (held, fresh)]
    edges = sparse.csr_array((graph + graph.T) > 0, dtype=float)
    misfits = [misfit(labels, edges) for labels in cuts]
    assert misfits[0] == pytest.approx(1 / held, abs=0.001)
    assert (1 - misfits[1] / misfits[0] > work.MOST_DRIFT) == gives_way


def test_real_clusters_hold_still_and_stay_a_cut_of_the_tree(shared, tmp_path):
    table = pq.read_table(shared / "data/embeddings/banking77.parquet", columns=["id", "embedding"])
    table = table.take(np.random.default_rng(0).permutation(len(table))[:2600])
    tree = rsdask.cluster(table[:2300], store := tmp_path / "tree", metric="cosine", neighbours=12)
    before = labelled(tree)
    tree = tree.update(table[2300:], delete=list(before)[:20])
    moved = sum(before.get(id, cluster) != cluster for id, cluster in labelled(tree).items())
    assert moved == tree.changes["n_moved"] < tree.info()["update"]["drift"] * tree.n_rows / 2
    assert adjusted_rand_score(tree.labels(), fcluster(tree.linkage(), tree.suggested_clusters, "maxclust")) == 1
    assert main(["verify", str(store)]) == 0
