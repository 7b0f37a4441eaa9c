"""The keywords that public functions take, for editors and type checkers. The option classes explain and check them."""

import os
from collections.abc import Callable, Iterable
from typing import Any, TypedDict

Metric = str | Callable[..., float]
StorePath = str | os.PathLike[str]
Columns = str | int | Iterable[str | int] | None


class MachineKeywords(TypedDict, total=False):
    workers: int | None
    memory: str | int | None
    scheduler: str | None
    cluster: str | os.PathLike[str] | None


class QueryKeywords(MachineKeywords, total=False):
    client: Any


class ReadKeywords(TypedDict, total=False):
    id_column: str | int | None
    exclude: Columns
    columns: Columns
    text: str | int | None
    model: str | os.PathLike[str] | None
    missing: str
    array: str | int | None
    format: str | None
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    header: str | bool
    skip_rows: int
    transpose: bool
    as_is: bool


class CutKeywords(QueryKeywords, total=False):
    polish: bool
    noise: bool
    min_size: int | None
    max_size: int | None


class TableKeywords(QueryKeywords, ReadKeywords, total=False):
    pass


class UpdateKeywords(TableKeywords, total=False):
    again: bool
    sample_weight: Any
    weight_column: str | int | None


class CutTableKeywords(CutKeywords, ReadKeywords, total=False):
    pass


class ExportKeywords(CutTableKeywords, total=False):
    strength: bool


class AssignKeywords(CutTableKeywords, total=False):
    search: str
    effort: str
    metric: Callable[..., float] | None


class _TreeKeywords(MachineKeywords, ReadKeywords, total=False):
    network: bool
    commute_order: str
    alpha: float
    seed: int
    scale: str
    search: str
    effort: str
    block_rows: int | None
    neighbours: int | None
    discard_graph: bool
    packed_bits: bool
    weight_column: str | int | None
    copy_input: bool
    in_place: bool


class RunKeywords(_TreeKeywords, total=False):
    metric: Metric


class LinkageKeywords(_TreeKeywords, QueryKeywords, total=False):
    store: StorePath | None
    overwrite: bool
    sample_weight: Any
    linkage: str | None


class CellKeywords(RunKeywords, CutKeywords, total=False):
    store: StorePath | None
    overwrite: bool
    sample_weight: Any
    strength: bool
