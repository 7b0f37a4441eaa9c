"""An answer beside the input's own rows. One pass learns where each row belongs and the columns' types; one writes."""

import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rsdask.errors import InputError
from rsdask.inputs.annotations import id_column_of
from rsdask.inputs.location import reading_errors
from rsdask.inputs.tables.cells import written_ids
from rsdask.inputs.tables.table import Table
from rsdask.inputs.tables.whole_rows import Types, column_types, common_types, conformed, whole_rows
from rsdask.inputs.whole_tables import Tables
from rsdask.options import Resources
from rsdask.runtime.session import Session
from rsdask.store.folder import Folder
from rsdask.tree.describing.columns import changed_since_run, changed_without_ids, described_table
from rsdask.tree.describing.request import Request
from rsdask.tree.exports.tables import as_table, write_part, write_table
from rsdask.tree.exports.target import Target
from rsdask.tree.matching import keys_of_ids, positions_of, run_ids
from rsdask.tree.stored import Tree, from_numpy
from rsdask.tree.workers import query_session

log = logging.getLogger(__name__)

_CURE = "Give a table with a row for each of its rows as --table."
_HELD_ROW_BYTES, _MOST_PIECE_BYTES, _TASK_ROWS = 96, 2**26, 2**18


class Answer(NamedTuple):
    """batches : each has the column "id". positions : the ascending input rows that they are about; None for all.

    of_new_rows : those are the rows of the request's table, and not the tree's.
    """

    batches: Iterable[pa.Table]
    positions: np.ndarray | None = None
    of_new_rows: bool = False


@dataclass(frozen=True)
class _Stretch:
    """A file, or some of its row groups. id_at : the column that holds the run's ids."""

    open: Callable[[], Any]
    id_at: int | None
    groups: range | None = None

    def table(self) -> Table:
        return self.open().span(self.groups, 0)

    def survey(self, max_bytes: int, as_written: bool) -> tuple[np.ndarray, Types]:
        """The key of each row's id, or zeros."""
        table, at = self.table(), self.id_at or 0
        with reading_errors(table.name):
            cells = (parse().column(at) for parse in table.parts(max_bytes, [at]))
            keys = [
                np.zeros(len(one), bool) if self.id_at is None else keys_of_ids(written_ids(one, bool(table.delimiter)))
                for one in cells
            ]
        return np.concatenate([np.zeros(0, bool), *keys]), column_types(table, max_bytes, as_written)


@dataclass(frozen=True)
class _Join:
    """Picklable. rows : the ascending rows of the stretch that are wanted. answers : a row for each."""

    stretch: _Stretch
    types: Types
    rows: np.ndarray
    answers: pa.Table
    max_bytes: int

    def batches(self) -> Iterator[pa.Table]:
        start = 0
        for columns in whole_rows(self.stretch.table(), self.max_bytes) if len(self.rows) else ():
            stop = start + len(next(iter(columns.values())))
            first, last = np.searchsorted(self.rows, [start, stop]).tolist()
            if last > first:
                own = {name: cells.take(from_numpy(self.rows[first:last] - start)) for name, cells in columns.items()}
                yield as_table(
                    conformed(own, self.types)
                    | {name: self.answers[name][first:last] for name in self.answers.column_names}
                )
            start = stop
        if len(self.rows) and start <= self.rows[-1]:
            raise InputError(f"{self.stretch.table().name} changed while it was being read.", "Run the command again.")

    def write_parts(self, folder: Folder, number: int, partition_by: str | None) -> None:
        for at, table in enumerate(_gathered(self.batches(), self.max_bytes)):
            name = f"{number:08d}{at:06d}"
            if partition_by is None:
                write_part(folder, name, table)
                continue
            table, start = table.sort_by(partition_by), 0
            for entry in pc.value_counts(table[partition_by]).to_pylist():
                part = table.slice(start, entry["counts"]).drop_columns(partition_by)
                write_part(folder / f"{partition_by}={entry['values']}", name, part)
                start += entry["counts"]


def _gathered(batches: Iterable[pa.Table], max_bytes: int) -> Iterator[pa.Table]:
    """So that parts and row groups are not as small as the pieces that were read."""
    waiting: list[pa.Table] = []
    n_bytes = 0
    for table in batches:
        waiting.append(table)
        if (n_bytes := n_bytes + table.nbytes) >= max_bytes:
            yield pa.concat_tables(waiting)
            waiting, n_bytes = [], 0
    if waiting:
        yield pa.concat_tables(waiting)


def write_answer(target: Target, tree: Tree, request: Request, answer: Callable[[], Answer]) -> None:
    """Workers write the parts of a folder; this process writes a single file. Call it while the target is filling."""
    if not target.output.has_input:
        write_table(target, answer().batches)
        return
    tables, request = _open(tree, request)
    answers = pa.concat_tables((found := answer()).batches)
    if target.output.partition_by not in (None, *(keys := sorted({"cluster", "split"} & set(answers.column_names)))):
        raise InputError(f"--partition-by cannot be {target.output.partition_by!r}; give {' or '.join(keys)}.")
    resources = request.resources if tables.are_public else Resources(memory=request.resources.memory)
    with query_session(tree, resources, _HELD_ROW_BYTES * tree.n_rows, target.parts) as session:
        joins = _joins(session, tree, tables, request, found, answers, target.suffix in ("", ".csv", ".tsv"))
        if target.parts is None:
            batches = (batch for join in joins for batch in join.batches())
            write_table(target, _gathered(batches, joins[0].max_bytes))
        else:
            by = target.output.partition_by and _free_name(target.output.partition_by, joins[0].types)
            session.compute("write", _Join.write_parts, [(join, target.parts, at, by) for at, join in enumerate(joins)])


