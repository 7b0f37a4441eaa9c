"""The Olivetti faces under CW-SSIM, clustered from their distances alone."""

from itertools import pairwise
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.offsetbox import AnnotationBbox, OffsetImage
from sklearn.metrics import adjusted_rand_score, rand_score

import rsdask
from benchmarks.datasets import face_images
from benchmarks.paper import cwssim
from benchmarks.paper.page import picture, table, verdict

ORIENTATIONS = (16, 8)
PEOPLE_SHOWN = 5


def draw_tree(matrix: np.ndarray, images: np.ndarray, people: np.ndarray) -> Figure:
    """The faces on a circle, with one ring of clusters for each level and the root in the middle."""
    tree = rsdask.cluster(matrix, metric="precomputed", linkage="midpoint")
    levels = [np.arange(len(images)), *(tree.labels(level=level + 1) for level in range(len(tree.n_clusters)))]
    angle = np.argsort(np.lexsort(levels)) * 2 * np.pi / len(images)
    places = [
        radius * np.exp(1j * np.bincount(labels, angle) / np.bincount(labels))[labels]
        for labels, radius in zip(levels, np.sqrt(np.linspace(1, 0, len(levels))) ** 1.5, strict=True)
    ]
    figure = Figure(figsize=(8, 8), layout="constrained")
    axes = figure.subplots()
    for below, above in pairwise(places):
        axes.plot([below.real, above.real], [below.imag, above.imag], "o-", color="0.4", linewidth=1, markersize=4)
    for image, person, place in zip(images, people, places[0], strict=True):
        frame = {"edgecolor": f"C{person}", "linewidth": 3}
        face = OffsetImage(image, zoom=0.27, cmap="gray")
        axes.add_artist(AnnotationBbox(face, (place.real, place.imag), pad=0.1, bboxprops=frame))
    axes.set(xlim=(-1.1, 1.1), ylim=(-1.1, 1.1), aspect="equal")
    axes.set_axis_off()
    return figure


def scores(people: np.ndarray, labels: np.ndarray) -> list[str]:
    return [str(labels.max() + 1), f"{rand_score(people, labels):.4f}", f"{adjusted_rand_score(people, labels):.3f}"]


def section(images: Path) -> str:
    faces, people = face_images()
    matrices = {count: cwssim.distances(faces, orientations=count) for count in ORIENTATIONS}
    rows = [["The paper, level 2", "39", "0.976", "", ""]]
    for count, matrix in matrices.items():
        labels = rsdask.cluster(matrix, metric="precomputed", linkage="midpoint").labels(level=2)
        met = abs(labels.max() + 1 - 39) <= 2 and rand_score(people, labels) >= 0.975
        rows.append([f"rsdask, level 2, {count} orientations", *scores(people, labels), verdict(met)])
    matrix, n_people = matrices[ORIENTATIONS[0]], len(set(people))
    for linkage in ("graph", "ward"):
        labels = rsdask.cluster(matrix, metric="precomputed", linkage=linkage).labels(n_clusters=n_people)
        rows.append([f"`--linkage {linkage}`, {ORIENTATIONS[0]} orientations", *scores(people, labels), ""])
    shown = np.flatnonzero(people < PEOPLE_SHOWN)
    figure = draw_tree(matrix[np.ix_(shown, shown)], faces[shown], people[shown])
    return f"""## Faces without coordinates

{len(faces)} photographs of {n_people} people (AT&T Laboratories Cambridge; Samaria and Harter, 1994) go through
`--metric precomputed`, at distance 1 / CW-SSIM with the diagonal set to zero. The paper does not give its wavelet
settings. Ours are the fourth level of pyrtools' complex steerable pyramid and {cwssim.WINDOW} x {cwssim.WINDOW} \
windows. A result counts as met
with 39 ± 2 clusters and a Rand index of 0.975 or more.

{table(["", "Clusters", "Rand", "Adjusted Rand", ""], rows)}

The plain Rand index flatters here: leaving every face alone scores {rand_score(people, np.arange(len(people))):.4f}.
The adjusted index is 0 for that.

The tree of the first {PEOPLE_SHOWN} people, clustered by themselves. A frame's colour is the person.

{picture(figure, images / "paper-faces.png", "Fifty faces on a circle, joined by their tree")}
"""
