"""One clustering inside a store: its input, its levels and its scratch space."""

import operator
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Unpack, cast

import numpy as np

from rsdask.core.level import Level
from rsdask.errors import StoreDamagedError
from rsdask.store.arrays import Array
from rsdask.store.documents import (
    METADATA,
    MISPLACED,
    Record,
    damaged,
    read_document,
    read_record,
    read_with_place,
    record_in,
    write_record,
)
from rsdask.store.folder import Folder
from rsdask.store.records import InputRecord, JobRecord, LevelRecord, RunRecord
from rsdask.store.rownames import RowNames

FORMAT_VERSION = 3
INPUT = "input"
NEIGHBOURS = "neighbours"


def level_part(number: int) -> str:
    return f"levels/{number}"


def part_faults(folder: Folder) -> Iterator[StoreDamagedError]:
    """One for each damaged file of a group of arrays, and of the groups in it."""
    try:
        document = read_document(folder)
        if document["node_type"] == "group":
            for name in record_in(document, folder).get("arrays", []):
                yield from part_faults(folder / name)
        else:
            yield from Array.described_by(folder, document).faults()
    except StoreDamagedError as error:
        yield error


def _claim(folder: Folder) -> tuple[Record, str] | None:
    """A group's or an array's metadata, and the place that it was written for. None if it is damaged."""
    try:
        return read_with_place(folder)
    except StoreDamagedError:
        return None


