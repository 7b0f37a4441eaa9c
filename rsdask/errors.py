"""The errors that rsdask raises on purpose. Each message names the cause and the cure."""

import contextlib
import importlib
import re
import traceback
from collections.abc import Iterator
from types import ModuleType

_USER = re.compile(
    r"""(?<=://)
    (?! (?: (?<=abfs://) | (?<=abfss://) | (?<=wasb://) | (?<=wasbs://) | (?<=az://) ) [^/:@\s]*@ )  # a container
    (?: [^/:@\s]* : (?!:) (?: (?!://) [^/\s] )* @  # user:password
      | (?! (?<!s3://) [^/@\s]*:\d+/ ) [^/:@\s]* : (?!:) (?: (?!://) [^@\s] )* @  # with slashes, unless a port
      | [^/\s]* @ )""",
    re.VERBOSE,
)
_QUERY = re.compile(r"(\b(?:https?|ftp)://[^\s?]*)\?[^\s'\"]*|(://[^\s?]*)\?[^\s'\"=]*=[^\s'\"]*")


class RsdaskError(Exception):
    """A failure that the user can act on; the command line prints it without a traceback.

    cause : what went wrong. cure : what to do about it; may be empty. The message is the one and then the other.
    kind : a short name for code to branch on, so that no code depends on the wording. Each class has a default.
    """

    exit_status = 1
    kind = "failure"

    def __init__(self, cause: object = "", cure: str = "", *, kind: str | None = None) -> None:
        self.cause, self.cure, self.kind = without_credentials(str(cause)), without_credentials(cure), kind or self.kind
        super().__init__(f"{self.cause} {self.cure}" if cure else self.cause)


class InputError(RsdaskError, ValueError):
    """Bad input or usage."""

    exit_status = 2
    kind = "input"


class StoreBusyError(RsdaskError):
    """Another run holds the store."""

    exit_status = 75
    kind = "busy"


class StoreDamagedError(RsdaskError):
    """Part of a store is missing or fails its checksum."""

    kind = "damaged"


class ClusterError(RsdaskError):
    """The Dask cluster cannot be reached or cannot do the work."""

    kind = "cluster"


def without_credentials(text: str) -> str:
    """`text` with the user, password and query of every URL in it removed."""
    return _QUERY.sub(r"\1\2", _USER.sub("", text))


def spelled_out(text: str) -> str:
    """`text` with its control characters escaped, so that a name from a file cannot steer a terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


@contextlib.contextmanager
def credentials_hidden() -> Iterator[None]:
    """A library's error may quote a URL whole, and a traceback shows every error in the chain."""
    try:
        yield
    except Exception as error:
        if (safe := _safe_chain(error, set())) is error:
            raise
        raise safe from safe.__cause__


def _safe_chain(error: BaseException, seen: set[int]) -> BaseException:
    """An error that shows a credential gives way to one of the nearest built-in class, with its traceback."""
    seen.add(id(error))
    cause, context = (
        None if one is None or id(one) in seen else _safe_chain(one, seen)
        for one in (error.__cause__, error.__context__)
    )
    safe, text = error, "".join(traceback.format_exception_only(error)).strip()
    if without_credentials(text) != text:
        family = next(one for one in (FileNotFoundError, OSError, ValueError, BaseException) if isinstance(error, one))
        safe = (RuntimeError if family is BaseException else family)(without_credentials(text))
    is_suppressed = error.__suppress_context__
    safe.__cause__, safe.__context__, safe.__suppress_context__ = cause, context, is_suppressed
    return safe.with_traceback(error.__traceback__)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module.split('.')[0]}, which is not installed.",
            f'Install the extra "{extra}": pip install ".[{extra}]" in the rsdask checkout.',
            kind="missing-extra",
        ) from error
