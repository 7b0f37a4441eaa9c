import os
import subprocess
import sys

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
