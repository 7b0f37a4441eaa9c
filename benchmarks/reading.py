"""Time and memory to read large tables, beside pyarrow's own readers.

    python -m benchmarks.reading [--gigabytes 2] [--repeats 2] [--files NAME ...] [--folder DIR]

Each read is a whole process, imports included, with the file in the page cache. rsdask turns every row into
checked, C-ordered vectors with ids; pyarrow only builds its table.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv, parquet

from benchmarks.measure import measure

BLOCK_VALUES = 2**23
ROW_GROUP_ROWS = 2**20  # pyarrow's default
BATCH_BYTES = 2**26

OURS = f"""
import sys
from rsdask.inputs.opening import open_source
from rsdask.inputs.options import ReadOptions
source = open_source(sys.argv[1], ReadOptions(id_column="id"))
print(sum(len(batch.values) for batch in source.batches({BATCH_BYTES})))
"""
# A real run under a budget, stopped once its input is in the store.
RUN = """
import sys
from rsdask.api import cluster_job
from rsdask.api import make_job
def stop_after_reading(level, *_):
    if level:
        raise SystemExit
cluster_job(make_job(sys.argv[1], id_column="id", memory="1GB"), sys.argv[1] + ".store", False, stop_after_reading)
"""
PEERS = {
    ".csv": "import sys, pyarrow.csv; print(pyarrow.csv.read_csv(sys.argv[1]).num_rows)",
    ".parquet": "import sys, pyarrow.parquet; print(pyarrow.parquet.read_table(sys.argv[1]).num_rows)",
}
FILES = {"columns.csv": 128, "columns.parquet": 128, "wide.parquet": 768, "lists.parquet": 768}  # and their features


def random_block(path: Path, rng: np.random.Generator) -> pa.Table:
    n_features = FILES[path.name]
    n_rows = BLOCK_VALUES // n_features
    values = rng.standard_normal((n_features, n_rows), "float32")
    columns = {f"x{index}": column for index, column in enumerate(values)}
    if path.stem == "lists":
        columns = {"embedding": pa.ListArray.from_arrays(range(0, values.size + 1, n_features), values.ravel())}
    return pa.table({"id": [f"row{index}" for index in range(n_rows)], **columns})


def write_file(path: Path, n_bytes: float) -> None:
    """Random rows, saved with pyarrow's defaults. A CSV file repeats one block, which its parser cannot exploit."""
    rng = np.random.default_rng(0)
    block = random_block(path, rng)
    with path.open("wb") as file:
        if path.suffix == ".csv":
            csv.write_csv(block, text := pa.BufferOutputStream())
            header, body = text.getvalue().to_pybytes().split(b"\n", 1)
            file.write(header + b"\n")
            while file.tell() < n_bytes:
                file.write(body)
            return
        with parquet.ParquetWriter(file, block.schema) as writer:
            while (left := n_bytes - file.tell()) > 0:
                n_blocks = min(ROW_GROUP_ROWS // block.num_rows, int(left // block.nbytes) + 1)
                writer.write_table(pa.concat_tables(random_block(path, rng) for _ in range(n_blocks)))


def compare(path: Path, repeats: int) -> str:
    """A row of the table, from the quickest run of each reader."""
    commands = [[sys.executable, "-c", script, str(path)] for script in (OURS, PEERS[path.suffix])]
    pairs = [[measure(command) for command in commands] for _ in range(repeats)]
    ours, peer = (min(runs, key=lambda run: run.seconds) for runs in zip(*pairs, strict=True))
    if ours.output != peer.output:
        raise SystemExit(f"{path.name}: rsdask read {int(ours.output)} rows and pyarrow {int(peer.output)}")
    run = measure([sys.executable, "-c", RUN, str(path)])
    return (
        f"| {path.name} | {path.stat().st_size / 1e9:.2f} GB | {int(ours.output):,} x {FILES[path.name]} "
        f"| {ours.seconds:.1f} s | {peer.seconds:.1f} s | {ours.seconds / peer.seconds:.2f} "
        f"| {ours.peak_bytes / 1e6:.0f} MB | {peer.peak_bytes / 1e6:.0f} MB "
        f"| {run.seconds:.1f} s, {run.peak_bytes / 1e6:.0f} MB |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--gigabytes", type=float, default=2)
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--folder", help="where the files are written; by default the temporary folder")
    parser.add_argument("--files", nargs="+", choices=FILES, default=list(FILES))
    arguments = parser.parse_args()
    print("| File | Size | Shape | rsdask | pyarrow | Ratio | rsdask peak | pyarrow peak | Into a store |")
    print("| --- " * 9 + "|")
    for name in arguments.files:
        with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
            path = Path(folder, name)
            write_file(path, arguments.gigabytes * 1e9)
            print(compare(path, arguments.repeats), flush=True)


if __name__ == "__main__":
    main()
