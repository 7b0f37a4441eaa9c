"""Cluster the cells of an AnnData object, in the manner of `scanpy.tl.leiden`."""

import logging
from collections.abc import Iterable, Sequence
from typing import Any, Unpack

import numpy as np

from rsdask.api import cluster, linkage_for
from rsdask.errors import InputError
from rsdask.hierarchy import Hierarchy
from rsdask.inputs.arrays.annotated import neighbours_source
from rsdask.inputs.weights import check_length
from rsdask.keywords import CellKeywords
from rsdask.options import Shape, did_you_mean, whole_number

log = logging.getLogger(__name__)

# With a larger share of lists that are short of neighbours, a graph no longer fits its cells.
_SHORT_LISTS = 0.05


def cluster_anndata(
    adata: Any,
    n_clusters: int | Iterable[int] | None = None,
    *,
    use_rep: str | None = None,
    neighbors_key: str | None = None,
    key_added: str = "rsdask",
    restrict_to: tuple[str, Sequence[str]] | None = None,
    all_levels: bool = False,
    linkage: str | None = None,
    **keywords: Unpack[CellKeywords],
) -> Hierarchy:
    """Cluster the observations, write categorical columns to `adata.obs`, and return the hierarchy.

    n_clusters : the cut for `obs[key_added]`; by default the suggested one. Several numbers give a column
        each, named like "rsdask_k8", beside the suggested cut.
    use_rep : "X", or a key of `obsm` or `layers`.
    neighbors_key : the key in `uns` of a graph from `scanpy.pp.neighbors`. With neither this nor `use_rep`,
        the first that exists of the graph "neighbors", its representation, `obsm["X_pca"]` and `X` is used. A graph
        that has lost neighbours, because cells were removed since, gives way to its representation.
    restrict_to : a column of `obs` and some of its categories. Only those cells are clustered, into categories
        like "2,0" and "2,1"; the others keep theirs. The default column is then "rsdask_R".
    all_levels : also write a column for each level, named like "rsdask_level2".
    keywords : further keywords of `rsdask.cluster`; and `polish`, `noise`, `min_size`, `max_size` and `strength`, as
        for `Hierarchy.labels`. Noise is missing, and strengths go to a column named like "rsdask_strength".
    """
    (shape, options), cells = Shape.split_from(keywords, has_strength=True), _chosen_cells(adata, restrict_to)
    key_added += "_R" * (cells is not None and key_added == "rsdask")
    wanted: dict[str, Any] = {key_added: None if isinstance(n_clusters, Iterable) else n_clusters}
    if isinstance(n_clusters, Iterable):
        wanted |= {f"{key_added}_k{count}": count for count in n_clusters}
    for count in wanted.values():
        if count is not None:
            whole_number("n_clusters", count, 1, adata.n_obs if cells is None else len(cells))
    if use_rep is not None and neighbors_key is not None:
        raise InputError("use_rep and neighbors_key each say what to cluster; give only one.")
    if options.get("sample_weight") is None and options.get("weight_column") in adata.obs:
        options["sample_weight"] = adata.obs[options.pop("weight_column")]
    linkage = linkage_for(options.get("store"), linkage, options.get("overwrite", False))
    has_graph = use_rep is None and (neighbors_key is not None or _graph_suits(adata, linkage, options))
    if has_graph and _lost_neighbours(adata, neighbors_key):
        log.info("Cells were removed after their neighbours were found, so the neighbours are searched afresh")
        params, has_graph = adata.uns[neighbors_key or "neighbors"].get("params", {}), False
        use_rep = params.get("use_rep") if params.get("use_rep") in ("X", *adata.obsm) else None
        options = {"metric": "cosine"} | options if params.get("metric") == "cosine" else options
    if cells is not None and options.get("sample_weight") is not None:
        check_length(weights := np.atleast_1d(options["sample_weight"]), adata.n_obs, "the AnnData object")
        options["sample_weight"] = weights[cells]
    if has_graph:
        source = {"neighbors_key": neighbors_key or "neighbors"}
        graph = _connectivities(adata, source["neighbors_key"])
        tree = cluster(graph if cells is None else graph[cells][:, cells], linkage=linkage, network=True, **options)
    else:
        source = {"use_rep": use_rep or neighbours_source(adata.uns) or ("X_pca" if "X_pca" in adata.obsm else "X")}
        rows = _representation(adata, source["use_rep"])
        if cells is not None:
            rows = rows.iloc[cells] if hasattr(rows, "iloc") else rows[cells]
            rows = rows[:, cells] if options.get("metric") == "precomputed" else rows
        tree = cluster(rows, linkage=linkage, **options)

    levels = {f"{key_added}_level{at + 1}": count for at, count in enumerate(tree.n_clusters) if all_levels}
    earlier = restrict_to and adata.obs[restrict_to[0]].copy()
    for column, count in (wanted | levels).items():
        labels: Any = tree.labels(n_clusters=count, **({} if column in levels else shape.given()))
        if isinstance(labels, tuple):
            strength = np.full(adata.n_obs, np.nan, np.float32)
            labels, strength[slice(None) if cells is None else cells] = labels
            adata.obs[f"{column}_strength"] = strength
        found = _categorical(labels)
        adata.obs[column] = found if restrict_to is None else _subdivided(earlier, restrict_to[1], cells, found)
        # Colours that scanpy chose for an earlier clustering would not match the new categories.
        adata.uns.pop(f"{column}_colors", None)
    adata.uns[key_added] = {"params": source | {"linkage": linkage}, "n_clusters": np.array(tree.n_clusters)}
    return tree._made_from(adata)


