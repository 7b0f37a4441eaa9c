"""The one cut of a tree whose clusters have lasting numbers, and the names that users give them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from rsdask.errors import InputError
from rsdask.inputs.options import ReadOptions
from rsdask.options import Resources, Shape, whole_number
from rsdask.store.folder import Folder
from rsdask.store.lineage import Lineage
from rsdask.store.store import write_store
from rsdask.tree.stored import Cut, Tree


def asked_cut(level: int | None, n_clusters: int | None, shape: Shape | None = None) -> dict[str, Any]:
    """As `Lineage.cut`."""
    return {"level": level, "clusters": n_clusters} | (replace(shape, strength=False).given() if shape else {})


def followed_cut(tree: Tree, asked: dict[str, Any], resources: Resources) -> Cut:
    return _shaped(tree.cut(asked["level"], asked["clusters"]), Shape.split_from(asked)[0], resources, None)


def wanted_cut(
    tree: Tree, level: Any, n_clusters: Any, shape: Shape, resources: Resources, place: Folder | None = None
) -> Cut:
    """A query that names no cut and no reshaping gets the clusters that the tree follows, as they were published."""
    if tree.lineage and level is None and n_clusters is None and not replace(shape, strength=False).given():
        shape = replace(shape, **tree.lineage.shape)
    return _shaped(tree.cut(level, n_clusters), shape, resources, place)


def _shaped(cut: Cut, shape: Shape, resources: Resources, place: Folder | None) -> Cut:
    if not shape.given():
        return cut
    from rsdask.tree.shaping import shape_cut

    return shape_cut(cut, shape, resources, place)


def first_lineage(tree: Tree, asked: dict[str, Any], resources: Resources) -> Lineage:
    """The clusters keep the numbers that they have."""
    count = followed_cut(tree, asked, resources).n_clusters
    return Lineage(asked, tree.cut(asked["level"], asked["clusters"]).n_clusters, list(range(count)), count)


def lineage_of(tree: Tree, n_clusters: int | None) -> Lineage:
    """The tree's own. One that has none yet begins with this cut."""
    return tree.lineage or first_lineage(tree, asked_cut(None, n_clusters), Resources())


def is_published(tree: Tree) -> bool:
    version = tree.run.folder.parent.parent
    return version.parent.name == "versions" and version.has("manifest.json")


def commit_lineage(tree: Tree, change: Callable[[Tree], Lineage]) -> None:
    """Store `change(tree)` with a finished tree, of which it sees the state under the store's lease."""
    with write_store(tree.run.folder.parent) as writer:
        tree = tree.refreshed()
        change(tree).commit(writer.runs()[writer.runs().index(tree.run)])


def give_names(tree: Tree, names: Any, n_clusters: int | None) -> None:
    """names : by number, or a table of them. An empty name takes the user's own away."""
    tree.require_complete("naming a cluster")
    if tree.lineage is None and is_published(tree):
        raise InputError(
            f"{tree.store} was published by an earlier release, under other numbers than its exports have.",
            "Name the clusters in the pipeline's next version; --rebuild makes one now.",
        )
    names = names if isinstance(names, Mapping) else dict(_read_names(names))

    def renamed(tree: Tree) -> Lineage:
        lineage = lineage_of(tree, n_clusters)
        if n_clusters not in (None, lineage.n_clusters):
            raise InputError(
                f"Names belong to the cut that this tree follows, of {lineage.n_clusters:,} clusters.",
                "Leave out --clusters.",
            )
        given, known = dict(lineage.names), set(lineage.numbers)
        for cluster, name in names.items():
            if (number := whole_number("A cluster", cluster, 0)) not in known:
                raise InputError(f"There is no cluster {number}.", "`rsdask clusters` lists them.")
            if name is not None and not isinstance(name, str):
                raise InputError(f"The name of cluster {number} must be text, not {name!r}.")
            given[str(number)] = " ".join((name or "").split()).encode(errors="backslashreplace").decode()
        return replace(lineage, names={number: name for number, name in given.items() if name})

    commit_lineage(tree, renamed)


def _read_names(table: Any) -> Iterator[tuple[int | str, str]]:
    # Imported here, since every query for labels comes through this file.
    from rsdask.inputs.annotations import RunIds, open_annotations
    from rsdask.inputs.tables.cells import written_ids

    for part in open_annotations(table, ["cluster", "name"], ReadOptions(), RunIds()):
        for _, columns in part.pieces(2**24):
            cells = (written_ids(column, bool(part.table.delimiter)).to_pylist() for column in columns)
            for number, name in zip(*cells, strict=True):
                yield int(number) if number.strip().isdecimal() else number, name
