"""Splitting lines of text into fields, and finding the separator that does it best."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rsdask.errors import InputError
from rsdask.inputs.arrow_arrays import Piece, strings
from rsdask.inputs.limits import MAX_LINE_BYTES
from rsdask.inputs.options import WHITESPACE
from rsdask.inputs.text.numbers import is_missing, is_number, split_loosely, split_vector

SAMPLE_ROWS = 1000
_CANDIDATES = ("\t", ";", "|", ",", WHITESPACE)
_WORD = re.compile(r'"((?:[^"\\]|""|\\.)*+)"(?![^ \t])|([^ \t]+)')
_QUOTED = re.compile(r'"[^"]*"')
_QUOTED_CELL = re.compile(r'(?<![^\n,;|\t])"(?:[^"]++|"")*+(?:"(?=[\n,;|\t])|\Z)')
_RULE = re.compile(r"```\w*|[-=+|: ]*[-=]{3}[-=+|: ]*")  # a code fence, or the line under a header in Markdown
_SNIFFED_CHARACTERS = 20_000


class Record(NamedTuple):
    line: int  # from 1
    fields: list[str]


def piece_of(records: Sequence[Record], width: int, name: str, unit: str = "line") -> Piece:
    """A piece from rows that were split in Python."""
    lines = [record.line for record in records]
    cells = zip(*(record.fields for record in records), strict=True) if records else [()] * width
    return Piece([strings(column) for column in cells], lambda row: f"{unit} {lines[row]} of {name}")


@dataclass(frozen=True)
class Dialect:
    """`padded`: a space follows each separator. `bare_lists`: cells such as [1, 2] are not in quotes."""

    delimiter: str
    padded: bool = False
    bare_lists: bool = False

    def quote_lists(self, chunk: bytes) -> bytes:
        if not self.bare_lists:
            return chunk
        return re.sub(rb'(?m)(^|%s ?)(\[[^\]"\n]*\])' % re.escape(self.delimiter.encode()), rb'\1"\2"', chunk)

    def split(self, text: str, first_line: int) -> Iterator[Record]:
        """The records of whole lines, without those that are blank or only decorate."""
        for record in self._split_all(text.split("\n")[:-1], first_line):
            fields = record.fields
            if fields and fields[0].startswith(("`", "-", "=", "+", ":")) and _RULE.fullmatch("|".join(fields)):
                continue
            if fields == [""] or any(field.strip() for field in fields):  # [""] is a quoted empty cell
                yield record

    def _split_all(self, lines: list[str], first_line: int) -> Iterator[Record]:
        if self.delimiter == WHITESPACE:
            for number, line in enumerate(lines, first_line):
                words = _WORD.findall(line)
                yield Record(number, [bare or re.sub(r'["\\]"', '"', quoted) for quoted, bare in words])
            return
        csv.field_size_limit(max(csv.field_size_limit(), 2 * MAX_LINE_BYTES))
        reader = csv.reader((line + "\n" for line in lines), delimiter=self.delimiter, skipinitialspace=self.padded)
        before = 0
        for fields in reader:
            yield Record(first_line + before, fields if lines[before].strip() else [])
            before = reader.line_num

    def open_quote(self, chunk: bytes) -> int | None:
        """Where the first quoted cell begins that `chunk` does not properly close; None if there is none."""
        if self.delimiter == WHITESPACE or b'"' not in chunk:
            return None
        separator = self.delimiter.encode()
        data = np.frombuffer(chunk, np.uint8)
        quotes = np.flatnonzero(data == ord('"'))
        edge = np.zeros(256, bool)
        edge[list(separator + b'"\n')] = True
        # The chunk ends in a newline, so index -1 stands well for what precedes its first byte.
        if len(quotes) % 2 == 0 and edge[data[quotes[::2] - 1]].all() and edge[data[quotes[1::2] + 1]].all():
            return None
        start = rb"(?<![^\n%s])%s" % (re.escape(separator), b" *" if self.padded else b"")
        for cell in re.finditer(start + rb'"(?:[^"]++|"")*+(" *)?', chunk):
            ends_cell = chunk[cell.end() : cell.end() + 1] in (separator, b"\n")
            if cell[1] is None or (b"\n" in cell[0] and not ends_cell):
                return cell.start()
        return None


def detect_dialect(head: str, delimiter: str | None, comments: str) -> Dialect:
    """How the lines of `head` are split. `delimiter` is the user's choice, if any."""
    head = _QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", " "), head)
    lines = [line for line in head.split("\n") if line.strip()]
    lines = [line for line in lines if not line.startswith(tuple(comments))] or lines
    # The top may be mostly titles, and the bottom mostly footnotes; one of them will do.
    top, lines = _enough(lines), _enough(lines[::-1])[::-1]
    unquoted = _QUOTED.sub('""', "\n".join(lines))
    lists = re.findall(r'(?m)(?:^|[,;|\t ])(\[[^\]"\n]*\])', unquoted)
    bare_lists = bool(lists) and 2 * len(lists) >= len(lines) and split_vector(lists[-1]) is not None
    unquoted = re.sub(r"\[[^\[\]\n]*\]", "[]", unquoted)

    def dialect(mark: str) -> Dialect:
        padded = mark != WHITESPACE and unquoted.count(mark + " ") > 0.5 * unquoted.count(mark)
        return Dialect(mark, padded, bare_lists)

    if delimiter is not None:
        return dialect(delimiter)
    present = "".join(top + lines).replace("\t", "\t ")
    windows = dict.fromkeys(("\n".join(window) + "\n").encode() for window in (top, lines))
    scores = {mark: max(_score(dialect(mark), text) for text in windows) for mark in _CANDIDATES if mark in present}
    if any(mark != WHITESPACE and scores[mark][0] and _heads_rows(top, dialect(mark)) for mark in scores):
        scores.pop(WHITESPACE, None)
    best = max(scores, key=lambda mark: scores[mark], default=",")
    if not scores or not any(scores[best]):
        return dialect("\t" if "," in unquoted else ",")  # a single column
    outer = (dialect(mark) for mark in scores if mark != best and scores[mark][0])
    return next((other for other in outer if _holds_vectors_split_by(top, other, dialect(best))), dialect(best))


