"""Numbers as people write them."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from rsdask.errors import InputError
from rsdask.inputs.arrow_arrays import pc, to_mask, to_numpy

MISSING = (
    *("", "?", "-", "--", ".", "\N{EN DASH}", "\N{EM DASH}", "\\N"),
    *("NA", "N/A", "n/a", "na", "n.a.", "#N/A", "#NA", "<NA>", "NaN", "nan", "-nan", "NULL", "null", "None"),
)
_MISSING = {word.lower() for word in MISSING} - {"none"}  # "none" may be an amount or a category

_PLAINER = str.maketrans(
    {0xFF01 + offset: 0x21 + offset for offset in range(94)}  # full-width forms
    | dict.fromkeys(map(ord, "\N{MINUS SIGN}\N{EN DASH}"), ord("-"))
    | dict.fromkeys(map(ord, "\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"), ord(" "))
    | {ord("\N{RIGHT SINGLE QUOTATION MARK}"): ord("'")}
)
_DECISIVE_VOTES = 2000
_FEWEST_WHOLE = 8  # fewer may be a date or a telephone number
_PADDING = " \t\0"
_PLAIN = {mark: rf"[+-]?([0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+)([eE][+-]?[0-9]+)?" for mark in ".,"}
_UNGROUPED = {
    mark: re.compile(rf"(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+|[dD][+-][0-9]+)?")
    for mark in ".,"
}
_ORDINARY = re.compile(r"-?[0-9]++(?:\.([0-9]*+))?(?:[eE][+-]?[0-9]++)?")  # the quick way for most cells
_GROUPED = {
    ".": re.compile(r"[1-9][0-9]{0,2}(?:([, '])[0-9]{3}(?:\1[0-9]{3})*|(?:,[0-9]{2})+,[0-9]{3})(?:\.[0-9]*)?"),
    ",": re.compile(r"[1-9][0-9]{0,2}([. '])[0-9]{3}(?:\1[0-9]{3})*(?:,[0-9]*)?"),
}
_VECTOR = re.compile(r"(?:array\(|tensor\()?[\[({]+([^\[\](){}]*)[\])}]+(?:, dtype=\w+\))?|([-+.,;eE0-9 ]+)")
_WITH_UNIT = re.compile(
    r"[-(]?([$€£¥₹] ?)[-0-9.].*|[-+(]?[0-9.][-0-9.,')\s]*?"
    r"(?:(\s?(?:[$€£¥₹%]|°[CF]?|[kmµμ]g|[kcmµμn]m|m[lLs]))|(\s[^\W\d][\w/²³]{0,7}))"
)
_MONTH = re.compile(r"\s(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)\w*", re.IGNORECASE)
_WRAPPED = re.compile(r"np\.float\d+\(([^()]*)\)")


def is_missing(cell: str) -> bool:
    cell = cell.strip().strip(_PADDING)
    return cell.lower() in _MISSING or cell == "None"


@dataclass(frozen=True)
class NumberStyle:
    """A decimal mark, and whether the other mark may separate thousands."""

    decimal: str = "."
    grouping: bool = True

    def parse(self, cell: str) -> float | None:
        """The value of a cell: NaN if it is missing, None if it is a word."""
        if is_missing(cell):
            return math.nan
        text = (cell if cell.isascii() else cell.translate(_PLAINER)).strip().strip(_PADDING)
        sign = -1.0
        if text.startswith("(") and text.endswith(")"):  # as accountants write negative amounts
            text = text[1:-1]
        elif text.startswith("-"):
            text = text[1:]
        elif text.endswith("-"):
            text = text[:-1]
        else:
            sign, text = 1.0, text.removeprefix("+")
        if _UNGROUPED[self.decimal].fullmatch(text):
            return sign * float(text.replace(",", ".").lower().replace("d", "e"))
        if (self.grouping or " " in text or "'" in text) and _GROUPED[self.decimal].fullmatch(text):
            return sign * float(re.sub(rf"[^0-9{self.decimal}]", "", text).replace(",", "."))
        return sign * math.inf if text.lower() in ("inf", "infinity", "∞") else None

    def parse_array(self, cells: pa.Array) -> tuple[np.ndarray, int | None]:
        """The values of an array of strings, and the index of the first word among them."""
        cells = pc.ascii_trim_whitespace(cells)
        plain = pc.match_substring_regex(cells, f"^{_PLAIN[self.decimal]}$")
        simple = cells.filter(plain)
        values = np.full(len(cells), np.nan)
        simple = pc.replace_substring(simple, ",", ".") if self.decimal == "," else simple
        values[to_mask(plain)] = to_numpy(simple.cast(pa.float64()))
        if len(simple) + cells.null_count == len(cells):
            return values, None
        unusual = pc.invert(plain)
        rest, rows = cells.filter(unusual).dictionary_encode(), np.flatnonzero(to_mask(unusual))
        parsed, which = [self.parse(cell) for cell in rest.dictionary.to_pylist()], to_numpy(rest.indices)
        values[rows] = np.array(parsed, np.float64)[which]
        words = rows[np.array([value is None for value in parsed])[which]]
        return values, int(words[0]) if len(words) else None


POINT, COMMA = NumberStyle("."), NumberStyle(",")


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    if _ORDINARY.fullmatch(cell):
        return True
    return not is_missing(cell) and (POINT.parse(cell) is not None or COMMA.parse(cell) is not None)


def count_numbers(cells: pa.Array) -> tuple[int, int]:
    """How many of these strings are plainly written numbers, and how many are not missing."""
    numbers = pc.match_substring_regex(cells, rf"^\s*({_PLAIN['.']}|{_PLAIN[',']})\s*$")
    missing = pc.match_substring_regex(cells, rf"^\s*({'|'.join(map(re.escape, MISSING))})\s*$")
    return numbers.true_count, missing.false_count


def split_vector(cell: str) -> list[str] | None:
    """The entries of a cell such as "[0.1, 0.2]" or "0.1 0.2 0.3"; None if it is not a list of numbers."""
    match = _VECTOR.fullmatch(_WRAPPED.sub(r"\1", cell.strip()))
    if match is None:
        return None
    bracketed, bare = match.groups()
    entries = re.split(r"\s*[,;]\s*|\s+", (bare if bracketed is None else bracketed).strip().removesuffix(","))
    if bare and (len(entries) < 3 or "." not in bare or is_number(cell)):
        return None
    if len(entries) == 1 and not cell.lstrip().startswith("["):
        return None
    n_numbers = sum(POINT.parse(entry) is not None for entry in entries[:8])
    return entries if 2 * n_numbers > len(entries[:8]) and entries != [""] else None


def split_loosely(cell: str) -> list[str] | None:
    """As `split_vector`, for numbers with any one separator between them, such as "0.1|0.2" or eight whole numbers."""
    inner = cell.strip().strip("[](){}<>").strip()
    mark = next((mark for mark in "|;\t,:/ " if mark in inner), None)
    if mark is None or is_number(cell):
        return None
    entries = [entry.strip() for entry in inner.removesuffix(mark).split(None if mark == " " else mark)]
    if not all(_ORDINARY.fullmatch(entry) or POINT.parse(entry) is not None for entry in entries[:_FEWEST_WHOLE]):
        return None
    if "," in "".join(entries):
        return None
    has_fractions = sum("." in entry for entry in entries) > (mark in ":/") * 2 + (len(entries) == 2)
    return entries if len(entries) >= (2 if has_fractions else _FEWEST_WHOLE) else None


def own_mark(cells: list[str], style: NumberStyle) -> str | None:
    """The other decimal mark, if that alone is in the cells of a column and cannot be one of thousands."""
    other, text = NumberStyle("," if style.decimal == "." else ".", grouping=False), "".join(cells)
    if style.decimal in text or other.decimal not in text or any(other.parse(cell) is None for cell in cells):
        return None
    marked = [cell for cell in cells if other.decimal in cell]
    unreadable = sum(NumberStyle(style.decimal).parse(cell) is None for cell in marked)
    return other.decimal if len(marked) > 1 and 2 * unreadable > len(marked) else None


def detect_style(
    cells: Iterable[str], delimiter: str | None, decimal: str | None, name: str, earlier: NumberStyle | None = None
) -> NumberStyle:
    """The style that the numbers among `cells` show, or else that of an `earlier` file of the same input.

    `decimal` is the user's choice: "point", "comma" or None.
    """
    if decimal is not None:
        return POINT if decimal == "point" else COMMA
    votes, either = {".": 0, ",": 0}, []
    for cell in dict.fromkeys(cells):
        if max(votes.values()) > _DECISIVE_VOTES:
            break
        if (ordinary := _ORDINARY.fullmatch(cell)) and len(ordinary[1] or "") != 3:
            votes["."] += ordinary[1] is not None
        elif ((as_point := POINT.parse(cell)) is None) != ((as_comma := COMMA.parse(cell)) is None):
            votes["." if as_comma is None else ","] += 1
        elif as_point and abs(as_point - (as_comma or 0)) > 0 and ("," in cell or delimiter == ";"):
            either.append(cell.strip())
    if any(votes.values()):
        return POINT if votes["."] >= votes[","] else COMMA
    if earlier is not None and earlier.grouping:
        return earlier
    if either:
        raise InputError(
            f"In {name}, the mark in {either[0]!r} could be a decimal mark or separate thousands.",
            "Say which mark is decimal with --decimal point or --decimal comma.",
        )
    return NumberStyle(".", grouping=False)


def is_value(cell: str) -> bool:
    """A number, with or without a unit, or a vector."""
    return is_number(cell) or any(split(cell) is not None for split in (split_vector, split_unit, split_loosely))


def split_unit(cell: str) -> str | None:
    """The currency sign, percent sign or unit written beside a number, as in "$5", "5%" or "5 kg"."""
    match = _WITH_UNIT.fullmatch(cell.strip())
    unit = match and (match[1] or match[2] or match[3])
    return unit if unit and not _MONTH.fullmatch(unit) and is_number(cell.replace(unit, "", 1)) else None
