"""The described columns: where they come from, which cells belong to which rows, and what kind each is."""

import logging
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rsdask.embedding.texts import StoredTexts
from rsdask.errors import InputError
from rsdask.inputs.annotations import UNKNOWN, USUAL_NAMES, Annotated, open_annotations
from rsdask.inputs.arrow_arrays import strings, to_mask, to_numpy
from rsdask.inputs.options import FORMATS, ReadOptions
from rsdask.inputs.tables.cells import to_ids
from rsdask.inputs.text.numbers import COMMA, POINT, detect_style
from rsdask.store.run import INPUT
from rsdask.tree.describing.request import Request
from rsdask.tree.describing.terms import tokenise
from rsdask.tree.matching import run_ids
from rsdask.tree.stored import Tree, from_numpy

log = logging.getLogger(__name__)

_IMAGE = re.compile(r"(?i)(?!\w+://).*\.(jpe?g|png|gif|webp|bmp|tiff?)")
_CLASS_NAME = re.compile(rf"(?i)(^|[\W_])({'|'.join(USUAL_NAMES)}|type|id|code|topic)$")
_MOST_TEXT_BYTES, _LONGEST_CELL, _SHORTEST_CELL = 2**27, 20_000, 120
_MOST_PIECE_BYTES = 2**25


@dataclass(frozen=True)
class SomeRows:
    """Clustered rows whose cells are wanted. work_bytes : the memory for what is computed from them."""

    tree: Tree
    rows: np.ndarray
    work_bytes: int

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def positions(self) -> np.ndarray:
        return self.tree.positions(self.rows)

    @cached_property
    def ids(self) -> list[str]:
        return to_ids(self.tree.ids_of(self.positions)).to_pylist()


@dataclass(frozen=True)
class Column:
    """written : a cell for each row of the sample, as in the table; one of more than `longest` characters was cut.

    cells : the same, trimmed, and empty where the value is unknown. folders : where its files lie.
    """

    name: str
    kind: str
    written: list[str]
    longest: int
    cells: list[str]
    folders: list[str]
    delimiter: str | None = None

    @cached_property
    def numbers(self) -> np.ndarray:
        """NaN where a cell is empty or no number."""
        cells = self.cells[:5000]
        usual = {",": POINT, ";": COMMA if "," in "".join(cells) else POINT}  # for 1,234: there is no --decimal here
        style = detect_style(cells, self.delimiter, None, self.name, usual.get(self.delimiter or ""))
        return style.parse_array(strings(self.cells))[0]


def own_input(tree: Tree, request: Request) -> Any:
    """The files of the run's input, or the object if that is still at hand; else None."""
    return list(tree.source.get("files", ())) or request.clustered


