import subprocess
import sys

# In a process of its own, where a kernel's first use shows whether or not the cache on disk has it.
PROGRAM = """
import gc, numba, numpy as np, rsdask
from rsdask.cli import main

def loaded():
    kernels = [one for one in gc.get_objects() if isinstance(one, numba.core.dispatcher.Dispatcher)]
    return {(kernel.py_func, signature) for kernel in kernels for signature in kernel.signatures}

assert main(["warm"]) == 0
warmed = loaded()
rsdask.cluster(np.random.default_rng(0).integers(0, 255, (30_000, 300), np.uint8))
assert warmed and loaded() == warmed, loaded() - warmed
"""


def test_a_run_after_warming_needs_no_other_kernel():
    run = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
