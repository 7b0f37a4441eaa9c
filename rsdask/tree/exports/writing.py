"""What can be exported from a tree."""

import logging
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import starmap
from typing import Any

import numpy as np
import pyarrow as pa

from rsdask.errors import InputError
from rsdask.options import Resources, Shape, did_you_mean
from rsdask.store.arrays import row_ranges, rows_per_chunk
from rsdask.store.folder import Folder
from rsdask.store.rownames import Positions, RowNames
from rsdask.tree.describing.request import Request
from rsdask.tree.exports.nested import in_parts, nested_json, newick
from rsdask.tree.exports.tables import as_table, check_format, take_or_null, write_array, write_part, write_table
from rsdask.tree.exports.target import Destination, Target
from rsdask.tree.following import wanted_cut
from rsdask.tree.labels import Labels, numbered
from rsdask.tree.stored import BATCH_ROWS, Cut, Tree, from_numpy
from rsdask.tree.workers import open_labels

log = logging.getLogger(__name__)

_NESTED = {"newick": newick, "json": nested_json}
EXPORTS = ("labels", "levels", "clusters", "vectors", *_NESTED)


def export(
    tree: Tree,
    output: Destination,
    what: str,
    level: int | None,
    n_clusters: int | None,
    request: Request,
    shape: Shape,
) -> None:
    has_cut = level is not None or n_clusters is not None
    _refuse_misfits(what, output, has_cut, shape)
    if what in _NESTED:
        _export_nested(tree, output, what, tree.cut(level, n_clusters) if has_cut else None, request)
        return
    target = Target.of_table(output, tree, request.files)
    check_format(target, *([] if what == "clusters" or shape.strength or output.has_input else [".npy"]))
    if request.columns and target.suffix == ".npy":
        raise InputError("A .npy file holds only numbers, and so no names.", "Write .csv or .parquet.")
    if what == "vectors":
        _write_vectors(tree, target)
        return
    cuts = _levels(tree) if what == "levels" else {"cluster": tree.cut(level, n_clusters)}
    with target.filling():
        if what != "levels":
            cuts = {"cluster": wanted_cut(tree, level, n_clusters, shape, request.resources, target.parts)}
        if what == "clusters":
            write_table(target, cluster_batches(cuts["cluster"], request, target.parts))
        elif request.columns or output.has_input or shape.strength:
            from rsdask.tree.exports.joining import Answer, write_answer

            write_answer(target, tree, request, lambda: Answer(_annotated_labels(tree, target, cuts, request)))
        else:
            _write_labels(tree, target, cuts, request.resources)


def _refuse_misfits(what: str, output: Destination, has_cut: bool, shape: Shape) -> None:
    if what not in EXPORTS:
        raise InputError(f"Cannot export {what!r}; choose from {', '.join(EXPORTS)}.{did_you_mean(str(what), EXPORTS)}")
    if shape.given() and what not in ("labels", "clusters"):
        raise InputError(f"{shape.flags} reshapes one cut, and {what} holds the tree itself.", "Export the labels.")
    if output.has_input and what != "labels":
        raise InputError(f"--with-input puts labels beside the input's rows, and not {what}.", "Export the labels.")
    if what == "levels" and has_cut:
        raise InputError("The export of levels holds all of them.", "Leave out the level or the number of clusters.")


def _export_nested(tree: Tree, output: Destination, what: str, cut: Cut | None, request: Request) -> None:
    target = Target.at(output, tree, request.files)
    if target.suffix in (".csv", ".tsv", ".parquet", ".npy"):
        raise InputError(f"{target.file} is named like a table, and {what} is none.", "Give it another name.")
    if what == "newick" and request.columns and cut is None:
        raise InputError("Names go on the leaves, which are clusters only in a cut.", "Add --clusters or --level.")
    if request.resources.names_cluster:
        log.info("The %s export is one nested text, so it is written by this process alone", what)
    target.write(in_parts(_NESTED[what](tree, cut, partial(_names, request) if request.columns else None)))


def _levels(tree: Tree) -> dict[str, Cut]:
    tree.require_complete("an export of all levels")
    return {f"level_{at + 1}": tree.cut(at + 1) for at in range(len(tree.counts))}


