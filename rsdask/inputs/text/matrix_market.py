"""Matrix Market files, by SciPy. It wants an exact banner, believes any size, and reads 1,5 as 1: hence the checks."""

import re
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

from rsdask.errors import InputError
from rsdask.inputs.location import Location, reading_errors
from rsdask.inputs.options import ReadOptions
from rsdask.inputs.text.decoding import count_lines, read_chunks, read_lines

_STRAY = re.compile(rb"(?i)inf(inity)?|nan|([^-+.0-9e\s])")


class MatrixMarket:
    """The heading is read at once, and the entries by `load`. n_entries : as listed, so one triangle if symmetric."""

    def __init__(self, location: Location, options: ReadOptions) -> None:
        self._location, self._options, self.name = location, options, location.name
        lines = (pair for pair in read_lines(location, options.encoding) if pair[0] > options.skip_rows)
        banner: list[str] = []
        self._size_line, sizes = 1, []
        for self._size_line, line in lines:
            if not banner and "matrixmarket" in line.lower():
                banner = line.lower().split()
            if (sizes := line.partition("%")[0].split()) and not line.startswith("```"):
                break
        self.dense = "array" in banner
        self.symmetry = next((word for word in banner if word.endswith("symmetric")), "general")
        if unfit := {"complex", "hermitian", "vector"}.intersection(banner):
            raise InputError(f"{self.name} is declared {unfit.pop()}; rsdask needs a matrix of real numbers.")
        if len(sizes) != 3 - self.dense or not all(re.fullmatch("[0-9]{1,18}", size) for size in sizes):
            raise InputError(
                f"Line {self._size_line} of {self.name} should give the rows, columns and entries of a Matrix Market "
                "file, with spaces between.",
                "If it is an edge list, add --format edgelist.",
            )
        self.shape = int(sizes[0]), int(sizes[1])
        self.n_entries = self.shape[0] * self.shape[1] if self.dense else int(sizes[2])
        if self.n_entries > location.unpacked_size() * (16 if location.compression() else 1):
            raise InputError(f"{self.name} is truncated: it declares {self.n_entries:,} entries.", "Copy it again.")
        # Banners are often wrong about this, so the first entry decides.
        first = next((fields for _, line in lines if (fields := line.partition("%")[0].split())), [])
        self.field = "pattern" if len(first) == 2 and not self.dense else "integer" if "integer" in banner else "real"
        self._sizes = " ".join(sizes)

    def load(self, mirrored: bool = True) -> Any:
        """Of float64: an array if `dense`, else in COO form. mirrored : add the triangle that is not listed."""
        from scipy.io import mmread

        chunks = self._chunks(self.symmetry if mirrored or self.dense else "general")
        with reading_errors(self.name):
            return mmread(SimpleNamespace(read=lambda _: next(chunks, b"")), spmatrix=False)

    def _chunks(self, symmetry: str) -> Iterator[bytes]:
        kind = f"{'array' if self.dense else 'coordinate'} {self.field.replace('integer', 'real')} {symmetry}"
        yield (f"%%MatrixMarket matrix {kind}\n" + "%\n" * (self._size_line - 2) + f"{self._sizes}\n").encode()
        for line, chunk in read_chunks(self._location, self._options.encoding, 2**22, self._size_line + 1):
            chunk = chunk.replace(b",", b".") if self._options.decimal == "comma" else chunk
            if chunk.translate(None, b"0123456789+-.eE \t\n"):
                chunk = re.sub(rb"%.*|```", b"", chunk)
                if stray := next((found for found in _STRAY.finditer(chunk) if found[2]), None):
                    line += count_lines(chunk[: stray.start()])
                    raise InputError(
                        f"Line {line} of {self.name} holds more than plain numbers.",
                        "Correct it; for decimal commas, give --decimal comma.",
                    )
            yield chunk
