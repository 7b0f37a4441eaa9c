"""Builds the inverted file that `index` describes, on the workers, in two passes over the rows.

sample ─> fit the regions ─> route the rows ─ shuffle ─> write each shard ─> calibrate

Some sampled rows are held out of every fit, so that they stand for new rows. Each shard notes its nearest row to them.
Half of them then set how widely each effort probes, and the other half measure its recall.
"""

import math
from dataclasses import dataclass

import numpy as np

from rsdask.core.copies import first_copies, hash_rows
from rsdask.inputs.source import Rows
from rsdask.neighbours.nodes import Nodes
from rsdask.neighbours.sample import Sample, Sampler, draw_samples
from rsdask.options import EFFORTS
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import FAN_OUT, Inbox, Sent, Shuffle
from rsdask.search.effort import EFFORT, Effort
from rsdask.search.lists import as_points, empty_lists
from rsdask.search.residuals import encode_residuals, squared_distances
from rsdask.search.routing import enough_for, fit_router
from rsdask.search.tiles import search_between
from rsdask.spaces.dense.index import CELL_ROWS, CENTROIDS, PIECES, SHARDS, Index, Layout, seals
from rsdask.spaces.queries import Limits
from rsdask.store.arrays import Array, row_ranges
from rsdask.store.documents import Record
from rsdask.store.folder import Folder
from rsdask.store.index import INDEX, checksums_of

HELD_OUT_ROWS = 2000

# With fewer held-out rows than this, the index is so small that every cell is probed.
_FEWEST_HELD_OUT = 200
# With a second region for each row, the same recall takes a fraction of the probes.
_HOMES = 2
_SAMPLE_ROWS_PER_CENTROID = 24
# Regions must far outnumber the data's clusters, or the centroids of mixed ones are near to every row.
_ENOUGH_REGIONS = 4096
_SMALL_SHARD_ROWS = 2**14
_PAIRS_PER_REGION = 500
_FEWEST_PROBES = 4
# Of the misses that an effort allows, the share that may be lost by looking in too few regions.
_REGION_MISSES = 1 / 3


