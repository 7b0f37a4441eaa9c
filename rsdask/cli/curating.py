"""The commands that curate a data set from its tree."""

from typing import Annotated, Any

import typer

from rsdask.cli.flags import Clusters, Level, Overwrite, Store, output_flag, with_flags
from rsdask.cli.results import WHERE, ExactIds
from rsdask.inputs.options import ReadOptions
from rsdask.options import Resources
from rsdask.tree.describing.request import TABLE_OPTIONS, Request

Table = Annotated[
    str | None, output_flag("Instead of CSV on stdout: a .csv, .tsv or .parquet file, or FOLDER/ for Parquet parts.")
]


@with_flags(ReadOptions, only=TABLE_OPTIONS)
@with_flags(Resources, only=WHERE)
def dedupe(
    store: Store,
    within: Annotated[
        float | None, typer.Option(metavar="D", help="A distance in the metric's own unit; under cosine, 1 - cos.")
    ] = None,
    similarity: Annotated[
        float | None, typer.Option(metavar="S", help="Instead of --within: the least cosine, correlation or Jaccard.")
    ] = None,
    keep_by: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="The largest number or latest date stays; with COLUMN:min, the smallest."),
    ] = None,
    table: Annotated[
        str | None, typer.Option(metavar="FILE", help="Where that column is; by default the run's input.")
    ] = None,
    output: Table = None,
    exact_ids: ExactIds = False,
    overwrite: Overwrite = False,
    **keywords: Any,
) -> None:
    """Find near duplicates: "id,group,keep,kept_id", in input order.

    Each dropped row lies within D of the kept row that it names, and no two kept rows lie within D of each other.
    Earlier rows stay, unless --keep-by says otherwise.

    Examples:
      rsdask dedupe tree.zarr --similarity 0.95 -o duplicates.csv
      rsdask dedupe tree.zarr --within 0.05 --keep-by updated
      rsdask dedupe tree.zarr --within 0
    """
    from rsdask.api import open_store
    from rsdask.tree.duplicates import asked_distance, check_ranking
    from rsdask.tree.exports.curated import export_duplicates
    from rsdask.tree.exports.target import Destination

    check_ranking(keep_by, table)
    tree, request = open_store(store)._tree(), Request.of(keep_by, table, **keywords)
    distance = asked_distance(tree.options["metric"], within, similarity)
    export_duplicates(tree, Destination(output, exact_ids, overwrite), distance, request)


@with_flags(Resources, only=WHERE)
def sample(
    store: Store,
    rows: Annotated[int, typer.Option(metavar="N", help="How many distinct rows to draw.")],
    seed: Annotated[int, typer.Option(metavar="N", help="The same seed draws the same rows.")] = 0,
    level: Level = None,
    n_clusters: Clusters = None,
    output: Table = None,
    exact_ids: ExactIds = False,
    overwrite: Overwrite = False,
    **where: Any,
) -> None:
    """Draw rows evenly from all over the tree: "id,cluster".

    Each cluster of the cut gets an equal share, or all its rows if it has fewer, so rare topics are kept and
    large ones thinned. Without --level or --clusters, the suggested cut is used.

    Examples:
      rsdask sample tree.zarr --rows 10000 -o sample.csv
      rsdask sample tree.zarr --rows 500 --clusters 50 --seed 1
    """
    from rsdask.api import open_store
    from rsdask.tree.exports.curated import export_sample
    from rsdask.tree.exports.target import Destination

    cut = open_store(store)._tree().cut(level, n_clusters)
    export_sample(cut, Destination(output, exact_ids, overwrite), rows, seed, Resources(**where))
