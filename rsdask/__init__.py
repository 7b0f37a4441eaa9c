"""Hierarchical clustering by reciprocal nearest neighbours, for data larger than memory."""

import importlib
from typing import TYPE_CHECKING, Any

from rsdask.errors import ClusterError, InputError, RsdaskError, StoreBusyError, StoreDamagedError
from rsdask.version import __version__

if TYPE_CHECKING:
    from rsdask.api import cluster
    from rsdask.api import open_store as open
    from rsdask.estimator import RSClustering
    from rsdask.hierarchy import Hierarchy
    from rsdask.report.page import write_report
    from rsdask.report.plots import plot_dendrogram, plot_links
    from rsdask.scipy_linkage import linkage
    from rsdask.single_cell import cluster_anndata

__all__ = [
    "ClusterError",
    "Hierarchy",
    "InputError",
    "RSClustering",
    "RsdaskError",
    "StoreBusyError",
    "StoreDamagedError",
    "__version__",
    "cluster",
    "cluster_anndata",
    "linkage",
    "open",
    "plot_dendrogram",
    "plot_links",
    "write_report",
]

# Loaded on first use, so that `import rsdask` brings no heavy library.
_LAZY = {
    "Hierarchy": ("hierarchy", "Hierarchy"),
    "RSClustering": ("estimator", "RSClustering"),
    "cluster": ("api", "cluster"),
    "cluster_anndata": ("single_cell", "cluster_anndata"),
    "linkage": ("scipy_linkage", "linkage"),
    "open": ("api", "open_store"),
    "plot_dendrogram": ("report.plots", "plot_dendrogram"),
    "plot_links": ("report.plots", "plot_links"),
    "write_report": ("report.page", "write_report"),
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'rsdask' has no attribute {name!r}")
    module, attribute = _LAZY[name]
    return getattr(importlib.import_module(f"rsdask.{module}"), attribute)


def __dir__() -> list[str]:
    return __all__
