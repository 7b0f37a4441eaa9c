"""Reading any table of an input as its first was read, in any process."""

import contextlib
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa

from rsdask.errors import InputError
from rsdask.inputs.arrow_arrays import Piece, is_list, is_numeric, numpy_dtype, plain
from rsdask.inputs.location import reading_errors
from rsdask.inputs.naming import argument, listed, mention, unique_names
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.source import Findings, RawBatch, RawBatches, Span
from rsdask.inputs.tables.cells import Feature, stray_word, to_ids, to_numbers, written_ids
from rsdask.inputs.tables.kinds import judge
from rsdask.inputs.tables.roles import are_integers
from rsdask.inputs.tables.selection import Selection
from rsdask.inputs.tables.table import Table
from rsdask.inputs.text.numbers import POINT, NumberStyle, count_numbers, is_missing, is_number, own_mark
from rsdask.overlap import overlapped

_MOST_THREADS = 8
_TILE_BYTES = 2**19
_MOST_JUDGED_COLUMNS, _CORNER = 5000, 64
_LABEL = re.compile(r"\W*((grand )?totals?|sum|summe|gesamt|totale|totaal|suma|итого|合计|合計)\W*", re.IGNORECASE)


@dataclass(frozen=True)
class TableDecoder:
    """first_id : an id whose rows are counted. fixed_id_type : ids are handed on as they are read, so all must fit."""

    selection: Selection
    options: ReadOptions
    first_name: str
    style: NumberStyle = POINT
    row_bytes: float | None = None
    first_id: str | None = None
    fixed_id_type: bool = False

    def styled_by(self, first: Table) -> "TableDecoder":
        positions, features = self._positions(first, True), list(self.selection.features)
        vector_bytes = sum(f.size * f.dtype.itemsize for f in features if f.size and not f.sparse)
        row_bytes = max(first.head_row_bytes(self._wanted(positions)), vector_bytes)
        style = self._number_style(first, positions, None)
        for at, feature in enumerate(features) if self.options.decimal is None else ():
            cells = first.head()[positions[feature.name]]
            if feature.size is None and not feature.unit and cells.type == pa.string():
                features[at] = replace(feature, decimal=own_mark(cells.drop_null().to_pylist(), style))
        return replace(self, selection=replace(self.selection, features=features), style=style, row_bytes=row_bytes)

    def first_rows(self, first: Table) -> np.ndarray:
        """The features in the head; only a corner of a very wide table. A fault is left for the reading to report."""
        features, head, positions = self.selection.features, first.head(), self._positions(first, True)
        columns = []
        for feature in features if len(features) <= _MOST_JUDGED_COLUMNS else features[:_CORNER]:
            values = np.full((len(head[0]), 1 if feature.sparse else feature.size or 1), np.nan)
            if not feature.sparse:
                with contextlib.suppress(InputError):
                    values = to_numbers(head[positions[feature.name]], feature, self.style, str)
            columns.append(values)
        return np.column_stack(columns).astype(np.float64)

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
        selection = Selection([feature.name for feature in features], features, chosen=True)
        style = NumberStyle(fields["style"]["decimal"], fields["style"]["grouping"])
        return cls(selection, ReadOptions(**fields["options"]), fields["name"], style, fields["row_bytes"])

    def blocks(self, content: Any, span: Span, max_bytes: int, threads: int | None, findings: Findings) -> RawBatches:
        threads = max(1, min(threads or pa.cpu_count(), _MOST_THREADS))
        with reading_errors(content.name):
            positions = self._positions(content, span.is_first)
            # Found only if text turns up, since a look at a remote table's head fetches it a second time.
            style = cache(lambda: self.style if span.is_first else self._number_style(content, positions, self.style))
            table = content.span(span.groups, span.start)
            table.row_bytes = self.row_bytes
            if span.stop is not None:
                table.memory_bytes = 2 * max_bytes
            plainly = [f for f in self.selection.features if f.size is None and not (f.unit or f.truth or f.decimal)]
            numeric, mark = [positions[feature.name] for feature in plainly], "." if table.typed else style().decimal
            parts = table.parts(max_bytes // (threads + 2), self._wanted(positions), numeric, mark)
            convert = partial(self._convert, positions, style, bool(table.delimiter))
            converted = _tallied(overlapped(convert, parts, threads, is_local=False), positions, findings)
            blocks = (block for block, _ in converted)
            for block in _without_totals(converted, self.options, findings) if table.may_have_totals else blocks:
                if block.ids is not None and len(block.ids):
                    self._check_ids(block.ids, block.place, findings)
                yield block
        findings.notes |= dict.fromkeys(table.notes if span.is_first else ())

    @cached_property
    def _dtype(self) -> np.dtype:
        return self.selection.dtype

    def _wanted(self, positions: dict[str, int]) -> list[int]:
        selection = self.selection
        names = [*(feature.name for feature in selection.features), *selection.watched]
        names += filter(None, (selection.id_column, selection.model_column))
        return [positions[name] for name in names if name in positions]

    def _positions(self, table: Table, is_first: bool) -> dict[str, int]:
        """Where each column of the first table is in this one."""
        table.number_rows(self.selection.id_column)
        names, columns = unique_names(table.names), table.columns
        found = {name: index for name in self.selection.names if (index := columns.find(name)) is not None}
        if is_first:
            return found
        used = [*(feature.name for feature in self.selection.features), self.selection.id_column]
        lacking = [name for name in used if name is not None and name not in found]
        unmatched = [] if self.selection.chosen else sorted(set(range(len(names))) - {*found.values(), *table.inner})
        extra = [
            names[index]
            for index in unmatched
            if names[index] not in self.options.exclude and self._would_use(table.head()[index])
        ]
        if lacking or extra:
            differences = [f"lacks {listed(lacking)}"] * bool(lacking) + [f"adds {listed(extra)}"] * bool(extra)
            raise InputError(
                f"The columns of {table.name} differ from those of {self.first_name}: it {' and '.join(differences)}.",
                "Files of one input need the same columns; --columns picks those that they share.",
            )
        return found

    def _would_use(self, sample: pa.Array) -> bool:
        """Whether a column that the first table lacks would have been among its features."""
        feature = judge("", sample).feature
        return feature is not None and (feature.size is not None or self.selection.features[0].size is None)

    def _number_style(self, table: Table, positions: dict[str, int], earlier: NumberStyle | None) -> NumberStyle:
        units = {positions[feature.name]: feature.unit for feature in self.selection.features if feature.size is None}
        return table.number_style(units, self.options.decimal, earlier)

    def _convert(
        self, positions: dict[str, int], style: Callable[[], NumberStyle], delimited: bool, parse: Callable[[], Piece]
    ) -> tuple[RawBatch, Piece, Findings]:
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
        found = Findings()
        ids = None
        if selection.id_column:
            column = piece.column(positions[selection.id_column])
            ids = written_ids(column, delimited)
            found.odd_ids = selection.id_type not in (None, "int64", str(plain(column).type))
        for name in filter(positions.__contains__, selection.watched):
            found.numbers[name], found.filled[name] = count_numbers(to_ids(piece.column(positions[name])))
        if selection.model_column in positions:
            models = to_ids(piece.column(positions[selection.model_column])).unique()[:3].to_pylist()
            found.models = list(filter(None, models))
        if not selection.features[0].sparse:
            return RawBatch(_side_by_side(columns, self._dtype), ids, piece.place), piece, found
        from scipy.sparse import csr_array

        return RawBatch(csr_array(columns[0]), ids, piece.place), piece, found

    def _check_ids(self, ids: pa.Array, place: Callable[[int], str], findings: Findings) -> None:
        name, kind = str(self.selection.id_column), self.selection.id_type
        has_blank = doubt_blank_ids(ids, name, place, self.options)
        findings.odd_ids |= kind is not None and (has_blank or (kind == "int64" and not are_integers(ids)))
        if findings.odd_ids and self.fixed_id_type:
            raise InputError(
                f"From {place(0)} on, not all ids in {mention(name)} are of the type {kind}, as the first are.",
                "Give these rows apart from the others.",
            )
        findings.n_first_id += 0 if self.first_id is None else ids.to_pylist().count(self.first_id)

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


def _tallied(
    parts: Iterable[tuple[RawBatch, Piece, Findings]], positions: dict[str, int], findings: Findings
) -> Iterator[tuple[RawBatch, Piece]]:
    for block, piece, found in parts:
        for name in (found.filled - found.numbers).keys() - findings.first_words.keys():
            for row, scalar in enumerate(to_ids(piece.column(positions[name]))):
                if not (is_missing(cell := scalar.as_py()) or is_number(cell)):
                    found.first_words[name] = stray_word(cell, name, piece.place(row))
                    break
        findings.add(found)
        yield block, piece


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


def _without_totals(parts: Iterable[tuple[RawBatch, Piece]], options: ReadOptions, findings: Findings) -> RawBatches:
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
    place = block.place(len(block.values) - 1)
    if labelled and adds_up.any():
        findings.notes[f"The row of totals at {place} was left out."] = None
        block = RawBatch(block.values[:-1], block.ids and block.ids[:-1], block.place)
    elif (labelled and len(row) < _CORNER) or (n_rows > 4 and adds_up.any() and adds_up.all() and sums.min() > 0):
        options.doubt(f"The last row, at {place}, looks like a row of totals.", "If it is one, delete it.")
    yield block


def doubt_blank_ids(ids: pa.Array, column: str, place: Callable[[int], str], options: ReadOptions) -> bool:
    """Whether any is blank, if the user has vouched for the input."""
    lengths = np.diff(np.frombuffer(ids.buffers()[1], np.int32, len(ids) + 1, 4 * ids.offset))
    if has_blank := not lengths.all():
        cure = f"Fill it in, or go by position with --exclude {argument(column)}."
        options.doubt(f"The id at {place(int(lengths.argmin()))}, in {mention(column)}, is missing.", cure)
    return has_blank