def _write_labels(tree: Tree, target: Target, cuts: dict[str, Cut], resources: Resources) -> None:
    """Workers write the parts of a folder. A single file is written by this process, from their labels."""
    with open_labels(list(cuts.values()), resources, target.parts) as (session, found):
        labels, spans = dict(zip(cuts, found, strict=True)), _checked_spans(tree, target)
        if session is not None and target.parts is not None:
            tasks = [(target.parts, at, tree.names, labels, span) for at, span in enumerate(spans)]
            session.compute("write", _write_label_part, tasks)
        elif target.suffix == ".npy":
            batches = (np.column_stack([one.shown(span) for one in found]) for span in spans)
            write_array(target, tree.names.n_input_rows, map(np.ravel, batches) if "cluster" in cuts else batches)
        else:
            write_table(target, (_label_table(tree.names, labels, span) for span in spans))


def _checked_spans(tree: Tree, target: Target) -> list[Positions]:
    """What has gone down a pipe cannot be taken back, so damage must be met first."""
    spans = tree.position_ranges()
    for span in spans[1:] if target.is_stream and tree.names.has_ids else ():
        tree.ids(span.start, span.stop)
    return spans


def _label_table(names: RowNames, labels: Mapping[str, Labels], span: Positions) -> pa.Table:
    ids = names.typed(span.start, span.stop) if names.has_ids else np.arange(span.start, span.stop)
    return as_table({"id": ids} | {name: own.shown(span) for name, own in labels.items()})


def _write_label_part(folder: Folder, number: int, names: RowNames, labels: dict[str, Labels], span: Positions) -> None:
    write_part(folder, number, _label_table(names, labels, span))


def _annotated_labels(tree: Tree, target: Target, cuts: dict[str, Cut], request: Request) -> Iterator[pa.Table]:
    """With the strengths and names, which this process holds."""
    names = dict(zip(cuts, _names(request, list(cuts.values())), strict=True)) if request.columns else {}
    for span in _checked_spans(tree, target):
        table = _label_table(tree.names, {key: cut.lookup for key, cut in cuts.items()}, span)
        for key, cut in cuts.items():
            if cut.strength is not None:
                table = table.append_column("strength", from_numpy(cut.strength_at(span)))
            if names:
                own = take_or_null(names[key], span.with_gaps(cut.of_range(*span.rows)))
                table = table.append_column("name" if key == "cluster" else f"{key}_name", own)
        yield table


def _names(request: Request, cuts: list[Cut]) -> list[Any]:
    from rsdask.tree.describing.naming import describe_cuts

    for cut in cuts:
        cut.require_clusters()
    return [table["name"] for table in describe_cuts(cuts, request, facts=False)]


def _write_vectors(tree: Tree, target: Target) -> None:
    """As they were read or embedded. A table leaves out the dropped rows; in a .npy file they are NaN."""
    from rsdask.spaces.dense.vectors import open_raw_rows

    if tree.source["kind"] not in ("dense", "metric"):
        raise InputError("This tree was not made from dense vectors or texts, so it holds no vectors to export.")
    tree.require_complete("an export of its vectors")
    rows = open_raw_rows(tree.run)
    step, has_gaps = 8 * rows_per_chunk(rows.shape[1:]), tree.names.n_dropped > 0

    def with_gaps(span: Positions) -> np.ndarray:
        values = rows.read(*span.rows)
        return span.with_gaps(values.astype(np.result_type(values, np.float16)) if has_gaps else values, np.nan)

    def batch(start: int, stop: int) -> pa.Table:
        vectors = pa.FixedSizeListArray.from_arrays(from_numpy(rows.read(start, stop).ravel()), rows.shape[1])
        return as_table({"id": tree.ids_of(tree.positions(np.arange(start, stop))), "vector": vectors})

    with target.filling():
        if target.suffix == ".npy":
            write_array(target, tree.names.n_input_rows, map(with_gaps, tree.names.ranges(step)))
        else:
            write_table(target, starmap(batch, row_ranges(tree.n_rows, step)))


def cluster_batches(cut: Cut, request: Request, scratch: Folder | None = None) -> Iterator[pa.Table]:
    from rsdask.tree.describing.naming import described_columns
    from rsdask.tree.summaries import summarise

    cut.require_clusters()
    described = described_columns(cut, request)
    summary = summarise(cut, request.resources, scratch)
    order = None if cut.numbers is None else np.argsort(cut.numbers)
    for start, stop in row_ranges(cut.n_clusters, BATCH_ROWS):
        some = np.arange(start, stop) if order is None else order[start:stop]
        columns = {
            "cluster": numbered(some, cut.numbers),
            "size": summary.sizes[some],
            "representative": summary.representatives[some],
            "representative_id": cut.tree.ids_of(summary.representatives[some]),
            "spread": summary.spreads[some],
        }
        yield as_table(columns | {name: column.take(from_numpy(some)) for name, column in described.items()})
