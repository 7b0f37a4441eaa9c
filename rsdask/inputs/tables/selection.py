"""Which columns of a table are used, which one names the rows, and why the others are left out."""

import re
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from rsdask.errors import InputError
from rsdask.inputs.arrow_arrays import is_list, is_numeric, plain
from rsdask.inputs.doubts import EDGES, is_whole, lists_edges
from rsdask.inputs.naming import Columns, argument, is_positional, listed, mention, unique_names
from rsdask.inputs.options import MAX_DENSE_FEATURES, ReadOptions, check_limit
from rsdask.inputs.source import Reading
from rsdask.inputs.tables import roles
from rsdask.inputs.tables.cells import FEWEST_VALUES, Feature, to_ids
from rsdask.inputs.tables.kinds import EMPTY, FLOAT, TEXT, Verdict, is_empty, judge, unread_vectors
from rsdask.inputs.tables.table import Table, sample_rows

INNER, EXCLUDED, CATEGORIES = "inside another column", "--exclude", "categories"
PIVOT = "If each line is one value of an item, pivot it to a row for each, as pandas.DataFrame.pivot does."
INDEX_HEADERS = ("", "Unnamed: 0", "...1", "__index_level_0__", "__null_dask_index__")
_MODEL = re.compile(r"(?i)(.*[\W_])?(model|encoder|embedder)([\W_]?(name|id|version))?")
_SEARCH_BYTES = 2**24
_LEAST_LEFT_OUT_BYTES = 64  # in a row, for each column used


@dataclass
class Selection:
    """chosen : the features were named, by --columns or by a stored run.

    watched : columns left out as text or as empty on the strength of their first rows.
    model_column : says which model made the vectors.
    """

    names: list[str]
    features: list[Feature] = field(default_factory=list)
    id_column: str | None = None
    id_type: str | None = None
    left_out: dict[str, str] = field(default_factory=dict)
    watched: list[str] = field(default_factory=list)
    model_column: str | None = None
    chosen: bool = False

    @property
    def dtype(self) -> np.dtype:
        common = np.result_type(*{feature.dtype for feature in self.features})
        return FLOAT if common.itemsize == 8 else common

    @property
    def feature_names(self) -> list[str]:
        return [name for feature in self.features for name in feature.feature_names]

    @property
    def width(self) -> int:
        return sum(feature.size or 1 for feature in self.features)

    def leave_out(self, reasons: dict[str, str]) -> None:
        self.features = [feature for feature in self.features if feature.name not in reasons]
        reasons = self.left_out | reasons
        self.left_out = {name: reasons[name] for name in self.names if name in reasons and name != self.id_column}


def select_columns(table: Table, options: ReadOptions, stored: Reading | None) -> Selection:
    """By the columns' types and names. `settle_roles` goes on from here, once their numbers can be read."""
    columns = table.columns
    selection, names = Selection(list(columns.names)), columns.names
    excluded, picked = columns.select(options.exclude, "--exclude"), columns.select(options.columns, "--columns")
    id_index = _id_index(table, columns, options, stored, {*excluded, *picked})
    if id_index is not None:
        selection.id_column = names[id_index]
    free = [index for index in picked or range(len(names)) if index not in excluded and index != id_index]
    if stored is not None and stored.columns is not None:
        _take_stored(selection, table, columns, stored.columns, free)
    elif picked:
        _take(selection, table, dict.fromkeys(free), "not in --columns")
    else:
        _find(selection, table, free, [names[index] for index in excluded], options)
    selection.leave_out(
        {names[at]: EXCLUDED for at in excluded if names[at] in selection.left_out or not selection.chosen}
    )
    if len(selection.features) > 1:
        selection.features = [replace(feature, sparse=False) for feature in selection.features]
    _require_features(table, selection)
    check_limit(table.name, "values in a row", selection.width, MAX_DENSE_FEATURES)
    return selection


