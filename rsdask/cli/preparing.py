"""The commands that prepare a folder or a machine for work."""

import csv
import importlib
import inspect
import io
import logging
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from rsdask.cli.command import command
from rsdask.errors import InputError

log = logging.getLogger(__name__)

_TEMPLATE_FOLDERS = ("pipelines", "cluster_configs")


@command()
def init(folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Where to write.")] = Path()) -> None:
    """Write sample data, ready job files and cluster files.

    The sample, digits.csv, holds 1,797 handwritten digits by E. Alpaydin and C. Kaynak, as scikit-learn ships them.
    functions.csv holds texts: the first lines of SciPy's documentation. No existing file is replaced.

    Examples:
      rsdask init demo
      rsdask run demo/digits.csv demo/tree.zarr
    """
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file.", "Give a folder.")
    written = 0
    for name, content in [("digits.csv", _digits()), ("functions.csv", _functions()), *_templates()]:
        target = folder / name
        if not target.exists():
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_bytes(content)
            written += 1
        elif not target.is_file() or target.read_bytes() != content:
            log.warning("Kept your own %s", target)
    log.info(
        "Wrote %d files: %s holds digits.csv, functions.csv, pipelines/ and cluster_configs/", written, folder.resolve()
    )


def _templates() -> Iterator[tuple[str, bytes]]:
    """A wheel carries them inside the package; a checkout keeps them at its root."""
    package = Path(__file__).resolve().parents[1]
    root = package / "templates" if (package / "templates").is_dir() else package.parent
    for name in _TEMPLATE_FOLDERS:
        for path in sorted((root / name).rglob("*")):
            if path.is_file() and "__pycache__" not in path.parts:
                yield str(path.relative_to(root)), path.read_bytes()


def _digits() -> bytes:
    from sklearn.datasets import load_digits

    digits = load_digits()
    rows = [["id", *digits.feature_names, "digit"]]
    for at, (pixels, digit) in enumerate(zip(digits.data.astype(int), digits.target, strict=True)):
        rows.append([f"image-{at:04}", *map(str, pixels), str(digit)])
    return "".join(",".join(row) + "\n" for row in rows).encode()


def _functions() -> bytes:
    rows = [("name", "module", "summary")]
    for module in ("integrate", "linalg", "ndimage", "optimize", "signal"):
        for name, function in inspect.getmembers(importlib.import_module(f"scipy.{module}"), inspect.isfunction):
            if not name.startswith("_") and (text := inspect.getdoc(function)):
                rows.append((f"{module}.{name}", module, " ".join(text.partition("\n\n")[0].split())))
    csv.writer(written := io.StringIO(), lineterminator="\n").writerows(rows)
    return written.getvalue().encode()


@command()
def warm(
    pynndescent: Annotated[
        bool, typer.Option("--pynndescent", help="Compile pynndescent too, which takes minutes.")
    ] = False,
) -> None:
    """Compile the kernels now, so that no run has to.

    Run it once for each installation and type of processor. NUMBA_CACHE_DIR chooses where the code is kept.

    Examples:
      rsdask warm
      NUMBA_CACHE_DIR=/shared/numba rsdask warm --pynndescent
    """
    started = time.perf_counter()
    from rsdask.warm import warm_kernels

    warm_kernels(pynndescent)
    log.info("Kernels ready after %.1f s", time.perf_counter() - started)
