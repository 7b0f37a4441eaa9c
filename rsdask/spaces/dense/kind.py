"""Dense vectors under Euclidean or cosine distance."""

from rsdask.inputs.source import Source
from rsdask.options import Options, Resources
from rsdask.pipeline import climb
from rsdask.runtime.budget import Budget, Demand
from rsdask.runtime.session import Session
from rsdask.spaces.dense.costs import dense_demand, project_dense
from rsdask.spaces.dense.ingest import ingest_rows, is_copied
from rsdask.spaces.dense.space import DenseSpace
from rsdask.store.documents import Record
from rsdask.store.folder import Folder


class DenseKind:
    def __init__(self, source: Source, options: Options, resources: Resources) -> None:
        self._source = source
        self._options = options
        self._copy = resources.copy_input

    def demand(self, record: Record | None = None) -> Demand:
        n_rows, n_features = (record["n_rows"], record["n_features"]) if record else self._source.estimate()[:2]
        return dense_demand(self._options, n_rows, n_features)

    def plan(self, budget: Budget) -> Record:
        n_rows, n_features, dtype = self._source.estimate()
        copied = is_copied(self._source, self._copy)
        return project_dense(self._options, (n_rows, n_features), dtype, copied, budget.task_bytes)

    def ingest(self, session: Session, folder: Folder | None) -> Record:
        return {"kind": "dense"} | ingest_rows(session, self._source, folder, self._options, self._copy)

    def build(self, session: Session) -> Record:
        space = DenseSpace(session)
        if self._options.linkage != "midpoint":
            from rsdask.linkages.dense import build_linkage

            return build_linkage(session, space)
        climb(session, space)
        return {}
