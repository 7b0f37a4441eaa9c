"""Run the fault harness and print its counts: `python -m benchmarks.faults`."""

import argparse
import itertools
import shutil
import sys
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from functools import cache, partial
from pathlib import Path
from random import Random

from benchmarks.faults import damage, interruptions, publishing, updating
from benchmarks.faults.commands import BrokenPromiseError
from benchmarks.faults.workloads import INDEXED, LINKAGES, OTHER_KINDS, prepare
from rsdask.errors import RsdaskError

# Called with a path that does not exist yet and a seeded generator.
Trial = tuple[str, Callable[[Path, Random], Counter[str]]]


def plan_trials(root: Path, long: bool, seed: int, n_trials: int | None) -> dict[str, Callable[[], Iterable[Trial]]]:
    """The trials of each fault. Workloads are prepared only when first needed."""
    workload = cache(partial(prepare, root=root))

    def count(few: int, many: int) -> int:
        return n_trials or (many if long else few)

    def rotate(
        trial: Callable[..., Counter[str]], names: Iterable[str], few: int, many: int
    ) -> Callable[[], Iterable[Trial]]:
        chosen = list(itertools.islice(itertools.cycle(names), count(few, many)))
        return lambda: ((name, partial(trial, workload(name))) for name in chosen)

    def each_file() -> Iterable[Trial]:
        with damage.small_chunks:
            table = workload("small-chunks")
        files = damage.store_files(table.finished)
        Random(seed).shuffle(files)
        # Each harm in turn, so that even a few trials have them all, and many have each on each file.
        cases = [
            (files[(at + shift) % len(files)], kind)
            for at in range(len(files))
            for shift, kind in zip(itertools.count(0, 7), damage.HARMS)
        ]
        for file, kind in cases[: count(18, len(cases))]:
            yield f"{file} {kind}", partial(damage.damaged, table, file=file, kind=kind)

    def clusters() -> Iterable[Trial]:
        cases = [(name, victim) for name in LINKAGES[::-1] for victim in interruptions.VICTIMS]
        for name, victim in itertools.islice(itertools.cycle(cases), count(1, 54)):
            yield f"{name} {victim}", partial(interruptions.killed_in_cluster, workload(name), victim=victim)

    def pipelines(trial: Callable[..., Counter[str]], few: int, many: int) -> Callable[[], Iterable[Trial]]:
        arrivals = itertools.islice(itertools.cycle(publishing.ARRIVALS), count(few, many))
        return lambda: ((arrival, partial(trial, root, arrival)) for arrival in arrivals)

    # The long counts of the first five add up to 1,000 kills.
    return {
        "kill": rotate(interruptions.killed, LINKAGES, 9, 600),
        "kill-cluster": clusters,
        "kill-other-inputs": rotate(interruptions.killed, OTHER_KINDS, 6, 180),
        "kill-overwrite": rotate(interruptions.killed_overwriting, LINKAGES, 3, 66),
        "kill-pipeline": pipelines(publishing.pipeline_killed, 6, 100),
        "kill-update": lambda: [("rows", partial(updating.update_killed, root))] * count(4, 200),
        "kill-index": rotate(interruptions.killed_indexing, INDEXED, 2, 20),
        "stop": rotate(interruptions.stopped, LINKAGES, 3, 15),
        "twice": rotate(interruptions.tasks_twice, (*LINKAGES, *OTHER_KINDS), 3, 18),
        "damage": each_file,
        "damage-unfinished": rotate(damage.damaged_unfinished, LINKAGES, 3, 60),
        "disk-full": rotate(interruptions.disk_full, LINKAGES, 3, 15),
        "disk-full-pipeline": pipelines(publishing.pipeline_disk_full, 4, 20),
        "input-changed": rotate(interruptions.input_changed, ("table", "in-place"), 4, 20),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--long", action="store_true", help="the counts of benchmarks/results/faults.md instead of a few of each"
    )
    parser.add_argument("--trials", type=int, metavar="N", help="this many of each fault")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", action="append", metavar="NAME", help="run this fault alone; may be repeated")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", ".*fork.*", DeprecationWarning)
    n_failed = 0
    with tempfile.TemporaryDirectory(prefix="rsdask-faults-") as directory:
        root = Path(directory).resolve()
        faults = plan_trials(root, arguments.long, arguments.seed, arguments.trials)
        if unknown := set(arguments.only or ()) - set(faults):
            parser.error(f"there is no fault {unknown.pop()!r}; choose from {', '.join(faults)}")
        print("| Fault | Trials | Passed | Counted |\n| --- | --- | --- | --- |")
        for name in arguments.only or faults:
            counts, n_passed, trials = Counter(), 0, list(faults[name]())
            for number, (case, trial) in enumerate(trials):
                try:
                    counts += trial(root / "trial", Random(f"{arguments.seed} {name} {number}"))
                    n_passed += 1
                except (BrokenPromiseError, RsdaskError) as error:
                    print(f"{name}, trial {number} ({case}): {error}", file=sys.stderr)
                shutil.rmtree(root / "trial", ignore_errors=True)
            n_failed += len(trials) - n_passed
            counted = "; ".join(f"{what}: {count:,}" for what, count in sorted(counts.items()))
            print(f"| {name} | {len(trials)} | {n_passed} | {counted} |", flush=True)
    return int(n_failed > 0)


if __name__ == "__main__":
    sys.exit(main())
