"""The method for texts. The input is committed with its texts alone, so that embedding resumes like any other stage."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import xxhash

from rsdask.embedding.model import Model
from rsdask.embedding.stage import KEY_BYTES, KnownTexts, embed_texts
from rsdask.embedding.texts import TEXTS, StoredTexts, TextSource, save_texts
from rsdask.errors import InputError, StoreDamagedError
from rsdask.inputs.options import ReadOptions
from rsdask.options import Options, Resources
from rsdask.pipeline import Pipeline
from rsdask.runtime.budget import Demand
from rsdask.runtime.session import Session
from rsdask.spaces.dense.ingest import transformed_dtype
from rsdask.spaces.dense.space import DenseSpace
from rsdask.spaces.dense.vectors import DIGESTS, VECTORS
from rsdask.store.arrays import Array
from rsdask.store.folder import Folder
from rsdask.store.records import InputRecord, RunRecord
from rsdask.store.run import INPUT, Run, part_faults
from rsdask.store.store import stored_runs


@dataclass(frozen=True)
class TextPipeline(Pipeline):
    """earlier : a store whose texts need not be embedded again. Neither need those of a run that is being replaced."""

    model: Model
    earlier: Folder | None = None

    @classmethod
    def of(
        cls, data: Any, options: Options, reading: ReadOptions, resources: Resources, earlier: Folder | None
    ) -> "TextPipeline":
        if options.network or options.metric not in ("euclidean", "cosine") or options.scale not in ("auto", "none"):
            raise InputError("Texts are compared by cosine, unscaled.", "Leave out --metric, --scale and --network.")
        options = replace(options, metric="cosine", scale="none")
        source = TextSource(data, reading)
        return cls(DenseSpace(options, source, resources), source.model, earlier)

    def demand(self, record: InputRecord | None = None) -> Demand:
        demand = super().demand(record)
        return replace(
            demand,
            coordinator_bytes=max(demand.coordinator_bytes, 2 * KEY_BYTES * self.space.shape(record)[0]),
            process_bytes=demand.process_bytes + 2 * self.model.loaded().n_bytes,
        )

    def _read(self, session: Session, folder: Folder | None) -> InputRecord:
        source = self.space.source
        with session.timing("0/read"):
            names, n_rows, digest = save_texts(source, folder)
        if folder:
            session.run.commit(f"{INPUT}/{TEXTS}", {})
        _, width, dtype = source.estimate()
        transformed = transformed_dtype(self.space.options, (n_rows, width), dtype)
        return {
            **names,
            "kind": "dense",
            "name": source.name,
            "n_rows": n_rows,
            "n_features": width,
            "dtype": dtype.name,
            "fingerprint": xxhash.xxh3_128_hexdigest(f"{digest} {self.model.digest}".encode()),
            "reference": None,
            "reading": asdict(source.reading()),
            "transform": {"normalise": True, "unit": 1.0, "dtype": transformed.name},
        }

    def build(self, session: Session) -> RunRecord:
        self.embed(session)
        return super().build(session)

    def embed(self, session: Session) -> None:
        run, model = session.run, self.model
        record, folder = run.input_record(), run.part(INPUT)
        if VECTORS not in record["arrays"]:
            others = (one for store in (run.folder.parent, self.earlier) if store for one in stored_runs(store))
            known = next(filter(None, (known_texts(one, model.digest) for one in others)), None)
            vectors = Array.new(folder / VECTORS, self.space.shape(record), np.float32)
            digests = embed_texts(session, model, StoredTexts.of(folder, record), vectors, known)
            Array.save(folder / DIGESTS, digests)
            vectors.create("row")
            run.commit(INPUT, record)
        session.scratch("0").remove()


def known_texts(run: Run, digest: str) -> KnownTexts | None:
    """Those of a run whose input is sound, and was embedded by the model with this digest."""
    try:
        record = run.input_record()
    except StoreDamagedError:
        return None
    is_alike = (record["reading"].get("text") or {}).get("digest") == digest and VECTORS in record["arrays"]
    if not is_alike or any(part_faults(run.part(INPUT))):
        return None
    return KnownTexts(run.id, StoredTexts.of(run.part(INPUT), record), run.array(INPUT, VECTORS))
