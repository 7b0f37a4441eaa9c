"""Warnings about numbers that are probably not what the user means to cluster."""

import os
import re

import numpy as np

from rsdask.inputs.naming import argument, mention

SAMPLE_ROWS = 5000
SAMPLE_VALUES = 1_000_000
EDGE_LIST_WARNING = (
    "The first two columns look like the ends of edges, but the rows were read as points. "
    "If this is an edge list, give --network."
)
_FEWEST_ROWS = 10
_MOST_CLASSES = 20
_ID_NAME = re.compile(
    r"(?i:(.*[\W_])?(id|idx|index|key|uid|no|nr|number|row|code|zip|serial|#)\.?|id[\W_].*)|.*[a-z]I[Dd]"
)
_CLASS_NAME = re.compile(
    r"(.*[\W_])?(label|class|target|cluster|category|quality|species|type|outcome|group|digit|diagnosis)(e?s)?|y",
    re.IGNORECASE,
)
_DATE_NAME = re.compile(r"(.*[\W_])?(date|day|when|time|timestamp|created|updated)([\W_].*)?", re.IGNORECASE)
_END_NAMES = {("source", "target"), ("from", "to"), ("src", "dst"), ("node1", "node2")}


def shape_warnings(corner: np.ndarray, shape: tuple[int, int], names: list[str] | None, is_table: bool) -> list[str]:
    """Whether the rows are really a matrix of distances or a list of edges. `corner` is their top left part."""
    size = min(corner.shape)
    square = corner[:size, :size].astype(np.float64)
    if shape[0] == shape[1] > 3 and size > 3 and _is_symmetric(square):
        if not square.diagonal().any():
            return [
                "The input is square and symmetric with a zero diagonal, but its rows were read as vectors. For a "
                "matrix of distances, give --metric precomputed; for an adjacency matrix, --network."
            ]
        return [
            "The input is square and symmetric, but its rows were read as vectors. If it holds similarities, turn "
            "them into distances and give --metric precomputed, or give --network."
        ]
    if is_table and shape[1] in (2, 3) and names and _is_edge_list(corner, names):
        return [EDGE_LIST_WARNING]
    n_rows, width = shape
    if n_rows <= 4 and width >= 100 * n_rows:
        return [
            f"The input was read as only {n_rows} row{'s' * (n_rows > 1)} of {width:,} values. If the items to cluster "
            "are its columns, save it transposed."
        ]
    if not is_table and width == 1 and n_rows >= 4096 and not n_rows % 64:
        return [
            f"The input was read as {n_rows:,} rows of one value. If it is vectors laid end to end, save it with a row "
            "for each."
        ]
    return []


def size_warnings(shape: tuple[int, int], item_bytes: int, paths: list[str]) -> list[str]:
    """Whether a narrow array, which the user did not pick, is a sliver of the local files that hold it."""
    n_bytes = sum(os.path.getsize(path) for path in paths if os.path.isfile(path)) if shape[1] <= 2 else 0
    if n_bytes < max(2**16, 16 * shape[0] * shape[1] * item_bytes):
        return []
    return [
        f"The {shape[0]:,} x {shape[1]} values that were read are a small part of the input's {n_bytes:,} bytes. If "
        "the vectors are in another of its arrays, name that with --array."
    ]


def _is_symmetric(square: np.ndarray) -> bool:
    off_diagonal = square[~np.eye(len(square), dtype=bool)]
    return bool((off_diagonal != off_diagonal[0]).any()) and np.allclose(square, square.T, rtol=1e-4, atol=0)


def _is_edge_list(sample: np.ndarray, names: list[str]) -> bool:
    """Distinct pairs of whole numbers from one range, which do not fill a grid and seldom pair a number with itself."""
    if (names[0].lower(), names[1].lower()) in _END_NAMES:
        return True
    ends = sample[:, :2].astype(np.float64)
    if len(ends) < _FEWEST_ROWS or not _is_whole(ends) or not 0 <= ends.min() <= 1:
        return False
    first, second, nodes = np.unique(ends[:, 0]), np.unique(ends[:, 1]), np.unique(ends)
    shared = len(first) + len(second) - len(nodes)
    few_loops = np.mean(ends[:, 0] == ends[:, 1]) < 0.25 / min(len(first), len(second))
    distinct = len(np.unique(ends, axis=0)) > 0.45 * len(ends)
    dense_ids = len(nodes) > 0.8 * nodes[-1] or bool((np.diff(ends, axis=0) >= 0).all(axis=0).any())
    return bool(
        shared > 0.3 * min(len(first), len(second)) and len(first) < len(ends) and few_loops and distinct and dense_ids
    )


