"""An input whose server fails for a moment."""

import collections
import http.server
import io
import threading

import numpy as np
import pytest
import zarr

import rsdask
from rsdask import retries
from rsdask.errors import InputError, RsdaskError
from rsdask.inputs.location import locate
from rsdask.store.access import StorageError
from rsdask.store.folder import Folder
from tests.clusters.helpers import IN_BLOCKS, LOOPBACK, assert_is_the_tree, rows


@pytest.fixture(autouse=True)
def _short_pauses(monkeypatch):
    monkeypatch.setattr(retries, "FIRST_PAUSE_SECONDS", 0.001)


def test_a_zarr_array_on_the_web_is_read_through_failures_and_an_outage_is_not_bad_input(tmp_path):
    zarr.create_array(tmp_path / "rows.zarr", data=rows(), chunks=(300, 12))
    asked, lasts = collections.Counter(), []

    class Flaky(http.server.SimpleHTTPRequestHandler):
        def do_GET(self):
            asked[self.path] += "/c/" in self.path
            fails = asked[self.path] % 2 or (lasts and asked[self.path])
            return self.send_error(503) if fails else super().do_GET()

        def log_message(self, *arguments):
            pass

    with http.server.ThreadingHTTPServer((LOOPBACK, 0), lambda *given: Flaky(*given, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        url = f"http://{LOOPBACK}:{server.server_port}/rows.zarr"
        lasts.append(True)
        with pytest.raises(RsdaskError) as raised:
            rsdask.cluster(url, tmp_path / "store", **IN_BLOCKS)
        assert raised.value.kind == "unreachable" and not isinstance(raised.value, InputError)
        lasts.clear()
        assert_is_the_tree(rsdask.cluster(url, tmp_path / "store", **IN_BLOCKS))
        server.shutdown()


def test_a_web_server_that_fails_does_not_make_a_file_of_a_store_absent(tmp_path):
    (tmp_path / "file").write_bytes(b"content")
    statuses = []

    class Failing(http.server.SimpleHTTPRequestHandler):
        def send_head(self):
            return self.send_error(statuses[0]) if statuses else super().send_head()

        def log_message(self, *arguments):
            pass

    with http.server.ThreadingHTTPServer((LOOPBACK, 0), lambda *given: Failing(*given, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        folder = Folder.at(f"http://{LOOPBACK}:{server.server_port}")
        assert (folder.has("file"), folder.has("other"), folder.read("file").tobytes()) == (True, False, b"content")
        statuses.append(503)
        with pytest.raises(StorageError, match="after 8 attempts"):
            folder.has("file")
        server.shutdown()


def test_a_file_on_s3_is_read_through_failures(s3, tmp_path, monkeypatch):
    import fsspec.config
    import s3fs

    # Without the retries of the libraries, so that each failure reaches rsdask.
    monkeypatch.setitem(fsspec.config.conf, "s3", {"config_kwargs": {"retries": {"total_max_attempts": 1}}})
    monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)
    np.save(content := io.BytesIO(), rows())
    s3fs.S3FileSystem().pipe_file(f"{s3.url}/rows.npy", content.getvalue())
    reads = []
    s3.fault = lambda *request: request[0] == "GET" and "npy" in request[1] and _each_other(reads) and (503, "SlowDown")
    assert_is_the_tree(rsdask.cluster(f"{s3.url}/rows.npy", tmp_path / "store", **IN_BLOCKS))
    assert len(reads) > 2


def test_a_file_that_is_replaced_on_s3_is_no_outage(s3):
    import s3fs

    s3fs.S3FileSystem().pipe_file(url := f"{s3.url}/rows.npy", bytes(100))
    with locate(url).open_stored() as file:
        s3fs.S3FileSystem().pipe_file(url, b"new" * 100)
        s3.requests.clear()
        with pytest.raises(InputError, match="replaced while"):
            file.read(10)
    assert len(s3.requests) == 1


def _each_other(reads):
    reads.append(None)
    return len(reads) % 2
