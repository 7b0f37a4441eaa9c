"""Folders, globs and URLs."""

import functools
import gzip
import http.server
import threading
import zipfile

import fsspec
import numpy as np
import pandas as pd
import pytest
import zarr

from rsdask.errors import without_credentials
from rsdask.inputs.annotations import RunIds, open_annotations
from rsdask.inputs.listing import list_files
from rsdask.inputs.opening import open_reference
from rsdask.inputs.options import ReadOptions
from tests.inputs.reading import read, refusal


def test_natural_order_and_columns_by_name(save, tmp_path):
    save("x,y\n", "in/part-0.csv")
    save("", "in/part-00.csv")
    save("x,y\n1,2\n", "in/part-1.csv")
    save("Y;X\n4,5;3\n", "in/part-2.csv")
    save("x,y,\n5,6,\n", "in/part-3.csv")
    save(gzip.compress(b"y,x\n8,7\n"), "in/part-10.csv.gz")
    for name in ("_SUCCESS", ".part-1.csv.crc", "README.txt", "new.csv.tmp"):
        save("not data", f"in/{name}")
    for data in (tmp_path / "in", tmp_path / "in/part-*", f"file://{tmp_path}/**/part-*"):
        assert read(data).values.tolist() == [[1, 2], [3, 4.5], [5, 6], [7, 8]]
    assert read([tmp_path / "in/part-2.csv", tmp_path / "in/part-1.csv"]).values.tolist() == [[4.5, 3], [2, 1]]
    assert "No file matches" in refusal(tmp_path / "in/*.parquet")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("b.json", '[{"x": 3, "y": 4}]'),
        ("_DSC2.csv", "x,y\n3,4\n"),
        ("b.txt", "x,y\n3,4\n"),
        ("_2024/b.csv", "x,y\n3,4"),
    ],
)
def test_a_folder_loses_no_rows(save, tmp_path, name, text):
    save('{"x": 1, "y": 2}\n', "in/a.jsonl")
    save(text, f"in/{name}")
    save('{\n "rows": 2\n}', "in/stats.json")
    found = read(tmp_path / "in")
    assert sorted(found.values.tolist()) == [[1, 2], [3, 4]]
    assert f"Skipped, as no part of the data: {tmp_path}/in/stats.json." in found.reading.notes


@pytest.mark.parametrize("hidden", ["_temporary/0", "_change_data", ".staging"])
def test_a_glob_does_not_pass_through_working_folders(save, tmp_path, hidden):
    save("x\n1\n", "out/a.csv")
    save("x\n2\n", f"out/{hidden}/b.csv")
    for data in (tmp_path / "out", tmp_path / "out/**/*.csv"):
        assert read(data).values.tolist() == [[1]]
    assert read(tmp_path / "out" / hidden / "*.csv").values.tolist() == [[2]]


def test_a_folder_of_labels_may_hold_an_empty_part(save, tmp_path):
    save("", "in/part-0.csv")
    save("x,label\n1,a\n2,b\n", "in/part-1.csv")
    (part,) = open_annotations(tmp_path / "in", ["label"], ReadOptions(), RunIds())
    assert [cells.to_pylist() for _, (cells,) in part.pieces(2**20)] == [["a", "b"]]


def test_mismatched_files(save, tmp_path):
    save("x,y\n1,2\n", "in/a.csv")
    save("x,z\n3,4\n", "in/b.csv")
    assert "lacks y and adds z" in refusal(tmp_path / "in")
    assert read(tmp_path / "in", columns="x").values.tolist() == [[1], [3]]
    save("x,y\n3,4\n5,oops\n", "in/b.csv")
    assert f"line 3 of {tmp_path}/in/b.csv" in refusal(tmp_path / "in")
    np.save(tmp_path / "in/a1.npy", np.ones((2, 2)))
    assert "one is a table and the other an array" in refusal(tmp_path / "in")


def test_parquet_parts(tmp_path, rows):
    frame = pd.DataFrame(rows, columns=list("abcd"))
    for number, part in ((2, frame[:20]), (10, frame[20:][list("dcba")])):
        (tmp_path / f"day={number}").mkdir()
        part.to_parquet(tmp_path / f"day={number}/0.parquet")
    result = read(tmp_path)
    assert np.array_equal(result.values, rows)
    assert result.source.estimate()[0] == 50
    frame.astype(np.float64).to_parquet(tmp_path / "last.parquet")
    assert "same types" in refusal(tmp_path)


