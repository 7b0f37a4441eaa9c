"""A stored tree and its cuts. Plain NumPy, so that reading labels compiles nothing."""

import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from rsdask.core.cuts import cut_level
from rsdask.core.level import Level, id_dtype
from rsdask.errors import InputError, RsdaskError, StoreDamagedError
from rsdask.options import whole_number
from rsdask.store.arrays import Array, row_ranges
from rsdask.store.documents import METADATA, Record, damaged
from rsdask.store.lineage import Lineage
from rsdask.store.memory import MemoryFolder
from rsdask.store.records import InputRecord
from rsdask.store.rownames import Positions, RowNames
from rsdask.store.run import INPUT, Run, level_part
from rsdask.store.verify import level_fault
from rsdask.store.weights import Weights
from rsdask.tree.labels import UNLABELLED, Labels

if TYPE_CHECKING:
    import pyarrow as pa
    from scipy import sparse

    from rsdask.runtime.session import Session
    from rsdask.spaces.queries import DistanceQueries, Queries, RowQueries

log = logging.getLogger(__name__)

BATCH_ROWS = 2**20
_LOADED_NODE_BYTES = 48
_RESUME = "Run its `rsdask run` command again to finish it, or wait for the run that is writing it."


@dataclass(frozen=True)
class Tree:
    """A run as it was when opened. "Rows" count the clustered rows; "positions" count dropped input rows too.

    source : the input's record. counts : the clusters of each committed level.
    function : the metric, if it is a function; a store holds only its name.
    memory : keeps the files of a run in memory alive.
    """

    run: Run
    source: InputRecord
    counts: list[int]
    suggested: int | None
    complete: bool
    function: Callable[..., float] | None = None
    memory: MemoryFolder | None = None
    _checked: set[int] = field(default_factory=set, compare=False)

    @classmethod
    def of(cls, run: Run, function: Callable[..., float] | None = None, memory: MemoryFolder | None = None) -> "Tree":
        record = run.record()
        counts = record["n_clusters"] if record["complete"] else None
        counts = counts or [run.level_record(at + 1)["n_clusters"] for at in range(run.n_levels())]
        source, suggested = run.input_record(), record.get("suggested_clusters")
        return cls(run, source, counts, suggested, record["complete"], function, memory)

    def refreshed(self) -> "Tree":
        """The same tree as the store holds it now. Another tree at the same path must not pass for it."""
        if self.run.folder.has(METADATA) or self.run.has_part(INPUT):
            now = Tree.of(Run(self.run.folder), self.function, self.memory)
            if now.source["job"] == self.source["job"] and now.counts[: len(self.counts)] == self.counts:
                return now
        raise RsdaskError(f"The tree in {self.store} was replaced or deleted after it was opened.", "Open it again.")

    @property
    def store(self) -> str:
        return str(self.run.folder).rpartition("/")[0]

    @property
    def n_rows(self) -> int:
        return int(self.source["n_rows"])

    @property
    def options(self) -> Record:
        return dict(self.source["job"]["options"])

    def space(self) -> "Queries":
        """Imported on use, since it brings the kernels."""
        from rsdask.spaces.opening import space_of

        return space_of(self.run, self.function)

    def distance_space(self) -> "DistanceQueries":
        """Of any tree but a network's."""
        return cast("DistanceQueries", self.space())

    def row_space(self) -> "RowQueries":
        """Of a tree whose input has features."""
        return cast("RowQueries", self.space())

    def network(self) -> "sparse.csr_array | None":
        """The weighted edges, if the input was a network."""
        if "n_edges" not in self.source:
            return None
        from rsdask.spaces.network.queries import load_network

        return load_network(self.run.part(INPUT))

    @property
    def taken_width(self) -> float:
        """The memory of a taken row, in values. A sparse entry has an index too."""
        source = self.source
        return 1.5 * source["n_entries"] / self.n_rows if "n_entries" in source else source["n_features"] or 1

    @property
    def row_noun(self) -> str:
        return "node" if self.options.get("network") else "row"

    @cached_property
    def names(self) -> RowNames:
        return RowNames(self.run.part(INPUT), self.source)

    @cached_property
    def weights(self) -> Weights:
        return Weights.of(self.run)

    @cached_property
    def dropped(self) -> np.ndarray:
        return self.names.dropped()

    @cached_property
    def lineage(self) -> Lineage | None:
        return Lineage.of(self.run)

    @property
    def changes(self) -> Record | None:
        return self.lineage.changes if self.lineage else None

    def for_new_rows(self, keywords: Mapping[str, Any]) -> dict[str, Any]:
        """Rows like those that the run dropped are dropped again, unless the caller says otherwise."""
        return {"missing": "drop" if self.names.n_dropped else "error", **keywords}

    def require_complete(self, purpose: str) -> None:
        if not self.complete:
            raise InputError(f"{self.store} is unfinished, and {purpose} needs the whole tree.", _RESUME)

    def n_nodes(self, number: int) -> int:
        return self.n_rows if number == 1 else self.counts[number - 2]

    def node_sizes(self, number: int, among: np.ndarray | None = None) -> list[np.ndarray]:
        """The rows in each node of the levels from 1 to `number`. among : what each counts for, or a mask."""
        among = np.broadcast_to(np.int64(1), self.n_rows) if among is None else among
        sizes = [among.astype(np.result_type(among, np.int64), copy=False)]
        for below in range(1, number):
            totals, parent = np.zeros(self.counts[below - 1], sizes[0].dtype), self.parent(below)
            for start, stop in parent.spans():
                np.add.at(totals, parent.read(start, stop), sizes[-1][start:stop])
            sizes.append(totals)
        return sizes

    def level_number(self, level: Any) -> int:
        number = whole_number("The level", level, 1)
        if number > len(self.counts):
            self.require_complete(f"level {number}")
            raise InputError(f"There is no level {number}; choose one from 1 to {len(self.counts)}.")
        return number

    def parent(self, number: int, session: "Session | None" = None) -> Array:
        """A level's "parent" array, read through once first, so that damage is met before any label is given out.

        session : whose tasks are to do that reading.
        """
        parent = self.run.array(level_part(number), "parent")
        if number in self._checked:
            return parent
        highest, in_order, tasks = -1, True, [(parent, chunk) for chunk in range(parent.n_chunks)]
        numberings = session.compute("check", _stored_numbering, tasks) if session else map(_numbering, parent.chunks())
        for presumed, own_highest in numberings:
            highest, in_order = max(highest, own_highest), in_order and presumed <= highest
        if not in_order or (len(parent), highest + 1) != (self.n_nodes(number), self.counts[number - 1]):
            raise self._misfit(number, "its clusters are not those of its record, numbered by first node")
        self._checked.add(number)
        return parent

    def level(self, number: int) -> Level:
        level = self.run.level(number)
        if fault := level_fault(level, self.n_nodes(number), self.counts[number - 1]):
            raise self._misfit(number, fault)
        return level

    def levels(self, first: int) -> Iterator[Level]:
        """From this one up."""
        return map(self.level, range(first, len(self.counts) + 1))

    def _misfit(self, number: int, fault: str) -> StoreDamagedError:
        """In format 1, nothing else tells a sound chunk that lies in the wrong place."""
        return damaged(self.run.folder, level_part(number), f"does not fit this tree: {fault}")

    def cut(self, level: Any = None, n_clusters: Any = None) -> "Cut":
        """By level, by number of clusters or, with neither, the suggested one."""
        if level is not None and n_clusters is not None:
            raise InputError("Give a level or a number of clusters, not both.")
        if level is not None:
            number = self.level_number(level)
            count = self.counts[number - 1]
        else:
            count = self._count(n_clusters)
            number = next(at + 1 for at, found in enumerate(self.counts) if found <= count)
        if not self.complete:
            log.warning("%s is unfinished; this cut is among its committed levels", self.store)
        lineage = self.lineage
        # A level that merely has as many clusters keeps the numbers that `parent` and `children` go by.
        if lineage and lineage.tree_numbers and count == lineage.n_clusters and level in (None, lineage.cut["level"]):
            return Cut(self, number, count, numbers=np.array(lineage.tree_numbers))
        return Cut(self, number, count)

    def _count(self, n_clusters: Any) -> int:
        if n_clusters is None:
            self.require_complete("the suggested cut")
            if self.suggested is None:
                raise InputError(f"{self.store} has no suggested cut.", "Give a level or a number of clusters.")
            return self.suggested
        count = whole_number("The number of clusters", n_clusters, 1)
        if count > self.n_rows:
            raise InputError(
                f"There cannot be {count:,} clusters; choose from 1 to {self.n_rows:,}, the number of rows."
            )
        if not self.counts or count < self.counts[-1]:
            self.require_complete(f"a cut into {count:,}")
        return count

    def positions(self, rows: np.ndarray) -> np.ndarray:
        return self.names.positions(np.asarray(rows, np.int64))

    def position_ranges(self) -> list[Positions]:
        return list(self.names.ranges(BATCH_ROWS))

    def ids(self, start: int, stop: int) -> "pa.Array":
        """The ids at these positions, in their own type; the positions themselves if the input had none."""
        return self.names.typed(start, stop) if self.names.has_ids else from_numpy(np.arange(start, stop))

    def ids_of(self, positions: np.ndarray) -> "pa.Array":
        import pyarrow as pa

        positions = np.asarray(positions, np.int64)
        if not self.names.has_ids:
            return from_numpy(positions)
        order = np.argsort(positions, kind="stable")
        _, starts = np.unique(positions[order] // BATCH_ROWS, return_index=True)
        found = [self.ids(0, 0)]
        for wanted in np.split(positions[order], starts[1:]) if len(positions) else ():
            found.append(self.ids(int(wanted[0]), int(wanted[-1]) + 1).take(from_numpy(wanted - wanted[0])))
        return pa.concat_arrays(found).take(from_numpy(np.argsort(order)))


def from_numpy(values: np.ndarray) -> "pa.Array":
    """Numbers, with NaN as null. Through buffers: `pyarrow.array` imports pandas, which outlasts most queries."""
    import pyarrow as pa

    values = np.ascontiguousarray(values)
    missing = np.isnan(values) if values.dtype.kind == "f" else None
    validity = pa.py_buffer(np.packbits(~missing, bitorder="little")) if missing is not None and missing.any() else None
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [validity, pa.py_buffer(values)])


