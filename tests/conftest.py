import logging
import sys
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"
# Each takes minutes. They start first, so that no core idles at the end while the other finishes one.
LONG_FILES = ("test_stores.py", "test_harness.py", "test_engines.py", "test_hosts.py", "test_docs.py")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.name not in LONG_FILES)


def pytest_make_parametrize_id(val, argname):
    """Compressed bytes hold a timestamp, and parallel workers must agree on every test's name."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "data").is_dir():
        pytest.skip("needs the data sets in ../shared")
    return SHARED


@pytest.fixture
def example_folder(tmp_path, monkeypatch):
    """An empty current folder for a page's examples, whose figures and logging end with the test."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    logger = logging.getLogger("rsdask")
    level = logger.level
    yield
    logger.setLevel(level)
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="session")
def client():
    """A real Dask cluster of two worker processes on loopback."""
    from distributed import Client, LocalCluster

    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        yield connected
