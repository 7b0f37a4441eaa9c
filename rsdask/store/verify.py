"""Whether a store holds a whole and valid tree: first its checksums, then what the arrays must satisfy."""

from collections.abc import Iterator
from itertools import chain

import numpy as np
import xxhash

from rsdask.core.cuts import linked_groups
from rsdask.core.level import NO_LINK, Level
from rsdask.errors import StoreDamagedError
from rsdask.store.arrays import Array, digest_of
from rsdask.store.documents import REPAIR
from rsdask.store.folder import Folder
from rsdask.store.index import index_faults
from rsdask.store.rownames import ID_ENDS, ID_TEXT
from rsdask.store.run import INPUT, Run, level_part
from rsdask.store.store import open_run


def verify_store(folder: Folder, expected_id: str | None = None) -> list[StoreDamagedError]:
    """The faults; none if the store is sound. Reads every chunk, and holds one level at a time."""
    faults: list[StoreDamagedError] = []
    try:
        run = open_run(folder, expected_id)
        # If the run's own record is another run's, this tells, and the right file is blamed.
        run.job()
        if faults := list(file_faults(run)):
            return faults
        if not run.record()["complete"]:
            cure = "Run the job's `rsdask run` command again to resume it."
            return [StoreDamagedError(f"{folder} is unfinished.", cure, kind="unfinished")]
        faults += tree_faults(run)
        return faults + index_faults(run)
    except StoreDamagedError as error:
        return [*faults, error]


def file_faults(run: Run) -> Iterator[StoreDamagedError]:
    """One for each committed file that is missing, damaged or misplaced. The run may be unfinished."""
    yield from (faults := list(run.faults()))
    if not faults and run.format_version == 1:
        yield from _digest_faults(run)


def _digest_faults(run: Run) -> Iterator[StoreDamagedError]:
    """Format 1 has no seals, so its input is held against the digests that went into its fingerprint."""
    record = run.input_record()
    if fault := run.row_names().digest_fault:
        yield fault
    if "vectors" in record["arrays"]:
        yield from run.with_digests(Array.open(run.part(INPUT) / "vectors")).faults()
    elif _format_1_fingerprint(run) not in (None, record["fingerprint"]):
        yield StoreDamagedError(f"{run.part(INPUT)} holds other values than the run read.", REPAIR)


def _format_1_fingerprint(run: Run) -> str | None:
    """As that format's writer worked it out. None if it covered more than the store keeps."""
    record = run.input_record()
    kind, names = record["kind"], record["names_digest"]

    def chunks(*arrays: str) -> Iterator[np.ndarray]:
        return chain.from_iterable(run.array(INPUT, name).chunks() for name in arrays)

    if kind == "network":
        summary = digest_of(chunks("edge_weight", "edge_target", "edge_starts")).hexdigest() + names
        return xxhash.xxh3_128_hexdigest(summary.encode())
    if kind == "sparse matrix":
        first, last = (
            np.frombuffer(text.encode(), np.uint8) for text in (run.array(INPUT, "values").dtype.name, names)
        )
        return digest_of(chain([first], chunks("row_starts", "columns", "values"), [last])).hexdigest()
    if kind == "sparse" and not record["job"]["options"]["metric"].startswith("callable:"):
        parts = [np.diff(run.array(INPUT, "row_starts").read())], chunks("columns"), chunks("values")
        summary = " ".join([str(record["n_features"]), names, *(digest_of(part).hexdigest() for part in parts)])
        return xxhash.xxh3_128_hexdigest(summary.encode())
    return None


def tree_faults(run: Run) -> Iterator[StoreDamagedError]:
    """Breaches of the invariants in a complete run whose files are readable."""
    return (StoreDamagedError(breach, REPAIR) for breach in _breaches(run))


def _breaches(run: Run) -> Iterator[str]:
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
