"""What every command shares: its common flags, its messages, and how it ends."""

import inspect
import logging
import os
import sys
import traceback
from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from rsdask.cli.flags import keyword
from rsdask.cli.messages import printable, show_messages
from rsdask.errors import RsdaskError, without_credentials
from rsdask.jobs.stopping import stop_on_signals
from rsdask.options import COUNT_OF_CLUSTERS

log = logging.getLogger(__name__)

_COMMON_FLAGS = (
    keyword("context", typer.Context, None),
    keyword("quiet", Annotated[bool, typer.Option("--quiet", "-q", help="Show only warnings and errors.")], False),
    keyword("debug", Annotated[bool, typer.Option("--debug", help="Show details, and a traceback on failure.")], False),
)


class SectionedCommand(TyperCommand):
    """Lists flags under headings, which plain help otherwise lacks, and tells a run where cuts are chosen."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, args)
        except Exception as error:  # typer keeps the class of an unknown flag private
            name = getattr(error, "option_name", "").lstrip("-").replace("-", "_")
            if self.name in ("run", "plan") and (COUNT_OF_CLUSTERS.fullmatch(name) or name == "level"):
                ctx.fail("A tree holds every cut, so choose one when you read it: rsdask labels STORE --clusters K")
            raise

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                heading = getattr(parameter, "rich_help_panel", None) or f"{parameter.param_type_name.title()}s"
                sections.setdefault(heading, []).append(record)
        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records, col_max=26)


def as_command(function: Callable[..., None]) -> Callable[..., None]:
    """Add the common flags to a function, and turn whatever it raises into a message and an exit status."""

    def command(context: typer.Context, quiet: bool, debug: bool, **arguments: Any) -> None:
        debug = debug or context.find_root().params["debug"]
        with show_messages(logging.DEBUG if debug else logging.WARNING if quiet else logging.INFO):
            try:
                with stop_on_signals():
                    function(**arguments)
                    sys.stdout.flush()
            except (typer.Exit, typer.BadParameter):
                raise
            except (Exception, KeyboardInterrupt) as error:
                if debug:
                    print(printable(without_credentials(traceback.format_exc())), end="", file=sys.stderr)
                _drop_unwritable_output()
                if not isinstance(error, BrokenPipeError):
                    log.error("%s", explain(error))
                raise typer.Exit(error.exit_status if isinstance(error, RsdaskError) else 1) from None

    own = inspect.signature(function).parameters.values()
    parameters = [*(parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in own), *_COMMON_FLAGS]
    command.__name__ = function.__name__
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command


def explain(error: BaseException) -> str:
    if isinstance(error, RsdaskError):
        return str(error)
    if isinstance(error, KeyboardInterrupt):
        return f"Stopped by {str(error) or 'Ctrl-C'}. Finished work is kept; the same command goes on from there."
    if isinstance(error, MemoryError):
        return "Out of memory. Free some, or give `rsdask run` a --memory that this machine can spare."
    if isinstance(error, OSError):
        place = f"{error.filename}: " if error.filename else ""
        return f"{place}{error.strerror or error}"
    return f"{type(error).__name__}: {error}. This is a fault in rsdask; run again with --debug to see where."


def _drop_unwritable_output() -> None:
    """Otherwise the interpreter tries again as it exits, and prints an error of its own."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
