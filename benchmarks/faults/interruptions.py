"""Trials in which a run is cut short or disturbed. Each raises if a promise is broken, and returns counts."""

import os
import shutil
import signal
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from random import Random

import psutil

from benchmarks.faults.commands import (
    Outcome,
    at_step,
    disk_full_from,
    every_task_twice,
    expect,
    kill_in_cluster,
    rsdask,
    signal_after,
)
from benchmarks.faults.workloads import Workload, tree_digest

_LONGEST_DELAY = 0.004
_ATTEMPTS = 20
_ORPHAN_SECONDS = 60

VICTIMS = ("coordinator", "worker", "all")


def interrupt(
    command: Callable[..., Outcome], reset: Callable[[], None], steps: int, number: int, random: Random
) -> Outcome:
    """Signal a command at a random moment. A moment that falls after its end is drawn again."""
    for _ in range(_ATTEMPTS):
        reset()
        # Commits crowd at the start and the end, so half of the moments are drawn from there.
        step = random.choice(random.choice([range(steps), range(steps), range(steps)[:20], range(steps)[-60:]]))
        outcome = command(fault=signal_after(step, random.choice([0, random.uniform(0, _LONGEST_DELAY)]), number))
        if outcome.status != 0 and "Done in" not in outcome.text:
            return outcome.expect(-number) if number == signal.SIGKILL else outcome.expect(1, "Stopped by")
    raise RuntimeError("every signal came after the command's end")


def _finish(workload: Workload, store: Path, before: Outcome, *more: str) -> Counter[str]:
    after = workload.run(store, *more).expect(0)
    workload.expect_its_tree(store)
    expect("Repairing" not in after.text, f"the interruption damaged the store: {after.text}")
    redone = before.finished & after.started
    expect(not redone, f"finished tasks were run again: {sorted(redone)[:3]}")
    leftovers = [name for name in os.listdir(store) if name != "zarr.json" and not name.startswith(".lease")]
    expect(len(leftovers) == 1 and not (store / leftovers[0] / "scratch").exists(), f"left behind: {leftovers}")
    expect(not list((store / leftovers[0]).rglob("*.partial")), "half-written files take up room")
    return Counter({"finished tasks, none run again": len(before.finished)})


def _signalled(workload: Workload, store: Path, random: Random, number: int) -> Counter[str]:
    def command(**keywords: object) -> Outcome:
        return workload.run(store, **keywords)

    stopped = interrupt(
        command, lambda: shutil.rmtree(store, ignore_errors=True), workload.undisturbed.steps, number, random
    )
    return _finish(workload, store, stopped)


def killed_indexing(workload: Workload, store: Path, random: Random) -> Counter[str]:
    def reset() -> None:
        shutil.rmtree(store, ignore_errors=True)
        shutil.copytree(workload.finished, store)

    def index_files() -> dict[Path, bytes]:
        return {path: path.read_bytes() for path in store.glob("run-*/index/*/*")}

    reset()
    steps, undisturbed = rsdask("index", store).expect(0).steps, index_files()
    before = interrupt(partial(rsdask, "index", store), reset, steps, signal.SIGKILL, random)
    workload.expect_its_tree(store)
    after = rsdask("index", store).expect(0)
    workload.expect_its_tree(store)
    expect(undisturbed and index_files() == undisturbed, "the index differs from that of the undisturbed command")
    redone = before.finished & after.started
    expect(not redone, f"finished tasks were run again: {sorted(redone)[:3]}")
    return Counter({"finished tasks, none run again": len(before.finished)})


def killed(workload: Workload, store: Path, random: Random) -> Counter[str]:
    return _signalled(workload, store, random, signal.SIGKILL)


