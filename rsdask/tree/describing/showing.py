"""The named top of a tree, and one row's place in it: as text for a terminal, and as HTML for a notebook."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from html import escape
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc

from rsdask.errors import InputError
from rsdask.inputs.arrow_arrays import to_mask
from rsdask.store.arrays import row_ranges
from rsdask.store.weights import size_text
from rsdask.tree.describing.columns import read_columns
from rsdask.tree.describing.describers import one_line
from rsdask.tree.describing.naming import Description, shown_clusters
from rsdask.tree.describing.nearby import nearby_rows
from rsdask.tree.describing.request import Request
from rsdask.tree.labels import numbered
from rsdask.tree.overview import suggested_cuts
from rsdask.tree.stored import BATCH_ROWS, Cut, Tree
from rsdask.tree.walking import path_of

_MOST_UNASKED = 100
_NEIGHBOURS = 10
_LONGEST_ID, _LONGEST_CELL = 60, 100


class Section(NamedTuple):
    """A table whose last column is text, and whose others are aligned to the right."""

    title: str
    headings: list[str]
    lines: list[list[str]]


@dataclass(frozen=True)
class Shown:
    """What `Hierarchy.show` returns: print it, or leave it last in a notebook's cell."""

    sections: list[Section]

    def __repr__(self) -> str:
        parts = []
        for title, headings, lines in self.sections:
            table = [headings, *lines] if lines else []
            widths = [max(map(len, column)) for column in zip(*table, strict=True)][:-1]
            aligned = ("  ".join([*map(str.rjust, line, widths), line[-1]]).rstrip() for line in table)
            parts.append("\n".join([title, *aligned]))
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        # Notebooks typeset what lies between dollar signs, except in <pre>.
        return f'<pre style="line-height: 1.25; max-height: 40em; overflow: auto">{escape(repr(self))}</pre>'


def show_tree(tree: Tree, request: Request, level: int | None = None, n_clusters: int | None = None) -> Shown:
    count, suggested = shown_clusters(tree, level, n_clusters, _MOST_UNASKED), suggested_cuts(tree.run.record())
    description = Description.of(tree, request, count)
    outline = description.sample.outline
    shown = numbered(np.arange(count), (tree.cut(level) if level else tree.cut(n_clusters=count)).numbers)
    numbers = dict(zip(outline.clusters(count).tolist(), map(str, shown), strict=True))

    def branches(parent: int, indent: str) -> Iterator[list[str]]:
        children = outline.branches(parent, count) if count > 1 else np.array([parent])
        for node, span in zip(children.tolist(), description.sample.spans(children), strict=True):
            size, (twig, below) = outline.sizes[node], ("└─ ", "   ") if node == children[-1] else ("├─ ", "│  ")
            share, name = f"{size / tree.weights.total:.1%}", description.name(span)
            yield [numbers.get(node, ""), size_text(size), share, indent + twig + name]
            if node not in numbers:
                yield from branches(node, indent + below)

    title = f"{_name(tree)}: {_counted(tree.n_rows, tree.row_noun)} in {_counted(count, 'cluster')}"
    title += f" (suggested: {', '.join(f'{one:,}' for one in suggested)})" * bool(suggested)
    title += "\nThe data shows no clear structure." * (tree.run.record().get("has_structure") is False)
    headings = ["cluster", f"{tree.row_noun}s", "share", "name"]
    return Shown([Section(title, headings, list(branches(outline.root, "")))])