def _chosen_cells(adata: Any, restrict_to: Any) -> np.ndarray | None:
    if restrict_to is None:
        return None
    is_pair = isinstance(restrict_to, tuple | list) and len(restrict_to) == 2
    if not is_pair or isinstance(restrict_to[1], str) or not isinstance(restrict_to[1], Iterable):
        raise InputError("restrict_to takes a column and a list of its categories,", 'such as ("rsdask", ["0", "3"]).')
    key, categories = restrict_to
    if key not in adata.obs:
        raise InputError(f"There is no column {key!r} in obs.{did_you_mean(str(key), map(str, adata.obs))}")
    known = adata.obs[key].dropna().unique().tolist()
    if missing := [name for name in categories if name not in known] or ([] if len(categories) else [""]):
        raise InputError(f"No cell has {missing[0]!r} in obs[{key!r}].", f"Choose from {known[:30]}.")
    return np.flatnonzero(adata.obs[key].isin(categories))


def _subdivided(earlier: Any, categories: Sequence[str], cells: Any, found: Any) -> Any:
    """Named as scanpy does, with the new categories in the place of the first that they replace."""
    import pandas as pd

    prefix, earlier = "-".join(map(str, categories)), earlier.astype("category").cat
    new = [f"{prefix},{name}" for name in found.categories]
    kept = {at: str(name) for at, name in enumerate(earlier.categories) if name not in list(categories)}
    values = np.array([*(kept.get(at) for at in range(len(earlier.categories))), None], object)[earlier.codes]
    values[cells] = np.array([*new, None], object)[found.codes]
    first, names = min(set(range(len(earlier.categories))) - kept.keys()), list(kept.values())
    return pd.Categorical(values, list(dict.fromkeys([*names[:first], *new, *names[first:]])))


def _graph_suits(adata: Any, linkage: str, options: dict[str, Any]) -> bool:
    """A linkage or option that is about coordinates asks for a representation."""
    about_rows = options.keys() & {"metric", "scale", "neighbours", "sample_weight"}
    return "neighbors" in adata.uns and linkage == "graph" and not about_rows


def _lost_neighbours(adata: Any, key: str | None) -> bool:
    """Whether the lists of a kNN graph have been cut short by taking a subset of the cells."""
    entry = adata.uns.get(key or "neighbors")
    if not hasattr(entry, "get") or (adata.X is None and not adata.obsm):
        return False
    lists = adata.obsp.get(
        entry.get("distances_key", "distances" if key in (None, "neighbors") else f"{key}_distances")
    )
    if not hasattr(lists, "tocsr"):
        return False
    lengths, n_neighbors = np.diff(lists.tocsr().indptr), entry.get("params", {}).get("n_neighbors")
    if n_neighbors is None and key is not None:
        return False  # It need not be a kNN graph.
    # scanpy counts the cell itself, and leaves out a duplicate, whose distance is 0.
    full = lengths.max() if n_neighbors is None else np.min(n_neighbors) - 1
    return bool(np.mean(lengths < full) > _SHORT_LISTS)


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
