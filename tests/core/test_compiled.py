import os
import subprocess
import sys

COMPILE = "from rsdask.core.order import pair_hash as f; f(1, 2, 3); print(sum(f.stats.cache_misses.values()))"


def test_processes_that_start_together_compile_a_kernel_once(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    processes = [
        subprocess.Popen([sys.executable, "-c", COMPILE], stdout=subprocess.PIPE, env=environment) for _ in "abc"
    ]
    assert sorted(int(process.communicate()[0]) for process in processes) == [0, 0, 1]
