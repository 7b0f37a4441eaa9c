"""What a caller asks to have clusters described by. It loads nothing heavy."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from rsdask.errors import InputError
from rsdask.inputs.options import ReadOptions
from rsdask.options import Resources, split_keywords

KINDS = ("text", "category", "number", "image")
TABLE_OPTIONS = ("id_column", "array", "format", "delimiter", "encoding", "header", "skip_rows", "as_is")

Describe = str | Iterable[str] | None


@dataclass(frozen=True)
class Request:
    """columns : each one's name, and its kind unless that is to be guessed.

    table : where they are; None for the run's own input. reading : how to read that.
    clustered : the object that was clustered, while the caller still holds it.
    by_ids : a cluster that nothing else describes goes by the ids of its central rows, and not by an empty name.
    """

    columns: tuple[tuple[str, str | None], ...] = ()
    table: Any = None
    reading: ReadOptions = field(default_factory=ReadOptions)
    resources: Resources = field(default_factory=Resources)
    clustered: Any = None
    by_ids: bool = True

    @classmethod
    def of(
        cls,
        describe: Describe = None,
        table: Any = None,
        clustered: Any = None,
        with_input: bool = False,
        **options: Any,
    ) -> "Request":
        """with_input : the table's rows are wanted whole. options : how to read the table, and the resources."""
        several = describe if isinstance(describe, Iterable) and not isinstance(describe, str) else [describe]
        columns = dict(map(_column, [] if describe is None else several))
        if table is not None and not (columns or with_input):
            raise InputError("No column of the --table is asked for.", "Add --describe, --keep-by or --with-input.")
        reading, resources = split_keywords(options, ReadOptions, Resources)
        return cls(tuple(columns.items()), table, reading, resources, clustered)

    @property
    def described(self) -> list[str]:
        return [f"{name}:{kind}" if kind else name for name, kind in self.columns]

    @property
    def files(self) -> list[Any]:
        """Those that an output must not replace."""
        given = self.table if isinstance(self.table, list | tuple) else [self.table]
        return [path for path in given if isinstance(path, str | os.PathLike)]


def _column(given: Any) -> tuple[str, str | None]:
    if isinstance(given, bool) or not isinstance(given, str | int):
        raise InputError(f"--describe takes the name or position of a column, not {given!r}.")
    name, _, kind = str(given).rpartition(":")
    return (name, kind) if name and kind in KINDS else (str(given), None)
