"""What each --effort aims at, and the most that it spends to get there."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Effort:
    """misses, block_misses : the share of nearest neighbours that may be lost; of that, at the blocks' borders.
    query_misses : the same where one neighbour decides an answer, as for a new row.
    most_pairs : comparisons for each row of a block.
    most_overlap : blocks that hold each row, on average.
    enough_recall : below this sampled recall, another pass with another partition refines the graph.
    fineness : scales the number of k-means cells. Fine ones cost more to route by, and pay only at high recall.
    descent_neighbours : pynndescent finds even the first neighbour poorly with shorter lists.
    recall_rows : the sample whose neighbours are found by brute force.
    """

    misses: float
    block_misses: float
    query_misses: float
    most_pairs: int
    most_overlap: float
    enough_recall: float
    most_passes: int
    fineness: float
    descent_neighbours: int
    recall_rows: int = 1000


EFFORT = {
    "low": Effort(0.15, 0.05, 0.2, 6_000, 2.0, 0.0, 1, 0.4, 10, 400),
    # For candidates that are then refined under another metric.
    "rough": Effort(0.06, 0.02, 0.06, 6_000, 2.0, 0.0, 1, 1.0, 10),
    "normal": Effort(0.02, 0.007, 0.006, 50_000, 6.0, 0.955, 3, 1.0, 20),
    "high": Effort(0.0, 0.0, 0.0, 250_000, 8.0, 0.997, 5, 1.0, 30),
}

# Graph linkage is content if the further neighbours are missed this many times as often as the nearest.
FURTHER_NEIGHBOUR_MISSES = 4
