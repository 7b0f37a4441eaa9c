"""What became of the clusters in the last update, for people."""

from collections.abc import Iterator
from typing import Any

from rsdask.store.lineage import CHANGES
from rsdask.store.weights import size_text
from rsdask.tree.describing.describers import one_line
from rsdask.tree.describing.showing import Section, Shown
from rsdask.tree.stored import Tree

_MOST_PRINTED, _LONGEST_ID = 15, 40
HEADINGS = ["change", "cluster", "before", "now", "central row", "name"]


def change_lines(changes: dict[str, Any], most: int) -> Iterator[list[str]]:
    """Up to `most` clusters for each kind of change. The parts of a split or a merge follow it."""
    for kind in CHANGES:
        for entry in changes[kind][:most]:
            yield _line(kind, entry)
            others = (part for part in entry.get("parts", ()) if part["cluster"] != entry["cluster"])
            yield from (_line("into" if kind == "split" else "from", part) for part in others)
        if len(changes[kind]) > most:
            yield [kind, "", "", "", "", f"and {len(changes[kind]) - most:,} more"]


def _line(kind: str, entry: dict[str, Any]) -> list[str]:
    sizes = (size_text(entry[key]) for key in ("earlier_size", "size"))
    return [kind, str(entry["cluster"]), *sizes, one_line(entry["central_id"] or "", _LONGEST_ID), entry["name"] or ""]


def headline(changes: dict[str, Any], noun: str) -> str:
    counts = ", ".join(f"{len(changes[kind]):,} {kind}" for kind in CHANGES if changes[kind]) or "none changed"
    return f"Clusters since the last version: {counts}. Earlier {noun}s in another cluster: {changes['n_moved']:,}."


def show_changes(tree: Tree) -> Shown:
    if not (changes := tree.changes):
        return Shown([Section("This tree has not been updated.", [], [])])
    return Shown([Section(headline(changes, tree.row_noun), HEADINGS, list(change_lines(changes, _MOST_PRINTED)))])