def _id_index(
    table: Table, columns: Columns, options: ReadOptions, stored: Reading | None, taken: set[int]
) -> int | None:
    if options.id_column is not None:
        return columns.one(options.id_column, "--id-column")
    if stored is not None and stored.id_column is not None:
        index = columns.find(stored.id_column)
        only_features = not table.has_header and len(columns.names) == len(stored.columns or ())
        if index is not None and not only_features:
            return index
    if options.as_is or (stored is not None and stored.columns and stored.id_column is None):
        return None if (index := index_of(table)) in taken else index
    taken = taken | {at for name in (stored and stored.columns) or () if (at := columns.find(name)) is not None}
    return plain_ids(table, [index for index in range(len(columns.names)) if index not in taken])


def index_of(table: Table) -> int | None:
    """The column that the format marks as naming the rows, or an unnamed first one, as pandas and R write."""
    has_others = len(table.names) - len(table.inner) > 1
    is_unnamed = table.has_header and has_others and table.names[0].strip() in INDEX_HEADERS
    index = 0 if table.index in (None, *table.inner) and is_unnamed else table.index
    if index is None or table.typed:
        return index
    return index if any(cell.strip() for cell in table.head()[index].to_pylist()) else None


def plain_ids(table: Table, among: list[int]) -> int | None:
    """An index, unless it only holds old row numbers and a column holds ids."""
    index = index_of(table)
    index = index if index in among else None
    if index is not None and not holds_row_numbers(table, index):
        return index
    found = roles.id_column(table, unique_names(table.names), (at for at in among if at not in (index, *table.inner)))
    return index if found is None else found


def holds_row_numbers(table: Table, index: int) -> bool:
    is_unnamed = table.names[index].strip() in (*INDEX_HEADERS, "index")
    return is_unnamed and "int" in (roles.id_type(table.head()[index], table.typed) or "")


def _take_stored(selection: Selection, table: Table, columns: Columns, stored: list[str], free: list[int]) -> None:
    """By name; failing that, in order, if one side has no names and the numeric columns are just as many."""
    sizes: dict[str, int | None] = {}
    for name in stored:
        entry = re.fullmatch(r"(.*)\[([0-9]+)\]", name, re.DOTALL)
        is_entry = entry and columns.find(name) is None and columns.find(entry[1]) is not None
        sizes |= {entry[1]: int(entry[2]) + 1} if entry and is_entry else {name: None}
    by_order = None in map(columns.find, sizes) and (not table.has_header or all(map(is_positional, sizes)))
    numeric = [index for index in free if judge("", table.head()[index]).feature] if by_order else []
    matching = numeric if len(numeric) == len(sizes) else columns.matching(list(sizes))
    _take(selection, table, dict(zip(matching, sizes.values(), strict=True)), "not in the stored run")
    if [feature.size for feature in selection.features] != list(sizes.values()):
        raise InputError(
            f"{table.name} gives {selection.width:,} values a row in {listed(sizes)}, but the stored run had "
            f"{len(stored):,}."
        )


def _take(selection: Selection, table: Table, sizes: dict[int, int | None], why_not: str) -> None:
    """sizes : for each column to use, the length of its vectors, if that is known."""
    for index, sample in _samples(table, list(sizes)).items():
        name = selection.names[index]
        selection.features.append(
            judge(name, sample).feature or _as_numbers(selection, table, name, sample, sizes[index])
        )
    selection.leave_out({name: why_not for index, name in enumerate(selection.names) if index not in sizes})
    selection.chosen = True


def _as_numbers(selection: Selection, table: Table, name: str, sample: pa.Array, size: int | None = None) -> Feature:
    """For a column that must be used but does not look it. Reading it will name the first cell that is no number."""
    if plain(sample).type == pa.string():
        return Feature(name, FLOAT, size)
    inside = [other for other in selection.names if other.startswith(f"{name}.")]
    holds = unread_vectors(name, sample) or judge(name, sample).why
    raise InputError(
        f"In {table.name}, {mention(name)} cannot be used: it holds {holds}.",
        f"Its fields are columns of their own: {listed(inside)}." if inside else "",
    )


