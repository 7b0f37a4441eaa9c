"""The unattended job: decide what the input calls for, then leave it, label its new rows, or rebuild."""

import json
import logging
import os
from dataclasses import asdict, replace

import msgspec

from rsdask.errors import RsdaskError, StoreDamagedError
from rsdask.inputs.listing import list_files
from rsdask.inputs.stamps import InputChangedError, stamp
from rsdask.jobs.inventory import InputFile, remembered_digests, take_inventory
from rsdask.jobs.jobfile import JobFile
from rsdask.jobs.output import PLAN, VERSIONS, Output, Version, check_output, hold_output, latest
from rsdask.jobs.reporting import Explain, now, reporting
from rsdask.jobs.stopping import stop_at_deadline
from rsdask.options import Options
from rsdask.runtime.session import Progress, no_progress
from rsdask.store.access import disk_errors
from rsdask.store.documents import METADATA, Record
from rsdask.store.privacy import restrict

log = logging.getLogger(__name__)

# Attempts at an input that changes while it is read.
_ATTEMPTS = 3


def check_job(job: JobFile) -> None:
    check_output(job.output, job.reports)


def run_pipeline(
    job: JobFile, rebuild: bool = False, progress: Progress = no_progress, explain: Explain = str
) -> Record:
    """Bring `latest` up to date with the input, and return the run's summary. `explain` words a failure."""
    check_job(job)
    with (
        hold_output(job.output) as output,
        reporting(job, output, explain) as summary,
        stop_at_deadline(job.deadline_seconds),
    ):
        before = latest(output.root)
        for attempts_left in reversed(range(_ATTEMPTS)):
            try:
                _update(job, output, rebuild, progress)
                break
            except InputChangedError as error:
                if not attempts_left:
                    raise
                log.warning("Starting again: %s", error.cause)
        summary["status"] = "unchanged" if latest(output.root) == before else "published"
        summary["deleted"] = output.prune(job.keep)
        if summary["deleted"]:
            log.info("Deleted version %s", ", ".join(summary["deleted"]))
    return summary


def _make_plan(job: JobFile, files: list[InputFile]) -> Record:
    """All that decides a version's content, apart from the versions before it."""
    plan: Record = {
        "options": job.options.to_json(),
        "reading": asdict(job.reading),
        "copy_input": job.resources.copy_input,
        "cut": {"level": job.level, "clusters": job.clusters} | replace(job.shape, strength=False).given(),
        "curation": {"strength": job.shape.strength or None, "within": job.within, "sample_rows": job.sample_rows},
        "exports": job.exports,
        "exact_ids": job.exact_ids,
        "files": {file.name: file.digest for file in files},
        "order": [file.name for file in files],
    }
    if job.describe or job.keep_by:
        stamps = [stamp(file) for file in list_files(job.table)] if job.table else []
        plan["describe"] = {"columns": job.describe, "table": [found and found.mark for found in stamps]}
    if job.within is not None:
        plan["describe"] = plan.get("describe", {}) | {"keep_by": job.keep_by}
    return dict(json.loads(json.dumps(plan)))


def _alike(plan: Record, other: Record, *keys: str) -> bool:
    """An option that the other plan predates counts as having had its default."""
    other = {"curation": dict.fromkeys(plan["curation"])} | other | {"options": Options().to_json() | other["options"]}
    other["reading"] = {"as_is": True, "transpose": False} | other["reading"]
    return all(plan.get(key) == other.get(key) for key in keys)


def _same_tree(plan: Record, other: Record) -> bool:
    return _alike(plan, other, "options", "reading", "copy_input", "files", "order")


def _update(job: JobFile, output: Output, forced: bool, progress: Progress) -> None:
    files = take_inventory(job, output.state.get("digests", {}))
    _keep_private(job, files)
    output.remember(digests=remembered_digests(files))
    plan = _make_plan(job, files)
    current, manifest = next(output.whole_versions(), (None, {}))
    draft = output.draft()
    drafted = (draft and draft.document(PLAN)) or {}
    resumable = drafted.get("mode") == "rebuild" and _same_tree(plan, drafted)

    reason: str | None
    if resumable:
        reason = drafted["reason"]
    elif forced or current is None:
        reason = "it was asked for" if forced else "there is no earlier version"
    else:
        reason = _why_rebuild(job, plan, manifest) or _damage(output, current, manifest)
    if current and reason is None:
        if current != latest(output.root):
            output.point_at(current)
            log.info("Published version %s, which an interrupted run had finished", current.name)
        if job.index:
            from rsdask.jobs.building import add_index

            add_index(job, current.tree_store(manifest), progress)
        if _alike(plan, manifest, "files", "exports", "exact_ids", "describe", "curation"):
            log.info("The input is unchanged since version %s", current.name)
            return
        reason = _label(job, output, plan, files, current)
    if reason is not None:
        _rebuild(
            job, output, plan | {"mode": "rebuild", "reason": reason}, files, draft if resumable else None, progress
        )


