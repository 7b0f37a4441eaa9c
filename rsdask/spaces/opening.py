"""Which space an input, or a stored run, belongs to."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

from rsdask.errors import InputError
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.source import Source
from rsdask.options import COORDINATE_METRICS, Options, Resources
from rsdask.spaces.queries import Queries
from rsdask.spaces.space import Space
from rsdask.store.run import Run

# By the "kind" in the input's record: the folder of its `Space` and its `Queries`, and how their names begin.
_KINDS = {
    "dense": ("dense", "Dense"),
    "metric": ("metric", "Metric"),
    "sparse": ("sparse", "Sparse"),
    "matrix": ("matrix", "Matrix"),
    "sparse matrix": ("matrix", "SparseMatrix"),
    "network": ("network", "Network"),
}


def _class_for(kind: str, role: str) -> Any:
    """Imported only when used, since most bring heavy libraries."""
    folder, name = _KINDS[kind]
    return getattr(importlib.import_module(f"rsdask.spaces.{folder}.{role.lower()}"), name + role)


def open_space(data: Any, options: Options, reading: ReadOptions, resources: Resources) -> Space:
    if options.network:
        from rsdask.spaces.network.space import open_network_space

        return open_network_space(data, options, reading)
    if options.metric == "precomputed":
        from rsdask.spaces.matrix.space import open_matrix_space

        return open_matrix_space(data, options, reading)
    from rsdask.inputs.opening import open_source

    source = open_source(data, reading, under=options)
    return vector_space(source, replace(options, scale=source.scale), resources)


def vector_space(source: Source, options: Options, resources: Resources) -> Space:
    kind = "sparse" if source.sparse else "dense" if options.metric in COORDINATE_METRICS else "metric"
    return _class_for(kind, "Space")(options, source, resources)


@dataclass(frozen=True)
class AbsentFunction:
    """Stands in for the metric of a run that was clustered under a function, until that is given again."""

    name: str

    def __call__(self, *rows: Any) -> float:
        raise InputError(
            f"This tree was clustered under the function {self.name}, and a store holds no code.",
            "Give the function again, in Python: tree.assign(rows, metric=function).",
            kind="absent-function",
        )


def space_of(run: Run, function: Callable[..., float] | None = None) -> Queries:
    """The queries on a stored run. `function` is its metric, if that was a function."""
    record = run.input_record()
    known = {declared.name for declared in fields(Options)}
    stored = {name: value for name, value in record["job"]["options"].items() if name in known}
    if stored["metric"].startswith("callable:"):
        stored["metric"] = function or AbsentFunction(stored["metric"].partition(":")[2])
    return _class_for(record["kind"], "Queries")(run, Options(**stored))
