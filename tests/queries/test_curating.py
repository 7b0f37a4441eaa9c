"""Near duplicates against brute force, and balanced samples."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

import rsdask
from rsdask.cli import main
from rsdask.core.sizes import even_shares
from rsdask.errors import InputError
from rsdask.tree import keepers
from tests.jobs.home import Home


def clumps(width=4):
    """Lone rows, copies, and pairs of clumps far larger than a list, which no stored neighbour joins."""
    rng = np.random.default_rng(0)
    lone = rng.normal(3, 1, (200, width))
    centres = np.vstack([lone[:4], lone[:4] + 0.2 / width**0.5]).repeat(40, axis=0)
    return rng.permutation(np.vstack([lone, lone[:30], centres + rng.normal(0, 0.005, centres.shape)]))


def check(table, distances, within, order=None):
    """Against the plain rule: each row in turn stays, unless one that stayed is within the distance."""
    kept = []
    for row in range(len(distances)) if order is None else order:
        kept += [] if (distances[row, kept] <= within).any() else [row]
    named = np.asarray(table["kept_id"])
    assert np.flatnonzero(table["keep"]).tolist() == sorted(kept) == np.unique(named).tolist()
    assert (distances[np.arange(len(distances)), named] <= within + 1e-12).all()
    assert np.array_equal(table["group"], pd.factorize(named)[0])


@pytest.mark.parametrize("linkage", ["graph", "midpoint"])
@pytest.mark.parametrize("kind", ["euclidean", "cosine", "manhattan", "correlation", "precomputed", "sparse"])
def test_the_kept_rows_are_those_of_brute_force(kind, linkage, monkeypatch):
    monkeypatch.setattr(keepers, "_TILE_ROWS", 8)
    rows, metric = clumps(), "euclidean" if kind == "sparse" else kind
    distances = cdist(rows, rows, {"manhattan": "cityblock", "precomputed": "euclidean"}.get(metric, metric))
    data = {"precomputed": distances, "sparse": sparse.csr_array(rows)}.get(kind, rows)
    tree = rsdask.cluster(data, metric=metric, linkage=linkage)
    for within in (0.0001, 0.002) if metric in ("cosine", "correlation") else (0, 0.012, 0.02, 0.25, 0.45, 1):
        check(tree.dedupe(within), distances, within)


@pytest.mark.parametrize("linkage", ["graph", "ward"])
def test_a_chain_is_thinned_and_not_joined(linkage):
    angles = np.linspace(0, np.pi / 2, 300)
    rows = np.column_stack([np.cos(angles), np.sin(angles)])
    tree = rsdask.cluster(rows, metric="cosine", linkage=linkage)
    assert np.flatnonzero(tree.dedupe(0.01)["keep"]).tolist() == list(range(0, 300, 27))
    assert tree.dedupe(similarity=0.99).equals(tree.dedupe(0.01))


def test_most_rows_may_be_near_copies_of_one():
    rng = np.random.default_rng(0)
    rows = rng.permutation(np.vstack([rng.normal(size=(100, 32)), 1 + rng.normal(0, 1e-3, (900, 32))]))
    for search in ("exact", "cells"):
        assert sum(rsdask.cluster(rows, search=search).dedupe(0.1)["keep"].to_pylist()) == 101


@pytest.mark.parametrize("linkage", ["graph", "midpoint"])
def test_a_column_chooses_who_stays(linkage):
    rows = clumps()
    score = np.random.default_rng(1).integers(-50, 50, len(rows)).astype(float)
    score[::7] = np.nan
    # Not through pandas.to_timedelta, which rounds unset memory where a value is NaN, and may then warn.
    dates = ["" if np.isnan(hours) else str(pd.Timestamp("2024-01-01") + pd.Timedelta(hours=hours)) for hours in score]
    tree, table = rsdask.cluster(rows, linkage=linkage), pd.DataFrame({"score": score, "seen": dates, "word": "a"})
    for keep_by, key in (("score", -score), ("score:min", score), ("seen:max", -score)):
        for within in (0, 0.25):
            found = tree.dedupe(within, keep_by=keep_by, table=table)
            check(found, cdist(rows, rows), within, np.argsort(key, kind="stable"))
    for keep_by, message in (("word", "cannot rank 'a'"), ("scor", "Did you mean 'score'")):
        with pytest.raises(InputError, match=message):
            tree.dedupe(0.25, keep_by=keep_by, table=table)


def test_a_column_is_matched_by_ids_that_are_dates():
    frame = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=4), "x": [0, 0.1, 5, 9], "score": [1, 2, 3, 4]})
    tree = rsdask.cluster(frame, id_column="day", exclude="score", scale="none")
    assert tree.dedupe(0.2, keep_by="score", table=frame[::-1])["keep"].to_pylist() == [False, True, True, True]


@pytest.mark.parametrize("linkage", ["graph", "midpoint"])
def test_a_similarity_given_as_a_distance_is_refused(linkage):
    rows = np.random.default_rng(0).normal(size=(400, 64))
    with pytest.raises(InputError, match=r"--similarity 0\.95, or --within 0\.05"):
        rsdask.cluster(rows, metric="cosine", linkage=linkage).dedupe(0.95)
    tree = rsdask.cluster(rows, linkage=linkage)
    for asked, message in (({"within": 12}, "smaller"), ({"similarity": 0.9}, "has euclidean"), ({}, "either")):
        with pytest.raises(InputError, match=message):
            tree.dedupe(**asked)


def test_a_pair_at_exactly_the_distance_counts_whatever_the_scale():
    rows = np.array([[0.0], [0.1], [0.5], [0.7], [3]])
    for scale in (1, 2.0**-200, 2.0**200):
        tree = rsdask.cluster(rows * scale, linkage="graph")
        assert tree.dedupe(0.1 * scale)["group"].to_pylist() == [0, 0, 1, 2, 3]


def test_places_are_apart_by_the_arc():
    tree = rsdask.cluster(np.array([[0, 0], [0, 30], [0, 120], [0, -120.0]]), metric="haversine")
    assert [sum(tree.dedupe(km)["keep"].to_pylist()) for km in (3330, 3340)] == [4, 3]


def test_an_approximate_run_samples_its_recall_also_on_a_cluster(tmp_path, client):
    rows = clumps(16)
    tree = rsdask.cluster(rows, tmp_path / "tree", linkage="graph", search="cells", block_rows=200)
    table = tree.dedupe(0.25, client=client)
    check(table, cdist(rows, rows), 0.25)
    assert "recall_rows" in tree.info()["levels"][0] and json.loads(table.schema.metadata[b"recall"]) == 1


def test_the_sampled_recall_sees_missed_pairs(monkeypatch):
    tree = rsdask.cluster(clumps(16), linkage="graph", search="cells")
    n_dropped = tree.dedupe(0.25)["keep"].to_pylist().count(False)
    monkeypatch.setattr(keepers, "join_close", lambda *_: None)
    table = tree.dedupe(0.25)
    recall = table["keep"].to_pylist().count(False) / n_dropped
    assert recall < 1 and json.loads(table.schema.metadata[b"recall"]) == pytest.approx(recall)


@pytest.mark.parametrize("within", [-1, np.nan, np.inf, "near", True])
def test_a_bad_distance_is_refused(within):
    with pytest.raises(InputError, match="--within"):
        rsdask.cluster(np.eye(3)).dedupe(within)


def test_shares_are_even_and_add_up():
    rng = np.random.default_rng(0)
    parents, sizes = rng.integers(20, size=200), rng.integers(1, 30, 200)
    quotas = rng.integers(np.bincount(parents, sizes).astype(int) + 1)
    shares = even_shares(parents, sizes, quotas, rng)
    assert np.array_equal(np.bincount(parents, shares), quotas) and np.all(shares <= sizes)
    for child in np.flatnonzero(shares < sizes):
        assert shares[parents == parents[child]].max() <= shares[child] + 1


@pytest.mark.parametrize("linkage", ["graph", "ward"])
def test_a_sample_keeps_rare_clusters_and_thins_large_ones(linkage):
    classes = np.repeat(np.arange(4), [900, 200, 60, 20])
    tree = rsdask.cluster(30 * np.eye(4)[classes] + np.random.default_rng(0).normal(size=(1180, 4)), linkage=linkage)
    table = tree.sample(140, n_clusters=4)
    assert np.bincount(classes[table["row"]]).tolist() == [40, 40, 40, 20]
    assert np.array_equal(table["cluster"], tree.labels(n_clusters=4)[table["row"]])
    assert table.equals(tree.sample(140, n_clusters=4)) and not table.equals(tree.sample(140, n_clusters=4, seed=1))
    for count, cut in ((1, None), (500, 1000), (1180, None)):
        assert len(set(tree.sample(count, n_clusters=cut)["row"].to_pylist())) == count
    with pytest.raises(InputError, match="--rows"):
        tree.sample(1181)


def test_the_commands_name_rows_by_id_and_pass_over_dropped_ones(tmp_path, capsys):
    frame, store = pd.DataFrame({"name": list("abcde"), "x": [0, np.nan, 0.1, 5, 9]}), str(tmp_path / "tree")
    rsdask.cluster(frame, store, id_column="name", missing="drop", linkage="graph")
    assert main(["dedupe", store, "--within", "0.5"]) == 0
    lines = ["id,group,keep,kept_id", "a,0,true,a", "b,-1,true,b", "c,0,false,a", "d,1,true,d", "e,2,true,e"]
    assert capsys.readouterr().out.split() == lines
    frame.to_csv(tmp_path / "rows.csv", index=False)
    assert main(["dedupe", store, "--within", "0.5", "--keep-by", "x", "--table", str(tmp_path / "rows.csv")]) == 0
    assert capsys.readouterr().out.split()[1:4] == ["a,0,false,c", "b,-1,true,b", "c,0,true,c"]
    tree = rsdask.cluster(tmp_path / "rows.csv", id_column="name", missing="drop")
    assert tree.dedupe(0.5, keep_by="x")["kept_id"].to_pylist() == list("cbcde")
    assert main(["sample", store, "--rows", "4", "-k", "1"]) == 0
    assert capsys.readouterr().out.split() == ["id,cluster", "a,0", "c,0", "d,0", "e,0"]


def test_a_job_exports_duplicates_and_a_sample(tmp_path):
    home = Home(tmp_path)
    home.add("a", [0] * 30 + [1] * 10 + [2] * 5 + [3] * 5)
    home.configure(exports=["labels.csv", "duplicates.csv", "sample.csv"], within=12, sample_rows=8)
    home.run()
    assert [row["id"] for row in home.table("duplicates.csv") if row["keep"] == "true"] == ["a0", "a30", "a40", "a45"]
    drawn = {row["id"]: int(row["cluster"]) for row in home.table("sample.csv")}
    assert drawn.items() <= home.labels().items() and list(drawn) == ["a0", "a30", "a40", "a45"]
    assert home.run()["status"] == "unchanged"
    home.configure(exports=["labels.csv", "duplicates.csv", "sample.csv"], within=12, sample_rows=6)
    assert home.run()["status"] == "published"
    home.configure(exports=["report.html", "sample.csv"], sample_rows=4)
    assert home.run()["status"] == "published" and len(home.table("sample.csv")) == 4
    (tmp_path / "ranks.csv").write_text("id,rank\n" + "".join(f"a{at},{at}\n" for at in range(50)))
    home.configure(exports=["duplicates.csv"], within=12, keep_by="rank", table="ranks.csv")
    home.run()
    assert {row["kept_id"] for row in home.table("duplicates.csv")} == {"a29", "a39", "a44", "a49"}
    home.configure(within=1)
    assert home.status("--check") == 2
