"""What searching a block costs in memory and time. Counts, never clocks, so that a choice is repeatable."""

from rsdask.search.byte_products import byte_instructions

# Tiles, scores and calibration samples.
FIXED_BYTES = 32_000_000
_ROUTE_BYTES = 160
_LEAST_SKETCHED_FEATURES, _MOST_AXES = 256, 256
# pynndescent's compiled code and its scratch space.
DESCENT_FIXED_BYTES = 450_000_000

# Work is counted in multiply-adds of a float32 matrix product; one core does some 3e10 a second.
_PAIR_OVERHEAD = 32
# For each feature of a row that is fetched from afar and scored in float64; and for each axis that is tried.
_SCORING_WORK, _TRYING_WORK = 8, 400
_EXACT_WORK = 6e10
_DESCENT_START_WORK = 3e11
_BYTE_PRODUCT_SPEEDUP = {"avx512vnni": 4, "avxvnni": 4, "avx2": 4, "dotprod": 4, None: 1}


def pair_work(n_features: int, coded: bool = False) -> float:
    return (n_features + _PAIR_OVERHEAD) / (_BYTE_PRODUCT_SPEEDUP[byte_instructions()] if coded else 1)


def shortlisting_work(n_compared: float, n_features: int, width: int, length: int) -> float:
    """For each row: comparing `width` of its features, and then scoring its shortlist on all of them."""
    return n_compared * pair_work(width, coded=True) + length * n_features * _SCORING_WORK


def sketching_work(n_features: int, width: int) -> float:
    """For each row: projecting it, and trying the projection on a sample."""
    return width * (n_features + _TRYING_WORK)


def is_small(n_rows: int, n_features: int) -> bool:
    """Whether exact search is over in a second or two."""
    return n_rows**2 / 2 * pair_work(n_features) <= _EXACT_WORK


def descent_work(n_rows: int, n_features: int) -> float:
    """Fitted to `python -m benchmarks.engines`. It includes loading pynndescent."""
    return _DESCENT_START_WORK + n_rows * (2e6 + 6e3 * n_features)


def shortlist_length(k: int) -> int:
    """Room for k neighbours and for those that estimates put ahead of them, in whole vectors."""
    return (k + max(4, k // 4) + 3) // 4 * 4


def row_bytes(engine: str, n_features: int, itemsize: int, k: int) -> int:
    """The peak for each row of a block, from loading it to sending its lists on."""
    lists = 16 * k + 9
    held = n_features * itemsize + lists
    if engine == "tree":
        return held + 2 * lists + 12 * n_features + 48
    if engine == "pynndescent":
        return held + 6 * n_features + 1400 + 40 * k
    # The most of: codes for exact search, shortlists with the routes to cells, and the lists as they are sent.
    return held + max(n_features + 128, 8 * shortlist_length(k) + _ROUTE_BYTES, lists + 32)


def most_axes(n_features: int) -> int:
    """Of a sketch: about a quarter of the features, and none if they are few."""
    return min(_MOST_AXES, n_features // 128 * 32) if n_features >= _LEAST_SKETCHED_FEATURES else 0


def sketched_row_bytes(n_features: int, itemsize: int, k: int) -> int:
    """As `row_bytes`, with a sketch and a shortlist of the usual size."""
    return _routed_row_bytes(n_features, itemsize, k) + 4 * most_axes(n_features) + 16 * shortlist_length(k)


def sketch_room(task_bytes: int, n_rows: int, n_features: int, itemsize: int, k: int) -> int:
    """What a task has left for a block's sketch and shortlists, beside its rows, their lists and their routes."""
    return task_bytes - 2 * FIXED_BYTES - n_rows * _routed_row_bytes(n_features, itemsize, k)


def _routed_row_bytes(n_features: int, itemsize: int, k: int) -> int:
    return n_features * itemsize + 16 * k + 9 + _ROUTE_BYTES
