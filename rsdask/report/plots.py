"""Matplotlib views of a hierarchy."""

import inspect
from typing import Any

import numpy as np

from rsdask.core.level import NO_LINK
from rsdask.errors import InputError, import_extra
from rsdask.hierarchy import Hierarchy
from rsdask.options import did_you_mean, whole_number
from rsdask.store.run import level_part
from rsdask.store.weights import size_text
from rsdask.tree.describing.describers import one_line
from rsdask.tree.describing.request import TABLE_OPTIONS, Describe

# SciPy draws by recursion, and more leaves than this cannot be read anyway.
MOST_LEAVES = 500
_LONGEST_NAME = 50


def _axes(ax: Any) -> Any:
    return import_extra("matplotlib.pyplot", "plot", "Plotting").gca() if ax is None else ax


def plot_dendrogram(
    tree: Hierarchy, n_clusters: int = 30, *, describe: Describe = None, table: Any = None, ax: Any = None, **style: Any
) -> Any:
    """Draw the top of the tree, down to `n_clusters` leaves (or all rows, if fewer). Returns the axes.

    A leaf reads "cluster (size)", numbered as in `tree.labels(n_clusters=n_clusters)`.
    describe, table : as for `Hierarchy.cluster_table`. The leaves then have names, and the tree lies on its side.
    style : keywords of `scipy.cluster.hierarchy.dendrogram`, and those for reading the table.
    """
    from scipy.cluster.hierarchy import dendrogram

    reading = {name: style.pop(name) for name in TABLE_OPTIONS if name in style}
    known = [*inspect.signature(dendrogram).parameters, "describe", "table"]
    if unknown := [name for name in style if name not in known]:
        raise InputError(f"There is no option {unknown[0]!r}.{did_you_mean(unknown[0], known)}")
    n_leaves = min(whole_number("n_clusters", n_clusters, 2, MOST_LEAVES), tree.n_rows)
    if n_leaves < 2:
        raise InputError("A tree of one row has no dendrogram.")
    ax = _axes(ax)
    labels = tree.labels(n_clusters=n_leaves)
    numbers, labels = np.unique(labels[labels >= 0], return_inverse=True)
    sizes = map(size_text, tree.sizes(n_clusters=n_leaves)[numbers])
    names, layout = [""] * n_leaves, {"leaf_rotation": 90, "orientation": "top"}
    if describe is not None or table is not None:
        clusters = tree.cluster_table(n_clusters=n_leaves, describe=describe, table=table, **reading)
        names = [f" {one_line(name, _LONGEST_NAME)}" for name in clusters.sort_by("cluster")["name"].to_pylist()]
        layout = {"orientation": "right"}
    leaves = [f"{cluster}{name} ({size})" for cluster, name, size in zip(numbers, names, sizes, strict=True)]
    leaves, matrix = style.pop("labels", leaves), tree.linkage()

    def label_of(node: int) -> str:
        while node >= len(labels):
            node = int(matrix[node - len(labels), 0])
        return leaves[labels[node]]

    style = {"p": n_leaves, "truncate_mode": "lastp", "leaf_label_func": label_of, "leaf_font_size": 8} | layout | style
    dendrogram(matrix, ax=ax, **style)
    along, across = (ax.yaxis, ax.xaxis) if style["orientation"] in ("left", "right") else (ax.xaxis, ax.yaxis)
    along.set_label_text("cluster (size)")
    across.set_label_text("merge height")
    for text in along.get_ticklabels():
        text.set_parse_math(False)  # a name may hold dollar signs
    return ax


def plot_links(tree: Hierarchy, points: Any, level: int = 1, *, ax: Any = None) -> Any:
    """Draw one level as the paper does: an arrow from each node to its link, and a cross on each root.

    points : shape (n_rows, 2); the rows themselves, or any 2-D embedding of them. Rows are coloured by their
        cluster at `level`. Under ward and graph linkage, a cluster's root is drawn at the mean of its rows.
        Returns the axes.
    """
    level = whole_number("level", level, 1, len(tree.n_clusters))
    labels, points = tree.labels(level=level), np.asarray(points, np.float64)
    if points.shape != (len(labels), 2):
        raise InputError(f"points must have shape ({len(labels)}, 2), one place for each row, not {points.shape}.")
    labels, points = labels[labels >= 0], points[labels >= 0]
    ax, run = _axes(ax), tree._run

    midpoints = run.record()["job"]["options"]["linkage"] == "midpoint"
    sizes = tree._tree().weights.read(0, len(points))
    roots = points
    for number in range(1, level + 1):
        nodes, step = roots, run.level(number)
        paired = "supporting" in run.level_record(number)["arrays"]
        supporting = run.array(level_part(number), "supporting").read() if paired else None
        weights = supporting if midpoints and supporting is not None else sizes
        totals, sizes = np.bincount(step.parent, weights), np.bincount(step.parent, sizes)
        roots = np.column_stack([np.bincount(step.parent, weights * axis) / totals for axis in nodes.T])

    ax.scatter(*points.T, c=labels % 20, cmap="tab20", vmin=-0.5, vmax=19.5, s=14, linewidths=0, label="rows")
    tails = np.flatnonzero(step.link != NO_LINK)
    heads = step.link[tails]
    if supporting is not None:
        # A reciprocal pair is stored as one link, but drawn both ways.
        mutual = supporting[tails] & supporting[heads]
        tails, heads = np.concatenate([tails, heads[mutual]]), np.concatenate([heads, tails[mutual]])
    if level > 1:
        ax.scatter(*nodes.T, s=26, facecolors="white", edgecolors="0.25", zorder=2, label="nodes")
    arrows = nodes[heads] - nodes[tails]
    ax.quiver(*nodes[tails].T, *arrows.T, angles="xy", scale_units="xy", scale=1, width=0.004, color="0.25", zorder=3)
    ax.scatter(*roots.T, marker="x", color="crimson", s=36, zorder=4, label="roots")
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_title(f"Level {level}: {len(roots):,} cluster{'s' * (len(roots) != 1)}")
    return ax
