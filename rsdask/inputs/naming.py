"""The names of columns, and finding the columns that a user or a stored run means."""

import re
import shlex
import unicodedata
from collections.abc import Iterable, Sequence

from rsdask.errors import InputError
from rsdask.options import did_you_mean

_POSITIONAL = re.compile(r"column ([1-9][0-9]*)")
_RANGE = re.compile(r"([0-9]{1,9})(?:-([0-9]{1,9}))?")


def positional(index: int) -> str:
    """The name of a column that has no header."""
    return f"column {index + 1}"


def is_positional(name: str) -> bool:
    return _POSITIONAL.fullmatch(name) is not None


def unique_names(headers: Iterable[str]) -> list[str]:
    """A name for each column: an empty header goes by position, and a repeated one is numbered."""
    names: dict[str, None] = {}
    copies: dict[str, int] = {}
    for index, header in enumerate(headers):
        name = base = header.strip() or positional(index)
        while name in names:
            copies[base] = copies.get(base, 1) + 1
            name = f"{base} ({copies[base]})"
        names[name] = None
    return list(names)


def mention(name: str) -> str:
    """A column in a sentence."""
    return name if is_positional(name) else f"column {name!r}"


def argument(name: str) -> str:
    """A column as it would be typed after a flag."""
    position = _POSITIONAL.fullmatch(name)
    return position[1] if position else shlex.quote(name if name.isprintable() else repr(name)[1:-1])


def listed(names: Iterable[str], most: int = 12) -> str:
    shown = [name if name.isprintable() else repr(name) for name in names]
    if len(shown) <= most:
        return ", ".join(shown)
    return f"{', '.join(shown[: most - 2])}, ... {shown[-1]} ({len(shown):,} in all)"


class Columns:
    """Looks columns up by header, then by header in another case or Unicode form, then by position."""

    def __init__(self, names: Sequence[str], source: str) -> None:
        self.names, self.source = names, source
        self._exact = {name: index for index, name in enumerate(names)}
        self._loose: dict[str, int | None] = {}
        for index, name in enumerate(names):
            self._loose[_loose(name)] = None if _loose(name) in self._loose else index

    def find(self, name: str) -> int | None:
        return self._exact[name] if name in self._exact else self._loose.get(_loose(name))

    def select(self, wanted: Iterable[str], flag: str) -> list[int]:
        """The columns that the values of a flag name: headers, positions from 1, ranges, or lists of these."""
        chosen = []
        for value in wanted:
            for part in [value] if self.find(value) is not None else value.split(","):
                chosen += self._select_one(part.strip() if part != value else part, flag)
        return list(dict.fromkeys(chosen))

    def one(self, value: str, flag: str) -> int:
        chosen = self.select([value], flag)
        if len(chosen) != 1:
            raise InputError(f"{flag} takes one column, but {value!r} names {len(chosen)}.")
        return chosen[0]

    def matching(self, stored: Sequence[str]) -> list[int]:
        """The columns that match those of a stored run."""
        found = [self.find(name) for name in stored]
        if None not in found:
            return [index for index in found if index is not None]
        unnamed = all(map(is_positional, self.names))
        if len(self.names) == len(stored) and (unnamed or all(map(is_positional, stored))):
            return list(range(len(stored)))
        lacking = [name for name, index in zip(stored, found, strict=True) if index is None]
        if unnamed and not is_positional(lacking[0]):
            raise InputError(
                f"{self.source} has {len(self.names):,} column{'s' * (len(self.names) != 1)} without names, but the "
                f"stored run used {len(stored):,}: {listed(stored)}.",
                "Give just those, in that order, or a table with a header.",
            )
        raise InputError(
            f"{self.source} lacks columns that the stored run used: {listed(lacking)}. It has {listed(self.names)}."
        )

    def _select_one(self, value: str, flag: str) -> list[int]:
        if (index := self.find(value)) is not None:
            return [index]
        if span := _RANGE.fullmatch(value):
            first, last = int(span[1]), int(span[2] or span[1])
            if not 1 <= first <= last <= len(self.names):
                raise InputError(
                    f"{flag} {value} is not a column of {self.source}: positions run from 1 to {len(self.names):,}."
                )
            return list(range(first - 1, last))
        raise InputError(
            f"{flag} names {value!r}, which is not a column of {self.source}."
            f"{did_you_mean(value, self.names[:5000])} Its columns are {listed(self.names)}."
        )


def _loose(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip().casefold()