def _is_running(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def killed_in_cluster(workload: Workload, store: Path, random: Random, victim: str) -> Counter[str]:
    """On two worker processes, which must give the tree that threads gave."""
    n_tasks = random.randrange(1, len(workload.undisturbed.started) * 9 // 10)
    outcome = workload.run(store, "--workers=2", fault=kill_in_cluster(n_tasks, victim, random))
    expect(len(outcome.processes) >= 1 and "killed" in outcome.text, f"nothing was killed: {outcome.text[-600:]}")
    if victim == "worker":
        outcome.expect(0, "killed 1 workers")
        workload.expect_its_tree(store)
        return Counter({"a worker killed, and the run went on": 1})
    outcome.expect(-signal.SIGKILL)
    deadline = time.monotonic() + _ORPHAN_SECONDS
    while any(map(_is_running, outcome.processes)):
        expect(time.monotonic() < deadline, "workers outlived their run")
        time.sleep(0.05)
    return _finish(workload, store, outcome, "--workers=2") + Counter({f"{victim} killed": 1})


def stopped(workload: Workload, store: Path, random: Random) -> Counter[str]:
    return _signalled(workload, store, random, random.choice([signal.SIGTERM, signal.SIGINT]))


def _other_tree(workload: Workload, store: Path) -> str:
    """Fill a store with another job's result, for --overwrite to replace."""
    earlier = workload.finished.with_name("earlier")
    if not earlier.exists():
        workload.run(earlier, "--alpha=3", "--seed=1").expect(0)
    shutil.rmtree(store, ignore_errors=True)
    shutil.copytree(earlier, store)
    return tree_digest(store)


def _expect_either(workload: Workload, store: Path, earlier: str) -> None:
    found = tree_digest(store)
    expect(found in (earlier, workload.tree), "the store holds neither the earlier result nor the new one")
    replace(workload, tree=found).expect_its_tree(store)


def killed_overwriting(workload: Workload, store: Path, random: Random) -> Counter[str]:
    earlier = _other_tree(workload, store)

    def command(**keywords: object) -> Outcome:
        return workload.run(store, "--overwrite", **keywords)

    outcome = interrupt(
        command, lambda: _other_tree(workload, store), workload.undisturbed.steps, signal.SIGKILL, random
    )
    _expect_either(workload, store, earlier)
    # Once the new tree is whole, a further --overwrite rightly builds it again.
    return _finish(workload, store, outcome, *(["--overwrite"] if tree_digest(store) == earlier else []))


def tasks_twice(workload: Workload, store: Path, random: Random) -> Counter[str]:
    outcome = workload.run(store, fault=every_task_twice).expect(0)
    workload.expect_its_tree(store)
    return Counter({"tasks doubled": len(outcome.started)})


def disk_full(workload: Workload, store: Path, random: Random) -> Counter[str]:
    for _ in range(_ATTEMPTS):
        earlier = _other_tree(workload, store)
        outcome = workload.run(store, "--overwrite", fault=disk_full_from(random.randrange(workload.undisturbed.steps)))
        if outcome.status:
            break
    outcome.expect(1, "disk is full")
    replace(workload, tree=earlier).expect_its_tree(store)
    expect(not list(store.rglob("*.partial")), "half-written files take up room")
    return _finish(workload, store, outcome, "--overwrite")


def input_changed(workload: Workload, store: Path, random: Random) -> Counter[str]:
    """One value changes and the size stays. The run must fail clearly, or give the tree of the earlier content."""
    earlier, content = _other_tree(workload, store), workload.data.read_bytes()
    place = len(content) - 2 if workload.data.suffix == ".csv" else len(content) - 4 * random.randrange(1, 10**5) + 1

    def change() -> None:
        with workload.data.open("r+b") as file:
            file.seek(place)
            file.write(bytes([content[place] ^ 1]))

    try:
        step = random.randrange(random.choice([min(12, workload.undisturbed.steps), workload.undisturbed.steps]))
        outcome = workload.run(store, "--overwrite", fault=at_step(step, change))
    finally:
        workload.data.write_bytes(content)
    if outcome.status == 0:
        workload.expect_its_tree(store)
        return Counter({"came after the last read": 1})
    outcome.expect(outcome.status, "changed")
    replace(workload, tree=earlier).expect_its_tree(store)
    workload.run(store, "--overwrite").expect(0)
    workload.expect_its_tree(store)
    return Counter({"refused": 1})
