import shutil

import pytest

import rsdask
from tests.updates.rows import frame


@pytest.fixture(scope="session")
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    frame("a", [0, 1, 2, 3, 4] * 60).to_parquet(folder / "a.parquet")
    rsdask.cluster(folder / "a.parquet", folder / "tree", neighbours=10)
    return folder


@pytest.fixture
def tree(first, tmp_path, monkeypatch):
    """300 rows in five groups, in the store "tree" of the current folder."""
    monkeypatch.chdir(tmp_path)
    return rsdask.open(shutil.copytree(first / "tree", "tree"))
