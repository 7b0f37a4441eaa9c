"""A stored run in brief: as plain data for `rsdask info`, as a line of text, and as a table in a notebook."""

import logging
from html import escape

from rsdask.errors import StoreDamagedError
from rsdask.store.documents import Record
from rsdask.store.index import index_record
from rsdask.store.records import RunRecord
from rsdask.store.run import NEIGHBOURS, Run
from rsdask.tree.stored import Tree

log = logging.getLogger(__name__)

_MEASURES = {"recall": "recall", "modularity": "modularity", "tpr": "TPR"}


def overview(run: Run) -> Record:
    """Reads only records, never an array, and works on an unfinished run too."""
    record, source = run.record(), run.input_record()
    levels: list[Record] = [{"level": at + 1, **run.level_record(at + 1)} for at in range(run.n_levels())]
    for level in levels:
        level.pop("arrays", None)
    about: Record = {
        "format_version": run.format_version,
        "complete": record["complete"],
        "kind": source["kind"],
        "input": source["name"],
        "n_rows": source["n_rows"],
        "n_features": source["n_features"],
        "n_dropped": source.get("n_dropped", 0),
        "total_weight": source.get("total_weight"),
        "n_clusters": [level["n_clusters"] for level in levels],
        "recall": levels[0].get("recall") if levels else None,
        "options": source["job"]["options"],
        "reading": source["reading"],
        "levels": levels,
        "index": _readable_index(run),
    }
    about |= {key: record.get(key) for key in ("suggested_clusters", "seconds", "stage_seconds", "executor")}
    about |= {key: record.get(key) for key in ("finished", "rsdask_version", "update")}
    about |= {key: record.get(key) for key in ("stage_bytes", "stage_cpu_seconds", "peak_scratch_bytes")}
    about |= {"suggested_cuts": suggested_cuts(record), "has_structure": record.get("has_structure")}
    about["neighbours"] = run.part_record(NEIGHBOURS)["k"] if NEIGHBOURS in record.get("parts", ()) else None
    if "n_edges" in source:
        about |= {key: [level.get(key) for level in levels] for key in ("modularity", "tpr")}
        about |= {"n_edges": source["n_edges"], "network": record.get("network")}
    return about


def suggested_cuts(record: RunRecord) -> list[int]:
    """Best first. A run of release 0.1 has one, and an unfinished run none."""
    best = record.get("suggested_clusters")
    return list(record.get("suggested_cuts") or ([best] if best else []))


def index_overview(run: Run) -> Record | None:
    """The index's record without its list of arrays; None if there is no index."""
    record = index_record(run)
    return record and {key: value for key, value in record.items() if key != "arrays"}


def _readable_index(run: Run) -> Record | None:
    try:
        return index_overview(run)
    except StoreDamagedError as error:
        log.warning("%s", error)
        return None


def level_notes(level: Record) -> list[str]:
    """What a level's record says about how it was made, in words."""
    notes = [
        level.get("step") or (level.get("engine") and f"search: {level['engine']}"),
        level.get("blocks", 1) > 1 and f"{level['blocks']:,} blocks",
        level.get("disconnected") and "joins parts that are infinitely far apart",
        level.get("chains_grouped") and "long chains grouped",
        level.get("n_negative") and f"{level['n_negative']:,} negative squared distances taken as zero",
    ]
    return [str(note) for note in notes if note]


def describe(tree: Tree) -> str:
    """One line. It reads nothing, so it cannot fail."""
    parts = [f"{tree.n_rows:,} {tree.row_noun}{'s' * (tree.n_rows != 1)}"]
    if tree.names.n_dropped:
        parts.append(f"{tree.names.n_dropped:,} more dropped")
    parts += [f"{tree.options['linkage']} linkage", f"n_clusters={tree.counts}"]
    if tree.suggested:
        parts.append(f"{tree.suggested:,} suggested")
    return ", ".join(parts if tree.complete else [*parts, "unfinished"])


def as_html(tree: Tree) -> str:
    levels: list[Record] = [{"level": at + 1, **tree.run.level_record(at + 1)} for at in range(len(tree.counts))]
    measures = [key for key in _MEASURES if any(level.get(key) is not None for level in levels)]
    rows = [_row("th", ["level", "clusters", "mean size", *(_MEASURES[key] for key in measures), ""])]
    for level in levels:
        count = level["n_clusters"]
        notes = ["suggested cut"] * (count == tree.suggested)
        notes += ["joins parts that are infinitely far apart"] * bool(level.get("disconnected"))
        values = ["" if level.get(key) is None else f"{level[key]:.3f}" for key in measures]
        rows.append(
            _row("td", [level["level"], f"{count:,}", f"{tree.weights.total / count:,.1f}", *values, "; ".join(notes)])
        )
    # Notebooks typeset what lies between dollar signs, except in <code>.
    heading = f"<b>Hierarchy</b> of <code>{escape(tree.source['name'])}</code>: {escape(describe(tree))}"
    return f"<div><p>{heading}</p><table>{''.join(rows)}</table></div>"


def _row(tag: str, cells: list[object]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"
