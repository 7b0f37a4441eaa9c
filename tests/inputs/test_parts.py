"""Workers read the input in parts, and get what one process gets by streaming it."""

import os
import pickle
import uuid

import dask
import dask.array as da
import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import zarr

import rsdask
from rsdask.errors import InputError
from rsdask.inputs.opening import open_reference, open_source
from rsdask.inputs.options import ReadOptions
from rsdask.options import Options, Resources
from rsdask.runtime.budget import Budget, Demand
from rsdask.runtime.executors import Threads
from rsdask.runtime.session import Session
from rsdask.spaces.dense import ingest
from rsdask.store.arrays import Array
from rsdask.store.folder import Folder
from rsdask.store.run import Run
from tests.clusters.helpers import executor_for

# A chunk of the store is 512 of these rows. The files end inside chunks, and one lies within a single chunk.
ROWS = np.random.default_rng(0).integers(0, 9, (1700, 1025)).astype(np.float32)
CUTS = [(0, 600), (600, 600), (600, 650), (650, 1700)]
IDS = [f"r{row}" for row in range(len(ROWS))]


@pytest.fixture(autouse=True)
def _small_parts(monkeypatch):
    monkeypatch.setattr("rsdask.inputs.parts.part_bytes", lambda total: 100_000 if total < 10**7 else total // 5)
    monkeypatch.setattr("rsdask.spaces.dense.scanning.part_bytes", lambda total: 1)
    monkeypatch.setattr(ingest, "part_bytes", lambda total: total // 3)
    monkeypatch.setattr(ingest, "_STREAMED_BYTES", 0)
    monkeypatch.setattr(ingest, "ALWAYS_COPIED_BYTES", 0)


@pytest.fixture
def workers(client, tmp_path):
    with executor_for(tmp_path, client) as executor:
        yield executor


def ingested(data, tmp_path, executor=None, keep=True, in_place=False, **reading):
    """The record, the survey and the input's folder. Without an executor, the rows are streamed."""
    run = Run(Folder.at(tmp_path / f"store-{uuid.uuid4().hex}"))
    options, source = Options(scale="standard"), open_source(data, ReadOptions(**reading))
    session = Session(options, Budget(Demand(0), 2**26, 2**27, 2, False), executor or Threads(1, 1))
    if executor is None:
        source.reference = None
    else:
        session = session.on(run)
    folder = run.part("input") if keep else None

    def survey(shape, dtype):
        return lambda first_row, values: [first_row, len(values), int(values.sum(dtype=np.float64))]

    record, surveyed = ingest.ingest_rows(session, source, folder, options, Resources(in_place=in_place), survey)
    assert not run.scratch.files()
    return record, surveyed, folder


def assert_read_alike(data, tmp_path, executor, **reading):
    """Returns the record that tasks made."""
    record, surveyed, folder = ingested(data, tmp_path, executor, **reading)
    streamed, _, other = ingested(data, tmp_path, **reading | {"in_place": False})
    assert record | {"reference": None} == streamed
    copied = [name for name in other.files() if record["reference"] is None or not name.startswith("vectors")]
    assert folder.files() == copied
    assert all(np.array_equal(folder.read(name), other.read(name)) for name in copied)
    values = Array.open(other / "vectors").read()
    firsts, lengths, sums = zip(*surveyed, strict=True)
    assert [0, *np.cumsum(lengths)] == [*firsts, len(values)]
    assert list(sums) == [int(values[first : first + n].sum(dtype=np.float64)) for first, n, _ in surveyed]
    if record["reference"] is not None:
        rows = pickle.loads(pickle.dumps(open_reference(record["reference"])))
        for start, stop in [(0, 7), (7, 640), (640, 640), (1500, 9999), (300, 301), (301, 1400)]:
            assert np.array_equal(rows.read(start, stop), values[start:stop])
    return record


def table(rows, ids):
    vectors = pa.FixedSizeListArray.from_arrays(pa.array(rows.ravel()), rows.shape[1])
    return pa.table({"id": pa.array(ids, pa.string()), "vector": vectors, "words": pa.array(ids, pa.string())})


def save_hdf5(path, rows, ids):
    with h5py.File(path, "w") as file:
        file.create_dataset("x", data=rows, chunks=(200, 300), maxshape=(None, None), compression="lzf")
        file["id"] = np.array(ids, "S")


def save_stream(path, rows, ids):
    with pa.ipc.new_stream(path, table(rows, ids).schema) as writer:
        writer.write_table(table(rows, ids), 100)


def save_text(path, rows, ids):
    cells = [str(row).replace(" ", "") for row in rows.astype(int).tolist()]
    form = '{{"id":"{}","vector":{}}}\n' if path.endswith("jsonl") else '{},"{}"\n'
    with open(path, "w") as file:
        file.write("id,vector\n" * path.endswith("csv") + "".join(map(form.format, ids, cells)))


SAVERS = {
    "parquet": lambda path, rows, ids: pq.write_table(table(rows, ids), path, row_group_size=300),
    "arrow": lambda path, rows, ids: pa.feather.write_feather(table(rows, ids), path, chunksize=300),
    "h5": save_hdf5,
    "npy": lambda path, rows, ids: np.save(path, rows.astype(np.float16)),
    "fbin": lambda path, rows, ids: np.append(np.array(rows.shape, "<u4").view("<f4"), rows).tofile(path),
    "fvecs": lambda path, rows, ids: np.insert(rows, 0, np.int32(rows.shape[1]).view("<f4"), axis=1).tofile(path),
    "npz": lambda path, rows, ids: np.savez(path, x=rows),
    "arrows": save_stream,
    "csv": save_text,
    "jsonl": save_text,
}
WITH_IDS = ("parquet", "arrow", "h5", "arrows", "csv", "jsonl")
WITH_ROW_ACCESS = ("parquet", "arrow", "h5", "npy", "fbin", "fvecs")


def folder_of(tmp_path, suffix, rows=ROWS):
    (tmp_path / "in").mkdir()
    for at, (start, stop) in enumerate(CUTS):
        if start < stop or suffix in ("parquet", "arrow", "npy"):
            SAVERS[suffix](str(tmp_path / f"in/{at}.{suffix}"), rows[start:stop], IDS[start:stop])
    return tmp_path / "in"


@pytest.mark.parametrize("suffix", SAVERS)
def test_workers_read_what_one_process_streams(tmp_path, workers, suffix):
    data, reading = folder_of(tmp_path, suffix), {"id_column": "id"} if suffix in WITH_IDS else {}
    record = assert_read_alike(data, tmp_path, workers, in_place=True, **reading)
    assert (record["reference"] is not None) == (suffix in WITH_ROW_ACCESS)
    assert record["has_ids"] == (suffix in WITH_IDS)


def test_the_default_is_a_copy_and_a_rerun_gives_its_fingerprint(tmp_path):
    data = folder_of(tmp_path, "parquet")
    record = assert_read_alike(data, tmp_path, Threads(2, 2), id_column="id")
    assert record["reference"] is None
    assert ingested(data, tmp_path, Threads(2, 2), keep=False, id_column="id")[0] == record
    assert record["fingerprint"] == "a75159d212b8c91f8e44737c883b6d7f"  # as release 92d6c80 records it


def test_float16_stays_small_under_the_released_fingerprint(tmp_path):
    record, _, folder = ingested(folder_of(tmp_path, "npy"), tmp_path, Threads(2, 2))
    assert Array.open(folder / "vectors").dtype == np.float16
    assert record["fingerprint"] == "43316e3f8045896bdc3c75b8e9319a6c"


def test_column_sums_do_not_depend_on_the_division(tmp_path):
    rows = np.random.default_rng(1).integers(0, 255, (35 * 512 + 9, 1025), np.uint8)
    assert_read_alike(rows, tmp_path, Threads(2, 2))


@pytest.mark.parametrize("chunks", [(50, 1025), (700, 1025), (1700, 100)])
def test_zarr_of_any_chunking_is_read_in_place(tmp_path, monkeypatch, chunks):
    monkeypatch.setattr("rsdask.inputs.arrays.rows._DECODED_BYTES", 2**20)
    zarr.create_array(tmp_path / "a.zarr", data=ROWS, chunks=chunks, compressors=None)
    assert assert_read_alike(tmp_path / "a.zarr", tmp_path, Threads(2, 2))["reference"]["format"] == "zarr"


def test_consecutive_reads_decode_a_chunk_once(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=ROWS, chunks=(1000, 1025), compressors=None)
    rows = open_reference(open_source(tmp_path / "a.zarr", ReadOptions()).reference)
    first = rows.read(0, 100)
    os.remove(tmp_path / "a.zarr/c/0/0")
    assert np.array_equal(np.concatenate([first, rows.read(100, 600), rows.read(600, 1700)]), ROWS)
    assert rows.granule_rows == 1000


def gapped():
    rows = ROWS.copy()
    rows[[610, 611, 1650], [3, 3, 1024]] = np.nan
    return rows


@pytest.mark.parametrize("missing", ["drop", "median"])
def test_workers_drop_and_fill(tmp_path, workers, missing):
    data = folder_of(tmp_path, "parquet", gapped())
    record = assert_read_alike(data, tmp_path, workers, missing=missing, id_column="id")
    assert record["n_dropped"] == 3 * (missing == "drop")


def test_errors_name_the_file_and_the_row(tmp_path, workers):
    data = folder_of(tmp_path, "parquet", gapped())
    with pytest.raises(
        InputError, match=r"3 missing values .* 1,700 rows .* row 10 \(counting from 0\) of \S+2.parquet"
    ):
        ingested(data, tmp_path, workers)
    SAVERS["parquet"](data / "3.parquet", np.nan_to_num(gapped()[650:], nan=np.inf), IDS[650:])
    with pytest.raises(InputError, match=r"infinite value at row 1000 \(counting from 0\) of \S+3.parquet"):
        ingested(data, tmp_path, workers)


def test_a_column_that_turns_to_numbers_in_later_files_is_not_lost(save, tmp_path, workers, monkeypatch):
    monkeypatch.setattr("rsdask.inputs.parts.part_bytes", lambda total: 1)
    save("x,y\n1,a\n2,b\n", "in/1.csv")
    save("x,y\n3,4\n5,6\n7,8\n", "in/2.csv")
    with pytest.raises(InputError, match=r"'a' is not a number, at line 2 of \S+1.csv"):
        ingested(tmp_path / "in", tmp_path, workers)


@pytest.mark.parametrize("there", [None, ROWS[:1050] + 1])
def test_files_that_workers_lack_or_have_other_copies_of_are_streamed(tmp_path, client, workers, monkeypatch, there):
    # This path means another folder in each process, as an unshared disk does on each machine.
    folder_of(tmp_path, "npy")
    (tmp_path / "elsewhere/in").mkdir(parents=True)
    for at in range(4) if there is not None else ():
        np.save(tmp_path / f"elsewhere/in/{at}.npy", there)
    before = client.run(os.getcwd)
    monkeypatch.chdir(tmp_path)
    client.run(os.chdir, tmp_path / "elsewhere")
    try:
        _, surveyed, folder = ingested("/proc/self/cwd/in", tmp_path, workers)
    finally:
        client.run(os.chdir, next(iter(before.values())))
    assert surveyed is None
    assert np.array_equal(Array.open(folder / "vectors").read(), ROWS)


@pytest.mark.parametrize("as_frame", [False, True])
def test_a_dask_collection_is_computed_once_on_its_cluster(tmp_path, client, as_frame):
    (tmp_path / "calls").mkdir()

    def compute(start, stop):
        (tmp_path / f"calls/{start} {stop} {os.getpid()} {uuid.uuid4().hex}").touch()
        rows = np.random.default_rng(0).integers(0, 9, (1700, 1025)).astype(np.float32)[start:stop]
        index = pd.Index([f"r{row}" for row in range(start, stop)], name="id", dtype=object)
        return pd.DataFrame(rows[:, :5], index, list("abcde")) if as_frame else rows

    blocks = [dask.delayed(compute)(*cut) for cut in CUTS]
    whole = pd.DataFrame(ROWS[:, :5], pd.Index(IDS, name="id"), list("abcde")) if as_frame else ROWS
    if as_frame:
        data = dd.from_delayed(blocks, meta=whole[:0], verify_meta=False)
    else:
        shapes = [(stop - start, 1025) for start, stop in CUTS]
        data = da.concatenate([da.from_delayed(*pair, np.float32) for pair in zip(blocks, shapes, strict=True)])
    with client.as_current(), dask.config.set(scheduler=client):
        record, surveyed, _ = ingested(data, tmp_path, Threads(1, 1))
    calls = [name.split() for name in os.listdir(tmp_path / "calls")]
    assert sorted((int(a), int(b)) for a, b, *_ in calls if a != b) == [cut for cut in CUTS if cut[0] < cut[1]]
    assert str(os.getpid()) not in {pid for _, _, pid, _ in calls}
    assert surveyed is not None
    assert record["fingerprint"] == ingested(whole, tmp_path)[0]["fingerprint"]


def test_a_dask_array_in_tiles_with_picked_columns_and_gaps(tmp_path):
    assert_read_alike(da.from_array(gapped(), (700, 400)), tmp_path, Threads(2, 2), missing="drop", exclude=7)


@pytest.mark.parametrize("as_frame", [False, True])
def test_a_persisted_collection_is_read_where_it_lies(tmp_path, client, as_frame):
    rows = ROWS[:, :5]
    whole = dd.from_pandas(pd.DataFrame(rows, columns=list("abcde")), 3) if as_frame else da.from_array(rows, (700, 5))
    record, surveyed, _ = ingested(client.persist(whole) + 1, tmp_path, Threads(1, 1))
    assert surveyed is not None
    assert record["fingerprint"] == ingested(rows + 1, tmp_path)[0]["fingerprint"]


def test_a_dask_array_whose_graph_cannot_travel_is_streamed(tmp_path, workers):
    save_hdf5(tmp_path / "a.h5", ROWS, IDS)
    with h5py.File(tmp_path / "a.h5") as file:
        _, surveyed, folder = ingested(da.from_array(file["x"], (700, -1), name=False), tmp_path, workers)
    assert surveyed is None
    assert np.array_equal(Array.open(folder / "vectors").read(), ROWS)


def test_zarr_in_large_chunks_that_workers_lack_is_streamed(tmp_path, workers, monkeypatch):
    monkeypatch.setattr(ingest, "_MOST_BATCH_BYTES", 2**20)
    zarr.create_array(tmp_path / "a.zarr", data=ROWS, chunks=(700, 1025), compressors=None)
    monkeypatch.chdir(tmp_path)
    record, _, folder = ingested("/proc/self/cwd/a.zarr", tmp_path, workers)
    assert record["reference"] is None
    assert np.array_equal(Array.open(folder / "vectors").read(), ROWS)


def test_a_store_in_place_answers_follows_a_move_and_notices_a_change(tmp_path):
    rows = np.random.default_rng(2).normal(size=(1700, 3)).astype(np.float32)
    data = folder_of(tmp_path, "parquet", rows)
    tree = rsdask.cluster(data, tmp_path / "store", in_place=True)
    assert not list((tmp_path / "store").rglob("vectors"))
    labels = rsdask.cluster(rows).labels(n_clusters=5)
    assert np.array_equal(tree.labels(n_clusters=5), labels)
    data = data.rename(tmp_path / "moved")
    with pytest.raises(InputError, match="give its new path"):
        tree.assign(table(rows[:9], IDS[:9]), n_clusters=5)
    tree = rsdask.cluster(data, tmp_path / "store", in_place=True)
    assert np.array_equal(tree.assign(table(rows[:9], IDS[:9]), n_clusters=5), labels[:9])
    SAVERS["parquet"](data / "2.parquet", rows[:50], IDS[:50])
    with pytest.raises(InputError, match="has changed"):
        rsdask.open(tmp_path / "store").assign(table(rows[:9], IDS[:9]), n_clusters=5)


def test_a_large_copy_is_mentioned(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(ingest, "_LARGE_COPY_BYTES", 10**6)
    with caplog.at_level("INFO", "rsdask"):
        ingested(folder_of(tmp_path, "fbin"), tmp_path)
    assert "--in-place avoids" in caplog.text
