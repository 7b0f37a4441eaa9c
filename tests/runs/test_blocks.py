"""The out-of-core search: codes, two steps of routing, shards, lookups, and what they move and hold."""

from functools import partial

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score

import rsdask
from rsdask.core import graph_linkage
from rsdask.core.graph import distinct, places_in
from rsdask.core.scaling import Transform
from rsdask.linkages import ward
from rsdask.neighbours import codec, routing
from rsdask.neighbours.codec import Codec
from rsdask.neighbours.copies import HashShuffle, match_hashes
from rsdask.neighbours.lookup import look_up
from rsdask.neighbours.nodes import Nodes
from rsdask.neighbours.sample import Sampler, draw_samples
from rsdask.neighbours.search import neighbour_graph
from rsdask.options import Options, Resources
from rsdask.runtime import shuffle
from rsdask.runtime.budget import Demand, share_memory
from rsdask.runtime.executors import Threads
from rsdask.runtime.ledger import Ledger
from rsdask.runtime.session import Session
from rsdask.search.frame import Frame
from rsdask.spaces.dense.means import Groups, enough_parts
from rsdask.store.arrays import Array
from rsdask.store.folder import Folder
from rsdask.store.run import Run


def classes(n_classes, size, width=32, seed=0):
    """Each class is a Gaussian of rank 5. The rows are shuffled."""
    rng = np.random.default_rng(seed)
    rows = [
        rng.normal(size=(size, 5)) @ rng.normal(size=(5, width)) + 2 * rng.normal(size=width) for _ in range(n_classes)
    ]
    order = rng.permutation(n_classes * size)
    return np.vstack(rows).astype(np.float32)[order], order // size


def session_at(path, linkage="midpoint", **options):
    return Session(Options(linkage, **options), share_memory(Demand(0), Resources()), Threads(1, 1)).on(
        Run(Folder.at(path))
    )


@pytest.fixture
def coded(monkeypatch):
    monkeypatch.setattr(codec, "LEAST_CODED_BYTES", 0)


@pytest.fixture
def two_steps(monkeypatch):
    monkeypatch.setattr(routing, "MOST_BLOCKS", 4)
    monkeypatch.setattr(routing, "BLOCKS_A_REGION", 3)


@pytest.fixture
def rounds_on_workers(monkeypatch):
    monkeypatch.setattr(graph_linkage, "EXACT_ENTRIES", 1_500)
    monkeypatch.setattr(ward, "EXACT_NODES", 300)


@pytest.mark.parametrize("bits", codec.WIDTHS)
@pytest.mark.parametrize("width", [1, 7, 32])
def test_a_code_restores_its_row_at_any_magnitude(bits, width):
    rng = np.random.default_rng(width)
    origin = rng.normal(size=width).astype(np.float32).astype(float)
    rows = (origin + rng.normal(size=(20, width)) * 10.0 ** rng.integers(-1, 9, (20, 1))).astype("f4")
    coder = Codec(width, rows.dtype, Transform(), bits, Frame(origin, 0.25))
    assert coder.quantise(rows).shape == (20, coder.n_bytes)
    errors = np.abs(coder.decode(coder.quantise(rows)) - rows)
    assert (errors <= np.linalg.norm(rows - origin, axis=1, keepdims=True) * 2.0 ** (1 - bits) * 1.5 + 1e-6).all()


@pytest.mark.parametrize(("gap", "dtype", "bits"), [(3, "f4", 12), (0.15, "f4", 16), (1e-4, "f4", 0), (3, "u1", 0)])
def test_codes_are_as_narrow_as_the_nearest_distances_allow(gap, dtype, bits):
    rng = np.random.default_rng(0)
    points = (128 + 10 * rng.normal(size=(500, 400))).astype(dtype)
    neighbours = (points + gap * rng.normal(size=points.shape)).astype(dtype)
    assert Codec(400, points.dtype, Transform()).narrowest(points, neighbours).bits == bits


