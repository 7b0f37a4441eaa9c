import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score, rand_score

import rsdask
from benchmarks.paper import __main__ as command
from benchmarks.paper import baselines, cwssim, growth


def plain_cure(rows, count):
    clusters = [[row] for row in range(len(rows))]
    while len(clusters) > count:
        points = [baselines.scattered_points(rows[sorted(members)]) for members in clusters]
        _, a, b = min((cdist(points[a], points[b]).min(), a, b) for b in range(len(points)) for a in range(b))
        clusters[a] += clusters.pop(b)
    return [next(at for at, members in enumerate(clusters) if row in members) for row in range(len(rows))]


def test_cure_merges_the_clusters_with_the_nearest_representatives():
    rows = np.random.default_rng(0).random((45, 2))
    assert adjusted_rand_score(plain_cure(rows, 3), baselines.cure(rows, [3])[0]) == 1


@pytest.mark.parametrize("name", baselines.BASELINES)
def test_each_baseline_finds_plain_blobs(name):
    classes = np.arange(90) % 3
    rows = np.random.default_rng(0).normal(size=(90, 3)) + 20 * np.eye(3)[classes]
    assert adjusted_rand_score(classes, baselines.BASELINES[name](rows, [3])[0]) == 1


def test_cwssim_forgives_a_shift_and_a_change_of_brightness():
    image, other = np.random.default_rng(0).random((2, 64, 64))
    similar = cwssim.similarities(cwssim.subbands(np.array([image, image + 9, np.roll(image, 1, 0), other]), 4, 4))[0]
    assert similar[:2] == pytest.approx(1)
    assert similar[2] > 0.95 and similar[3] < 0.7


def test_the_faces_have_the_papers_second_level(shared):
    with np.load(shared / "data/faces/olivetti.npz") as faces:
        labels = rsdask.cluster(
            cwssim.distances(faces["images"], orientations=8), metric="precomputed", linkage="midpoint"
        ).labels(level=2)
        assert abs(labels.max() + 1 - 39) <= 2
        assert rand_score(faces["labels"], labels) >= 0.975


def test_the_exponent_of_a_power_law():
    assert growth.exponent({size: 3e-6 * size**1.65 for size in growth.PAPER_SIZES}) == pytest.approx(1.65)


def test_redoing_one_section_keeps_the_others(monkeypatch, tmp_path):
    monkeypatch.setattr(command, "SECTIONS", {"one": lambda images: "## Old", "two": lambda images: "## Kept"})
    command.main(["--folder", str(tmp_path)])
    monkeypatch.setattr(command, "SECTIONS", {"one": lambda images: "## New", "two": lambda images: "## Not asked for"})
    command.main(["one", "--folder", str(tmp_path)])
    assert [text.strip() for text in command.saved_sections(tmp_path / "paper.md").values()] == ["## New", "## Kept"]
