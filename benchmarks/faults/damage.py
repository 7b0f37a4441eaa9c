"""Trials in which a file of a store is deleted, truncated, has a bit flipped, or gives way to another sound file."""

import shutil
import signal
from collections import Counter
from collections.abc import Callable
from functools import cache
from pathlib import Path
from random import Random
from typing import Any
from unittest import mock

import numpy as np

import rsdask as library
from benchmarks.faults.commands import Fault, expect, rsdask, signal_after
from benchmarks.faults.workloads import Workload, write_input
from rsdask.errors import RsdaskError
from rsdask.store import arrays

# swapped: with another file of the store, of the same size if there is one.
# stale: from an earlier run on the same rows, under other options. foreign: from a run on other rows.
HARMS = ("deleted", "truncated", "flipped", "swapped", "stale", "foreign")

# So that small arrays have several chunks to swap.
small_chunks = mock.patch.object(arrays, "CHUNK_VALUES", 256)


def store_files(store: Path) -> list[Path]:
    return sorted(path.relative_to(store) for path in store.rglob("*") if path.is_file() and path.name[0] != ".")


def _other_run(workload: Workload, kind: str, store: Path, fault: Fault | None = None) -> Path:
    """The store that stale or foreign files come from."""
    if kind == "stale":
        workload.run(store, "--seed=1", "--alpha=3", fault=fault)
        return store
    (folder := workload.data.with_name("foreign-input")).mkdir(exist_ok=True)
    rsdask("run", write_input(workload.name, folder, seed=2)[0], store, *workload.flags, fault=fault)
    return store


@cache
def _finished_other_run(workload: Workload, kind: str) -> Path:
    return _other_run(workload, kind, workload.finished.with_name(kind))


def _most_alike(file: Path, content: bytes, store: Path, random: Random) -> Path:
    """The file of `store` that could best pass for this one, among those of another content."""
    others = [store / name for name in store_files(store) if (store / name).read_bytes() != content]
    random.shuffle(others)
    return max(
        others,
        key=lambda other: (
            other == store / file,
            other.stat().st_size == len(content),
            other.name == file.name if file.suffix == ".json" else other.parent == store / file.parent,
        ),
    )


def harm(store: Path, file: Path, kind: str, random: Random, other_run: Callable[[], Path]) -> None:
    path = store / file
    if kind in ("swapped", "stale", "foreign"):
        own = path.read_bytes()
        other = _most_alike(file, own, store if kind == "swapped" else other_run(), random)
        path.write_bytes(other.read_bytes())
        if kind == "swapped":
            other.write_bytes(own)
        return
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
        "ids": lambda tree: tree.ids(),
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


@small_chunks
def damaged(workload: Workload, store: Path, random: Random, file: Path, kind: str) -> Counter[str]:
    shutil.copytree(workload.finished, store)
    harm(store, file, kind, random, lambda: _finished_other_run(workload, kind))
    verdict = rsdask("verify", store)
    if "Upgrade rsdask" in verdict.text:
        # The flip made the format version look newer. The message gives the cure.
        verdict.expect(2, "delete that file")
        (store / file).unlink()
        verdict = rsdask("verify", store)
    # Where one of a swapped pair is a record, the other may lie behind it and go unread.
    verdict.expect(1, f"{store.name}/" if kind == "swapped" else f"{store.name}/{file}")
    counts = _read_everything(workload, store)
    workload.run(store).expect(0)
    workload.expect_its_tree(store)
    return counts


def damaged_unfinished(workload: Workload, store: Path, random: Random) -> Counter[str]:
    """Any file of an interrupted run, scratch data and task markers included."""
    step, kind = random.randrange(20, workload.undisturbed.steps - 20), random.choice(HARMS)
    workload.run(store, fault=signal_after(step, 0, signal.SIGKILL)).expect(-signal.SIGKILL)
    file, other = random.choice([file for file in store_files(store) if len(file.parts) > 1]), store.with_name("other")
    harm(store, file, kind, random, lambda: _other_run(workload, kind, other, signal_after(step, 0, signal.SIGKILL)))
    shutil.rmtree(other, ignore_errors=True)
    outcome = workload.run(store).expect(0)
    workload.expect_its_tree(store)
    return Counter({"rebuilt" if "Repairing" in outcome.text else "resumed": 1})