def _find(selection: Selection, table: Table, free: list[int], excluded: list[str], options: ReadOptions) -> None:
    """Use a column of vectors if there is one, and else the columns of numbers."""
    names = selection.names
    ruled_out = {index: why for index in free if (why := _ruled_out(table, index, names[index], excluded))}
    text_is_declared = table.typed and any(is_numeric(one.type) or is_list(one.type) for one in table.head())
    verdicts = {}
    for index, sample in _samples(table, [index for index in free if index not in ruled_out]).items():
        name = names[index]
        verdict = judge(name, sample, text_is_declared)
        verdicts[name] = replace(verdict, tucked=True) if index in table.inner else verdict
    verdicts |= _outweighed(verdicts) | ({} if options.as_is else _codes(verdicts))
    selection.features = [verdict.feature for verdict in verdicts.values() if verdict.feature]
    selection.leave_out({names[index]: why for index, why in ruled_out.items()} | dict.fromkeys(excluded, EXCLUDED))
    selection.leave_out({name: verdict.why for name, verdict in verdicts.items() if not verdict.feature})
    _refuse_unread_vectors(selection, table)
    if _prefer_vectors(selection, table.name):
        return
    selection.watched = [name for name, one in verdicts.items() if one.why in (EMPTY, TEXT) and not one.tucked]
    for name, verdict in verdicts.items():
        if verdict.doubt and selection.features:
            cause, cure = verdict.doubt
            options.doubt(f"In {table.name}, {cause}.", f"{cure} To leave it out, give --exclude {argument(name)}.")


def _ruled_out(table: Table, index: int, name: str, excluded: list[str]) -> str | None:
    kind = table.head()[index].type
    if index in table.inner and _is_within(name, excluded):
        return EXCLUDED
    if index in table.inner and not pa.types.is_nested(getattr(kind, "storage_type", kind)):
        return INNER
    return CATEGORIES if pa.types.is_dictionary(kind) else table.declared.get(index)


def _samples(table: Table, candidates: list[int]) -> dict[int, pa.Array]:
    """The first cells of each column; for one that begins empty, the first that are not."""
    head, last = table.head(), len(table.names) - 1
    samples = {index: head[index] for index in candidates}
    # A trailing separator is too common to pay a whole pass for; the column is watched instead.
    empty = [i for i in candidates if is_empty(samples[i]) and (i != last or table.names[i].strip())]
    for piece in table.pieces(_SEARCH_BYTES, empty) if empty else ():
        for index in [index for index in empty if not is_empty(piece.column(index))]:
            cells = plain(piece.column(index)).drop_null()
            samples[index] = (cells.unique() if cells.type == pa.string() else cells)[: sample_rows(len(head)) + 30]
            empty.remove(index)
        if not empty:
            break
    return samples


def _codes(verdicts: dict[str, Verdict]) -> dict[str, Verdict]:
    """Numbers with leading zeros, unless that is how the table writes its numbers."""
    padded = [name for name, verdict in verdicts.items() if verdict.padded]
    are_usual = 2 * len(padded) > sum(verdict.feature is not None for verdict in verdicts.values())
    return {} if are_usual else dict.fromkeys(padded, Verdict(why=f"{roles.IDS}; --columns would use them"))


