"""Whether a store holds a whole and valid tree: first its checksums, then what the arrays must satisfy."""

from collections.abc import Iterator

import numpy as np

from rsdask.core.cuts import linked_groups
from rsdask.core.level import NO_LINK, Level
from rsdask.store.folder import Folder
from rsdask.store.rownames import ID_ENDS, ID_TEXT
from rsdask.store.run import INPUT, Run, level_part
from rsdask.store.store import open_run, store_faults


def verify_store(folder: Folder) -> list[str]:
    """One message for each fault; none if the store is sound. Reads every chunk, and holds one level at a time."""
    if faults := list(store_faults(folder)):
        return faults
    run = open_run(folder)
    if not run.record()["complete"]:
        return [f"{folder} is unfinished. Run the job's `rsdask run` command again to resume it."]
    return list(tree_faults(run))


def tree_faults(run: Run) -> Iterator[str]:
    """Breaches of the invariants in a complete run whose files are readable."""
    n_nodes, counts = run.input_record()["n_rows"], run.record()["n_clusters"]
    for number, n_clusters in enumerate(counts, 1):
        record = run.level_record(number)
        fault = level_fault(run.level(number), n_nodes, n_clusters)
        if fault is None and (record["n_nodes"], record["n_clusters"]) != (n_nodes, n_clusters):
            fault = "its record gives other counts than its arrays"
        if fault:
            yield f"{run.part(level_part(number))} is not a valid level: {fault}."
        n_nodes = n_clusters
    if n_nodes != 1:
        yield f"{run.folder} ends in {n_nodes:,} clusters instead of one."
    if not 1 <= (run.record().get("suggested_clusters") or 1) <= run.input_record()["n_rows"]:
        yield f"{run.folder} suggests a cut that does not exist."
    if fault := _row_names_fault(run):
        yield f"{run.part(INPUT)} does not name its rows properly: {fault}."


def level_fault(level: Level, n_nodes: int, n_clusters: int) -> str | None:
    """The first invariant of `Level` that is broken, if any."""
    if not level.parent.shape == level.link.shape == level.distance.shape == (n_nodes,):
        return f"it does not have one entry for each of {n_nodes:,} nodes"
    if level.link.min() < NO_LINK or level.link.max() >= n_nodes:
        return "a link leads to no node"
    if not np.all(level.distance >= 0):
        return "a distance is negative or NaN"
    unlinked = level.link == NO_LINK
    if level.distance[unlinked].any():
        return "a node without a link has a distance"
    try:
        groups = linked_groups(level.link)
    except ValueError:
        return "its links close a cycle"
    # Pointer jumping settles on a cycle whose length is a power of two, and leaves it without an unlinked node.
    if int(groups.max()) + 1 != np.count_nonzero(unlinked):
        return "its links close a cycle"
    if not np.array_equal(groups, level.parent):
        return "its clusters are not those of its links, numbered by first node"
    if level.n_clusters != n_clusters:
        return f"it has {level.n_clusters:,} clusters instead of {n_clusters:,}"
    return None


def _row_names_fault(run: Run) -> str | None:
    names = run.row_names()
    dropped = names.dropped()
    if len(dropped) != names.n_dropped or np.any(np.diff(dropped, prepend=-1, append=names.n_input_rows) <= 0):
        return "the dropped rows are not ascending positions in the input"
    if not names.has_ids:
        return None
    ends, last = run.array(INPUT, ID_ENDS), 0
    if len(ends) != names.n_input_rows:
        return f"there are {len(ends):,} ids for {names.n_input_rows:,} rows"
    for chunk in ends.chunks():
        if np.any(np.diff(chunk, prepend=last) < 0):
            return "the ids overlap"
        last = int(chunk[-1])
    return None if last == len(run.array(INPUT, ID_TEXT)) else "the ids do not span their text"
