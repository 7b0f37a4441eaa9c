"""Which columns of a table are used, and why the others are not."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from rsdask.errors import InputError
from rsdask.inputs.advice import EDGE_LIST_WARNING
from rsdask.inputs.arrow_arrays import is_list, is_numeric, numpy_dtype, plain
from rsdask.inputs.limits import MAX_DENSE_FEATURES, check_limit
from rsdask.inputs.naming import Columns, argument, is_positional, listed, mention, unique_names
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.source import Reading
from rsdask.inputs.tables.cells import TRUTH, Feature, list_entries
from rsdask.inputs.tables.nested import FEWEST_VALUES, SparkVectors, is_spark_vector, is_vector_struct, unread_vectors
from rsdask.inputs.tables.table import Table, sample_rows
from rsdask.inputs.text.numbers import is_missing, is_number, split_loosely, split_unit, split_vector

EMPTY, TEXT, INNER = "empty", "text", "inside another column"
_FLOAT = np.dtype(np.float64)
_DATE = re.compile(r"\s*(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}[ -]\w{3,9}[ -]\d{2,4}|\d{1,2}:\d\d)")
_INDEX_HEADERS = ("", "Unnamed: 0", "...1", "__index_level_0__", "__null_dask_index__")
_SEARCH_BYTES = 2**24
_FEW_COLUMNS = 4
_LEAST_LEFT_OUT_BYTES = 64  # in a row, for each column used
_LONGEST_MADE_DENSE = 4096
_ENDS_IN_NUMBER = re.compile(r".*[^\d\s]([,;|\t]) ?-?\d+\.\d+([eE][-+]?\d+)?")


@dataclass
class Selection:
    """`watched`: columns left out as text or as empty on the strength of their first rows.

    `tucked`: vectors inside other columns or in an unusual form, which are used only if nothing plainer is as large.
    """

    names: list[str]
    features: list[Feature] = field(default_factory=list)
    id_column: str | None = None
    left_out: dict[str, str] = field(default_factory=dict)
    watched: list[str] = field(default_factory=list)
    tucked: set[str] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def dtype(self) -> np.dtype:
        common = np.result_type(*{feature.dtype for feature in self.features})
        return _FLOAT if common.itemsize == 8 else common

    @property
    def feature_names(self) -> list[str]:
        return [name for feature in self.features for name in feature.feature_names]


def select_columns(table: Table, options: ReadOptions, stored: Reading | None) -> Selection:
    names = unique_names(table.names)
    columns, selection = Columns(names, table.name), Selection(names)
    id_index = _id_index(table, columns, options, stored)
    selection.id_column = None if id_index is None else names[id_index]
    chosen = columns.select(options.columns, "--columns")
    reasons = dict.fromkeys(columns.select(options.exclude, "--exclude"), "--exclude")
    excluded = [names[index] for index in reasons]
    sizes = _stored_features(stored, columns)
    if sizes is not None:
        chosen, reasons = _match_stored(table, columns, sizes, chosen, {*reasons, id_index}), {}
    for index in set(range(len(names))) - set(chosen) - set(reasons):
        if chosen:
            reasons[index] = "not in --columns" if sizes is None else "not in the stored run"
        elif index in table.inner and _is_within(names[index], excluded):
            reasons[index] = "--exclude"
        elif index in table.inner and not _may_be_vectors(table.head()[index].type):
            reasons[index] = INNER
        elif pa.types.is_dictionary(table.head()[index].type):
            reasons[index] = "categories"
        elif index in table.declared:
            reasons[index] = table.declared[index]
    candidates = [index for index in chosen or range(len(names)) if index not in reasons and index != id_index]
    reasons |= _add_features(selection, table, candidates, bool(chosen), sizes or {})
    selection.left_out = {names[index]: reasons[index] for index in sorted(reasons) if index != id_index}
    if not chosen:
        selection.tucked |= {names[index] for index in table.inner}
        _weigh_tucked(selection)
        _refuse_unread_vectors(selection, table)
        _prefer_vectors(selection, table.name)
    if len(selection.features) > 1:
        selection.features = [replace(feature, sparse=False) for feature in selection.features]
    if not selection.features:
        raise _nothing_numeric(table, selection)
    if stored is None and _lists_named_edges(table, selection):
        selection.warnings.append(EDGE_LIST_WARNING)
    width = sum(feature.size or 1 for feature in selection.features)
    if not chosen and width <= _FEW_COLUMNS:
        selection.warnings += _mostly_left_out(table, selection, width)
    check_limit(table.name, "values in a row", width, MAX_DENSE_FEATURES)
    if sizes is not None and [feature.size for feature in selection.features] != list(sizes.values()):
        raise InputError(
            f"{table.name} gives {width:,} values a row in {listed(sizes)}, but the stored run had "
            f"{sum(size or 1 for size in sizes.values()):,}."
        )
    return selection


def _add_features(
    selection: Selection, table: Table, candidates: list[int], required: bool, sizes: dict[str, int | None]
) -> dict[int, str]:
    """Add the candidates that hold numbers, and say why each of the others was passed over."""
    reasons = {}
    # Where numbers are stored as numbers, digits stored as text were meant as text.
    typed = table.typed and not required and any(is_numeric(c.type) or is_list(c.type) for c in table.head())
    for index, sample in _samples(table, candidates).items():
        name = selection.names[index]
        judged = _judge(name, sample, typed, selection)
        must_be_numbers = required or (index in table.declared_numeric and judged != EMPTY)
        if isinstance(judged, Feature):
            selection.features.append(judged)
        elif not must_be_numbers:
            reasons[index] = judged
            selection.watched += [name] * (judged.startswith((EMPTY, TEXT)) and index not in table.inner)
        elif plain(sample).type == pa.string():  # reading it will name the first cell that is not a number
            selection.features.append(Feature(name, _FLOAT, sizes.get(name)))
        else:
            inside = [other for other in selection.names if other.startswith(f"{name}.")]
            raise InputError(
                f"In {table.name}, {mention(name)} cannot be used: it holds {unread_vectors(name, sample) or judged}.",
                f"Its fields are columns of their own: {listed(inside)}." if inside else "",
            )
    return reasons


def _id_index(table: Table, columns: Columns, options: ReadOptions, stored: Reading | None) -> int | None:
    if options.id_column is not None:
        return columns.one(options.id_column, "--id-column")
    if stored is not None and stored.id_column is not None:
        index = columns.find(stored.id_column)
        only_features = not table.has_header and len(columns.names) == len(stored.columns or ())
        if index is not None and not only_features:
            return index
    unnamed_first = (
        table.has_header and len(table.names) - len(table.inner) > 1 and table.names[0].strip() in _INDEX_HEADERS
    )
    index = 0 if table.index in (None, *table.inner) and unnamed_first else table.index
    named = columns.select(options.columns, "--columns") + columns.select(options.exclude, "--exclude")
    if index is None or index in named:
        return None
    all_empty = not table.typed and not any(cell.strip() for cell in table.head()[index].to_pylist())
    return None if all_empty else index


def _stored_features(stored: Reading | None, columns: Columns) -> dict[str, int | None] | None:
    """The columns of a stored run, with the size of those that held vectors."""
    if stored is None or stored.columns is None:
        return None
    sizes: dict[str, int | None] = {}
    for name in stored.columns:
        entry = re.fullmatch(r"(.*)\[([0-9]+)\]", name, re.DOTALL)
        if entry and columns.find(name) is None and columns.find(entry[1]) is not None:
            sizes[entry[1]] = int(entry[2]) + 1
        else:
            sizes[name] = None
    return sizes


def _match_stored(
    table: Table, columns: Columns, sizes: dict[str, int | None], chosen: list[int], set_aside: set[int | None]
) -> list[int]:
    """By name; failing that, in order, if one side has no names and the numeric columns are just as many."""
    if any(columns.find(name) is None for name in sizes):
        rest = [index for index in chosen or range(len(columns.names)) if index not in set_aside]
        head, unused = table.head(), Selection([])
        rest = [index for index in rest if isinstance(_judge("", head[index], False, unused), Feature)]
        unnamed = not table.has_header or all(map(is_positional, sizes))
        if unnamed and len(rest) == len(sizes):
            return rest
    return columns.matching(list(sizes))


def _samples(table: Table, candidates: list[int]) -> dict[int, pa.Array]:
    """The first cells of each column; for one that begins empty, the first that are not."""
    head, last = table.head(), len(table.names) - 1
    samples = {index: head[index] for index in candidates}
    # A trailing separator is too common to pay a whole pass for; the column is watched instead.
    empty = [i for i in candidates if is_empty(samples[i]) and (i != last or table.names[i].strip())]
    for parse in table.parts(_SEARCH_BYTES, empty) if empty else ():
        piece = parse()
        for index in list(empty):
            if not is_empty(column := piece.column(index)):
                cells = plain(column).drop_null()
                if cells.type == pa.string():
                    cells = cells.unique()
                samples[index] = cells[: sample_rows(len(head)) + 30]
                empty.remove(index)
        if not empty:
            break
    return samples


def is_empty(column: pa.Array) -> bool:
    if is_numeric(column.type):
        return False
    if column.null_count == len(column):
        return True
    if column.type != pa.string() or not is_missing(column[0].as_py() or ""):
        return False
    return all(is_missing(cell or "") for cell in column.unique().to_pylist())


def _judge(name: str, sample: pa.Array, text_is_declared: bool, selection: Selection) -> Feature | str:
    """How to read a column, or why it is left out."""
    if is_empty(sample):
        return EMPTY
    sample = plain(sample)
    if is_numeric(sample.type):
        return Feature(name, numpy_dtype(sample.type))
    if is_list(sample.type):
        return _judge_lists(name, sample, selection)
    if is_vector_struct(sample.type):
        return _judge_structs(name, sample, selection)
    if pa.types.is_nested(sample.type):
        return "nested values"
    if sample.type != pa.string():
        return "dates or times" if pa.types.is_temporal(sample.type) else f"values of type {sample.type}"
    cells = [cell for cell in sample.to_pylist() if cell is not None and not is_missing(cell)]
    if text_is_declared and len(cells) + sample.null_count == len(sample) and all(map(str.isdigit, cells)):
        selection.warnings.append(
            f"The digits in {mention(name)} are stored as text, so it is left out. To use it, name it in --columns; "
            f"to name rows by it, give --id-column {argument(name)}."
        )
        return "digits stored as text"
    return _judge_text(name, cells, selection)


def _may_be_vectors(kind: pa.DataType) -> bool:
    return pa.types.is_nested(getattr(kind, "storage_type", kind))


def _commonest(lengths: np.ndarray) -> int:
    return Counter(lengths[lengths > 0].tolist()).most_common(1)[0][0]


def _judge_lists(name: str, sample: pa.Array, selection: Selection) -> Feature | str:
    entries, lengths = list_entries(sample)
    if is_numeric(entries.type) and lengths.any():
        if isinstance(sample, pa.ListViewArray | pa.LargeListViewArray):
            selection.tucked.add(name)
        return Feature(name, numpy_dtype(entries.type), _commonest(lengths))
    cells = entries[:200].drop_null().to_pylist() if entries.type == pa.string() else []
    if any("." in cell for cell in cells) and all(map(is_number, cells)) and len(set(lengths) - {0}) == 1:
        selection.tucked.add(name)
        return Feature(name, _FLOAT, _commonest(lengths))
    return "lists of something other than numbers"


def _judge_structs(name: str, sample: pa.Array, selection: Selection) -> Feature | str:
    selection.tucked.add(name)
    if not is_spark_vector(sample.type):
        return Feature(name, np.result_type(*{numpy_dtype(one.type) for one in sample.type}), len(sample.type))
    vectors = SparkVectors(sample)
    if not vectors.sizes.any():
        return "vectors of no length"
    size = _commonest(vectors.sizes)
    return Feature(name, _FLOAT, size, sparse=size > _LONGEST_MADE_DENSE and bool(vectors.is_sparse.any()))


def _judge_text(name: str, cells: list[str], selection: Selection) -> Feature | str:
    counts = Counter(cells)
    if 2 * sum(count for cell, count in counts.items() if is_number(cell)) >= len(cells):
        if any(re.fullmatch(r"\s*0[0-9]+\s*", cell) for cell in counts):
            selection.warnings.append(
                f"The numbers in {mention(name)} have leading zeros, as codes do. If they are not measurements, "
                f"give --exclude {argument(name)} or --id-column {argument(name)}."
            )
        return Feature(name, _FLOAT)
    if 2 * sum(count for cell, count in counts.items() if cell.strip().lower() in TRUTH) > len(cells):
        return Feature(name, _FLOAT, truth=True)
    sizes = Counter(len(vector) for cell in cells[:30] if (vector := split_vector(cell)))
    if 2 * sizes.total() > len(cells[:30]):
        return Feature(name, _FLOAT, sizes.most_common(1)[0][0])
    sizes = Counter(len(vector) for cell in cells[:30] if (vector := split_loosely(cell)))
    if sizes and 2 * (usual := sizes.most_common(1)[0])[1] > len(cells[:30]):
        selection.tucked.add(name)
        return Feature(name, _FLOAT, usual[0])
    if all(glued := [_ENDS_IN_NUMBER.fullmatch(cell) for cell in cells[:30]]) and glued:
        selection.warnings.append(
            f"The cells of {mention(name)} end in a number, as in {cells[0][-40:]!r}, and are left out as text. If the "
            f"lines were split wrongly, give --delimiter; to confirm, give --exclude {argument(name)}."
        )
    units = Counter(unit for cell in cells if (unit := split_unit(cell)))
    if len(units) == 1 and 2 * units.total() >= len(cells):
        (unit,) = units
        selection.notes.append(f"The unit {unit.strip()!r} was dropped from the numbers in {mention(name)}.")
        return Feature(name, _FLOAT, unit=unit)
    if 2 * sum(bool(_DATE.match(cell)) for cell in cells) > len(cells):
        return "dates or times"
    if 2 * sum(bool(re.fullmatch(r"\s*\W{0,2}[0-9][0-9.,]* ?[^\s\d]{0,4}\s*", cell)) for cell in cells) > len(cells):
        selection.warnings.append(
            f"The cells of {mention(name)} mix numbers with units or signs, as in {cells[0]!r}, so it is left out. "
            f"To use it, write bare numbers; to confirm, give --exclude {argument(name)}."
        )
    if selection.id_column is None and len(cells) > 2 and len(counts) > 0.95 * len(cells):
        return f"{TEXT}; --id-column {argument(name)} would name the rows by it"
    return TEXT


def _weigh_tucked(selection: Selection) -> None:
    """A few numbers in a corner, or a list of tokens, do not displace a table's columns or its embeddings."""
    tucked = [feature for feature in selection.features if feature.name in selection.tucked]
    rest = [feature for feature in selection.features if feature.name not in selection.tucked]
    rest = [feature for feature in rest if feature.size] or rest
    width = sum(feature.size or 1 for feature in rest)
    has_fractions = any(feature.dtype.kind == "f" for feature in rest)
    for feature in tucked:
        is_whole = feature.dtype.kind != "f"
        if (feature.size or 0) <= width and (has_fractions or is_whole) or (is_whole and has_fractions and width > 2):  # noqa: RUF021
            selection.features.remove(feature)
            selection.left_out[feature.name] = f"vectors of {feature.size} values; --columns would use them"
            if (feature.size or 0) >= FEWEST_VALUES and rest[0].size is None:
                selection.warnings.append(
                    f"The vectors in {mention(feature.name)} are left out. To cluster them in place of the other "
                    f"columns, give --columns {argument(feature.name)}; to confirm, --exclude {argument(feature.name)}."
                )


