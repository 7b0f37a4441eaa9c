"""The commands that curate a data set from its tree."""

from typing import Annotated, Any

import typer

from rsdask.cli.flags import Clusters, Level, Store, output_flag, with_flags
from rsdask.cli.results import WHERE, ExactIds
from rsdask.options import Resources

Table = Annotated[
    str | None, output_flag("Instead of CSV on stdout: a .csv, .tsv or .parquet file, or FOLDER/ for Parquet parts.")
]


@with_flags(Resources, only=WHERE)
def dedupe(
    store: Store,
    within: Annotated[float, typer.Option(metavar="D", help="In the metric's own unit; under cosine, 1 - cos.")],
    output: Table = None,
    exact_ids: ExactIds = False,
    **where: Any,
) -> None:
    """Group near duplicates: "id,group,keep", in input order.

    Rows within D of each other are in one group, and so are chains of such rows. The first row of each is kept.

    Examples:
      rsdask dedupe tree.zarr --within 0.05 -o duplicates.csv
      rsdask dedupe tree.zarr --within 0
    """
    from rsdask.api import open_store
    from rsdask.tree.exports.curated import export_duplicates

    export_duplicates(open_store(store)._tree(), output, within, exact_ids, Resources(**where))


@with_flags(Resources, only=WHERE)
def sample(
    store: Store,
    rows: Annotated[int, typer.Option(metavar="N", help="How many distinct rows to draw.")],
    seed: Annotated[int, typer.Option(metavar="N", help="The same seed draws the same rows.")] = 0,
    level: Level = None,
    n_clusters: Clusters = None,
    output: Table = None,
    exact_ids: ExactIds = False,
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

    cut = open_store(store)._tree().cut(level, n_clusters)
    export_sample(cut, output, rows, seed, exact_ids, Resources(**where))