def test_places_and_distinct_values_match_numpy():
    rng = np.random.default_rng(0)
    sparse, dense = (
        np.unique(rng.integers(0, top, top // share)).astype(np.int32) for top, share in ((5000, 5), (900, 1))
    )
    for table in (np.empty(0, int), np.arange(0, 2**40, 2**32), sparse, dense):
        keys = np.append(np.tile(rng.permutation(table), 2), [-1, 1, 999, 7]).astype(table.dtype)
        assert places_in(table, keys).tolist() == [
            [*table, key].index(key) % (len(table) + 1) if key in table else -1 for key in keys
        ]
        assert np.array_equal(distinct(np.tile(keys, 2)), np.unique(keys[keys >= 0]))


def test_rough_centroids_take_few_parts_and_miss_no_group(tmp_path):
    labels, weights, folder = np.arange(6400) % 3, np.ones(6400, np.int32), Folder.at(tmp_path)
    # Group 3 has one row, and in many parts a copy of it, which was never routed.
    labels[::100], weights[::100], weights[5000] = 3, 0, 64
    groups = Groups(Array.save(folder / "labels", labels), 4, Array.save(folder / "weights", weights))
    chosen = enough_parts(range(64), 100, groups, np.bincount(labels, weights))
    assert 50 in chosen and 8 <= len(chosen) <= 10


def test_using_up_a_sample_leaves_the_marker_of_the_one_task_that_drew_it(tmp_path):
    session = session_at(tmp_path / "run")
    nodes = Nodes.of(session, Array.save(Folder.at(tmp_path / "rows"), np.zeros((50, 2))))
    samplers = [Sampler.of(session.scratch("s") / use, 5, 50, (float, (2,)), use) for use in range(2)]
    for sample in draw_samples(session, "s", [nodes.region()], [samplers])[0]:
        sample.inbox.folder.remove()
    assert list((tmp_path / "run").glob("scratch/s/*/sample/done/0"))


def test_a_lookup_gives_each_asker_its_own_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(shuffle, "FAN_OUT", 4)
    session, rng = session_at(tmp_path, block_rows=32), np.random.default_rng(0)
    values, wanted = rng.random(2000), [np.unique(rng.integers(0, 2000, count)) for count in (0, 1, 50, 3000, 900, 900)]
    found = look_up(
        session, "1/test", [rows.copy for rows in wanted], value=Array.save(session.scratch("values"), values)
    )
    for rows, inbox in zip(wanted, found, strict=True):
        assert [column.tolist() for column in inbox.columns("row", "value")] == [rows.tolist(), values[rows].tolist()]


def test_workers_find_the_first_copy_of_every_row(tmp_path):
    session, rng = session_at(tmp_path, block_rows=32), np.random.default_rng(0)
    which = rng.permutation(np.append(np.zeros(900, int), rng.integers(0, 700, 1100)))
    hashes = rng.integers(0, 2**63, (700, 2), np.uint64)[which]

    shares, folder = HashShuffle.of(session, "1/copies", 2000), session.scratch("found")
    sent = [shares.send(at, hashes[at : at + 300]) for at in range(0, 2000, 300)]
    first = [which.tolist().index(value) for value in which]
    assert match_hashes(session, folder, "1/copies", shares, sent) == 2000 - len(set(first))
    assert Array.open(folder / "first").read().tolist() == first
    assert Array.open(folder / "counts").read().tolist() == np.bincount(first, minlength=2000).tolist()


@pytest.mark.parametrize("fixtures", [(), ("coded",), ("coded", "two_steps")])
def test_shards_hold_every_row_once_with_its_neighbours(fixtures, request, tmp_path):
    for name in fixtures:
        request.getfixturevalue(name)
    rows, _ = classes(4, 800)
    session = session_at(tmp_path, linkage="graph", search="cells", block_rows=400)
    graph = neighbour_graph(session, "1/graph", Nodes.of(session, Array.save(session.scratch("rows"), rows)), 10)
    shards = [graph.shard(at) for at in range(graph.n_shards)]
    ids, neighbours, squared = map(np.concatenate, zip(*shards, strict=True))
    true = cdist(rows[ids], rows) + np.where(ids[:, None] == np.arange(len(rows)), np.inf, 0)
    assert sorted(ids) == list(range(len(rows)))
    assert bool(graph.record["code_bits"]) == bool(fixtures)
    errors = np.abs(np.sqrt(squared) / np.take_along_axis(true, neighbours, 1) - 1)
    assert np.median(errors) <= codec.TOLERANCE and errors.max() <= (0.01 if fixtures else 1e-12)
    assert all(len(set(row)) == 10 for row in neighbours.tolist())
    assert np.mean(np.take_along_axis(true, neighbours, 1) <= np.sort(true)[:, 9:10]) > 0.93
    found = np.mean(graph.link.read()[ids] == true.argmin(axis=1))
    assert found > 0.96 and graph.record["recall"] == pytest.approx(found, abs=0.015)
    home = graph.home.read()
    assert all((home[shard.ids] == at).all() for at, shard in enumerate(shards))
    assert np.mean(home[neighbours] == home[ids, None]) > 0.6


@pytest.mark.parametrize("linkage", ["graph", "ward", "midpoint"])
@pytest.mark.usefixtures("coded", "two_steps", "rounds_on_workers")
def test_a_coded_run_finds_the_classes_and_resumes_to_the_same_tree(linkage, tmp_path, monkeypatch):
    rows, truth = classes(6, 400)
    rows[::50] = rows[7]
    truth[::50] = truth[7]
    run = partial(rsdask.cluster, rows, linkage=linkage, search="cells", block_rows=400, metric="cosine")
    expected, timing, seen = run(), Session.timing, set()
    assert expected.info()["levels"][0]["code_bits"]
    assert adjusted_rand_score(truth, expected.labels(n_clusters=6)) > {"midpoint": 0.5}.get(linkage, 0.95)

    def stop_at_every_third_stage(session, stage, *arguments):
        if stage[0] in "12" and stage not in seen and (seen.add(stage) or len(seen) % 3 == 0):
            raise KeyboardInterrupt
        return timing(session, stage, *arguments)

    monkeypatch.setattr(Session, "timing", stop_at_every_third_stage)
    for _ in range(100):
        try:
            tree = run(tmp_path / "store")
            break
        except KeyboardInterrupt:
            continue
    assert any("wave-1" in stage for stage in seen)
    assert np.array_equal(tree.linkage(), expected.linkage())


@pytest.mark.parametrize("linkage", ["graph", "ward", "midpoint"])
@pytest.mark.usefixtures("coded", "rounds_on_workers")
def test_bytes_a_row_and_a_task_do_not_grow_with_the_blocks(linkage, tmp_path, monkeypatch):
    """Five times the classes in five times the blocks. Small chunks, so that nothing is read whole for being small."""
    monkeypatch.setattr("rsdask.store.arrays.CHUNK_VALUES", 2**9)
    monkeypatch.setattr("rsdask.spaces.dense.ingest.ALWAYS_COPIED_BYTES", 0)
    add_task, measured = Ledger.add_task, []

    def note(ledger, usage):
        # These handle samples, centroids or the last clusters, whose numbers have a fixed upper bound.
        bounded = ["read", "sample", "recall", "fit", "partition", "agglomerate"]
        # To average the unconnected parts, a task streams more rows the more parts there are, up to a fixed bound.
        if ledger._name not in bounded + ["collect"] * (linkage == "graph"):
            reads.append(sum(n_bytes for key, n_bytes in usage.bytes.items() if key.endswith("read")))
        add_task(ledger, usage)

    monkeypatch.setattr(Ledger, "add_task", note)
    for n_classes in (24, 120):
        # Apart, since more classes in the same room would be harder data. Even Ward's centroids fill several blocks.
        (rows, labels), reads = classes(n_classes, 200, 16), []
        rows += 30 * np.random.default_rng(1).standard_normal((n_classes, 16), np.float32)[labels]
        np.save(path := tmp_path / f"{n_classes}.npy", rows)
        info = rsdask.cluster(path, linkage=linkage, search="cells", block_rows=500, workers=1).info()
        moved = sum(stage["read"] + stage["written"] for stage in info["stage_bytes"].values())
        of_input = {
            name: sum(stage[side].get("input_local_read", 0) for side in ("tasks", "coordinator"))
            for name, stage in info["stage_bytes"].items()
        }
        # Looks at the head of the file, whatever its size, and three passes.
        assert of_input.pop("other") < 2**19
        assert sum(of_input.values()) == 3 * rows.nbytes
        measured.append((info["levels"][0]["blocks"], moved / len(rows), max(reads)))
    (few, bytes_a_row, largest), (many, later_bytes_a_row, later_largest) = measured
    assert many >= 4 * few
    assert later_bytes_a_row < 1.25 * bytes_a_row
    assert later_largest < 2 * largest
