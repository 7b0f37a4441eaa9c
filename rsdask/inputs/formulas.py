"""Text that a spreadsheet would run gets a ' in front when we write CSV, and loses it when we read that."""

import pyarrow as pa
import pyarrow.compute as pc

from rsdask.inputs.arrow_arrays import to_mask

# Leading apostrophes count too, so that taking one off again restores every id.
_LIKE_FORMULA = r"^'*(?:[\t\r]|\s*[=+\-@\x{FF1D}\x{FF0B}\x{FF0D}\x{FF20}])"
_NUMBER = r"^[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?$"


def _needs_mark(text: pa.Array) -> pa.Array:
    risky = pc.match_substring_regex(text, _LIKE_FORMULA)
    return pc.and_not(risky, pc.match_substring_regex(text, _NUMBER)) if to_mask(risky).any() else risky


def marked(text: pa.Array) -> tuple[pa.Array, int]:
    """Also how many cells got the mark."""
    count = int(to_mask(risky := _needs_mark(text)).sum())
    return pc.if_else(risky, pc.utf8_replace_slice(text, 0, 0, "'"), text) if count else text, count


def unmarked(text: pa.Array) -> pa.Array:
    """The inverse of `marked`. Any other leading apostrophe stays."""
    if not to_mask(quoted := pc.starts_with(text, "'")).any():
        return text
    rest = pc.utf8_slice_codeunits(text, 1)
    return pc.if_else(pc.and_(quoted, _needs_mark(rest)), rest, text)