@dataclass(frozen=True)
class _Plan:
    """work : where the held-out rows and each shard's answers to them lie."""

    layout: Layout
    work: Folder
    seed: int

    def held_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Their points and their rows."""
        return as_points(Array.open(self.work / "points").read()), Array.open(self.work / "rows").read()


def most_shard_rows(rows: Rows, task_bytes: int) -> int:
    """A row is held as received, as fitted, sorted, and as a code."""
    return max(CELL_ROWS, task_bytes // 2 // (rows.shape[1] * (3 * rows.dtype.itemsize + 2) + 160))


def write_index(session: Session, stage: str, rows: Rows) -> Record:
    """Write the arrays, and return the entries for the index's record. Resumable."""
    nodes, task_bytes, seed = Nodes.of(session, rows), session.budget.task_bytes, session.options.seed
    layout = Layout(session.run.part(INDEX), tuple(rows.shape), rows.dtype, nodes.part_rows)
    plan = _Plan(layout, session.scratch(stage), seed)
    shard_rows = most_shard_rows(rows, task_bytes)
    # Up to FAN_OUT destinations, the shuffle takes one round.
    n_codes = _HOMES * nodes.n_rows
    n_parts = max(1, min(n_codes // _SMALL_SHARD_ROWS, FAN_OUT), 2 * n_codes // shard_rows)
    n_regions = max(_HOMES * n_parts, min(2 * math.isqrt(nodes.n_rows), nodes.n_rows // CELL_ROWS, _ENOUGH_REGIONS))

    def fit(work: str) -> None:
        count = min(n_regions * _SAMPLE_ROWS_PER_CENTROID + HELD_OUT_ROWS, shard_rows)
        point = (nodes.dtype, (nodes.n_features,))
        sampler = Sampler.of(session.scratch(work) / "drawn", count, nodes.n_rows, point, seed)
        [[sample]] = draw_samples(session, work, [nodes.region()], [[sampler]])
        threads = session.executor.threads_per_task(1)
        session.map(f"{work}/regions", _fit_regions, [(plan, sample, n_regions, n_parts, threads)])

    def fill(work: str) -> list[tuple[int, list[list[int]]]]:
        shuffle = nodes.shuffle(session, work, n_parts, region=np.int32)
        sent = session.map(f"{work}/route", _route, [(plan, rows, *span, shuffle) for span in nodes.ranges()])
        parts = [
            (inbox, span)
            for inbox in shuffle.deliver(session, work, sent)
            if len(inbox)
            for span in row_ranges(len(inbox), math.ceil(len(inbox) / math.ceil(len(inbox) / shard_rows)))
        ]
        return session.map(f"{work}/cells", _write_shard, [(plan, shard, *part) for shard, part in enumerate(parts)])

    session.once(f"{stage}/fit", fit)
    written = session.once(f"{stage}/fill", fill)
    pieces = np.array([(region, shard, count) for shard, (_, own) in enumerate(written) for region, count in own])
    Array.save(layout.folder / PIECES, pieces.astype(np.int64), "piece")
    Array.save(layout.folder / SHARDS, np.array([n_rows for n_rows, _ in written], np.int64), "shard")
    settings = session.map(f"{stage}/calibrate", _calibrate, [(plan, Limits(task_bytes, 1))])[0]
    names = [CENTROIDS, PIECES, SHARDS, *(f"rows_{at}" for at in range(len(nodes.ranges())))]
    names += [f"{what}_{shard}" for shard in range(len(written)) for what in ("cells", "codes")]
    entries = {"shape": layout.shape, "dtype": layout.dtype.name, "step": layout.step}
    return entries | {"n_cells": int(pieces[:, 2].sum()), "efforts": settings, "arrays": names}


def _k_means(
    plan: _Plan, points: np.ndarray, sample: np.ndarray, count: int, threads: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """The centroids, and each one's share of the sample."""
    if count <= 1:
        return points[sample].mean(axis=0, dtype=np.float64)[None].astype(plan.layout.centroid_dtype), np.ones(1)
    router, shares = fit_router(points, sample, count, threads)
    centroids = router.centroids.astype(np.float64) / router.frame.gain + router.frame.origin
    return centroids.astype(plan.layout.centroid_dtype), shares


def _homes(points: np.ndarray, centroids: np.ndarray, count: int = 1) -> np.ndarray:
    """Each point's `count` nearest centroids. Exactly, or a query could not be sure where a stored row lies."""
    if len(centroids) == 1:
        return np.zeros((len(points), 1), np.int64)
    lists = empty_lists(np.full(len(points), len(centroids)), count, 0)
    search_between(points, lists, centroids, np.arange(len(centroids)))
    return lists.neighbours


def _fit_regions(plan: _Plan, sample: Sample, n_regions: int, n_parts: int, threads: int) -> None:
    points, rows = sample.load()
    order = np.random.default_rng(plan.seed).permutation(len(rows))
    held, fitting = np.split(order, [max(1, min(HELD_OUT_ROWS, len(rows) // 2))])
    Array.save(plan.work / "points", points[held])
    Array.save(plan.work / "rows", rows[held])
    fitting = fitting if len(fitting) else held
    centroids, shares = _k_means(plan, points, fitting, min(n_regions, len(fitting) // 4), threads)
    Array.save(plan.layout.folder / CENTROIDS, centroids, "region")
    Array.save(plan.work / "parts", ((np.cumsum(shares) - shares / 2) * n_parts).astype(np.int64))


def _route(plan: _Plan, rows: Rows, start: int, stop: int, shuffle: Shuffle) -> Sent:
    """Also saves the rows themselves."""
    layout, points, numbers = plan.layout, as_points(rows.read(start, stop)), np.arange(start, stop)
    records = np.zeros(len(points), layout.row_record)
    records["seal"], records["point"] = seals(points, numbers), points
    layout.save("rows", start // layout.step, records)
    del records
    regions = _homes(points, Array.open(layout.folder / CENTROIDS).read(), _HOMES)
    places, regions = np.repeat(np.arange(len(points)), regions.shape[1]), regions.ravel()
    parts = Array.open(plan.work / "parts").read()[regions]
    return shuffle.send(start, parts, id=numbers[places], point=points[places], region=regions)


def _fit_cells(
    plan: _Plan, points: np.ndarray, is_held_out: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The centroids of a region's cells, none of them empty, and each point's cell."""
    n_cells, fitting = round(len(points) / CELL_ROWS), np.flatnonzero(~is_held_out)
    most = 2 * max(1, n_cells) * _SAMPLE_ROWS_PER_CENTROID
    sample = rng.permutation(fitting if len(fitting) else len(points))[:most]
    centroids, _ = _k_means(plan, points, sample, min(n_cells, len(sample)))
    used, homes = np.unique(_homes(points, centroids)[:, 0], return_inverse=True)
    return centroids[used], homes


def _write_shard(plan: _Plan, shard: int, inbox: Inbox, span: tuple[int, int]) -> tuple[int, list[list[int]]]:
    """Returns its number of codes, and each of its regions with its number of cells. Of equal rows the first stays."""
    layout, (asking, held_rows), rng = plan.layout, plan.held_out(), np.random.default_rng([plan.seed, shard])
    points, rows, regions = inbox.columns("point", "id", "region", spans=[span])
    hashes = hash_rows(points) ^ regions.astype(np.uint64)[:, None]
    distinct = np.flatnonzero(first_copies(hashes) == np.arange(len(rows)))
    distinct = distinct[np.argsort(regions[distinct], kind="stable")]
    present, starts = np.unique(regions[distinct], return_index=True)
    is_held_out = np.isin(rows, held_rows)
    fitted = [_fit_cells(plan, points[own], is_held_out[own], rng) for own in np.split(distinct, starts[1:])]
    counts = np.array([len(centroids) for centroids, _ in fitted])
    centroids = np.concatenate([centroids for centroids, _ in fitted])
    homes = np.concatenate([own + first for (_, own), first in zip(fitted, np.cumsum(counts) - counts, strict=True)])
    order, sizes = np.argsort(homes, kind="stable"), np.bincount(homes)
    points, rows, homes = points[distinct[order]], rows[distinct[order]], homes[order]

    codes, cells = encode_residuals(points, rows, centroids, homes), np.zeros(len(sizes), layout.cell_record)
    cells["start"], cells["stop"], cells["centroid"] = np.cumsum(sizes) - sizes, np.cumsum(sizes), centroids
    cells["checksum"] = checksums_of(codes, cells[["start", "stop"]].tolist())
    layout.save("cells", shard, cells)
    layout.save("codes", shard, codes)

    # Room for the held-out row itself and for its nearest, each in all its regions.
    lists = empty_lists(np.full(len(asking), len(rows)), 2 * _HOMES, 0)
    search_between(asking, lists, points, np.arange(len(rows)))
    answers = np.where(lists.squared > 0, lists.squared, np.inf), homes[lists.neighbours]
    Array.save(plan.work / "answers" / shard, np.stack(answers, axis=1))
    return len(rows), np.column_stack([present, counts]).tolist()


def _calibrate(plan: _Plan, limits: Limits) -> Record:
    """For each effort: the regions to look in, the cells to probe, and the recall that they give."""
    index, asking = Index(plan.layout, limits), plan.held_out()[0].astype(np.float64)
    least, cells = np.full((len(asking), _HOMES), np.inf), np.zeros((len(asking), _HOMES), np.int64)
    for shard, first_cell in enumerate(index.first_cells):
        squared, own = Array.open(plan.work / "answers" / shard).read().swapaxes(0, 1)
        least, cells = np.hstack([least, squared]), np.hstack([cells, own.astype(np.int64) + first_cell])
        order = np.argsort(least, axis=1, kind="stable")[:, :_HOMES]
        least, cells = np.take_along_axis(least, order, 1), np.take_along_axis(cells, order, 1)
    cells, known = np.where(least == least[:, :1], cells, cells[:, :1]), np.flatnonzero(np.isfinite(least[:, 0]))
    if len(known) < _FEWEST_HELD_OUT:
        everything = {"regions": len(index.centroids), "probes": index.n_cells, "recall": 1.0, "capped": False}
        return dict.fromkeys(EFFORTS, everything)
    asking, cells, ranks = asking[known], cells[known], []
    for at, regions in enumerate(index.region_of(cells[: len(known) // 2])):
        coarse = squared_distances(asking[at : at + 1], index.centroids)[0]
        ranks.append(np.count_nonzero(coarse <= coarse[regions].min()))
    return {name: _setting(index, asking, cells, np.array(ranks), EFFORT[name]) for name in EFFORTS}


def _setting(index: Index, asking: np.ndarray, cells: np.ndarray, ranks: np.ndarray, effort: Effort) -> Record:
    """cells : where each asking row's nearest row lies. ranks : of its nearer region, for the first half."""
    wanted_regions = max(_FEWEST_PROBES, int(enough_for(ranks[:, None], effort.query_misses * _REGION_MISSES)))
    n_regions, needed = min(wanted_regions, effort.most_pairs // _PAIRS_PER_REGION), np.empty(len(asking))
    for reach in index.reach(asking, n_regions):
        own = slice(reach.first, reach.first + len(reach.cells))
        holds = (reach.cells[:, :, None] == cells[own, None]).any(axis=2)
        least = reach.squared.min(axis=1, where=holds, initial=np.inf)
        needed[own] = np.where(np.isfinite(least), (reach.squared < least[:, None]).sum(axis=1) + 1, np.inf)
    setting, testing = np.split(needed, [len(ranks)])
    wanted = max(_FEWEST_PROBES, np.floor(enough_for(setting[:, None], effort.query_misses)))
    n_probes = int(min(wanted, effort.most_pairs // CELL_ROWS))
    recall, capped = float(np.mean(testing <= n_probes)), bool(n_probes < wanted)
    return {"regions": n_regions, "probes": n_probes, "recall": recall, "capped": capped}
