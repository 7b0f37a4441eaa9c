"""Hierarchical clustering by reciprocal nearest neighbours, for data larger than memory."""

import importlib
from typing import TYPE_CHECKING, Any

from rsdask.errors import ClusterError, InputError, RsdaskError, StoreBusyError, StoreDamagedError
from rsdask.version import __version__

if TYPE_CHECKING:
    from rsdask.api import cluster
    from rsdask.api import open_store as open
    from rsdask.hierarchy import Hierarchy

__all__ = [
    "ClusterError",
    "Hierarchy",
    "InputError",
    "RsdaskError",
    "StoreBusyError",
    "StoreDamagedError",
    "__version__",
    "cluster",
    "open",
]

# Loaded on first use, so that `import rsdask` brings no heavy library.
_LAZY = {
    "Hierarchy": ("hierarchy", "Hierarchy"),
    "cluster": ("api", "cluster"),
    "open": ("api", "open_store"),
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'rsdask' has no attribute {name!r}")
    module, attribute = _LAZY[name]
    return getattr(importlib.import_module(f"rsdask.{module}"), attribute)


def __dir__() -> list[str]:
    return __all__
