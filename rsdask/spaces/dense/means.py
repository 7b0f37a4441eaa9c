"""Weighted means of groups of rows, out of core: roots and centroids."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from rsdask.core.level import id_dtype
from rsdask.core.scaling import Transform, unit_rows
from rsdask.core.totals import add_rows
from rsdask.core.ward import squared_distances
from rsdask.neighbours import sizing
from rsdask.neighbours.codec import Codec, CodedPart
from rsdask.neighbours.graph import NeighbourGraph
from rsdask.neighbours.nodes import Nodes, Part, Region, map_shares
from rsdask.neighbours.search import neighbour_graph
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox, Sent, Shuffle
from rsdask.store.arrays import Array, row_ranges, rows_per_chunk

_MEANS = "means"
_FEW_GROUPS, _ROWS_TO_POOL = 4, 128
# A rough centroid is the mean of this many of a group's rows, or of one in so many if that is fewer.
_SHOWN_ROWS, _SHOWN_SHARE = 512, 8


@dataclass(frozen=True)
class Groups:
    """labels : integer, one for each row. weights : bool or numeric, one for each row; rows of weight 0 stay put.

    in_any_order : the sums' last bits do not matter, as in an approximate tree.
    """

    labels: Array
    n_groups: int
    weights: Array | None = None
    in_any_order: bool = False


def are_few(n_groups: int, nodes: Nodes) -> bool:
    """Whether tasks would send less as the groups' means than as rows."""
    return _FEW_GROUPS * n_groups <= nodes.part_rows


