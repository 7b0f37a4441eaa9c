"""The jobs whose results the releases wrote, and the questions that are put to them."""

import contextlib
import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial.distance import cdist, cityblock

from rsdask.cli import main

# The commit that wrote each format.
RELEASES = {1: "92d6c80", 2: "416f536"}

ALL, NO_WARD = ("midpoint", "ward", "graph"), ("midpoint", "graph")
BLOCKS = "--block-rows 64"

# name: the input, its flags, and new rows to assign.
FINISHED = {
    f"{name}-{linkage}": (data, f"{flags} --linkage {linkage}", new)
    for name, data, flags, new, linkages in [
        ("table", "table.csv", "--id-column name --missing drop --scale standard", "new.csv", ALL),
        ("medians", "table.csv", "--id-column name --missing median --scale minmax", "new.csv", ["midpoint"]),
        ("cosine", "float32.npy", "--metric cosine", "new.npy", NO_WARD),
        ("manhattan", "float32.npy", "--metric manhattan", "new.npy", NO_WARD),
        ("sparse", "sparse.npz", "", "new.npy", ALL),
        ("matrix", "matrix.npy", "--metric precomputed", "new-distances.npy", ALL),
        ("sparse-matrix", "near.npz", "--metric precomputed", None, NO_WARD),
        ("network", "near.npz", "--network", None, NO_WARD),
    ]
    for linkage in linkages
}

# Each stop is a number of committed levels, and the share of the writes towards the next level that were done.
TWICE = [(0, 0.6), (1, 0.6)]
OFTEN = [(0, 0.3), (0, 0.85), (1, 0.3), (1, 0.75), (2, 0.5)]

# name: the input, its flags, and where the run was stopped.
UNFINISHED = {
    f"{name}-{linkage}": (data, f"{flags} --linkage {linkage}", stops)
    for name, data, flags, stops, linkages in [
        ("narrow", "narrow.npy", BLOCKS, OFTEN, ALL),
        ("wide", "wide.npy", f"{BLOCKS} --search exact", TWICE, NO_WARD),
        ("approximate", "wide.npy", f"{BLOCKS} --search cells", OFTEN, ALL),
        ("manhattan", "narrow.npy", f"{BLOCKS} --metric manhattan", TWICE, NO_WARD),
        ("sparse", "wide.npz", BLOCKS, TWICE, ALL),
        ("matrix", "matrix.npy", "--block-rows 32 --metric precomputed", TWICE, ALL),
        ("sparse-matrix", "near.npz", "--block-rows 32 --metric precomputed", TWICE, NO_WARD),
        ("network", "near.npz", "--network", TWICE, NO_WARD),
    ]
    for linkage in linkages
}

# Format 1 has neither an index nor a kept graph.
INDEXED = {
    "wide-graph": ("wide.npy", f"{BLOCKS} --search cells --linkage graph", "wide.npy"),
    "table-graph": FINISHED["table-graph"],
    "cosine-midpoint": FINISHED["cosine-midpoint"],
}

JOB = """\
input: incoming
output: results
id_column: name
clusters: 3
incremental: {max_growth: 5, max_drift: 1}
exports: [labels.csv, clusters.csv]
"""
# name: the rest of its job file. Format 1 has only the first.
PIPELINES = {"pipeline": "linkage: ward", "default-pipeline": "", "graph-pipeline": "linkage: graph\nindex: true"}
FUNCTION = cityblock


def printed(*arguments):
    """What a command that must succeed prints."""
    with contextlib.redirect_stdout(io.StringIO()) as output:
        status = main([*map(str, arguments), "--quiet"])
    assert status == 0, arguments
    return output.getvalue()


