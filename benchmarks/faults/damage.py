"""Trials in which a file of a store is deleted, truncated or has a bit flipped."""

import shutil
import signal
from collections import Counter
from collections.abc import Callable
from functools import cache
from pathlib import Path
from random import Random
from typing import Any

import numpy as np

import rsdask as library
from benchmarks.faults.commands import expect, rsdask, signal_after
from benchmarks.faults.workloads import Workload
from rsdask.errors import RsdaskError

HARMS = ("deleted", "truncated", "flipped")


def store_files(store: Path) -> list[Path]:
    return sorted(path.relative_to(store) for path in store.rglob("*") if path.is_file() and path.name[0] != ".")


def harm(path: Path, kind: str, random: Random) -> None:
    content = bytearray(path.read_bytes())
    if kind == "deleted" or not content:
        path.unlink()
        return
    if kind == "truncated":
        del content[random.randrange(len(content)) :]
    else:
        content[random.randrange(len(content))] ^= 1 << random.randrange(8)
    path.write_bytes(content)


def _readers(data: Path) -> dict[str, Callable[[Any], Any]]:
    return {
        "labels": lambda tree: tree.labels(level=1),
        "a cut": lambda tree: tree.labels(n_clusters=5),
        "the suggested cut": lambda tree: tree.labels(),
        "linkage": lambda tree: tree.linkage(),
        "representatives": lambda tree: tree.representatives(level=1),
        "assign": lambda tree: tree.assign(data, level=1),
    }


@cache
def _sound_answers(data: Path, store: Path) -> tuple[dict[str, Any], str]:
    answers = {name: read(library.open(store)) for name, read in _readers(data).items()}
    return answers, rsdask("labels", store, "--level=1", "--quiet").expect(0).text


def _read_everything(workload: Workload, store: Path) -> Counter[str]:
    """Each reader must give the sound store's answer, or refuse."""
    answers, printed = _sound_answers(workload.data, workload.finished)
    counts: Counter[str] = Counter()
    for name, read in _readers(workload.data).items():
        try:
            answer = read(library.open(store))
        except RsdaskError:
            counts["reads refused"] += 1
        else:
            expect(np.array_equal(answer, answers[name]), f"a wrong answer for {name}")
            counts["reads right"] += 1
    outcome = rsdask("labels", store, "--level=1", "--quiet")
    expect(outcome.expect(outcome.status).status or outcome.text == printed, "`labels` printed wrong labels")
    return counts + Counter({"reads refused" if outcome.status else "reads right": 1})


def damaged(workload: Workload, store: Path, random: Random, file: Path, kind: str) -> Counter[str]:
    shutil.copytree(workload.finished, store)
    harm(store / file, kind, random)
    verdict = rsdask("verify", store)
    if "Upgrade rsdask" in verdict.text:
        # The flip made the format version look newer. The message gives the cure.
        verdict.expect(2, "delete that file")
        (store / file).unlink()
        verdict = rsdask("verify", store)
    verdict.expect(1, f"{store.name}/{file}")
    counts = _read_everything(workload, store)
    workload.run(store).expect(0)
    workload.expect_its_tree(store)
    return counts


def damaged_unfinished(workload: Workload, store: Path, random: Random) -> Counter[str]:
    """Any file of an interrupted run, scratch data and task markers included."""
    steps = workload.undisturbed.steps
    workload.run(store, fault=signal_after(random.randrange(20, steps - 20), 0, signal.SIGKILL)).expect(-signal.SIGKILL)
    harm(
        store / random.choice([file for file in store_files(store) if len(file.parts) > 1]),
        random.choice(HARMS),
        random,
    )
    outcome = workload.run(store).expect(0)
    workload.expect_its_tree(store)
    return Counter({"rebuilt" if "Repairing" in outcome.text else "resumed": 1})