def read_columns(sample: SomeRows, request: Request) -> list[Column]:
    """A tree of texts holds them, and is described by them unless other columns are asked for."""
    tree, most_bytes = sample.tree, min(_MOST_TEXT_BYTES, sample.work_bytes // 8)
    longest = int(np.clip(most_bytes // len(sample) // max(1, len(request.columns)), _SHORTEST_CELL, _LONGEST_CELL))
    own = (tree.source["reading"].get("text") or {}).get("column") if request.table is None else None
    if own and (not request.columns or request.columns[0] in ((own, None), (own, "text"))):
        ascending, places = np.unique(sample.rows, return_inverse=True)
        texts = StoredTexts.of(tree.run.part(INPUT), tree.source).take(ascending, longest + 1)
        cells = [texts[at][:longest] + "…" * (len(texts[at]) > longest) for at in places.tolist()]
        others = read_columns(sample, replace(request, columns=request.columns[1:])) if request.columns[1:] else []
        return [Column(own, "text", cells, longest, cells, []), *others]
    if not request.columns:
        return []
    matcher, first = _Matcher(sample, longest), None
    folders: dict[str, None] = {}
    source, options = described_table(tree, request)
    for part in open_annotations(source, [name for name, _ in request.columns], options, run_ids(tree)):
        first, folders[part.folder] = first or part, None
        for ids, columns in part.pieces(min(_MOST_PIECE_BYTES, most_bytes)):
            matcher.add(ids, columns)
    assert first is not None
    rows = matcher.rows(first, is_own=request.table is None)
    found = []
    for at, (name, (_, kind)) in enumerate(zip(first.names, request.columns, strict=True)):
        written = ["" if row is None else row[at] for row in rows]
        cells = ["" if cell in UNKNOWN else cell for cell in map(str.strip, written)]
        if not any(cells):
            log.warning("The column %r of %s is empty, so it describes nothing", name, first.table.name)
        column = Column(name, kind or "", written, longest, cells, list(folders), first.table.delimiter)
        found.append(replace(column, kind=kind or _guess_kind(column, tree)))
    return found


def described_table(tree: Tree, request: Request) -> tuple[Any, ReadOptions]:
    """The one that was given, or else the run's input; and how to read it."""
    reading, source, options = tree.source["reading"], request.table, request.reading
    is_network = "n_edges" in tree.source
    if source is None:
        source, is_given = own_input(tree, request), tree.source["name"]
        cure = "Give the columns in a table: --table FILE, or table=frame in Python."
        if source is None:
            raise InputError(f"The store does not hold the columns of its input, {is_given}.", cure, kind="no-table")
        has_nodes = reading["format"].lower() in ("gml", "graphml", "networkx", "igraph") or hasattr(source, "obs")
        if is_network and not has_nodes:
            raise InputError(f"{is_given} holds edges, and says nothing about the nodes.", cure, kind="no-table")
        if isinstance(source, list) and (gone := [path for path in source if _is_gone(path)]):
            raise InputError(f"The run's input, {gone[0]}, is gone.", cure, kind="no-table")
        options = _as_the_run_read(options, reading, is_network)
    return source, options


def _is_gone(path: str) -> bool:
    return "://" not in path and not os.path.exists(path)


def _as_the_run_read(options: ReadOptions, reading: Any, is_network: bool) -> ReadOptions:
    known = reading["format"].lower() if reading["format"].lower() in FORMATS else None
    options = replace(options, **reading.get("table_options", {}) | options.of_table())
    ids = reading.get("id_column") if is_network or reading.get("array") else None
    return replace(
        options,
        format=options.format or known,
        as_is=options.as_is or reading.get("as_is", True),
        array=options.array or reading.get("array"),
        id_column=options.id_column or ids,
    )


Row = tuple[str, ...]


@dataclass
class _Matcher:
    """Keeps the cells of the sampled rows as a table streams by: both by position and by id, until its end tells."""

    sample: SomeRows
    longest: int
    n_read: int = 0
    in_order: bool = True
    has_ids: bool = False
    clash: str | None = None
    by_position: dict[int, Row] = field(default_factory=dict)
    by_id: dict[str, Row] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._order = np.argsort(self.sample.positions)
        self._positions = self.sample.positions[self._order]

    @cached_property
    def _wanted(self) -> pa.Array:
        return strings(self.sample.ids)

    def add(self, ids: pa.Array | None, columns: list[pa.Array]) -> None:
        first, last = np.searchsorted(self._positions, [self.n_read, self.n_read + len(columns[0])])
        places, here = self._order[first:last].tolist(), self._positions[first:last] - self.n_read
        self.n_read += len(columns[0])
        rows = dict(zip(here.tolist(), self._take(columns, here), strict=True))
        self.by_position.update(zip(places, rows.values(), strict=True))
        if ids is None:
            return
        self.has_ids = True
        self.in_order &= ids.take(from_numpy(here)).to_pylist() == [self.sample.ids[place] for place in places]
        hits = np.flatnonzero(to_mask(pc.is_in(ids, self._wanted)))
        others = np.setdiff1d(hits, here)
        rows.update(zip(others.tolist(), self._take(columns, others), strict=True))
        for name, hit in zip(ids.take(from_numpy(hits)).to_pylist(), hits.tolist(), strict=True):
            if self.by_id.get(name, rows[hit]) != rows[hit]:
                self.clash = self.clash or name
            self.by_id[name] = rows[hit]

    def _take(self, columns: list[pa.Array], rows: np.ndarray) -> Iterator[Row]:
        texts = []
        for column in columns:
            taken = column.take(from_numpy(rows))
            # By way of float64, 0.1 would get sixteen digits.
            taken = strings(list(map(str, to_numpy(taken)))) if taken.type in (pa.float16(), pa.float32()) else taken
            texts.append(
                [cell[: self.longest] + "…" * (len(cell) > self.longest) for cell in to_ids(taken).to_pylist()]
            )
        return zip(*texts, strict=True)

    def rows(self, part: Annotated, is_own: bool) -> list[Row | None]:
        tree, name = self.sample.tree, part.table.name
        n_rows, unchanged = tree.names.n_input_rows, is_own and not changed_since_run(tree)
        # The run leaves out a last row of totals.
        fits = self.n_read == n_rows or (unchanged and part.table.may_have_totals and self.n_read == n_rows + 1)
        if tree.names.has_ids:
            by_id = self.has_ids and not (fits and self.in_order)
        else:
            by_id = self.has_ids and fits and not is_own and len(self.by_id) == len(self.sample) and not self.clash
        if by_id:
            return self._rows_by_id(name, is_own)
        if not fits:
            raise InputError(
                f"{name} has {self.n_read:,} rows, and the run had {n_rows:,}.",
                "Give --table with one row for each, in input order, or with the ids that the run had (--id-column).",
            )
        if is_own and not unchanged and not (self.has_ids and tree.names.has_ids):
            raise changed_without_ids(name)
        return [self.by_position[place] for place in range(len(self.sample))]

    def _rows_by_id(self, name: str, is_own: bool) -> list[Row | None]:
        """In the run's own files, a later row has replaced an earlier one."""
        ids = self.sample.ids
        if self.clash is not None and not is_own:
            raise InputError(
                f"The id {self.clash!r} has several rows in {name}, which differ.",
                "Give the rows in input order, so that repeated ids can be told apart.",
            )
        absent = [one for one in ids if one not in self.by_id]
        if len(absent) == len(ids):
            raise InputError(
                f"None of the run's ids, such as {absent[0]!r}, is in {name}.",
                "Name the column that holds them with --id-column.",
            )
        if absent:
            counts = f"{len(absent):,} of {len(ids):,}" + " sampled" * (len(ids) < self.sample.tree.n_rows)
            log.warning("%s rows, such as %r, are not in %s", counts, absent[0], name)
        return [self.by_id.get(one) for one in ids]


def changed_without_ids(name: str) -> InputError:
    return InputError(
        f"{name} has changed since the run, and its rows have no ids to be matched by.",
        "If they are still in the same order, give it with --table.",
    )


def changed_since_run(tree: Tree) -> bool:
    # The record is in whole seconds.
    finished = datetime.fromisoformat(tree.run.record()["finished"]).timestamp() + 1
    return any(os.path.isfile(path) and os.path.getmtime(path) > finished for path in tree.source.get("files", ()))


def _guess_kind(column: Column, tree: Tree) -> str:
    filled = [cell for cell in column.cells if cell]
    distinct = list(dict.fromkeys(filled))
    some = distinct[:: len(distinct) // 500 + 1]
    if not some:
        return "category"
    if sum(_IMAGE.fullmatch(cell) is not None for cell in some) >= 0.8 * len(some):
        return "image"
    is_class = _CLASS_NAME.search(column.name) is not None and len(distinct) < len(filled)
    if sum(any(map(str.isdigit, cell[:4])) for cell in some) >= 0.5 * len(some):
        numbers = column.numbers[np.isfinite(column.numbers)]
        if len(numbers) >= 0.95 * len(filled):
            if column.name in (tree.source["reading"].get("columns") or ()) or (numbers % 1).any():
                return "number"
            # Classes are numbered from 0 or 1 with hardly a gap, and each has several rows.
            counted = numbers.min() in (-1, 0, 1) and np.ptp(numbers) < min(50, 1.2 * len(distinct))
            padded = any(re.match(r"0\d", cell) for cell in some)
            return "category" if is_class or padded or (counted and 2 * len(distinct) <= len(filled)) else "number"
    # A character of a script without spaces is about half a word.
    words = np.mean([max(len(cell.split()), len(tokenise(cell[:200])) / 2) for cell in some])
    is_varied = 2 * len(distinct) > len(filled) or words >= 6 or (words >= 3.5 and len(distinct) > 30)
    return "text" if is_varied and not is_class else "category"
