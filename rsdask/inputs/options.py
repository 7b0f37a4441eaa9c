"""The options that say how to read an input."""

from dataclasses import dataclass

from rsdask.options import check_choices, option


@dataclass(frozen=True)
class ReadOptions:
    id_column: str | None = option(None, "The column that names each row.", metavar="NAME")
    exclude: tuple[str, ...] = option((), "Leave this column out; may be repeated.", metavar="NAME")
    missing: str = option("error", "What to do with missing values.", choices=("error", "drop", "median"))

    def __post_init__(self) -> None:
        check_choices(self)
