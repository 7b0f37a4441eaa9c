"""Whether the work tree builds the same levels as another commit, bit for bit, and at what cost.

    python benchmarks/same_tree.py                    every kind of input under every linkage, against the release
    python benchmarks/same_tree.py 'wide*' '*/graph'  the cases that match any of these patterns
    python benchmarks/same_tree.py --against HEAD~1

Exits with 1 if a case differs. Each side runs on one thread, in a process of its own, through the public interface.
CPU seconds leave out numba's compiling. The other commit's results are kept, so it runs each case once.
"""

import argparse
import contextlib
import fnmatch
import hashlib
import io
import json
import logging
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

RELEASE = "416f536"
ROOT = Path(__file__).resolve().parents[1]
ALL, NO_WARD = ("midpoint", "ward", "graph"), ("midpoint", "graph")


def blobs(n_rows, n_features, dtype=np.float32):
    rng = np.random.default_rng([n_rows, n_features])
    centres = rng.normal(size=(25, n_features)) * 3
    return (centres[rng.integers(25, size=n_rows)] + rng.normal(size=(n_rows, n_features))).astype(dtype)


def with_copies(n_rows, n_features):
    """Whole numbers, so that distances tie as well."""
    return np.round(blobs(n_rows // 2, n_features))[np.random.default_rng(0).integers(n_rows // 2, size=n_rows)]


def far_apart(n_rows):
    """Parts that no neighbour list connects, some of them tiny."""
    rows = blobs(n_rows, 3, np.float64)
    rows[: n_rows // 3] += 1000
    rows[-20:] -= 500
    return rows


def sparse_rows(n_rows):
    rows = blobs(n_rows, 200)
    return sparse.csr_array(rows * (rows > 5))


def bits(n_rows):
    return (blobs(n_rows, 48) > 1).astype(np.uint8)


def full_matrix(n_rows):
    return pdist(blobs(n_rows, 6))


def neighbour_matrix(n_rows):
    rows = blobs(n_rows, 3, np.float64)
    distances, columns = KDTree(rows).query(rows, range(2, 12))
    matrix = sparse.csr_array((distances.ravel(), columns.ravel(), np.arange(n_rows + 1) * 10), (n_rows, n_rows))
    return matrix.maximum(matrix.T)


def network(n_nodes):
    return (neighbour_matrix(n_nodes) > 0).astype(np.float64)


def largest_gap(a, b):
    return float(np.abs(a - b).max())


# name: how to make the data, the options, the linkages, and the --block-rows that give several blocks.
INPUTS = {
    "narrow": (partial(blobs, 20_000, 3), {}, ALL, 3000),
    "wide-exact": (partial(blobs, 5000, 48), {"search": "exact"}, ALL, 1000),
    "wide-cells": (partial(blobs, 12_000, 48), {"search": "cells"}, ALL, 3000),
    "wide-auto": (partial(blobs, 60_000, 32), {}, NO_WARD, 20_000),
    "wide-low": (partial(blobs, 6000, 96, np.float64), {"search": "cells", "effort": "low", "seed": 7}, NO_WARD, 1500),
    "cosine-exact": (partial(blobs, 3000, 24), {"metric": "cosine", "search": "exact"}, ALL, 700),
    "cosine-cells": (partial(blobs, 6000, 24), {"metric": "cosine", "search": "cells"}, ALL, 1500),
    "scaled": (partial(blobs, 3000, 20, np.float64), {"scale": "standard", "alpha": 2.0}, ALL, 700),
    "copies-narrow": (partial(with_copies, 6000, 3), {"scale": "minmax"}, ALL, 500),
    "copies-cells": (partial(with_copies, 6000, 20), {"search": "cells"}, ALL, 700),
    "far-apart": (partial(far_apart, 3000), {}, ALL, 700),
    "sparse": (partial(sparse_rows, 2500), {}, ALL, 600),
    "sparse-cosine": (partial(sparse_rows, 2500), {"metric": "cosine"}, ALL, 600),
    "sparse-manhattan": (partial(sparse_rows, 1500), {"metric": "manhattan"}, NO_WARD, 400),
    "manhattan-exact": (partial(blobs, 6000, 12), {"metric": "manhattan", "search": "exact"}, NO_WARD, 1500),
    "manhattan-cells": (partial(blobs, 6000, 12), {"metric": "manhattan", "search": "cells"}, NO_WARD, 1500),
    "chebyshev": (partial(blobs, 1000, 12), {"metric": "chebyshev"}, NO_WARD, 300),
    "correlation": (partial(blobs, 1000, 12), {"metric": "correlation"}, NO_WARD, 300),
    "hamming": (partial(bits, 1000), {"metric": "hamming"}, NO_WARD, 300),
    "jaccard": (partial(bits, 1000), {"metric": "jaccard"}, NO_WARD, 300),
    "callable": (partial(blobs, 300, 5), {"metric": largest_gap}, NO_WARD, 100),
    "matrix": (partial(full_matrix, 1500), {"metric": "precomputed"}, ALL, 400),
    "sparse-matrix": (partial(neighbour_matrix, 5000), {"metric": "precomputed"}, NO_WARD, 1000),
    "network": (partial(network, 1500), {"network": True}, NO_WARD, None),
    # Over two million graph entries, so that workers contract the graph before the coordinator takes over.
    "large": (partial(blobs, 900_000, 2), {"search": "exact"}, ("graph",), None),
    # Compiling pynndescent takes a minute, so this runs only when a pattern names it.
    "pynndescent": (partial(blobs, 4000, 32), {"search": "pynndescent"}, NO_WARD, 1500),
}
CASES = {
    f"{name}/{'blocks' if block_rows else 'whole'}/{linkage}": (
        make,
        {"linkage": linkage, "block_rows": block_rows, **options},
    )
    for name, (make, options, linkages, small) in INPUTS.items()
    for block_rows in dict.fromkeys([None, small])
    for linkage in linkages
}


def chosen(patterns):
    """A pattern matches a case's whole name, or the name of its input."""
    return [
        name
        for name in CASES
        for pattern in patterns or ["*"]
        if fnmatch.fnmatch(name, pattern) or name.startswith(f"{pattern}/")
        if "pynndescent" in pattern or "pynndescent" not in name
    ]


@contextlib.contextmanager
def cpu_seconds(result):
    from numba.core import event

    class Compiling(event.Listener):
        depth, seconds = 0, 0.0

        def on_start(self, _):
            self.seconds -= time.process_time() * (self.depth == 0)
            self.depth += 1

        def on_end(self, _):
            self.depth -= 1
            self.seconds += time.process_time() * (self.depth == 0)

    compiling, started = Compiling(), time.process_time()
    with event.install_listener("numba:compiler_lock", compiling):
        yield
    result["seconds"] = time.process_time() - started - compiling.seconds


def run_case(name):
    """A digest of each array of each level, read by plain Zarr, and the suggested cut."""
    import zarr

    import rsdask

    make, options = CASES[name]
    data, result, digests = make(), {}, {}
    with tempfile.TemporaryDirectory() as folder:
        with cpu_seconds(result):
            tree = rsdask.cluster(data, f"{folder}/store", workers=1, memory="3GB", **options)
        for number in range(1, len(tree.n_clusters) + 1):
            for key, array in sorted(zarr.open_group(f"{folder}/store/run-1/levels/{number}", mode="r").arrays()):
                digests[f"level {number} {key}"] = f"{array.dtype} {hashlib.sha256(array[:].tobytes()).hexdigest()}"
        return result | {"tree": digests | {"suggested cut": tree.suggested_clusters}}


def serve(names):
    """One side's process: a line of JSON for each case."""
    logging.disable(logging.WARNING)
    for name in names:
        try:
            result = run_case(name)
        except Exception as error:
            logging.getLogger(__name__).exception(name)
            result = {"error": f"{type(error).__name__}: {error}"}
        print(json.dumps(result), flush=True)


def results(checkout, names):
    """Each case's result from the rsdask in `checkout`."""
    command = [sys.executable, "-P", __file__, "--serve", *names]
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=os.environ | {"PYTHONPATH": str(checkout)}) as child:
        yield from zip(names, map(json.loads, child.stdout), strict=True)


def git(*arguments):
    return subprocess.run(["git", "-C", ROOT, *arguments], check=True, stdout=subprocess.PIPE).stdout


def check_out(revision, cache):
    """A folder under `cache` with the commit's package in it."""
    folder = cache / git("rev-parse", "--short=12", f"{revision}^{{commit}}").decode().strip()
    if not (folder / "rsdask").is_dir():
        folder.mkdir(parents=True, exist_ok=True)
        with tarfile.open(fileobj=io.BytesIO(git("archive", revision, "rsdask"))) as archive:
            archive.extractall(folder, filter="data")
    return folder


def reference_results(checkout, names):
    kept = checkout / "results.json"
    known = json.loads(kept.read_text()) if kept.exists() else {}
    if missing := [name for name in names if "tree" not in known.get(name, {})]:
        for name, result in results(checkout, missing):
            print(f"{checkout.name} {name:36} {result.get('error') or format(result['seconds'], '.2f')}", flush=True)
            known[name] = result
            kept.with_suffix(".new").write_text(json.dumps(known))
            kept.with_suffix(".new").replace(kept)
    return known


def difference(before, after):
    """The first thing that differs; None if nothing does."""
    if error := after.get("error") or before.get("error"):
        return error
    keys = before["tree"] | after["tree"]
    return next((f"{key} differs" for key in keys if before["tree"].get(key) != after["tree"].get(key)), None)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("patterns", nargs="*", help="of cases, which are named INPUT/whole|blocks/LINKAGE")
    parser.add_argument("--against", default=RELEASE, metavar="COMMIT")
    parser.add_argument("--cache", type=Path, default=ROOT / "build/same-tree", metavar="FOLDER")
    parser.add_argument("--reference-only", action="store_true", help="fill the cache and stop")
    parser.add_argument("--list", action="store_true", help="name the cases and stop")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        return serve(arguments.patterns)
    if not (names := list(dict.fromkeys(chosen(arguments.patterns)))):
        parser.error("no case matches; --list names them")
    if arguments.list:
        return print("\n".join(names))
    known = reference_results(check_out(arguments.against, arguments.cache.resolve()), names)
    if arguments.reference_only:
        return None
    print(f"{'CPU seconds':36} {arguments.against:>9} {'work tree':>9}")
    totals, n_different = np.zeros(2), 0
    for name, result in results(ROOT, names):
        seconds, fault = [side.get("seconds", 0) for side in (known[name], result)], difference(known[name], result)
        print(f"{name:36} {seconds[0]:9.2f} {seconds[1]:9.2f}  {fault or 'same'}", flush=True)
        totals, n_different = totals + seconds, n_different + (fault is not None)
    print(f"{'all':36} {totals[0]:9.2f} {totals[1]:9.2f}  {n_different} of {len(names)} differ")
    return int(n_different > 0)


if __name__ == "__main__":
    sys.exit(main())