def column_warnings(sample: np.ndarray, names: list[str], chosen: bool, scaled: bool) -> list[str]:
    """Ids, classes and columns that swamp the rest. `chosen`: the user named these columns."""
    if len(names) < 2 or len(sample) < 3:
        return []
    known = [column[~np.isnan(column)] for column in sample.astype(np.float64).T]
    n_distinct = np.array([len(np.unique(column)) for column in known])
    warnings, suspects = [], set()
    for index, (name, column) in enumerate(zip(names, known, strict=True)):
        if chosen or n_distinct[index] < 2 or not _is_whole(column):
            continue
        exclude = f"--exclude {argument(name)}"
        at_edge = index == len(names) - 1 or (index == 0 and len(names) > 2)
        few = n_distinct[index] <= _MOST_CLASSES and 3 * n_distinct[index] <= len(column)
        if _DATE_NAME.fullmatch(name) and (20_000 < column.min() <= column.max() < 70_000 or column.min() > 1e7):
            found = f"look like dates. To leave them out, give {exclude}"
        elif _CLASS_NAME.fullmatch(name) and (few or (name.lower() != "y" and n_distinct[index] < len(column))):
            found = f"look like classes ({n_distinct[index]} values). To leave them out, give {exclude}"
        elif _is_id(name, column, n_distinct[index], index == 0):
            found = f"look like ids. Give --id-column {argument(name)} to name the rows by them, or {exclude}"
        elif at_edge and few and _stands_out(index, n_distinct):
            found = f"look like classes ({n_distinct[index]} values). To leave them out, give {exclude}"
        else:
            continue
        suspects.add(index)
        warnings.append(f"The numbers in {mention(name)} were used as measurements, but they {found}.")
    others = [index for index in range(len(names)) if index not in suspects]
    return warnings if scaled else warnings + _swamping([known[i] for i in others], [names[i] for i in others])


def _is_whole(values: np.ndarray) -> bool:
    return bool((values == np.round(values)).all())


def _is_id(name: str, column: np.ndarray, n_distinct: int, is_first: bool) -> bool:
    if _ID_NAME.fullmatch(name):
        return n_distinct > 0.3 * len(column) or not name.lower().endswith(("number", "index", "no"))
    if len(column) < _FEWEST_ROWS or n_distinct < 0.9 * len(column):
        return False
    steps = np.diff(column)
    return bool((steps == 1).all() or (is_first and (steps > 0).all()) or column.min() >= 50_000)


def _stands_out(index: int, n_distinct: np.ndarray) -> bool:
    """Far fewer values than most columns have; in a table of grades or flags, no column does."""
    others = np.delete(n_distinct, index)
    alike = np.mean(others <= n_distinct[index])
    return bool(np.median(others) >= 2 * n_distinct[index] and alike < 0.25)


def _swamping(columns: list[np.ndarray], names: list[str]) -> list[str]:
    largest = max((np.abs(column).max(initial=0) for column in columns), default=0)
    if len(columns) < 2 or not largest:
        return []
    variances = np.array([(column / largest).var() if len(column) else 0 for column in columns])
    if np.count_nonzero(variances) < 2:
        return []
    order = np.argsort(-variances)
    shares = np.cumsum(variances[order]) / variances.sum()
    for count in range(1, 1 + min(3, max(1, len(columns) // 5))):
        if shares[count - 1] > (0.99 if len(columns) == 2 else 0.9) and variances[order[count - 1]] > 100 * np.median(
            variances[order[count:]]
        ):
            which = " and ".join(mention(names[index]) for index in order[:count])
            return [
                f"The scale of {which} swamps the rest, with {min(shares[count - 1], 0.999):.1%} of the variance. To "
                f"give every column a say, use --scale standard; or --exclude {argument(names[order[0]])}."
            ]
    return []