def test_array_parts(tmp_path, rows):
    np.save(tmp_path / "2.npy", rows[:20])
    zarr.create_array(tmp_path / "10.zarr", data=rows[20:].astype(np.float64))
    assert np.array_equal(read(tmp_path).values, rows)
    assert np.array_equal(read(tmp_path, exclude=2).values, rows[:, [0, 2, 3]])
    np.save(tmp_path / "labels.npy", np.arange(50))
    assert "1 columns, not 4" in refusal(tmp_path)


def test_a_name_that_looks_like_a_glob(save):
    assert read(save("x\n1\n", "run [1]/a.csv")).values.tolist() == [[1]]


def test_fsspec_urls(tmp_path):
    filesystem = fsspec.filesystem("memory")
    filesystem.pipe({f"/{tmp_path.name}/p10.csv": b"x\n2\n", f"/{tmp_path.name}/deeper/p2.csv": b"x\n1\n"})
    try:
        for url in (f"memory://{tmp_path.name}", f"memory://{tmp_path.name}/**/*.csv"):
            assert read(url).values.tolist() == [[1], [2]]
        assert "does not exist" in refusal(f"memory://{tmp_path.name}/other.csv")
    finally:
        filesystem.rm(f"/{tmp_path.name}", recursive=True)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("b.csv", "x\n2\n")
        archive.writestr("a.csv", "x\n1\n")
    assert "zip://MEMBER::" in refusal(tmp_path / "a.zip")
    assert read(f"zip://*.csv::{tmp_path}/a.zip").values.tolist() == [[1], [2]]
    assert "fsspec knows" in refusal("nosuch://a.csv")


@pytest.fixture
def served(tmp_path):
    server = http.server.ThreadingHTTPServer(
        ("127.0.0.1", 0), functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    )
    thread = threading.Thread(target=server.serve_forever, kwargs={"poll_interval": 0.01})
    thread.start()
    yield f"127.0.0.1:{server.server_port}"
    server.shutdown()
    server.server_close()
    thread.join()


def test_a_web_server_without_ranges(served, tmp_path, rows):
    frame = pd.DataFrame(rows, columns=list("abcd"))
    frame.to_parquet(tmp_path / "a.parquet")
    frame.astype(np.float64).to_csv(tmp_path / "a.csv.gz", index=False)
    np.save(tmp_path / "a.npy", rows)
    for name in ("a.parquet", "a.csv.gz", "a.npy"):
        result = read(f"http://me:secret@{served}/{name}?token=secret")
        assert np.array_equal(result.values, rows)
        assert (result.source.name, result.source.reference) == (f"http://{served}/{name}", None)
    assert "secret" not in refusal(f"http://me:secret@{served}/none.csv?token=secret")
    zarr.create_array(tmp_path / "a.zarr", data=rows, chunks=(10, 4))
    result = read(f"http://{served}/a.zarr")
    assert np.array_equal(open_reference(result.source.reference).read(0, 50), rows)
    (tmp_path / "a.zarr/c/3/0").unlink()
    assert "lacks 1 of its 5 chunks" in refusal(f"http://{served}/a.zarr")


def test_a_zarr_store_is_one_file(tmp_path, rows):
    zarr.create_array(tmp_path / "store", data=rows)
    assert [file.url for file in list_files(tmp_path)] == [str(tmp_path / "store")]


def test_names_keep_globs_and_lose_secrets():
    assert without_credentials("s3://key:secret@bucket/part-?.csv") == "s3://bucket/part-?.csv"
    assert without_credentials("az://box/a.csv?sig=secret") == "az://box/a.csv"


@pytest.mark.parametrize(
    ("given", "shown"),
    [
        ("s3://key:se/cr+et@bucket/a.npy", "s3://bucket/a.npy"),
        ("s3://key:12/34@bucket/a.npy", "s3://bucket/a.npy"),
        ("ftp://me:p@ss@host/a.npy", "ftp://host/a.npy"),
        ("zip://a.csv::s3://key:secret@bucket/b.zip", "zip://a.csv::s3://bucket/b.zip"),
        ("http://host:8000/logo@2x.npy?token", "http://host:8000/logo@2x.npy"),
        ("abfs://box@account.dfs.core.windows.net/a", "abfs://box@account.dfs.core.windows.net/a"),
        ("abfs://me:secret@account/a", "abfs://account/a"),
    ],
)
def test_only_credentials_are_removed(given, shown):
    assert without_credentials(f"At {given} it failed") == f"At {shown} it failed"
