"""Flags that several commands take. Those of a run are generated from the option classes."""

import inspect
from collections.abc import Callable
from dataclasses import Field
from typing import Annotated, Any, get_args

import typer

from rsdask.inputs.options import ReadOptions
from rsdask.options import Options, Resources, Shape, declared_options, flag

Store = Annotated[str, typer.Argument(metavar="STORE", help="The folder or URL that holds the hierarchy.")]
INPUT_HELP = "A file, folder, quoted glob or URL; - is standard input."
Input = Annotated[str, typer.Argument(metavar="INPUT", help=INPUT_HELP)]
Level = Annotated[int | None, typer.Option("--level", metavar="L", help="Cut at this level; 1 is the finest.")]
Clusters = Annotated[
    int | None,
    typer.Option("--clusters", "-k", metavar="K", help="Cut into exactly K clusters."),
]
Describe = Annotated[
    list[str] | None,
    typer.Option(
        "--describe",
        metavar="COLUMN",
        help="Name the clusters by this column of texts, categories or numbers; may be repeated. "
        "COLUMN:text, :category, :number or :image sets its kind.",
    ),
]
DescribingTable = Annotated[
    str | None,
    typer.Option("--table", metavar="FILE", help="Where the described columns are; by default the run's input."),
]
WithInput = Annotated[
    bool, typer.Option("--with-input", help="Write the input's own rows, with the answer beside them.")
]
PartitionBy = Annotated[
    str | None,
    typer.Option("--partition-by", metavar="NAME", help="As --with-input, into a folder for each cluster or split."),
]
RowsTable = Annotated[
    str | None, typer.Option("--table", metavar="FILE", help="Where the rows' columns are; by default the run's input.")
]
Text = Annotated[
    str | None,
    typer.Option(
        "--text",
        metavar="NAME",
        help="Take STORE for a table, and first cluster this column of it, into a store in the current folder.",
    ),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an output file that rsdask did not write.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]

_HEADINGS = {
    Options: "The tree",
    ReadOptions: "Reading the input",
    Resources: "Where it runs",
    Shape: "Reshaping the clusters",
}

Command = Callable[..., None]


def output_flag(text: str) -> Any:
    return typer.Option("--output", "-o", metavar="FILE", help=text)


def keyword(name: str, annotation: Any, default: Any) -> inspect.Parameter:
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def with_flags(*groups: type, only: tuple[str, ...] = ()) -> Callable[[Command], Command]:
    """Give a command a flag for each field of these classes. Those that the user set reach its `**keywords`."""
    flags = {field.name: _parameter(field, _HEADINGS[group]) for group in groups for field in declared_options(group)}
    flags = {name: flags[name] for name in only or flags}

    def decorate(function: Command) -> Command:
        def command(**arguments: Any) -> None:
            unset = {name for name in flags if arguments[name] is None or arguments[name] is False}
            function(**{name: value for name, value in arguments.items() if name not in unset})

        own = [given for given in inspect.signature(function).parameters.values() if given.kind != given.VAR_KEYWORD]
        command.__name__, command.__doc__ = function.__name__, function.__doc__
        command.__signature__ = inspect.Signature([*own, *flags.values()])  # type: ignore[attr-defined]
        return command

    return decorate


def _parameter(field: Field[Any], heading: str) -> inspect.Parameter:
    """The option classes check values themselves, so that every interface gives the same message."""
    text, choices = field.metadata["help"], field.metadata["choices"]
    if isinstance(field.default, bool):
        switch = typer.Option(flag(field.name), help=text, rich_help_panel=heading)
        return keyword(field.name, Annotated[bool, switch], False)
    if choices:
        text += f" One of {', '.join(choices)}."
    if field.default not in (None, ()):
        text += f" Default: {field.default}."
    kind: Any = list[str] if isinstance(field.default, tuple) else (*get_args(field.type), field.type)[0]
    option = typer.Option(
        flag(field.name),
        help=text,
        metavar=field.metadata["metavar"] or {int: "N", float: "X"}.get(kind, "NAME"),
        rich_help_panel=heading,
        autocompletion=(lambda: list(choices)) if choices else None,
    )
    return keyword(field.name, Annotated[kind | None, option], None)
