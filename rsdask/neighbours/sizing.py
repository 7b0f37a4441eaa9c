"""How many rows a task takes at a time. Plain arithmetic, shared by the plan and the run."""

from rsdask.options import Options
from rsdask.runtime.session import Session
from rsdask.search import costs

USUAL_NEIGHBOURS = 15
# What a task holds for each edge of its rows, while it weighs and sums them.
EDGE_BYTES = 80

_PART_SHARE = 8
_MOST_PART_BYTES = 80_000_000
# What a task keeps beside each row of a part: ids, destinations and their order.
_PART_ROW_BYTES = 48


def neighbour_count(n_distinct: int, options: Options) -> int:
    """Grows with log n, as it must for the graph of an even class to stay connected, and is 15 from 4,096 rows on."""
    if options.neighbours is not None:
        return max(1, min(options.neighbours, n_distinct - 1))
    return max(1, min(USUAL_NEIGHBOURS, n_distinct.bit_length() + 2, n_distinct // 3))


def part_rows(row_bytes: int, task_bytes: int, options: Options) -> int:
    """The rows that a task streams at a time: a power of two, and so a whole number of chunks."""
    rows = min(_MOST_PART_BYTES, task_bytes // _PART_SHARE) // (row_bytes + _PART_ROW_BYTES)
    if options.block_rows:
        rows = min(rows, 4 * options.block_rows)
    return 1 << max(0, rows.bit_length() - 1)


def range_rows(row_bytes: int, session: Session) -> int:
    """`part_rows` in a run."""
    return part_rows(row_bytes, session.budget.task_bytes, session.options)


def fixed_block_bytes(task_bytes: int) -> int:
    """What a search task holds beside its block: the engine's buffers and the part being loaded."""
    return costs.FIXED_BYTES + min(_MOST_PART_BYTES, task_bytes // _PART_SHARE)


def sample_rows(wanted: int, row_bytes: int, task_bytes: int) -> int:
    """As many of the wanted rows as fit in a quarter of a task."""
    return max(1, min(wanted, task_bytes // 4 // row_bytes))
