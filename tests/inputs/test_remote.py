"""Remote inputs: each byte is fetched once a pass, counted at the server, and what works locally works here."""

import gc
import http.server
import io
import re
import shutil
import threading

import fsspec
import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr
from fsspec.implementations.memory import MemoryFileSystem

from rsdask.api import make_job
from rsdask.errors import InputError, RsdaskError
from rsdask.inputs.opening import open_reference
from rsdask.runtime.executors import Threads
from rsdask.runtime.plan import plan_job
from tests.clusters.s3 import s3, s3_server  # noqa: F401
from tests.inputs.reading import read
from tests.inputs.test_parts import SAVERS, ingested

ROWS = np.random.default_rng(0).normal(size=(40_000, 64)).astype(np.float32)


class Ranges(http.server.BaseHTTPRequestHandler):
    def do_HEAD(self):
        self.answer()

    def do_GET(self):
        self.server.sent.append(len(body := self.answer()))
        self.wfile.write(body)

    def answer(self):
        name, _, query = self.path.partition("?")
        path, body = self.server.root / name.lstrip("/"), b""
        status = self.server.status or (403 if query != self.server.query else 200 if path.is_file() else 404)
        if status == 200:
            with open(path, "rb") as file:
                if asked := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", "")):
                    file.seek(int(asked[1]))
                status, body = (206, file.read(int(asked[2]) + 1 - int(asked[1]))) if asked else (200, file.read())
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        return body

    def log_message(self, *arguments):
        pass


@pytest.fixture
def web(tmp_path):
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Ranges)
    server.root, server.sent, server.status, server.query = tmp_path, [], None, ""
    server.url = f"http://127.0.0.1:{server.server_port}"
    thread = threading.Thread(target=server.serve_forever, kwargs={"poll_interval": 0.01})
    thread.start()
    yield server
    server.shutdown()
    server.server_close()
    thread.join()


def save(path, form):
    if form == "columns.parquet":
        pq.write_table(pa.table(list(ROWS.T), [f"x{at}" for at in range(64)]), path, row_group_size=5000)
    elif form == "lists.parquet":  # beside as many bytes that are not wanted
        vectors = pa.FixedSizeListArray.from_arrays(pa.array(ROWS.ravel()), 64)
        pq.write_table(
            pa.table({"vector": vectors, "other": vectors}), path, 10_000, use_dictionary=False, data_page_size=2**16
        )
    elif form == "a.npy":
        np.save(path, ROWS)
    elif form == "a.h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("x", data=ROWS, chunks=(100, 64))
    elif form == "a.csv":
        path.write_text("".join(",".join(map(repr, row)) + "\n" for row in ROWS[:1000].tolist()) * 8)
    else:
        SAVERS[form.partition(".")[2]](str(path), ROWS, ["a"] * len(ROWS))


@pytest.mark.parametrize("form", ["columns.parquet", "lists.parquet", "a.npy", "a.fvecs", "a.arrow", "a.h5", "a.csv"])
def test_a_pass_fetches_the_wanted_bytes_once_and_a_plan_only_a_head(web, tmp_path, form):
    save(tmp_path / form, form)
    url, reading = f"{web.url}/{form}", {"columns": "vector"} if form == "lists.parquet" else {}
    size = (tmp_path / form).stat().st_size // (2 if reading else 1)
    plan_job(make_job(url, **reading))
    head = sum(web.sent)
    assert head < 0.1 * size
    web.sent.clear()
    record = ingested(url, tmp_path, Threads(1, 1), in_place=form != "a.csv", **reading)[0]
    assert 0.9 * size < sum(web.sent) - head < 1.1 * size
    assert len(web.sent) < (200 if form == "a.arrow" else 100)
    assert record["fingerprint"] == ingested(tmp_path / form, tmp_path, **reading)[0]["fingerprint"]
    if record["reference"]:
        web.sent.clear()
        rows = open_reference(record["reference"])
        assert np.array_equal(np.concatenate([rows.read(at, at + 4096) for at in range(0, len(ROWS), 4096)]), ROWS)
        assert sum(web.sent) < 1.1 * size


def test_nothing_is_collected_while_h5py_waits_for_a_remote_file(web, tmp_path, monkeypatch):
    """Its lock is held then, and collecting one of its objects on fsspec's thread would take that lock."""
    save(tmp_path / "a.h5", "a.h5")
    answer, collecting = Ranges.answer, []

    def note(handler):
        if lock.acquire(blocking=False):
            lock.release()
        else:
            collecting.append(gc.isenabled())
        return answer(handler)

    lock = h5py._objects.phil
    monkeypatch.setattr(Ranges, "answer", note)
    ingested(f"{web.url}/a.h5", tmp_path, Threads(1, 1))
    assert collecting and not any(collecting) and gc.isenabled()


def test_a_row_group_too_large_to_hold_is_still_fetched_once(web, tmp_path, monkeypatch):
    monkeypatch.setattr("rsdask.inputs.tables.parquet._FETCHED_BYTES", 2**20)
    save(tmp_path / "a.parquet", "lists.parquet")
    assert np.array_equal(read(f"{web.url}/a.parquet", columns="vector").values, ROWS)
    assert sum(web.sent) < 1.1 * ROWS.nbytes


