"""Runs every command, and each example of the manual that needs no extra, in an install that has none.

    python .ci/plain_install.py SIDE

SIDE is a folder with pandas, with which some pages make their data. Only those pages see it.
"""

import contextlib
import importlib.util
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]

# Not the checkout itself, whose rsdask would hide the installed one.
sys.path.append(str(ROOT / "tests/project"))
from run_page import BLOCK, run_page, run_shell  # noqa: E402

COMMANDS = """
rsdask init
rsdask plan digits.csv --exclude digit --id-column id
rsdask run digits.csv tree.zarr --id-column id --exclude digit --cluster cluster_configs/local.yaml
rsdask info tree.zarr
rsdask show tree.zarr
rsdask verify tree.zarr
rsdask labels tree.zarr -o labels.csv
rsdask clusters tree.zarr -o clusters.parquet
rsdask index tree.zarr
rsdask assign tree.zarr digits.csv -o assigned.csv
rsdask export tree.zarr newick -o tree.nwk
rsdask score tree.zarr digits.csv --column digit
rsdask report tree.zarr -o report.html
rsdask pipeline pipelines/zarr-on-dask.yaml --check
python -c "[print(at, (at + 1) % 5001) for at in range(5001)]" > ring.txt
rsdask run ring.txt ring.zarr --network --effort low
rsdask warm
"""


def run_commands() -> None:
    import typer

    from rsdask.cli.app import app

    examples = [code for page in PAGES for language, code in BLOCK.findall(page.read_text()) if language == "sh"]
    for name in typer.main.get_command(app).commands:
        assert f"rsdask {name}" in "".join([COMMANDS, *examples]), f"`rsdask {name}` is not run"
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        run_shell(COMMANDS)


def run_example(page: Path) -> None:
    """Up to the first example that needs a missing library, or that rsdask refuses for want of an extra."""
    text = page.read_text()
    for block in BLOCK.finditer(text):
        imported = re.findall(r"(?m)^(?:import|from) (\w+)", block[2]) if block[1] == "python" else []
        if block[1] == "sh" and "--text" in block[2]:
            imported.append("huggingface_hub")
        if missing := [name for name in imported if importlib.util.find_spec(name) is None]:
            print(f"Skipped: the rest of {page.name}, which needs {missing[0]}")
            text = text[: block.start()]
            break
    try:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run_page(text, page)
    except Exception as error:
        if getattr(error, "kind", None) != "missing-extra":
            raise
        print(f"Skipped: the rest of {page.name}. {error}")


def main(side: str) -> None:
    has_pandas = side in sys.path
    if not has_pandas:
        assert not [name for name in ("pandas", "matplotlib", "s3fs", "h5py") if importlib.util.find_spec(name)]
        run_commands()
    for page in PAGES:
        if has_pandas == bool(re.search("import pandas|as_frame=True", page.read_text())):
            run_example(page)
    if not has_pandas:
        subprocess.run([sys.executable, __file__, side], env=os.environ | {"PYTHONPATH": side}, check=True)


if __name__ == "__main__":
    main(sys.argv[1])
