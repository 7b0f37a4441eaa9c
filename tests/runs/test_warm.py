import os

import numpy as np

from tests.clusters.helpers import command


def test_a_run_after_warming_compiles_nothing(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    assert command("warm", env=environment).returncode == 0
    compiled = set((tmp_path / "cache").rglob("*.nbc"))
    np.save(tmp_path / "rows.npy", np.random.default_rng(0).integers(0, 255, (30_000, 300), np.uint8))
    run = command("run", tmp_path / "rows.npy", tmp_path / "store", "--linkage", "graph", env=environment)
    assert run.returncode == 0, run.stderr
    assert compiled and set((tmp_path / "cache").rglob("*.nbc")) == compiled
