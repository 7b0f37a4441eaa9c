"""The suggested cuts of a finished tree under ward or midpoint, from its last merges."""

import numpy as np

from rsdask.core.cuts import cut_level, merge_order
from rsdask.core.suggestion import MOST_SUGGESTED, Suggestions, suggest_by_lives
from rsdask.runtime.session import Session
from rsdask.spaces.clusters import cluster_sizes
from rsdask.store.records import RunRecord


def suggestion_record(cuts: list[int], has_structure: bool | None) -> RunRecord:
    return {"suggested_clusters": cuts[0], "suggested_cuts": cuts, "has_structure": has_structure}


def suggest_clusters(session: Session) -> Suggestions:
    """At most MOST_SUGGESTED clusters, and no more than level 1 has."""
    run, top = session.run, session.run.n_levels()
    with session.timing(f"{top}/suggest"):
        counts = [run.level_record(number)["n_clusters"] for number in range(1, top + 1)]
        n_groups = min(MOST_SUGGESTED, counts[0])
        if n_groups == 1:
            return Suggestions([1], None)
        lowest = 1 + sum(count >= n_groups for count in counts)
        level = run.level(lowest)
        groups = cut_level(level, n_groups)
        sizes = np.bincount(groups, cluster_sizes(run, lowest - 1))
        pairs, heights = [], []
        for number in range(lowest, top + 1):
            level = level if number == lowest else run.level(number)
            nodes = merge_order(level)[max(0, level.n_nodes - n_groups) :]
            pairs.append(np.column_stack([groups[nodes], groups[level.link[nodes]]]))
            heights.append(level.distance[nodes])
            groups = groups[np.unique(level.parent, return_index=True)[1]]
        return suggest_by_lives(np.concatenate(pairs), np.concatenate(heights), sizes, session.options.linkage)
