"""What a tree hands on to its next version: the numbers and names of one cut's clusters. See docs/store-format.md."""

from dataclasses import asdict, dataclass, field, fields
from typing import Any

from rsdask.store.run import Run

LINEAGE = "lineage"
# What a cluster can go through from one version to the next.
CHANGES = ("born", "grew", "split", "merged", "ended")


def no_changes(n_carried: int) -> dict[str, Any]:
    return {"carried": n_carried, "n_moved": 0} | {kind: [] for kind in CHANGES}


@dataclass(frozen=True)
class Lineage:
    """Names go by a cluster's number, as text.

    cut : the followed cut, as it was asked for: "level", "clusters" and the fields of a `Shape`.
    n_clusters : of that cut, before any reshaping. numbers : the lasting number of each cluster, by first row.
    automatic : a name from the `described` columns, and the share of rows that came or went since it was made.
    changes : since the version before; None in the first. update : a digest of the update that made this version.
    plain_numbers : those of the clusters before reshaping, if there is any.
    wants_index : the version before had an index, which a kill must not cost this one.
    """

    cut: dict[str, Any]
    n_clusters: int
    numbers: list[int]
    next_number: int
    names: dict[str, str] = field(default_factory=dict)
    automatic: dict[str, tuple[str, float]] = field(default_factory=dict)
    described: list[str] = field(default_factory=list)
    changes: dict[str, Any] | None = None
    update: str | None = None
    wants_index: bool = False
    plain_numbers: list[int] | None = None

    @classmethod
    def of(cls, run: Run) -> "Lineage | None":
        if LINEAGE not in run.record().get("parts", ()):
            return None
        record = run.part_record(LINEAGE)
        return cls(**{known.name: record[known.name] for known in fields(cls) if known.name in record})

    @property
    def shape(self) -> dict[str, Any]:
        return {key: value for key, value in self.cut.items() if key not in ("level", "clusters")}

    @property
    def tree_numbers(self) -> list[int] | None:
        """Those of the cut as the tree has it."""
        return self.plain_numbers if self.shape else self.numbers

    def shown_names(self, described: list[str]) -> dict[int, str]:
        """The user's own, and the automatic ones unless other columns are to describe the clusters."""
        automatic = self.automatic if described in ([], self.described) else {}
        names = {number: name for number, (name, _) in automatic.items()} | self.names
        return {int(number): name for number, name in names.items()}

    def commit(self, run: Run) -> None:
        run.commit(LINEAGE, asdict(self))
        run.part(LINEAGE).flush()
        record = run.record()
        others = [count for count in record.get("suggested_cuts", ()) if count != self.n_clusters]
        # The followed cut is the one that a query gets if it names none.
        run.update(
            parts=list(dict.fromkeys([*record["parts"], LINEAGE])),
            suggested_clusters=self.n_clusters,
            suggested_cuts=[self.n_clusters, *others][: max(1, len(record.get("suggested_cuts", ())))],
        )
