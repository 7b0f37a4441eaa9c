"""A night on which files were only added: the tree's own rows stand in for the files that it holds."""

import logging
from collections.abc import Iterator
from itertools import islice

from rsdask.errors import InputError
from rsdask.inputs.checked import ReadCounts
from rsdask.inputs.location import Files
from rsdask.inputs.opening import open_source
from rsdask.inputs.source import RawBatch, Span
from rsdask.inputs.weights import read_weights
from rsdask.jobs.inventory import InputFile, as_input
from rsdask.jobs.jobfile import JobFile
from rsdask.pipeline import Pipeline
from rsdask.store.documents import Record
from rsdask.tree.describing.request import Request
from rsdask.tree.stored import Tree
from rsdask.updates.keys import has_rows
from rsdask.updates.revision import Revision
from rsdask.updates.updating import Change, revised

log = logging.getLogger(__name__)

_BLOCK_BYTES = 2**24


def appended(job: JobFile, tree: Tree, manifest: Record, files: list[InputFile]) -> tuple[Revision, Pipeline] | None:
    """None if all files must be read. Only such a reading refuses a file, so that no night disagrees with another."""
    if not (added := _added_files(job, tree, manifest, files)):
        return None
    try:
        if job.reading.text is None:
            _check_as_later_files(job, files, added)
        change = Change(as_input(added), reading=job.reading, request=Request(resources=job.resources))
        return revised(tree, change, may_repeat=True)
    except InputError as error:
        log.info("Reading all files, since the new ones are in doubt: %s", error.cause)
        return None


def _added_files(job: JobFile, tree: Tree, manifest: Record, files: list[InputFile]) -> list[InputFile]:
    """Those after the manifest's, if the tree holds just the rows of these.

    A file that changed or went may uncover rows that it had replaced, and medians are those of all files.
    """
    held = [(name, manifest["files"][name]) for name in manifest["order"]]
    stands_alone = tree.lineage and has_rows(tree.run) and job.resources.copy_input and job.reading.missing != "median"
    is_start = held == [(file.name, file.digest) for file in files[: len(held)]]
    return files[len(held) :] if stands_alone and is_start else []


def _check_as_later_files(job: JobFile, files: list[InputFile], added: list[InputFile]) -> None:
    """New rows for a tree may have further columns or another form. The later files of one input may not."""
    reading = read_weights(as_input(added), job.reading, job.options.weight_column, None)[1]
    source = open_source(as_input(files), reading, None, job.options)
    reader, tally, urls = source.reader, ReadCounts(), {file.source for file in added}
    opened = reader.files or Files([], None)

    def blocks() -> Iterator[RawBatch]:
        # The first rows are what the model and the lengths of the new vectors are compared with.
        first = reader.decoder.blocks(reader.first, Span(is_first=True), _BLOCK_BYTES, None, tally.findings)
        yield from islice(first, 1)
        for file in opened.locations[1:]:
            if file.url in urls:
                content = opened.open.again(file, False)
                yield from reader.decoder.blocks(content, Span(), _BLOCK_BYTES, None, tally.findings)

    for _ in source.checker.check(blocks(), tally):
        pass
    source.conclude_parts([tally])