def _holds_vectors_split_by(lines: list[str], outer: Dialect, inner: Dialect) -> bool:
    """In a,0.1;0.2;0.3 the commoner separator is that within a cell. Splitting there would glue 0.1 to the name."""
    text = "".join(line + "\n" for line in [*lines[:1], *lines[1:][-5:]])
    rows, cut = ([fields for _, fields in way.split(text, 1)] for way in (outer, inner))
    if len(rows) != len(cut) or len(cut) < 2 or (len(cut[0]) == len(cut[1]) and not any(map(is_number, cut[0]))):
        return False
    for row, parts in zip(rows[1:], cut[1:], strict=True):
        cells = [cell for cell in row if inner.delimiter in cell.strip()]
        vector = split_loosely(cells[0]) if len(cells) == 1 < len(row) else None
        if vector is None or len(vector) != len(parts) or (is_number(parts[0]) and is_number(parts[-1])):
            return False
        if outer.delimiter == WHITESPACE and not all("." in entry for entry in (vector[0], vector[-1])):
            return False  # a name such as Sample 1
    return True


def _enough(lines: list[str]) -> list[str]:
    sizes = np.cumsum([len(line) for line in lines[:200]])
    return lines[: max(3, int(np.searchsorted(sizes, _SNIFFED_CHARACTERS)))]


def _heads_rows(lines: list[str], dialect: Dialect) -> bool:
    """Whether the first line is a header with this separator, but not with spaces."""
    text = "".join(line + "\n" for line in lines[:2])
    rows, by_spaces = ([fields for _, fields in way.split(text, 1)] for way in (dialect, Dialect(WHITESPACE)))
    if len(rows) < 2 or len(by_spaces) < 2 or dialect.delimiter == "\t":
        return False
    return (
        len(rows[0]) == len(rows[1]) > 1 and len(by_spaces[0]) != len(by_spaces[1]) and not any(map(is_number, rows[0]))
    )


def _score(dialect: Dialect, text: bytes) -> tuple[bool, float, float]:
    """Whether rows have one width, how much of the text becomes numbers, and how regular the rest is."""
    rows = [record.fields for record in dialect.split(dialect.quote_lists(text).decode(), 1)]
    width, n_rows = max(Counter(map(len, rows)).items(), key=lambda item: (item[1], item[0]), default=(0, 0))
    if width < 2:
        return False, 0.0, 0.0
    cells = [cell.strip() for row in rows if len(row) == width for cell in row[:500]]
    # By characters, so that cutting one number or date in two gains nothing.
    numeric = sum(len(cell) for cell in cells if is_number(cell) or is_missing(cell) or split_vector(cell))
    share = numeric / max(1, sum(map(len, cells)))
    regular = n_rows / len(rows)
    if dialect.delimiter == "\t" and regular >= 0.5 and not any(_could_split(cell) for cell in cells):
        share = 1.0  # nobody puts a tab in every line by accident
    if dialect.delimiter == WHITESPACE and any(re.search(r"[0-9][,;|].*[,;|]|[,;|]$", cell) for cell in cells[-width:]):
        share /= 4
    return regular >= 0.5, round(share * regular, 1), regular


def _could_split(cell: str) -> bool:
    """Whether a cell between tabs looks like several: tabs and spaces mixed, or a tab after each comma."""
    parts = re.split(r"[ ,;]+", cell)
    return cell.endswith((",", ";")) or (len(parts) > 1 and not is_number(cell) and all(map(is_number, parts[-2:])))


def unclosed_quote(name: str, line: int) -> InputError:
    return InputError(
        f"A quote opens on line {line} of {name} and is never properly closed.",
        'The file is truncated, or that quote should be doubled inside a quoted cell ("").',
    )