def enough_parts(routed: Sequence[CodedPart], part_rows: int, groups: Groups, sizes: np.ndarray) -> list[CodedPart]:
    """As few of the parts as show roughly where each group lies. sizes : the groups' total weights."""
    wanted, chosen = np.minimum(sizes / _SHOWN_SHARE, _SHOWN_ROWS), []
    spans = row_ranges(len(groups.labels), part_rows * max(1, groups.labels.chunk_rows // part_rows))
    for start, stop in np.random.default_rng(0).permutation(spans).tolist():
        labels = groups.labels.read(start, stop)
        weights = np.ones(len(labels)) if groups.weights is None else groups.weights.read(start, stop)
        for low, high in row_ranges(len(labels), part_rows):
            found = np.bincount(labels[low:high], weights[low:high], groups.n_groups)
            if found[wanted > 0].any():
                wanted -= found
                chosen.append((start + low) // part_rows)
        if wanted.max() <= 0:
            break
    return [routed[at] for at in sorted(chosen)]


def group_means(
    session: Session,
    stage: str,
    nodes: Nodes,
    groups: Groups,
    routed: Sequence[CodedPart] | None = None,
    normalise: bool = False,
) -> Array:
    """Shape (n_groups, d), in scratch space under `stage`. Resumable.

    Each group is summed in row order, in float64, so the result does not depend on how the work is split.
    routed : the same nodes as an approximate search left them. The means are then no wider than the points.
    """
    session.once(stage, partial(_average, session, stage, nodes, groups, routed, normalise))
    return stored_means(session, stage)


def stored_means(session: Session, stage: str) -> Array:
    return Array.open(session.scratch(stage) / _MEANS)


def _average(
    session: Session,
    stage: str,
    nodes: Nodes,
    groups: Groups,
    routed: Sequence[CodedPart] | None,
    normalise: bool,
    work: str,
) -> None:
    width, step = nodes.n_features, sizing.range_rows(8 * nodes.n_features, session)
    dtype = np.result_type(nodes.dtype, np.float32) if routed else np.float64
    means = Array.new(
        session.scratch(stage) / _MEANS, (groups.n_groups, width), dtype, min(step, rows_per_chunk((width,)))
    )
    codec, region = routed[0].codec if routed else Codec.plain(nodes), nodes.region()
    if routed:
        region = Region(routed, nodes.n_searched, nodes.part_rows)
    pooling = (bool(routed) or groups.in_any_order) and are_few(groups.n_groups, nodes)
    sent_as = Codec(width, np.dtype(np.float64), Transform()) if pooling else codec
    columns = {"weight": np.float64, "group": id_dtype(groups.n_groups), "code": (np.uint8, (sent_as.n_bytes,))}
    shuffle = Shuffle.of(session.scratch(work) / "sent", -(-groups.n_groups // step), **columns)
    send, least_rows = (_send_means, _ROWS_TO_POOL * groups.n_groups) if pooling else (_send_rows, 0)
    [sent] = map_shares(session, f"{work}/collect", send, [region], [(groups, codec, step, shuffle)], least_rows)
    inboxes = enumerate(shuffle.deliver(session, work, sent))
    means.create()
    session.map(f"{work}/roots", _sum, [(inbox, sent_as, at * step, step, normalise, means) for at, inbox in inboxes])


def _grouped(parts: Sequence[Part], groups: Groups) -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
    """For each part: its name, and its rows' codes, groups and weights."""
    for part in parts:
        codes, ids = part.codes()
        if len(ids):
            span, places = (int(ids.min()), int(ids.max()) + 1), ids - ids.min()
            weight = np.ones(len(ids)) if groups.weights is None else groups.weights.read(*span)[places]
            yield part.name, codes, groups.labels.read(*span)[places], weight.astype(np.float64, copy=False)


def _send_rows(parts: Sequence[Part], groups: Groups, codec: Codec, step: int, shuffle: Shuffle) -> list[Sent]:
    return [
        shuffle.send(name, group[weight > 0] // step, np.flatnonzero(weight), group=group, code=codes, weight=weight)
        for name, codes, group, weight in _grouped(parts, groups)
    ]


def _send_means(parts: Sequence[Part], groups: Groups, codec: Codec, step: int, shuffle: Shuffle) -> list[Sent]:
    sums, totals = np.zeros((groups.n_groups, codec.n_features)), np.zeros(groups.n_groups)
    for _, codes, group, weight in _grouped(parts, groups):
        add_rows(codec.decode(codes), np.arange(len(codes)), group.astype(np.int64), weight, sums, totals)
    means, found = _divided(sums, totals).view(np.uint8), np.flatnonzero(totals)
    return [shuffle.send(parts[0].name, found // step, found, group=np.arange(len(means)), code=means, weight=totals)]


def _sum(inbox: Inbox, codec: Codec, start: int, step: int, normalise: bool, means: Array) -> None:
    count = min(step, len(means) - start)
    sums, totals = np.zeros((count, means.shape[1])), np.zeros(count)
    for batch in inbox.batches():
        groups = batch["group"].astype(np.int64) - start
        add_rows(codec.decode(batch["code"]), np.arange(len(batch)), groups, batch["weight"].copy(), sums, totals)
    means.write(start, unit_rows(_divided(sums, totals)) if normalise else _divided(sums, totals))


def _divided(sums: np.ndarray, totals: np.ndarray) -> np.ndarray:
    return np.divide(sums, np.where(totals > 0, totals, 1)[:, None], out=sums)


@dataclass(frozen=True)
class DenseCentroids:
    """The `Centroids` of dense rows."""

    means: Array

    def pooled(self, session: Session, stage: str, groups: np.ndarray, sizes: np.ndarray) -> "DenseCentroids":
        folder = session.scratch(stage)
        labels, weights = Array.save(folder / "groups", groups), Array.save(folder / "sizes", sizes)
        grouping = Groups(labels, int(groups.max()) + 1, weights)
        return DenseCentroids(group_means(session, stage, Nodes.of(session, self.means), grouping))

    def neighbours(self, session: Session, stage: str, k: int) -> NeighbourGraph:
        return neighbour_graph(session, stage, Nodes.of(session, self.means), k)

    def squared_distances(self) -> np.ndarray:
        points = self.means.read().astype(np.float64, copy=False)
        return squared_distances(points, points)
