"""Trials in which `rsdask update` is killed."""

import contextlib
import io
import shutil
import signal
from collections import Counter
from functools import cache
from pathlib import Path
from random import Random

import numpy as np

from benchmarks.faults.commands import Outcome, expect, rsdask
from benchmarks.faults.interruptions import interrupt
from benchmarks.faults.workloads import blobs, tree_digest
from rsdask import open as open_store
from rsdask.cli import main


def _state(store: Path) -> tuple[object, ...]:
    tree = open_store(store)
    return tree_digest(store), tree.labels().tolist(), tree.changes


def _reset(folder: Path, store: Path) -> list[str]:
    """Returns the update's command. The rows have no ids, so an update that is applied twice shows."""
    shutil.rmtree(store, ignore_errors=True)
    shutil.copytree(folder / "old", store)
    return ["update", str(store), str(folder / "new.npy"), "--delete", str(folder / "gone.txt"), "--quiet"]


@cache
def _prepare(folder: Path, is_grafted: bool) -> tuple[int, tuple[object, ...], tuple[object, ...]]:
    """The steps of the update, and the store before and after it."""
    folder.mkdir(exist_ok=True)
    rows = np.random.default_rng(0).normal(size=(460, 20)) + 0.2 * blobs(1, 460, 20)
    np.save(folder / "old.npy", rows[:400]), np.save(folder / "new.npy", rows[400 : 415 if is_grafted else 460])
    np.savetxt(folder / "gone.txt", np.arange(0, 400, 20), "%d")
    expect(
        main(["run", str(folder / "old.npy"), str(folder / "old"), "--neighbours", "8", "-q"]) == 0, "the run failed"
    )
    # Once in this process, so that every fork finds the imports done and the kernels loaded.
    with contextlib.redirect_stdout(io.StringIO()):
        expect(main(_reset(folder, folder / "done")) == 0, "the update failed")
    steps = rsdask(*_reset(folder, folder / "done")).expect(0).steps
    about = open_store(folder / "done").info()
    expect(about["levels"][0]["engine"] == "update", "the graph was not patched")
    expect(("n_grafted" in about["update"]) == is_grafted, "the update took the other way")
    return steps, _state(folder / "old"), _state(folder / "done")


def update_killed(root: Path, store: Path, random: Random) -> Counter[str]:
    is_grafted = random.random() < 0.5
    steps, before, after = _prepare(folder := root / f"update-{is_grafted}", is_grafted)
    arguments = _reset(folder, store)

    def command(**keywords: object) -> Outcome:
        return rsdask(*arguments, **keywords)

    interrupt(command, lambda: _reset(folder, store), steps, signal.SIGKILL, random)
    expect((seen := _state(store)) in (before, after), "the store is neither the old version nor the new")
    rsdask("verify", store).expect(0)
    # One that was killed with nothing left to do cannot be told from one that is asked for twice.
    is_done = seen == after and len(list(store.glob("run-*"))) == 1
    text = (command().expect(2, "--again") if is_done else command().expect(0)).text
    expect("Repairing" not in text, f"the kill damaged the store: {text}")
    expect(_state(store) == after, "the result differs from that of the undisturbed update")
    expect(len(list(store.glob("run-*"))) == 1 and not list(store.glob("*/scratch")), "files were left behind")
    return Counter({f"the store was the {'old' if seen == before else 'new'} version": 1, "grafted": is_grafted})
