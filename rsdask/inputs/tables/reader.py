"""Rows of numbers from one table, or from several with the same columns."""

import re
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from itertools import islice
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from rsdask.errors import InputError
from rsdask.inputs.arrow_arrays import Piece, is_list, is_numeric, numpy_dtype, plain
from rsdask.inputs.location import Files, Location, reading_errors
from rsdask.inputs.naming import Columns, argument, listed, mention, unique_names
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.source import Findings, Granules, RawBatch, Reading, Span
from rsdask.inputs.tables.cells import Feature, stray_word, to_ids, to_numbers, written_ids
from rsdask.inputs.tables.selection import EMPTY, INNER, Selection, is_empty, select_columns
from rsdask.inputs.tables.table import Table
from rsdask.inputs.text.numbers import POINT, NumberStyle, count_numbers, detect_style, is_missing, is_number, own_mark

T = TypeVar("T")
_MOST_THREADS = 8
_TILE_BYTES = 2**19
_LABEL = re.compile(r"\W*((grand )?totals?|sum|summe|gesamt|totale|totaal|suma|итого|合计|合計)\W*", re.IGNORECASE)


@dataclass(frozen=True)
class _Converted:
    block: RawBatch
    numbers: Counter[str]  # in each watched column
    filled: Counter[str]
    piece: Piece