def _outweighed(verdicts: dict[str, Verdict]) -> dict[str, Verdict]:
    """A few numbers in a corner, or a list of tokens, do not displace a table's columns or its embeddings."""
    rest = [verdict.feature for verdict in verdicts.values() if verdict.feature and not verdict.tucked]
    rest = [feature for feature in rest if feature.size] or rest
    width, has_fractions = sum(one.size or 1 for one in rest), any(one.dtype.kind == "f" for one in rest)
    outweighed = {}
    for feature in (verdict.feature for verdict in verdicts.values() if verdict.feature and verdict.tucked):
        size, is_whole = feature.size or 0, feature.dtype.kind != "f"
        if (size <= width and (has_fractions or is_whole)) or (is_whole and has_fractions and width > 2):
            cause = f"{mention(feature.name)} holds vectors, beside other columns of numbers"
            doubt = (cause, f"To cluster them, give --columns {argument(feature.name)}.")
            is_rival = size >= FEWEST_VALUES and not is_whole
            why = f"vectors of {size} values; --columns would use them"
            outweighed[feature.name] = Verdict(why=why, doubt=doubt if is_rival else None)
    return outweighed


def _refuse_unread_vectors(selection: Selection, table: Table) -> None:
    """Clustering the numbers that lie beside the vectors would look like success."""
    if any(feature.size and feature.dtype.kind == "f" for feature in selection.features):
        return
    reasons = selection.left_out
    settled = [name for name, why in reasons.items() if why == EXCLUDED or why.startswith("vectors of")]
    known = settled + [feature.name for feature in selection.features]
    for name, sample in zip(selection.names, table.head(), strict=True):
        # A struct is judged by its fields, unless no single one of them is to blame.
        if name not in reasons or _is_within(name, settled) or any(_is_within(other, [name]) for other in known):
            continue
        if found := unread_vectors(name, sample):
            holds, _, cure = found.partition(". ")
            raise InputError(
                f"In {table.name}, {mention(name)} may hold the vectors, but cannot be read: it holds {holds}.",
                f"{cure}. To cluster the other columns, give --exclude {argument(name)}.",
                kind="unread-vectors",
            )


def _is_within(name: str, columns: list[str]) -> bool:
    return any(name == column or name.startswith(f"{column}.") for column in columns)


def _prefer_vectors(selection: Selection, name: str) -> bool:
    """Numbers beside a column of embeddings describe the rows; they are not more dimensions."""
    vectors = [feature for feature in selection.features if feature.size is not None]
    if len(vectors) > 1:
        likeliest = max(vectors, key=lambda feature: (feature.dtype.kind == "f", feature.size))
        choices = listed(f"{feature.name} ({feature.size} values)" for feature in vectors)
        raise InputError(
            f"{name} has several columns of vectors: {choices}.",
            f"Pick one, as with --columns {argument(likeliest.name)}.",
        )
    if vectors:
        reason = f"beside the vectors in {vectors[0].name}; --columns would add it"
        selection.leave_out({feature.name: reason for feature in selection.features if feature.size is None})
    return bool(vectors)


def _require_features(table: Table, selection: Selection) -> None:
    if selection.features:
        return
    if not len(table.head()[0]):
        raise InputError(
            f"{table.name} has no rows{'' if table.typed else ': there is only a header'}.", kind="no-rows"
        )
    reasons = selection.left_out | ({selection.id_column: "ids"} if selection.id_column else {})
    found = listed((f"{name} ({reason.split(';')[0]})" for name, reason in reasons.items()), 8)
    cures = _text_cure(selection, table)
    cures += ["If it lists edges, add --network."] * (len(table.names) in (2, 3))
    cures += ["--columns names those to use."] * any("--columns" in why or why == "ids" for why in reasons.values())
    if table.delimiter is not None:
        cures.append("If its fields were split wrongly, give --delimiter; if it begins further down, --skip-rows.")
    raise InputError(
        f"{table.name} has no numeric column left to cluster. Left out: {found or 'none'}.", " ".join(cures)
    )


def _text_cure(selection: Selection, table: Table) -> list[str]:
    cells = zip(selection.names, table.head(), strict=True)
    sizes = {name: column.nbytes for name, column in cells if selection.left_out.get(name) in (TEXT, CATEGORIES)}
    return [f"To cluster its texts, give --text {argument(max(sizes, key=sizes.__getitem__))}."] if sizes else []


