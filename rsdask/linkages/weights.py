"""From the kNN graph of the rows to the weighted graph of the first level's clusters.

Each shard's task weighs and sums its own edges. Only those that lead to another shard's clusters go anywhere else.
"""

from functools import partial

import numpy as np

from rsdask.core.graph import distinct, places_in, sum_rows
from rsdask.linkages.pieces import Outbox, Pieces
from rsdask.neighbours.graph import NeighbourGraph, Shard
from rsdask.neighbours.kept import KeptGraph
from rsdask.neighbours.lookup import look_up
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox, Sent
from rsdask.spaces.space import Space
from rsdask.store.arrays import Array, row_ranges
from rsdask.store.run import NEIGHBOURS, level_part

_FULL_WEIGHT = 2**16
_ROWS_AT_ONCE = 2**13
_MOST_DIMENSIONS = 1000.0


def weigh(space: Space, stage: str, k: int) -> Pieces:
    """A piece for each shard. Resumable; the kNN graph moves from scratch space into the run as it is read."""
    folder = space.session.scratch(stage) / "pieces"
    return Pieces(folder, space.session.once(stage, partial(_weigh_and_sum, space, k, stage)))


def _weigh_and_sum(space: Space, k: int, stage: str, work: str) -> list[int]:
    session = space.session
    sent = session.once(f"{work}/edges", partial(_send_edges, space, k, work))
    session.scratch("1/graph").remove()
    return Outbox.of(session, work, len(sent)).sum(session, work, sent, session.scratch(stage) / "pieces")


def _send_edges(space: Space, k: int, outbox_stage: str, work: str) -> list[Sent]:
    session, graph, counts = space.session, space.neighbours(1, k), space.copies().counts
    clusters = space.run.array(level_part(1), "parent")
    arrays = {"radius": graph.radius, "cluster": clusters, "owner": _owners(session, work, graph, clusters)}
    askers = [partial(graph.rows_of, at) for at in range(graph.n_shards)]
    found = look_up(session, work, askers, **arrays, **({} if counts is None else {"copies": counts}))
    outbox = Outbox.of(session, outbox_stage, graph.n_shards)
    kept = None
    if not (space.options.discard_graph or space.run.has_part(NEIGHBOURS)):
        kept = KeptGraph(space.run.part(NEIGHBOURS), graph.n_rows, graph.k, graph.n_shards, counts is not None)
    tasks = [(graph, at, inbox, outbox, kept, space.unit) for at, inbox in enumerate(found)]
    sent, n_lists, growth = zip(*session.map(f"{work}/weigh", _use_shard, tasks), strict=True)
    if kept is not None:
        kept.commit(session, work, graph, space.copies(), space.unit)
    space.run.update(dimension=_dimension(graph.k, sum(n_lists), sum(growth)))
    return list(sent)


def _use_shard(
    graph: NeighbourGraph, number: int, found: Inbox, outbox: Outbox, kept: KeptGraph | None, unit: float
) -> tuple[Sent, int, int]:
    """All that a run wants of a shard, so that it is read once."""
    held = [graph.shard(number)]
    if kept is not None:
        kept.save_shard(number, held[0], unit)
    growth = _growth(held[0].squared)
    return _weigh_shard(held.pop(), number, found, outbox), *growth


def _growth(squared: np.ndarray) -> tuple[int, int]:
    """The full lists, and the sum of log(last distance / middle one). In whole units, so that shards cannot matter."""
    middle, last = squared[:, max(0, squared.shape[1] // 2 - 1)], squared[:, -1]
    full = (middle > 0) & np.isfinite(last)
    logarithms = (np.log(last[full], dtype=float) - np.log(middle[full], dtype=float)).clip(0, 6) / 2
    return len(logarithms), int(np.rint(_FULL_WEIGHT * logarithms).sum())


def _dimension(k: int, n_lists: int, growth: int) -> float:
    """The likeliest intrinsic dimension, from the outer halves of the lists, which near copies do not disturb."""
    expected = n_lists * sum(1 / place for place in range(max(1, k // 2), k))
    return round(min(expected * _FULL_WEIGHT / growth, _MOST_DIMENSIONS), 2) if growth else _MOST_DIMENSIONS


def _owners(session: Session, stage: str, graph: NeighbourGraph, clusters: Array) -> Array:
    """For each row, the piece that owns its cluster: the shard of one of the cluster's rows."""
    owner_of, homes = np.zeros(session.run.level_record(1)["n_clusters"], np.int32), graph.home
    owners = Array.new(session.scratch(stage) / "owners", clusters.shape, np.int32, clusters.chunk_rows).create()
    spans = row_ranges(len(clusters), clusters.chunk_rows) if graph.n_shards > 1 else []
    with session.timing(f"{stage}/owners/lookup"):
        for own, home in homes.folder.overlapped(lambda span: (clusters.read(*span), homes.read(*span)), spans):
            np.maximum.at(owner_of, own, home)
        owners.write_chunks(owner_of[own] for own in clusters.chunks())
    return owners


def _weigh_shard(shard: Shard, number: int, found: Inbox, outbox: Outbox) -> Sent:
    """An edge weighs exp(-2 d² / (radius radius')), once for each pair of copies that its two rows can form."""
    ids, neighbours, squared = shard
    del shard
    rows, radius, clusters, owners = found.columns("row", "radius", "cluster", "owner")
    copies = found.columns("copies")[0] if "copies" in (found.record.names or ()) else None
    near, listed = places_in(rows, ids), (neighbours >= 0) & np.isfinite(squared)
    starts, far = np.append(0, np.cumsum(listed.sum(axis=1))), places_in(rows, neighbours[listed])
    nodes = distinct(clusters)
    labels, weights, loops = places_in(nodes, clusters), np.empty(len(far)), np.zeros(len(nodes))
    for first, last in row_ranges(len(ids), _ROWS_AT_ONCE):
        span, own = slice(starts[first], starts[last]), np.repeat(near[first:last], np.diff(starts[first : last + 1]))
        scaled = squared[first:last][listed[first:last]].clip(0) / radius[own]
        # Released trees were rounded so. Lengths beyond the range of float32 keep their digits.
        with np.errstate(over="ignore", under="ignore"):
            np.copyto(scaled, scaled.astype(np.float32), where=(scaled > 1e-37) & (scaled < 1e38))
        weight = np.maximum(np.rint(_FULL_WEIGHT * np.exp(-2 * scaled / radius[far[span]])), 1)
        weights[span] = weight if copies is None else weight * np.minimum(copies[own], copies[far[span]])
        inside = labels[own] == labels[far[span]]
        np.add.at(loops, labels[own[inside]], weights[span][inside])
    del neighbours, squared, listed
    starts, target, weights = sum_rows(starts, far, weights, labels[near], labels, len(nodes))
    source, looped = (
        np.repeat(np.arange(len(nodes), dtype=np.int32), np.diff(starts)),
        np.flatnonzero(loops).astype(np.int32),
    )
    source, target, weights = np.append(source, looped), np.append(target, looped), np.append(weights, loops[looped])
    owner_of = np.empty(len(nodes), np.int32)
    owner_of[labels] = owners
    return outbox.send_edges(number, nodes[source], nodes[target], weights, (owner_of[source], owner_of[target]))