class TableReader:
    """`files` are those of the input, if it has any; all but the first are opened when their turn comes."""

    reference = None

    def __init__(
        self,
        first: Table,
        options: ReadOptions,
        stored: Reading | None = None,
        files: Files | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        self.first, self._files = first, files
        with reading_errors(first.name):
            self.selection = select_columns(first, options, stored)
            chosen = bool(options.columns or (stored and stored.columns))
            self.decoder = TableDecoder(self.selection, options, chosen, first.name).styled_by(first)
        self.selection, self.sparse = self.decoder.selection, self.selection.features[0].sparse
        self.dtype, self.width = self.selection.dtype, len(self.selection.feature_names)
        self._notes = dict.fromkeys([*notes, *self.selection.notes, *first.notes])
        self._warnings = dict.fromkeys([*self.selection.warnings, *_warnings(first, self.decoder.style)])
        self._left_out = dict(self.selection.left_out)

    def estimate(self) -> tuple[int, int, np.dtype]:
        return self._n_rows, self.width, self.dtype

    @cached_property
    def _n_rows(self) -> int:
        if all(granules := self.granules()):
            return sum(one.n_rows for one in granules if one)
        with reading_errors(self.first.name):
            n_rows = self.first.estimate_rows()
        if self._files is None or len(self._files.locations) == 1:
            return n_rows
        return n_rows * sum(self._files.sizes) // self._files.sizes[0]

    def granules(self) -> list[Granules | None]:
        return self._granules

    @cached_property
    def _granules(self) -> list[Granules | None]:
        if (files := self._files) is None:
            return [None]
        if (first := _granules(self.first, files.locations[0])) is None:
            return [None] * len(files.locations)
        return [first, *files.map(lambda file: _granules(files.open(file, False), file), start=1)]

    def reading(self) -> Reading:
        selection = self.selection
        return Reading(
            self.first.format,
            selection.feature_names,
            selection.id_column,
            self._left_out,
            notes=list(self._notes),
            warnings=list(self._warnings),
            array=self.first.key,
        )

    def blocks(self, max_bytes: int) -> Iterator[RawBatch]:
        findings, threads, files = Findings(), pa.cpu_count(), self._files
        yield from self.decoder.blocks(self.first, Span(is_first=True), max_bytes, threads, findings)
        for table in (files.open(file.reopened(), False) for file in files.locations[1:]) if files else ():
            yield from self.decoder.blocks(table, Span(), max_bytes, threads, findings)
        self.conclude(findings)

    def conclude(self, findings: Findings) -> None:
        """A column that only began with text or nothing must not be lost in silence."""
        numbers, filled, words = findings.numbers, findings.filled, findings.first_words
        self._notes |= findings.notes
        self._warnings |= findings.warnings
        for name in self.selection.watched:
            if numbers[name] and 2 * numbers[name] >= filled[name]:
                raise words.get(name) or InputError(
                    f"In {self.first.name}, {mention(name)} is empty at first but holds numbers further on.",
                    f"Name the columns to use in --columns, or give --exclude {argument(name)}.",
                )
            if self._left_out[name] == EMPTY and filled[name]:
                self._left_out[name] = "text"
            if 10 * numbers[name] > filled[name]:
                self._warnings[
                    f"{numbers[name]:,} of the {filled[name]:,} cells in {mention(name)} are numbers, but it is left "
                    f"out as text. To use it, mend the other cells; to confirm, give --exclude {argument(name)}."
                ] = None


def _granules(table: Table, file: Location) -> Granules | None:
    with reading_errors(table.name):
        groups = table.row_groups()
    if groups is None:
        return None
    return Granules.whole(sum(groups)) if file.is_compressed() else Granules.of_groups(groups)


def _warnings(table: Table, style: NumberStyle) -> list[str]:
    return table.warnings + ([style.warning] if style.warning else [])


@dataclass(frozen=True)
class TableDecoder:
    """Reads any table of an input as its first was read. chosen : the columns were named, so others are ignored."""

    selection: Selection
    options: ReadOptions
    chosen: bool
    first_name: str
    style: NumberStyle = POINT
    row_bytes: float | None = None

    def styled_by(self, first: Table) -> "TableDecoder":
        positions = self._positions(first, True)
        head, wanted = first.head(), self._wanted(positions)
        row_bytes = sum(head[index].nbytes for index in wanted) / max(1, len(head[0])) + len(wanted)
        features = self.selection.features
        row_bytes = max(row_bytes, sum(f.size * f.dtype.itemsize for f in features if f.size and not f.sparse))
        style = self._number_style(first, positions, None)
        if self.options.decimal is None:
            features = [_with_own_mark(feature, head[positions[feature.name]], style) for feature in features]
        notes = [
            f"Unlike the others, {mention(f.name)} has {f.decimal!r} as its decimal mark."
            for f in features
            if f.decimal
        ]
        selection = replace(self.selection, features=features, notes=self.selection.notes + notes)
        return replace(self, selection=selection, style=style, row_bytes=row_bytes)

    def to_json(self) -> dict[str, Any]:
        features = [asdict(feature) | {"dtype": feature.dtype.name} for feature in self.selection.features]
        return {
            "features": features,
            "options": asdict(self.options),
            "name": self.first_name,
            "style": asdict(self.style),
            "row_bytes": self.row_bytes,
        }

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "TableDecoder":
        features = [Feature(**feature | {"dtype": np.dtype(feature["dtype"])}) for feature in fields["features"]]
        selection, options = (
            Selection([feature.name for feature in features], features),
            ReadOptions(**fields["options"]),
        )
        return cls(selection, options, True, fields["name"], NumberStyle(**fields["style"]), fields["row_bytes"])

    def blocks(self, content: Any, span: Span, max_bytes: int, threads: int, findings: Findings) -> Iterator[RawBatch]:
        whole: Table = content
        threads = max(1, min(threads, _MOST_THREADS))
        with reading_errors(whole.name):
            positions = self._positions(whole, span.is_first)
            styles = [self.style] if span.is_first else []

            def style() -> NumberStyle:
                """Found only if text turns up, since a look at a remote table's head fetches it a second time."""
                styles[:] = styles or [self._number_style(whole, positions, self.style)]
                return styles[0]

            table = whole.span(span.groups, span.start)
            table.row_bytes = self.row_bytes
            if span.stop is not None:
                table.memory_bytes = 2 * max_bytes
            plainly = [
                f.name for f in self.selection.features if f.size is None and not (f.unit or f.truth or f.decimal)
            ]
            parts = table.parts(
                max_bytes // (threads + 2),
                self._wanted(positions),
                [positions[name] for name in plainly],
                "." if table.typed else style().decimal,
            )
            calls = (partial(self._convert, part, positions, style, bool(table.delimiter)) for part in parts)
            converted = _tallied(_in_order(calls, threads), positions, findings)
            yield from without_totals(converted, table) if table.may_have_totals else (b for b, _ in converted)
        findings.notes |= dict.fromkeys(table.notes if span.is_first else ())
        findings.warnings |= dict.fromkeys(_warnings(table, styles[0] if styles else POINT))

    @cached_property
    def _dtype(self) -> np.dtype:
        return self.selection.dtype

    def _wanted(self, positions: dict[str, int]) -> list[int]:
        selection = self.selection
        names = [*(feature.name for feature in selection.features), *selection.watched, selection.id_column]
        return [positions[name] for name in names if name is not None and name in positions]

    def _positions(self, table: Table, is_first: bool) -> dict[str, int]:
        """Where each column of the first table is in this one."""
        if self.selection.id_column == "index" and "index" not in table.names:
            table.number_rows("index")
        names = unique_names(table.names)
        columns = Columns(names, table.name)
        found = {name: index for name in self.selection.names if (index := columns.find(name)) is not None}
        if is_first:
            return found
        # A trailing separator or an excluded column may be in only some of the files.
        left_out = self.selection.left_out
        spare = {
            name for name, why in left_out.items() if why in ("--exclude", EMPTY, INNER) or why.startswith("not in")
        }
        spare |= self.selection.tucked & set(left_out)
        lacking = [name for name in self.selection.names if name not in found and name not in spare]
        unmatched = [] if self.chosen else sorted(set(range(len(names))) - {*found.values(), *table.inner})
        extra = [
            names[index]
            for index in unmatched
            if names[index] not in self.options.exclude and (table.names[index] or not is_empty(table.head()[index]))
        ]
        if lacking or extra:
            differences = [f"lacks {listed(lacking)}"] * bool(lacking) + [f"adds {listed(extra)}"] * bool(extra)
            raise InputError(
                f"The columns of {table.name} differ from those of {self.first_name}: it {' and '.join(differences)}.",
                "Files of one input need the same columns; --columns picks those that they share.",
            )
        return found

    def _number_style(self, table: Table, positions: dict[str, int], earlier: NumberStyle | None) -> NumberStyle:
        used = [feature for feature in self.selection.features if feature.size is None]
        head = table.head() if used else []
        samples = [(plain(head[positions[feature.name]]), feature.unit) for feature in used]
        cells = [
            cell.replace(unit, "", 1)
            for sample, unit in samples
            if sample.type == pa.string()
            for cell in sample.to_pylist()
            if cell is not None
        ]
        return detect_style(cells, table.delimiter, self.options.decimal, table.name, earlier)

    def _convert(
        self,
        parse: Callable[[], Piece],
        positions: dict[str, int],
        style: Callable[[], NumberStyle],
        is_delimited: bool,
    ) -> _Converted:
        piece, selection = parse(), self.selection
        columns, arrow_type = [], pa.from_numpy_dtype(self._dtype)
        for feature in selection.features:
            column = piece.column(positions[feature.name])
            if feature.size is None and column.type == arrow_type and not column.null_count:
                columns.append(np.from_dlpack(column))
                continue
            self._check_precision(column.type, feature.name, piece)
            is_text = not (is_numeric(column.type) or pa.types.is_nested(column.type))
            columns.append(to_numbers(column, feature, style() if is_text else self.style, piece.place))
        ids = written_ids(piece.column(positions[selection.id_column]), is_delimited) if selection.id_column else None
        numbers, filled = Counter[str](), Counter[str]()
        for name in filter(positions.__contains__, selection.watched):
            numbers[name], filled[name] = count_numbers(to_ids(piece.column(positions[name])))
        values = _as_sparse(columns[0]) if selection.features[0].sparse else _side_by_side(columns, self._dtype)
        return _Converted(RawBatch(values, ids, piece.place), numbers, filled, piece)

    def _check_precision(self, kind: pa.DataType, name: str, piece: Piece) -> None:
        if self._dtype == np.float64:
            return
        while is_list(kind):
            kind = kind.value_type
        if is_numeric(kind) and not np.can_cast(numpy_dtype(kind), self._dtype):
            raise InputError(
                f"At {piece.place(0)}, {mention(name)} holds {kind}, where earlier rows fit {self._dtype}.",
                "Save every part with the same types.",
            )


def _with_own_mark(feature: Feature, sample: pa.Array, style: NumberStyle) -> Feature:
    if feature.size is not None or feature.unit or sample.type != pa.string():
        return feature
    return replace(feature, decimal=own_mark(sample.drop_null().to_pylist(), style))


def _as_sparse(rows: Any) -> Any:
    from scipy.sparse import csr_array

    return csr_array(rows)


def _tallied(
    parts: Iterable[_Converted], positions: dict[str, int], findings: Findings
) -> Iterator[tuple[RawBatch, Piece]]:
    for part in parts:
        findings.numbers.update(part.numbers)
        findings.filled.update(part.filled)
        for name in (part.filled - part.numbers).keys() - findings.first_words.keys():
            if word := _first_word(part.piece, positions[name], name):
                findings.first_words[name] = word
        yield part.block, part.piece


def _first_word(piece: Piece, position: int, name: str) -> InputError | None:
    for row, scalar in enumerate(to_ids(piece.column(position))):
        if not (is_missing(cell := scalar.as_py()) or is_number(cell)):
            return stray_word(cell, name, piece.place(row))
    return None


def _side_by_side(columns: list[np.ndarray], dtype: np.dtype) -> np.ndarray:
    """Columns as C-ordered rows. An integer type gives way to a floating one if NaN must be held."""
    if dtype.kind != "f" and any(column.dtype.kind == "f" for column in columns):
        dtype = np.result_type(dtype, np.float16)
    if any(column.ndim == 2 for column in columns):
        return (columns[0] if len(columns) == 1 else np.column_stack(columns)).astype(dtype, copy=False)
    n_rows = len(columns[0])
    rows = np.empty((n_rows, len(columns)), dtype)
    stacked = np.stack(columns, dtype=dtype, casting="unsafe")
    step = max(16, _TILE_BYTES // (len(columns) * dtype.itemsize))
    for start in range(0, n_rows, step):  # tiles that stay in the cache while they are transposed
        rows[start : start + step] = stacked[:, start : start + step].T
    return rows


def _in_order(calls: Iterator[Callable[[], T]], n_threads: int) -> Iterator[T]:
    """The results of `calls`, made a few ahead on threads."""
    if n_threads == 1:
        yield from (call() for call in calls)
        return
    with ThreadPoolExecutor(n_threads) as pool:
        running: deque[Future[T]] = deque(pool.submit(call) for call in islice(calls, n_threads))
        while running:
            running.extend(pool.submit(call) for call in islice(calls, 1))
            yield running.popleft().result()


def without_totals(parts: Iterable[tuple[RawBatch, Piece]], table: Table) -> Iterator[RawBatch]:
    """The blocks, less a last row that is both labelled as a total and the sum of the rest."""
    last, sums, n_rows = None, np.zeros(1), 0
    for block, piece in parts:
        if not len(block.values):
            continue
        if last is not None:
            yield last[0]
        with np.errstate(invalid="ignore", over="ignore"):
            last, sums = (block, piece), sums + np.nansum(block.values, axis=0)
        n_rows += len(block.values)
    if last is None:
        return
    block, piece = last
    row = block.values[-1]
    filled = np.isfinite(row) & np.isfinite(sums) & (row != 0)
    adds_up = np.isclose(row[filled], sums[filled] - row[filled], rtol=1e-3, atol=0)
    texts = [column[-1].as_py() for column in piece.columns if column is not None and column.type == pa.string()]
    labelled = any(_LABEL.fullmatch(text) for text in texts if text)
    if labelled and adds_up.any():
        table.warnings.append(f"The row of totals at {block.place(len(block.values) - 1)} was left out.")
        block = RawBatch(block.values[:-1], block.ids and block.ids[:-1], block.place)
    elif labelled or (n_rows > 4 and adds_up.any() and adds_up.all()):
        table.warnings.append(
            f"The last row, at {block.place(len(block.values) - 1)}, looks like a row of totals but was read as "
            "data. If it is one, delete it."
        )
    yield block
