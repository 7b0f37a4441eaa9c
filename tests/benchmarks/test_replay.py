import math

import numpy as np
import pytest

import rsdask
from benchmarks.replay import Cluster, Step, Work, projected, read_trace

NOTHING = Work(0, 0, 0)
CLUSTER = Cluster(bandwidth=100, store_bandwidth=math.inf, latency=0.5, dispatch=0)


def step(coordinator, *tasks, stage="a"):
    return Step(stage, 0, coordinator, list(tasks), len(tasks))


def test_a_schedule_worked_by_hand():
    # 2 s alone; then tasks of 3, 1, 1 and 2 s beside 1 s of the coordinator's; then one task of 1 s.
    tasks = [Work(1, 100, 2), Work(1, 0, 0), Work(0, 100, 0), Work(0, 0, 4)]
    steps = [step(Work(1, 50, 1)), step(Work(1, 0, 0), *tasks), step(NOTHING, Work(1, 0, 0))]
    assert [CLUSTER.seconds(steps, n_workers) for n_workers in (1, 2, 100)] == [10, 7, 6]
    assert Cluster(100, 20, 0.5, 0).seconds(steps, 100) == 2 + 200 / 20 + 1


def test_overlapped_requests_wait_together_as_far_as_their_bursts_allow():
    # 100 bytes in 2 requests alone; 800 bytes in one burst of 16, which takes 2 full turns and begins a third.
    assert CLUSTER.waiting(Work(0, 900, 18, 800, 16, 1, 2)) == (1 + 1) + (8 / 8 + 3 * 0.5)
    assert CLUSTER.waiting(Work(0, 800, 16, 800, 16, 16, 2)) == CLUSTER.waiting(Work(0, 800, 16))
    # One chunk that a projection has grown to 80 takes their requests.
    assert Cluster(math.inf, latency=1).waiting(Work(0, 80 * 2**23, 1, 80 * 2**23, 1, 1, 1 / 8)) == 11


def test_a_projection_keeps_fixed_costs_fixed_if_it_has_two_sizes():
    def run(rows):
        return [step(Work(5, 0, 0), stage="fixed"), step(Work(1 + rows, 0, 0), stage="link"), *tasks(rows)]

    def tasks(rows):
        return [step(NOTHING, *[Work(2, 100, 0)] * rows)]

    assert CLUSTER.seconds(projected(run(4), 100, run(2), 0.5), 10) == pytest.approx(CLUSTER.seconds(run(400), 10))
    assert CLUSTER.seconds(projected(run(4), 100), 10) == pytest.approx(500 + 500 + 120)


def test_a_round_that_only_the_larger_run_has_keeps_its_requests():
    small = [step(Work(1, 0, 3))]
    [_, further] = projected([*small, step(Work(1, 10, 4), Work(1, 0, 0), stage="round 2")], 100, small, 0.5)
    assert (further.coordinator[:3], further.n_tasks) == ((100, 1000, 4), 100)


def test_the_last_run_of_a_real_trace_is_read(tmp_path, monkeypatch):
    monkeypatch.setenv("RSDASK_TRACE", str(tmp_path / "trace"))
    for n_rows in (300, 600):
        info = rsdask.cluster(
            np.random.default_rng(0).normal(size=(n_rows, 4)), block_rows=200, linkage="midpoint"
        ).info()
    steps = read_trace(tmp_path / "trace")
    moved = sum(work.n_bytes for one in steps for work in (one.coordinator, *one.tasks))
    assert moved == sum(stage["read"] + stage["written"] for stage in info["stage_bytes"].values())
