"""The labelled data sets of the benchmarks. Each loader returns rows that are ready to cluster, and their classes."""

import csv
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from benchmarks.workloads import WORKLOADS

SHARED = Path(os.environ.get("RSDASK_SHARED", Path(__file__).resolve().parents[2] / "shared"))

# The paper's eight sets, each with the scaling under which its published result is met.
UCI_SCALING = {
    "iris": "minmax",
    "wine": "none",
    "ecoli": "none",
    "dermatology": "minmax",
    "glass": "minmax",
    "mfeat-fourier": "none",
    "optdigits": "none",
    "synthetic-control": "none",
}
EMBEDDINGS = {"clinc150": "cosine", "banking77": "cosine", "worm-neurons": "euclidean"}


@dataclass(frozen=True)
class Labelled:
    """rows : shape (n_rows, n_features). classes : integer, shape (n_rows,), numbered from 0 without gaps."""

    name: str
    rows: np.ndarray
    classes: np.ndarray
    metric: str = "euclidean"

    @property
    def n_classes(self) -> int:
        return int(self.classes.max()) + 1


def labelled(name: str, rows: np.ndarray, classes: np.ndarray, metric: str = "euclidean") -> Labelled:
    return Labelled(name, rows, np.unique(classes, return_inverse=True)[1], metric)


def shared_file(relative: str) -> Path:
    path = SHARED / relative
    if not path.exists():
        raise SystemExit(f"{path} is missing; set RSDASK_SHARED to the folder that holds {relative}.")
    return path


def scaled(rows: np.ndarray, scaling: str) -> np.ndarray:
    """Rows under "none", "minmax" or "standard" scaling; a constant column becomes 0."""
    if scaling == "none":
        return rows
    offset, span = (rows.min(0), np.ptp(rows, axis=0)) if scaling == "minmax" else (rows.mean(0), rows.std(0))
    return (rows - offset) / np.where(span > 0, span, 1)


def uci(name: str, scaling: str | None = None) -> Labelled:
    """One of the paper's sets, by default scaled as in UCI_SCALING."""
    with shared_file(f"data/uci/{name}.csv").open(newline="") as file:
        table = np.array(list(csv.reader(file))[1:])
    return labelled(name, scaled(table[:, :-1].astype(np.float64), scaling or UCI_SCALING[name]), table[:, -1])


def uci_sets() -> list[Labelled]:
    return [uci(name) for name in UCI_SCALING]


def face_images() -> tuple[np.ndarray, np.ndarray]:
    """The Olivetti faces: uint8 images of shape (400, 112, 92), and each one's person."""
    with np.load(shared_file("data/faces/olivetti.npz")) as archive:
        return archive["images"], archive["labels"]


def faces() -> Labelled:
    """The Olivetti faces as rows of pixels."""
    images, people = face_images()
    return labelled("faces", images.reshape(len(images), -1), people)


def embedding(name: str, column: str = "label") -> Labelled:
    """One of EMBEDDINGS, with the classes of this column."""
    table = pq.read_table(shared_file(f"data/embeddings/{name}.parquet"))
    rows = np.stack(table["embedding"].to_numpy()).astype(np.float32)
    return labelled(name, rows, table[column].to_numpy(), EMBEDDINGS[name])


def with_near_copies(rows: np.ndarray, originals: int, each: int, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows, then noisy copies of some; and the original of each. The noise is a share of the rows' deviation."""
    rng = np.random.default_rng(0)
    sources = np.repeat(rng.choice(len(rows), originals, replace=False), each)
    copies = rows[sources] + noise * rows.std() * rng.normal(size=(len(sources), rows.shape[1]))
    return np.vstack([rows, copies]).astype(np.float32), np.append(np.arange(len(rows)), sources)


def workload(name: str, n_rows: int) -> Labelled:
    """A named workload, in memory."""
    rows, classes = zip(*WORKLOADS[name](n_rows), strict=True)
    return labelled(name, np.concatenate(rows), np.concatenate(classes))
