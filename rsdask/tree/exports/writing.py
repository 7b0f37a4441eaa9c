"""What can be exported from a tree."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from rsdask.errors import InputError
from rsdask.options import Resources, did_you_mean
from rsdask.store.arrays import row_ranges
from rsdask.tree.exports.nested import in_parts, nested_json, newick
from rsdask.tree.exports.tables import Columns, check_format, write_array, write_table
from rsdask.tree.exports.target import OutputPath, Target
from rsdask.tree.stored import BATCH_ROWS, Cut, Tree

EXPORTS = ("labels", "levels", "clusters", "newick", "json")


def export(
    tree: Tree,
    path: OutputPath,
    what: str = "labels",
    level: int | None = None,
    n_clusters: int | None = None,
    exact_ids: bool = False,
    resources: Resources | None = None,
) -> None:
    if what not in EXPORTS:
        raise InputError(f"Cannot export {what!r}; choose from {', '.join(EXPORTS)}.{did_you_mean(str(what), EXPORTS)}")
    target, has_cut = Target.at(path, tree), level is not None or n_clusters is not None
    if what in ("newick", "json"):
        if target.suffix in (".csv", ".tsv", ".parquet", ".npy"):
            raise InputError(f"{target.file} is named like a table, and {what} is none.", "Give it another name.")
        cut = tree.cut(level, n_clusters) if has_cut else None
        target.write(in_parts((newick if what == "newick" else nested_json)(tree, cut)))
    elif what == "clusters":
        check_format(target)
        write_table(target, cluster_batches(tree.cut(level, n_clusters), resources or Resources()), exact_ids)
    elif what == "labels":
        _write_labels(tree, target, {"cluster": tree.cut(level, n_clusters)}, exact_ids)
    elif has_cut:
        raise InputError("The export of levels holds all of them; leave out the level or the number of clusters.")
    else:
        tree.require_complete("an export of all levels")
        _write_labels(tree, target, {f"level_{at + 1}": tree.cut(at + 1) for at in range(len(tree.counts))}, exact_ids)


def _write_labels(tree: Tree, target: Target, cuts: dict[str, Cut], exact_ids: bool) -> None:
    check_format(target, ".npy")
    spans = tree.position_ranges()
    batches = ({name: cut.of_positions(*span) for name, cut in cuts.items()} for span in spans)
    if target.suffix == ".npy":
        arrays = (
            batch["cluster"] if "cluster" in batch else np.column_stack(list(batch.values())) for batch in batches
        )
        write_array(target, tree.names.n_input_rows, arrays)
        return
    # What has gone down a pipe cannot be taken back, so damage must be met first.
    for span in spans[1:] if target.is_stream and tree.names.has_ids else ():
        tree.ids(*span)
    write_table(
        target, ({"id": tree.ids(*span), **batch} for span, batch in zip(spans, batches, strict=True)), exact_ids
    )


def cluster_batches(cut: Cut, resources: Resources) -> Iterator[Columns]:
    from rsdask.tree.summaries import summarise

    summary = summarise(cut.tree, cut, resources)
    for start, stop in row_ranges(cut.n_clusters, BATCH_ROWS):
        yield {
            "cluster": np.arange(start, stop),
            "size": summary.sizes[start:stop],
            "representative": summary.representatives[start:stop],
            "representative_id": cut.tree.ids_of(summary.representatives[start:stop]),
            "spread": summary.spreads[start:stop],
        }


def export_assigned(
    tree: Tree,
    data: Any,
    path: OutputPath,
    level: int | None = None,
    n_clusters: int | None = None,
    exact_ids: bool = False,
    **options: Any,
) -> None:
    """Label new rows and write id, cluster and distance; to .npy, the clusters alone."""
    from rsdask.tree.assigning import assign_batches

    target = Target.at(path, tree, data if isinstance(data, list | tuple) else [data])
    check_format(target, ".npy")
    batches = assign_batches(tree, tree.cut(level, n_clusters), data, **options)
    if target.suffix == ".npy":
        labels = [batch.labels for batch in batches]
        write_array(target, sum(map(len, labels)), labels)
    else:
        tables = ({"id": batch.ids, "cluster": batch.labels, "distance": batch.distances} for batch in batches)
        write_table(target, tables, exact_ids)
