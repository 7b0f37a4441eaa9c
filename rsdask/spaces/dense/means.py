"""Weighted means of groups of rows, out of core: roots and centroids."""

from functools import partial

import numpy as np

from rsdask.core.scaling import unit_rows
from rsdask.core.totals import add_rows
from rsdask.inputs.source import Rows
from rsdask.neighbours import sizing
from rsdask.neighbours.nodes import Nodes
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Parcel, Receipt, Shuffle
from rsdask.store.arrays import Array, rows_per_chunk

_MEANS = "means"


def group_means(
    session: Session,
    stage: str,
    rows: Rows,
    groups: Array,
    n_groups: int,
    weights: Array | None = None,
    normalise: bool = False,
) -> Array:
    """float64, shape (n_groups, d), in scratch space under `stage`. Resumable.

    groups : integer, one for each row. weights : bool or numeric, one for each row; rows of weight 0 are not moved.
    Each group is summed in row order, so the result does not depend on how the work is split.
    """
    session.once(stage, partial(_average, session, stage, rows, groups, n_groups, weights, normalise))
    return stored_means(session, stage)


def stored_means(session: Session, stage: str) -> Array:
    return Array.open(session.scratch(stage) / _MEANS)


def _average(
    session: Session,
    stage: str,
    rows: Rows,
    groups: Array,
    n_groups: int,
    weights: Array | None,
    normalise: bool,
    work: str,
) -> None:
    nodes = Nodes.of(session, rows)
    step = sizing.piece_rows(8 * nodes.n_features, session.budget.task_bytes, session.options)
    chunk_rows = min(step, rows_per_chunk((nodes.n_features,)))
    means = Array.new(session.scratch(stage) / _MEANS, (n_groups, nodes.n_features), np.float64, chunk_rows).create()
    # The "id" of a record is its group.
    shuffle = nodes.shuffle(session, work, -(-n_groups // step), weight=np.float64)
    tasks = [(rows, start, stop, groups, weights, step, shuffle) for start, stop in nodes.ranges()]
    parcels = shuffle.deliver(session, work, session.map(f"{work}/collect", _send, tasks))
    sums = [(parcel, at * step, min(step, n_groups - at * step), normalise, means) for at, parcel in enumerate(parcels)]
    session.map(f"{work}/roots", _sum, sums)


def _send(
    rows: Rows, start: int, stop: int, groups: Array, weights: Array | None, step: int, shuffle: Shuffle
) -> Receipt:
    group = groups.read(start, stop)
    weight = np.ones(stop - start) if weights is None else weights.read(start, stop)
    moved = np.flatnonzero(weight)
    return shuffle.send(start, group[moved] // step, moved, id=group, point=rows.read(start, stop), weight=weight)


def _sum(parcel: Parcel, start: int, count: int, normalise: bool, means: Array) -> None:
    sums, totals = np.zeros((count, means.shape[1])), np.zeros(count)
    for batch in parcel.batches():
        add_rows(
            batch["point"].copy(), np.arange(len(batch)), batch["id"] - start, batch["weight"].copy(), sums, totals
        )
    sums /= np.where(totals > 0, totals, 1)[:, None]
    means.write(start, unit_rows(sums) if normalise else sums)
