"""Takes a job from its input to a finished run: start, resume, repair or refuse."""

import contextlib
import logging
import time
from collections import defaultdict
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Protocol, cast

from threadpoolctl import threadpool_limits

from rsdask.errors import InputError, StoreDamagedError
from rsdask.inputs.naming import listed
from rsdask.inputs.stamps import Watch
from rsdask.options import Options, Resources, flag
from rsdask.runtime.budget import Budget, Demand, share_memory
from rsdask.runtime.costs import Plan
from rsdask.runtime.executors import Threads, release_memory
from rsdask.runtime.ledger import Ledger
from rsdask.runtime.opening import open_session
from rsdask.runtime.session import Progress, Session, no_progress
from rsdask.store.documents import Record
from rsdask.store.folder import Folder
from rsdask.store.records import InputRecord, JobRecord, RunRecord
from rsdask.store.run import INPUT, Run, part_faults
from rsdask.store.store import StoreWriter, stored_runs, write_store
from rsdask.store.verify import file_faults, tree_faults
from rsdask.version import __version__

log = logging.getLogger(__name__)

# Raise this when stages change what they keep. A run in another layout goes on from its committed levels alone.
SCRATCH_LAYOUT = 7


class Work(Protocol):
    """What a job does; see `Pipeline`."""

    def demand(self, record: InputRecord | None = None) -> Demand: ...

    def plan(self, budget: Budget) -> Plan: ...

    def ingest(self, session: Session, folder: Folder | None) -> InputRecord: ...

    def build(self, session: Session) -> RunRecord: ...


@dataclass(frozen=True)
class Job:
    work: Work
    options: Options
    resources: Resources
    watch: Watch = field(default_factory=Watch)
    # Made before the input is opened, which already reads some of it.
    ledger: Ledger = field(default_factory=Ledger)
    # Most rows come from an earlier tree, and how the others were read has been told.
    is_revision: bool = False

    def budget(self) -> Budget:
        return share_memory(self.work.demand(), self.resources)

    def starts_cluster(self, budget: Budget) -> bool:
        """Worker processes take seconds to start, so they are kept for several blocks that threads cannot share."""
        wanted = not self.resources.names_cluster and (budget.demand.holds_gil or self.resources.workers is not None)
        return wanted and budget.process_slots > 1 and self.work.plan(budget)["blocks"] > 1


def run_job(job: Job, folder: Folder, overwrite: bool = False, progress: Progress = no_progress) -> Run:
    """Bring the store at `folder` to hold this job's finished tree."""
    started = time.perf_counter()
    budget = job.budget()
    with (
        write_store(folder, job.watch.sources) as store,
        open_session(job.options, budget, job.resources, folder, on_processes=job.starts_cluster(budget)) as session,
        threadpool_limits(1, "blas"),
    ):
        session = replace(session, progress=progress, ledger=job.ledger)
        run = _find_run(job, session, store, overwrite)
        if run is None:
            run = _build(job, session, store, _start_run(job, session, store), started)
        else:
            run = _resume(job, session, store, run, started)
        store.keep_only(run)
    return Run(run.folder, known_id=run.id)


def _ingest(job: Job, session: Session, folder: Folder | None) -> InputRecord:
    try:
        record = job.work.ingest(session, folder)
    except InputError:
        # A file that is being rewritten looks damaged, but is not.
        job.watch.check()
        raise
    job.watch.check()
    return record | {"files": list(job.watch.files)}


def _is_complete(run: Run) -> bool:
    """A run with a damaged record counts as complete: it may be the only result, so it is not dropped lightly."""
    try:
        return bool(run.record()["complete"])
    except StoreDamagedError:
        return True


def recorded_linkage(folder: Folder, overwrite: bool) -> str | None:
    """That of the store's result; under `overwrite`, that of the run which was about to replace it, if any."""
    runs = stored_runs(folder)
    for run in runs if overwrite else sorted(runs, key=_is_complete, reverse=True):
        if identity := run.job():
            return str(identity["options"]["linkage"])
    return None


def recorded_input(folder: Folder) -> InputRecord | None:
    """That of the store's result, or else of its unfinished run."""
    for run in sorted(stored_runs(folder), key=_is_complete, reverse=True):
        with contextlib.suppress(StoreDamagedError):
            if run.has_part(INPUT):
                return run.input_record()
    return None


def _find_run(job: Job, session: Session, store: StoreWriter, overwrite: bool) -> Run | None:
    """The stored run of this very job, if there is one to go on with."""
    stored = [(run, identity) for run in store.runs() if (identity := run.job())]
    options = job.options.to_json()
    alike = [(run, identity) for run, identity in stored if not _differences(identity["options"], options)]
    if overwrite:
        fitting = session.budget.task_bytes
        alike = [(run, known) for run, known in alike if not _is_complete(run) and known["task_bytes"] <= fitting]
    if alike:
        record = _ingest(job, session.on(alike[0][0]), None)
        for run, identity in alike:
            if identity["fingerprint"] == record["fingerprint"]:
                _follow_input(run, record)
                return run
    if stored and not overwrite:
        changes = "" if alike else _differences(stored[0][1]["options"], options)
        cause = f"other options ({changes})" if changes else "other data or weights"
        raise InputError(f"{store.folder} was made from {cause}. Give another STORE, or --overwrite to replace it.")
    return None


