"""What every command shares: its common flags, its messages, and how it ends."""

import contextlib
import logging
import os
import sys
import traceback
from collections.abc import Callable, Iterator
from inspect import Parameter, Signature, signature
from typing import TYPE_CHECKING, Any

import typer
from typer.core import TyperCommand

from rsdask.cli.flags import keyword
from rsdask.cli.messages import printable, show_messages
from rsdask.errors import RsdaskError, without_credentials
from rsdask.jobs.stopping import stop_on_signals
from rsdask.options import COUNT_OF_CLUSTERS

if TYPE_CHECKING:
    from rsdask.hierarchy import Hierarchy

log = logging.getLogger(__name__)

Command = Callable[..., None]

_COMMON_FLAGS = (
    Parameter("context", Parameter.KEYWORD_ONLY, annotation=typer.Context),
    keyword("quiet", bool, "Show only warnings and errors.", "--quiet", "-q"),
    keyword("debug", bool, "Show details, and a traceback on failure."),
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


def command(*groups: list[Parameter]) -> Callable[[Command], Command]:
    """Make a function a command. Of the flags in `groups`, those that the user set reach its `**keywords`."""
    flags = [one for group in groups for one in group]

    def decorate(function: Command) -> Command:
        def run(context: typer.Context, quiet: bool, debug: bool, **arguments: Any) -> None:
            unset = {one.name for one in flags if arguments[one.name] is one.default}
            with _reported(quiet, debug or context.find_root().params["debug"]), stop_on_signals():
                function(**{name: value for name, value in arguments.items() if name not in unset})
                sys.stdout.flush()

        own = [one for one in signature(function).parameters.values() if one.kind != one.VAR_KEYWORD]
        run.__name__, run.__doc__ = function.__name__, function.__doc__
        run.__signature__ = Signature([*own, *flags, *_COMMON_FLAGS])  # type: ignore[attr-defined]
        run.__annotations__ = {one.name: one.annotation for one in signature(run).parameters.values()}
        return run

    return decorate


@contextlib.contextmanager
def _reported(quiet: bool, debug: bool) -> Iterator[None]:
    """Turn whatever is raised into a message and an exit status."""
    with show_messages(logging.DEBUG if debug else logging.WARNING if quiet else logging.INFO):
        try:
            yield
        except (Exception, KeyboardInterrupt) as error:
            if debug:
                print(printable(without_credentials(traceback.format_exc())), end="", file=sys.stderr)
            _drop_unwritable_output()
            if not isinstance(error, BrokenPipeError):
                log.error("%s", explain(error))
            raise typer.Exit(error.exit_status if isinstance(error, RsdaskError) else 1) from None


def open_store(store: str) -> "Hierarchy":
    from rsdask import api

    return api.open_store(store)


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
