"""A store of any size with a known tree, written without clustering."""

from pathlib import Path

import numpy as np

from rsdask.core.level import NO_LINK, Level
from rsdask.store.folder import Folder
from rsdask.store.run import INPUT
from rsdask.store.store import write_store


def write_regular_store(path: Path, n_rows: int, fan: int = 4, n_levels: int | None = None) -> Path:
    """A store in which each `fan` consecutive nodes merge; unfinished if `n_levels` stops it short."""
    with write_store(Folder.at(path)) as store:
        run, job = store.new_run(), {"options": {"linkage": "midpoint", "metric": "euclidean"}, "fingerprint": "made"}
        facts = {"kind": "dense", "name": "regular", "n_rows": n_rows, "n_features": 1, "reading": {}, "job": job}
        run.commit(INPUT, facts)
        number, n_nodes = 0, n_rows
        while n_nodes > 1 and number != n_levels:
            nodes, number = np.arange(n_nodes, dtype=np.int32), number + 1
            link = np.where(nodes % fan, nodes - nodes % fan, NO_LINK).astype(np.int32)
            run.commit_level(number, Level(nodes // fan, link, (nodes % fan).astype(float)))
            n_nodes = -(-n_nodes // fan)
        if n_nodes == 1:
            run.finish(suggested_clusters=2)
    return path
