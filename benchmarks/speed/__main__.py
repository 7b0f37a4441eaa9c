"""rsdask beside its peers: time, peak memory, recall and ARI, then each target as a ratio from this same run.

By default it runs rsdask and FINCH on two real workloads and three others.
"""

import argparse
from pathlib import Path

from benchmarks.measure import measure
from benchmarks.speed.bench import AVX2, RSDASK, Bench
from benchmarks.speed.peers import WIDE_PEERS
from benchmarks.speed.targets import COMPARISONS, FINCH_RATIOS, RUN_ONCE
from benchmarks.workloads import WORKLOADS

_DEFAULT = ["peers"]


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
    add("comparisons", nargs="*", default=_DEFAULT, help=f"all, or some of: {', '.join(names)}; by default peers")
    add(
        "--workloads",
        nargs="+",
        type=_workload,
        default=list(FINCH_RATIOS),
        metavar="NAME[:ROWS]",
        help="for peers and rate",
    )
    add("--peers", nargs="*", choices=WIDE_PEERS, default=["FINCH"], help="for peers")
    add("--patience", type=int, default=600, help="seconds after which a peer is stopped")
    add("--work", type=Path, default=Path("benchmarks/work"), help="where workloads are kept")
    add("--avx2", action="store_true", help="also run rsdask as on a processor without AVX-512")
    add("--rounds", type=int, default=3, help="runs of each short job; the quickest counts")
    arguments = parser.parse_args()
    if unknown := set(arguments.comparisons) - {"all", *names}:
        parser.error(f"there is no comparison {min(unknown)!r}")
    arguments.comparisons = names if "all" in arguments.comparisons else arguments.comparisons
    return arguments


def main() -> None:
    arguments = _arguments()
    machines = {"": {}} | ({"(AVX2)": AVX2} if arguments.avx2 else {})
    for environment in machines.values():
        measure([*RSDASK, "warm"], **environment)
    bench = Bench(arguments.work, arguments.workloads, arguments.peers, arguments.patience, machines)
    chosen = [COMPARISONS[name] for name in arguments.comparisons if name in COMPARISONS]
    # In rounds, so that a slow spell of a shared machine does not fall on one program alone.
    for _ in range(arguments.rounds - 1):
        for comparison in chosen:
            if comparison not in RUN_ONCE:
                list(comparison(bench))
        bench.start_round()
    targets = [target for comparison in chosen for target in comparison(bench)]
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
