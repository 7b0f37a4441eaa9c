"""The commands that show what the clusters are."""

import logging
from typing import Annotated, Any

import typer

from rsdask.cli.flags import Clusters, Describe, DescribingTable, Level, Overwrite, Store, Text, output_flag, with_flags
from rsdask.cli.messages import printable
from rsdask.cli.running import store_of_texts
from rsdask.inputs.options import ReadOptions
from rsdask.options import Resources
from rsdask.tree.describing.request import TABLE_OPTIONS

log = logging.getLogger(__name__)

_PLAIN_TWIGS = str.maketrans("├└─│·…", "|`-|-~")


@with_flags(ReadOptions, Resources, only=(*TABLE_OPTIONS, "memory"))
def show(
    store: Store,
    row: Annotated[str | None, typer.Argument(metavar="[ID]", help="A row's id; its number if there are none.")] = None,
    level: Level = None,
    n_clusters: Clusters = None,
    describe: Describe = None,
    table: DescribingTable = None,
    **keywords: Any,
) -> None:
    """Print the named top of the tree, or a row's path and neighbours.

    Examples:
      rsdask show tree.zarr --describe text
      rsdask show tree.zarr --clusters 30 --describe species --table notes.csv
      rsdask show tree.zarr image-0042
    """
    from rsdask.api import open_store

    text = repr(open_store(store).show(row, level, n_clusters, describe=describe, table=table, **keywords))
    print(printable(text if printable("├") == "├" else text.translate(_PLAIN_TWIGS)))


@with_flags(ReadOptions, Resources, only=(*TABLE_OPTIONS, "memory"))
def report(
    store: Store,
    output: Annotated[str, output_flag("The .html file to write.")] = "report.html",
    level: Level = None,
    n_clusters: Clusters = None,
    describe: Describe = None,
    table: DescribingTable = None,
    text: Text = None,
    overwrite: Overwrite = False,
    **keywords: Any,
) -> None:
    """Write an explorer of the tree: one HTML file that works offline.

    It opens at the given cut, or the suggested one. It holds the texts and pictures of the described columns.

    Examples:
      rsdask report tree.zarr -o report.html
      rsdask report tickets.csv --text body
      rsdask report tree.zarr --clusters 50 --describe text --describe date
    """
    from rsdask.api import open_store
    from rsdask.report.page import write_report

    store = store if text is None else store_of_texts(store, text, overwrite, keywords)
    write_report(
        open_store(store),
        output,
        level=level,
        n_clusters=n_clusters,
        describe=describe,
        table=table,
        overwrite=overwrite,
        **keywords,
    )
    log.info("Wrote %s; open it in a browser", output)
