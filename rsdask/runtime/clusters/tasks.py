"""The worker's side of a task."""

import pickle
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from rsdask.errors import ClusterError, InputError, RsdaskError


@dataclass(frozen=True)
class Failure:
    """An exception, returned rather than raised: Dask would log it with the task's arguments, credentials and all."""

    error: BaseException

    @property
    def may_pass(self) -> bool:
        return isinstance(self.error, OSError | MemoryError) and not isinstance(self.error, RsdaskError)


def attempt(admit: Callable[[], None] | None, packed_call: bytes) -> Any:
    """The call's result, or a Failure. `admit` raises on a worker that must not take part."""
    try:
        if admit is not None:
            admit()
        return _unpack(packed_call)()
    except Exception as error:
        if admit is not None and isinstance(error, InputError) and _stems_from_missing_file(error):
            return Failure(
                worker_error(
                    f"does not see the input: {str(error).partition('. ')[0].rstrip('.')}. Put it where every worker "
                    "can read it under the same path: a shared disk, or S3."
                )
            )
        return Failure(_portable(error))


def worker_error(fault: str) -> ClusterError:
    from distributed import get_worker

    return ClusterError(f"The Dask worker {get_worker().address} {fault}")


def _unpack(packed_call: bytes) -> Any:
    try:
        return pickle.loads(packed_call)
    except (ImportError, AttributeError) as error:
        raise worker_error(f"cannot load its task ({error}). Install the missing module on every worker.") from None


def _stems_from_missing_file(error: BaseException | None) -> bool:
    while error is not None and not isinstance(error, FileNotFoundError):
        error = error.__cause__
    return error is not None


def _portable(error: Exception) -> Exception:
    trace = "".join(traceback.format_tb(error.__traceback__))
    try:
        copy: Exception = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    if not isinstance(copy, RsdaskError):
        copy.add_note(f"Raised on a worker:\n{trace}")
    return copy
