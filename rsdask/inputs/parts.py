"""An input divided into parts that workers read alone, and its rows read where they lie.

A part is some spans; a span is a file or some of its row groups. A worker opens the file again and reads it with a
`Decoder`, which holds what was decided from the first file. A format needs nothing more to be read this way.
"""

import bisect
import logging
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from rsdask.errors import InputError, RsdaskError
from rsdask.inputs.arrays.flat import FlatArray
from rsdask.inputs.checked import CheckedSource, Checker, ReadCounts
from rsdask.inputs.source import Batch, Decoder, Findings, Granules, RawBatches, Source, Span

log = logging.getLogger(__name__)

LEAST_PART_BYTES = 2**25
_MOST_PART_BYTES = 2**30
_Spans = Sequence[tuple[Callable[..., Any], Span]]


class UnseenError(RsdaskError):
    """A worker cannot open a file that the coordinator may be able to. `open` tries again."""

    kind = "unseen"
    open: Callable[[], Any] | None = None

    def give_way(self, name: str) -> None:
        """Before this process reads the input itself. A fault of the file is raised here."""
        if self.open is not None:
            self.open()
        log.warning("Workers cannot read %s: %s This process reads it for them.", name, self)


def part_bytes(total_bytes: int) -> int:
    """Parts grow in size as in number, since the border between two costs a chunk's detour."""
    return min(_MOST_PART_BYTES, max(LEAST_PART_BYTES, math.isqrt(total_bytes * LEAST_PART_BYTES // 32)))


@dataclass(frozen=True)
class InputPart:
    """spans : each with the call that opens its file.
    first_row : among all rows of the input; None if the rows before it have yet to be counted.
    """

    spans: _Spans
    decoder: Decoder
    checker: Checker
    first_row: int | None

    def batches(self, max_bytes: int, threads: int, tally: ReadCounts) -> Iterator[Batch]:
        return self.checker.check(self._blocks(max_bytes, threads, tally.findings), tally)

    def _blocks(self, max_bytes: int, threads: int, findings: Findings) -> RawBatches:
        for open_file, span in self.spans:
            content, n_rows = open_file(), 0
            for block in self.decoder.blocks(content, span, max_bytes, threads, findings):
                n_rows += len(block.values)
                yield block
            if span.stop is not None and n_rows != span.stop - span.start:
                raise _miscounted(content.name)


def part_of(source: CheckedSource, spans: _Spans, first_row: int | None) -> InputPart:
    return InputPart(spans, source.reader.decoder, source.checker, first_row if source.checker.keeps_rows else None)


def _miscounted(name: str) -> InputError:
    return InputError(f"{name} does not hold the rows that it promised.", "It is damaged, or changed while being read.")


def divide_files(source: CheckedSource, step: int, optional: bool, on_threads: bool = False) -> list[InputPart]:
    """No parts if only this process can read the input.

    step : where a file may be cut anywhere, it is cut at multiples of this many rows of the input.
    optional : a file that a worker cannot open raises UnseenError.
    on_threads : the parts stay in this process, so a NumPy array may be divided too.
    """
    files, reader = source.reader.files, source.reader
    array = getattr(getattr(reader.first, "rows", None), "array", None)
    if on_threads and files is None and isinstance(array, np.ndarray | FlatArray):
        n_bytes = math.prod(reader.first.rows.shape) * reader.dtype.itemsize
        return _divide(source, [lambda: reader.first], reader.granules, [n_bytes], step)
    if files is None or not all(file.is_public for file in files.locations):
        return []
    granules = reader.granules
    row_bytes = reader.width * reader.dtype.itemsize
    sizes = [one.n_rows * row_bytes if one else files.sizes[index] for index, one in enumerate(granules)]
    openers = []
    for index, file in enumerate(files.locations):
        opener = partial(files.open.again, file.reopened(), index == 0)
        openers.append(opener_if_seen(file.url, opener) if optional else opener)
    return _divide(source, openers, granules, sizes, step)


def _divide(
    source: CheckedSource,
    openers: Sequence[Callable[[], Any]],
    granules: Sequence[Granules | None],
    sizes: Sequence[int],
    step: int,
) -> list[InputPart]:
    """Cut large files and join small ones. `sizes` are in bytes."""
    target, all_counted = part_bytes(sum(sizes)), all(granules)
    parts: list[InputPart] = []
    spans: list[tuple[Callable[[], Any], Span]] = []
    n_rows = first_row = n_bytes = 0
    for index, (opener, groups, size) in enumerate(zip(openers, granules, sizes, strict=True)):
        cut = [Span()] if groups is None else cut_rows(groups, target * groups.n_rows // max(1, size), step, n_rows)
        for span in cut:
            spans.append((opener, replace(span, is_first=index == 0)))
            length = (span.stop or 0) - span.start
            n_rows, n_bytes = n_rows + length, n_bytes + (size * length // groups.n_rows if groups else size)
            if 4 * n_bytes >= 3 * target:
                parts.append(part_of(source, spans, first_row if all_counted else None))
                spans, first_row, n_bytes = [], n_rows, 0
    return [*parts, part_of(source, spans, first_row if all_counted else None)] if spans else parts


def cut_rows(granules: Granules, length: int, step: int, n_before: int = 0) -> Iterator[Span]:
    """Spans of about `length` rows. Chunks that are small beside `step` are cut through, and decoded twice."""
    start, length = 0, max(1, length)
    while start < granules.n_rows:
        stop = min(granules.n_rows, start + length)
        if granules.sliceable and 4 * granules.largest <= max(4, step):
            span = Span(start, min(granules.n_rows, stop + -(n_before + stop) % step))
        else:
            span = granules.around(start, stop)
        yield span
        start = span.stop or 0


def opener_if_seen(url: str, open_file: Callable[[], Any]) -> Callable[[], Any]:
    """`open_file`, raising UnseenError in a process that does not see at `url` the file that this one sees."""
    return partial(_open_if_seen, open_file, url, _version(url))


def _version(url: str) -> tuple[int, int] | None:
    """Of a local file. Another machine may have another file under the same path."""
    try:
        found = os.stat(url)
    except (OSError, ValueError):
        return None
    return found.st_size, found.st_mtime_ns


def _open_if_seen(open_file: Callable[[], Any], url: str, version: tuple[int, int] | None) -> Any:
    try:
        content = open_file()
        if version is None or _version(url) == version:
            return content
        unseen = UnseenError(f"{url} is another file there.")
    except RsdaskError as error:
        unseen = UnseenError(error.cause)
    unseen.open = open_file
    raise unseen


@dataclass
class _Cursor:
    """An open file, and the rest of a span of it. `values` begin at row `start`."""

    file: int
    content: Any
    blocks: RawBatches = field(default_factory=lambda: iter(()))
    values: np.ndarray = field(default_factory=lambda: np.empty(0))
    start: int = 0
    stop: int = 0


class PartRows:
    """`Rows` of files that are read in place. A read that follows on from the last goes on in the open row group.

    open_file : given the position of a file.
    granule_rows : the most rows that are decoded together, so that reading fewer at a time is wasteful.
    """

    def __init__(
        self,
        open_file: Callable[[int], Any],
        granules: Sequence[Granules],
        decoder: Decoder,
        width: int,
        dtype: np.dtype,
        max_bytes: int,
    ) -> None:
        self._open, self._granules, self._decoder, self._max_bytes = open_file, granules, decoder, max_bytes
        self._firsts = [0, *accumulate(one.n_rows for one in granules)]
        self.shape, self.dtype = (self._firsts[-1], width), dtype
        self.granule_rows = max(one.largest for one in granules)
        self._local = threading.local()  # tasks on threads share one object

    def __reduce__(self) -> tuple[Any, ...]:
        return PartRows, (self._open, self._granules, self._decoder, self.shape[1], self.dtype, self._max_bytes)

    def read(self, start: int, stop: int) -> np.ndarray:
        start, stop, _ = slice(start, stop).indices(self.shape[0])
        values, row = np.empty((max(0, stop - start), self.shape[1]), self.dtype), start
        while row < stop:
            file = bisect.bisect_right(self._firsts, row) - 1
            first = self._firsts[file]
            piece = self._take(file, row - first, min(stop, self._firsts[file + 1]) - first)
            with np.errstate(invalid="ignore"):
                values[row - start : row - start + len(piece)] = piece
            row += len(piece)
            del piece
        return values

    def _take(self, file: int, start: int, stop: int) -> np.ndarray:
        """The next rows of a file from `start`: at least one, and none past `stop`."""
        cursor, self._local.cursor = getattr(self._local, "cursor", None), None  # a failed read leaves none
        if cursor is None or cursor.file != file:
            cursor = _Cursor(file, self._open(file))
        if not cursor.start <= start < cursor.stop:
            granules = self._granules[file]
            span = granules.around(start, stop)
            span = replace(span, start=start if granules.sliceable else span.start, is_first=file == 0)
            blocks = self._decoder.blocks(cursor.content, span, self._max_bytes, 1, Findings(wants_ids=False))
            cursor = _Cursor(file, cursor.content, blocks, start=span.start, stop=span.stop or 0)
        while cursor.start + len(cursor.values) <= start:
            cursor.start, cursor.values = cursor.start + len(cursor.values), np.empty(0)
            block = next(cursor.blocks, None)
            if block is None or block.values.shape[1] != self.shape[1]:
                raise _miscounted(cursor.content.name)
            cursor.values = block.values
        piece = cursor.values[start - cursor.start : stop - cursor.start]
        self._local.cursor = cursor if start + len(piece) < cursor.stop else _Cursor(file, cursor.content)
        return piece


def describe_files(source: Source) -> dict[str, Any] | None:
    """Plain data from which `open_reference` reads the rows in place; None if they cannot be."""
    if not isinstance(source, CheckedSource):
        return None
    files, reader = source.reader.files, source.reader
    if files is None or not source.checker.keeps_rows or not all(file.shareable for file in files.locations):
        return None
    granules = reader.granules
    if not all(one and one.seekable for one in granules):
        return None
    folder = files.locations[0].url[: files.locations[0].url.rfind("/") + 1]
    folder = folder if all(file.url.startswith(folder) for file in files.locations) else ""
    return {
        "format": "parts",
        "prefix": folder,
        "files": [file.url.removeprefix(folder) for file in files.locations],
        "groups": [[list(run) for run in one.runs] for one in granules if one],
        "width": reader.width,
        "dtype": reader.dtype.name,
        "opener": asdict(files.open),
        "decoder": reader.decoder.to_json(),
    }