def _keep_private(job: JobFile, files: list[InputFile]) -> None:
    """The log may quote cells. The top folder stays open, so that a monitor can read the metrics."""
    sources = [file.source for file in files] + [file.url for file in (list_files(job.table) if job.table else ())]
    is_new = not job.output.has(VERSIONS)
    if job.output.is_local:
        with disk_errors("write", str(job.output / VERSIONS)):
            os.makedirs((job.output / VERSIONS).location, exist_ok=True)
    restrict(job.output / VERSIONS, sources, is_new)
    if job.log and os.path.isfile(job.log.location):
        restrict(job.log, sources, is_new)


def _why_rebuild(job: JobFile, plan: Record, manifest: Record) -> str | None:
    """None if the current tree can serve this plan."""
    if not _alike(plan, manifest, "options", "reading", "copy_input", "cut"):
        return "the job's options changed"
    for name, digest in manifest["files"].items():
        if plan["files"].get(name) != digest:
            return f"{name} {'changed' if name in plan['files'] else 'is gone'}"
    if [name for name in plan["order"] if name in manifest["files"]] != manifest["order"]:
        return "the order of the files changed"
    n_new = len(plan["files"]) - len(manifest["files"])
    if job.incremental is None:
        if n_new:
            return f"there {'is 1 new file' if n_new == 1 else f'are {n_new:,} new files'}"
        return "incremental is off" if manifest["n_added"] else None
    if not manifest["has_ids"] and plan["order"][: len(manifest["order"])] != manifest["order"]:
        return "a new file comes before an old one, and rows have no ids"
    return _past_threshold(job, manifest)


def _past_threshold(job: JobFile, manifest: Record) -> str | None:
    for name, most in msgspec.structs.asdict(job.incremental).items() if job.incremental else ():
        measure = name.removeprefix("max_")
        if (manifest[measure] or 0) > most:
            return f"{measure} is {manifest[measure]:.3g}, above {name} {most:g}"
    return None


def _damage(output: Output, current: Version, manifest: Record) -> str | None:
    """A quick look, unless the version is yet to be pointed at. `rsdask verify` reads everything."""
    if current != latest(output.root):
        faults = current.faults(manifest)
    else:
        store = current.tree_store(manifest)
        faults = [
            *current.export_faults(manifest, thorough=False),
            *([] if store.has(METADATA) else [StoreDamagedError(f"{store} is missing.")]),
        ]
    return _damaged(current, faults[0]) if faults else None


def _damaged(version: Version, fault: RsdaskError) -> str:
    log.warning("%s", fault.cause)
    return f"version {version.name} is damaged"


def _label(job: JobFile, output: Output, plan: Record, files: list[InputFile], current: Version) -> str | None:
    """Publish the new rows under the current tree's clusters, or say why a rebuild is needed after all."""
    from rsdask.jobs.building import label_new_rows

    manifest = current.manifest()
    new = [file for file in files if file.name not in manifest["files"]]
    reason = f"{len(new):,} new file{'s' * (len(new) != 1)}" if new else "the exports changed"
    plan = plan | {"mode": "label", "reason": reason}
    version = output.start_version(plan)
    log.info("Labelling against the tree of version %06d: %s", manifest["tree_version"], reason)
    try:
        entries = label_new_rows(job, version, current, new, output.guard)
        if reason_to_rebuild := _past_threshold(job, entries):
            return reason_to_rebuild
        _publish(job, output, version, plan | entries)
    except StoreDamagedError as error:
        return _damaged(current, error)
    return None


def _rebuild(
    job: JobFile, output: Output, plan: Record, files: list[InputFile], draft: Version | None, progress: Progress
) -> None:
    from rsdask.jobs.building import rebuild

    if draft is None:
        version = output.start_version(plan)
    else:
        version = draft
        output.guard()
        version.clear_results()
        version.write(PLAN, plan)
    log.info("%s version %s, because %s", "Resuming" if draft else "Building", version.name, plan["reason"])
    _publish(job, output, version, plan | rebuild(job, output, version, files, progress))


def _publish(job: JobFile, output: Output, version: Version, manifest: Record) -> None:
    from rsdask.jobs.building import export

    version.link_store(manifest)
    exported = export(job, version, manifest, output.guard)
    output.publish(version, manifest | {"version": version.number, "published": now(), "exported": exported})
    log.info(
        "Published version %s: %s rows in %s clusters",
        version.name,
        *(f"{manifest[key]:,}" for key in ("n_rows", "n_clusters")),
    )
