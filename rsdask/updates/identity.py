"""How the numbers and names of clusters pass from one version of a tree to the next, and what changed on the way."""

import contextlib
import logging
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rsdask.errors import RsdaskError
from rsdask.neighbours.kept import KeptGraph
from rsdask.options import Resources
from rsdask.spaces.queries import Tally
from rsdask.store.lineage import CHANGES, Lineage
from rsdask.tree.describing.naming import automatic_names
from rsdask.tree.describing.request import Request
from rsdask.tree.following import followed_cut
from rsdask.tree.labels import UNLABELLED
from rsdask.tree.stored import Cut, Tree
from rsdask.tree.succession import Overlap, carry_numbers
from rsdask.tree.summaries import summarise

log = logging.getLogger(__name__)

# A cluster is reported once it has grown by this share in one update, beyond what the whole tree has.
_GROWTH = 0.1
# A cluster is named anew once this share of its rows has come or gone.
_TURNOVER = 0.5
# A cluster whose rows survive at under this share of the usual rate ends; what is left of it merges with nothing.
_REMNANT = 0.25


@dataclass(frozen=True)
class Earlier:
    """The version that a new one follows. `lineage` need not be stored with the tree."""

    tree: Tree
    lineage: Lineage

    def unshaped_cut(self) -> Cut:
        return self.tree.cut(n_clusters=self.lineage.n_clusters)


def follow(earlier: Earlier, tree: Tree, asked: dict[str, Any], request: Request, places: np.ndarray) -> Lineage:
    """The new tree's lineage. places : for each row, the earlier one that it is or replaces, or -1."""
    before = earlier.lineage
    old = followed_cut(earlier.tree, before.cut | {"level": None, "clusters": before.n_clusters}, request.resources)
    new, old_labels = followed_cut(tree, asked, request.resources), old.of_range(0, earlier.tree.n_rows)
    old_sizes = np.bincount(old_labels[old_labels >= 0], minlength=old.n_clusters)
    overlap = Overlap.of(np.where(places < 0, UNLABELLED, old_labels[places]), new.of_range(0, tree.n_rows))
    numbers, next_number = carry_numbers(overlap, np.array(before.numbers), before.next_number)
    heirs, sources = defaultdict(list), defaultdict(list)
    surviving = np.bincount(overlap.old, overlap.counts, old.n_clusters)
    is_remnant = surviving * old_sizes.sum() < _REMNANT * old_sizes * overlap.n_shared
    for source, heir in overlap.flows():
        if not (is_remnant[source] and numbers[heir] in sources and numbers[heir] != before.numbers[source]):
            heirs[before.numbers[source]].append(numbers[heir])
            sources[numbers[heir]].append(before.numbers[source])
    sizes = dict(zip(numbers, overlap.sizes.tolist(), strict=True))
    were = dict(zip(before.numbers, old_sizes.tolist(), strict=True))
    weighs = dict(zip(numbers, new.sizes().tolist(), strict=True))
    weighed = dict(zip(before.numbers, old.sizes().tolist(), strict=True))
    usual = max(1, tree.weights.total / earlier.tree.weights.total) * (1 + _GROWTH)
    split = {source: into for source, into in heirs.items() if len(into) > 1}
    merged = {heir: among for heir, among in sources.items() if len(among) > 1}
    remade = {*merged, *(heir for into in split.values() for heir in into)}
    found = {
        "born": [one for one in numbers if one not in sources],
        "grew": [
            one for one in numbers if one in were and one not in remade and weighs[one] > usual * weighed[one] + 2
        ],
        "split": list(split),
        "merged": list(merged),
        "ended": [one for one in before.numbers if one not in heirs],
    }

    # A cluster whose own number had no name takes that of the largest one that it absorbed.
    names = {}
    for heir in numbers:
        own = [heir, *(source for source in sources.get(heir, ()) if source not in sizes and heirs[source][0] == heir)]
        if name := next(filter(None, (before.names.get(str(one)) for one in own)), None):
            names[str(heir)] = name
    if request.described != before.described or not before.automatic:
        with contextlib.suppress(RsdaskError):  # the earlier rows or their table may be gone
            before = named(before, old, request)
    stayed = overlap.stayed(before.numbers, numbers)
    automatic: dict[str, tuple[str, float]] = {}
    for number in set(numbers) - remade:
        if kept := before.automatic.get(str(number)):
            turnover = kept[1] + (sizes[number] + were[number] - 2 * stayed.get(number, 0)) / were[number]
            automatic |= {str(number): (kept[0], turnover)} if turnover < _TURNOVER else {}
    count = tree.cut(asked["level"], asked["clusters"]).n_clusters
    lineage = Lineage(asked, count, numbers, next_number, names, automatic, before.described)
    lineage = named(with_plain_numbers(lineage, new), new, request)

    shown = before.shown_names([]) | dict.fromkeys(numbers) | lineage.shown_names([])
    central = _central_ids(new, numbers, {*found["born"], *found["grew"], *remade}, request.resources)

    def entry(number: int) -> dict[str, Any]:
        about = {"cluster": number, "name": shown.get(number), "size": weighs.get(number, 0)}
        return about | {"earlier_size": weighed.get(number, 0), "central_id": central.get(number)}

    entries = {kind: sorted(map(entry, found[kind]), key=_importance) for kind in CHANGES}
    for one in entries["split"]:
        one |= {"from": one["cluster"], "into": split[one["cluster"]], "parts": list(map(entry, split[one["cluster"]]))}
    for one in entries["merged"]:
        among = merged[one["cluster"]]
        one |= {"from": among, "into": one["cluster"], "parts": list(map(entry, among))}
    n_moved = overlap.n_shared - sum(stayed.values())
    log.info("Clusters: %s", ", ".join(f"{len(entries[kind]):,} {kind}" for kind in CHANGES))
    return replace(lineage, changes={"carried": len(sizes.keys() & were.keys()), "n_moved": n_moved} | entries)