def settle_roles(selection: Selection, table: Table, sample: np.ndarray, options: ReadOptions) -> None:
    """Set aside the numbers that are no measurements, and refuse a table whose lines are not items.

    sample : the features' first rows.
    """
    names = selection.feature_names
    if len(selection.features) < len(names) or len(selection.names) == 1:
        return
    if lists_edges(sample, names):
        options.doubt(
            f"The first two columns of {table.name} look like the ends of edges, not like measurements.", EDGES
        )
    found = roles.unmeasured_columns(sample, names, table.has_header)
    for name, role in found.items():
        values = sample[:, names.index(name)]
        if role == roles.MAYBE_IDS:
            cure = (
                f"Give --id-column {argument(name)} or --exclude {argument(name)}; to use them, name them in --columns."
            )
            options.doubt(f"In {table.name}, the large whole numbers of {mention(name)} may be ids.", cure)
        is_distinct = is_whole(values) and len(np.unique(values)) >= 0.9 * len(values)
        if role == roles.IDS and is_distinct and selection.id_column is None:
            selection.id_column = name
    selection.leave_out({name: f"{role}; --columns would use them" for name, role in found.items()})
    _require_features(table, selection)
    _refuse_pairs(selection, table, options)
    _refuse_remainder(selection, table, options)


def label_columns(selection: Selection) -> list[str]:
    """Those that are left out and could say what a line's value is a value of."""
    kinds = (TEXT, CATEGORIES, roles.IDS, roles.DATES)
    return [name for name, why in selection.left_out.items() if why.startswith(kinds)]


def _refuse_pairs(selection: Selection, table: Table, options: ReadOptions) -> None:
    """Two columns of names, and one value for each pair."""
    labels = label_columns(selection) + [selection.id_column] * bool(selection.id_column)
    at = sorted(selection.names.index(name) for name in labels if name)
    if selection.width > 1 or len(at) < 2:
        return
    first, second = (to_ids(table.head()[index]).to_pylist() for index in at[:2])
    ones, others, n_rows = set(first), set(second), len(first)
    share_names = len(ones & others) > max(1, 0.2 * min(len(ones), len(others)))
    cross = 3 * max(len(ones), len(others)) <= 2 * n_rows and len(set(zip(first, second, strict=True))) == n_rows
    if share_names or cross:
        pair = " and ".join(mention(selection.names[index]) for index in at[:2])
        options.doubt(
            f"{table.name} has one value for each pair of {pair}, not a row for each item.", f"{EDGES} {PIVOT}"
        )


def _refuse_remainder(selection: Selection, table: Table, options: ReadOptions) -> None:
    """The last guard against vectors in an unknown form. Beside several measurements, long text is no surprise."""
    head = dict(zip(selection.names, table.head()[: table.inner.start or None], strict=False))
    used = selection.feature_names
    sizes = {
        name: head[name].nbytes
        for name, why in selection.left_out.items()
        if why != EXCLUDED and name in head and (len(used) == 1 or why not in (TEXT, CATEGORIES))
    }
    if len(used) <= 4 and sum(sizes.values()) > _LEAST_LEFT_OUT_BYTES * len(used) * len(table.head()[0]):
        largest = max(sizes, key=lambda name: sizes[name])
        options.doubt(
            f"Only {listed(used)} would be used, but most of {table.name} is in other columns, above all "
            f"{mention(largest)}.",
            "".join(f"{cure} " for cure in _text_cure(selection, table))
            + f"If the vectors are there, save them as lists of numbers. If not, give --exclude {argument(largest)}.",
        )


def model_column(selection: Selection) -> str | None:
    """Beside embeddings, the column that names their model."""
    are_vectors = selection.width >= 64 or any(feature.size for feature in selection.features)
    found = (name for name, why in selection.left_out.items() if why != EXCLUDED and _MODEL.fullmatch(name))
    return next(found, None) if are_vectors else None
