"""From a cut and an input to batches of labels, or to a file of them."""

import contextlib
import logging
from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from rsdask.embedding.stage import KEY_BYTES, Embedded
from rsdask.embedding.texts import TextSource, open_rows
from rsdask.errors import InputError
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.source import Source
from rsdask.inputs.whole_tables import as_texts
from rsdask.options import EFFORTS, Resources, check_choices, option, split_keywords
from rsdask.runtime.opening import one_cluster
from rsdask.spaces.queries import Limits, Search
from rsdask.store.folder import Folder
from rsdask.tree.assigning.assigner import Assigned, Assigner, gathered, report_recall
from rsdask.tree.assigning.tasks import assign_in_tasks
from rsdask.tree.describing.request import Request
from rsdask.tree.exports.joining import Answer, write_answer
from rsdask.tree.exports.tables import check_format, write_array
from rsdask.tree.exports.target import Destination, Target
from rsdask.tree.indexing import paged_labels
from rsdask.tree.overview import index_overview
from rsdask.tree.stored import Cut, Tree
from rsdask.tree.workers import label_rows, query_session, reachable

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class AssignOptions:
    search: str = option("auto", "Whether new rows may be searched approximately.", choices=("auto", "exact"))
    effort: str = option("normal", "How much time approximate search trades for recall.", choices=EFFORTS)
    metric: Callable[..., float] | None = None

    def __post_init__(self) -> None:
        check_choices(self)


@dataclass(frozen=True)
class Assignment:
    """How new rows are read and searched, and where."""

    searching: AssignOptions
    reading: ReadOptions
    resources: Resources

    @classmethod
    def of(cls, tree: Tree, keywords: Mapping[str, Any]) -> "Assignment":
        keywords = tree.for_new_rows(keywords)
        searching, reading, resources = split_keywords(keywords, AssignOptions, ReadOptions, Resources)
        return cls(searching, reading, reachable(tree, resources))


def assign_batches(
    cut: Cut, data: Any, assignment: Assignment, parts: Folder | None = None
) -> Generator[Assigned, None, None]:
    """With `parts`, each batch is written there as a Parquet file, and none is yielded."""
    tree, searching, resources = cut.tree, assignment.searching, assignment.resources
    space, exact = _with_metric(tree, searching.metric).distance_space(), searching.search == "exact"
    source = open_rows(data, assignment.reading, space.stored_reading(), space.options)
    index, session = None if exact else index_overview(tree.run), None
    with contextlib.ExitStack() as stack:
        if isinstance(source, TextSource):
            held = KEY_BYTES * source.estimate()[0] + 2 * source.model.loaded().n_bytes
            source = Embedded(stack.enter_context(query_session(tree, resources, held, parts)), source)
        if resources.names_cluster:
            session = stack.enter_context(query_session(tree, resources, cut.loaded_bytes, parts))
            limits = Limits(session.budget.task_bytes, 1)
        else:
            limits = Limits.of(resources, cut.loaded_bytes if index else cut.held_bytes)
        labels = paged_labels(cut, session) if index else label_rows(session, [cut])[0] if session else cut.lookup
        search = Search(limits, exact, searching.effort, index)
        assigner = Assigner(space, source.name, search, labels, source.reading().id_type, cut.reach, parts)
        n_rows = yield from assign_in_tasks(session, assigner, source) if session else _in_process(assigner, source)
    log.info("Assigned %s row%s from %s", f"{n_rows:,}", "s" * (n_rows != 1), source.name)
    read = source.reading()
    for note in read.notes:
        log.info("%s", note)
    for warning in read.warnings:
        log.warning("%s", warning)


def _with_metric(tree: Tree, metric: Any) -> Tree:
    stored = tree.options["metric"]
    if metric is None or metric == stored:
        return tree
    if callable(metric) and stored.startswith("callable:"):
        return replace(tree, function=metric)
    raise InputError(f"New rows are measured as the stored ones were, under {stored}.", "Leave out the metric.")


def _in_process(assigner: Assigner, source: Source) -> Generator[Assigned, None, int]:
    n_rows, has_spoken = 0, False
    for at, batch in enumerate(gathered(assigner, source.batches)):
        found, labels = assigner.match(assigner.prepare(batch))
        has_spoken, n_rows = has_spoken or report_recall(found.recall, found.capped), n_rows + len(batch.kept)
        if assigned := assigner.finish(at, batch, found, labels):
            yield assigned
    return n_rows


def new_rows_request(tree: Tree, data: Any, assignment: Assignment) -> Request:
    """For reading the new rows again, whole."""
    data, reading = as_texts(data, assignment.reading)
    text = reading.text or tree.source["reading"].get("table_options", {}).get("text")
    return Request(table=data, reading=replace(reading, text=text), resources=assignment.resources)


@one_cluster()
def export_assigned(cut: Cut, data: Any, output: Destination, assignment: Assignment) -> None:
    """Label new rows and write id, cluster, distance and nearest_id; to .npy, the clusters alone."""
    target = Target.of_table(output, cut.tree, data if isinstance(data, list | tuple) else [data])
    check_format(target, *[".npy"] * (not output.has_input))
    batches = assign_batches(cut, data, assignment, None if output.has_input else target.parts)
    with target.filling(), contextlib.closing(batches):
        if target.suffix == ".npy":
            labels = [batch.labels for batch in batches]
            write_array(target, sum(map(len, labels)), labels)
        else:
            answer = Answer((batch.table(cut.tree) for batch in batches), of_new_rows=True)
            write_answer(target, cut.tree, new_rows_request(cut.tree, data, assignment), lambda: answer)
