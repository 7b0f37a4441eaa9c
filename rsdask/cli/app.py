"""The table of commands."""

from typing import Annotated

import typer

from rsdask.cli import curating, inspecting, preparing, results, running, showing, updating
from rsdask.cli.command import SectionedCommand
from rsdask.version import __version__

COMMANDS = (
    running.run,
    inspecting.info,
    showing.show,
    results.labels,
    results.clusters,
    results.assign,
    results.index,
    updating.update,
    updating.changes,
    updating.name,
    curating.dedupe,
    curating.sample,
    curating.split,
    results.export,
    results.score,
    showing.report,
    running.plan,
    inspecting.verify,
    running.pipeline,
    preparing.init,
    preparing.warm,
)

_EXAMPLES = """\b
Examples:
  rsdask run vectors.npy tree.zarr
  rsdask info tree.zarr
  rsdask labels tree.zarr --clusters 10 -o labels.csv

Exit status: 0 done, 2 bad input or usage, 75 another run holds the store, 1 anything else.
"""

# Without rich, help starts sooner and no message is ever read as markup.
app = typer.Typer(
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    no_args_is_help=True,
    epilog=_EXAMPLES,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"rsdask {__version__}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
    debug: Annotated[bool, typer.Option("--debug", hidden=True)] = False,
) -> None:
    """Hierarchical clustering by reciprocal nearest neighbours, for data larger than memory."""


for function in COMMANDS:
    text, _, examples = (function.__doc__ or "").replace("\n    ", "\n").partition("\nExamples:\n")
    epilog = "\b\nExamples:\n" + examples if examples else None
    app.command(cls=SectionedCommand, help=text, epilog=epilog)(function)
