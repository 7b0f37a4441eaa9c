"""Time and memory to read large tables, beside pyarrow's own readers.

    python -m benchmarks.reading [--gigabytes 2] [--repeats 3] [--folder DIR]

Each read is a whole process, imports included, with the file in the page cache. rsdask turns every row into
checked, C-ordered vectors with ids; pyarrow only builds its table.
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

N_FEATURES = 128
BLOCK_ROWS = 65_536
ROW_GROUP_BLOCKS = 16  # pyarrow's default of about a million rows
BATCH_BYTES = 2**27

OURS = f"""
import sys
from rsdask.inputs.opening import open_source
from rsdask.inputs.options import ReadOptions
source = open_source(sys.argv[1], ReadOptions(id_column="id"))
print(sum(len(batch.values) for batch in source.batches({BATCH_BYTES})))
"""
PEERS = {
    ".csv": "import sys, pyarrow.csv; print(pyarrow.csv.read_csv(sys.argv[1]).num_rows)",
    ".parquet": "import sys, pyarrow.parquet; print(pyarrow.parquet.read_table(sys.argv[1]).num_rows)",
}
FILES = ("columns.csv", "columns.parquet", "lists.parquet")


def write_file(path: Path, n_bytes: float) -> None:
    """One block of random rows, repeated until the file is large enough."""
    import numpy as np
    import pyarrow as pa
    from pyarrow import csv, parquet

    values = np.random.default_rng(0).normal(size=(BLOCK_ROWS, N_FEATURES)).astype(np.float32)
    columns = {f"x{index}": column for index, column in enumerate(values.T.copy())}
    if path.stem == "lists":
        columns = {"embedding": pa.ListArray.from_arrays(np.arange(BLOCK_ROWS + 1) * N_FEATURES, values.ravel())}
    block = pa.table({"id": [f"row{index}" for index in range(BLOCK_ROWS)], **columns})
    with path.open("wb") as file:
        if path.suffix == ".csv":
            csv.write_csv(block, text := pa.BufferOutputStream())
            header, body = text.getvalue().to_pybytes().split(b"\n", 1)
            file.write(header + b"\n")
            while file.tell() < n_bytes:
                file.write(body)
            return
        # Dictionaries would shrink the repeated block, as they would not shrink real rows.
        with parquet.ParquetWriter(file, block.schema, use_dictionary=False) as writer:
            while (left := n_bytes - file.tell()) > 0:
                writer.write_table(pa.concat_tables([block] * min(ROW_GROUP_BLOCKS, int(left // values.nbytes) + 1)))


def run(script: str, path: Path) -> tuple[float, float, int]:
    """Seconds, peak megabytes and the rows read."""
    started = time.perf_counter()
    with subprocess.Popen([sys.executable, "-c", script, path], stdout=subprocess.PIPE) as child:
        n_rows = int(child.stdout.read())
        usage = os.wait4(child.pid, 0)[2]
    return time.perf_counter() - started, usage.ru_maxrss * 1024 / 1e6, n_rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--gigabytes", type=float, default=2)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--folder", help="where the files are written; by default the temporary folder")
    arguments = parser.parse_args()
    print("| File | Size | Rows | rsdask | pyarrow | Ratio | rsdask peak | pyarrow peak |\n" + "| --- " * 8 + "|")
    for name in FILES:
        with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
            path = Path(folder, name)
            # In its own process, because a child's peak memory starts from its parent's.
            writer = multiprocessing.Process(target=write_file, args=(path, arguments.gigabytes * 1e9))
            writer.start()
            writer.join()
            pairs = [(run(OURS, path), run(PEERS[path.suffix], path)) for _ in range(arguments.repeats)]
            ours, peer = (min(runs) for runs in zip(*pairs, strict=True))
            if ours[2] != peer[2]:
                raise SystemExit(f"{name}: rsdask read {ours[2]} rows and pyarrow {peer[2]}")
            print(
                f"| {name} | {path.stat().st_size / 1e9:.2f} GB | {ours[2]:,} | {ours[0]:.1f} s | {peer[0]:.1f} s "
                f"| {ours[0] / peer[0]:.2f} | {ours[1]:.0f} MB | {peer[1]:.0f} MB |",
                flush=True,
            )


if __name__ == "__main__":
    main()
