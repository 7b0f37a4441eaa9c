"""Flags that several commands take. Those of a run are generated from the option classes."""

from dataclasses import Field
from inspect import Parameter
from typing import Annotated, Any, get_args

import typer

from rsdask.inputs.options import ReadOptions
from rsdask.options import Options, Resources, Shape, declared_options, flag
from rsdask.tree.describing.request import TABLE_OPTIONS

Store = Annotated[str, typer.Argument(metavar="STORE", help="The folder or URL that holds the hierarchy.")]
INPUT_HELP = "A file, folder, quoted glob or URL; - is standard input."
Input = Annotated[str, typer.Argument(metavar="INPUT", help=INPUT_HELP)]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Text = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="Take STORE for a table, and first cluster this column of it, into a store in the current folder.",
    ),
]


def output_flag(text: str) -> Any:
    return typer.Option("--output", "-o", metavar="FILE", help=text)


def keyword(name: str, kind: Any, text: str, *spellings: str, **settings: Any) -> Parameter:
    """A flag that is None, or as a switch False, unless it is given."""
    option = typer.Option(*(spellings or [flag(name)]), help=text, **settings)
    default, kind = (False, bool) if kind is bool else (None, kind | None)
    return Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, option])


def _declared(field: Field[Any], heading: str) -> Parameter:
    """The option classes check values themselves, so that every interface gives the same message."""
    text, choices = field.metadata["help"], field.metadata["choices"]
    if isinstance(field.default, bool):
        return keyword(field.name, bool, text, rich_help_panel=heading)
    if choices:
        text += f" One of {', '.join(choices)}."
    if field.default not in (None, ()):
        text += f" Default: {field.default}."
    kind: Any = list[str] if isinstance(field.default, tuple) else (*get_args(field.type), field.type)[0]
    metavar = field.metadata["metavar"] or {int: "N", float: "X"}.get(kind, "NAME")
    completion = (lambda: list(choices)) if choices else None
    return keyword(field.name, kind, text, metavar=metavar, rich_help_panel=heading, autocompletion=completion)


def flags_of(group: type, *only: str) -> list[Parameter]:
    heading = {
        Options: "The tree",
        ReadOptions: "Reading the input",
        Resources: "Where it runs",
        Shape: "Reshaping the clusters",
    }[group]
    return [_declared(field, heading) for field in declared_options(group) if not only or field.name in only]


RUN = flags_of(Options) + flags_of(ReadOptions) + flags_of(Resources)
WHERE = flags_of(Resources, "workers", "memory", "scheduler", "cluster")
READ_TABLE = flags_of(ReadOptions, *TABLE_OPTIONS)
CUT = [
    keyword("level", int, "Cut at this level; 1 is the finest.", metavar="L"),
    keyword("n_clusters", int, "Cut into exactly K clusters.", "--clusters", "-k", metavar="K"),
]
TABLE = [keyword("table", str, "Where the rows' other columns are; by default the run's input.", metavar="FILE")]
DESCRIBE = [
    keyword(
        "describe",
        list[str],
        "Name the clusters by this column of texts, categories or numbers; may be repeated. "
        "COLUMN:text, :category, :number or :image sets its kind.",
        metavar="COLUMN",
    ),
    *TABLE,
]
OVERWRITE = [keyword("overwrite", bool, "Replace an output file that rsdask did not write.")]
WRITE = [
    keyword("exact_ids", bool, "In CSV, leave an id as it is even if a spreadsheet would take it for a formula."),
    *OVERWRITE,
]
WITH_INPUT = [keyword("with_input", bool, "Write the input's own rows, with the answer beside them.")]
PARTITION = [
    keyword("partition_by", str, "As --with-input, into a folder for each cluster or split.", metavar="NAME"),
    *WITH_INPUT,
]
