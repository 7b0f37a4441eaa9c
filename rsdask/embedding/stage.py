"""The stage that embeds stored texts. Each distinct text is embedded once, and none that an earlier run has."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xxhash

from rsdask.embedding.model import Model
from rsdask.embedding.texts import StoredTexts, TextSource, keys_of_texts, save_texts
from rsdask.inputs.source import Batch, Reading
from rsdask.runtime.session import Session
from rsdask.store.arrays import Array, as_bytes, row_ranges
from rsdask.store.rownames import RowNames

log = logging.getLogger(__name__)

# What the coordinator holds for each text, old or new, while it looks for equal ones.
KEY_BYTES = 48

_CHUNK_ROWS, _MOST_TASK_CHUNKS = 256, 16


@dataclass(frozen=True)
class KnownTexts:
    """Texts that have been embedded. name : tells them from any others."""

    name: str
    texts: StoredTexts
    vectors: Array


def embed_texts(
    session: Session, model: Model, texts: StoredTexts, target: Array, known: KnownTexts | None
) -> np.ndarray:
    """Fill `target`, and return its chunks' digests. Resumable."""
    stage, n_known = f"0/texts{known.name if known else ''}", len(known.vectors) if known else 0
    sets = [known.texts, texts] if known else [texts]
    spans = [(one, *span) for one in sets for span in row_ranges(one.shape[0], one.READ_ROWS)]
    _, first, groups = np.unique(np.concatenate(session.compute(f"{stage}/hash", _keys, spans)), True, True)
    # Each row's vector, among the known ones followed by the new ones.
    origins = first[groups[n_known:]]
    new = np.flatnonzero(origins == n_known + np.arange(len(target)))
    is_new = origins >= n_known
    origins[is_new] = n_known + np.searchsorted(new, origins[is_new] - n_known)
    log.info("Embedding %s distinct texts%s", f"{len(new):,}", " that are new" * bool(known))

    fresh = Array.new(session.scratch(stage) / "vectors", (len(new), target.shape[1]), np.float32, _CHUNK_ROWS)
    step = _CHUNK_ROWS * int(np.clip(len(new) // (_CHUNK_ROWS * _MOST_TASK_CHUNKS), 1, _MOST_TASK_CHUNKS))
    tasks = [(model, texts, new[start:stop], fresh, start) for start, stop in row_ranges(len(new), step)]
    session.map(f"{stage}/embed", _embed, tasks)

    step = target.chunk_rows * max(1, session.budget.task_bytes // (16 * target.shape[1] * target.chunk_rows))
    arrays = [known.vectors, fresh] if known else [fresh]
    spread = [(arrays, origins[start:stop], target, start) for start, stop in row_ranges(len(target), step)]
    return np.concatenate(session.compute(f"{stage}/collect", _collect, spread))


def _keys(texts: StoredTexts, start: int, stop: int) -> np.ndarray:
    return keys_of_texts(texts.read(start, stop))


def _embed(model: Model, texts: StoredTexts, rows: np.ndarray, target: Array, start: int) -> None:
    target.write(start, model.loaded().embed(texts.take(rows)))


def _collect(arrays: list[Array], origins: np.ndarray, target: Array, start: int) -> np.ndarray:
    values = np.empty((len(origins), target.shape[1]), np.float32)
    for array in arrays:
        is_here = (origins >= 0) & (origins < len(array))
        values[is_here], origins = array.take(origins[is_here]), origins - len(array)
    target.write(start, values)
    chunks = (values[low:high] for low, high in row_ranges(len(values), target.chunk_rows))
    return np.array([xxhash.xxh3_64_intdigest(as_bytes(chunk).data) for chunk in chunks], np.uint64)


class Embedded:
    """A `Source` of new texts' vectors, which lasts as long as the session's scratch space."""

    sparse, reference = False, None

    def __init__(self, session: Session, source: TextSource) -> None:
        folder = session.scratch("0/new")
        record, n_rows, _ = save_texts(source, folder)
        self.name, self._reading = source.name, source.reading()
        texts = StoredTexts(folder, (n_rows, source.estimate()[1]))
        self._names = RowNames(folder, {**record, "n_rows": n_rows})
        self._vectors = Array.new(folder / "vectors", texts.shape, texts.dtype)
        if n_rows:
            embed_texts(session, source.model, texts, self._vectors, None)

    def estimate(self) -> tuple[int, int, np.dtype]:
        return self._names.n_input_rows, self._vectors.shape[1], self._vectors.dtype

    def reading(self) -> Reading:
        return self._reading

    def batches(self, max_bytes: int) -> Iterator[Batch]:
        for span in self._names.ranges(max(1, max_bytes // (4 * self._vectors.shape[1]))):
            yield Batch(self._vectors.read(*span.rows), self._names.ids_in(span), span.kept)