def write_inputs(folder):
    rng = np.random.default_rng(0)
    rows, new = rng.random((40, 3)), rng.random((4, 3))
    table = pd.DataFrame(rows, columns=["x", "y", "z"]).assign(name=[f"{row:03d}é" for row in range(40)])
    table.loc[4, "y"] = np.nan
    table.to_csv(folder / "table.csv", index=False)
    pd.DataFrame(new, columns=["x", "y", "z"]).assign(name=list("abcd")).to_csv(folder / "new.csv", index=False)
    distances = cdist(rows, rows)
    wide = (rng.normal(size=(200, 18)) + 3 * rng.integers(3, size=(200, 1))).astype(np.float32)
    wide[150:160] = wide[:10]
    arrays = {"float32": rows.astype(np.float32), "matrix": distances, "new": new, "new-distances": cdist(new, rows)}
    for name, values in (arrays | {"wide": wide, "narrow": wide[:, :2]}).items():
        np.save(folder / f"{name}.npy", values)
    matrices = {"sparse": rows * (rows > 0.3), "near": distances * (distances < 0.4), "wide": wide * (wide > 1)}
    for name, values in matrices.items():
        sparse.save_npz(folder / f"{name}.npz", sparse.csr_array(values))
    for day, groups in enumerate([(1, 2, 3), (1, 2), (0, 0, 1)], 1):
        values = rng.normal(size=(10 * len(groups), 2)) + 20 * np.repeat(groups, 10)[:, None] ** 0.5
        names = [f"{day}-{row}" for row in range(len(values))]
        pd.DataFrame(values, columns=["x", "y"]).assign(name=names).to_csv(folder / f"day-{day}.csv", index=False)


def write_large_input(path):
    """Large enough to be read in place, and so too large to keep: plain arithmetic makes it again. Returns the rows."""
    rows = (np.arange(30)[:, None] ** 2 * np.arange(40_000) % 1009 * (1 + np.arange(30)[:, None] / 7)).astype("f4")
    np.save(path, rows)
    return rows


def run(inputs, data, store, flags):
    """Midpoint was the releases' default, so their users did not name it."""
    printed(
        "run", inputs / data, store, *flags.replace("--linkage midpoint", "").split(), "--workers", 1, "--memory", "2GB"
    )


def levels(tree):
    return [tree.labels(level=at + 1).tolist() for at in range(len(tree.n_clusters))]


def answers(tree, new=None, **options):
    """Everything that a reader can ask of a finished tree."""
    found = {
        "n_clusters": tree.n_clusters,
        "suggested_clusters": tree.suggested_clusters,
        "suggested": tree.labels().tolist(),
        "levels": levels(tree),
        "cuts": [tree.labels(n_clusters=count).tolist() for count in (2, 3, 7, tree.n_rows // 2, tree.n_rows)],
        "ids": tree.ids().tolist(),
        "linkage": tree.linkage().tolist(),
        "leaf_order": tree.leaf_order().tolist(),
        "representatives": tree.representatives(n_clusters=3).tolist(),
    }
    if new is not None:
        labels, distances = tree.assign(new, level=1, return_distance=True, **options)
        found |= {"assigned": labels.tolist(), "distances": distances.tolist()}
    return found


def later_answers(tree):
    """What format 2 added."""
    found, info = {"suggested_cuts": tree.suggested_cuts}, tree.info()
    if info["options"]["linkage"] == "graph":
        graph = tree.neighbours()
        found |= {"starts": graph.indptr.tolist(), "neighbours": graph.indices.tolist(), "lengths": graph.data.tolist()}
    return found


def published(home):
    """Run the pipeline in `home`, and return what it then offers."""
    summary = json.loads(printed("pipeline", home / "job.yaml", "--json"))
    table = pd.read_csv(Path(home, "results/latest/clusters.csv"), encoding="utf-8-sig")
    table = table[["cluster", "size", "representative_id"]]
    return {key: summary[key] for key in ("status", "version", "mode", "n_rows", "changes")} | {
        "labels": Path(home, "results/latest/labels.csv").read_text(encoding="utf-8-sig"),
        "clusters": table.to_dict("list"),
    }


def carry_on(home, inputs):
    """Three more runs of a pipeline: with nothing new, with a new file, and with a file gone, which rebuilds."""
    steps = [published(home)]
    (home / "incoming/day-3.csv").write_bytes((inputs / "day-3.csv").read_bytes())
    steps.append(published(home))
    (home / "incoming/day-2.csv").unlink()
    return [*steps, published(home)]
