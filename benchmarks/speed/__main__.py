"""rsdask beside its peers: time, peak memory, recall and ARI, then each target as a ratio from this same run.

All of it takes about 45 minutes on two cores, and 20 GB of disk.
"""

import argparse
from pathlib import Path

from benchmarks.measure import measure
from benchmarks.speed.bench import RSDASK, Bench
from benchmarks.speed.growth import plot_growth
from benchmarks.speed.targets import COMPARISONS, RUN_ONCE


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("comparisons", nargs="*", help=f"some of: {', '.join(COMPARISONS)}; by default all")
    parser.add_argument("--work", type=Path, default=Path("benchmarks/work"), help="where workloads are kept")
    parser.add_argument("--plot", type=Path, help="also plot time and memory against rows, to this PNG file")
    parser.add_argument("--rounds", type=int, default=3, help="runs of each short job; the quickest counts")
    parser.add_argument("--warm", action=argparse.BooleanOptionalAction, default=True, help="fill caches first")
    arguments = parser.parse_args()
    if unknown := set(arguments.comparisons) - set(COMPARISONS):
        parser.error(f"there is no comparison {min(unknown)!r}")
    if arguments.warm:
        measure([*RSDASK, "warm", "--pynndescent"])
    bench = Bench(arguments.work)
    chosen = [COMPARISONS[name] for name in arguments.comparisons or COMPARISONS]
    # In rounds, so that a slow spell of a shared machine does not fall on one program alone.
    for _ in range(arguments.rounds - 1):
        for comparison in chosen:
            if comparison not in RUN_ONCE:
                list(comparison(bench))
        bench.start_round()
    targets = [target for comparison in chosen for target in comparison(bench)]
    if arguments.plot:
        plot_growth(bench, arguments.plot)
    print(bench.table())
    print("\n| Target | Measured | At most | |\n| --- | --- | --- | --- |")
    for name, measured, most in targets:
        print(f"| {name} | {measured:.3g} | {most:.3g} | {'met' if measured <= most else 'MISSED'} |")


if __name__ == "__main__":
    main()
