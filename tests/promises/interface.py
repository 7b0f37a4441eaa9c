"""Describes the interface of whichever rsdask is imported. `record.py` keeps the release's description."""

import contextlib
import dataclasses
import inspect
import io
import json
import re
from pathlib import Path

import numpy as np
import typer
from scipy import sparse
from scipy.spatial.distance import pdist

import rsdask
from rsdask.cli import main
from rsdask.cli.app import app
from rsdask.inputs.options import ReadOptions
from rsdask.options import Options, Resources

# Mappings whose keys are data: names of stages, files and columns.
_OPEN_MAPPINGS = ("stage_seconds", "files", "left_out")
_PROMISED_BASES = ("Exception", "ValueError", "RsdaskError", "BaseEstimator", "ClusterMixin")


def printed(*arguments):
    """What a command that must succeed prints."""
    with contextlib.redirect_stdout(io.StringIO()) as output:
        status = main([*map(str, arguments), "--quiet"])
    assert status == 0, arguments
    return output.getvalue()


def signature(function):
    """For each parameter: its place if it can be given by place, whether by name, and its default."""
    described = {"required": []}
    for place, given in enumerate(inspect.signature(function).parameters.values()):
        if given.kind in (given.VAR_POSITIONAL, given.VAR_KEYWORD):
            described[given.kind.description] = True
            continue
        described[given.name] = {"place": place} if given.kind != given.KEYWORD_ONLY else {}
        described[given.name] |= {"by name": True} if given.kind != given.POSITIONAL_ONLY else {}
        if given.default is given.empty:
            described["required"].append(given.name)
        else:
            described[given.name]["default"] = repr(given.default)
    return described


def public_name(value):
    if not inspect.isclass(value):
        return signature(value) if callable(value) else type(value).__name__
    described = {"bases": {base.__name__: True for base in value.__mro__ if base.__name__ in _PROMISED_BASES}}
    if issubclass(value, Exception):
        return described | {"exit_status": value.exit_status}
    for name, member in inspect.getmembers(value):
        own = str(getattr(getattr(member, "fget", member), "__module__", "")).startswith("rsdask")
        # A Hierarchy is made by `cluster` and `open` alone.
        wanted = not name.startswith("_") or name == "_repr_html_" or (name, value) == ("__init__", rsdask.RSClustering)
        if own and wanted:
            described[name] = signature(member) if callable(member) else "property"
    return described


def command(parsed):
    arguments = [given for given in parsed.params if given.param_type_name == "argument"]
    flags = [given for given in parsed.params if given.param_type_name == "option"]
    return {
        "required": [at for at, given in enumerate(arguments) if given.required]
        + [given.opts[0] for given in flags if given.required],
        **{f"argument {at}": {"default": str(given.default)} for at, given in enumerate(arguments)},
        **{
            name: {"default": repr(given.default), "switch": given.is_flag, "repeats": given.multiple}
            for given in flags
            for name in given.opts
        },
    }


def declared():
    """Names, arguments, flags and their defaults."""
    program = typer.main.get_command(app)
    keywords = [field for group in (Options, ReadOptions, Resources) for field in dataclasses.fields(group)]
    return {
        "python": {name: public_name(getattr(rsdask, name)) for name in rsdask.__all__},
        "keywords": {
            field.name: {"default": repr(field.default), "choices": dict.fromkeys(field.metadata["choices"], True)}
            for field in keywords
        },
        "commands": {name: command(one) for name, one in {"rsdask": program, **program.commands}.items()},
    }


def shape(value, key=None):
    """The keys of some JSON at every depth, and the type of each value that is not null."""
    if isinstance(value, dict):
        return {} if key in _OPEN_MAPPINGS else {name: shape(inner, name) for name, inner in value.items()}
    if isinstance(value, list):
        shapes = [shape(inner) for inner in value if inner is not None]
        if shapes and isinstance(shapes[0], dict):
            return {"[]": {name: inner for one in reversed(shapes) for name, inner in one.items() if inner != {}}}
        return {"[]": shapes[0] if shapes else {}}
    return {} if value is None else {bool: "boolean", str: "text"}.get(type(value), "number")


