"""From lengths as a tree stores them to distances under its metric."""

import numpy as np

from rsdask.tree.stored import Tree


def in_metric_units(tree: Tree, lengths: np.ndarray) -> np.ndarray:
    """Under cosine a tree measures the chord between rows of length 1, and users expect 1 - cos."""
    return lengths**2 / 2 if tree.options["metric"] == "cosine" else lengths