def _stored_numbering(parent: Array, chunk: int) -> tuple[int, int]:
    return _numbering(parent.read_chunk(chunk))


def _numbering(chunk: np.ndarray) -> tuple[int, int]:
    """The highest cluster that must come before this chunk, if clusters go by first node; and its own highest."""
    running = np.maximum.accumulate(chunk)
    leaps = running[np.diff(running, prepend=chunk.dtype.type(-1)) > 1]
    return 2**63 if chunk.min() < 0 else int(leaps.max(initial=0)) - 1, int(running[-1])


@dataclass(frozen=True)
class Cut:
    """`n_clusters` clusters, made by some or all of the merges of level `number`.

    by_node : if the cut was reshaped, so that its clusters need not be subtrees: the cluster of each node of level
        `number`, which is then the highest whose nodes stay whole. Noise is UNLABELLED.
    numbers : the clusters' lasting numbers, if this is the cut that the tree follows. Only what goes out to users is
        `numbered` by them; until then, clusters go by first row.
    reach : under `noise`, how far a new row may lie from its nearest row in each cluster, and still belong to it.
    strength : for each row, if it was asked for.
    """

    tree: Tree
    number: int
    n_clusters: int
    by_node: np.ndarray | None = None
    numbers: np.ndarray | None = None
    reach: np.ndarray | None = None
    strength: np.ndarray | None = None

    @property
    def is_level(self) -> bool:
        return self.by_node is None and self.n_clusters == self.tree.counts[self.number - 1]

    @property
    def weights(self) -> Weights:
        return self.tree.weights

    @property
    def dtype(self) -> np.dtype:
        return id_dtype(self.tree.n_rows)

    @property
    def loaded_bytes(self) -> int:
        """A cut between two levels needs the upper one whole."""
        if self.by_node is not None:
            return 2 * self.by_node.nbytes
        return 0 if self.is_level else _LOADED_NODE_BYTES * self.tree.n_nodes(self.number)

    @property
    def held_bytes(self) -> int:
        """The most memory that labelling takes in one process."""
        return 2 * self._narrow.itemsize * self.tree.counts[0] + self.loaded_bytes

    @property
    def _narrow(self) -> np.dtype:
        """The narrowest type for labels, since a table of them has an entry for each cluster of level 1."""
        return np.min_scalar_type(min(UNLABELLED, -self.n_clusters))

    def require_clusters(self) -> None:
        if not self.n_clusters:
            raise InputError(
                f"Every {self.tree.row_noun} is noise, so there is no cluster to describe.",
                "Lower --min-size, or leave out --noise.",
            )

    def only(self, clusters: np.ndarray) -> "Cut":
        """These clusters, numbered by their places. The other rows are UNLABELLED."""
        # The spare last entry is that of noise.
        table = np.full(self.n_clusters + 1, UNLABELLED, self.dtype)
        table[clusters] = np.arange(len(clusters))
        return Cut(self.tree, self.number, len(clusters), table[self.of_nodes()])

    def by_number(self, values: np.ndarray, fill: int) -> np.ndarray:
        """An entry for each cluster, at the place of its number. A number that is out of use gets `fill`."""
        if self.numbers is None:
            return values
        placed = np.full(self.numbers.max(initial=-1) + 1, fill, values.dtype)
        placed[self.numbers] = values
        return placed

    def kept_names(self, described: list[str]) -> dict[int, str]:
        """Those that the store holds, by the clusters' places."""
        lineage = self.tree.lineage
        if self.numbers is None or lineage is None:
            return {}
        names = lineage.shown_names(described)
        return {at: names[number] for at, number in enumerate(self.numbers.tolist()) if number in names}

    def of_nodes(self) -> np.ndarray:
        """The cluster of each node of level `number`."""
        if self.by_node is not None:
            return self.by_node
        if self.is_level:
            return self.tree.parent(self.number).read()
        return cut_level(self.tree.level(self.number), self.n_clusters)

    @cached_property
    def lookup(self) -> Labels:
        """Holds a label for each cluster of level 1, and reads the rows' own clusters as it goes."""
        first = (self.tree.parent(1),) if self.number > 1 or self.is_level else ()
        if self.number == 1 and self.is_level:
            return Labels(first, self.dtype, self.numbers, self.weights)
        table = self.of_nodes().astype(self._narrow, copy=False)
        for number in range(self.number - 1, 1, -1):
            table = np.concatenate([table[chunk] for chunk in self.tree.parent(number).chunks()])
        return Labels((*first, table), self.dtype, self.numbers, self.weights)

    def of_range(self, start: int, stop: int) -> np.ndarray:
        return self.lookup.of_range(start, stop)

    def of_rows(self, rows: np.ndarray) -> np.ndarray:
        return self.lookup.of_rows(rows)

    def labels(self, found: Labels | None = None) -> np.ndarray:
        """As users see them, for each input position. found : the rows' labels, if they were worked out elsewhere."""
        labels = np.empty(self.tree.names.n_input_rows, self.dtype)
        for span in self.tree.position_ranges():
            labels[span.start : span.stop] = (found or self.lookup).shown(span)
        return labels

    def sizes(self, weighed: bool = True) -> np.ndarray:
        """The weight of each cluster's rows, or else their number."""
        weights = self.weights if weighed else Weights(None, self.tree.n_rows)
        # UNLABELLED rows are counted in the spare last entry.
        sizes = np.zeros(self.n_clusters + 1, weights.dtype)
        for start, stop in row_ranges(self.tree.n_rows, BATCH_ROWS):
            np.add.at(sizes, self.of_range(start, stop), weights.read(start, stop))
        return sizes[:-1]

    def strength_at(self, span: Positions) -> np.ndarray:
        """0 for a row that was dropped for missing values."""
        assert self.strength is not None
        return span.with_gaps(self.strength[slice(*span.rows)], 0)
