"""Text that a spreadsheet would run gets a ' in front when we write CSV, and loses it when we read that."""

import pyarrow as pa

from rsdask.inputs.arrow_arrays import pc, to_mask

# Leading apostrophes count too, so that taking one off again restores every id.
_LIKE_FORMULA = r"^'*(?:[\t\r]|\s*[=+\-@\x{FF1D}\x{FF0B}\x{FF0D}\x{FF20}])"
_NUMBER = r"^[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?$"


def needs_mark(text: pa.Array) -> pa.Array:
    risky = pc.match_substring_regex(text, _LIKE_FORMULA)
    return pc.and_not(risky, pc.match_substring_regex(text, _NUMBER)) if to_mask(risky).any() else risky


def marked(text: pa.Array) -> tuple[pa.Array, int]:
    """For a CSV that we write: a ' before text that a spreadsheet would run. Also how many cells got it."""
    count = int(to_mask(risky := needs_mark(text)).sum())
    return pc.if_else(risky, pc.utf8_replace_slice(text, 0, 0, "'"), text) if count else text, count
