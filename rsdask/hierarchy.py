"""A stored hierarchy, as users see it."""

import numpy as np

from rsdask.core.cuts import cut_level
from rsdask.options import whole_number
from rsdask.store.memory import MemoryFolder
from rsdask.store.run import INPUT, Run, level_part


class Hierarchy:
    """The result of `rsdask.cluster` or `rsdask.open`."""

    def __init__(self, run: Run, memory: MemoryFolder | None = None) -> None:
        self._run = run
        self._memory = memory
        self.n_rows: int = run.part_record(INPUT)["n_rows"]
        self.n_clusters: list[int] = [run.level_record(at + 1)["n_clusters"] for at in range(run.n_levels())]

    def labels(self, level: int | None = None, n_clusters: int | None = None) -> np.ndarray:
        if level is not None:
            n_clusters = self.n_clusters[whole_number("level", level, 1, len(self.n_clusters)) - 1]
        n_clusters = whole_number("n_clusters", n_clusters, 1, self.n_rows)
        number = next(at + 1 for at, count in enumerate(self.n_clusters) if count <= n_clusters)
        labels = cut_level(self._run.level(number), n_clusters)
        for below in range(number - 1, 0, -1):
            labels = labels[self._run.array(level_part(below), "parent").read()]
        return labels

    def linkage(self) -> np.ndarray:
        from rsdask.core.merges import linkage_matrix

        levels = (self._run.level(at + 1) for at in range(len(self.n_clusters)))
        return linkage_matrix(levels, self.n_rows, self._run.record()["job"]["options"]["linkage"] != "ward")
