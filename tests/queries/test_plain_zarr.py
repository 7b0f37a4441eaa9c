"""A store needs no rsdask to be read."""

import numpy as np
import pandas as pd
import pytest
import zarr

import rsdask
from rsdask.store import arrays
from tests.queries.data import blobs


@pytest.fixture(params=["midpoint", "graph"])
def stored(request, tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "CHUNK_VALUES", 64)
    rows = blobs(150)[0]
    frame = pd.DataFrame(rows).add_prefix("x").assign(name=[f"é{at}" for at in range(150)])
    tree = rsdask.cluster(frame, tmp_path / "store", id_column="name", scale="standard", linkage=request.param)
    return tree, rows, tmp_path / "store"


@pytest.mark.filterwarnings("error")
def test_zarr_reads_every_array_and_gives_the_labels(stored):
    tree, rows, path = stored
    root = zarr.open_group(path, mode="r")
    assert all(node[:].shape == node.shape for _, node in root.members(max_depth=None) if isinstance(node, zarr.Array))
    run = root["run-1"]
    assert run.attrs["rsdask"]["n_clusters"] == tree.n_clusters
    assert np.array_equal(run["levels/2/parent"][:][run["levels/1/parent"][:]], tree.labels(level=2))
    assert np.array_equal(run["input/vectors"][:], rows)
    assert [
        text.tobytes().decode() for text in np.split(run["input/id_text"][:], run["input/id_ends"][:-1])
    ] == tree.ids().tolist()


def test_xarray_opens_a_level_and_the_whole_store(stored):
    xarray = pytest.importorskip("xarray")
    tree, rows, path = stored
    level = xarray.open_zarr(path, group="run-1/levels/1", consolidated=False)
    assert level["parent"].dims == ("node",) and level["parent"].dtype.kind == "i"
    assert np.array_equal(level["parent"], tree.labels(level=1))
    whole = xarray.open_datatree(path, engine="zarr", consolidated=False)
    assert len(whole["run-1/levels"].children) == len(tree.n_clusters)
    assert np.array_equal(whole["run-1/input"]["vectors"], rows)