def outputs(folder):
    """The keys of each JSON output, the header of each table and the names of the metrics, from runs in `folder`."""
    folder, rng, described = Path(folder), np.random.default_rng(0), {}
    rows = rng.normal(size=(200, 20)) + 8 * rng.integers(3, size=(200, 1))
    np.save(folder / "rows.npy", rows)
    np.save(folder / "matrix.npy", pdist(rows[:40]))
    np.save(folder / "truth.npy", np.arange(200) % 3)
    sparse.save_npz(folder / "sparse.npz", sparse.csr_array(rows[:40] * (rows[:40] > 1)))
    (folder / "edges.txt").write_text("".join(f"{at} {(at + step) % 30}\n" for at in range(30) for step in (1, 2)))
    runs = {
        "defaults": ["rows.npy"],
        "blocks": ["rows.npy", "--linkage", "graph", "--search", "cells", "--block-rows", "64"],
        "matrix": ["matrix.npy", "--metric", "precomputed"],
        "sparse": ["sparse.npz"],
        "manhattan": ["rows.npy", "--metric", "manhattan"],
        "network": ["edges.txt", "--network"],
    }
    for name, (data, *flags) in runs.items():
        printed("run", folder / data, folder / name, *flags)
        described[f"plan {name}"] = shape(json.loads(printed("plan", folder / data, *flags, "--json")))
        described[f"info {name}"] = shape(json.loads(printed("info", folder / name, "--json")))
    store = folder / "defaults"
    described["default options"] = rsdask.open(store).info()["options"]
    described["plan a shape"] = shape(json.loads(printed("plan", "--rows", 10**6, "--features", 64, "--json")))
    described["score"] = shape(json.loads(printed("score", store, folder / "truth.npy", "--json")))
    described["verify"] = shape(json.loads(printed("verify", store, "--json")))
    described["export json"] = shape(json.loads(printed("export", store, "json", "--clusters", 3)))
    for name, *more in (["labels"], ["clusters"], ["export"], ["assign", folder / "rows.npy"]):
        described[f"header of {name}"] = printed(name, store, *more).splitlines()[0]
    return described | pipeline_outputs(folder)


def pipeline_outputs(folder):
    (folder / "job.yaml").write_text("input: rows.npy\noutput: results\n")
    summary = json.loads(printed("pipeline", folder / "job.yaml", "--json"))
    manifest = json.loads((folder / "results/latest/manifest.json").read_text())
    del manifest["attributes"]
    metrics = re.findall(r"^rsdask_\w+", (folder / "results/metrics.prom").read_text(), re.MULTILINE)
    files = [*(folder / "results").iterdir(), *(folder / "results/latest").iterdir()]
    for _ in range(3):
        printed("pipeline", folder / "job.yaml", "--rebuild")
    return {
        "pipeline summary": shape(summary),
        "pipeline manifest": shape(manifest),
        "pipeline metrics": dict.fromkeys(metrics, True),
        "pipeline files": dict.fromkeys(sorted(file.name for file in files), True),
        "job defaults": {key: manifest[key] for key in ("options", "reading", "copy_input", "exports", "exact_ids")},
        "versions kept": len(list((folder / "results/versions").iterdir())),
    }


def broken(promised, found, path=""):
    """What of `promised` is missing from `found` or differs in it. Mappings may have gained keys."""
    if not isinstance(promised, dict):
        return [] if promised == found else [f"{path} was {promised!r} and is {found!r}"]
    if promised and not isinstance(found, dict):
        return [f"{path} was a mapping and is {found!r}"]
    faults = []
    for key, inner in promised.items():
        if key not in found:
            faults.append(f"{path}/{key} is gone")
        elif key == "required":
            faults += [f"{path} requires {name}" for name in found[key] if name not in inner]
        else:
            faults += broken(inner, found[key], f"{path}/{key}")
    return faults
