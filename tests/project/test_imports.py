"""Imports run one way, and starting up loads nothing heavy."""

import ast
import graphlib
import subprocess
import sys
from collections import Counter, defaultdict
from pathlib import Path

import pytest

PACKAGE = Path(__file__).resolve().parents[2] / "rsdask"

# Top first. A part may import only from the layers below its own.
LAYERS = [
    {"__init__", "__main__"},
    {"cli"},
    {"jobs"},
    {"estimator", "scipy_linkage", "single_cell", "report"},
    {"warm"},
    {"api"},
    {"hierarchy"},
    {"updates"},
    {"tree"},
    {"text_pipeline"},
    {"pipeline"},
    {"linkages"},
    {"spaces"},
    {"neighbours", "embedding"},
    {"runtime"},
    {"inputs", "store", "search", "network"},
    {"core", "notebooks", "schema", "overlap", "retries"},
    {"options"},
    {"errors", "keywords", "usage", "version"},
]
DEPTH = {part: depth for depth, layer in enumerate(LAYERS) for part in layer}
HEAVY = {"dask", "distributed", "matplotlib", "numba", "numpy", "pandas", "pyarrow", "rich", "scipy", "sklearn", "zarr"}


def imported_modules(source, package):
    """Every absolute name that the source imports, inside functions too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else []
            yield from (".".join(filter(None, [*base, node.module, alias.name])) for alias in node.names)


def upward_imports(source, path):
    own = path.with_suffix("").parts[0]
    for module in imported_modules(source, ["rsdask", *path.parent.parts]):
        top, part, *_ = [*module.split("."), "__init__"]
        if top == "rsdask" and part != own and DEPTH.get(part, 0) <= DEPTH[own]:
            yield f"{path} imports {module}"


def test_imports_point_down():
    files = list(PACKAGE.rglob("*.py"))
    assert {path.relative_to(PACKAGE).with_suffix("").parts[0] for path in files} == set(DEPTH)
    assert [fault for path in files for fault in upward_imports(path.read_text(), path.relative_to(PACKAGE))] == []


@pytest.mark.parametrize(
    "source",
    ["import rsdask.api", "def f():\n from rsdask import cluster", "from ..search import cells", "import rsdask"],
)
def test_the_check_sees_upward_and_sideways_imports(source):
    assert list(upward_imports(source, Path("store/run.py")))


def import_cycles(sources):
    """A cycle among the files and folders of each folder that has one. `sources` maps paths in the package to text."""
    needs = defaultdict(lambda: defaultdict(set))
    for path, source in sources.items():
        own = ["rsdask", *path.with_suffix("").parts]
        for module in imported_modules(source, own[:-1]):
            other = module.split(".")
            # The import is an edge in the one folder where the two paths part.
            depth = next((at for at, (a, b) in enumerate(zip(own, other, strict=False)) if a != b), 0)
            if depth:
                needs["/".join(own[:depth])][own[depth]].add(other[depth])
    for folder, edges in needs.items():
        try:
            graphlib.TopologicalSorter(edges).prepare()
        except graphlib.CycleError as error:
            yield f"in {folder}: {' imports '.join(reversed(error.args[1]))}"


def test_no_folder_at_any_depth_holds_a_cycle():
    assert list(import_cycles({path.relative_to(PACKAGE): path.read_text() for path in PACKAGE.rglob("*.py")})) == []


@pytest.mark.parametrize(
    "back",
    ["def f():\n from rsdask.inputs.text.fields import x", "from ..text import fields", "from .. import opening"],
)
def test_the_check_sees_a_cycle_of_folders_where_the_files_have_none(back):
    sources = {
        Path("inputs/opening.py"): "import rsdask.inputs.text.layout",
        Path("inputs/text/layout.py"): "import rsdask.inputs.tables.table",
    }
    assert list(import_cycles(sources)) == []
    assert len(list(import_cycles(sources | {Path("inputs/tables/csv.py"): back}))) == 1


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py"))
    counts = Counter(node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert counts["Hierarchy"] == 1
    assert [name for name, count in counts.items() if count > 1] == []


def test_kernels_know_neither_dask_nor_zarr():
    for path in (PACKAGE / "core").rglob("*.py"):
        libraries = {module.partition(".")[0] for module in imported_modules(path.read_text(), ["rsdask", "core"])}
        assert not libraries & {"dask", "distributed", "zarr", "fsspec"}, path


@pytest.mark.parametrize("statement", ["import rsdask", "from rsdask.cli import main; main(['run', '--help'])"])
def test_starting_loads_no_heavy_library(statement):
    program = f"{statement}; import sys; print(*sys.modules, file=sys.stderr)"
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stderr.split()
    assert "rsdask" in loaded
    assert not HEAVY & set(loaded)
