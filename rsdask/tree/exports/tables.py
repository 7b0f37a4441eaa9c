"""Tables written batch by batch, in the format that the file's name asks for."""

import io
import logging
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rsdask.errors import InputError
from rsdask.inputs.arrow_arrays import plain, single, strings, to_mask
from rsdask.inputs.tables.cells import marked, to_ids
from rsdask.store.folder import Folder
from rsdask.tree.exports.target import Destination, Target
from rsdask.tree.stored import from_numpy

log = logging.getLogger(__name__)

_SEPARATORS = {"": ",", ".csv": ",", ".tsv": "\t"}
# Some spreadsheets split at semicolons, which would expose what follows one.
_NEEDS_QUOTES = r'[",;\t\r\n]|^ | $'
_TEXT_ROWS, _OBJECT_ROWS = 2**17, 2**10
_ID_COLUMNS = ("id", "representative_id", "kept_id", "nearest_id")
_JSON = msgspec.json.Encoder(enc_hook=str)


def as_table(columns: Mapping[str, "np.ndarray | pa.Array"]) -> pa.Table:
    arrays = [from_numpy(column) if isinstance(column, np.ndarray) else column for column in columns.values()]
    return pa.Table.from_arrays(arrays, list(columns))


def take_or_null(values: pa.Array, places: np.ndarray) -> pa.Array:
    """Null where a place is negative."""
    return values.take(from_numpy(np.where(places < 0, np.nan, places)).cast(pa.int64()))


def check_format(target: Target, *others: str) -> None:
    """Refuse a name that says no format, before any work. `others` are suffixes that the caller writes itself."""
    suffixes = (".csv", ".tsv", ".jsonl", ".parquet", *others)
    if target.suffix not in suffixes and not target.is_stream:
        raise InputError(f"The name of {target.file} does not say what to write; end it in {', '.join(suffixes)}.")


def write_table(target: Target, batches: Iterable[pa.Table]) -> None:
    """There must be one batch at least. CSV text that begins like a formula gets a '; with `exact_ids`, no id does."""
    check_format(target)
    if target.parts is not None:
        for at, batch in enumerate(batches):
            write_part(target.parts, at, batch)
        return
    tables, write = iter(batches), {".parquet": _parquet, ".jsonl": _json_lines}.get(target.suffix)
    target.write(write(tables) if write else _text(tables, target.suffix, target.output))


def write_part(folder: Folder, number: int | str, table: pa.Table) -> None:
    """The names sort in the order of the parts."""
    folder.write(f"part-{number:0>8}.parquet", _parquet(iter([table])))


def write_array(target: Target, n_rows: int, batches: Iterable[np.ndarray]) -> None:
    """A .npy file of `n_rows` rows."""
    rest = iter(batches)
    first, header = next(rest), io.BytesIO()
    layout = {"descr": first.dtype.str, "fortran_order": False, "shape": (n_rows, *first.shape[1:])}
    np.lib.format.write_array_header_1_0(header, layout)
    target.write(chain([header.getvalue()], (batch.tobytes() for batch in chain([first], rest))))


def _parquet(tables: Iterator[pa.Table]) -> Iterator[bytes]:
    import pyarrow.parquet as pq

    first, sink = next(tables), io.BytesIO()
    with pq.ParquetWriter(sink, first.schema, compression="zstd", use_dictionary=False) as writer:
        for table in chain([first], tables):
            writer.write_table(table)
            yield sink.getvalue()
            # Arrow counts the position itself.
            sink.truncate(sink.seek(0))
    yield sink.getvalue()


def _json_lines(tables: Iterator[pa.Table]) -> Iterator[bytes]:
    """NaN becomes null, a time ISO 8601, and bytes base64."""
    for batch in (batch for table in tables for batch in table.to_batches(_OBJECT_ROWS)):
        yield _JSON.encode_lines(batch.to_pylist())


def _as_cells(column: pa.Array) -> pa.Array:
    """What has no form in CSV gets that of JSON."""
    if not (pa.types.is_nested((column := plain(column)).type) or "binary" in str(column.type)):
        return column
    return strings(["" if value is None else _JSON.encode(value).decode().strip('"') for value in column.to_pylist()])


def _text(tables: Iterator[pa.Table], suffix: str, output: Destination) -> Iterator[Any]:
    """Arrow's own CSV writer quotes every string, which `cut`, `join` and `awk` would then pass on."""
    first, n_marked = next(tables), 0
    header = _quoted(marked(strings(first.column_names).cast(pa.large_string()))[0])
    yield (_SEPARATORS[suffix].join(header.to_pylist()) + "\n").encode()
    for table in chain([first], tables):
        for start in range(0, len(table), _TEXT_ROWS):
            cells = []
            for name, column in zip(first.column_names, table.slice(start, _TEXT_ROWS).columns, strict=True):
                column, is_id = _as_cells(single(column)), output.has_input or name in _ID_COLUMNS
                text = (to_ids(column) if pa.types.is_timestamp(column.type) else column).cast(pa.large_string())
                if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
                    text, count = (text, 0) if output.exact_ids and is_id else marked(text)
                    text, n_marked = _quoted(text), n_marked + count * (is_id and name != "kept_id")
                cells.append(text)
            lines = _joined(_joined(*cells, separator=_SEPARATORS[suffix]), _scalar("\n"))
            _, ends, content = lines.buffers()
            yield memoryview(content)[: int(np.frombuffer(ends, np.int64)[len(lines)])]
    if n_marked:
        noun = "cell" if output.has_input else "id"
        log.warning(
            "%s like a formula, so a ' was put in front to keep spreadsheets from running it. "
            "--exact-ids, or a .parquet file, leaves every %s as it is.",
            f"1 {noun} begins" if n_marked == 1 else f"{n_marked:,} {noun}s begin",
            noun,
        )


def _scalar(text: str) -> pa.Scalar:
    return strings([text]).cast(pa.large_string())[0]


def _joined(*parts: Any, separator: str = "") -> pa.Array:
    return pc.binary_join_element_wise(*parts, _scalar(separator), null_handling="replace")


def _quoted(text: pa.Array) -> pa.Array:
    special = pc.match_substring_regex(text, _NEEDS_QUOTES)
    if not to_mask(special).any():
        return text
    return pc.if_else(special, _joined(_scalar('"'), pc.replace_substring(text, '"', '""'), _scalar('"')), text)
