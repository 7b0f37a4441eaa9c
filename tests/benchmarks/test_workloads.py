import importlib.util

import numpy as np
import pytest

from benchmarks.datasets import SHARED
from benchmarks.workloads import FASHION_FOLDER, save_workload


@pytest.mark.skipif(not (SHARED / "workloads.py").exists(), reason="needs ../shared/workloads.py")
@pytest.mark.parametrize(
    ("name", "n_rows"), [("mix", 3000), ("plane", 100_070), ("embed", 20_070), ("tiles", 20_000), ("fashion", 60_070)]
)
def test_the_generators_give_the_reference_rows(tmp_path, name, n_rows):
    if name == "fashion" and not FASHION_FOLDER.is_dir():
        pytest.skip("needs Debian's dataset-fashion-mnist")
    spec = importlib.util.spec_from_file_location("reference", SHARED / "workloads.py")
    spec.loader.exec_module(reference := importlib.util.module_from_spec(spec))
    save_workload(name, n_rows, tmp_path / "rows.npy")
    for file, batches in zip(
        ("rows.npy", "rows.labels.npy"), zip(*getattr(reference, name)(n_rows), strict=True), strict=True
    ):
        np.testing.assert_array_equal(np.load(tmp_path / file), np.concatenate(batches), strict=True)
