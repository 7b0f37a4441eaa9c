"""A stored hierarchy, as users see it."""

import contextlib
import json
import os
import weakref
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, Unpack, overload

import numpy as np

from rsdask.inputs.options import ReadOptions
from rsdask.keywords import (
    AssignKeywords,
    CutKeywords,
    CutTableKeywords,
    ExportKeywords,
    QueryKeywords,
    ReadKeywords,
    TableKeywords,
    UpdateKeywords,
)
from rsdask.notebooks import cut_by_keyword, displayed, index_of
from rsdask.options import Resources, Shape, split_keywords
from rsdask.runtime.opening import one_cluster
from rsdask.store.folder import Folder
from rsdask.store.memory import MemoryFolder
from rsdask.store.run import Run
from rsdask.tree import stored, walking
from rsdask.tree.describing.request import Describe, Request
from rsdask.tree.overview import as_html, describe, overview, suggested_cuts
from rsdask.tree.stored import Cut, Tree
from rsdask.tree.workers import open_labels, reachable

if TYPE_CHECKING:
    import pyarrow as pa
    from scipy import sparse

    from rsdask.tree.describing.showing import Shown

# Naming reads all labels and a sample of the rows, which is too slow for a larger tree's display in a notebook.
_MOST_ROWS_NAMED_UNASKED = 2_000_000


