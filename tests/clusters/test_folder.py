import errno
import multiprocessing
import os
import random
import sys
import time
import uuid

import fsspec
import numpy as np
import pytest
import zarr

import rsdask
from rsdask import retries
from rsdask.errors import InputError
from rsdask.store.access import StorageError
from rsdask.store.folder import Folder
from rsdask.usage import task_usage
from tests.clusters.helpers import IN_BLOCKS, LOOPBACK, assert_is_the_tree, cluster_file, command, rows
from tests.clusters.s3 import KEY_ID, SECRET


@pytest.fixture(autouse=True)
def _short_pauses(monkeypatch):
    monkeypatch.setattr(retries, "FIRST_PAUSE_SECONDS", 0.001)


@pytest.fixture(params=["disk", "memory", "s3"])
def folder(request, tmp_path):
    if request.param == "s3":
        return Folder.at(request.getfixturevalue("s3").url + "/some/place/")
    return Folder.at(tmp_path / "place" if request.param == "disk" else f"memory://{uuid.uuid4().hex}")


def test_every_kind_of_folder_behaves_alike(folder):
    assert (folder.names(), folder.files(), folder.has("a"), folder.is_file()) == ([], [], False, False)
    with pytest.raises(FileNotFoundError):
        folder.read("a")
    folder.write("a", [b"012", np.frombuffer(b"3456", np.uint8)])
    (folder / "ab").write("empty", [])
    assert folder.names() == ["a", "ab"]
    assert sorted(folder.files()) == ["a", "ab/empty"]
    assert (folder.has("a"), folder.has("ab"), folder.has("abc")) == (True, True, False)
    assert [(folder / name).is_file() for name in ("a", "ab")] == [True, False]
    assert (folder / "a").names() == []
    assert abs(folder.modified("a") - time.time()) < 60
    spans = [(0, None), (2, None), (2, 3), (5, 9), (7, 1), (20, 4), (3, 0)]
    read = [folder.read("a", *span).tobytes() for span in spans]
    assert read == [b"0123456", b"23456", b"234", b"56", b"", b"", b""]
    assert len(folder.read("ab/empty")) == 0
    folder.remove_file("a")
    folder.remove_file("a")
    assert folder.names() == ["ab"]
    folder.remove()
    folder.remove()
    assert folder.names() == []


def test_removal_spares_neighbours_that_match_as_a_prefix_or_pattern(folder):
    for name in ("run-1", "run-10", "run-[1]", "run-*"):
        (folder / name).write("file", [b"x"])
    for name in ("run-[1]", "run-*"):
        (folder / name).remove()
    assert folder.names() == ["run-1", "run-10"]
    (folder / "run-1").remove()
    assert folder.names() == ["run-10"]


def test_a_full_disk_is_named_and_keeps_the_old_file(tmp_path):
    def filling():
        yield b"half"
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    folder = Folder.at(tmp_path)
    folder.write("file", [b"old"])
    with pytest.raises(StorageError, match=r"file: No space left on device\. The disk is full"):
        folder.write("file", filling())
    assert (folder.names(), folder.read("file").tobytes()) == (["file"], b"old")


@pytest.mark.parametrize("url", ["sftp://me:hunter2@host/x", "s3://me:hunter2/more@bucket/x", "ftp://host/x?k=hunter2"])
def test_a_folder_shows_no_credentials(url):
    assert "hunter2" not in f"{Folder.at(url)} {Folder.at(url) / 'name'!r}"


def test_urls_that_cannot_hold_a_store(s3):
    with pytest.raises(InputError, match="holds credentials") as raised:
        Folder.at(f"s3://{KEY_ID}:{SECRET}@bucket/x").names()
    assert KEY_ID not in str(raised.value) and "leak" not in str(raised.value)
    with pytest.raises(InputError, match="no bucket 'absent'"):
        rsdask.cluster(rows(), "s3://absent/store")
    with pytest.raises(InputError, match="not a valid S3 URL"):
        Folder.at("s3://not a bucket/store").names()
    with pytest.raises(InputError, match="not a URL that can hold a store"):
        Folder.at("s4://bucket/store").names()


def test_a_missing_extra_names_its_install_command(s3, monkeypatch):
    monkeypatch.setitem(sys.modules, "s3fs", None)
    monkeypatch.setenv("AWS_SESSION_TOKEN", "makes-a-new-session")
    with pytest.raises(InputError, match=r"pip install.*\[s3\]"):
        Folder.at(s3.url).names()


