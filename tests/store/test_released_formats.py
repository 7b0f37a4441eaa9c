"""Stores that a released rsdask wrote open, whole, in this one."""

import json
import shutil
from pathlib import Path

import pytest

import rsdask
from rsdask.store.folder import Folder
from rsdask.store.store import FORMAT_VERSION, store_faults
from tests.store.make_fixture import answers


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_stores_of_every_version_give_their_recorded_answers(tmp_path, version):
    shutil.unpack_archive(Path(__file__).with_name(f"format-{version}.zip"), tmp_path)
    expected = json.loads((tmp_path / "expected.json").read_text())
    assert len(expected) >= 8
    for name, case in expected.items():
        assert list(store_faults(Folder.at(tmp_path / name))) == []
        assert answers(rsdask.open(tmp_path / name), case["new_rows"]) == case["answers"], name
