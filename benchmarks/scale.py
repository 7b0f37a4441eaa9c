"""Large runs under graph linkage: time, memory, bytes moved and scratch space, beside what `rsdask plan` projects.

    python -m benchmarks.scale mix-1m mix-10m embed-500k
    python -m benchmarks.scale embed-10m --trace embed.jsonl    31 GB of Parquet; the trace is for benchmarks.replay

Bytes are the run's own count of all that it reads and writes, as multiples of the rows' size. Each workload is
generated first and deleted afterwards, unless --keep is given.
"""

import argparse
import json
import shutil
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import rsdask
from benchmarks.measure import measure
from benchmarks.workloads import WORKLOADS, save_workload
from rsdask.core.agreement import agreement
from rsdask.runtime.ledger import TRACE_VARIABLE

RSDASK = [sys.executable, "-m", "rsdask"]
_SHARD_BATCHES = 5


class Case(NamedTuple):
    workload: str
    n_rows: int
    row_bytes: int
    flags: tuple[str, ...]
    as_parquet: bool = False


CASES = {
    "mix-1m": Case("mix", 10**6, 512, ("--memory", "2GB")),
    "mix-10m": Case("mix", 10**7, 512, ("--memory", "2GB")),
    "embed-500k": Case("embed", 500_000, 3072, ("--metric", "cosine")),
    "embed-2m": Case(
        "embed", 2 * 10**6, 3072, ("--metric", "cosine", "--memory", "4GB", "--in-place"), as_parquet=True
    ),
    "embed-4m": Case(
        "embed", 4 * 10**6, 3072, ("--metric", "cosine", "--memory", "4GB", "--in-place"), as_parquet=True
    ),
    "embed-10m": Case("embed", 10**7, 3072, ("--metric", "cosine", "--memory", "4GB", "--in-place"), as_parquet=True),
    "plane-100m": Case("plane", 10**8, 8, ("--memory", "6GB")),
}
_HEADS = (
    *("Run", "Seconds", "CPU seconds", "Coordinator's share", "Peak memory (planned)", "Bytes moved (planned)"),
    *("Scratch (planned)", "Blocks", "Overlap", "Recall", "ARI"),
)


def _save_shards(case: Case, folder: Path) -> None:
    """Parquet files of a few row groups each, with the vectors in one column."""
    folder.mkdir(exist_ok=True)
    classes, writer = [], None
    for at, (rows, found) in enumerate(WORKLOADS[case.workload](case.n_rows)):
        table = pa.table({"embedding": pa.FixedSizeListArray.from_arrays(rows.reshape(-1), rows.shape[1])})
        if at % _SHARD_BATCHES == 0:
            if writer:
                writer.close()
            plain = {"compression": "none", "use_dictionary": False, "write_statistics": False}
            writer = pq.ParquetWriter(folder / f"part-{at // _SHARD_BATCHES:05}.parquet", table.schema, **plain)
        writer.write_table(table)
        classes.append(found)
    writer.close()
    np.save(folder.with_suffix(".labels.npy"), np.concatenate(classes))


def _generate(name: str, work: Path) -> Path:
    case = CASES[name]
    path = work / (name if case.as_parquet else f"{name}.npy")
    if not path.with_suffix(".labels.npy").exists():
        _save_shards(case, path) if case.as_parquet else save_workload(case.workload, case.n_rows, path)
    return path


def _ari(labels: np.ndarray, classes: np.ndarray) -> float:
    width = int(classes.max()) + 1
    counts = np.bincount(labels.astype(np.int64) * width + classes)
    cells = np.flatnonzero(counts)
    return agreement(cells // width, cells % width, counts[cells]).ari


def _run(name: str, path: Path, store: Path, trace: Path | None) -> list[str]:
    case, flags = CASES[name], ["--linkage", "graph", *CASES[name].flags]
    shutil.rmtree(store, ignore_errors=True)
    plan = json.loads(measure([*RSDASK, "plan", str(path), "--json", *flags]).output)
    run = measure([*RSDASK, "run", str(path), str(store), *flags], **({TRACE_VARIABLE: str(trace)} if trace else {}))
    tree, classes = rsdask.open(store), np.load(path.with_suffix(".labels.npy"))
    info, size = tree.info(), case.n_rows * case.row_bytes
    moved = sum(stage["read"] + stage["written"] for stage in info["stage_bytes"].values())
    tasks, own = (sum(stage[side] for stage in info["stage_cpu_seconds"].values()) for side in ("tasks", "coordinator"))
    level = info["levels"][0]
    return [
        *(name, f"{run.seconds:.0f}", f"{tasks + own:.0f}", f"{own / (tasks + own):.1%}"),
        f"{run.peak_bytes / 1e9:.2f} GB ({plan['peak_bytes'] / 1e9:.2f})",
        f"{moved / size:.2f} x ({plan['traffic_bytes'] / size:.2f})",
        f"{info['peak_scratch_bytes'] / size:.2f} x ({plan['scratch_bytes'] / size:.2f})",
        *(str(level["blocks"]), f"{level.get('overlap', 1):.3f}", f"{level['recall']:.3f}"),
        f"{_ari(tree.labels(n_clusters=int(classes.max()) + 1), classes):.3f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.scale", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="+", choices=CASES)
    parser.add_argument("--work", type=Path, default=Path("benchmarks/work"), help="where workloads and stores go")
    parser.add_argument("--keep", action="store_true", help="keep them")
    parser.add_argument("--trace", type=Path, help="append a record of every task to this file")
    arguments = parser.parse_args()
    arguments.work.mkdir(parents=True, exist_ok=True)
    print(f"| {' | '.join(_HEADS)} |\n|{' --- |' * len(_HEADS)}")
    for name in arguments.cases:
        path, store = _generate(name, arguments.work), arguments.work / f"{name}.zarr"
        print(f"| {' | '.join(_run(name, path, store, arguments.trace))} |", flush=True)
        for made in () if arguments.keep else (path.with_suffix(".labels.npy"), path, store):
            shutil.rmtree(made) if made.is_dir() else made.unlink()


if __name__ == "__main__":
    main()
