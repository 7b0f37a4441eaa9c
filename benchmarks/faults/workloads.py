"""Small jobs of many blocks, and what their undisturbed runs give."""

import hashlib
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.spatial.distance import pdist, squareform

import rsdask as library
from benchmarks.faults.commands import Fault, Outcome, expect, rsdask
from rsdask.store.folder import Folder
from rsdask.store.store import open_run

LINKAGES = ("midpoint", "ward", "graph")
INDEXED = ("graph", "cosine")
OTHER_KINDS = ("cosine", "manhattan", "sparse", "matrix", "network", "network-graph")

_BLOCKS = {"block_rows": 128, "search": "cells"}


def blobs(seed: int, n_rows: int, n_features: int = 24) -> np.ndarray:
    """Rows around six centres, which are the same for every seed."""
    centres = np.random.default_rng(0).normal(scale=4, size=(6, n_features))
    random = np.random.default_rng(seed)
    return (centres[random.integers(6, size=n_rows)] + random.normal(size=(n_rows, n_features))).astype(np.float32)


def write_table(path: Path, values: np.ndarray, prefix: str = "row") -> None:
    lines = [",".join(["id", *(f"x{at}" for at in range(values.shape[1]))])]
    lines += [",".join([f"{prefix}{at}", *(f"{value:+.4f}" for value in row)]) for at, row in enumerate(values)]
    path.write_text("\n".join(lines).replace("+nan", "") + "\n")


def tree_digest(store: Path) -> str:
    """Covers every link, cluster and distance of every level, and the suggested cut."""
    run = open_run(Folder.at(store))
    record = run.record()
    digest = hashlib.sha256(repr((record["complete"], record.get("suggested_clusters"))).encode())
    for level in map(run.level, range(1, run.n_levels() + 1)):
        digest.update(level.parent.tobytes() + level.link.tobytes() + level.distance.tobytes())
    return digest.hexdigest()


@dataclass(frozen=True)
class Workload:
    """finished : the store of an undisturbed run, with that run's `tree` digest and `undisturbed` outcome."""

    name: str
    data: Path
    flags: tuple[str, ...]
    finished: Path
    tree: str
    undisturbed: Outcome

    def run(self, store: Path, *more: object, fault: Fault | None = None) -> Outcome:
        return rsdask("run", self.data, store, *self.flags, *more, fault=fault)

    def expect_its_tree(self, store: Path) -> None:
        rsdask("verify", store).expect(0)
        expect(tree_digest(store) == self.tree, "the tree differs from that of the undisturbed run")


def write_input(name: str, folder: Path, seed: int = 1) -> tuple[Path, dict[str, object]]:
    values = blobs(seed, 1200)
    values[::100] = values[0]
    if name in ("table", "small-chunks"):
        values[6 + seed, 3] = np.nan
        write_table(folder / "table.csv", values[:300, :4], f"{seed}-")
        return folder / "table.csv", {"id_column": "id", "missing": "drop", "scale": "standard"}
    if name.startswith("network"):
        random = np.random.default_rng(1)
        ends = random.integers(400, size=2000)
        others = np.where(random.random(2000) < 0.9, ends // 40 * 40 + random.integers(40, size=2000), ends[::-1])
        (folder / "edges.tsv").write_text("".join(f"n{a}\tn{b}\n" for a, b in zip(ends, others, strict=True)))
        return folder / "edges.tsv", {"network": True, "linkage": "graph" if name == "network-graph" else "midpoint"}
    if name == "sparse":
        sparse.save_npz(folder / "sparse.npz", sparse.csr_array(np.where(values > 2, values, 0)[:600]))
        return folder / "sparse.npz", {"block_rows": 256}
    values, options = {
        "matrix": (squareform(pdist(values[:400])), {"metric": "precomputed", "block_rows": 128}),
        "manhattan": (values[:600], {"metric": "manhattan", "block_rows": 256}),
        "cosine": (values, {"metric": "cosine", **_BLOCKS}),
        # Large enough to be read in place, where smaller inputs are copied.
        "in-place": (blobs(1, 1100, 1024), {"block_rows": 512}),
    }.get(name, (values, {"linkage": name, **_BLOCKS}))
    np.save(folder / "input.npy", values)
    return folder / "input.npy", options


def prepare(name: str, root: Path) -> Workload:
    folder = root / name
    folder.mkdir()
    data, options = write_input(name, folder)
    options = {"linkage": "midpoint"} | options
    # Once in this process, so that every fork finds the imports done and the kernels loaded.
    tree = library.cluster(data, folder / "warm", **options)
    if name in INDEXED:
        tree.index()
    shutil.rmtree(folder / "warm")
    flags = tuple(
        f"--{key.replace('_', '-')}" + ("" if value is True else f"={value}") for key, value in options.items()
    )
    outcome = rsdask("run", data, folder / "finished", *flags).expect(0)
    return Workload(name, data, flags, folder / "finished", tree_digest(folder / "finished"), outcome)
