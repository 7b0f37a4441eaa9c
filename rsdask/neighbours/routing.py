"""Partitioning out of core: one task fits a partition to a sample, and workers send each row's code to its blocks."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from rsdask.neighbours import sizing
from rsdask.neighbours.codec import Codec
from rsdask.neighbours.engine import Engine
from rsdask.neighbours.nodes import Part, Region, map_shares
from rsdask.neighbours.sample import Known, Sample
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Sent, Shuffle
from rsdask.search.byte_products import byte_instructions
from rsdask.search.effort import Effort
from rsdask.search.frame import Frame
from rsdask.search.lists import as_points
from rsdask.search.partition import (
    MOST_BLOCKS,
    SAMPLE_ROWS_PER_CENTROID,
    Partition,
    centroid_count,
    fit_partition,
    visits_to,
)
from rsdask.search.routing import Router
from rsdask.store.arrays import Array
from rsdask.store.documents import Record
from rsdask.store.folder import Folder

# With more than MOST_BLOCKS blocks, rows are routed in two steps: to regions of this many blocks, then within each.
BLOCKS_A_REGION = 64


def first_step_rows(n_rows: int, block_rows: int) -> int:
    """The rows that the first step of routing aims to send to each place: a block, or a region of them."""
    return block_rows if n_rows <= MOST_BLOCKS * block_rows else BLOCKS_A_REGION * block_rows


def fitting_rows(n_rows: int, place_rows: int, row_bytes: int, effort: Effort, task_bytes: int) -> int:
    """The size of the sample that a partition is fitted to."""
    wanted = SAMPLE_ROWS_PER_CENTROID * centroid_count(n_rows, place_rows, effort)
    return sizing.sample_rows(wanted, row_bytes, task_bytes)


@dataclass(frozen=True)
class Routing:
    """One step. place_rows : the rows that each destination aims at. seeds : of its random choices."""

    engine: Engine
    codec: Codec
    n_ids: int
    place_rows: int
    effort: Effort
    seeds: tuple[int, ...]

    def coordinates(self, points: np.ndarray) -> np.ndarray:
        return points if self.engine.geometry is None else as_points(self.engine.geometry(points))


def route(
    session: Session,
    stage: str,
    folder: Folder,
    routing: Routing,
    regions: Sequence[Region],
    samples: Sequence[Sample],
    known: Sequence[Known],
) -> list[tuple[Shuffle, list[Sent], "StoredPartition"]]:
    """Partition each region, using up its sample. Returns its shuffle in `folder`, what parts sent, and the fit."""
    threads = session.executor.threads_per_task(len(regions))
    routers = [session.scratch(stage) / "routers" / at for at in range(len(regions))]
    sizes = [region.n_rows for region in regions]
    tasks = [(routing, threads, *task) for task in zip(sizes, samples, known, routers, strict=True)]
    fitted = session.map(f"{stage}/fit", _fit, tasks)
    for sample in samples:
        sample.inbox.folder.remove()
    columns = routing.codec.columns(routing.n_ids)
    shuffles = [Shuffle.of(folder / at, record["blocks"], **columns) for at, record in enumerate(fitted)]
    arguments = [
        (routing, StoredPartition(router, **record), shuffle)
        for router, record, shuffle in zip(routers, fitted, shuffles, strict=True)
    ]
    sent = map_shares(session, f"{stage}/partition", _route, regions, arguments)
    return list(zip(shuffles, sent, (stored for _, stored, _ in arguments), strict=True))


@dataclass(frozen=True)
class StoredPartition:
    """token : tells this fit from any other that was ever kept in the same folder. A lone block needs no fit."""

    folder: Folder
    token: str = ""
    blocks: int = 1
    cells: int = 0
    fan_out: int = 1
    misses: float = 0.0
    gain: float = 1.0
    angular: bool = False
    coded: bool = False


@lru_cache(maxsize=1)
def _load(stored: StoredPartition) -> Partition:
    """Cached, since the centroids can be half as large as the part that a task routes."""
    origin, centroids, blocks = (Array.open(stored.folder / name).read() for name in ("origin", "centroids", "blocks"))
    coded = stored.coded and bool(byte_instructions())
    router = Router(Frame(origin, stored.gain), centroids, stored.angular, coded)
    return Partition(router, blocks, stored.fan_out, stored.misses)


def _fit(routing: Routing, threads: int, n_rows: int, sample: Sample, known: Known, folder: Folder) -> Record:
    if n_rows <= routing.place_rows:
        return {"blocks": 1}
    pairs = known.pairs()
    points = routing.coordinates(np.concatenate([sample.load()[0], pairs.reshape(-1, pairs.shape[2])]))
    places = np.arange(len(sample), len(points)).reshape(pairs.shape[:2])
    rng = np.random.default_rng(routing.seeds)
    partition = fit_partition(
        points, np.arange(len(sample)), places, n_rows, routing.place_rows, routing.effort, rng, threads
    )
    router, n_blocks = partition.router, int(partition.block_of.max()) + 1
    arrays = {"origin": router.frame.origin, "centroids": router.centroids, "blocks": partition.block_of}
    for name, values in arrays.items():
        Array.save(folder / name, values)
    scoring = {"gain": router.frame.gain, "angular": router.angular, "coded": router.coded}
    found = {"blocks": n_blocks, "cells": router.n_cells, "fan_out": partition.fan_out, "misses": partition.misses}
    return scoring | found | {"token": uuid.uuid4().hex}


def _route(parts: Sequence[Part], routing: Routing, stored: StoredPartition, shuffle: Shuffle) -> list[Sent]:
    return [_route_part(part, routing, stored, shuffle) for part in parts]


def _route_part(part: Part, routing: Routing, stored: StoredPartition, shuffle: Shuffle) -> Sent:
    batch = part.read()
    if len(batch.ids) == 0:
        return []
    if stored.blocks == 1:
        rows, blocks, is_home, shares = visits_to(np.zeros((len(batch.ids), 1), np.int32))
    else:
        rows, blocks, is_home, shares = _load(stored).route(routing.coordinates(batch.points))
    if batch.is_home is not None and batch.shares is not None:
        is_home, shares = is_home & batch.is_home[rows], shares * batch.shares[rows]
    codes, ids = routing.codec.encode(batch), batch.ids
    del batch
    return shuffle.send(part.name, blocks, rows, id=ids, code=codes, each={"is_home": is_home, "share": shares})


def shared_effort(effort: Effort, spent_overlap: float = 1.0) -> Effort:
    """For either of two steps, which share the neighbours that may be lost and the overlap that is allowed."""
    most_overlap = effort.most_overlap**0.5 if spent_overlap == 1 else max(1.0, effort.most_overlap / spent_overlap)
    return replace(effort, block_misses=effort.block_misses / 2, most_overlap=most_overlap)
