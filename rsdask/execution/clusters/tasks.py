"""The worker's side of a task."""

import pickle
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from rsdask.errors import RsdaskError


@dataclass(frozen=True)
class Failure:
    """An exception, returned rather than raised: Dask would log it with the task's arguments, credentials and all."""

    error: BaseException

    @property
    def may_pass(self) -> bool:
        return isinstance(self.error, OSError | MemoryError) and not isinstance(self.error, RsdaskError)


def attempt(admit: Callable[[], None] | None, call: Callable[[], Any]) -> Any:
    """The call's result, or a Failure. `admit` raises on a worker that must not take part."""
    try:
        if admit is not None:
            admit()
        return call()
    except Exception as error:
        return Failure(_portable(error))


def _portable(error: Exception) -> Exception:
    trace = "".join(traceback.format_tb(error.__traceback__))
    try:
        copy: Exception = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    if not isinstance(copy, RsdaskError):
        copy.add_note(f"Raised on a worker:\n{trace}")
    return copy
