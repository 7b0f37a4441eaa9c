"""Names and facts for any clusters of a tree."""

import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from rsdask.errors import InputError
from rsdask.inputs.annotations import open_genes
from rsdask.inputs.arrays.reader import ArrayReader
from rsdask.inputs.arrow_arrays import strings
from rsdask.inputs.options import ReadOptions
from rsdask.spaces.queries import Limits
from rsdask.store.arrays import row_ranges
from rsdask.tree.describing.columns import Column, own_input, read_columns
from rsdask.tree.describing.describers import Categories, Describer, Keywords, Markers, Numbers, one_line
from rsdask.tree.describing.outline import Outline
from rsdask.tree.describing.request import Request
from rsdask.tree.describing.sample import OutlineSample, Stretch, spread_quotas
from rsdask.tree.overview import suggested_cuts
from rsdask.tree.stored import Cut, Tree, from_numpy

log = logging.getLogger(__name__)

MOST_ROWS = 50_000
_ROW_BYTES = 1_280
# The leaves of a sampled tree; each gives a row at least.
_ROWS_A_LEAF = 5
# A finer cut than the sample gives this many rows a cluster is described in several passes.
_ROWS_A_CLUSTER = 20
_LEAF_BYTES = 200
# Naming a finer cut takes many passes, so it is done only when asked for.
_MOST_UNASKED = 50_000
_UNNAMED = re.compile(r"(column )?\d+|.*\[\d+\]")


