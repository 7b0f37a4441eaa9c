"""Writes the fixture for the present format version: python -m tests.store.make_fixture

Run it once for each new version. The fixture of a released version is never written again.
"""

import json
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial.distance import cdist

import rsdask
from rsdask.store.store import FORMAT_VERSION


def answers(tree, new_rows):
    """Everything that a reader can ask of a store."""
    return {
        "n_clusters": tree.n_clusters,
        "suggested": tree.labels().tolist(),
        "cuts": [tree.labels(n_clusters=count).tolist() for count in range(1, tree.n_rows + 1)],
        "ids": tree.ids().tolist(),
        "linkage": tree.linkage().tolist(),
        "representatives": tree.representatives(level=1).tolist(),
        "assigned": None if new_rows is None else tree.assign(np.array(new_rows), level=1).tolist(),
    }


def jobs():
    rng = np.random.default_rng(0)
    rows, new = rng.random((30, 3)), rng.random((4, 3))
    distances = cdist(rows, rows)
    table = pd.DataFrame(rows, columns=["x", "y", "z"]).assign(name=[f"{row:03d}é" for row in range(30)])
    table.loc[4, "y"] = np.nan
    near = sparse.csr_array(distances * (distances < 0.4))
    return {
        "table": (table, {"id_column": "name", "missing": "drop", "scale": "standard", "linkage": "graph"}, new),
        "cosine": (rows.astype(np.float32), {"metric": "cosine"}, new),
        "ward": (rows, {"linkage": "ward"}, new),
        "manhattan": (rows, {"metric": "manhattan"}, new),
        "sparse": (sparse.csr_array(rows * (rows > 0.3)), {}, new),
        "matrix": (distances, {"metric": "precomputed"}, cdist(new, rows)),
        "sparse-matrix": (near, {"metric": "precomputed"}, None),
        "network": (near, {"network": True, "linkage": "graph"}, None),
    }


if __name__ == "__main__":
    target = Path(__file__).with_name(f"format-{FORMAT_VERSION}")
    if target.with_suffix(".zip").exists():
        raise SystemExit(f"{target}.zip exists, and must stay as it is.")
    with tempfile.TemporaryDirectory() as folder:
        expected = {}
        for name, (data, options, new) in jobs().items():
            new_rows = None if new is None else new.tolist()
            tree = rsdask.cluster(data, Path(folder, name), **options)
            expected[name] = {"new_rows": new_rows, "answers": answers(tree, new_rows)}
        Path(folder, "expected.json").write_text(json.dumps(expected))
        shutil.make_archive(str(target), "zip", folder)
