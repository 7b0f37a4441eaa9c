"""What `rsdask verify` checks: a store and the input that it reads in place, or a pipeline's version."""

from collections.abc import Iterator, Sequence

from rsdask.errors import InputError, RsdaskError, StoreDamagedError
from rsdask.jobs.output import version_at
from rsdask.store.arrays import row_ranges, rows_per_chunk
from rsdask.store.folder import Folder
from rsdask.store.store import open_run
from rsdask.store.verify import verify_store

_CHUNKS_A_READ = 4


def find_faults(folder: Folder) -> Sequence[RsdaskError]:
    """`folder` is a store, or a pipeline's output, `latest` or version."""
    if (version := version_at(folder)) is None:
        return verify_store(folder) or list(_input_faults(folder))
    try:
        manifest = version.manifest()
        faults = version.faults(manifest) or list(_input_faults(version.tree_store(manifest)))
    except StoreDamagedError as error:
        faults = [error]
    cure = "Run the job's `rsdask pipeline` command with --rebuild to replace this version."
    return [StoreDamagedError(fault.cause, cure) for fault in faults]


def _input_faults(store: Folder) -> Iterator[InputError]:
    """Labels never depend on the input, but `assign`, representatives and the report read it."""
    run = open_run(store)
    record = run.input_record()
    if not record.get("reference") or record["n_features"] is None:
        return
    from rsdask.spaces.dense.vectors import open_raw_rows

    try:
        rows = open_raw_rows(run)
        for start, stop in row_ranges(rows.shape[0], _CHUNKS_A_READ * rows_per_chunk(rows.shape[1:])):
            rows.read(start, stop)
    except InputError as error:
        yield error
