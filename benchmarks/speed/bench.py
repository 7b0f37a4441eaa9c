"""Runs rsdask and the peers as whole processes, and scores them independently of what they report."""

import json
import shutil
import signal
import sys
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

import numpy as np
from sklearn.metrics import adjusted_rand_score

import rsdask
from benchmarks.measure import CommandFailed, measure
from benchmarks.workloads import save_workload

RSDASK = [sys.executable, "-m", "rsdask"]
# For rsdask alone. The peers keep the processor's own instructions, so a ratio errs against us.
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma", "OPENBLAS_CORETYPE": "Haswell"}

_NEIGHBOURS, _RECALL_ROWS, _SCAN_ROWS, _ROUNDING = 15, 3000, 10_000, 1e-9
# Enough that FINCH takes its approximate path. A peer slower than this many seconds runs only once.
_WARMING_ROWS, _SHORT_SECONDS = 21_000, 60
_COMPILING_PEERS = ("FINCH", "EVoC", "pynndescent", "pynndescent-20")


@dataclass(frozen=True)
class Result:
    """peak_bytes : None if the program was stopped after `seconds`.
    recall, further : the shares found of the nearest neighbours, and of the 15 nearest.
    ari : at the true count, or of the best of a peer's partitions.
    """

    seconds: float
    peak_bytes: int | None
    recall: float | None = None
    further: float | None = None
    ari: float | None = None
    info: dict = field(default_factory=dict)
    plan: dict = field(default_factory=dict)

    @property
    def level_one(self) -> dict:
        return self.info["levels"][0]

    @property
    def moved_bytes(self) -> int:
        return sum(stage["read"] + stage["written"] for stage in self.info["stage_bytes"].values())

    @property
    def cpu_seconds(self) -> float:
        return sum(stage["tasks"] + stage["coordinator"] for stage in self.info["stage_cpu_seconds"].values())


def metric_of(path: Path) -> str:
    return "cosine" if path.name.startswith(("embed", "phrases", "words")) else "euclidean"


def _squares(rows: np.ndarray, sample: np.ndarray, others: np.ndarray) -> np.ndarray:
    squares = np.square(rows[others] - rows[sample, None].astype(np.float64)).sum(axis=2)
    return np.where((others < 0) | (others == sample[:, None]), np.inf, squares)


