"""The quick form of the fault harness, in a process of its own because it forks."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]

SABOTAGE = """
import sys
from benchmarks.faults.__main__ import main
from rsdask.runtime import session
from rsdask.store import arrays, run

{}
sys.exit(main())
"""
FORGET_MARKERS = """
write = session.write_record
session.write_record = lambda folder, record, name: name == "done" and write(folder, record, name)
"""


def harness(*arguments):
    return subprocess.run([sys.executable, *arguments], cwd=ROOT, capture_output=True, text=True, timeout=1500)


def test_every_fault_has_its_promised_outcome():
    ended = harness("-m", "benchmarks.faults")
    print(ended.stdout)
    assert (ended.returncode, ended.stderr) == (0, "")
    rows = [line.split(" | ") for line in ended.stdout.splitlines()[2:]]
    assert len(rows) >= 12
    assert all(int(row[1]) == int(row[2]) > 0 for row in rows)


@pytest.mark.parametrize(
    ("fault", "sabotage", "complaint"),
    [
        ("kill", FORGET_MARKERS, "finished tasks were run again"),
        ("damage", "run.part_faults = lambda folder: ()", "instead of 1"),
        ("damage", "arrays.Array._seal = lambda *arguments: b''", "instead of 1"),
    ],
    ids=["resume", "verify", "seals"],
)
def test_the_harness_notices_a_broken_promise(fault, sabotage, complaint):
    ended = harness("-c", SABOTAGE.format(sabotage), "--only", fault, "--trials", "6")
    assert ended.returncode == 1
    assert complaint in ended.stderr
