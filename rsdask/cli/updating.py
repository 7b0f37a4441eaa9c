"""The commands that change a tree, and that say what changed."""

import json
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rsdask.cli.command import command, open_store
from rsdask.cli.flags import DESCRIBE, INPUT_HELP, WHERE, Json, Store, flags_of, keyword
from rsdask.cli.messages import printable, show_progress
from rsdask.errors import InputError
from rsdask.inputs.options import ReadOptions
from rsdask.options import Options

if TYPE_CHECKING:
    from rsdask.tree.stored import Tree

Followed = Annotated[
    int | None,
    typer.Option("--clusters", "-k", metavar="K", help="Follow the cut into K clusters, and not the suggested one."),
]


_AGAIN = [keyword("again", bool, "Without ids: add or delete once more, though this very update made the tree.")]


@command(_AGAIN, DESCRIBE, WHERE, flags_of(ReadOptions), flags_of(Options, "weight_column"))
def update(
    store: Store,
    new: Annotated[str | None, typer.Argument(metavar="[NEW]", help=INPUT_HELP)] = None,
    delete: Annotated[
        str | None, typer.Option(metavar="FILE", help="The ids to delete: one to a line, or a table's column of ids.")
    ] = None,
    rebuild: Annotated[
        bool, typer.Option("--rebuild", help="Search and cluster all rows anew; numbers and names carry over.")
    ] = False,
    n_clusters: Followed = None,
    as_json: Json = False,
    **keywords: Any,
) -> None:
    """Add, replace and delete rows. Clusters keep their numbers and names.

    NEW is read as the stored rows were. A row whose id is known replaces the old one. Prints what became of the
    clusters. If it is stopped, STORE still holds the old tree, and the same command finishes the update.

    Examples:
      rsdask update tree.zarr today.parquet --describe text
      rsdask update tree.zarr --delete withdrawn.txt
    """
    from rsdask.updates.updating import Change, update_tree

    tree, describe, table = open_store(store)._tree(), keywords.pop("describe", None), keywords.pop("table", None)
    with show_progress() as progress:
        result = update_tree(
            tree, Change.of(tree, new, delete, rebuild, n_clusters, describe, table, keywords), progress
        )
    if result.run != tree.run:
        _print_changes(result, as_json)
    elif as_json:
        print("null")


@command()
def changes(store: Store, as_json: Json = False) -> None:
    """Print the clusters that the last update bore, grew, split, merged or ended.

    Examples:
      rsdask changes tree.zarr
      rsdask changes results/latest/store --json
    """
    _print_changes(open_store(store)._tree(), as_json)


def _print_changes(tree: "Tree", as_json: bool) -> None:
    from rsdask.tree.changes import show_changes

    print(json.dumps(tree.changes, indent=2) if as_json else printable(repr(show_changes(tree))))


@command()
def name(
    store: Store,
    cluster: Annotated[int | None, typer.Argument(metavar="[CLUSTER]", help="A cluster's number.")] = None,
    text: Annotated[str | None, typer.Argument(metavar="[NAME]", help='Its name; "" takes yours away.')] = None,
    table: Annotated[
        str | None, typer.Option(metavar="FILE", help="Instead, a table with the columns cluster and name.")
    ] = None,
    n_clusters: Followed = None,
) -> None:
    """Give a cluster a name of your own, which updates keep.

    Examples:
      rsdask name tree.zarr 7 "Refunds"
      rsdask name tree.zarr --table names.csv
    """
    if (table is None) == (cluster is None) or (cluster is None) != (text is None):
        raise InputError("Give a cluster's number and its name, or --table.")
    open_store(store).name(table or {cluster: text}, n_clusters)
