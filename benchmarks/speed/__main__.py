"""rsdask beside its peers: time, peak memory, recall and ARI, then each target as a ratio from this same run.

By default it runs graph linkage and the peers on fashion, mix and embed, and measures our rate of multiplying.
"""

import argparse
from pathlib import Path

from benchmarks.measure import measure
from benchmarks.speed.bench import RSDASK, Bench
from benchmarks.speed.peers import WIDE_PEERS
from benchmarks.speed.targets import COMPARISONS, FINCH_RATIOS, RUN_ONCE
from benchmarks.workloads import WORKLOADS

_DEFAULT = ["peers", "rate"]


def _workload(text: str) -> tuple[str, int]:
    name, _, count = text.partition(":")
    count = count or str(next((n_rows for known, n_rows in FINCH_RATIOS if known == name), 10**6))
    if name not in WORKLOADS or not count.isdecimal() or int(count) < 1000:
        raise argparse.ArgumentTypeError(
            f"give one of {', '.join(WORKLOADS)}, or as in mix:50000 with 1000 rows or more"
        )
    return name, int(count)


def _arguments() -> argparse.Namespace:
    names = [*COMPARISONS, "rate"]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    add = parser.add_argument
    add("comparisons", nargs="*", default=_DEFAULT, help=f"all, or some of: {', '.join(names)}; by default peers rate")
    add(
        "--workloads",
        nargs="+",
        type=_workload,
        default=list(FINCH_RATIOS),
        metavar="NAME[:ROWS]",
        help="for those two",
    )
    add("--peers", nargs="*", choices=WIDE_PEERS, default=list(WIDE_PEERS), help="for peers; by default all")
    add("--patience", type=int, default=600, help="seconds after which a peer is stopped")
    add("--work", type=Path, default=Path("benchmarks/work"), help="where workloads are kept")
    add("--plot", type=Path, help="also plot time and memory against rows, to this PNG file")
    add("--rounds", type=int, default=3, help="runs of each short job; the quickest counts")
    add("--warm", action=argparse.BooleanOptionalAction, default=True, help="fill compile caches first")
    arguments = parser.parse_args()
    if unknown := set(arguments.comparisons) - {"all", *names}:
        parser.error(f"there is no comparison {min(unknown)!r}")
    arguments.comparisons = names if "all" in arguments.comparisons else arguments.comparisons
    return arguments


def main() -> None:
    arguments = _arguments()
    if arguments.warm:
        measure([*RSDASK, "warm"])
    bench = Bench(arguments.work, arguments.workloads, arguments.peers, arguments.patience, arguments.warm)
    chosen = [COMPARISONS[name] for name in arguments.comparisons if name in COMPARISONS]
    # In rounds, so that a slow spell of a shared machine does not fall on one program alone.
    for _ in range(arguments.rounds - 1):
        for comparison in chosen:
            if comparison not in RUN_ONCE:
                list(comparison(bench))
        bench.start_round()
    targets = [target for comparison in chosen for target in comparison(bench)]
    if arguments.plot:
        from benchmarks.speed.growth import plot_growth

        plot_growth(bench, arguments.plot)
    if chosen:
        print(bench.table())
        print("\n| Target | Measured | At most | |\n| --- | --- | --- | --- |")
    for name, measured, most in targets:
        print(f"| {name} | {measured:.3g} | {most:.3g} | {'met' if measured <= most else 'MISSED'} |")
    if "rate" in arguments.comparisons:
        from benchmarks.speed.multiplying import multiply_rates

        print("\n" + multiply_rates([bench.workload(*workload) for workload in bench.workloads]))


if __name__ == "__main__":
    main()
