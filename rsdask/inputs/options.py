"""The options that say how to read an input, and the largest inputs that the readers accept."""

import codecs
import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from rsdask.errors import InputError
from rsdask.options import check_choices, flag, option, whole_number

NETWORK_FORMATS = ("edgelist", "mtx", "pajek", "gml", "graphml")
WHITESPACE = " "

_DELIMITER_NAMES = {
    "tab": "\t",
    "\\t": "\t",
    "space": WHITESPACE,
    "whitespace": WHITESPACE,
    "comma": ",",
    "semicolon": ";",
}
MAX_ROWS = 2**40
MAX_TABLE_COLUMNS = 100_000
MAX_DENSE_FEATURES = 10_000_000
MAX_SPARSE_FEATURES = 2**31 - 1
MAX_LINE_BYTES = 32 * 2**20
# For what cannot be streamed: a sheet, a JSON array, one chunk of a Zarr or HDF5 array.
MAX_WHOLE_BYTES = 4 * 2**30
MAX_ABSENT_BYTES = 4 * 2**30  # of fill values, in an array that is nearly all absent chunks
MAX_JSON_ARRAY_BYTES = 256 * 2**20
MAX_SHEET_CELLS = 50_000_000
_SUFFIXES_OF = {
    "csv": ".csv .tsv .tab .txt .dat .data .psv",
    "arff": ".arff",
    "xlsx": ".xlsx .xlsm .xlsb .xls .ods",
    "jsonl": ".jsonl .ndjson .json",
    "parquet": ".parquet .pq .parq",
    "arrow": ".arrow .arrows .feather .ipc",
    "lance": ".lance",
    "npy": ".npy",
    "npz": ".npz",
    "zarr": ".zarr",
    "hdf5": ".h5 .hdf5 .hdf .h5ad .nc",
    "fvecs": ".fvecs .ivecs",
    "bvecs": ".bvecs",
    "fbin": ".fbin .u8bin .i8bin",
    "safetensors": ".safetensors",
}
SUFFIXES = {suffix: name for name, suffixes in _SUFFIXES_OF.items() for suffix in suffixes.split()}
FORMATS = (*_SUFFIXES_OF, *NETWORK_FORMATS)


@dataclass(frozen=True)
class ReadOptions:
    """Columns go by header or by position from 1; `--columns` and `--exclude` also take lists such as 1,25-27."""

    id_column: str | None = option(None, "The column that names each row: a header or a position.", metavar="NAME")
    exclude: tuple[str, ...] = option(
        (), "Leave this column out: a header, a position from 1, or a range; may be repeated.", metavar="NAME"
    )
    columns: tuple[str, ...] = option((), "Use only these columns, named as for --exclude.", metavar="NAME")
    text: str | None = option(None, "Cluster this column of texts, which a model embeds.", metavar="NAME")
    model: str | None = option(None, "For --text: an ONNX model's name on Hugging Face, or its folder.", metavar="NAME")
    missing: str = option("error", "What to do with missing values.", choices=("error", "drop", "median"))
    array: str | None = option(None, "Which array, sheet or AnnData key to read from a file of several.", metavar="KEY")
    format: str | None = option(None, "The input's format, if its name and content do not tell.", choices=FORMATS)
    delimiter: str | None = option(None, "What separates fields: one character, tab or space.", metavar="CHAR")
    decimal: str | None = option(None, "The decimal mark in text.", choices=("point", "comma"))
    encoding: str | None = option(None, "The encoding of text, such as cp1252.", metavar="NAME")
    header: str = option("auto", "Whether a table's first row names its columns.", choices=("auto", "yes", "no"))
    skip_rows: int = option(0, "Lines to skip above the table.", metavar="N")
    transpose: bool = option(False, "Cluster the columns, such as the cells of a table of genes. It is held whole.")
    as_is: bool = option(
        False, "Take the input literally: use every column of numbers, unscaled, and refuse nothing as doubtful."
    )

    def __post_init__(self) -> None:
        self._set("decimal", {".": "point", ",": "comma"}.get(str(self.decimal), self.decimal))
        if isinstance(self.header, bool):  # YAML reads a bare yes or no as one
            self._set("header", "yes" if self.header else "no")
        check_choices(self)
        self._set("skip_rows", whole_number("--skip-rows", self.skip_rows, 0))
        for name in ("exclude", "columns"):
            given = getattr(self, name)
            several = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
            self._set(name, () if given is None else tuple(_name(name, value) for value in several))
        if self.model is not None:
            self._set("model", str(self.model))
        for name in ("id_column", "array", "text"):
            if getattr(self, name) is not None:
                self._set(name, _name(name, getattr(self, name)))
        if self.delimiter is not None:
            self._set("delimiter", _delimiter(self.delimiter))
        if self.encoding is not None:
            self._set("encoding", _encoding(self.encoding))

    def of_table(self) -> dict[str, Any]:
        """Those that were given and say how a file is split into cells, so that it can be read again alike."""
        names = ("text", "format", "delimiter", "encoding", "header", "skip_rows")
        return {name: getattr(self, name) for name in names if getattr(self, name) != getattr(ReadOptions, name)}

    def doubt(self, cause: str, cure: str) -> None:
        """Refuse an input that is probably not what it would be read as, unless the user vouches for it."""
        if not self.as_is:
            raise InputError(cause, f"{cure} To take the input as it is, give --as-is.", kind="ambiguous")

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)


def _name(option_name: str, value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | numbers.Integral):
        raise InputError(f"{flag(option_name)} takes a name or a position, not {value!r}.")
    return str(value)


def _delimiter(given: Any) -> str:
    delimiter = _DELIMITER_NAMES.get(str(given).lower(), str(given))
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter.isalnum() or delimiter in '"\r\n\0':
        raise InputError(f"--delimiter cannot be {given!r}; give one punctuation mark, tab or space.")
    return delimiter


def _encoding(given: Any) -> str:
    try:
        "a".encode(str(given))  # refuses codecs that are not text encodings, such as base64
        return codecs.lookup(str(given)).name
    except (LookupError, ValueError):
        raise InputError(f"--encoding cannot be {given!r}; give a name such as utf-8, utf-16 or cp1252.") from None


def check_limit(name: str, what: str, count: int, limit: int, cure: str = "") -> None:
    if count > limit:
        raise InputError(f"{name} has {count:,} {what}; the limit is {limit:,}.", cure)
