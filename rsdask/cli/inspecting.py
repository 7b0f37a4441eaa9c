"""`rsdask info` and `verify`, and the summary that closes a run."""

import json
from typing import Annotated, Any

import typer

from rsdask.cli.command import command, open_store
from rsdask.cli.flags import Json, Store
from rsdask.cli.messages import columns, printable
from rsdask.errors import StoreDamagedError
from rsdask.options import Options, flag, format_size

Overview = dict[str, Any]

_LEVEL_COLUMNS = {
    "level": ("level", "d"),
    "n_clusters": ("clusters", ",d"),
    "recall": ("recall", ".3f"),
    "modularity": ("modularity", ".3f"),
    "tpr": ("TPR", ".3f"),
}


@command()
def info(store: Store, as_json: Json = False) -> None:
    """Show what STORE holds: input, options and levels.

    Examples:
      rsdask info tree.zarr
      rsdask info tree.zarr --json
    """
    about = open_store(store).info()
    parts = [_heading(about), _levels(about), _stages(about)]
    print(json.dumps(about, indent=2) if as_json else "\n\n".join(filter(None, parts)))


@command()
def verify(
    store: Annotated[
        str, typer.Argument(metavar="STORE", help="A store, or a pipeline's output or one version of it.")
    ],
    as_json: Json = False,
) -> None:
    """Check STORE's checksums and the invariants of its tree.

    Names each damaged file and exits with 1. Changes nothing; the job's `rsdask run` command repairs.

    Examples:
      rsdask verify tree.zarr
      rsdask verify results/latest --json
    """
    from rsdask.jobs.verification import find_faults
    from rsdask.store.folder import Folder

    folder = Folder.at(store)
    found = find_faults(folder)
    faults = [fault.cause for fault in found]
    if as_json:
        print(json.dumps({"ok": not faults, "faults": faults}, indent=2))
    else:
        print(printable("\n".join(faults) or f"{folder} is sound."), flush=True)
    if faults:
        # The first fault is repeated, for those who see only standard error.
        count = f"{len(faults):,} faults, the first: " if len(faults) > 1 else ""
        raise StoreDamagedError(count + found[0].cause, found[0].cure)


def closing_summary(about: Overview, seconds: float) -> str:
    lines = [f"Clusters per level: {' > '.join(f'{count:,}' for count in about['n_clusters'])}"]
    if about["levels"][-1].get("disconnected"):
        lines.append("The top level joins parts that are infinitely far apart")
    if about["suggested_clusters"]:
        lines.append(f"Suggested cut: {_suggestion(about)}")
    lines += [f"{name.capitalize()}: {text}" for name, text in _advice(about)]
    if about["recall"] is not None:
        lines.append(f"Sampled recall at level 1: {about['recall']:.3f}")
    return "\n".join([*lines, f"Done in {seconds:.1f} s"])


def _suggestion(about: Overview) -> str:
    count, counts = about["suggested_clusters"], about["n_clusters"]
    return f"{count:,} cluster{'s' * (count != 1)}" + (f" (level {counts.index(count) + 1})" if count in counts else "")


def _advice(about: Overview) -> list[tuple[str, str]]:
    if about["has_structure"] is False:
        return [("warning", "the data shows no clear structure; no cut stands out from those of noise")]
    others = ", ".join(f"{count:,}" for count in about["suggested_cuts"][1:])
    return [("other good cuts", f"{others} clusters")] if others else []


def _heading(about: Overview) -> str:
    if "n_edges" in about:
        size = f"{about['n_rows']:,} nodes, {about['n_edges']:,} edges"
    else:
        size = f"{about['n_rows']:,} rows" + (f" x {about['n_features']:,} features" if about["n_features"] else "")
    if is_weighted := about["total_weight"] is not None:
        size += f", of weight {about['total_weight']:,.12g}"
    if about["n_dropped"]:
        size += f"; {about['n_dropped']:,} more dropped for missing values" + " or weight 0" * is_weighted
    defaults = Options(scale="none").to_json()
    options = [
        flag(name) if value is True else f"{flag(name)} {value}"
        for name, value in about["options"].items()
        if name == "linkage" or value != defaults.get(name)
    ]
    source = about["input"] + (", and the updates since" if about.get("update") else "")
    rows = [("input", source), ("size", size), ("options", " ".join(options))]
    if text := about["reading"].get("text"):
        rows.append(("texts", f"{text['column']}, embedded by {text['model']} at {text['revision'] or text['digest']}"))
    if about["complete"]:
        rows.append(
            ("state", f"complete at {about['finished']}, after {about['seconds']:.1f} s on {about['executor']}")
        )
    else:
        rows.append(("state", "unfinished; its `rsdask run` command resumes it"))
    if about["suggested_clusters"]:
        rows.append(("suggested cut", _suggestion(about)))
    rows += _advice(about)
    if about["neighbours"]:
        rows.append(("neighbour graph", f"kept, with {about['neighbours']} neighbours a row"))
    if about["index"]:
        rows.append(("index", describe_index(about["index"])))
    return columns(rows, left=(0, 1))


def describe_index(index: Overview) -> str:
    recalls = ", ".join(f"{setting['recall']:.3f} ({effort})" for effort, setting in index["efforts"].items())
    return f"{index['n_cells']:,} cell{'s' * (index['n_cells'] != 1)}; sampled recall by effort {recalls}"


def _stages(about: Overview) -> str:
    if not about["stage_bytes"]:
        return ""
    rows = [["stage", "seconds", "CPU seconds", "read", "written", "by the coordinator"]]
    for name, moved in about["stage_bytes"].items():
        seconds, cpu = about["stage_seconds"].get(name), sum(about["stage_cpu_seconds"][name].values())
        sizes = (moved["read"], moved["written"], sum(moved["coordinator"].values()))
        rows.append([name, "" if seconds is None else f"{seconds:.1f}", f"{cpu:.1f}", *map(format_size, sizes)])
    return f"{columns(rows, left=(0,))}\nScratch space at its peak: {format_size(about['peak_scratch_bytes'])}"


def _levels(about: Overview) -> str:
    from rsdask.tree.overview import level_notes

    levels = about["levels"]
    if not levels:
        return "No level is committed yet."
    shown = {key: form for key, form in _LEVEL_COLUMNS.items() if any(level.get(key) is not None for level in levels)}
    rows = [[*(heading for heading, _ in shown.values()), ""]]
    for level in levels:
        cells = ["" if level.get(key) is None else format(level[key], spec) for key, (_, spec) in shown.items()]
        mark = "  <- suggested cut" if level["n_clusters"] == about["suggested_clusters"] else ""
        rows.append([*cells, "; ".join(level_notes(level)) + mark])
    return columns(rows, left=(len(shown),))
