"""A program written against the release keeps working: its names, arguments, defaults, flags and keys are all here."""

import json
from pathlib import Path

import pytest
import yaml

from rsdask.runtime.clusters.config import load_config
from tests.promises import interface

PROMISED = json.loads(Path(__file__).with_name("interface.json").read_text())
FILES = yaml.safe_load(Path(__file__).with_name("files.yaml").read_text())


def test_names_arguments_flags_and_defaults():
    assert interface.broken(PROMISED["declared"], interface.declared()) == []


def test_json_keys_headers_and_metrics(tmp_path):
    assert interface.broken(PROMISED["outputs"], interface.outputs(tmp_path)) == []


@pytest.mark.parametrize("job", FILES["jobs"])
def test_keys_of_job_files(tmp_path, job):
    (tmp_path / "cluster.yaml").write_text("kind: local")
    (tmp_path / "job.yaml").write_text(yaml.safe_dump(job))
    assert interface.printed("pipeline", tmp_path / "job.yaml", "--check") == ""


@pytest.mark.parametrize(("given", "settings"), list(zip(FILES["clusters"], PROMISED["cluster settings"], strict=True)))
def test_keys_and_defaults_of_cluster_files(tmp_path, given, settings):
    (tmp_path / "file").touch()
    (tmp_path / "cluster.yaml").write_text(yaml.safe_dump(given))
    config = load_config(tmp_path / "cluster.yaml")
    assert {key: getattr(config, key) for key in settings} == settings


@pytest.mark.parametrize(
    ("changed", "breaks"),
    [
        (lambda data, k=1, more=2, *, seed=0, other=3, **options: None, False),
        (lambda data=None, k=1, seed=0, **options: None, False),
        (lambda data, k=2, *, seed=0, **options: None, True),
        (lambda data, more=2, k=1, *, seed=0, **options: None, True),
        (lambda rows, k=1, *, seed=0, **options: None, True),
        (lambda data, k=1, *, seed=0, needed, **options: None, True),
        (lambda data, k=1, *, seed=0: None, True),
    ],
)
def test_the_check_tells_a_break_from_an_addition(changed, breaks):
    promised = interface.signature(lambda data, k=1, *, seed=0, **options: None)
    assert bool(interface.broken(promised, interface.signature(changed))) == breaks