class Description:
    """Describes the clusters that a sample covers."""

    def __init__(self, sample: OutlineSample, request: Request) -> None:
        self.sample, self._request = sample, request
        self.columns = read_columns(sample, request)

    @classmethod
    def of(cls, tree: Tree, request: Request, finest: int = 1) -> "Description":
        """Of a whole tree, down to `finest` clusters at least. The sample is the same for every command."""
        tree.require_complete("naming its clusters")
        n_leaves = tree.n_rows if tree.n_rows <= MOST_ROWS else max(finest, MOST_ROWS // _ROWS_A_LEAF)
        outline, work_bytes = _outline(tree.cut(n_clusters=n_leaves), request)
        return cls(OutlineSample.draw(outline, spread_quotas(outline, MOST_ROWS), work_bytes), request)

    @cached_property
    def describers(self) -> list[Describer]:
        return [_describer(column, self.sample) for column in self.columns if column.kind != "image"]

    @cached_property
    def markers(self) -> Markers | None:
        tree = self.sample.tree
        try:
            if len(named := named_features(tree)):
                return Markers(tree.source["reading"]["columns"], named, self.sample.coordinates, self.sample)
            return self._genes()
        except InputError as error:
            log.warning("%s Meanwhile no features are named.", error)
            return None

    def _genes(self) -> Markers | None:
        """Cells are clustered by their principal components or their graph, and known by their genes."""
        sample, tree = self.sample, self.sample.tree
        if (matrix := open_genes(own_input(tree, self._request)) if _has_genes(tree, self._request) else None) is None:
            return None
        order = np.argsort(sample.positions)
        positions = sample.positions[order]
        changed = InputError(f"The cells of {matrix.name} are not those that were clustered.")
        if matrix.rows.shape[0] != tree.names.n_input_rows:
            raise changed

        def blocks() -> Iterator[tuple[np.ndarray, Any]]:
            start = 0
            for block in ArrayReader(matrix, ReadOptions()).blocks(sample.most_values):
                some = slice(*np.searchsorted(positions, [start, start + block.values.shape[0]]))
                places, here = order[some], positions[some] - start
                start += block.values.shape[0]
                if len(here):
                    found = block.ids.take(from_numpy(here)).to_pylist() if block.ids is not None else None
                    if tree.source["reading"]["format"] == "AnnData" and found != [sample.ids[at] for at in places]:
                        raise changed
                    yield places, block.values[here]

        return Markers(matrix.columns or [], np.arange(matrix.rows.shape[1]), blocks, sample)

    @cached_property
    def _kept(self) -> dict[tuple[int, ...], str]:
        tree, outline = self.sample.tree, self.sample.outline
        if not (tree.lineage and outline.cut.by_node is None and tree.lineage.n_clusters <= outline.n_leaves):
            return {}
        spans, names = self.sample.spans(outline.clusters(tree.lineage.n_clusters)), tree.cut().kept_names
        return {spans[at][:2]: name for at, name in names(self._request.described).items()}

    def name(self, span: Stretch) -> str:
        """The one that the store keeps for the cluster, if any."""
        return self._kept.get(span[:2]) or self.own_name(span)

    def own_name(self, span: Stretch) -> str:
        """From the first column that has something to say. If that fits the parent too, the next adds what differs."""
        parts: list[str] = []
        for describer in self._in_turn():
            label = describer.label(span)
            if label.parts and not parts:
                parts = label.parts
                if label.tells_apart:
                    break
            elif label.parts and label.tells_apart:
                return f"{', '.join(parts)} · {label.parts[0]}"
        if parts or span == span.family:
            return ", ".join(parts) or f"all {self.sample.tree.row_noun}s"
        if not self._request.by_ids:
            return ""
        central = [one_line(self.sample.ids[place], 40) for place in self.sample.central(span, 2)]
        nouns = "" if self.sample.tree.names.has_ids else f"{self.sample.tree.row_noun}{'s' * (len(central) > 1)} "
        return "around " * (span.size > 2) + nouns + " and ".join(central)

    def _in_turn(self) -> Iterator[Describer]:
        yield from self.describers
        if self.markers is not None:
            yield self.markers

    def cells(self, span: Stretch) -> dict[str, str | float]:
        """A cluster's line of the cluster table."""
        cells: dict[str, str | float] = {"name": self.own_name(span)}
        for describer in self.describers or self._in_turn():
            cells |= describer.facts(span)
        return cells


def shown_clusters(tree: Tree, level: int | None, n_clusters: int | None, most_unasked: int) -> int:
    """The cut that a view opens at: the one asked for, or else the best suggested one that is not too fine."""
    tree.require_complete("naming its clusters")
    if level is None and n_clusters is None:
        return next(count for count in [*suggested_cuts(tree.run.record()), *tree.counts] if count <= most_unasked)
    if (count := tree.cut(level, n_clusters).n_clusters) > MOST_ROWS:
        raise InputError(
            f"At most {MOST_ROWS:,} clusters can be shown, not {count:,}.",
            "Choose a coarser cut; `rsdask clusters` lists any.",
        )
    return count


def _outline(cut: Cut, request: Request) -> tuple[Outline, int]:
    held = cut.held_bytes + _LEAF_BYTES * cut.n_clusters
    work_bytes = Limits.of(request.resources, held).work_bytes
    return Outline.of(cut) if cut.by_node is None else Outline.flat(cut), work_bytes


def _describer(column: Column, sample: OutlineSample) -> Describer:
    if column.kind == "number":
        return Numbers(column.name, column.numbers, sample)
    return (Keywords if column.kind == "text" else Categories)(column.name, column.cells, sample)


def named_features(tree: Tree) -> np.ndarray:
    """Those with a name of their own, unlike the entries of an embedding."""
    names = tree.source["reading"].get("columns") or []
    if not names or not len(names) == tree.source["n_features"] == tree.space().options.n_coordinates(len(names)):
        return np.empty(0, np.int64)
    return np.flatnonzero([_UNNAMED.fullmatch(name) is None for name in names])


def _has_genes(tree: Tree, request: Request) -> bool:
    return tree.source["reading"]["format"] == "AnnData" or hasattr(request.clustered, "obsm")


def described_columns(cut: Cut, request: Request) -> dict[str, pa.Array]:
    """What the cluster table gains: names and facts if they were asked for, or if there are names to give."""
    return _made_columns(cut, request) or _with_kept_names({}, cut, request)


def automatic_names(cut: Cut, request: Request) -> list[str]:
    """To be kept in the store, and so without ids, which must go when their rows do. Empty if there are none."""
    columns = _made_columns(replace(cut, numbers=None), replace(request, by_ids=False))
    return columns["name"].to_pylist() if columns else []


def _with_kept_names(table: dict[str, pa.Array], cut: Cut, request: Request) -> dict[str, pa.Array]:
    if not (kept := cut.kept_names(request.described)):
        return table
    made = table["name"].to_pylist() if table else [""] * cut.n_clusters
    return table | {"name": strings([kept.get(*one) for one in enumerate(made)]).cast(pa.large_string())}


def _made_columns(cut: Cut, request: Request) -> dict[str, pa.Array]:
    if request.columns:
        return describe_cuts([cut], request)[0]
    has_texts = cut.tree.source["reading"].get("text")
    if not cut.tree.complete or not (has_texts or len(named_features(cut.tree)) or _has_genes(cut.tree, request)):
        return {}
    if cut.n_clusters > _MOST_UNASKED:
        log.info("More than %s clusters are named only with --describe", f"{_MOST_UNASKED:,}")
        return {}
    try:
        return describe_cuts([cut], request)[0]
    except InputError as error:  # too little memory for names must not cost the rest of the table
        log.warning("The clusters are not named. %s", error)
        return {}


def describe_cuts(cuts: list[Cut], request: Request, facts: bool = True) -> list[dict[str, pa.Array]]:
    """For each cut, the column "name" and those of the facts, with an entry for each cluster."""
    tree, whole, tables = cuts[0].tree, None, []
    tree.require_complete("naming its clusters")
    for cut in cuts:
        if not cut.n_clusters:
            tables.append({"name": strings([]).cast(pa.large_string())})
        elif cut.by_node is None and min(tree.n_rows, cut.n_clusters * _ROWS_A_CLUSTER) <= MOST_ROWS:
            whole = whole or Description.of(tree, request)
            tables.append(_table(whole, whole.sample.outline.clusters(cut.n_clusters), facts))
        else:
            tables.append(_in_passes(cut, request, facts))
    return [_with_kept_names(table, cut, request) for table, cut in zip(tables, cuts, strict=True)]


def _table(description: Description, nodes: np.ndarray, facts: bool) -> dict[str, pa.Array]:
    spans = description.sample.spans(nodes)
    lines = [description.cells(span) if facts else {"name": description.own_name(span)} for span in spans]
    columns: dict[str, list[Any]] = {key: [line[key] for line in lines] for key in lines[0]}
    return {
        key: strings(cells).cast(pa.large_string()) if isinstance(cells[0], str) else from_numpy(np.array(cells))
        for key, cells in columns.items()
    }


def _in_passes(cut: Cut, request: Request, facts: bool) -> dict[str, pa.Array]:
    """Each pass samples a stretch of clusters well, and the others thinly, to compare with."""
    outline, work_bytes = _outline(cut, request)
    sizes, most_rows = outline.leaf_rows, min(4 * MOST_ROWS, work_bytes // _ROW_BYTES)
    # Few enough rows are all taken, and few enough clusters share one pass.
    step, tables = most_rows * 4 // 5, []
    quotas = sizes if sizes.sum() <= step else np.minimum(sizes, max(_ROWS_A_CLUSTER, step // len(sizes)))
    ends = np.cumsum(quotas)
    for first, last in row_ranges(int(ends[-1]), step):
        some = slice(*np.searchsorted(ends, [first, last], side="right"))
        taken = sizes * min(1.0, max(most_rows / 5 / cut.tree.n_rows, 2**-16))
        taken[some] = np.maximum(quotas[some], np.ceil(taken[some]))
        tables.append(
            _table(Description(OutlineSample.draw(outline, taken, work_bytes), request), outline.leaves[some], facts)
        )
    order = from_numpy(outline.starts[: cut.n_clusters])
    return {key: pa.concat_arrays([table[key] for table in tables]).take(order) for key in tables[0]}