def _refuse_unread_vectors(selection: Selection, table: Table) -> None:
    """Clustering the numbers that lie beside the vectors would look like success."""
    if any(feature.size and feature.dtype.kind == "f" for feature in selection.features):
        return
    reasons = selection.left_out
    settled = [name for name, why in reasons.items() if why == "--exclude"]
    parents = [name for name in reasons if any(selection.names[at].startswith(f"{name}.") for at in table.inner)]
    for name, sample in zip(selection.names, table.head(), strict=True):
        if name not in reasons or reasons[name].startswith("vectors of") or _is_within(name, settled):
            continue
        # A struct is judged by its fields, unless no single one of them is to blame.
        if name in parents and any(_is_within(other, [name]) for other in (*settled, *_found(selection))):
            continue
        if found := unread_vectors(name, sample):
            holds, _, cure = found.partition(". ")
            raise InputError(
                f"In {table.name}, {mention(name)} may hold the vectors, but cannot be read: it holds {holds}.",
                f"{cure}. To cluster the other columns, give --exclude {argument(name)}.",
                kind="unread-vectors",
            )


def _found(selection: Selection) -> list[str]:
    passed_over = [name for name, why in selection.left_out.items() if why.startswith("vectors of")]
    return passed_over + [feature.name for feature in selection.features]


