import threading
import uuid

import numpy as np
import pytest
import zarr

from rsdask.errors import StoreDamagedError
from rsdask.options import Options, Resources
from rsdask.runtime import costs
from rsdask.runtime import shuffle as shuffling
from rsdask.runtime.budget import Demand, share_memory
from rsdask.runtime.executors import Threads
from rsdask.runtime.session import Session
from rsdask.store import arrays
from rsdask.store.arrays import Appender, Array
from rsdask.store.folder import Folder
from rsdask.store.run import Run
from rsdask.usage import task_usage


@pytest.mark.parametrize("dtype", ["bool", "uint8", "int32", "uint64", "float32"])
def test_any_range_reads_back_and_zarr_agrees(tmp_path, dtype):
    values = np.random.default_rng(0).integers(0, 3, (23, 2)).astype(dtype)
    Array.new(Folder.at(tmp_path), values.shape, dtype, 4).create().write(0, values)
    array = Array.open(Folder.at(tmp_path))
    for start in range(24):
        for stop in range(start, 26):
            assert np.array_equal(array.read(start, stop), values[start:stop])
    assert np.array_equal(array.take(np.array([22, 0, 7, 7])), values[[22, 0, 7, 7]])
    assert np.array_equal(zarr.open_array(tmp_path, mode="r")[:], values)


def test_chunks_of_an_object_store_are_read_and_written_several_at_a_time(monkeypatch):
    """Each request waits for seven others, so one after another they would break the barrier."""
    array, values = Array.new(Folder.at(f"memory://{uuid.uuid4().hex}"), (64,), int, 4).create(), np.arange(64)
    barrier = threading.Barrier(8, timeout=20)
    for name in ("read", "write"):
        request = getattr(Folder, name)
        monkeypatch.setattr(Folder, name, lambda *given, request=request: (barrier.wait(), request(*given))[1])
    with task_usage() as usage:
        array.write(0, values)
        assert np.array_equal(array.read(1, 63), values[1:63])
    assert (usage.requests, *map(usage.overlapped.get, ("requests", "bursts", "turns"))) == (32, 32, 2, 4)


@pytest.mark.parametrize("lengths", [[3], [8], [1, 0, 20, 3, 8], [7, 1, 8]])
def test_appended_batches_of_any_length(tmp_path, monkeypatch, lengths):
    monkeypatch.setattr(arrays, "CHUNK_VALUES", 8)
    values, appender = np.arange(sum(lengths)), Appender(Folder.at(tmp_path), (), np.int64)
    for batch in np.split(values, np.cumsum(lengths)[:-1]):
        appender.append(batch)
    assert np.array_equal(appender.finish().read(), values)


def test_every_flipped_bit_is_noticed(tmp_path):
    Array.save(Folder.at(tmp_path), np.arange(3.0))
    for file in tmp_path.iterdir():
        whole = file.read_bytes()
        for bit in range(0, 8 * len(whole), 3):
            broken = bytearray(whole)
            broken[bit // 8] ^= 1 << bit % 8
            file.write_bytes(broken)
            with pytest.raises(StoreDamagedError, match=file.name):
                Array.open(Folder.at(tmp_path)).read()
        file.write_bytes(whole)


@pytest.mark.parametrize("n_destinations", [1, 4, 5, 70])
def test_a_shuffle_delivers_in_order_through_any_number_of_rounds(tmp_path, monkeypatch, n_destinations):
    monkeypatch.setattr(shuffling, "FAN_OUT", 4)
    session = Session(Options(), share_memory(Demand(0), Resources()), Threads(2, 2)).on(Run(Folder.at(tmp_path)))
    shuffle = shuffling.Shuffle.of(session.scratch("sent"), n_destinations, id=np.int64, point=(np.uint8, (3,)))
    rng, ids = np.random.default_rng(0), np.arange(300)
    destinations, points = rng.integers(0, n_destinations, 300), rng.integers(0, 255, (300, 3), np.uint8)
    receipts = [shuffle.send(part[0], destinations[part], part, id=ids, point=points) for part in np.split(ids, 5)]
    assert max(map(len, receipts)) <= 4
    for destination, parcel in enumerate(shuffle.deliver(session, "1/test", receipts)):
        got_ids, got_points = parcel.columns("id", "point")
        assert np.array_equal(got_ids, ids[destinations == destination])
        assert np.array_equal(got_points, points[got_ids])


@pytest.mark.parametrize("n_blocks", [16, 64])
def test_a_shuffle_among_blocks_takes_the_planned_bytes_in_few_segments(tmp_path, monkeypatch, n_blocks):
    written, write, task_bytes = [], shuffling.write_segments, 2**14
    monkeypatch.setattr(shuffling, "FAN_OUT", 4)
    monkeypatch.setattr(shuffling, "write_segments", lambda *given: written.extend(found := write(*given)) or found)
    budget = share_memory(Demand(0), Resources(), recorded=task_bytes)
    session = Session(Options(), budget, Threads(1, 1)).on(Run(Folder.at(tmp_path)))
    shuffle, ids = shuffling.Shuffle.of(session.scratch("sent"), n_blocks, id=np.int32), np.arange(512)
    shuffle.deliver(session, "1/test", [shuffle.send(at, ids % n_blocks, id=ids) for at in range(n_blocks)])
    assert sum(segment.n_records for segment in written) == costs.shuffle_cost(n_blocks * len(ids), n_blocks).scratch
    assert len(written) <= 12 * n_blocks
