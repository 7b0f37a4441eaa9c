"""Cluster the cells of an AnnData object, in the manner of `scanpy.tl.leiden`."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from rsdask.api import cluster
from rsdask.errors import InputError
from rsdask.hierarchy import Hierarchy
from rsdask.options import did_you_mean, whole_number


def cluster_anndata(
    adata: Any,
    n_clusters: int | Iterable[int] | None = None,
    *,
    use_rep: str | None = None,
    neighbors_key: str | None = None,
    key_added: str = "rsdask",
    all_levels: bool = False,
    linkage: str = "graph",
    **options: Any,
) -> Hierarchy:
    """Cluster the observations, write categorical columns to `adata.obs`, and return the hierarchy.

    n_clusters : the cut for `obs[key_added]`; by default the suggested one. Several numbers give a column
        each, named like "rsdask_k8", beside the suggested cut.
    use_rep : "X", or a key of `obsm` or `layers`.
    neighbors_key : the key in `uns` of a graph from `scanpy.pp.neighbors`. With neither this nor `use_rep`,
        the first that exists of the graph "neighbors", `obsm["X_pca"]` and `X` is used.
    all_levels : also write a column for each level, named like "rsdask_level2".
    options : further keywords of `rsdask.cluster`.
    """
    wanted: dict[str, Any] = {key_added: None if isinstance(n_clusters, Iterable) else n_clusters}
    if isinstance(n_clusters, Iterable):
        wanted |= {f"{key_added}_k{count}": count for count in n_clusters}
    for count in wanted.values():
        if count is not None:
            whole_number("n_clusters", count, 1, adata.n_obs)
    if use_rep is not None and neighbors_key is not None:
        raise InputError("use_rep and neighbors_key each say what to cluster; give only one.")
    if use_rep is None and (neighbors_key is not None or _graph_suits(adata, linkage, options)):
        source = {"neighbors_key": neighbors_key or "neighbors"}
        tree = cluster(_connectivities(adata, source["neighbors_key"]), linkage=linkage, network=True, **options)
    else:
        source = {"use_rep": use_rep or ("X_pca" if "X_pca" in adata.obsm else "X")}
        tree = cluster(_representation(adata, source["use_rep"]), linkage=linkage, **options)

    if all_levels:
        wanted |= {f"{key_added}_level{at + 1}": count for at, count in enumerate(tree.n_clusters)}
    for column, count in wanted.items():
        adata.obs[column] = _categorical(tree.labels(n_clusters=count))
        # Colours that scanpy chose for an earlier clustering would not match the new categories.
        adata.uns.pop(f"{column}_colors", None)
    adata.uns[key_added] = {"params": source | {"linkage": linkage}, "n_clusters": np.array(tree.n_clusters)}
    return tree._made_from(adata)


def _graph_suits(adata: Any, linkage: str, options: dict[str, Any]) -> bool:
    """A linkage or option that is about coordinates asks for a representation."""
    return "neighbors" in adata.uns and linkage == "graph" and not options.keys() & {"metric", "scale"}


def _connectivities(adata: Any, key: str) -> Any:
    entry = adata.uns.get(key)
    default = "connectivities" if key == "neighbors" else f"{key}_connectivities"
    name = entry.get("connectivities_key", default) if hasattr(entry, "get") else default
    if name not in adata.obsp:
        raise InputError(
            f"There is no neighbour graph {key!r} (no obsp[{name!r}]). Run scanpy.pp.neighbors first, or give use_rep."
        )
    return adata.obsp[name]


def _representation(adata: Any, key: str) -> Any:
    if key == "X" and adata.X is not None:
        return adata.X
    for group in (adata.obsm, adata.layers):
        if key in group:
            return group[key]
    known = [*(["X"] if adata.X is not None else []), *adata.obsm, *filter(None, adata.layers)]
    raise InputError(f"There is no representation {key!r}; choose from {known}.{did_you_mean(key, known)}")


def _categorical(labels: np.ndarray) -> Any:
    """Names are strings in numeric order, as scanpy's are. A dropped cell, labelled -1, becomes missing."""
    import pandas as pd

    return pd.Categorical.from_codes(labels, [str(number) for number in range(labels.max() + 1)])