def _differences(stored: Record, wanted: Record) -> str:
    """An option that a stored run predates counts as having had its default."""
    stored = Options().to_json() | stored
    changed = (name for name in wanted if stored[name] != wanted[name])
    return ", ".join(f"{flag(name)} {_spoken(stored[name])}, not {_spoken(wanted[name])}" for name in changed)


def _spoken(value: object) -> object:
    return "left out" if value is None or value is False else "given" if value is True else value


def _follow_input(run: Run, record: InputRecord) -> None:
    """Point a run that reads its rows in place at their present location."""
    with contextlib.suppress(StoreDamagedError):
        known = run.input_record()
        if known.get("reference") and record.get("reference") not in (None, known["reference"]):
            run.commit(
                INPUT, known | {"reference": record["reference"], "name": record["name"], "files": record["files"]}
            )


def _start_run(job: Job, session: Session, store: StoreWriter, task_bytes: int | None = None) -> Run:
    for run in store.runs():
        if run.job() is None:
            store.discard(run)
    run = store.new_run()
    try:
        run.update(scratch_layout=SCRATCH_LAYOUT)
        record = _ingest(job, session.on(run), run.part(INPUT))
        budget = share_memory(job.work.demand(record), job.resources, session.executor.task_bytes, task_bytes)
        identity: JobRecord = {
            "options": job.options.to_json(),
            "fingerprint": record["fingerprint"],
            "task_bytes": budget.task_bytes,
        }
        run.commit(INPUT, record | {"job": identity})
    except BaseException:
        store.discard(run)
        raise
    _announce(job, record)
    release_memory()
    return run


def _announce(job: Job, record: InputRecord) -> None:
    if job.is_revision:
        return
    reading = record["reading"]
    width = "" if record["n_features"] is None else f" x {record['n_features']:,} features"
    why = "missing values" + " or weight 0" * ("total_weight" in record)
    dropped = f"; dropped {record['n_dropped']:,} with {why}" if record.get("n_dropped") else ""
    log.info(
        "Read %s rows%s from %s (%s)%s", f"{record['n_rows']:,}", width, record["name"], reading["format"], dropped
    )
    if columns := reading.get("columns"):
        log.info("Columns used: %s", listed(columns, 30 if len(columns) <= 30 else 12))
    if reading.get("id_column") is not None:
        log.info("Ids from column %s", reading["id_column"])
    left_out = defaultdict(list)
    for column, reason in reading.get("left_out", {}).items():
        left_out[reason].append(column)
    for reason, names in left_out.items():
        log.info("Left out %s: %s", listed(names), reason)
    for note in reading.get("notes", ()):
        log.info("%s", note)
    for warning in reading.get("warnings", ()):
        log.warning("%s", warning)


def _resume(job: Job, session: Session, store: StoreWriter, run: Run, started: float) -> Run:
    """Finish a stored run. A damaged one is built anew, with its own block size so that the tree is the same."""
    task_bytes = cast(JobRecord, run.job())["task_bytes"]
    try:
        for fault in file_faults(run):
            raise fault
        _announce(job, run.input_record())
        if _is_complete(run):
            for fault in tree_faults(run):
                raise fault
            log.info("%s already holds this job's tree", store.folder)
            run.scratch.remove()
            return run
        log.info("Resuming after %d committed levels", run.n_levels())
        begun = run.begun_parts()
        _build(job, session, store, run, started)
        # What an earlier attempt wrote in these may have been committed without being read.
        for name in filter(run.has_part, begun):
            for fault in part_faults(run.part(name)):
                raise fault
        return run
    except StoreDamagedError as error:
        log.warning("Repairing the store from the input: %s", error.cause.rstrip("."))
    return _build(job, session, store, _start_run(job, session, store, task_bytes), started)


def _is_outage(error: BaseException | None) -> bool:
    """Whether an input could not be reached, which says nothing against the work done so far."""
    return error is not None and (isinstance(error, OSError) or _is_outage(error.__cause__))


def _build(job: Job, session: Session, store: StoreWriter, run: Run, started: float) -> Run:
    record = run.input_record()
    demand = job.work.demand(record)
    budget = share_memory(demand, job.resources, session.executor.task_bytes, record["job"]["task_bytes"])
    executor = session.executor
    if isinstance(executor, Threads):
        executor = Threads(budget.cores, budget.thread_slots)
    session = replace(session, budget=budget, executor=executor, writing=run)
    if run.record().get("scratch_layout") != SCRATCH_LAYOUT:
        run.scratch.remove()
    run.update(job=record["job"], rsdask_version=__version__, scratch_layout=SCRATCH_LAYOUT)
    try:
        entries = job.work.build(session)
    except InputError as error:
        # The same job would fail again, and its remains would make the corrected one need --overwrite.
        if not _is_outage(error):
            store.discard(run)
        raise
    entries |= {
        "executor": executor.describe(),
        "finished": datetime.now(UTC).isoformat(timespec="seconds"),
        "seconds": round(time.perf_counter() - started, 3),
        "stage_seconds": {stage: round(seconds, 3) for stage, seconds in session.seconds.items()},
    }
    run.finish(**entries | session.ledger.entries())
    return run
