"""Graph linkage on near copies, placeholders, tiny classes, ties and unrelated data."""

import numpy as np
import pytest
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_mutual_info_score
from sklearn.metrics import adjusted_rand_score as ari

import rsdask
from benchmarks.datasets import embedding, with_near_copies

DIGITS, DIGIT = load_digits(return_X_y=True)


def groups(sizes, spread=0.3):
    rng, classes = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    return rng.normal(size=(len(sizes), 64))[classes] + spread * rng.normal(size=(len(classes), 64)), classes


@pytest.mark.parametrize(
    ("originals", "each", "noise"), [(30, 20, 0), (30, 20, 1e-6), (30, 20, 0.1), (600, 5, 1e-3), (2, 300, 1e-3)]
)
def test_near_copies_go_with_their_originals(originals, each, noise):
    rows, sources = with_near_copies(DIGITS, originals, each, noise)
    tree = rsdask.cluster(rows)
    for labels in (tree.labels(), tree.labels(n_clusters=10)):
        assert ari(DIGIT, labels[: len(DIGIT)]) > 0.78
        assert np.mean(labels == labels[sources]) > 0.99
    assert tree.suggested_clusters < 18


def test_where_every_row_has_many_near_copies_a_count_still_finds_the_classes():
    rows, sources = with_near_copies(DIGITS[:400], 400, 17, 1e-4)
    assert ari(DIGIT[sources], rsdask.cluster(rows).labels(n_clusters=10)) > 0.65


@pytest.mark.parametrize("noise", [0, 1e-4])
def test_a_block_far_from_the_rest_stays_apart(noise):
    block = 300 + noise * np.random.default_rng(0).normal(size=(1000, 64))
    tree = rsdask.cluster(np.vstack([DIGITS, block]))
    assert tree.labels(n_clusters=2).tolist() == [0] * len(DIGIT) + [1] * 1000
    assert ari(DIGIT, tree.labels()[: len(DIGIT)]) > 0.78


@pytest.mark.parametrize(
    "sizes", [[8] * 60, [4] * 200, [12] * 1200, [5, 8, 20, 60] * 15], ids=["8", "4", "12", "mixed"]
)
def test_small_classes_are_suggested_however_many(sizes):
    rows, classes = groups(sizes)
    tree = rsdask.cluster(rows)
    assert ari(classes, tree.labels()) > 0.95 and tree.info()["has_structure"]


def test_unrelated_data_changes_no_cluster():
    rows, classes = groups([10] * 500)
    labels = rsdask.cluster(np.vstack([DIGITS, 1000 + rows]), neighbours=13).labels()
    assert ari(rsdask.cluster(DIGITS, neighbours=13).labels(), labels[: len(DIGIT)]) > 0.95
    assert ari(classes, labels[len(DIGIT) :]) > 0.99


@pytest.mark.parametrize("seed", range(2))
def test_the_order_of_the_rows_decides_no_tie(seed):
    rng = np.random.default_rng(seed)
    rows, order = rng.integers(1, 6, size=(1500, 6)).astype(np.float32), rng.permutation(1500)
    one, other = rsdask.cluster(rows), rsdask.cluster(rows[order])
    for count in (None, 8, 100):
        assert ari(one.labels(n_clusters=count)[order], other.labels(n_clusters=count)) == 1


@pytest.mark.usefixtures("shared")
def test_five_sentences_of_each_intent_are_enough():
    data = embedding("clinc150")
    chosen = np.concatenate([np.flatnonzero(data.classes == one)[::20] for one in range(150)])
    tree, classes = rsdask.cluster(data.rows[chosen], metric="cosine"), data.classes[chosen]
    assert ari(classes, tree.labels()) > 0.8 * ari(classes, tree.labels(n_clusters=150)) > 0.4


@pytest.mark.usefixtures("shared")
def test_a_few_clusters_are_an_overview():
    data = embedding("clinc150", "domain")
    labels = rsdask.cluster(data.rows, metric="cosine").labels(n_clusters=10)
    assert adjusted_mutual_info_score(data.classes, labels) > 0.51 and np.bincount(labels).max() < 0.4 * len(labels)
