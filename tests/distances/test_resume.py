import itertools

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import pdist
from sklearn.neighbors import kneighbors_graph

import rsdask
from rsdask.api import cluster_job, make_job
from rsdask.errors import InputError
from rsdask.runtime.plan import plan_job
from rsdask.spaces.pairwise import sizing
from tests.distances.oracle import assert_same_tree

ROWS = np.random.default_rng(0).normal(size=(90, 4)) + 50 * (np.arange(90) % 2)[:, None]
ROWS[7] = ROWS[2]
JOBS = {
    "matrix": (pdist(ROWS), {"metric": "precomputed", "linkage": "midpoint"}),
    "matrix, ward": (pdist(ROWS), {"metric": "precomputed", "linkage": "ward"}),
    "kNN graph": (kneighbors_graph(ROWS, 20, mode="distance"), {"metric": "precomputed", "linkage": "midpoint"}),
    "manhattan": (ROWS, {"metric": "manhattan", "linkage": "midpoint"}),
    "manhattan, approximate": (ROWS, {"metric": "manhattan", "search": "cells", "linkage": "midpoint"}),
    "manhattan, graph": (ROWS, {"metric": "manhattan", "linkage": "graph"}),
    "sparse": (sparse.csr_array(ROWS), {"metric": "cosine", "linkage": "midpoint"}),
    "sparse, graph": (sparse.csr_array(ROWS), {"linkage": "graph"}),
}


class Stopped(Exception):
    pass


@pytest.mark.parametrize("name", JOBS)
def test_a_run_stopped_again_and_again_ends_with_the_same_tree(monkeypatch, tmp_path, name):
    monkeypatch.setattr(sizing, "TABLE_NODES", 10)
    monkeypatch.setattr(sizing, "ALWAYS_TABLE_NODES", 10)
    data, options = JOBS[name]
    seen, stops = set(), 0

    def stop_at_each_new_step(level, stage, done, total):
        if level and done and (level, stage) not in seen:
            seen.add((level, stage))
            raise Stopped

    for stops in itertools.count():  # noqa: B007
        try:
            tree = cluster_job(
                make_job(data, block_rows=48, **options), tmp_path / "store", False, stop_at_each_new_step
            )
            break
        except Stopped:
            continue
    assert stops > 5
    assert_same_tree(tree, rsdask.cluster(data, block_rows=48, **options))


@pytest.mark.parametrize("name", JOBS)
def test_the_least_memory_that_a_plan_names_is_enough_and_less_is_refused(name):
    data, options = JOBS[name]
    plan = plan_job(make_job(data, **options))
    assert plan["n_rows"] == len(ROWS)
    assert (
        plan_job(make_job(data, memory=plan["least_memory_bytes"], **options))["peak_bytes"]
        <= plan["least_memory_bytes"]
    )
    with pytest.raises(InputError, match="--memory"):
        rsdask.cluster(data, memory=plan["least_memory_bytes"] - 1, **options)
