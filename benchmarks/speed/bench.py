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
from sklearn.neighbors import NearestNeighbors

import rsdask
from benchmarks.measure import CommandFailed, measure
from benchmarks.workloads import save_workload
from rsdask.store.folder import Folder
from rsdask.store.run import level_part
from rsdask.store.store import open_run

RSDASK = [sys.executable, "-m", "rsdask"]

_RECALL_ROWS, _RECALL_PAIRS, _SCAN_ROWS = 2000, 10**10, 250_000
_MOST_SCORED_ROWS = 10**7
# Enough that FINCH takes its approximate path. A peer slower than this many seconds runs only once.
_WARMING_ROWS, _SHORT_SECONDS = 21_000, 60
_COMPILING_PEERS = ("FINCH", "EVoC", "pynndescent")


@dataclass(frozen=True)
class Result:
    """ari : of the best level, or at the true K for graph linkage and for peers that take a K.
    peak_bytes : None if the program was stopped after `seconds`.
    """

    seconds: float
    peak_bytes: int | None
    recall: float | None = None
    ari: float | None = None
    planned_bytes: int | None = None
    level_one: dict = field(default_factory=dict)


def metric_of(path: Path) -> str:
    return "cosine" if path.name.startswith("embed") else "euclidean"


@cache
def true_neighbours(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """A sample of rows and the nearest other row to each, by scikit-learn's brute force."""
    rows = np.load(path, mmap_mode="r")
    count = min(len(rows), _RECALL_ROWS, _RECALL_PAIRS // len(rows))
    sample = np.sort(np.random.default_rng(2024).choice(len(rows), count, replace=False))
    queries, least, nearest = rows[sample].astype(np.float64), np.full(count, np.inf), np.zeros(count, np.int64)
    for start in range(0, len(rows), _SCAN_ROWS):
        part = rows[start : start + _SCAN_ROWS].astype(np.float64)
        distances, places = NearestNeighbors(n_neighbors=2, algorithm="brute").fit(part).kneighbors(queries)
        for distance, row in zip(distances.T, places.T + start, strict=True):
            better = (distance < least) & (row != sample)
            least[better], nearest[better] = distance[better], row[better]
    return sample, nearest


def _recall(path: Path, found: np.ndarray) -> float:
    (sample, nearest), rows = true_neighbours(path), np.load(path, mmap_mode="r")
    ours, true = (np.square(rows[sample].astype(np.float64) - rows[other]).sum(axis=1) for other in (found, nearest))
    return float(np.mean((ours <= true) & (found != sample)))


class Bench:
    """Keeps the workloads in `folder`, and each job's least time and greatest peak over the rounds.

    workloads, peers : those chosen for the comparison `peers`. warm : let each peer compile before it is timed.
    """

    def __init__(
        self, folder: Path, workloads: list[tuple[str, int]], peers: list[str], patience: int, warm: bool
    ) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.workloads, self.peers, self._patience, self._warm = folder, workloads, peers, patience, warm
        self._results: dict[tuple, Result] = {}
        self._this_round: set[tuple] = set()

    def start_round(self) -> None:
        slow = {key for key, result in self._results.items() if key[1] != "rsdask" and result.seconds > _SHORT_SECONDS}
        self._this_round = slow

    def workload(self, name: str, n_rows: int) -> Path:
        path = self.folder / f"{name}-{n_rows}.npy"
        if not path.with_suffix(".labels.npy").exists():
            save_workload(name, n_rows, path)
        return path

    def ours(self, path: Path, *flags: str, note: str = "", scheduler: str = "", **environment: str) -> Result:
        key = (path, "rsdask", " ".join([*flags, note]).strip())
        if key not in self._this_round:
            cluster = ["--scheduler", scheduler] if scheduler else []
            self._keep(key, self._run_ours(path, [*flags, *cluster], environment))
        return self._results[key]

    def peer(self, path: Path, name: str, note: str = "", **environment: str) -> Result:
        key = (path, name, note)
        if key not in self._this_round:
            if self._warm and key not in self._results and not environment and name in _COMPILING_PEERS:
                self._run_peer(self.workload(path.stem.split("-")[0], _WARMING_ROWS), name, 0, {})
            self._keep(key, self._run_peer(path, name, self._patience, environment))
        return self._results[key]

    def _run_peer(self, path: Path, name: str, patience: int, environment: dict[str, str]) -> Result:
        classes, output = np.load(path.with_suffix(".labels.npy")), self.folder / "peer.npz"
        arguments = (name, path, classes.max() + 1, metric_of(path), patience, output)
        try:
            measured = measure([sys.executable, "-m", "benchmarks.speed.peers", *map(str, arguments)], **environment)
        except CommandFailed as failure:
            if failure.status != -signal.SIGALRM:
                raise
            return Result(patience, None)
        with np.load(output) as found:
            recall = _recall(path, found["nearest"][true_neighbours(path)[0]]) if "nearest" in found else None
            scores = [adjusted_rand_score(classes, labels) for labels in found.get("partitions", np.empty(0)).T]
        return Result(measured.seconds, measured.peak_bytes, recall, max(scores, default=None))

    def _run_ours(self, path: Path, flags: list[str], environment: dict[str, str]) -> Result:
        store = self.folder / "store"
        shutil.rmtree(store, ignore_errors=True)
        measured = measure([*RSDASK, "run", str(path), str(store), *flags], **environment)
        planned = json.loads(measure([*RSDASK, "plan", str(path), "--json", *flags]).output)["peak_bytes"]
        run, recall, ari = open_run(Folder.at(store)), None, None
        if path.suffix == ".npy":
            # The head of each pair has no link of its own: its neighbour is the row that links to it.
            (sample, nearest), link = true_neighbours(path), run.array(level_part(1), "link")
            own, theirs = link.take(sample), link.take(nearest)
            recall = _recall(path, np.where(own >= 0, own, np.where(theirs == sample, nearest, sample)))
            if len(link) <= _MOST_SCORED_ROWS:
                tree, classes = rsdask.open(store), np.load(path.with_suffix(".labels.npy"))
                counts = [classes.max() + 1] if "graph" in flags else [n for n in tree.n_clusters if 1 < n < 5000]
                ari = max(adjusted_rand_score(classes, tree.labels(n_clusters=count)) for count in counts)
        result = Result(measured.seconds, measured.peak_bytes, recall, ari, planned, dict(run.level_record(1)))
        shutil.rmtree(store)
        return result

    def _keep(self, key: tuple, result: Result) -> None:
        print(_row(key, result), file=sys.stderr, flush=True)
        both = (self._results.get(key, result), result)
        peak = max((run.peak_bytes for run in both if run.peak_bytes), default=None)
        self._results[key] = replace(min(both, key=lambda run: run.seconds), peak_bytes=peak)
        self._this_round.add(key)

    def table(self) -> str:
        head = ["| Workload | Program | Seconds | Peak MB | Planned MB | Recall | ARI | Blocks |", "| --- " * 8 + "|"]
        return "\n".join(head + [_row(key, result) for key, result in self._results.items()])


def _row(key: tuple, result: Result) -> str:
    cells = [
        key[0].stem,
        " ".join(key[1:]).strip(),
        f"{result.seconds:.1f}" if result.peak_bytes else f"over {result.seconds:.0f}",
        *("" if size is None else f"{size / 1e6:,.0f}" for size in (result.peak_bytes, result.planned_bytes)),
        *("" if score is None else f"{score:.3f}" for score in (result.recall, result.ari)),
        str(result.level_one.get("blocks", "")),
    ]
    return "| " + " | ".join(cells) + " |"
