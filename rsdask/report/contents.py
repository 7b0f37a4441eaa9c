"""What a report says, as plain data for the page's script."""

import json
from typing import Any

import numpy as np

from rsdask.options import flag
from rsdask.report.outline import Tier, outline_tree
from rsdask.report.sampling import choose_sample, look_at_rows
from rsdask.store.documents import Record
from rsdask.tree.overview import level_notes, overview
from rsdask.tree.stored import Tree

_EXAMPLES = 3
_MOST_LISTED = 20_000
_ID_BYTES = 2_500_000
_LONGEST_TEXT = 200
_MOST_NAMES = 20


def as_json(value: Any) -> str:
    """With no "<" in it, the text can neither end a script element nor start another."""
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False, allow_nan=False).replace("<", "\\u003c")


def report_contents(tree: Tree) -> Record:
    tree.require_complete("a report")
    about, sample = overview(tree.run), choose_sample(tree)
    # Long ids leave room for fewer clusters.
    id_bytes = _size(_ids(tree, tree.positions(sample))) / len(sample)
    outline = outline_tree(tree, sample, min(_MOST_LISTED, int(0.8 * _ID_BYTES / id_bytes / (1 + _EXAMPLES))))
    findings = look_at_rows(tree, outline, sample)

    named = []
    for tier, representatives in zip(outline.tiers, findings.representatives, strict=True):
        members = outline.members(tier, _EXAMPLES + 1)
        positions = np.split(tree.positions(np.concatenate(members)), np.cumsum([len(rows) for rows in members[:-1]]))
        pairs = zip(representatives.tolist(), positions, strict=True)
        named.append([[chosen, *others[others != chosen][:_EXAMPLES].tolist()] for chosen, others in pairs])
    sampled = tree.positions(sample).tolist()
    shown = sorted({*sampled, *(position for lists in named for positions in lists for position in positions)})
    place = {position: at for at, position in enumerate(shown)}

    described = [
        _describe(tier, about) | {"rows": [[place[position] for position in positions] for positions in lists]}
        for tier, lists in zip(outline.tiers, named, strict=True)
    ]
    counts = [cut["count"] for cut in described]
    return {
        "title": _shorten(about["input"].rstrip("/").rpartition("/")[2]),
        "unit": tree.row_noun,
        "n_rows": tree.n_rows,
        "tiles": _tiles(about, tree.row_noun),
        "options": _options(about),
        "stages": sorted(about["stage_seconds"].items(), key=lambda stage: -stage[1]),
        "cuts": described,
        "first_cut": counts.index(tree.suggested) if tree.suggested in counts else len(counts) // 3,
        "estimated": findings.estimated,
        "ids": _ids(tree, np.array(shown)),
        "map": {
            "views": findings.views,
            "rows": [place[position] for position in sampled],
            "labels": [tier.sample_labels.tolist() for tier in outline.tiers],
        },
    }


def _size(value: Any) -> int:
    return len(as_json(value).encode(errors="replace"))


def _shorten(text: str, longest: int = _LONGEST_TEXT) -> str:
    """Cut in the middle, since paths and URLs differ at their ends."""
    return text if len(text) <= longest else f"{text[: longest // 2]}…{text[-longest // 2 + 1 :]}"


def _ids(tree: Tree, positions: np.ndarray) -> list[str]:
    ids, longest = [_shorten(str(name)) for name in tree.ids_of(positions).to_pylist()], _LONGEST_TEXT
    while _size(ids) > _ID_BYTES and longest > 4:
        longest = longest * 3 // 4
        ids = [_shorten(name, max(longest, 4)) for name in ids]
    return ids


def _describe(tier: Tier, about: Record) -> Record:
    level = about["levels"][tier.level - 1] if tier.level else {}
    suggested = ["suggested cut"] if len(tier.sizes) == about["suggested_clusters"] else []
    return {
        "name": f"Level {tier.level}" if tier.level else "Suggested",
        "note": "; ".join([*level_notes(level), *suggested]),
        "suggested": bool(suggested),
        **{key: level.get(key) for key in ("recall", "modularity", "tpr")},
        "count": len(tier.sizes),
        "median": int(np.median(tier.sizes)),
        "largest": int(tier.sizes.max()),
        "histogram": np.bincount(np.frexp(tier.sizes)[1] - 1).tolist(),
        "number": tier.listed.tolist(),
        "size": tier.sizes[tier.listed].tolist(),
        "parent": tier.parents.tolist(),
    }


def _tiles(about: Record, noun: str) -> list[tuple[str, str]]:
    tiles = {
        f"{noun}s": (about["n_rows"], ","),
        "edges": (about.get("n_edges"), ","),
        "features": (about["n_features"], ","),
        "linkage": (about["options"]["linkage"], ""),
        "suggested clusters": (about["suggested_clusters"], ","),
        "sampled recall": (about["recall"], ".3f"),
        "seconds to cluster": (about["seconds"], ",.1f"),
    }
    return [(name, format(value, spec)) for name, (value, spec) in tiles.items() if value is not None]


def _listing(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMES:,} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(_shorten(name) for name in names[:_MOST_NAMES]) + more


def _options(about: Record) -> list[tuple[str, str]]:
    reading = about["reading"]
    given = {name: value for name, value in about["options"].items() if value is not None and value is not False}
    if not about["options"]["network"]:
        del given["commute_order"]
    entries = {
        **{flag(name): "yes" if value is True else str(value) for name, value in given.items()},
        "input": f"{_shorten(about['input'])} ({reading['format']})",
        "ids from": _shorten(reading.get("id_column") or ""),
        "columns used": _listing(reading.get("columns") or []),
        "left out": _listing([f"{column} ({reason})" for column, reason in reading.get("left_out", {}).items()]),
        "dropped": f"{about['n_dropped']:,} rows with missing values" if about["n_dropped"] else "",
        "notes": _listing([*reading.get("notes", ()), *reading.get("warnings", ())]),
        "ran on": about["executor"],
        "finished": f"{about['finished']}, by rsdask {about['rsdask_version']}",
    }
    return [(name, text) for name, text in entries.items() if text]
