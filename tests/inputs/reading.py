"""Read an input to its end, as a run does."""

from dataclasses import dataclass

import numpy as np
import pytest

from rsdask.errors import InputError
from rsdask.inputs.opening import open_source
from rsdask.inputs.options import ReadOptions


@dataclass
class Result:
    values: np.ndarray
    ids: list | None
    kept: np.ndarray
    reading: object
    source: object

    @property
    def warnings(self):
        return " ".join(self.reading.warnings)


def read(data, max_bytes=2**24, stored=None, **options):
    source = open_source(data, ReadOptions(**options), stored)
    batches = list(source.batches(max_bytes))
    _, width, dtype = source.estimate()
    assert {(batch.values.shape[1], batch.values.dtype) for batch in batches} == {(width, dtype)}
    values = np.concatenate([batch.values.toarray() if source.sparse else batch.values for batch in batches])
    kept = np.concatenate([np.ones(b.values.shape[0], bool) if b.kept is None else b.kept for b in batches])
    ids = None if batches[0].ids is None else [name for batch in batches for name in batch.ids.to_pylist()]
    assert ids is None or len(ids) == len(kept)
    return Result(values, ids, kept, source.reading(), source)


def refusal(data, **options):
    with pytest.raises(InputError) as caught:
        read(data, **options)
    return str(caught.value)
