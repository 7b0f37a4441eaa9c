"""The unattended job: decide what the input calls for, then leave the tree, update it, or rebuild."""

import json
import logging
import os
from dataclasses import asdict, replace

from rsdask.errors import RsdaskError, StoreDamagedError
from rsdask.inputs.listing import list_files
from rsdask.inputs.stamps import InputChangedError, stamp
from rsdask.jobs.inventory import InputFile, remembered_digests, take_inventory
from rsdask.jobs.jobfile import JobFile
from rsdask.jobs.output import PLAN, VERSIONS, Output, Version, check_output, latest
from rsdask.jobs.reporting import Explain, now, reporting
from rsdask.jobs.stopping import stop_at_deadline
from rsdask.options import Options
from rsdask.runtime.opening import one_cluster
from rsdask.runtime.session import Progress, no_progress
from rsdask.store.access import disk_errors
from rsdask.store.documents import METADATA, Record
from rsdask.store.lease import hold_lease
from rsdask.store.lineage import Lineage, no_changes
from rsdask.store.privacy import restrict

log = logging.getLogger(__name__)

# Attempts at an input that changes while it is read.
_ATTEMPTS = 3


def run_pipeline(
    job: JobFile, rebuild: bool = False, progress: Progress = no_progress, explain: Explain = str
) -> Record:
    """Bring `latest` up to date with the input, and return the run's summary. `explain` words a failure."""
    check_output(job.output, job.reports)
    with (
        hold_lease(job.output) as guard,
        reporting(job, output := Output(job.output, guard), explain) as summary,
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
    other["reading"] = {"text": None, "model": None, "as_is": True, "transpose": False} | other["reading"]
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
    mode, reason = ("rebuild", "it was asked for") if forced else _what_to_do(job, output, plan, current, manifest)
    if drafted.get("mode") in ("rebuild", mode) and drafted["mode"] != "export" and _same_tree(plan, drafted):
        mode, reason = drafted["mode"], drafted["reason"]
    else:
        draft = None
    if current and mode != "rebuild" and current != latest(output.root):
        output.point_at(current)
        log.info("Published version %s, which an interrupted run had finished", current.name)
    plan |= {"mode": mode, "reason": reason}
    try:
        if current and mode in ("export", "nothing"):
            _reuse(job, output, plan, current, progress)
        else:
            _build(job, output, plan, files, draft, current if mode == "update" else None, progress)
    except StoreDamagedError:
        if current is None or mode == "rebuild" or not (faults := current.faults(manifest)):
            raise
        plan |= {"mode": "rebuild", "reason": _damaged(current, faults[0])}
        _build(job, output, plan, files, None, None, progress)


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


def _what_to_do(
    job: JobFile, output: Output, plan: Record, current: Version | None, manifest: Record
) -> tuple[str, str]:
    """The mode, which is "rebuild", "update", "export" or "nothing", and the reason."""
    if current is None:
        return "rebuild", "there is no earlier version"
    if not _alike(plan, manifest, "options", "reading", "copy_input", "cut"):
        return "rebuild", "the job's options changed"
    if damage := _damage(output, current, manifest):
        return "rebuild", damage
    is_published = _alike(plan, manifest, "exports", "exact_ids", "describe", "curation")
    if not (change := _change_of_input(plan, manifest)):
        try:
            lineage = Lineage.of(current.open_tree(manifest))
        except StoreDamagedError as error:
            return "rebuild", _damaged(current, error)
        if is_published and ((lineage and lineage.names) or None) == manifest.get("names"):
            return "nothing", ""
        if lineage:
            return "export", "the names changed" if is_published else "the exports changed"
        change = "the exports changed, and an earlier release wrote the last ones"
    if job.incremental and manifest["growth"] > job.incremental.max_growth:
        return "rebuild", f"growth is {manifest['growth']:.3g}, above max_growth {job.incremental.max_growth:g}"
    return "update" if job.incremental else "rebuild", change


def _change_of_input(plan: Record, manifest: Record) -> str:
    for name, digest in manifest["files"].items():
        if plan["files"].get(name) != digest:
            return f"{name} {'changed' if name in plan['files'] else 'is gone'}"
    if n_new := len(plan["files"]) - len(manifest["files"]):
        return f"there {'is 1 new file' if n_new == 1 else f'are {n_new:,} new files'}"
    return "the order of the files changed" * (plan["order"] != manifest["order"])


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


def _reuse(job: JobFile, output: Output, plan: Record, current: Version, progress: Progress) -> None:
    """The current tree serves this plan."""
    manifest = current.manifest()
    if job.index:
        from rsdask.jobs.building import add_index

        add_index(job, current.tree_store(manifest), progress)
    if plan["mode"] == "nothing":
        log.info("The input is unchanged since version %s", current.name)
        return
    from rsdask.jobs.building import describe_anew

    version = output.start_version(plan)
    log.info("Exporting the tree of version %06d, because %s", manifest["tree_version"], plan["reason"])
    if not _alike(plan, manifest, "describe"):
        describe_anew(job, current, manifest)
    lineage, kept = Lineage.of(current.open_tree(manifest)), manifest.keys() - {"describe", "n_tree_rows"}
    entries = {"previous_version": current.number, "n_added": 0, "names": (lineage and lineage.names) or None}
    entries |= {"changes": no_changes(manifest["n_clusters"])}
    _publish(job, output, version, {key: manifest[key] for key in kept} | plan | entries)


@one_cluster()
def _build(
    job: JobFile,
    output: Output,
    plan: Record,
    files: list[InputFile],
    draft: Version | None,
    updated: Version | None,
    progress: Progress,
) -> None:
    from rsdask.jobs.building import build

    if draft is None:
        version = output.start_version(plan)
    else:
        version = draft
        output.guard()
        version.clear_results()
        version.write(PLAN, plan)
    log.info("%s version %s, because %s", "Resuming" if draft else "Building", version.name, plan["reason"])
    _publish(job, output, version, plan | build(job, output, version, files, updated, progress))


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
