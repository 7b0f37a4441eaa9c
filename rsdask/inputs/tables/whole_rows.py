"""A table's rows with all their columns, in types that hold for every file of an input and lose nothing."""

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import pyarrow as pa

from rsdask.inputs.arrow_arrays import pc, plain
from rsdask.inputs.location import reading_errors
from rsdask.inputs.naming import unique_names
from rsdask.inputs.tables.cells import written_ids
from rsdask.inputs.tables.jsonl import JsonTable
from rsdask.inputs.tables.table import Table

Types = dict[str, pa.DataType]
# With a leading zero, or more digits than a float holds, a number is a code and stays text.
_WHOLE = r"-?(0|[1-9][0-9]{0,14})"
_SPELLINGS = {pa.null(): "^$", pa.int64(): f"^({_WHOLE})?$", pa.float64(): rf"^({_WHOLE}(\.[0-9]+(e[-+][0-9]+)?)?)?$"}


def whole_rows(table: Table, max_bytes: int) -> Iterator[dict[str, pa.Array]]:
    """Piece by piece. In JSON, each piece has the keys of its own rows."""
    with reading_errors(table.name):
        if isinstance(table, JsonTable):
            for rows in filter(None, table.records(max_bytes)):
                keys = {key: None for row in rows for key in row} or {table.names[0]: None}
                yield {key: _of_values([row.get(key) for row in rows]) for key in keys}
            return
        own = _own_columns(table)
        for piece in table.pieces(max_bytes, list(own.values())):
            columns = {name: piece.column(at) for name, at in own.items()}
            yield {name: written_ids(cells, True) for name, cells in columns.items()} if table.delimiter else columns


def _own_columns(table: Table) -> dict[str, int]:
    names = unique_names(table.names)
    return {name: at for at, name in enumerate(names) if at not in table.inner or at == table.index}


def _of_values(values: list[Any]) -> pa.Array:
    with suppress(pa.ArrowException, OverflowError, TypeError):
        if "struct<>" not in str((column := pa.array(values)).type):  # Parquet has no form for that
            return column
    return _as_text(values)


def _as_text(values: list[Any]) -> pa.Array:
    texts = [one if isinstance(one, str | None) else json.dumps(one, ensure_ascii=False, default=str) for one in values]
    return pa.array(texts, pa.string())


def column_types(table: Table, max_bytes: int, as_written: bool) -> Types:
    """as_written : cells of text stay text, though they spell numbers."""
    if table.row_groups() is not None or (as_written and table.delimiter):
        with reading_errors(table.name):
            return {name: table.head()[at].type for name, at in _own_columns(table).items()}
    types: Types = {}
    for columns in whole_rows(table, max_bytes):
        found = {name: cells.type if table.typed or as_written else _spelled(cells) for name, cells in columns.items()}
        types = common_types(types, found)
    return types


def _spelled(cells: pa.Array) -> pa.DataType:
    if cells.type != pa.string():
        return cells.type
    fitting = (kind for kind, form in _SPELLINGS.items() if pc.all(pc.match_substring_regex(cells, form)).as_py())
    return next(fitting, pa.string()) if len(cells) else pa.null()


def common_types(earlier: Types, later: Types) -> Types:
    """Text, where the two have nothing else in common."""
    types = earlier | later
    for name in (name for name, kind in earlier.items() if kind != types[name]):
        try:
            pair = [pa.schema({name: earlier[name]}), pa.schema({name: later[name]})]
            types[name] = pa.unify_schemas(pair, promote_options="permissive").types[0]
        except pa.ArrowException:
            types[name] = pa.string()
    return types


def conformed(columns: Mapping[str, pa.Array], types: Types) -> dict[str, pa.Array]:
    n_rows = len(next(iter(columns.values())))
    return {
        name: _cast(columns[name], kind) if name in columns else pa.nulls(n_rows, kind) for name, kind in types.items()
    }


def _cast(cells: pa.Array, kind: pa.DataType) -> pa.Array:
    if cells.type == kind:
        return cells
    if pa.types.is_null(kind):
        return pa.nulls(len(cells))
    if kind == pa.string():
        return _as_text(plain(cells).to_pylist())
    is_spelled = cells.type == pa.string() and (pa.types.is_integer(kind) or pa.types.is_floating(kind))
    return (pc.if_else(pc.equal(cells, ""), None, cells) if is_spelled else cells).cast(kind)
