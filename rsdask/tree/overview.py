"""The facts about a stored run, as plain data: what `rsdask info --json` prints."""

from rsdask.store.documents import Record
from rsdask.store.run import INPUT, Run
from rsdask.store.store import FORMAT_VERSION


def overview(run: Run) -> Record:
    """Reads only records, never an array, and works on an unfinished run too."""
    record, source = run.record(), run.part_record(INPUT)
    levels = [{"level": at + 1} | run.level_record(at + 1) for at in range(run.n_levels())]
    for level in levels:
        level.pop("arrays", None)
    facts = {
        "format_version": FORMAT_VERSION,
        "complete": record["complete"],
        "kind": source["kind"],
        "input": source["name"],
        "n_rows": source["n_rows"],
        "n_features": source["n_features"],
        "n_dropped": source.get("n_dropped", 0),
        "n_clusters": [level["n_clusters"] for level in levels],
        "recall": levels[0].get("recall") if levels else None,
        "options": source["job"]["options"],
        "reading": source["reading"],
        "levels": levels,
    }
    facts |= {key: record.get(key) for key in ("suggested_clusters", "seconds", "stage_seconds", "executor")}
    facts |= {key: record.get(key) for key in ("finished", "rsdask_version")}
    if source["kind"] == "network":
        facts |= {key: [level.get(key) for level in levels] for key in ("modularity", "tpr")}
        facts |= {"n_edges": source["n_edges"], "network": record.get("network")}
    return facts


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