def answer_table(tree: Tree, request: Request, answer: Answer, with_input: bool) -> pa.Table:
    answers = pa.concat_tables(answer.batches)
    if not with_input:
        return answers
    tables, request = _open(tree, request)
    with query_session(tree, Resources(memory=request.resources.memory)) as session:
        joins = _joins(session, tree, tables, request, answer, answers, False)
        return pa.concat_tables(batch for join in joins for batch in join.batches())


def _open(tree: Tree, request: Request) -> tuple[Tables, Request]:
    source, options = described_table(tree, request)
    tables = Tables(source, options, _CURE)
    next(iter(tables), None)  # an array is refused before any work
    return tables, replace(request, reading=options)


def _free_name(name: str, taken: Types) -> str:
    return _free_name(f"rsdask_{name}", taken) if name.lower() in map(str.lower, taken) else name


def _joins(
    session: Session, tree: Tree, tables: Tables, request: Request, answer: Answer, answers: pa.Table, as_written: bool
) -> list[_Join]:
    max_bytes, stretches, may_have_totals = min(_MOST_PIECE_BYTES, session.budget.task_bytes // 8), [], False
    by_id = tree.names.has_ids and not answer.of_new_rows
    for open_table in tables.openers:
        if (table := open_table()) is not None:
            id_at = id_column_of(table, request.reading, run_ids(tree)) if by_id else None
            stretches += [_Stretch(open_table, id_at, groups) for groups in _group_ranges(table)]
            may_have_totals = table.may_have_totals
    surveys = session.compute("read", _Stretch.survey, [(stretch, max_bytes, as_written) for stretch in stretches])
    types: Types = {}
    for _, own in surveys:
        types = common_types(types, own)

    name, keys = stretches[0].table().name, np.concatenate([own for own, _ in surveys])
    if n_others := len({stretch.open for stretch in stretches}) - 1:
        name += f" with {n_others:,} more file{'s' * (n_others > 1)}"
    is_stale = request.table is None and changed_since_run(tree)
    if has_ids := all(stretch.id_at is not None for stretch in stretches):
        positions = _by_id(tree, keys, name, is_stale)
    else:
        n_rows = len(answers) if answer.of_new_rows else tree.names.n_input_rows
        positions = _by_position(n_rows, len(keys), may_have_totals, name, is_stale)
    if answer.positions is not None:
        is_wanted = np.isin(positions, answer.positions)
        positions = np.where(is_wanted, np.searchsorted(answer.positions, positions), -1)

    has_ids = has_ids or (answer.of_new_rows and (request.reading.id_column or run_ids(tree).column) in types)
    answers = answers.drop_columns(["id"] * has_ids)
    answers = answers.rename_columns([_free_name(one, types) for one in answers.column_names])
    joins = []
    for stretch, own in zip(stretches, np.split(positions, np.cumsum([len(one) for one, _ in surveys])), strict=False):
        rows = np.flatnonzero(own >= 0)
        joins.append(_Join(stretch, types, rows, answers.take(from_numpy(own[rows])), max_bytes))
    return joins


def _group_ranges(table: Table) -> list[range | None]:
    """An index that pandas left unsaved is counted from the file's first row, so such a file stays whole."""
    if (lengths := table.row_groups()) is None or table.index in table.inner:
        return [None]
    firsts = np.unique((np.cumsum(lengths) - lengths) // _TASK_ROWS, return_index=True)[1].tolist()
    return [range(*pair) for pair in zip(firsts, [*firsts[1:], len(lengths)], strict=False)] or [None]


def _by_id(tree: Tree, keys: np.ndarray, name: str, is_stale: bool) -> np.ndarray:
    positions = positions_of(tree, keys, name)
    if len(absent := np.flatnonzero(np.bincount(positions + 1, minlength=tree.names.n_input_rows + 1)[1:] == 0)):
        raise InputError(
            f"{len(absent):,} of the tree's rows, such as {tree.ids_of(absent[:1])[0].as_py()!r}, are not in {name}.",
            "Give a table that has them all as --table.",
        )
    if is_stale:
        log.warning("%s has changed since the run. Its rows were matched by id, and are written as they are now.", name)
    return positions


def _by_position(n_rows: int, n_read: int, may_have_totals: bool, name: str, is_stale: bool) -> np.ndarray:
    # The run leaves out a last row of totals.
    if n_read - n_rows not in (0, may_have_totals and not is_stale):
        raise InputError(f"{name} has {n_read:,} rows, and the run had {n_rows:,}.", _CURE)
    if is_stale:
        raise changed_without_ids(name)
    return np.append(np.arange(n_rows), np.full(n_read - n_rows, -1))
