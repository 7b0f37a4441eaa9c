"""The suggested cuts of a finished tree under ward or midpoint, from its last merges."""

from itertools import chain

import numpy as np

from rsdask.core.agglomeration import merges_between
from rsdask.core.cuts import cut_level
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
        a, b, heights = merges_between(chain([level], map(run.level, range(lowest + 1, top + 1))), groups)
        return suggest_by_lives(np.column_stack([a, b]), heights, sizes, session.options.linkage)
