"""Generated inputs for the benchmarks of distance matrices and sparse vectors."""

from pathlib import Path

import numpy as np
from scipy import sparse
from sklearn.feature_extraction.text import TfidfTransformer

_STRIP_ROWS = 1000
_TOPICS = 100
_TOPIC_WORDS = 2000
_TOPIC_SHARE = 0.3
_STORIES_PER_TOPIC = 200
_STORY_WORDS = 30
_STORY_SHARE = 0.15


def write_matrix(path: Path, rows: np.ndarray) -> None:
    """The rows' Euclidean distances as a square float32 .npy file, a strip at a time."""
    rows = rows.astype(np.float64) - rows.mean(axis=0)
    norms = np.vecdot(rows, rows)
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": (len(rows),) * 2})
        for start in range(0, len(rows), _STRIP_ROWS):
            squares = -2 * rows[start : start + _STRIP_ROWS] @ rows.T
            squares += norms
            squares += norms[start : start + _STRIP_ROWS, None]
            np.fill_diagonal(squares[:, start:], 0)
            np.sqrt(squares.clip(0, out=squares), dtype=np.float32).tofile(file)


def tfidf(n_documents: int, n_words: int, seed: int = 0, length: int = 150) -> tuple[sparse.csr_array, np.ndarray]:
    """Documents and their topics. Words follow Zipf's law in the language, in a topic and in a story within it."""
    rng = np.random.default_rng(seed)

    def zipf(size: int, count: int) -> np.ndarray:
        shares = 1 / np.arange(1, size + 1)
        return rng.choice(size, count, p=shares / shares.sum())

    topics = rng.integers(_TOPICS, size=n_documents)
    lengths = 1 + rng.lognormal(np.log(length), 0.5, n_documents).astype(np.int64)
    documents = np.repeat(np.arange(n_documents, dtype=np.int32), lengths)
    words = zipf(n_words, len(documents))
    topical = np.flatnonzero(rng.random(len(documents)) < _TOPIC_SHARE)
    vocabularies = rng.integers(n_words, size=(_TOPICS, _TOPIC_WORDS))
    words[topical] = vocabularies[topics[documents[topical]], zipf(_TOPIC_WORDS, len(topical))]
    storied = np.flatnonzero(rng.random(len(documents)) < _STORY_SHARE)
    stories = rng.integers(_STORIES_PER_TOPIC, size=n_documents) * _TOPICS + topics
    names = rng.integers(n_words, size=(_STORIES_PER_TOPIC * _TOPICS, _STORY_WORDS))
    words[storied] = names[stories[documents[storied]], zipf(_STORY_WORDS, len(storied))]
    counts = sparse.csr_array(
        (np.ones(len(words), np.float32), (documents, words.astype(np.int32))), (n_documents, n_words)
    )
    return sparse.csr_array(TfidfTransformer().fit_transform(counts)), topics
