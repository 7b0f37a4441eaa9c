import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

import rsdask
from rsdask.core.agreement import agreement
from tests.queries.data import blobs


def sklearn_scores(known, labels):
    scores = metrics.rand_score, metrics.adjusted_rand_score, metrics.adjusted_mutual_info_score
    return pytest.approx([score(known, labels) for score in scores], abs=1e-9)


@pytest.mark.parametrize(
    ("n_rows", "n_clusters", "n_classes"), [(1, 1, 1), (9, 1, 3), (9, 3, 1), (5, 4, 4), (300, 200, 7), (50_000, 6, 3)]
)
def test_agreement_is_scikit_learns(n_rows, n_clusters, n_classes):
    rng = np.random.default_rng(0)
    labels = rng.integers(n_clusters, size=n_rows)
    known = np.where(rng.random(n_rows) < 0.5, labels % n_classes, rng.integers(n_classes, size=n_rows))
    for mine in (labels, known, np.arange(n_rows))[: 3 if n_rows < 1000 else 2]:
        pairs, counts = np.unique([mine, known], axis=1, return_counts=True)
        assert list(agreement(*pairs, counts)) == sklearn_scores(known, mine)


@pytest.fixture(scope="module")
def frame():
    rows, classes = blobs(200, spread=2)
    rows[5, 0] = np.nan
    return (
        pd.DataFrame(rows)
        .add_prefix("x")
        .assign(name=[f"{at:04d}" for at in range(200)], kind=[f"k{one}" for one in classes])
    )


@pytest.fixture(scope="module")
def tree(frame):
    return rsdask.cluster(frame, id_column="name", missing="drop", linkage="graph")


def test_every_level_and_the_suggested_cut_are_scored_on_the_rows_with_a_label(frame, tree):
    known = frame["kind"].mask(frame.index % 7 == 0)
    counted = known.notna() & (tree.labels(level=1) >= 0)
    scores = tree.scores(known)
    assert [one["n_clusters"] for one in scores] == sorted({*tree.n_clusters, tree.suggested_clusters}, reverse=True)
    assert [one["n_clusters"] for one in scores if one["suggested"]] == [tree.suggested_clusters]
    for one in scores:
        labels = tree.labels(n_clusters=one["n_clusters"])
        assert [one["rand"], one["ari"], one["ami"]] == sklearn_scores(known[counted], labels[counted])


def test_a_file_of_labels_is_matched_by_id(frame, tree, tmp_path):
    frame[["name", "kind"]].sample(frac=1, random_state=0).to_csv(tmp_path / "pairs.csv", index=False)
    frame.sample(frac=1, random_state=1).to_csv(tmp_path / "table.csv", index=False)
    expected = [pytest.approx(one) for one in tree.scores(frame["kind"])]
    assert tree.scores(tmp_path / "pairs.csv") == expected
    assert tree.scores(tmp_path / "table.csv", "kind", id_column="name") == expected
    assert tree.scores(tmp_path / "table.csv", "kind") == expected
    other = frame.sample(frac=1, random_state=2).rename(columns={"name": "specimen"})
    assert tree.scores(other.assign(id=range(200)), "kind") == expected
    assert tree.scores(other.set_index("specimen")["kind"]) == expected
    described = [tree.cluster_table(describe="kind", table=table)["name"] for table in (frame, other)]
    assert list(described[0]) == list(described[1])


def test_labels_without_ids_go_by_position(frame, tree, tmp_path):
    kinds = frame["kind"].to_numpy(str)
    (tmp_path / "words.txt").write_text("\n".join(kinds))
    (tmp_path / "digits.txt").write_text("\n".join(kind[1:] for kind in kinds))
    frame[["x0", "kind"]].rename(columns={"kind": "label"}).to_csv(tmp_path / "indexed.csv")
    np.save(tmp_path / "a.npy", kinds)
    np.savez(tmp_path / "a.npz", images=np.ones((200, 3)), kinds=kinds)
    expected = [pytest.approx(one) for one in tree.scores(kinds)]
    for name in ("words.txt", "digits.txt", "indexed.csv", "a.npy"):
        assert tree.scores(tmp_path / name) == expected
    assert tree.scores(tmp_path / "a.npz", "kinds") == expected
    assert tree.scores(frame["kind"].set_axis(range(199, -1, -1))) == expected


def test_labels_that_do_not_fit_are_refused(frame, tree, tmp_path):
    (tmp_path / "others.csv").write_text("id,label\na,x\nb,y\n")
    (tmp_path / "twice.csv").write_text("name,label\n0001,x\n0001,y\n")
    for known, options, message in [
        ([1, 2], {}, "2 known labels for 200 rows"),
        (frame, {}, "one label for each row"),
        (tmp_path / "others.csv", {}, "Hardly any of the ids"),
        (tmp_path / "twice.csv", {"id_column": "name"}, "'0001' has more than one"),
    ]:
        with pytest.raises(rsdask.InputError, match=message):
            tree.scores(known, **options)
