import os
import subprocess
import sys
import types

import numba
import pytest

from rsdask.core.compiled import kernel

COMPILE = "from rsdask.core.order import pair_hash as f; f(1, 2, 3); print(sum(f.stats.cache_misses.values()))"
NOTICE = """
import logging, sys
logging.basicConfig(level=logging.INFO)
from rsdask.core.order import is_nearer
print(is_nearer(0, 1, 1.0, 2, 2.0, 0), "numba.np.linalg" in sys.modules)
"""


def test_a_first_run_says_that_it_compiles_and_the_next_skips_the_compiler(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    runs = [
        subprocess.run([sys.executable, "-c", NOTICE], capture_output=True, text=True, env=environment) for _ in "ab"
    ]
    assert [(run.stdout, run.stderr.count("Compiling")) for run in runs] == [("True True\n", 1), ("True False\n", 0)]


def test_processes_that_start_together_compile_a_kernel_once(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    processes = [
        subprocess.Popen([sys.executable, "-c", COMPILE], stdout=subprocess.PIPE, env=environment) for _ in "abc"
    ]
    assert sorted(int(process.communicate()[0]) for process in processes) == [0, 0, 1]


def compiles(folder, before):
    """How often the kernel had to be compiled, and the warnings."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder)}
    ended = subprocess.run([sys.executable, "-c", before + COMPILE], capture_output=True, text=True, env=environment)
    assert ended.returncode == 0, ended.stderr
    return int(ended.stdout), ended.stderr


def kernel_of(module):
    """A new kernel in this process, with the cache that it would have in that module."""

    def double(x):
        return 2 * x

    kernel(double)  # the first of rsdask's kernels sets the guard
    double.__module__ = module
    return kernel(double) if module.startswith("rsdask") else numba.njit(cache=True)(double)


def flip_a_bit_of_the_code(content):
    at = content.index(b"\x7fELF") + 80
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


@pytest.mark.parametrize("module", ["rsdask.stand_in", "pynndescent.stand_in"])
@pytest.mark.parametrize(
    ("suffix", "damage"),
    [
        ("nbi", lambda content: b""),
        ("nbi", lambda content: content[:40] + bytes(len(content))),
        ("nbc", lambda content: content[: len(content) // 2]),
        ("nbc", flip_a_bit_of_the_code),
    ],
)
def test_a_damaged_cache_is_compiled_again_and_mended(tmp_path, monkeypatch, module, suffix, damage):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setitem(sys.modules, module, types.ModuleType(module))
    kernel_of(module)(1)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    for n_compiled in (1, 0):
        double = kernel_of(module)
        assert (double(4), sum(double.stats.cache_misses.values())) == (8, n_compiled)


def test_a_full_cache_costs_only_a_warning(tmp_path):
    limit = "import resource, signal; signal.signal(signal.SIGXFSZ, signal.SIG_IGN); "
    limit += "resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)); "
    n_compiled, warnings = compiles(tmp_path, limit)
    assert n_compiled == 1 and "The compile cache cannot be written" in warnings


def test_kernels_compile_without_a_cache_if_numba_is_built_otherwise(tmp_path):
    n_compiled, warnings = compiles(tmp_path, "import numba; del numba.core.caching.IndexDataCacheFile._dump; ")
    assert n_compiled == 1 and "cannot use the cache of numba" in warnings
    assert not list(tmp_path.rglob("*.nb?"))