def _is_within(name: str, columns: list[str]) -> bool:
    return any(name == column or name.startswith(f"{column}.") for column in columns)


def _prefer_vectors(selection: Selection, name: str) -> None:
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
        selection.left_out |= {feature.name: reason for feature in selection.features if feature.size is None}
        selection.features, selection.watched, selection.warnings, selection.notes = vectors, [], [], []


def _mostly_left_out(table: Table, selection: Selection, width: int) -> list[str]:
    """The last guard against vectors in a form that nothing above knows."""
    head = dict(zip(selection.names[: len(table.names) - len(table.inner)], table.head(), strict=False))
    sizes = {name: head[name].nbytes for name, why in selection.left_out.items() if why != "--exclude" and name in head}
    used = [feature.name for feature in selection.features]
    sizes = {name: size for name, size in sizes.items() if not any(_is_within(one, [name]) for one in used)}
    if sum(sizes.values()) <= _LEAST_LEFT_OUT_BYTES * width * len(table.head()[0]):
        return []
    largest = max(sizes, key=lambda name: sizes[name])
    return [
        f"Only {listed(used)} {'are' if used[1:] else 'is'} used, but most of {table.name} is in columns that are left "
        f"out, above all {mention(largest)}. If the vectors are there, save them as lists of numbers; to confirm, give "
        f"--columns {argument(','.join(map(argument, used)) if all(map(is_positional, used)) else ','.join(used))}."
    ]


def _lists_named_edges(table: Table, selection: Selection) -> bool:
    """Two columns of text that draw on the same names, and then a weight."""
    if len(selection.names) != 3 or selection.watched != selection.names[:2]:
        return False
    first, second = (set(plain(column).to_pylist()) for column in table.head()[:2])
    return len(first & second) > max(1, 0.2 * min(len(first), len(second)))


def _nothing_numeric(table: Table, selection: Selection) -> InputError:
    if not len(table.head()[0]):
        why = "" if table.typed else ": there is only a header"
        return InputError(f"{table.name} has no rows{why}.", kind="no-rows")
    found = listed((f"{name} ({reason.split(';')[0]})" for name, reason in selection.left_out.items()), 8)
    cure = "If it lists edges, add --network. " if len(table.names) in (2, 3) else ""
    if table.delimiter is not None:
        cure += "If its fields were split wrongly, give --delimiter; if it begins further down, --skip-rows."
    return InputError(
        f"{table.name} has no numeric column left to cluster. Left out: {found or 'none'}.", cure.rstrip()
    )
