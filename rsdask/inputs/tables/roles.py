"""Columns that say which row this is, or what it is, and measure nothing: ids, codes, classes and dates."""

import re
from collections import Counter
from collections.abc import Collection, Iterable

import numpy as np
import pyarrow as pa

from rsdask.inputs.arrow_arrays import plain
from rsdask.inputs.doubts import is_whole, spreads_of, stem
from rsdask.inputs.tables.cells import to_ids
from rsdask.inputs.tables.table import Table
from rsdask.inputs.text.numbers import is_missing

IDS, CLASSES, DATES = "ids or codes", "classes", "dates or times"
MAYBE_IDS = "ids or measurements"

_WORD = r"(?:.*[\W_])?"
_ID = re.compile(rf"(?i:{_WORD}(ids?|idx|g?u?uid|code|zip|(zip|post|bar)code|serial)|id[\W_].*)|.*[a-z]I[Dd]")
# These name ids only if no value repeats.
_ID_IF_DISTINCT = re.compile(
    rf"(?i){_WORD}(no|nr|number|key|name|#)\.?|index|row|record|item|case|sample|subject|patient|customer|user|cell|gene"
    r"|sku|url|path|file(name|path)?|(row|user|item|doc|customer|product|sample|patient|passenger)(id|name|num(ber)?)"
)
_OUTCOME = re.compile(r"(?i)(label|class|target|cluster)(e?s)?")
_CLASS = re.compile(
    rf"(?i){_WORD}(label|class|target|cluster|category|species|type|outcome|group|digit|diagnosis)(e?s)?"
    r"|quality|cultivar|kind|leiden|louvain|y"
)
_DAY = re.compile(rf"(?i){_WORD}(date|day)([\W_].*)?")
_TIME = re.compile(rf"(?i){_WORD}(date|day|when|time|timestamp|ts|created|updated)([\W_].*)?")
_COMPONENT = re.compile(r"(?i)(x_)?(pca?|umap|t-?sne|emb(ed(ding)?)?|latent|comp(onent)?)[\W_]?")
_FRACTION = re.compile(r"\s*-?[0-9]*[.,][0-9]+([eE][-+]?[0-9]+)?\s*")
_FEWEST_ROWS, _MOST_CLASSES, _SHORTEST_SERIES, _LONGEST_ID = 10, 20, 16, 300


def id_column(table: Table, names: list[str], among: Iterable[int]) -> int | None:
    """The column that plainly holds the rows' ids, by its name or else as a first column of distinct words."""
    named = [at for at in among if at == 0 or _ID.fullmatch(names[at]) or _ID_IF_DISTINCT.fullmatch(names[at])]
    for at in sorted(named, key=lambda at: (names[at].lower().strip("_") != "id", not _ID.fullmatch(names[at]))):
        column = first_ids(table, at)
        if pa.types.is_nested(column.type) or pa.types.is_boolean(column.type):
            continue
        cells, is_called_id = to_ids(column).to_pylist(), names[at].lower().strip("_") == "id"
        if not cells or any(not cell or _FRACTION.fullmatch(cell) or len(cell) > _LONGEST_ID for cell in cells):
            continue
        if is_called_id:
            return at
        if len(set(cells)) < len(cells) or all(map(is_missing, cells)):
            continue
        if _ID.fullmatch(names[at]) or (_ID_IF_DISTINCT.fullmatch(names[at]) and len(cells) > 2):
            return at
        is_text = plain(column).type == pa.string() and len(cells) >= _FEWEST_ROWS
        if is_text and all(re.fullmatch(r"[^\s\[(,;|]*[^\W\deE][^\s,;|]*", cell) for cell in cells):
            return at
    return None


def first_ids(table: Table, index: int) -> pa.Array:
    """A column's head, less a last cell that may be that of a row of totals."""
    column = table.head()[index]
    may_be_totals = table.may_have_totals and len(column) > 3 and not re.search("[0-9]", str(column[-1].as_py() or ""))
    return column[:-1] if may_be_totals else column


def id_type(column: pa.Array, typed: bool) -> str | None:
    """The Arrow type in which such ids are given back; None for text."""
    kind = plain(column).type
    if pa.types.is_integer(kind) or pa.types.is_date32(kind) or pa.types.is_timestamp(kind) or kind == pa.float64():
        return str(kind)
    return "int64" if kind == pa.string() and not typed and len(column) and are_integers(column) else None


def are_integers(ids: pa.Array) -> bool:
    """Whether the ids lose nothing, such as a leading zero, by becoming integers."""
    try:
        return bool(ids.cast(pa.int64()).cast(ids.type).equals(ids))
    except pa.ArrowInvalid:
        return False


