"""How a hierarchy shows itself, as text and in a notebook."""

from html import escape

from rsdask.tree.stored import Tree

_MEASURES = {"recall": "recall", "modularity": "modularity", "tpr": "TPR"}


def describe(tree: Tree) -> str:
    """One line. It reads nothing, so it cannot fail."""
    parts = [f"{tree.n_rows:,} {'node' if tree.source['kind'] == 'network' else 'row'}{'s' * (tree.n_rows != 1)}"]
    if tree.names.n_dropped:
        parts.append(f"{tree.names.n_dropped:,} more dropped")
    parts += [f"{tree.options['linkage']} linkage", f"n_clusters={tree.counts}"]
    if tree.suggested:
        parts.append(f"{tree.suggested:,} suggested")
    return ", ".join(parts if tree.complete else [*parts, "unfinished"])


def as_html(tree: Tree) -> str:
    levels = [tree.run.level_record(at + 1) | {"level": at + 1} for at in range(len(tree.counts))]
    measures = [key for key in _MEASURES if any(level.get(key) is not None for level in levels)]
    rows = [_row("th", ["level", "clusters", "mean size", *(_MEASURES[key] for key in measures), ""])]
    for level in levels:
        count = level["n_clusters"]
        notes = ["suggested cut"] * (count == tree.suggested)
        notes += ["joins parts that are infinitely far apart"] * bool(level.get("disconnected"))
        values = ["" if level.get(key) is None else f"{level[key]:.3f}" for key in measures]
        rows.append(
            _row("td", [level["level"], f"{count:,}", f"{tree.n_rows / count:,.1f}", *values, "; ".join(notes)])
        )
    # Notebooks typeset what lies between dollar signs, except in <code>.
    heading = f"<b>Hierarchy</b> of <code>{escape(tree.source['name'])}</code>: {escape(describe(tree))}"
    return f"<div><p>{heading}</p><table>{''.join(rows)}</table></div>"


def _row(tag: str, cells: list[object]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"
