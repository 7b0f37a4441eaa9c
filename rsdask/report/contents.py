"""What a report says, as plain data for the page's script."""

import json
import math
import shlex
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import xxhash

from rsdask.errors import InputError
from rsdask.options import flag
from rsdask.report.projection import map_views
from rsdask.report.thumbnails import thumbnails
from rsdask.store.documents import Record
from rsdask.tree.changes import HEADINGS, change_lines, headline
from rsdask.tree.describing.columns import Column
from rsdask.tree.describing.describers import Keywords, one_line
from rsdask.tree.describing.naming import Description, shown_clusters
from rsdask.tree.describing.request import Request
from rsdask.tree.describing.sample import OutlineSample, Stretch
from rsdask.tree.overview import level_notes, overview
from rsdask.tree.stored import Tree

# The page's own code comes on top, and the whole stays under 20 MB.
MOST_BYTES = 19_500_000
# Ids are never cut, since they would then name no row. What they take beyond this comes on top.
_ID_BYTES = 8_000_000
_FEATURE_BYTES = 2_000_000
# Every cluster of every cut up to this many is named, and as many of the largest below.
_NAMED = 1_000
_MOST_UNASKED = 10_000
_CENTRAL = 6
_MOST_EDGES = 30_000
_LONGEST_TEXT, _SHORTEST_TEXT, _LONGEST_NUMBER = 200, 4, 40
_MOST_NAMES, _MOST_CHANGES = 20, 200


def as_json(value: Any) -> str:
    """With no "<" in it, the text can neither end a script element nor start another."""
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False, allow_nan=False).replace("<", "\\u003c")


def report_contents(tree: Tree, request: Request, level: int | None = None, n_clusters: int | None = None) -> Record:
    """Rows are listed in the order of the tree's leaves, and a cluster goes by its stretch of leaves."""
    tree.require_complete("a report")
    about, first = overview(tree.run), shown_clusters(tree, level, n_clusters, _MOST_UNASKED)
    description = Description.of(tree, request, finest=first)
    sample, outline = description.sample, description.sample.outline
    with ThreadPoolExecutor(1) as pool:
        # The map's kernels leave the interpreter free for the names. Both need the points, which are read once.
        drawn = pool.submit(map_views, sample, sample.points)
        clusters = _clusters(description, first)
    contents = {
        "title": _shorten(about["input"].rstrip("/").rpartition("/")[2]),
        "summary": _summary(about, tree.row_noun),
        "unit": tree.row_noun,
        "n_rows": tree.n_rows,
        "options": _options(about),
        "stages": sorted(about["stage_seconds"].items(), key=lambda stage: -stage[1]),
        "levels": [_level(level) for level in reversed(about["levels"])],
        "suggested": [count for count in about["suggested_cuts"] if count <= outline.n_leaves],
        "first_cut": first,
        **_lineage(tree, outline.n_leaves),
        "command": _command_for_all_rows(tree),
        "leaves": {
            "gaps": outline.gaps.tolist(),
            "numbers": outline.leaves.tolist(),
            "sizes": outline.sizes[outline.leaves].tolist(),
            "listed": np.bincount(sample.leaves).tolist(),
        },
        "clusters": clusters,
        "positions": sample.positions.tolist(),
        "weights": None if tree.weights.array is None else tree.weights.take(sample.rows).tolist(),
        "ids": sample.ids if tree.names.has_ids else None,
        "views": drawn.result(),
        "edges": _edges(sample),
        "features": _features(description, clusters),
    }
    central = [place for cluster in clusters for place in cluster["central"][:3]]
    room = MOST_BYTES - _size(contents) + max(0, _size(contents["ids"]) - _ID_BYTES)
    contents["columns"] = _columns(description.columns, central, room)
    return contents | {"digest": xxhash.xxh32_hexdigest(as_json(contents).encode(errors="replace"))}


def _command_for_all_rows(tree: Tree) -> list[str]:
    """What stands before and after the number of clusters."""
    if tree.memory is not None:
        return ['tree.export("labels.csv", n_clusters=', ")"]
    return [f"rsdask labels {shlex.quote(tree.store)} --clusters ", " -o labels.csv"]