def unmeasured_columns(sample: np.ndarray, names: list[str], has_header: bool) -> dict[str, str]:
    """What the numeric columns that are no measurements hold. sample : first rows, with NaN where unknown."""
    known = [column[np.isfinite(column)] for column in sample.T]
    roles = {name: role for name, values in zip(names, known, strict=True) if (role := _by_values(name, values))}
    # Where many columns look like years, say, they are measurements that happen to.
    counts = Counter(roles.values())
    roles = {name: role for name, role in roles.items() if counts[role] == 1 or 2 * counts[role] <= min(len(names), 6)}
    # Measurements that a table is sorted by would seldom go without a tie.
    if len(names) > 3 and len(known[0]) >= 100 and is_whole(known[0]) and (np.diff(known[0]) > 0).all():
        roles |= {} if names[0].lower() == "x" or (np.diff(known[1]) > 0).all() else {names[0]: IDS}
    if has_header:
        roles |= {name: role for name, one in zip(names, known, strict=True) if (role := _by_name(name, one, names))}
    else:
        roles |= _by_place(names, known)
    return _beside_series(sample, names, roles) | roles


def _by_name(name: str, values: np.ndarray, names: list[str]) -> str | None:
    if _OUTCOME.fullmatch(name):
        return CLASSES
    least, most = (values.min(), values.max()) if len(values) else (0, 0)
    # Since 1970, as 20240131, or as a spreadsheet counts days.
    if (_TIME.fullmatch(name) and least > 1e7) or (_DAY.fullmatch(name) and 20_000 < least <= most < 70_000):
        return DATES
    if not is_whole(values):
        return None
    if _ID.fullmatch(name):
        return IDS
    repeats = 3 * len(np.unique(values)) <= len(values)
    return (
        CLASSES if _CLASS.fullmatch(name) and repeats and (name.lower() != "y" or _y_is_class(values, names)) else None
    )


def _y_is_class(values: np.ndarray, names: list[str]) -> bool:
    return len(np.unique(values)) <= _MOST_CLASSES and "x" not in map(str.lower, names)


def _by_values(name: str, values: np.ndarray) -> str | None:
    if len(values) < _FEWEST_ROWS or not is_whole(values) or name.lower() in ("x", "y", "z"):
        return None
    if 1800 <= values.min() <= values.max() <= 2100:
        return DATES
    is_shuffled_count = len(np.unique(values)) == len(values) == np.ptp(values) + 1
    return IDS if is_shuffled_count or np.mean(np.diff(values) == 1) >= 0.9 else None


def _by_place(names: list[str], known: list[np.ndarray]) -> dict[str, str]:
    """Tables without a header keep an id first, and a class first or last."""
    roles: dict[str, str] = {}
    if len(names) < 3 or min(map(len, known)) < _FEWEST_ROWS:
        return roles
    n_distinct, usual = (
        np.array([len(np.unique(one)) for one in known]),
        np.median([np.abs(one).max() for one in known]),
    )
    for at, values in enumerate(known):
        if not is_whole(values):
            continue
        others, counts = np.delete(n_distinct, at), np.unique(values, return_counts=True)[1]
        is_coarse = np.median(others) >= (2 if at else 5) * len(counts) and np.mean(others <= len(counts)) < 0.25
        is_coded = len(counts) <= _MOST_CLASSES and np.ptp(values) < 3 * len(counts)
        if len(counts) >= 0.9 * len(values) and values.min() >= max(50_000, 100 * usual):
            roles[names[at]] = MAYBE_IDS if at else IDS
        elif at in (0, len(names) - 1) and is_coarse and is_coded and 3 <= counts.max() < 0.9 * len(values):
            roles[names[at]] = CLASSES
    return roles


def _beside_series(sample: np.ndarray, names: list[str], settled: Collection[str]) -> dict[str, str]:
    """Next to columns such as e0, e1, ..., e383, a number that outweighs each of them describes the row."""
    stems = np.array([stem(name) for name in names])
    series, length = Counter(stems.tolist()).most_common(1)[0]
    is_long = length >= _SHORTEST_SERIES and length >= 0.8 * (len(names) - len(settled))
    if not is_long and not (length > 1 and _COMPONENT.fullmatch(series)):
        return {}
    spreads, first = spreads_of(sample), names[int(np.argmax(stems == series))]
    beside = np.flatnonzero(spreads > spreads[stems == series].max())
    return {names[at]: f"beside the series that begins with {first}" for at in beside}