def test_s3_reads_and_writes_take_one_request_each(s3):
    folder = Folder.at(s3.url) / "store"
    folder.write("file", [b"content"])
    folder.read("file")
    folder.read("file", 1, 2)
    (folder / "empty").names()
    assert [method for method, _ in s3.requests] == ["PUT", "GET", "GET", "GET"]


def test_an_index_on_s3_finds_the_stored_rows_without_reading_them(s3):
    values = np.random.default_rng(0).normal(size=(3000, 12)).astype(np.float32)
    tree = rsdask.cluster(values, f"{s3.url}/store", linkage="graph")
    tree.index()
    with task_usage() as usage:
        labels, distances = tree.assign(values[:50], n_clusters=20, return_distance=True)
    assert np.array_equal(labels, tree.labels(n_clusters=20)[:50]) and not distances.any()
    assert usage.bytes["store_remote_read"] > 0
    assert not [key for method, key in s3.requests[-usage.requests :] if "input/vectors/c." in key]


def test_s3_listings_and_removal_go_past_one_page(s3):
    from moto.s3.models import s3_backends

    for number in range(1010):
        s3_backends["123456789012"]["aws"].put_object(s3.url.removeprefix("s3://"), f"many/{number}", b"")
    folder = Folder.at(s3.url) / "many"
    assert len(folder.names()) == 1010
    folder.remove()
    assert folder.names() == []


def test_an_empty_page_does_not_end_a_listing(s3, monkeypatch):
    """S3 may give one, as when it has passed over many delete markers."""
    from moto.s3.models import s3_backends

    monkeypatch.setitem(s3_backends["123456789012"]["aws"]._pagination_tokens, "more", "")
    page = b"<Page><IsTruncated>true</IsTruncated><NextContinuationToken>more</NextContinuationToken></Page>"
    folder, pages = Folder.at(s3.url) / "store", []
    folder.write("file", [b""])
    s3.fault = lambda method, path: method == "GET" and pages and pages.pop()
    for ask, answer in ((lambda: folder.parent.has("store"), True), (folder.names, ["file"]), (folder.files, ["file"])):
        pages.append(page)
        assert (ask(), pages) == (answer, [])


def test_a_file_that_s3_will_not_delete_is_reported(s3):
    """The reply to a request for many deletions is a success, whatever became of them."""
    folder = Folder.at(s3.url) / "store"
    folder.write("file", [b""])
    reply = b"<DeleteResult><Error><Key>store/file</Key><Code>AccessDenied</Code></Error></DeleteResult>"
    s3.fault = lambda method, path: method == "POST" and reply
    with pytest.raises(StorageError, match=r"Cannot delete.*access denied"):
        folder.remove()


def test_a_write_makes_no_bucket(s3):
    with pytest.raises(InputError, match="no bucket 'mistyped'"):
        Folder.at("s3://mistyped/store").write("file", [b""])


@pytest.mark.parametrize("error", [OSError("Forbidden: b/bucket/o"), type("HttpError", (Exception,), {"code": 401})()])
def test_a_refusal_as_gcsfs_raises_it_is_not_retried(error, monkeypatch):
    asked = []

    def refuse(*arguments, **keywords):
        asked.append(arguments)
        raise error

    monkeypatch.setattr("fsspec.implementations.memory.MemoryFileSystem.cat_file", refuse)
    with pytest.raises(StorageError, match="access denied"):
        Folder.at("memory://bucket").read("file")
    assert len(asked) == 1


@pytest.mark.parametrize(
    "ask", [lambda f: f.has("x"), lambda f: f.read("x"), Folder.is_file, Folder.names, Folder.files, Folder.remove]
)
def test_an_s3_failure_is_never_taken_for_absence(s3, ask, monkeypatch):
    monkeypatch.setattr(retries, "MOST_ATTEMPTS", 3)
    s3.fault = lambda *request: (500, "InternalError")
    with pytest.raises(StorageError, match=r"after 3 attempts: S3 answered .*500"):
        ask(Folder.at(s3.url) / "store")
    assert len(s3.requests) == 3


@pytest.mark.parametrize("error", [(403, "InvalidAccessKeyId"), (403, "SignatureDoesNotMatch"), (400, "ExpiredToken")])
def test_refused_credentials_are_reported_at_once_and_not_shown(s3, error):
    s3.fault = lambda *request: error
    with pytest.raises(StorageError, match=f"{error[1]}.*credentials") as raised:
        Folder.at(s3.url).write("file", [b""])
    assert len(s3.requests) == 1
    assert KEY_ID not in str(raised.value) and raised.value.__cause__ is None


