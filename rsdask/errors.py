"""The errors that rsdask raises on purpose. Each message names the cause and the cure."""

import importlib
from types import ModuleType


class RsdaskError(Exception):
    """A failure that the user can act on; the command line prints it without a traceback."""

    exit_status = 1


class InputError(RsdaskError, ValueError):
    """Bad input or usage."""

    exit_status = 2


class StoreBusyError(RsdaskError):
    """Another run holds the store."""

    exit_status = 75


class StoreDamagedError(RsdaskError):
    """Part of a store is missing or fails its checksum."""


class ClusterError(RsdaskError):
    """The Dask cluster cannot be reached or cannot do the work."""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module.split('.')[0]}, which is not installed. "
            f'Install the extra "{extra}": pip install ".[{extra}]" in the rsdask checkout.'
        ) from error
