"""One clustering inside a store: its input, its levels and its scratch space."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Unpack, cast

import numpy as np

from rsdask.core.level import Level
from rsdask.errors import StoreDamagedError
from rsdask.store.arrays import Array
from rsdask.store.documents import METADATA, Record, read_record, write_record
from rsdask.store.folder import Folder
from rsdask.store.records import InputRecord, JobRecord, LevelRecord, RunRecord
from rsdask.store.rownames import RowNames

INPUT = "input"


def _always_allowed() -> None:
    """The guard of a run that no lease protects."""


def level_part(number: int) -> str:
    return f"levels/{number}"


def part_faults(folder: Folder) -> Iterator[str]:
    """One message for each damaged file of a group of arrays."""
    names = []
    try:
        names = read_record(folder).get("arrays", [])
    except StoreDamagedError as error:
        yield str(error)
    for name in names:
        try:
            yield from Array.open(folder / name).faults()
        except StoreDamagedError as error:
            yield str(error)


@dataclass(frozen=True)
class Run:
    """A run is made of parts ("input", "levels/1", ...). Each is a group of arrays, committed by its record.

    guard : called before each commit; raises if this process has lost the right to write.
    """

    folder: Folder
    guard: Callable[[], None] = field(default=_always_allowed, compare=False)

    @property
    def scratch(self) -> Folder:
        return self.folder / "scratch"

    def record(self) -> RunRecord:
        return cast(RunRecord, read_record(self.folder))

    def update(self, **entries: Unpack[RunRecord]) -> None:
        record = self.record() if self.folder.has(METADATA) else {}
        self.guard()
        write_record(self.folder, {**record, **entries})

    def part(self, name: str) -> Folder:
        return self.folder / name

    def has_part(self, name: str) -> bool:
        return self.part(name).has(METADATA)

    def part_record(self, name: str) -> Record:
        return read_record(self.part(name))

    def input_record(self) -> InputRecord:
        return cast(InputRecord, self.part_record(INPUT))

    def array(self, part: str, name: str) -> Array:
        return Array.open(self.part(part) / name)

    def commit(self, name: str, record: Mapping[str, object]) -> None:
        """Declare a part whole, with every array now in it."""
        part = self.part(name)
        arrays = [entry for entry in part.names() if not entry.startswith(METADATA) and (part / entry).has(METADATA)]
        self.guard()
        write_record(part, {**record, "arrays": arrays})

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
            write_record(self.folder / "levels", {})
        start = n_clusters = 0
        for piece in pieces:
            for name, values in piece.items():
                array = Array.new(self.part(level_part(number)) / name, (n_nodes,), values.dtype)
                (array if start else array.create("node")).write(start, values)
            start, n_clusters = start + len(piece["parent"]), max(n_clusters, int(piece["parent"].max()) + 1)
        self.commit(level_part(number), {"n_nodes": n_nodes, "n_clusters": n_clusters, **(record or {})})
        return n_clusters

    def committed_parts(self) -> list[str]:
        named = [name for name in self.folder.names() if name not in ("levels", "scratch") and "." not in name]
        return [*filter(self.has_part, named), *(level_part(at + 1) for at in range(self.n_levels()))]

    def finish(self, **entries: Unpack[RunRecord]) -> None:
        n_clusters = [self.level_record(at + 1)["n_clusters"] for at in range(self.n_levels())]
        self.update(**entries | {"parts": self.committed_parts(), "n_clusters": n_clusters, "complete": True})
        self.scratch.remove()

    def faults(self) -> Iterator[str]:
        """One message for each committed file that is missing or fails its checksum."""
        try:
            record = self.record()
            parts = record["parts"] if record["complete"] else self.committed_parts()
        except StoreDamagedError as error:
            yield str(error)
            return
        for part in ["levels", *parts] if level_part(1) in parts else parts:
            yield from part_faults(self.part(part))

    def job(self) -> JobRecord | None:
        """The options, fingerprint and sizing that define the result; None until the input is committed.

        Two records hold it, so that a run with either one damaged is still recognised and repaired.
        """
        for folder in (self.folder, self.part(INPUT)):
            with contextlib.suppress(StoreDamagedError, KeyError):
                return cast(JobRecord, read_record(folder)["job"])
        return None