def _lineage(tree: Tree, n_leaves: int) -> Record:
    """The lasting numbers of the followed cut, and the change report."""
    lineage, changes = tree.lineage, None
    if found := tree.changes:
        lines = [list(map(_shorten, line)) for line in change_lines(found, _MOST_CHANGES)]
        changes = {"headline": headline(found, tree.row_noun), "headings": HEADINGS, "lines": lines}
    return {"lasting": lineage.tree_numbers if lineage and lineage.n_clusters <= n_leaves else None, "changes": changes}


def _clusters(description: Description, first: int) -> list[Record]:
    """The named ones, largest first."""
    sample, outline = description.sample, description.sample.outline
    main = np.union1d(np.flatnonzero(outline.born <= _NAMED), np.argsort(-outline.sizes, kind="stable")[:_NAMED])
    nodes = np.union1d(main, outline.across(first))
    nodes = nodes[np.argsort(-outline.sizes[nodes], kind="stable")]
    clusters = []
    for node, span, is_main in zip(nodes, sample.spans(nodes), np.isin(nodes, main), strict=True):
        cluster = {"leaves": [int(outline.starts[node]), int(outline.stops[node])], "name": description.name(span)}
        clusters.append(cluster | (_facts(description, span) if is_main else {"central": []}))
    return clusters


def _facts(description: Description, span: Stretch) -> Record:
    """The page works out shares and medians itself."""
    facts: Record = {"central": description.sample.central(span, _CENTRAL).tolist()}
    if texts := [describer for describer in description.describers if isinstance(describer, Keywords)]:
        facts["keywords"] = [[term for term, _ in describer.ranked(span)] for describer in texts]
    if description.markers is not None:
        facts["markers"] = [[one.feature, round(one.from_siblings, 1)] for one in description.markers.ranked(span)]
    return facts


