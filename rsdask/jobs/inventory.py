"""The files that a job reads, each known by a digest of its content."""

import os
import time
from dataclasses import dataclass, field

import xxhash

from rsdask.errors import InputError, without_credentials
from rsdask.inputs.listing import list_files
from rsdask.inputs.location import Location, reading_errors
from rsdask.inputs.stamps import Stamp, changed_while_read, members, stamp
from rsdask.jobs.jobfile import JobFile

# File times tick coarsely, so a file that changed this recently could change again under the same stamp.
_TICK_SECONDS = 2.0
_PIECE_BYTES = 2**22


@dataclass(frozen=True)
class InputFile:
    """name : safe to store, and relative to the job file. source : what opens it. settled : its stamp is proof."""

    name: str
    source: str = field(repr=False)
    digest: str
    stamp: Stamp | None
    settled: bool


def _digest(file: Location, known: Stamp | None) -> str:
    if known is not None and not file.is_local:
        # An object's tag changes with its content, which spares a download.
        return known.mark
    digest = xxhash.xxh3_128()
    with reading_errors(file.name):
        for path in members(file) if file.is_local else [file.url]:
            digest.update(path.removeprefix(file.url).encode(errors="surrogateescape") + b"\0")
            with Location(path, file.name).open_stored() as content:
                while piece := content.read(_PIECE_BYTES):
                    digest.update(piece)
    return digest.hexdigest()


def _refuse_own_output(job: JobFile, source: str) -> None:
    real = os.path.realpath if "://" not in source else str
    for own in (job.output / "versions", *job.reports):
        if f"{real(source)}/".startswith(f"{real(own.location)}/"):
            raise InputError(
                f"The input takes in {without_credentials(source)}, which this job writes.",
                "Move the output out of the input's folder, or narrow the input with a glob.",
            )


def take_inventory(job: JobFile, digests: dict[str, str]) -> list[InputFile]:
    """The input's files in reading order. `digests` maps stamps seen before to digests, which are not read again."""
    files: dict[str, InputFile] = {}
    for pattern in job.inputs:
        for file in list_files(pattern):
            source = file.url if file.spool is None else pattern
            _refuse_own_output(job, source)
            name = without_credentials(source) if "://" in source else os.path.relpath(source, job.home)
            now, found = time.time(), stamp(file)
            digest = (found and digests.get(found.mark)) or _digest(file, found)
            settled = found is not None and found.changed < now - _TICK_SECONDS
            files.setdefault(name, InputFile(name, source, digest, found, settled))
    return list(files.values())


def as_input(files: list[InputFile]) -> str | list[str]:
    return [file.source for file in files] if files[1:] else files[0].source


def remembered_digests(files: list[InputFile]) -> dict[str, str]:
    return {file.stamp.mark: file.digest for file in files if file.stamp and file.settled}


def check_unchanged(files: list[InputFile]) -> None:
    """Raise if any of these files no longer has its digest. Files that have arrived since do not matter."""
    for file in files:
        try:
            (location,) = list_files(file.source)
            found = stamp(location)
            same = (file.settled and found == file.stamp) or _digest(location, found) == file.digest
        except (InputError, ValueError):
            same = False
        if not same:
            raise changed_while_read(file.name)