def show_row(tree: Tree, request: Request, name: Any, level: int | None = None, n_clusters: int | None = None) -> Shown:
    """name : the row's id, or its number if there are no ids."""
    tree.require_complete("naming its clusters")
    chosen, (position, *repeats) = tree.cut(level, n_clusters), _positions_of(tree, str(name))
    title = f"{one_line(str(name), _LONGEST_ID)} is {tree.row_noun} {position:,} of {_name(tree)}"
    title += f", the first of {len(repeats) + 1:,} with this id" * bool(repeats)
    if position in tree.dropped:
        return Shown([Section(f"{title}. It was dropped for missing values, and is in no cluster.", [], [])])
    row = position - int(np.searchsorted(tree.dropped, position))
    description, nearby = Description.of(tree, request), nearby_rows(tree, row, _NEIGHBOURS, request.resources)
    rows = np.concatenate([[row], nearby.rows]).astype(np.int64)
    ids = [one_line(str(one), _LONGEST_ID) for one in tree.ids_of(tree.positions(rows)).to_pylist()]
    own, *cells = _cells(description, request, rows)
    clusters = numbered(chosen.of_rows(rows[1:]), chosen.numbers)
    lines = [
        ["" if np.isnan(value) else f"{value:.4g}", str(cluster), f"{other}  {text}"]
        for value, cluster, other, text in zip(nearby.values, clusters, ids[1:], cells, strict=True)
    ]
    path = list(_path(description, row, position, chosen))
    steps = Section("Path", ["level", "clusters", "cluster", f"{tree.row_noun}s", "name"], path)
    near = Section(f"{nearby.title}; their clusters among {chosen.n_clusters:,}", [nearby.unit, "cluster", "id"], lines)
    return Shown([Section(f"{title}\n{own}".rstrip(), [], []), steps, near])


def _path(description: Description, row: int, position: int, chosen: Cut) -> Iterator[list[str]]:
    """From the top down: each level, and the chosen cut. Clusters finer than a sample's leaves have no name."""
    sample, tree = description.sample, chosen.tree
    steps = {count: (str(at + 1), one) for at, (count, one) in enumerate(zip(tree.counts, path_of(tree, position)))}  # noqa: B905
    steps.setdefault(chosen.n_clusters, ("", int(chosen.of_rows(np.array([row]))[0])))
    for count, (level, cluster) in sorted(steps.items()):
        if count <= sample.outline.n_leaves:
            node = sample.outline.clusters(count)[[cluster]]
            size, name = sample.outline.sizes[node[0]], description.name(*sample.spans(node))
        else:
            size, name = tree.cut(n_clusters=count).sizes()[cluster], ""
        shown = chosen.numbers[cluster] if count == chosen.n_clusters and chosen.numbers is not None else cluster
        yield [level, f"{count:,}", str(shown), size_text(size), name]


def _cells(description: Description, request: Request, rows: np.ndarray) -> list[str]:
    sample, columns = description.sample, description.columns
    if len(others := np.setdiff1d(rows, sample.rows)):
        sample = replace(sample, rows=np.concatenate([sample.rows, others]))
        columns = read_columns(sample, request)
    places = [int(np.flatnonzero(sample.rows == row)[0]) for row in rows]
    return [" · ".join(one_line(one.cells[at], _LONGEST_CELL) for one in columns if one.cells[at]) for at in places]


def _positions_of(tree: Tree, name: str) -> list[int]:
    last = tree.names.n_input_rows - 1
    if not tree.names.has_ids:
        if not name.isdecimal() or int(name) > last:
            raise InputError(f"There is no row {name!r}.", f"The run had no ids, so give a number from 0 to {last:,}.")
        return [int(name)]
    wanted = name.encode(errors="backslashreplace").decode()
    spans = row_ranges(last + 1, BATCH_ROWS)
    masks = ((start, to_mask(pc.equal(tree.names.ids(start, stop), wanted))) for start, stop in spans)
    if found := [start + at for start, mask in masks for at in np.flatnonzero(mask).tolist()]:
        return found
    raise InputError(f"No {tree.row_noun} has the id {name!r}.", f"The first id is {tree.ids(0, 1)[0].as_py()!r}.")


def _name(tree: Tree) -> str:
    return one_line(tree.source["name"].rstrip("/").rpartition("/")[2], 200)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
