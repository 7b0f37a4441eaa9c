"""Matrix Market files. SciPy's reader wants an exact banner and believes any size that it is told."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyarrow as pa

from rsdask.errors import InputError
from rsdask.inputs.arrow_arrays import Piece, to_numpy
from rsdask.inputs.location import Location
from rsdask.inputs.options import WHITESPACE, ReadOptions
from rsdask.inputs.text.decoding import Text
from rsdask.inputs.text.delimited import Delimited
from rsdask.inputs.text.layout import Layout
from rsdask.inputs.text.numbers import NumberStyle

_SIZES = re.compile(r"\s*([0-9]{1,18})\s+([0-9]{1,18})(?:\s+([0-9]{1,18}))?\s*")
_FIELDS = ("real", "double", "integer", "unsigned-integer", "complex", "pattern")
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")
_PIECE_BYTES = 2**25

CheckValues = Callable[[np.ndarray, Callable[[int], str]], None]


class MatrixMarket:
    """The heading is read at once, and the entries on request.

    banner : its words, in lower case. n_entries : as declared; a file with a symmetry lists only one triangle.
    """

    def __init__(self, location: Location, options: ReadOptions) -> None:
        self._location, self._options, self.name = location, options, location.name
        self.banner: list[str] = []
        self._size_line, line = self._find_sizes()
        self.dense = "array" in self.banner
        self.field = next((word for word in self.banner if word in _FIELDS), "real")
        self.symmetry = next((word for word in self.banner if word in _SYMMETRIES), "general")
        if "vector" in self.banner:
            raise InputError(f"{self.name} is a vector, not a matrix.", "Save it as a matrix of one column.")
        sizes = _SIZES.fullmatch(line)
        if sizes is None or (sizes[3] is None) != self.dense:
            raise InputError(
                f"Line {self._size_line} of {self.name} should give the rows, columns and entries of a Matrix Market "
                "file.",
                "If it is an edge list, add --format edgelist.",
            )
        self.shape = n_rows, n_columns = int(sizes[1]), int(sizes[2])
        self._gap = int(self.symmetry == "skew-symmetric")  # its diagonal is not listed
        in_full = n_rows * n_columns if self.symmetry == "general" else n_rows * (n_rows + 1 - 2 * self._gap) // 2
        self.n_entries = in_full if self.dense else int(sizes[3])

    def entries(
        self, words: tuple[str, str] = ("index", "value"), check: CheckValues | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Rows and columns from 0, and values if there are any, as listed. `words` name these in messages."""
        columns = self._columns(words, check)
        if len(columns[0]) != self.n_entries:
            raise InputError(
                f"{self.name} declares {self.n_entries:,} entries and holds {len(columns[0]):,}.",
                f"It is truncated or damaged; if not, correct line {self._size_line}.",
            )
        if not self.dense:
            return columns[0], columns[1], columns[2] if columns[2:] else None
        if self.symmetry == "general":
            across, down = np.divmod(np.arange(self.n_entries), self.shape[0] or 1)
        else:
            across, down = np.triu_indices(self.shape[0], self._gap)
        return down, across, columns[0]

    def _find_sizes(self) -> tuple[int, str]:
        for number, line in enumerate(Text(self._location, self._options.encoding).lines(), 1):
            if number <= self._options.skip_rows or not line.strip():
                continue
            if not line.lstrip().startswith("%"):
                return number, line
            self.banner = self.banner or (line.lower().split() if "matrixmarket" in line.lower() else [])
        raise InputError(f"{self.name} ends before it gives its size.")

    def _columns(self, words: tuple[str, str], check: CheckValues | None) -> list[np.ndarray]:
        below = replace(self._options, skip_rows=self._size_line, delimiter=WHITESPACE)
        lines = Delimited(self._location, below, comments="%")
        n_ends = 0 if self.dense else 2
        width = 1 if self.dense else 3 if lines.sample and len(lines.sample[0].fields) > 2 else 2
        lines.layout = Layout(None, width, self._size_line + 1)
        style = NumberStyle("," if below.decimal == "comma" else ".", grouping=False)
        columns: list[list[np.ndarray]] = [[np.empty(0, "i4" if at < n_ends else "f8")] for at in range(width)]
        for piece in lines.pieces(_PIECE_BYTES, range(width), style.decimal):
            for at, parts in enumerate(columns):
                values = _numbers(piece, at, style, words[at >= n_ends])
                if at < n_ends:
                    values = _indices(values, self.shape[at], piece, words[0])
                elif check is not None:
                    check(values, piece.place)
                parts.append(values)
        return [np.concatenate(parts) for parts in columns]


def _numbers(piece: Piece, at: int, style: NumberStyle, what: str) -> np.ndarray:
    column = piece.column(at)
    values, word = (to_numpy(column), None) if column.type == pa.float64() else style.parse_array(column)
    if word is not None:
        raise InputError(
            f"The {what} {str(column[word])[:50]!r} on {piece.place(word)} is not a number.",
            "Correct it; if numbers use another decimal mark, give --decimal.",
        )
    return values


def _indices(values: np.ndarray, length: int, piece: Piece, what: str) -> np.ndarray:
    bad = ~((values >= 1) & (values <= min(length, 2**31 - 1)) & (values == np.floor(values)))
    if bad.any():
        place, value = piece.place(int(bad.argmax())), values[bad.argmax()]
        raise InputError(f"The {what} {value:g} on {place} is not a whole number from 1 to {length:,}.")
    return values.astype(np.int32) - 1
