import importlib
import os
import pkgutil
import shutil
import subprocess
import sys

import numba
import pytest
from numba.core.caching import CacheImpl, IndexDataCacheFile, UserProvidedCacheLocator
from numba.core.dispatcher import Dispatcher

import rsdask
from rsdask.core import compiled

CALLER = """
from rsdask.core.callee import offset
from rsdask.core.compiled import kernel

@kernel
def shifted(x):
    return x + offset()
"""
CALLEE = "from rsdask.core.compiled import kernel\n@kernel\ndef offset():\n    return {}\n"
PROGRAM = """
import logging, sys
logging.basicConfig(level=logging.INFO, stream=sys.stdout, format="%(message).9s")
from rsdask.core.caller import shifted
print(shifted(1), "numba.np.linalg" in sys.modules)
"""


def test_a_kernel_is_compiled_once_and_again_when_one_that_it_calls_changes(tmp_path):
    """Processes that start together share one compilation, and those that load it skip the compiler."""
    (core := tmp_path / "rsdask/core").mkdir(parents=True)
    shutil.copy(compiled.__file__, core)
    (core.parent / "__init__.py").touch()
    (core / "caller.py").write_text(CALLER)

    def outputs(offset, n_processes):
        (core / "callee.py").write_text(CALLEE.format(offset))
        options = {"cwd": tmp_path, "stdout": subprocess.PIPE, "text": True}
        processes = [subprocess.Popen([sys.executable, "-c", PROGRAM], **options) for _ in range(n_processes)]
        return sorted(process.communicate()[0] for process in processes)

    assert outputs(1, 2) == ["2 False\n", "Compiling\n2 True\n"]
    assert outputs(10, 1) == ["Compiling\n11 True\n"]


def test_the_sources_of_a_kernel_include_those_of_every_kernel_that_it_calls():
    names = [one.name for one in pkgutil.walk_packages(rsdask.__path__, "rsdask.") if not one.ispkg]
    names = [name for name in names if b"core.compiled" in compiled.sources_of(name)[name]]
    values = (value for name in names for value in vars(importlib.import_module(name)).values())
    functions = {value.py_func for value in values if isinstance(value, Dispatcher)}
    assert len(functions) > 50
    for function in functions:
        for used in map(function.__globals__.get, function.__code__.co_names):
            home = getattr(used, "__module__", None) or getattr(used, "__name__", "")
            assert not home.startswith("rsdask") or home in compiled.sources_of(function.__module__), function


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    compiled._say_once.cache_clear()
    return tmp_path


def doubled(value):
    """By a kernel that is new to this process; and whether it had to be compiled."""

    @compiled.kernel
    def double(x):
        return 2 * x

    return double(value), bool(double.stats.cache_misses)


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [
        ("nbi", lambda content: b""),
        ("nbi", lambda content: content[:40] + bytes(len(content))),
        ("nbc", lambda content: content[: len(content) // 2]),
        ("nbc", lambda content: content.replace(b"missing Environment", b"MISSING ENVIRONMENT")),  # still unpickles
    ],
)
def test_a_damaged_cache_is_compiled_again_and_mended(cache, suffix, damage):
    doubled(1)
    (file,) = cache.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert [doubled(4), doubled(4)] == [(8, True), (8, False)]


def test_a_failed_write_costs_a_warning_and_leaves_no_wrong_code_to_be_loaded(cache, monkeypatch, caplog):
    def no_room(*_):
        raise OSError("No space left on device")

    doubled(1)
    next(cache.rglob("*.nbi")).unlink()
    with monkeypatch.context() as patch:
        patch.setattr(IndexDataCacheFile, "_save_data", no_room)
        assert doubled(0.25) == (0.5, True)
    assert "cannot be written" in caplog.text
    assert doubled(0.25) == (0.5, True)


@pytest.mark.parametrize("gone", ["numba.core.caching.IndexDataCacheFile", "numba.core.runtime.rtsys"])
def test_a_numba_that_is_built_otherwise_costs_a_warning_and_the_cache(cache, monkeypatch, caplog, gone):
    doubled(1)
    monkeypatch.delattr(gone)
    monkeypatch.setattr(compiled, "_guarded_cache", compiled._guarded_cache.__wrapped__)
    assert doubled(4) == (8, True)
    assert "cannot use the cache of numba" in caplog.text


@pytest.mark.parametrize("is_private", [True, False])
def test_a_read_only_install_without_a_home_caches_only_where_nobody_else_writes(cache, monkeypatch, is_private):
    monkeypatch.setattr(CacheImpl, "_locator_classes", [UserProvidedCacheLocator])
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("NUMBA_CACHE_DIR", "")
    monkeypatch.setattr("tempfile.tempdir", str(cache))
    monkeypatch.setattr(compiled, "cache_folder", compiled.cache_folder.__wrapped__)
    (cache / f"rsdask-numba-{os.getuid()}").mkdir(0o700 if is_private else 0o755)
    assert [doubled(2), doubled(2)] == [(4, True), (4, not is_private)]