def _features(description: Description, clusters: list[Record]) -> list[list[str]]:
    """The markers of the largest clusters, to colour the map by. A value is one of 32 shades, written as a letter."""
    if description.markers is None:
        return []
    names = dict.fromkeys(name for cluster in clusters for name, _ in cluster.get("markers", ()))
    features = []
    for name in list(names)[: _FEATURE_BYTES // len(description.sample)]:
        values = description.markers.values_of(name)
        low, high = np.quantile(values, [0.01, 0.99])
        low, high = (low, high) if high > low else (values.min(), values.max())
        shades = np.clip((values - low) / (high - low or 1) * 32, 0, 31).astype(np.uint8)
        features.append([name, (shades + ord("_")).tobytes().decode()])
    return sorted(features)


def _edges(sample: OutlineSample) -> list[list[int]]:
    if "n_edges" not in sample.tree.source or sample.edges is None or sample.edges.nnz > 2 * _MOST_EDGES:
        return [[], []]
    edges = sample.edges.tocoo()
    return [ends[edges.row < edges.col].tolist() for ends in (edges.row, edges.col)]


def _columns(columns: list[Column], central: list[int], room: int) -> list[Record]:
    """Each takes an equal share of the bytes that are left, the frugal kinds first."""
    made: dict[str, Record] = {}
    for column in sorted(columns, key=lambda column: ("number", "category", "text", "image").index(column.kind)):
        share = room // (len(columns) - len(made))
        entry: Record = {"name": one_line(column.name, _LONGEST_TEXT), "kind": column.kind}
        share -= _size(entry) + 100
        if column.kind == "number":
            entry["cells"] = [value if math.isfinite(value) else None for value in column.numbers.tolist()]
            entry |= _as_written(column, list(map(_as_the_page_prints, entry["cells"])), share - _size(entry))
        elif column.kind == "category":
            numbers = {"": 0}
            entry["codes"] = codes = [numbers.setdefault(cell.strip(), len(numbers)) for cell in column.written]
            entry["values"] = values = _fitted(list(numbers), (share - _size(entry)) * 3 // 4)
            entry |= _as_written(column, [values[code] for code in codes], share - _size(entry))
        else:
            is_text = column.kind == "text"
            most = share - len(column.cells) if is_text else share // 2
            entry["cells"] = _fitted(column.written, most, in_middle=not is_text)
            entry |= _shortened(column, entry["cells"])
        if column.kind == "image":
            order = dict.fromkeys([*central, *np.random.default_rng(0).permutation(len(column.cells)).tolist()])
            entry["pictures"] = thumbnails(column, list(order), share - _size(entry) - 3 * len(order))
        made[column.name], room = entry, room - _size(entry)
    if room < 0:
        raise InputError(f"These {len(columns)} columns do not fit in a report of 20 MB.", "Describe fewer.")
    return [made[column.name] for column in columns]


def _as_the_page_prints(value: float | None) -> str | None:
    """None where JavaScript may choose other digits than Python."""
    if value is None:
        return ""
    return None if "e" in (text := repr(value + 0.0)) else text.removesuffix(".0")


def _as_written(column: Column, shown: list[Any], most_bytes: int) -> Record:
    """The cells that the page would not give back as they were, such as 007, NA or an integer of 18 digits."""
    rows = [row for row, cell in enumerate(column.written) if cell != shown[row]]
    cells = _fitted([column.written[row] for row in rows], most_bytes - 9 * len(rows) - len(shown), _LONGEST_NUMBER)
    written = dict(zip(rows, cells, strict=True))
    return {"written": written} | _shortened(column, [written.get(row, cell) for row, cell in enumerate(shown)])


def _shortened(column: Column, given: list[str]) -> Record:
    """If any cell is not whole, a 0 or 1 for each."""
    flags = [len(cell) > column.longest or cell != own for cell, own in zip(column.written, given, strict=True)]
    return {"shortened": "".join("01"[flag] for flag in flags)} if any(flags) else {}


def _size(value: Any) -> int:
    return len(as_json(value).encode(errors="replace"))


def _shorten(text: str, longest: int = _LONGEST_TEXT, in_middle: bool = True) -> str:
    """Paths and URLs differ at their ends, and so are cut in the middle."""
    if len(text) <= longest:
        return text
    return f"{text[: longest // 2]}…{text[-longest // 2 + 1 :]}" if in_middle else f"{text[: longest - 1]}…"


def _fitted(texts: list[str], most_bytes: int, shortest: int = _SHORTEST_TEXT, in_middle: bool = False) -> list[str]:
    """Only the longest are shortened, and only if they must be."""
    longest = max(map(len, texts), default=0)
    while (size := _size(texts)) > most_bytes and longest > shortest:
        longest = max(shortest, int(longest * min(0.9, most_bytes / size)))
        texts = [_shorten(text, longest, in_middle) for text in texts]
    return texts


def _level(level: Record) -> Record:
    measures = {key: level.get(key) for key in ("level", "n_clusters", "recall", "modularity", "tpr")}
    return measures | {"note": "; ".join(level_notes(level))}


def _summary(about: Record, noun: str) -> str:
    counts = {noun: about["n_rows"], "edge": about.get("n_edges"), "feature": about["n_features"]}
    parts = [f"{count:,} {name}{'s' * (count != 1)}" for name, count in counts.items() if count is not None]
    parts += ["sizes count each row by its weight"] * (about["total_weight"] is not None)
    parts += [f"{about['options']['linkage']} linkage", *["no clear structure"] * (about["has_structure"] is False)]
    return " · ".join(parts)


def _listing(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMES:,} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(_shorten(name) for name in names[:_MOST_NAMES]) + more


def _options(about: Record) -> list[tuple[str, str]]:
    """Without the run's notes, warnings and reasons, which may quote any cell of the input."""
    reading = about["reading"]
    given = {name: value for name, value in about["options"].items() if value is not None and value is not False}
    if not about["options"]["network"]:
        del given["commute_order"]
    entries = {
        **{flag(name): "yes" if value is True else str(value) for name, value in given.items()},
        "input": f"{_shorten(about['input'])} ({reading['format']})",
        "ids from": _shorten(reading.get("id_column") or ""),
        "columns used": _listing(reading.get("columns") or []),
        "left out": _listing(list(reading.get("left_out", ()))),
        "dropped": f"{about['n_dropped']:,} rows with missing values" if about["n_dropped"] else "",
        "ran on": about["executor"],
        "finished": f"{about['finished']}, by rsdask {about['rsdask_version']}",
    }
    return [(name, text) for name, text in entries.items() if text]
