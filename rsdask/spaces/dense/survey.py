"""What a run learns of dense rows while it first reads them: their hashes, and the samples that its search needs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rsdask.core.copies import hash_rows
from rsdask.core.scaling import Transform
from rsdask.neighbours.copies import Copies, HashShuffle
from rsdask.neighbours.engine import euclidean_engine
from rsdask.neighbours.nodes import Part, point_dtype
from rsdask.neighbours.sample import Sample, Sampler
from rsdask.neighbours.search import samplers_for
from rsdask.neighbours.sizing import neighbour_count
from rsdask.runtime.session import Session
from rsdask.search.lists import as_points
from rsdask.store.documents import Record

STAGE = "1/survey"


@dataclass(frozen=True)
class Survey:
    """Picklable. Called with consecutive stored rows, in pieces of any size; the outcome does not depend on them."""

    transform: Transform
    hashes: HashShuffle
    samplers: list[Sampler]

    @classmethod
    def of(cls, session: Session, transform: Transform, shape: tuple[int, ...], stored: np.dtype) -> "Survey":
        options, dtype, shape = session.options, point_dtype(stored, transform), (shape[0], shape[1])
        k = neighbour_count(shape[0], options) if options.linkage == "graph" else 1
        engine = euclidean_engine(options, session.budget.task_bytes, shape, dtype.itemsize, k)
        samplers = samplers_for(session, session.scratch(STAGE) / "samples", shape, dtype, engine)
        return cls(transform, HashShuffle.of(session, STAGE, shape[0]), samplers)

    def __call__(self, start: int, stored: np.ndarray) -> Record:
        return self.visit(start, as_points(self.transform.apply(stored)))

    def visit(self, start: int, points: np.ndarray) -> Record:
        ids = np.arange(start, start + len(points))
        zero = np.flatnonzero(~points.any(axis=1)) if self.transform.normalise else ids[:0]
        return {
            "hashes": self.hashes.send(start, hash_rows(points)),
            "samples": [sampler.send(start, points, ids) for sampler in self.samplers],
            "drawn": [ids[sampler.draws(ids)].tolist() for sampler in self.samplers],
            "zero_rows": ids[zero[:1]].tolist(),
        }

    def samples(self, visits: list[Any], copies: Copies) -> list[Sample]:
        """Without the later copies of a row, which were not known as such when they were drawn."""
        samples = []
        for at, sampler in enumerate(self.samplers):
            sample = sampler.sample(visit["samples"][at] for visit in visits)
            if copies.counts is not None:
                ids = np.array([row for visit in visits for row in visit["drawn"][at]], np.int64)
                sample = replace(sample, copies=ids[copies.counts.take(ids) == 0])
            samples.append(sample)
        return samples


def visit_parts(parts: Sequence[Part], survey: Survey) -> list[Record]:
    """A pass of its own, for rows that could not be surveyed as they were read."""
    return [survey.visit(int(batch.ids[0]), batch.points) for batch in (part.read() for part in parts)]
