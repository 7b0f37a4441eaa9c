"""What an operator sees of a run."""

import logging
import re
import urllib.request
from functools import partial

import psutil
import pytest

from rsdask import retries
from rsdask.store.access import StorageError
from rsdask.store.folder import Folder
from tests.clusters.helpers import LOOPBACK, executor_for, listening_hosts, results, wait_until


def test_the_dashboard_task_names_worker_retries_and_lost_workers(s3, tmp_path, caplog):
    pytest.importorskip("bokeh")

    def own_name():
        from dask.utils import key_split
        from distributed import get_worker

        return key_split(get_worker().get_current_task())

    def die_once():
        if not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            psutil.Process().kill()

    caplog.set_level(logging.INFO, "rsdask")
    with executor_for(tmp_path, workers=1) as executor:
        (address,) = re.findall(rf"Dask dashboard: (http://{LOOPBACK}:\S+)", caplog.text)
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(address) as page:
            assert b"bokeh.min.js" in page.read()
        assert listening_hosts(psutil.Process()) == {LOOPBACK}
        assert list(executor.run("2/pass-1/look up", [own_name])) == [(0, "rsdask_look_up_level_2")]

        # The store stays down until the warning has arrived, so that it cannot have come with the task's result.
        s3.fault = lambda method, path: "On the worker" not in caplog.text and (503, "SlowDown")
        results(executor, [partial(Folder.at(s3.url).write, "file", [b""])])
        assert re.search(r"On the worker tls://\S+ Trying again to write s3://.*SlowDown", caplog.text)

        (worker,) = wait_until(executor.connection.workers, "the worker is there")
        results(executor, [die_once])
        assert f"{worker}: lost" in caplog.text


def test_an_outage_is_warned_of_once_and_in_whole_words(s3, monkeypatch, refusing_port, caplog):
    monkeypatch.setattr(retries, "FIRST_PAUSE_SECONDS", 0.001)
    monkeypatch.setattr(retries, "_last_warning", float("-inf"))
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://{LOOPBACK}:{refusing_port}")
    with pytest.raises(StorageError, match=rf'URL: "http://{LOOPBACK}:{refusing_port}/[\w-]+"\.'):
        Folder.at(s3.url).names()
    (warning,) = (record.getMessage() for record in caplog.records if record.levelno == logging.WARNING)
    assert "Trying again to list" in warning