@cache
def true_squares(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """A sample of rows and the squared distances to their nearest, by brute force in NumPy. Kept beside the rows."""
    rows, kept = np.load(path, mmap_mode="r"), path.with_suffix(".truth.npy")
    sample = np.sort(np.random.default_rng(2024).choice(len(rows), min(len(rows), _RECALL_ROWS), replace=False))
    if not kept.exists():
        kind, width = np.float32 if rows.shape[1] > 8 else np.float64, 2 * _NEIGHBOURS
        queries, everyone = rows[sample].astype(kind), np.arange(len(sample))
        best, costs = np.full((len(sample), width), -1), np.full((len(sample), width), np.inf)
        for start in range(0, len(rows), _SCAN_ROWS):
            part = rows[start : start + _SCAN_ROWS].astype(kind)
            found = np.square(part).sum(axis=1) / 2 - queries @ part.T
            bounds = costs[:, -1] if start else np.partition(found, width - 1, axis=1)[:, width - 1]
            asking, places = np.divmod(np.flatnonzero(found <= bounds.astype(kind)[:, None]), len(part))
            owners, merged = np.append(everyone.repeat(width), asking), np.append(costs, found[asking, places])
            order = np.lexsort((merged, owners))
            chosen = order[np.searchsorted(owners[order], everyone)[:, None] + np.arange(width)]
            best, costs = np.append(best, places + start)[chosen], merged[chosen]
        np.save(kept, np.sort(_squares(rows, sample, best))[:, :_NEIGHBOURS])
    return sample, np.load(kept) * (1 + _ROUNDING)


def _recalls(path: Path, found: np.ndarray) -> tuple[float, float | None]:
    """found : the neighbours of the sample, nearest first."""
    sample, true = true_squares(path)
    squares = _squares(np.load(path, mmap_mode="r"), sample, found[:, :_NEIGHBOURS])
    further = float(np.mean(squares <= true[:, -1:])) if squares.shape == true.shape else None
    return float(np.mean(squares[:, 0] <= true[:, 0])), further


class Bench:
    """Keeps the workloads in `folder`, and each job's least time and greatest peak over the rounds.

    workloads, peers : those chosen for the comparison `peers`. machines : by name, the environments for rsdask.
    """

    def __init__(
        self, folder: Path, workloads: list[tuple[str, int]], peers: list[str], patience: int, machines: dict[str, dict]
    ) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.workloads, self.peers, self.machines = folder, workloads, peers, machines
        self._patience, self._warmed = patience, set()
        self._results: dict[tuple, Result] = {}
        self._this_round: set[tuple] = set()

    def start_round(self) -> None:
        slow = {key for key, result in self._results.items() if key[1] != "rsdask" and result.seconds > _SHORT_SECONDS}
        self._this_round = slow

    def workload(self, name: str, n_rows: int) -> Path:
        """Fewer rows are the first of a larger file, if there is one."""
        path = self.folder / f"{name}-{n_rows}.npy"
        if not path.with_suffix(".labels.npy").exists():
            files = (found.with_suffix("") for found in self.folder.glob(f"{name}-*.labels.npy"))
            larger = next((found for found in files if int(found.stem.split("-")[1]) > n_rows), None)
            for suffix in (".npy", ".labels.npy") if larger and name == "phrases" else ():
                np.save(path.with_suffix(suffix), np.load(larger.with_suffix(suffix), mmap_mode="r")[:n_rows])
        if not path.with_suffix(".labels.npy").exists():
            save_workload(name, n_rows, path)
        return path

    def ours(self, path: Path, *flags: str, note: str = "", scheduler: str = "", **environment: str) -> Result:
        key = (path, "rsdask", " ".join([*flags, note]).strip())
        if key not in self._this_round:
            cluster = ["--scheduler", scheduler] if scheduler else []
            self._keep(key, self._run_ours(path, ["--metric", metric_of(path), *flags, *cluster], environment))
        return self._results[key]

    def peer(self, path: Path, name: str) -> Result:
        key, kind = (path, name, ""), path.stem.split("-")[0]
        if key not in self._this_round:
            if name in _COMPILING_PEERS and (name, kind) not in self._warmed:
                self._warmed.add((name, kind))
                np.save(small := self.folder / f"{kind}.npy", np.load(path, mmap_mode="r")[:_WARMING_ROWS])
                measure(self._peer_command(name, small, 2, 0))
            self._keep(key, self._run_peer(path, name))
        return self._results[key]

    def _peer_command(self, name: str, path: Path, n_classes: int, patience: int) -> list[str]:
        arguments = (name, path, n_classes, metric_of(path), patience, self.folder / "peer.npz")
        return [sys.executable, "-m", "benchmarks.speed.peers", *map(str, arguments)]

    def _run_peer(self, path: Path, name: str) -> Result:
        classes = _cached_classes(path)
        try:
            measured = measure(self._peer_command(name, path, classes.max() + 1, self._patience))
        except CommandFailed as failure:
            if failure.status != -signal.SIGALRM:
                raise
            return Result(self._patience, None)
        with np.load(self.folder / "peer.npz") as found:
            listed = found.get("neighbours")
            recalls = (None, None) if listed is None else _recalls(path, listed[true_squares(path)[0]])
            partitions = found.get("partitions", np.empty(0)).T if classes.any() else ()
        ari = max((adjusted_rand_score(classes, labels) for labels in partitions), default=None)
        return Result(measured.seconds, measured.peak_bytes, *recalls, ari)

    def _run_ours(self, path: Path, flags: list[str], environment: dict[str, str]) -> Result:
        store, classes = self.folder / "store", _cached_classes(path)
        shutil.rmtree(store, ignore_errors=True)
        measured = measure([*RSDASK, "run", str(path), str(store), *flags], **environment)
        plan, tree = json.loads(measure([*RSDASK, "plan", str(path), "--json", *flags]).output), rsdask.open(store)
        graph = tree.neighbours()
        recalls = _recalls(path, graph.indices[graph.indptr[true_squares(path)[0], None] + np.arange(_NEIGHBOURS)])
        ari = adjusted_rand_score(classes, tree.labels(n_clusters=classes.max() + 1)) if classes.any() else None
        result = Result(measured.seconds, measured.peak_bytes, *recalls, ari, tree.info(), plan)
        shutil.rmtree(store)
        return result

    def _keep(self, key: tuple, result: Result) -> None:
        print(_row(key, result), file=sys.stderr, flush=True)
        both = (self._results.get(key, result), result)
        peak = max((run.peak_bytes for run in both if run.peak_bytes), default=None)
        self._results[key] = replace(min(both, key=lambda run: run.seconds), peak_bytes=peak)
        self._this_round.add(key)

    def table(self) -> str:
        heads = "Workload", "Program", "Seconds", "Peak MB", "Recall", "Of 15", "ARI"
        heads += "Blocks", "Overlap", "Products a row", "CPU seconds", "Moved (planned)", "Scratch (planned)"
        rows = (_row(key, result) for key, result in self._results.items())
        return "\n".join([f"| {' | '.join(heads)} |", "| --- " * len(heads) + "|", *rows])


def _cached_classes(path: Path) -> np.ndarray:
    """Also reads the rows, so that every program finds them in the page cache."""
    with path.open("rb") as file:
        while file.read(2**24):
            pass
    return np.load(path.with_suffix(".labels.npy"))


def _row(key: tuple, result: Result) -> str:
    cells = [
        key[0].stem,
        " ".join(key[1:]).strip(),
        f"{result.seconds:.1f}" if result.peak_bytes else f"over {result.seconds:.0f}",
        f"{result.peak_bytes / 1e6:,.0f}" if result.peak_bytes else "",
        *("" if score is None else f"{score:.3f}" for score in (result.recall, result.further, result.ari)),
    ]
    if result.info:
        size, level, plan = key[0].stat().st_size, result.level_one, result.plan
        cells += [str(level["blocks"]), f"{level.get('overlap', 1):.2f}", f"{level.get('pairs') or 0:,}"]
        cells += [f"{result.cpu_seconds:.0f}", f"{result.moved_bytes / size:.2f} ({plan['traffic_bytes'] / size:.2f})"]
        cells += [f"{result.info['peak_scratch_bytes'] / size:.2f} ({plan['scratch_bytes'] / size:.2f})"]
    return "| " + " | ".join(cells) + " |"
