"""The commands that show what the clusters are."""

import logging
from typing import Annotated, Any

import typer

from rsdask.cli.command import command, open_store
from rsdask.cli.flags import CUT, DESCRIBE, OVERWRITE, READ_TABLE, Store, Text, flags_of, output_flag
from rsdask.cli.messages import printable
from rsdask.cli.running import store_of_texts
from rsdask.options import Resources
from rsdask.tree.describing.request import TABLE_OPTIONS

log = logging.getLogger(__name__)

_PLAIN_TWIGS = str.maketrans("├└─│·…", "|`-|-~")


@command(CUT, DESCRIBE, READ_TABLE, flags_of(Resources, "memory"))
def show(
    store: Store,
    row: Annotated[str | None, typer.Argument(metavar="[ID]", help="A row's id; its number if there are none.")] = None,
    **keywords: Any,
) -> None:
    """Print the named top of the tree, or a row's path and neighbours.

    Examples:
      rsdask show tree.zarr --describe text
      rsdask show tree.zarr --clusters 30 --describe species --table notes.csv
      rsdask show tree.zarr image-0042
    """
    text = repr(open_store(store).show(row, **keywords))
    print(printable(text if printable("├") == "├" else text.translate(_PLAIN_TWIGS)))


@command(CUT, DESCRIBE, OVERWRITE, READ_TABLE, flags_of(Resources, "memory"))
def report(
    store: Store,
    output: Annotated[str, output_flag("The .html file to write.")] = "report.html",
    text: Text = None,
    **keywords: Any,
) -> None:
    """Write an explorer of the tree: one HTML file that works offline.

    It opens at the given cut, or the suggested one. It holds the texts and pictures of the described columns.

    Examples:
      rsdask report tree.zarr -o report.html
      rsdask report tickets.csv --text body
      rsdask report tree.zarr --clusters 50 --describe text --describe date
    """
    from rsdask.report.page import write_report

    if text is not None:
        reading = {name: value for name, value in keywords.items() if name in (*TABLE_OPTIONS, "memory")}
        store = store_of_texts(store, text, keywords.get("overwrite", False), reading)
    write_report(open_store(store), output, **keywords)
    log.info("Wrote %s; open it in a browser", output)
