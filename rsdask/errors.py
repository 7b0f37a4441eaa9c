"""The errors that rsdask raises on purpose. Each message names the cause and the cure."""

import importlib
import re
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
        super().__init__(f"{cause} {cure}" if cure else cause)
        self.cause, self.cure, self.kind = str(cause), cure, kind or self.kind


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