class Hierarchy:
    """The result of `rsdask.cluster` or `rsdask.open`. It reads its store on demand.

    A cut is chosen by `level` (1 is the finest) or by `n_clusters` (1 to `n_rows`); with neither, it is the
    suggested cut. Clusters are numbered from 0 by their first row, until an update. Rows are numbered from 0 by their
    place in the input, counting those that `missing="drop"` left out.
    """

    _clustered: "weakref.ref[Any] | None" = None
    _index: Any = None
    _is_from_update = False

    def __init__(self, tree: Tree) -> None:
        self._opened = tree

    @property
    def _run(self) -> Run:
        return self._opened.run

    def _tree(self) -> Tree:
        self._opened = self._opened.refreshed()
        return self._opened

    def _made_from(self, data: Any) -> "Hierarchy":
        """An object's other columns can describe the clusters, for as long as the caller keeps it."""
        with contextlib.suppress(TypeError):
            self._clustered = None if isinstance(data, os.PathLike) else weakref.ref(data)
        # A frame of edges, or one that was transposed, has lines that are not the tree's rows.
        source = self._opened.source
        has_rows = ("n_edges" not in source or hasattr(data, "obs")) and source["reading"]["format"] != "transposed"
        index = index_of(data) if has_rows else None
        self._index = index if index is not None and len(index) == self._opened.names.n_input_rows else None
        return self

    def _request(self, describe: Describe, table: Any, options: Mapping[str, Any], with_input: bool = False) -> Request:
        request = Request.of(describe, table, self._clustered() if self._clustered else None, with_input, **options)
        return replace(request, resources=reachable(self._opened, request.resources))

    def _resources(self, options: Mapping[str, Any]) -> Resources:
        return reachable(self._opened, *split_keywords(options, Resources))

    @property
    def n_rows(self) -> int:
        """The rows that were clustered."""
        return self._opened.n_rows

    @property
    def n_clusters(self) -> list[int]:
        """The number of clusters at each level, level 1 first."""
        return list(self._opened.counts)

    @property
    def suggested_clusters(self) -> int | None:
        """The number of clusters in the suggested cut; None while the run is unfinished."""
        return self._opened.suggested

    @property
    def suggested_cuts(self) -> list[int]:
        """Up to five numbers of clusters, at different scales and best first. The first is `suggested_clusters`."""
        return suggested_cuts(self._tree().run.record())

    @property
    def complete(self) -> bool:
        """False if the run is unfinished. Its committed levels can be read all the same."""
        return self._opened.complete

    def info(self) -> dict[str, Any]:
        """What `rsdask info --json` prints."""
        return overview(self._tree().run)

    def _cut(self, level: Any, n_clusters: Any, shape: Shape, resources: Resources) -> Cut:
        from rsdask.tree.following import wanted_cut

        return wanted_cut(self._tree(), level, n_clusters, shape, resources)

    @overload
    def labels(
        self,
        *,
        level: int | None = None,
        n_clusters: int | None = None,
        strength: Literal[False] = False,
        **options: Unpack[CutKeywords],
    ) -> np.ndarray: ...

    @overload
    def labels(
        self,
        *,
        level: int | None = None,
        n_clusters: int | None = None,
        strength: Literal[True],
        **options: Unpack[CutKeywords],
    ) -> tuple[np.ndarray, np.ndarray]: ...

    @one_cluster()
    @cut_by_keyword
    def labels(
        self,
        *,
        level: int | None = None,
        n_clusters: int | None = None,
        strength: bool = False,
        **options: Unpack[CutKeywords],
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """Each input row's cluster; -1 for noise, and for a row dropped for missing values.

        strength : return (labels, strengths), with a figure from 0 to 1 for how firmly each row belongs.
        options : `polish`, `noise`, `min_size` and `max_size`, which reshape the clusters; and where to run, as for
            `rsdask.cluster`: `memory`, `workers`, and `client`, `scheduler` or `cluster`.
        """
        shape, others = Shape.split_from({**options, "strength": strength}, has_strength=True)
        cut = self._cut(level, n_clusters, shape, resources := self._resources(others))
        if strength:
            return cut.labels(), np.concatenate(list(map(cut.strength_at, cut.tree.position_ranges())))
        with open_labels([cut], resources, more_bytes=cut.dtype.itemsize * cut.tree.n_rows) as (_, [labels]):
            return cut.labels(labels)

    def ids(self, rows: Any = None) -> np.ndarray:
        """The ids of the given rows, or of all, in the input's type. If the input had no ids, the row numbers."""
        tree = self._tree()
        if rows is None:
            return np.array(tree.ids(0, tree.names.n_input_rows).to_numpy(zero_copy_only=False))
        return np.array(tree.ids_of(walking.checked_positions(tree, rows)).to_numpy(zero_copy_only=False))

    def linkage(self) -> np.ndarray:
        """SciPy's linkage matrix: float64, shape (n_rows - 1, 4). Its leaves are the clustered rows, in order."""
        from rsdask.tree.merges import merge_matrix

        return merge_matrix(self._tree())

    def leaf_order(self) -> np.ndarray:
        """The clustered rows in the dendrogram's order, in which every cluster of every cut is contiguous."""
        from rsdask.tree.merges import leaf_order

        return leaf_order(self._tree())

    def neighbours(self, **options: Unpack[QueryKeywords]) -> "sparse.csr_matrix":
        """The neighbour graph of a `graph` run: row i holds the distances to its nearest other rows, nearest first.

        They are in the metric's own unit, and copies are at an explicit 0. A network gives its own weighted edges.
        options : `memory`.
        """
        from rsdask.tree.graph import neighbour_matrix

        return neighbour_matrix(self._tree(), self._resources(options))

    def dedupe(
        self,
        within: float | None = None,
        *,
        similarity: float | None = None,
        keep_by: str | None = None,
        with_input: bool = False,
        table: Any = None,
        **options: Unpack[TableKeywords],
    ) -> "pa.Table":
        """An Arrow table of id, group, keep and kept_id. Its schema's metadata holds the sampled "recall", as JSON.

        Each dropped row lies within the distance of the kept row that it names, and no two kept rows do.

        within : in the metric's own unit; 1 - cos under cosine. similarity : 1 less that, such as 0.95.
        keep_by : the column whose largest value stays, or with "COLUMN:min" its smallest; by default the first row.
        with_input : return the kept rows themselves, with all their columns.
        table, options : as for `cluster_table`.
        """
        from rsdask.tree.duplicates import asked_distance, find_duplicates
        from rsdask.tree.exports.curated import duplicates_answer
        from rsdask.tree.exports.joining import answer_table

        tree, request = self._tree(), self._request(keep_by, table, options, with_input)
        found = find_duplicates(tree, asked_distance(tree.options["metric"], within, similarity), request)
        table = answer_table(tree, request, answer := duplicates_answer(tree, found, with_input), with_input)
        table = table.replace_schema_metadata({"recall": json.dumps(found.recall)})
        return displayed(table, self._index, answer.positions)

    @cut_by_keyword
    def sample(
        self,
        rows: int,
        *,
        level: int | None = None,
        n_clusters: int | None = None,
        seed: int = 0,
        among: Any = None,
        with_input: bool = False,
        table: Any = None,
        **options: Unpack[TableKeywords],
    ) -> "pa.Table":
        """An Arrow table of id, cluster and row, for so many distinct rows spread evenly over the data.

        Given a cut, each of its clusters gets an equal share.

        among : a table or file of the ids to draw from; of the result of `dedupe`, the kept ones.
        with_input : return the rows themselves, with all their columns. table, options : as for `cluster_table`.
        """
        from rsdask.tree.exports.curated import Drawing
        from rsdask.tree.exports.joining import answer_table

        tree, request = self._tree(), self._request(None, table, options, with_input)
        answer = Drawing(tree, level, n_clusters, seed, request.resources, among).sample(rows)
        table = answer_table(tree, request, answer, with_input)
        table = table if with_input else table.append_column("row", stored.from_numpy(np.asarray(answer.positions)))
        return displayed(table, self._index, answer.positions)

    @cut_by_keyword
    def split(
        self,
        test: float = 0.1,
        *,
        level: int | None = None,
        n_clusters: int | None = None,
        within: float | None = None,
        similarity: float | None = None,
        seed: int = 0,
        among: Any = None,
        with_input: bool = False,
        table: Any = None,
        **options: Unpack[TableKeywords],
    ) -> "pa.Table":
        """An Arrow table of id, cluster and split, which is "test" for this share of each cluster and else "train".

        within, similarity : as for `dedupe`; such rows stay on one side. The others are as for `sample`.
        """
        from rsdask.tree.exports.curated import Drawing
        from rsdask.tree.exports.joining import answer_table

        tree, request = self._tree(), self._request(None, table, options, with_input)
        answer = Drawing(tree, level, n_clusters, seed, request.resources, among).split(test, within, similarity)
        return displayed(answer_table(tree, request, answer, with_input), self._index, answer.positions)

    @cut_by_keyword
    def sizes(
        self, *, level: int | None = None, n_clusters: int | None = None, **options: Unpack[CutKeywords]
    ) -> np.ndarray:
        """The number of rows in each cluster, or the sum of their weights. options : as for `labels`."""
        shape, others = Shape.split_from(options)
        cut = self._cut(level, n_clusters, shape, self._resources(others))
        return cut.by_number(cut.sizes(), 0)

    @one_cluster()
    @cut_by_keyword
    def representatives(
        self, *, level: int | None = None, n_clusters: int | None = None, **options: Unpack[CutKeywords]
    ) -> np.ndarray:
        """For each cluster, the number of the member row that is nearest its centroid.

        options : as for `labels`.
        """
        from rsdask.tree.summaries import summarise

        shape, others = Shape.split_from(options)
        cut = self._cut(level, n_clusters, shape, resources := self._resources(others))
        return cut.by_number(summarise(cut, resources).representatives, -1)

    @one_cluster()
    @cut_by_keyword
    def cluster_table(
        self,
        *,
        level: int | None = None,
        n_clusters: int | None = None,
        describe: Describe = None,
        table: Any = None,
        **options: Unpack[CutTableKeywords],
    ) -> "pa.Table":
        """An Arrow table of cluster, size, representative (a row), representative_id and spread.

        With `describe`, or if the features have names, a name and the facts behind it follow.

        describe : columns of texts, categories or numbers to name the clusters by.
        table : a file, data frame or dict that holds them; by default the run's input.
        options : as for `labels`; and how to read the table, such as id_column="key".
        """
        import pyarrow as pa

        from rsdask.tree.exports.writing import cluster_batches

        shape, others = Shape.split_from(options)
        request = self._request(describe, table, others)
        batches = cluster_batches(self._cut(level, n_clusters, shape, request.resources), request)
        return displayed(pa.concat_tables(batches))

    @overload
    def assign(
        self,
        data: Any,
        *,
        level: int | None = None,
        n_clusters: int | None = None,
        return_distance: Literal[False] = False,
        **options: Unpack[AssignKeywords],
    ) -> np.ndarray: ...

    @overload
    def assign(
        self,
        data: Any,
        *,
        level: int | None = None,
        n_clusters: int | None = None,
        return_distance: Literal[True],
        **options: Unpack[AssignKeywords],
    ) -> tuple[np.ndarray, np.ndarray]: ...

    @one_cluster()
    @cut_by_keyword
    def assign(
        self,
        data: Any,
        *,
        level: int | None = None,
        n_clusters: int | None = None,
        return_distance: bool = False,
        **options: Unpack[AssignKeywords],
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """Give each new row the cluster of its nearest stored row.

        data : whatever `rsdask.cluster` takes. It gets the stored run's columns, medians and scaling.
        return_distance : return (labels, distances), with each row's distance to that stored row.
        options : how to read `data`, such as missing="drop"; `search` ("auto" or "exact"), `effort`; those of
            `labels`; and `metric`, for a reopened store that was clustered under a function.
        """
        from rsdask.tree.assigning.labelling import Assignment, assign_batches

        shape, others = Shape.split_from(options)
        assignment = Assignment.of(self._tree(), others)
        batches = assign_batches(self._cut(level, n_clusters, shape, assignment.resources), data, assignment)
        labels, distances = map(np.concatenate, zip(*((one.labels, one.distances) for one in batches), strict=True))
        return (labels, distances) if return_distance else labels

    @one_cluster()
    @cut_by_keyword
    def nearest(
        self,
        data: Any,
        *,
        level: int | None = None,
        n_clusters: int | None = None,
        with_input: bool = False,
        **options: Unpack[AssignKeywords],
    ) -> "pa.Table":
        """As `assign`, but an Arrow table of id, cluster, distance and nearest_id, which names the stored row.

        with_input : put them beside the columns of `data`.
        """
        from rsdask.tree.assigning.labelling import Assignment, assign_batches, new_rows_request
        from rsdask.tree.exports.joining import Answer, answer_table

        (shape, others), tree = Shape.split_from(options), self._tree()
        assignment = Assignment.of(tree, others)
        batches = assign_batches(self._cut(level, n_clusters, shape, assignment.resources), data, assignment)
        answer = Answer((batch.table(tree) for batch in batches), of_new_rows=True)
        table = answer_table(tree, new_rows_request(tree, data, assignment), answer, with_input)
        return displayed(table, None if options.get("transpose") else index_of(data))

    def index(self, **options: Unpack[QueryKeywords]) -> dict[str, Any]:
        """Save an index in the store, through which `assign` reads only a little for each new row.

        Returns what `info()["index"]` then holds, with the sampled recall of each effort.
        options : as for `labels`.
        """
        from rsdask.tree.indexing import build_index

        return build_index(self._tree(), self._resources(options))

    @one_cluster()
    def update(
        self,
        rows: Any = None,
        delete: Any = None,
        *,
        rebuild: bool = False,
        n_clusters: int | None = None,
        describe: Describe = None,
        table: Any = None,
        **options: Unpack[UpdateKeywords],
    ) -> "Hierarchy":
        """Add, replace and delete rows, and return the new version. In a store, it takes this one's place.

        The clusters of the suggested cut keep their numbers and names. The rows that stay come first, then the new.

        rows : whatever `rsdask.cluster` takes. One whose id is known replaces the stored row.
        delete : ids, or a table or file of them; without ids, row numbers.
        rebuild : search and cluster all rows anew. n_clusters : follow this cut from now on.
        describe, table : as for `cluster_table`. Such a name is kept until its cluster changes.
        options : how to read `rows`; their `sample_weight` or `weight_column`; and where to run. A reopened tree
            without ids needs `again=True` to take the very update that made it once more.
        """
        from rsdask.updates.updating import Change, update_tree

        tree = self._tree()
        change = Change.of(tree, rows, delete, rebuild, n_clusters, describe, table, options)
        result = Hierarchy(update_tree(tree, replace(change, has_seen_last=self._is_from_update)))
        result._is_from_update = True
        return result

    @property
    def changes(self) -> dict[str, Any] | None:
        """The clusters that the last update bore, grew, split, merged and ended; None before any update."""
        return self._tree().changes

    def name(self, names: Any, n_clusters: int | None = None) -> None:
        """Give clusters of the suggested cut names of your own, which the store and its updates keep.

        names : a dict from number to name, or a table with the columns cluster and name. "" takes a name away.
        n_clusters : name this cut, which is then the one that updates follow.
        """
        from rsdask.tree.following import give_names

        give_names(self._tree(), names, n_clusters)
        self._tree()

    def parent(self, cluster: int, level: int) -> int | None:
        """The cluster of the next level that holds this one; None for the root."""
        return walking.parent_of(self._tree(), cluster, level)

    def children(self, cluster: int, level: int) -> np.ndarray:
        """The clusters of the level below that this one holds; at level 1, its rows."""
        return walking.children_of(self._tree(), cluster, level)

    @cut_by_keyword
    def members(self, cluster: int, *, level: int | None = None, n_clusters: int | None = None) -> np.ndarray:
        """The rows of a cluster, ascending."""
        return walking.members_of(self._tree().cut(level, n_clusters), cluster)

    def path(self, row: int) -> list[int]:
        """A row's cluster at each level, level 1 first."""
        return walking.path_of(self._tree(), row)

    def scores(self, known: Any, column: str | None = None, **options: Unpack[ReadKeywords]) -> list[dict[str, Any]]:
        """For each level and the suggested cut: level, n_clusters, rand, ari, ami and suggested.

        known : a label for each input row (None or NaN if unknown), or the path of a file of labels.
        column, options : the file's column of labels, and how to read the file.
        """
        from rsdask.tree.scores import score_levels

        return score_levels(self._tree(), known, column, *split_keywords(options, ReadOptions))

    @one_cluster()
    def export(
        self,
        path: str | os.PathLike[str] | None,
        what: str = "labels",
        level: int | None = None,
        n_clusters: int | None = None,
        *,
        exact_ids: bool = False,
        overwrite: bool = False,
        with_input: bool = False,
        partition_by: str | None = None,
        describe: Describe = None,
        table: Any = None,
        **options: Unpack[ExportKeywords],
    ) -> None:
        """Write a file, whole or not at all; with None as the path, write to standard output.

        A table's path that ends in / is a folder, which gets Parquet parts.

        what : the tables "labels", "levels", "clusters" or "vectors", in the format of the path's suffix; or the tree
            as "newick" or "json", down to the rows unless a cut is given.
        exact_ids : in CSV, put no ' before an id that begins like a spreadsheet formula.
        overwrite : replace a file that rsdask did not write.
        with_input : write the labels beside the input's own rows. partition_by : "cluster" gives each a folder.
        describe, table, options : as for `cluster_table`. With `describe`, each export carries the clusters' names.
        """
        from rsdask.tree.exports.target import Destination
        from rsdask.tree.exports.writing import export

        shape, others = Shape.split_from(options, what == "labels")
        output = Destination(path, exact_ids, overwrite, with_input=with_input, partition_by=partition_by)
        request = self._request(describe, table, others, output.has_input)
        export(self._tree(), output, what, level, n_clusters, request, shape)

    def show(
        self,
        row_id: str | int | None = None,
        level: int | None = None,
        n_clusters: int | None = None,
        *,
        describe: Describe = None,
        table: Any = None,
        **options: Unpack[TableKeywords],
    ) -> "Shown":
        """The named top of the tree, or the path and neighbours of the row with this id. Print it, or display it.

        describe, table, options : as for `cluster_table`.
        """
        from rsdask.tree.describing.showing import show_row, show_tree

        tree, request = self._tree(), self._request(describe, table, options)
        if row_id is None:
            return show_tree(tree, request, level, n_clusters)
        return show_row(tree, request, row_id, level, n_clusters)

    def __getstate__(self) -> dict[str, Any]:
        """Plain data that names no class of rsdask's, so that any of them may move."""
        tree = self._opened
        return {
            "run": tree.run.folder.location if tree.memory is None else tree.run.folder.name,
            "files": None if tree.memory is None else tree.memory.contents(),
            "input": tree.source,
            "n_clusters": tree.counts,
            "suggested_clusters": tree.suggested,
            "complete": tree.complete,
            "metric": tree.function,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Reads no store, so that a fitted model loads even where its store is not."""
        folder, memory = Folder(state["run"]), None
        if state["files"] is not None:
            # A tree in memory is pickled with its files, which come back at a new address.
            memory = MemoryFolder(state["files"])
            folder = memory.folder / folder.name
        self._opened = Tree(
            run=Run(folder),
            source=state["input"],
            counts=state["n_clusters"],
            suggested=state["suggested_clusters"],
            complete=state["complete"],
            function=state["metric"],
            memory=memory,
        )

    def __repr__(self) -> str:
        return f"<Hierarchy: {describe(self._opened)}>"

    def _repr_html_(self) -> str:
        tree = self._tree()
        is_named = tree.complete and tree.n_rows <= _MOST_ROWS_NAMED_UNASKED
        return as_html(tree) + (self.show()._repr_html_() if is_named else "")
