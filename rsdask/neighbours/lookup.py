"""Gives each task the entries of a few arrays for just the rows that it names, so that none reads the arrays whole.

Tasks ask the owners of the rows' ranges, which answer. The traffic follows the rows named, not tasks times rows.
"""

from collections.abc import Callable, Sequence

import numpy as np

from rsdask.core.level import id_dtype
from rsdask.neighbours import sizing
from rsdask.runtime.session import Session
from rsdask.runtime.shuffle import Inbox, Sent, Shuffle
from rsdask.store.arrays import Array, row_ranges

ROW_BYTES = 24


def look_up(session: Session, stage: str, askers: Sequence[Callable[[], np.ndarray]], **arrays: Array) -> list[Inbox]:
    """For each asker, records of "row" and the arrays' entries, by ascending row. Resumable.

    askers : picklable; each runs in a task and returns ascending, distinct rows. arrays : one-dimensional.
    """
    n_rows, folder = len(next(iter(arrays.values()))), session.scratch(stage)
    step, kind = sizing.range_rows(ROW_BYTES, session), id_dtype(n_rows)
    questions = Shuffle.of(folder / "questions", -(-n_rows // step), row=kind, asker=np.int32)
    sent = session.map(f"{stage}/ask/lookup", _ask, [(*task, step, questions) for task in enumerate(askers)])
    columns = dict(sorted(((name, array.dtype) for name, array in arrays.items()), key=lambda item: -item[1].itemsize))
    answers = Shuffle.of(folder / "answers", len(askers), **columns, row=kind)
    inboxes = enumerate(questions.deliver(session, f"{stage}/questions", sent))
    tasks = [(at * step, step, inbox, arrays, answers) for at, inbox in inboxes if len(inbox)]
    return answers.deliver(session, f"{stage}/answers", session.map(f"{stage}/answer/lookup", _answer, tasks))


def _ask(asker: int, rows_of: Callable[[], np.ndarray], step: int, questions: Shuffle) -> Sent:
    rows = rows_of()
    return questions.send(asker, rows // step, row=rows, asker=np.full(len(rows), asker, np.int32))


def _answer(start: int, step: int, inbox: Inbox, arrays: dict[str, Array], answers: Shuffle) -> Sent:
    values, sent = {name: array.read(start, start + step) for name, array in arrays.items()}, []
    for span in row_ranges(len(inbox), 2 * step):
        rows, askers = inbox.columns("row", "asker", spans=[span])
        found = {name: column[rows - start] for name, column in values.items()}
        sent += answers.send(f"{start}-{span[0]}", askers, row=rows, **found)
    return sent
