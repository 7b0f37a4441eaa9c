"""Which separator splits a text table, and splitting the few lines that Arrow cannot."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from rsdask.inputs.arrow_arrays import Piece, strings
from rsdask.inputs.options import MAX_LINE_BYTES, WHITESPACE
from rsdask.inputs.text.numbers import is_number, is_value

SAMPLE_ROWS = 1000
_WORD = re.compile(r'"((?:[^"\\]|""|\\.)*+)"(?![^ \t])|([^ \t]+)')
_QUOTED_CELL = re.compile(r'"(?<![^\n,;|\t]")(?:[^"]++|"")*+(?:"(?=[\n,;|\t])|\Z)')
_DECORATION = re.compile(r"```\w*|[-=+|: ]*[-=]{3}[-=+|: ]*|\x1a")  # Markdown's fence and rule; the last byte under DOS


class Record(NamedTuple):
    line: int  # from 1
    fields: list[str]

    @property
    def next_line(self) -> int:
        return self.line + 1 + "".join(self.fields).count("\n")


def piece_of(records: Sequence[Record], width: int, name: str, unit: str = "line", to_column: Any = strings) -> Piece:
    """A piece from rows that were split in Python."""
    lines = [record.line for record in records]
    cells = zip(*(record.fields for record in records), strict=True) if records else [()] * width
    return Piece(list(map(to_column, cells)), lambda row: f"{unit} {lines[row]} of {name}")


@dataclass(frozen=True)
class Dialect:
    """padded : a space follows each separator."""

    delimiter: str
    padded: bool = False

    def split(self, text: str, first_line: int) -> Iterator[Record]:
        """The records of whole lines, without those that are blank or only decorate."""
        lines, n_read = text.split("\n")[:-1], 0
        csv.field_size_limit(max(csv.field_size_limit(), 2 * MAX_LINE_BYTES))
        reader = csv.reader((line + "\n" for line in lines), delimiter=self.delimiter, skipinitialspace=self.padded)
        for fields in map(_words, lines) if self.delimiter == WHITESPACE else reader:
            is_filled = lines[n_read] == '""' or any(map(str.strip, fields))
            if is_filled and not _DECORATION.fullmatch(lines[n_read][:1000]):
                yield Record(first_line + n_read, fields)
            n_read = reader.line_num or n_read + 1

    def end_of_records(self, chunk: bytes) -> int:
        """Where the first record begins that has a quote which is not properly closed; else the end."""
        if self.delimiter == WHITESPACE or b'"' not in chunk:
            return len(chunk)
        edge = rb"\n" + re.escape(self.delimiter.encode())
        within_cell = rb'(?<=[^%s])%s"' % (edge, rb"(?<![%s] )" % edge if self.padded else b"")
        quoted = rb'"(?:[^"\n]++|"")*+"|"(?:[^"]++|"")*+" *(?=[%s])' % edge
        whole = re.match(rb'(?:(?:[^"\n]++|%s|%s)*+\n)*+' % (within_cell, quoted), chunk)
        return whole.end() if whole else 0


def _words(line: str) -> list[str]:
    return [bare or re.sub(r'["\\]"', '"', quoted) for quoted, bare in _WORD.findall(line)]


def find_dialect(head: str, delimiter: str | None, comments: tuple[str, ...]) -> Dialect:
    """Of the separators that split most lines: a tab, or else the one that leaves the fewest digits outside numbers."""
    lines = list(filter(str.strip, _QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", " "), head).split("\n")))
    lines = [line for line in lines if not line.startswith(comments)] or lines
    text = "".join(line + "\n" for line in lines[:5] + lines[5:][-10:])
    unquoted = re.sub(r'"[^"\n]*"', "", text)
    marks = [delimiter] if delimiter else [mark for mark in "\t;|, " if mark in unquoted]
    dialects = {mark: Dialect(mark, 2 * unquoted.count(mark + " ") > unquoted.count(mark)) for mark in marks}
    if delimiter:
        return dialects[delimiter]
    splits = {mark: [fields for _, fields in dialect.split(text, 1)] for mark, dialect in dialects.items()}
    splits = {mark: rows for mark, rows in splits.items() if 2 * sum(len(row) > 1 for row in rows) >= len(rows) > 0}
    if "\t" in splits:
        is_mixed = len(set(map(len, splits.get(WHITESPACE, [])))) == 1 and _has_spaced_numbers(splits["\t"])
        return dialects[WHITESPACE if is_mixed else "\t"]
    if any(_parts_words(mark, rows) for mark, rows in splits.items() if mark != WHITESPACE):
        splits.pop(WHITESPACE, None)
    if not splits:
        return Dialect("\t" if "," in unquoted else ",")  # a single column
    return dialects[min(splits, key=lambda mark: (_stray_digits(splits[mark]), len(set(map(len, splits[mark])))))]


def _stray_digits(rows: list[list[str]]) -> int:
    words = (cell for row in rows for cell in row[:50] + row[50:][-50:] if not is_value(cell))
    return len(re.findall("[0-9]", "".join(words)))


def _has_spaced_numbers(rows: list[list[str]]) -> bool:
    return any(not is_value(cell) and cell.strip() and all(map(is_number, cell.split())) for r in rows for cell in r)


def _parts_words(mark: str, rows: list[list[str]]) -> bool:
    """Whether `mark` is more than a decimal mark or the separator within a vector, as in "Team 1,Team 2"."""
    width = Counter(map(len, rows)).most_common(1)[0][0]
    words = (word for row in rows if len(row) == width for word in mark.join(row).split() if mark in word)
    return not all(is_number(word) or (is_value(word) and "." in word.partition(mark)[0]) for word in words)
