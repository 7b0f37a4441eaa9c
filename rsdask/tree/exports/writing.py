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
from rsdask.store.rownames import RowNames
from rsdask.tree.describing.request import Request
from rsdask.tree.exports.nested import in_parts, nested_json, newick
from rsdask.tree.exports.tables import Columns, check_format, write_array, write_part, write_table
from rsdask.tree.exports.target import Destination, Target
from rsdask.tree.stored import BATCH_ROWS, Cut, Positions, ShapedCut, Tree, from_numpy, numbered
from rsdask.tree.workers import Labels, open_labels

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
    if what not in EXPORTS:
        raise InputError(f"Cannot export {what!r}; choose from {', '.join(EXPORTS)}.{did_you_mean(str(what), EXPORTS)}")
    if shape.given() and what not in ("labels", "clusters"):
        raise InputError(f"{shape.flags} reshapes one cut, and {what} holds the tree itself.", "Export the labels.")
    if output.has_input and what != "labels":
        raise InputError(f"--with-input puts labels beside the input's rows, and not {what}.", "Export the labels.")
    has_cut = level is not None or n_clusters is not None
    if what == "levels" and has_cut:
        raise InputError("The export of levels holds all of them.", "Leave out the level or the number of clusters.")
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
        if shape.given():
            from rsdask.tree.shaping import shape_cut

            cuts = {"cluster": shape_cut(cuts["cluster"], shape, request.resources, target.parts)}
        if what == "clusters":
            write_table(target, cluster_batches(cuts["cluster"], request, target.parts))
        elif request.columns or output.has_input:
            from rsdask.tree.exports.joining import Answer, write_answer

            write_answer(target, tree, request, lambda: Answer(_named_labels(tree, cuts, request)))
        else:
            # Strengths are held in this process.
            _write_labels(tree, target, cuts, Resources() if shape.strength else request.resources)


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


def _numbered(cut: Labels, span: Positions) -> np.ndarray:
    return numbered(span.labels(cut.of_range), cut.numbers)


def _label_columns(names: RowNames, cuts: Mapping[str, Labels], span: Positions) -> Columns:
    ids = names.typed(span.start, span.stop) if names.has_ids else np.arange(span.start, span.stop)
    columns = {"id": ids} | {name: _numbered(cut, span) for name, cut in cuts.items()}
    if isinstance(cut := cuts.get("cluster"), ShapedCut) and cut.strength is not None:
        columns["strength"] = cut.strength_at(span)
    return columns


def _write_labels(tree: Tree, target: Target, cuts: dict[str, Cut], resources: Resources) -> None:
    """Workers write the parts of a folder. A single file is written by this process, from their labels."""
    with open_labels(list(cuts.values()), resources, target.parts) as (session, found):
        labels = dict(zip(cuts, found, strict=True))
        if session is None or target.parts is None:
            _write_label_file(tree, target, labels)
        else:
            tasks = [(target.parts, at, tree.names, labels, span) for at, span in enumerate(tree.position_ranges())]
            session.compute("write", _write_label_part, tasks)


def _write_label_file(tree: Tree, target: Target, cuts: Mapping[str, Labels]) -> None:
    spans = tree.position_ranges()
    if target.suffix == ".npy":
        batches = ([_numbered(cut, span) for cut in cuts.values()] for span in spans)
        arrays = (batch[0] if "cluster" in cuts else np.column_stack(batch) for batch in batches)
        write_array(target, tree.names.n_input_rows, arrays)
        return
    # What has gone down a pipe cannot be taken back, so damage must be met first.
    for span in spans[1:] if target.is_stream and tree.names.has_ids else ():
        tree.ids(span.start, span.stop)
    write_table(target, (_label_columns(tree.names, cuts, span) for span in spans))


def _names(request: Request, cuts: list[Cut]) -> list[Any]:
    from rsdask.tree.describing.naming import describe_cuts

    for cut in cuts:
        cut.require_clusters()
    return [table["name"] for table in describe_cuts(cuts, request, facts=False)]


def _named_labels(tree: Tree, cuts: dict[str, Cut], request: Request) -> Iterator[Columns]:
    names = _names(request, list(cuts.values())) if request.columns else []

    def batch(span: Positions) -> Columns:
        columns = dict(_label_columns(tree.names, cuts, span))
        for (key, cut), own in zip(cuts.items(), names, strict=False):
            labels = span.labels(cut.of_range)
            clusters = from_numpy(np.where(labels < 0, np.nan, labels)).cast("int64")
            columns["name" if key == "cluster" else f"{key}_name"] = own.take(clusters)
        return columns

    return map(batch, tree.position_ranges())


def _write_vectors(tree: Tree, target: Target) -> None:
    """As they were read or embedded. A table leaves out the dropped rows; in a .npy file they are NaN."""
    from rsdask.spaces.dense.vectors import open_raw_rows

    if tree.source["kind"] not in ("dense", "metric"):
        raise InputError("This tree was not made from dense vectors or texts, so it holds no vectors to export.")
    tree.require_complete("an export of its vectors")
    rows = open_raw_rows(tree.run)
    step = 8 * rows_per_chunk(rows.shape[1:])

    def with_gaps(start: int, stop: int) -> np.ndarray:
        before, within = np.searchsorted(tree.dropped, [start, stop]).tolist()
        values, gaps = rows.read(start - before, stop - within), tree.dropped[before:within] - start
        values = values.astype(np.result_type(values, np.float16)) if len(tree.dropped) else values
        return np.insert(values, gaps - np.arange(len(gaps)), np.nan, axis=0) if len(gaps) else values

    def batch(start: int, stop: int) -> Columns:
        vectors = pa.FixedSizeListArray.from_arrays(from_numpy(rows.read(start, stop).ravel()), rows.shape[1])
        return {"id": tree.ids_of(tree.positions(np.arange(start, stop))), "vector": vectors}

    with target.filling():
        if target.suffix == ".npy":
            write_array(target, tree.names.n_input_rows, starmap(with_gaps, row_ranges(tree.names.n_input_rows, step)))
        else:
            write_table(target, starmap(batch, row_ranges(tree.n_rows, step)))


def _write_label_part(folder: Folder, number: int, names: RowNames, labels: dict[str, Labels], span: Positions) -> None:
    write_part(folder, number, _label_columns(names, labels, span))


def cluster_batches(cut: Cut, request: Request, scratch: Folder | None = None) -> Iterator[Columns]:
    from rsdask.tree.describing.naming import described_columns
    from rsdask.tree.summaries import summarise

    cut.require_clusters()
    described = described_columns(cut, request)
    summary = summarise(cut.tree, cut, request.resources, scratch)
    order = None if cut.numbers is None else np.argsort(cut.numbers)
    for start, stop in row_ranges(cut.n_clusters, BATCH_ROWS):
        some = np.arange(start, stop) if order is None else order[start:stop]
        yield {
            "cluster": numbered(some, cut.numbers),
            "size": summary.sizes[some],
            "representative": summary.representatives[some],
            "representative_id": cut.tree.ids_of(summary.representatives[some]),
            "spread": summary.spreads[some],
        } | {name: column.take(from_numpy(some)) for name, column in described.items()}