def test_a_query_string_goes_with_every_request(web, tmp_path):
    web.query = "token=secret&part=*"
    zarr.create_array(tmp_path / "a.zarr", data=ROWS[:50], chunks=(10, 64))
    shutil.make_archive(tmp_path / "a.zarr", "zip", tmp_path / "a.zarr")
    SAVERS["parquet"](tmp_path / "a.parquet", ROWS[:50], ["a"] * 50)
    for name in ("a.zarr", "a.zarr.zip", "a.parquet"):
        result = read(f"{web.url}/{name}?{web.query}")
        assert np.array_equal(result.values, ROWS[:50])
        assert (result.source.name, result.source.reference) == (f"{web.url}/{name}", None)


def test_a_busy_server_is_not_a_damaged_or_missing_input(web):
    with pytest.raises(InputError) as missing:
        read(f"{web.url}/a.npy")
    web.status = 503
    with pytest.raises(RsdaskError, match="cannot be reached") as busy:
        read(f"{web.url}/a.npy")
    assert (missing.value.kind, busy.value.kind, busy.value.exit_status) == ("missing-input", "unreachable", 1)


def test_forms_on_s3(s3, tmp_path):  # noqa: F811
    filesystem, part = fsspec.filesystem("s3", skip_instance_cache=True), io.BytesIO()
    SAVERS["parquet"](part, ROWS[:50], ["a"] * 50)
    for name, content in {"0.parquet": b"", "1.parquet": part.getvalue(), "2.parquet": b"", "_SUCCESS": b""}.items():
        filesystem.pipe(f"{s3.url}/spark/{name}", content)
    zarr.create_array(tmp_path / "a.zarr", data=ROWS[:50], chunks=(10, 64))
    filesystem.put(shutil.make_archive(tmp_path / "a.zarr", "zip", tmp_path / "a.zarr"), f"{s3.url}/a.zarr.zip")
    for name in ("spark", "a.zarr.zip"):
        assert np.array_equal(read(f"{s3.url}/{name}").values, ROWS[:50])


def test_an_empty_page_does_not_end_the_listing_of_an_input(s3, monkeypatch):  # noqa: F811
    files = {f"{s3.url}/in/{name}.csv": f"x\n{at}\n".encode() for at, name in enumerate(("a", "deeper/b"))}
    fsspec.filesystem("s3", skip_instance_cache=True).pipe(files)
    moto, n_empty = s3._moto, []

    def empty_at_first(environ, start_response):
        query = environ["QUERY_STRING"]
        if "list-type=2" not in query or "continuation-token" in query:
            return moto(environ | {"QUERY_STRING": re.sub("&?continuation-token=more", "", query)}, start_response)
        n_empty.append(1)
        start_response("200 OK", [])
        page = (
            b"<IsTruncated>true</IsTruncated><KeyCount>0</KeyCount><NextContinuationToken>more</NextContinuationToken>"
        )
        return [b"<ListBucketResult>%s</ListBucketResult>" % page]

    monkeypatch.setattr(s3, "_moto", empty_at_first)
    for name in ("in", "in/**/*.csv"):
        assert read(f"{s3.url}/{name}").values.tolist() == [[0], [1]]
    assert n_empty


def test_delta_and_lance_use_the_endpoint_that_s3fs_was_given(s3, tmp_path, monkeypatch):  # noqa: F811
    table = pa.table({"vector": list(ROWS[:50])})
    pytest.importorskip("deltalake").write_deltalake(tmp_path / "delta", table)
    pytest.importorskip("lance").write_dataset(table, tmp_path / "a.lance")
    for name in ("delta", "a.lance"):
        fsspec.filesystem("s3", skip_instance_cache=True).put(str(tmp_path / name), f"{s3.url}/{name}", recursive=True)
    monkeypatch.setitem(fsspec.config.conf, "s3", {"endpoint_url": s3.endpoint})
    # Should the option not arrive, the libraries still stay on this machine.
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"{s3.endpoint}/elsewhere")
    for name in ("delta", "a.lance"):
        assert np.array_equal(read(f"{s3.url}/{name}").values, ROWS[:50])


def test_a_container_is_not_a_credential(monkeypatch, tmp_path):
    class Containers(MemoryFileSystem):
        """Names paths as adlfs does."""

        store, pseudo_dirs = {}, [""]

        @classmethod
        def _strip_protocol(cls, path):
            return re.sub(r"^abfs://([^@/]+)@[^/]+", r"\1", path).strip("/")

    from fsspec.registry import _registry

    monkeypatch.setitem(_registry, "abfs", Containers)
    Containers().pipe({"box/in/1.csv": b"x\n1\n", "box/in/deeper/2.csv": b"x\n2\n"})
    for path in ("", "/in", "/in/**/*.csv"):
        result = read(url := f"abfs://box@account.invalid{path}")
        assert (result.values.tolist(), result.source.name) == ([[1], [2]], url)