def _importance(entry: dict[str, Any]) -> tuple[int, int]:
    return -abs(entry["size"] - entry["earlier_size"]), entry["cluster"]


def with_plain_numbers(lineage: Lineage, cut: Cut) -> Lineage:
    """If the followed `cut` is reshaped, each cluster of the plain one takes the number of that which it mostly is."""
    if not lineage.shape:
        return lineage
    plain = cut.tree.cut(n_clusters=lineage.n_clusters)
    overlap = Overlap.of(*(one.of_range(0, cut.tree.n_rows) for one in (cut, plain)))
    return replace(lineage, plain_numbers=carry_numbers(overlap, np.array(lineage.numbers), lineage.next_number)[0])


def named(lineage: Lineage, cut: Cut, request: Request) -> Lineage:
    """With an automatic name for each cluster that lacks one from the request's columns, if any can be made."""
    if request.described and request.described != lineage.described:
        lineage = replace(lineage, automatic={}, described=request.described)
    if request.described != lineage.described or len(lineage.automatic) == len(lineage.numbers):
        return lineage
    names = zip(lineage.numbers, automatic_names(cut, request), strict=False)
    return replace(lineage, automatic={str(number): (name, 0.0) for number, name in names if name} | lineage.automatic)


def _central_ids(cut: Cut, numbers: list[int], wanted: set[int], resources: Resources) -> dict[int, str]:
    if not len(clusters := np.flatnonzero(np.isin(numbers, list(wanted)))):
        return {}
    tree, chosen = cut.tree, cut.only(clusters)
    if (graph := KeptGraph.open(tree.run)) is None:
        positions = summarise(chosen, resources).representatives
    else:
        # The row whose neighbours lie closest, which takes no pass over the vectors. Later copies have none.
        labels, radii = chosen.of_range(0, tree.n_rows), graph.array("radius").read()
        tally, rows = Tally(len(clusters)), np.flatnonzero(labels >= 0)
        tally.offer(labels[rows], rows, np.where(graph.home.read() < 0, np.finfo(np.float32).max, radii)[rows])
        positions = tree.positions(tally.rows)
    ids = tree.ids_of(positions)
    return {numbers[cluster]: str(one) for cluster, one in zip(clusters, ids.to_pylist(), strict=True)}