def test_a_timeout_is_retried_even_when_the_reply_cannot_name_it(s3):
    Folder.at(s3.url).write("file", [b""])
    s3.fault = lambda *request: len(s3.requests) == 2 and (400, "RequestTimeout")
    assert Folder.at(s3.url).has("file")
    assert [method for method, path in s3.requests if path.endswith("/file")] == ["PUT", "HEAD", "HEAD"]


def test_absent_credentials_are_named(s3, monkeypatch):
    from botocore.exceptions import NoCredentialsError

    def refuse(*arguments, **keywords):
        raise NoCredentialsError

    monkeypatch.setattr("botocore.auth.SigV4Auth.add_auth", refuse)
    with pytest.raises(StorageError, match=r"no usable S3 credentials.*AWS_ACCESS_KEY_ID"):
        Folder.at(s3.url).names()


def test_an_endpoint_that_is_down_gives_a_clear_error(s3, monkeypatch, refusing_port):
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://{LOOPBACK}:{refusing_port}")
    with pytest.raises(StorageError, match="after 8 attempts: Could not connect"):
        Folder.at(s3.url).names()


def test_a_reply_that_does_not_come_is_asked_for_again(s3, monkeypatch):
    monkeypatch.setitem(fsspec.config.conf, "s3", {"config_kwargs": {"read_timeout": 0.5}})
    folder = Folder.at(s3.url)
    folder.write("file", [b"content"])
    s3.requests.clear()
    s3.fault = lambda *request: time.sleep(3 if len(s3.requests) <= 2 else 0)
    assert folder.read("file").tobytes() == b"content"
    assert len(s3.requests) >= 3


def test_errors_and_slow_replies_leave_the_tree_the_same(s3):
    chance, failed = random.Random(0), []

    def unreliable(*request):
        time.sleep(0.1 if chance.random() < 0.02 else 0)
        if chance.random() < 0.1:
            failed.append(request)
            return chance.choice([(500, "InternalError"), (503, "SlowDown"), (400, "RequestTimeout")])

    s3.fault = unreliable
    assert_is_the_tree(rsdask.cluster(rows(), f"{s3.url}/store", workers=1, **IN_BLOCKS))
    assert {method for method, _ in failed} >= {"GET", "PUT", "HEAD"}


def test_an_outage_under_overwrite_keeps_the_previous_result(s3):
    store = f"{s3.url}/store"
    before = rsdask.cluster(rows()[:50], store).linkage()
    s3.fault = lambda *request: any("run-2/levels" in path for _, path in s3.requests) and (503, "SlowDown")
    with pytest.raises(StorageError, match=r"SlowDown|503"):
        rsdask.cluster(rows()[:80], store, overwrite=True)
    s3.fault = None
    np.testing.assert_array_equal(rsdask.open(store).linkage(), before)
    assert len(rsdask.cluster(rows()[:80], store, overwrite=True).linkage()) == 79
    assert Folder.at(store).names() == ["run-2", "zarr.json"]


def test_input_and_store_on_s3_with_worker_processes(s3, tmp_path):
    zarr.create_array(f"{s3.url}/rows.zarr", data=rows(), chunks=(250, 12))
    store = f"{s3.url}/store"
    cluster = cluster_file(tmp_path, kind="local", workers=2)
    run = command("run", f"{s3.url}/rows.zarr", store, "--cluster", cluster, "--block-rows", 200, "--search", "exact")
    assert run.returncode == 0, run.stderr
    assert_is_the_tree(rsdask.open(store))
    folder = Folder.at(store)
    assert folder.names() == ["run-1", "zarr.json"]
    written = (run.stdout + run.stderr).encode() + b"".join(folder.read(name).tobytes() for name in folder.files())
    assert b"2 Dask workers" in written
    assert KEY_ID.encode() not in written and SECRET.encode() not in written
    parents = zarr.open_array(f"{store}/run-1/levels/1/parent", mode="r")
    assert parents.shape == (600,)


def test_a_forked_child_reaches_s3(s3):
    folder = Folder.at(s3.url)
    folder.write("file", [b"content"])
    child = multiprocessing.get_context("fork").Process(target=folder.write, args=("other", [b""]))
    child.start()
    child.join(20)
    child.kill()
    assert folder.names() == ["file", "other"]