@dataclass(unsafe_hash=True)
class Run:
    """A run is made of parts ("input", "levels/1", ...). Each is a group of arrays, committed by its record.

    folder : where it lies. Reach its files through `part` and `scratch`, whose folders know their place.
    guard : called before each commit; raises if this process has lost the right to write.
    known_id : the `id`, from the first record that is read.
    """

    folder: Folder
    guard: Callable[[], None] = field(default=lambda: None, compare=False)
    known_id: str | None = field(default=None, compare=False)
    _job: JobRecord | None = field(default=None, compare=False, init=False, repr=False)

    @classmethod
    def create(cls, folder: Folder, guard: Callable[[], None]) -> "Run":
        run = cls(folder, guard, uuid.uuid4().hex)
        guard()
        write_record(run._top, {"complete": False, "format_version": FORMAT_VERSION})
        return run

    @property
    def id(self) -> str:
        """Drawn at random when the run starts, and kept when it is moved or copied. Empty in format 1."""
        if self.known_id is None:
            self._identify()
        return self.known_id or ""

    @property
    def format_version(self) -> int:
        return self.record().get("format_version", 2 if self.id else 1)

    @property
    def _top(self) -> Folder:
        return Folder(self.folder.location, self.id)

    def _identify(self) -> list[Record]:
        """Learn the id, though one record may be damaged or another run's. Returns the sound ones of the two."""
        claims = {name: claim for name in ("", f"/{INPUT}") if (claim := _claim(Folder(self.folder.location + name)))}
        ids = [place.partition("/")[0] for _, place in claims.values()]
        if len(set(ids)) > 1:
            arrays = (_claim(self.folder / INPUT / name) for name in (self.folder / INPUT).names() if "." not in name)
            ids += [place.partition("/")[0] for _, place in filter(None, arrays)]
        self.known_id = own = max(ids, key=ids.count, default="")
        placed = (document for name, (document, place) in claims.items() if place == (own and own + name))
        return [document["attributes"].get("rsdask", {}) for document in placed]

    @property
    def scratch(self) -> Folder:
        return self.part("scratch")

    def record(self) -> RunRecord:
        document, place = read_with_place(self.folder)
        record = record_in(document, self.folder)
        if self.known_id is None and "/" not in place:
            self.known_id = place
        if place != self.known_id or "complete" not in record:
            raise damaged(self.folder, METADATA, MISPLACED)
        return cast(RunRecord, record)

    def update(self, **entries: Unpack[RunRecord]) -> None:
        record = self.record()
        self.guard()
        write_record(self._top, {**record, **entries}, durably=record["complete"])

    def part(self, name: str) -> Folder:
        return self._top / name

    def has_part(self, name: str) -> bool:
        return (self.folder / name).has(METADATA)

    def part_record(self, name: str) -> Record:
        return read_record(self.part(name))

    def input_record(self) -> InputRecord:
        return cast(InputRecord, self.part_record(INPUT))

    def array(self, part: str, name: str) -> Array:
        array = Array.open(self.part(part) / name)
        checkable = (part, name) == (INPUT, "vectors") and not self.id and self.folder.is_local
        return self.with_digests(array) if checkable else array

    def with_digests(self, vectors: Array) -> Array:
        """Format 1 has no seals, but it has a digest for each chunk of the input's rows."""
        return replace(vectors, digests=self.array(INPUT, "digests").read().astype("<u8").tobytes())

    def commit(self, name: str, record: Mapping[str, object]) -> None:
        """Declare a part whole, with every array now in it."""
        part = self.part(name)
        entries = part.names()
        arrays = [entry for entry in entries if not entry.startswith(METADATA) and (part / entry).has(METADATA)]
        self.guard()
        # A record that is replaced may be part of a finished result.
        write_record(part, {**record, "arrays": arrays}, durably=METADATA in entries)

    def row_names(self) -> RowNames:
        return RowNames(self.part(INPUT), self.input_record())

    def n_levels(self) -> int:
        record = self.record()
        if record["complete"]:
            return len(record["n_clusters"])
        count = 0
        while self.has_part(level_part(count + 1)):
            count += 1
        return count

    def level_record(self, number: int) -> LevelRecord:
        return cast(LevelRecord, self.part_record(level_part(number)))

    def level(self, number: int) -> Level:
        return Level(*(self.array(level_part(number), name).read() for name in ("parent", "link", "distance")))

    def commit_level(self, number: int, level: Level, record: LevelRecord | None = None, **more: np.ndarray) -> None:
        """Persist a level. `more` holds further arrays with one entry a node."""
        arrays = {"parent": level.parent, "link": level.link, "distance": level.distance, **more}
        self.commit_pieces(number, level.n_nodes, [arrays], record)

    def commit_pieces(
        self, number: int, n_nodes: int, pieces: Iterable[Mapping[str, np.ndarray]], record: LevelRecord | None = None
    ) -> int:
        """Persist a level whose arrays come in consecutive pieces of whole chunks. Returns its number of clusters."""
        self.guard()
        if number == 1:
            write_record(self.part("levels"), {})
        part, n_clusters = self.part(level_part(number)), 0

        def writes() -> Iterator[Callable[[], None]]:
            nonlocal n_clusters
            start = 0
            for piece in pieces:
                for name, values in piece.items():
                    array = Array.new(part / name, (n_nodes,), values.dtype)
                    yield partial((array if start else array.create("node")).write, start, values)
                start, n_clusters = start + len(piece["parent"]), max(n_clusters, int(piece["parent"].max()) + 1)

        list(part.overlapped(operator.call, writes()))
        self.commit(level_part(number), {"n_nodes": n_nodes, "n_clusters": n_clusters, **(record or {})})
        return n_clusters

    def discard_levels_above(self, number: int) -> None:
        """Of an unfinished run. From the top, and each record first, so that a kill leaves only whole levels."""
        for above in range(self.n_levels(), number, -1):
            self.guard()
            self.part(level_part(above)).remove_file(METADATA)
            self.part(level_part(above)).remove()

    def _named_parts(self) -> list[str]:
        return [name for name in self.folder.names() if name not in ("levels", "scratch") and "." not in name]

    def committed_parts(self) -> list[str]:
        return [*filter(self.has_part, self._named_parts()), *(level_part(at + 1) for at in range(self.n_levels()))]

    def begun_parts(self) -> list[str]:
        """Those beside the levels that have files but no record yet."""
        return [name for name in self._named_parts() if name != INPUT and not self.has_part(name)]

    def finish(self, **entries: Unpack[RunRecord]) -> None:
        n_clusters = [self.level_record(at + 1)["n_clusters"] for at in range(self.n_levels())]
        self.update(**entries | {"parts": self.committed_parts(), "n_clusters": n_clusters, "complete": True})
        self.scratch.remove()

    def faults(self) -> Iterator[StoreDamagedError]:
        """One for each committed file that is missing, misplaced or fails its checksum."""
        try:
            record = self.record()
            parts = record["parts"] if record["complete"] else self.committed_parts()
        except StoreDamagedError as error:
            yield error
            return
        for part in ["levels", *parts] if level_part(1) in parts else parts:
            yield from part_faults(self.part(part))

    def job(self) -> JobRecord | None:
        """The options, fingerprint and sizing that define the result; None until the input is committed.

        Two records hold it, so that a run with either one damaged is still recognised and repaired.
        """
        if self._job is None:
            self._job = next((record["job"] for record in self._identify() if "job" in record), None)
        return self._job
