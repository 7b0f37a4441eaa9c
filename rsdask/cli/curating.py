"""The commands that curate a data set from its tree."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from rsdask.cli.flags import (
    Clusters,
    Level,
    Overwrite,
    PartitionBy,
    RowsTable,
    Store,
    Text,
    WithInput,
    output_flag,
    with_flags,
)
from rsdask.cli.results import WHERE, ExactIds
from rsdask.cli.running import store_of_texts
from rsdask.inputs.options import ReadOptions
from rsdask.options import Resources
from rsdask.tree.describing.request import TABLE_OPTIONS, Request

if TYPE_CHECKING:
    from rsdask.tree.stored import Tree

Table = Annotated[
    str | None,
    output_flag("Instead of CSV on stdout: a .csv, .tsv, .jsonl or .parquet file, or FOLDER/ for Parquet parts."),
]
Within = Annotated[
    float | None, typer.Option(metavar="D", help="A distance in the metric's own unit; under cosine, 1 - cos.")
]
Similarity = Annotated[
    float | None, typer.Option(metavar="S", help="Instead of --within: the least cosine, correlation or Jaccard.")
]
Seed = Annotated[int, typer.Option(metavar="N", help="The same seed draws the same rows.")]
Among = Annotated[
    str | None, typer.Option(metavar="FILE", help="Only the rows that this table lists, such as those `dedupe` kept.")
]


def _tree(store: str) -> "Tree":
    from rsdask.api import open_store

    return open_store(store)._tree()


@with_flags(ReadOptions, only=TABLE_OPTIONS)
@with_flags(Resources, only=WHERE)
def dedupe(
    store: Store,
    within: Within = None,
    similarity: Similarity = None,
    keep_by: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="The largest number or latest date stays; with COLUMN:min, the smallest."),
    ] = None,
    text: Text = None,
    output: Table = None,
    with_input: WithInput = False,
    table: RowsTable = None,
    exact_ids: ExactIds = False,
    overwrite: Overwrite = False,
    **keywords: Any,
) -> None:
    """Find near duplicates: "id,group,keep,kept_id", in input order.

    Each dropped row lies within D of the kept row that it names, and no two kept rows lie within D of each other.
    Earlier rows stay, unless --keep-by says otherwise. --with-input writes the kept rows themselves.

    Examples:
      rsdask dedupe tree.zarr --similarity 0.95 -o duplicates.csv
      rsdask dedupe tree.zarr --within 0.05 --keep-by updated
      rsdask dedupe tickets.csv --text body --similarity 0.95 --with-input -o unique.parquet
    """
    from rsdask.tree.duplicates import asked_distance
    from rsdask.tree.exports.curated import export_duplicates
    from rsdask.tree.exports.target import Destination

    if text is not None:
        asked_distance("cosine", within, similarity)
        # The run has just compared this input with the store.
        table = table or (store if with_input or keep_by else None)
        store, keywords = store_of_texts(store, text, overwrite, keywords), keywords | {"text": text}
    request, tree = Request.of(keep_by, table, with_input=with_input, **keywords), _tree(store)
    distance = asked_distance(tree.options["metric"], within, similarity)
    export_duplicates(tree, Destination(output, exact_ids, overwrite, with_input=with_input), distance, request)


@with_flags(ReadOptions, only=TABLE_OPTIONS)
@with_flags(Resources, only=WHERE)
def sample(
    store: Store,
    rows: Annotated[int, typer.Option(metavar="N", help="How many distinct rows to draw.")],
    among: Among = None,
    seed: Seed = 0,
    level: Level = None,
    n_clusters: Clusters = None,
    output: Table = None,
    with_input: WithInput = False,
    partition_by: PartitionBy = None,
    table: RowsTable = None,
    exact_ids: ExactIds = False,
    overwrite: Overwrite = False,
    **keywords: Any,
) -> None:
    """Draw rows evenly from all over the data: "id,cluster".

    Rare topics are kept and large ones thinned. With --level or --clusters, each cluster of that cut gets an equal
    share, or all its rows if it has fewer.

    Examples:
      rsdask sample tree.zarr --rows 10000 --among duplicates.csv --with-input -o sample.jsonl
      rsdask sample tree.zarr --rows 500 --clusters 50 --seed 1
    """
    from rsdask.tree.exports.curated import Drawing, export_answer
    from rsdask.tree.exports.target import Destination

    place = Destination(output, exact_ids, overwrite, with_input=with_input, partition_by=partition_by)
    request = Request.of(None, table, with_input=place.has_input, **keywords)
    drawing = Drawing(_tree(store), level, n_clusters, seed, request.resources, among)
    export_answer(drawing.tree, place, request, lambda _: drawing.sample(rows), among)


@with_flags(ReadOptions, only=TABLE_OPTIONS)
@with_flags(Resources, only=WHERE)
def split(
    store: Store,
    test: Annotated[float, typer.Option(metavar="SHARE", help="The share of the rows to test on.")] = 0.1,
    within: Within = None,
    similarity: Similarity = None,
    among: Among = None,
    seed: Seed = 0,
    level: Level = None,
    n_clusters: Clusters = None,
    output: Table = None,
    with_input: WithInput = False,
    partition_by: PartitionBy = None,
    table: RowsTable = None,
    exact_ids: ExactIds = False,
    overwrite: Overwrite = False,
    **keywords: Any,
) -> None:
    """Make train and test sets: "id,cluster,split".

    Near duplicates stay on one side, and each cluster gives its share to the test set.

    Examples:
      rsdask split tree.zarr --test 0.1 -o split.csv
      rsdask split tree.zarr --test 0.2 --similarity 0.9 --partition-by split -o sets/
    """
    from rsdask.tree.exports.curated import Drawing, export_answer
    from rsdask.tree.exports.target import Destination

    place = Destination(output, exact_ids, overwrite, with_input=with_input, partition_by=partition_by)
    request, tree = Request.of(None, table, with_input=place.has_input, **keywords), _tree(store)
    drawing = Drawing(tree, level, n_clusters, seed, request.resources, among)
    export_answer(tree, place, request, lambda _: drawing.split(test, within, similarity), among)
