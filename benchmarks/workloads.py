"""The named workloads, made in batches of (rows, classes) so that they can be larger than memory.

Published figures rest on these exact rows, so the order of the random draws must not change.
"""

import gzip
import re
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

Batches = Iterator[tuple[np.ndarray, np.ndarray]]

FASHION_FOLDER, FASHION_ROWS = Path("/usr/share/datasets/fashion-mnist"), 70_000
_MOST_ROWS = {"fashion": FASHION_ROWS, "words": 342_918, "phrases": 10**6}
_PHRASE_MODEL, _MOST_TOKENS = "Xenova/all-MiniLM-L6-v2", 32


def _batch_sizes(n_rows: int, most: int) -> list[int]:
    return [min(most, n_rows - done) for done in range(0, n_rows, most)]


def _flat_gaussians(n_rows: int, n_features: int, rank: int, spread: float, noise: float, seed: int) -> Batches:
    rng, n_classes = np.random.default_rng(seed), 100
    weights = rng.dirichlet([3.0] * n_classes)
    means = rng.normal(0, spread, (n_classes, n_features))
    axes = rng.normal(0, rank**-0.5, (n_classes, rank, n_features))
    axes *= rng.uniform(0.7, 1.3, n_classes)[:, None, None]
    for size in _batch_sizes(n_rows, 100_000):
        classes = rng.choice(n_classes, size, p=weights)
        rows = rng.normal(0, noise, (size, n_features)) + means[classes]
        for number, count in enumerate(np.bincount(classes)):
            rows[classes == number] += rng.normal(size=(count, rank)) @ axes[number]
        yield rows.astype(np.float32), classes.astype(np.int32)


def mix(n_rows: int, seed: int = 0) -> Batches:
    """128 features: 100 overlapping classes of unequal size, each a rank-16 Gaussian plus noise."""
    return _flat_gaussians(n_rows, 128, 16, 0.2, 0.1, seed)


def plane(n_rows: int, seed: int = 0) -> Batches:
    """2 features: 100 Gaussian classes of unequal size and spread."""
    return _flat_gaussians(n_rows, 2, 2, 30.0, 0.3, seed)


def embed(n_rows: int, seed: int = 0, only_topics: int = 200) -> Batches:
    """768 features of unit length, like sentence embeddings: 200 topics of 50 subtopics, with 2% near copies."""
    rng, n_features, n_topics, n_subtopics, rank = np.random.default_rng(seed), 768, 200, 50, 24
    deviations = np.arange(10, 10 + n_features, dtype=np.float32) ** -0.5
    deviations /= np.linalg.norm(deviations)
    turn = np.linalg.qr(rng.normal(size=(n_features, n_features))).Q.astype(np.float32)

    def draw(length: float | np.ndarray, *counts: int) -> np.ndarray:
        return length * (deviations * rng.standard_normal((*counts, n_features), np.float32))

    means = draw(0.35, 1, 1) + draw(0.55, n_topics, 1) + draw(0.3, n_topics, n_subtopics)
    axes = draw(0.4 * np.arange(3, 3 + rank, dtype=np.float32)[:, None] ** -0.5, n_topics, rank)
    weights = (np.arange(n_topics) < only_topics) / np.arange(5, 5 + n_topics)
    for size in _batch_sizes(n_rows, 20_000):
        topics = rng.choice(n_topics, size, p=weights / weights.sum())
        rows = means[topics, rng.integers(n_subtopics, size=size)] + draw(0.35, size)
        for topic, count in enumerate(np.bincount(topics)):
            rows[topics == topic] += rng.standard_normal((count, rank), np.float32) @ axes[topic]
        n_copies, shuffled = size // 50, rng.permutation(size)
        copies, sources = shuffled[:n_copies], shuffled[n_copies : 2 * n_copies]
        rows[copies], topics[copies] = rows[sources] + draw(0.1, n_copies), topics[sources]
        rows = rows @ turn
        yield rows / np.linalg.norm(rows, axis=1)[:, None], topics.astype(np.int32)


def fashion(n_rows: int = FASHION_ROWS) -> Batches:
    """Zalando Research's Fashion-MNIST: 784 bytes a row, the training images and then the test images."""
    if not FASHION_FOLDER.is_dir():
        raise SystemExit(f"{FASHION_FOLDER} is missing; install Debian's package dataset-fashion-mnist.")
    for part, size in zip(("train", "t10k"), _batch_sizes(min(n_rows, FASHION_ROWS), 60_000), strict=False):
        with gzip.open(FASHION_FOLDER / f"{part}-images-idx3-ubyte.gz") as file:
            images = np.frombuffer(file.read(16 + 784 * size), np.uint8, offset=16)
        with gzip.open(FASHION_FOLDER / f"{part}-labels-idx1-ubyte.gz") as file:
            yield images.reshape(size, 784), np.frombuffer(file.read(8 + size), np.uint8, offset=8).astype(np.int32)


def _unit(rows: np.ndarray) -> np.ndarray:
    return (rows / np.linalg.norm(rows, axis=1, keepdims=True)).astype(np.float32)


def words(n_rows: int) -> Batches:
    """spaCy's English word vectors at unit length, 300 features, without classes. Needs micromamba."""
    with tempfile.TemporaryDirectory() as folder:
        package = ["--no-deps", "-c", "conda-forge", "spacy-model-en_core_web_lg=3.8.0"]
        subprocess.run(["micromamba", "create", "-qy", "-p", f"{folder}/spacy", *package], check=True)
        rows = np.load(next(Path(folder).rglob("vocab/vectors")))[:n_rows]
    yield _unit(rows), np.zeros(len(rows), np.int32)


def _phrase_texts() -> list[str]:
    """The distinct entries of Debian's trans-de-en, and the glosses of its wordnet-base."""
    parts = []
    for line in Path("/usr/share/trans/de-en").read_text("utf-8").splitlines():
        for side in reversed(line.split(" :: ", 1)) if " :: " in line and not line.startswith("#") else ():
            parts += [" ".join(part.split()) for part in re.split("[|;]", re.sub(r"\{.*?\}|\[.*?\]|<.*?>", "", side))]
    for path in sorted(Path("/usr/share/wordnet").glob("data.*")):
        for line in path.read_text("utf-8").splitlines():
            parts += [part.strip(' "') for part in line.partition(" | ")[2].split(";")]
    return [text for text in dict.fromkeys(parts) if len(text) > 2]


def phrases(n_rows: int, seed: int = 0) -> Batches:
    """Short English and German texts under all-MiniLM-L6-v2, 384 features, without classes. It takes minutes."""
    import onnxruntime
    from huggingface_hub import hf_hub_download
    from tokenizers import Tokenizer

    tokenizer, texts = Tokenizer.from_file(hf_hub_download(_PHRASE_MODEL, "tokenizer.json")), _phrase_texts()
    tokenizer = tokenizer.compile() if hasattr(tokenizer, "compile") else tokenizer
    model = onnxruntime.InferenceSession(hf_hub_download(_PHRASE_MODEL, "onnx/model_quantized.onnx"))
    order = np.random.default_rng(seed).permutation(len(texts))[:n_rows]
    for batch in np.split(order, range(100_000, len(order), 100_000)):
        encoded = (tokenizer.encode(texts[at]) for at in batch)
        tokens = [one.ids[: min(sum(one.attention_mask), _MOST_TOKENS)] for one in encoded]
        lengths, rows = np.array(list(map(len, tokens))), np.empty((len(batch), 384), np.float32)
        # Texts of one length need no padding.
        for length in np.unique(lengths):
            alike = np.flatnonzero(lengths == length)
            for group in np.array_split(alike, 1 + len(alike) * length // 1024):
                ids = np.array([tokens[at] for at in group], np.int64)
                inputs = {"input_ids": ids, "attention_mask": np.ones_like(ids), "token_type_ids": np.zeros_like(ids)}
                rows[group] = model.run(None, inputs)[0].mean(axis=1)
        yield _unit(rows), np.zeros(len(rows), np.int32)


def tiles(n_rows: int, seed: int = 0) -> Batches:
    """clinc150 on its first 64 principal axes, many times over. Each copy is turned, with classes of its own."""
    from benchmarks.datasets import embedding  # which imports this module

    data, rng = embedding("clinc150"), np.random.default_rng(seed)
    centred = data.rows - data.rows.mean(axis=0)
    tile = _unit(centred @ np.linalg.eigh(centred.T @ centred).eigenvectors[:, -64:])
    turns = np.linalg.qr(rng.normal(size=(-(-n_rows // len(tile)), 64, 64))).Q.astype(np.float32)
    for batch in np.split(rng.permutation(n_rows), range(100_000, n_rows, 100_000)):
        rows, copies = tile[batch % len(tile)], batch // len(tile)
        for copy in np.unique(copies):
            rows[copies == copy] = rows[copies == copy] @ turns[copy]
        yield rows, (data.n_classes * copies + data.classes[batch % len(tile)]).astype(np.int32)


WORKLOADS: dict[str, Callable[[int], Batches]] = {
    make.__name__: make for make in (phrases, words, tiles, fashion, mix, embed, plane)
}


def save_workload(name: str, n_rows: int, path: Path) -> None:
    """Write the rows to `path`, a .npy file, and then their classes beside it as .labels.npy."""
    n_rows = min(n_rows, _MOST_ROWS.get(name, n_rows))
    target, classes, done = None, np.empty(n_rows, np.int32), 0
    for rows, found in WORKLOADS[name](n_rows):
        if target is None:
            target = np.lib.format.open_memmap(path, "w+", rows.dtype, (n_rows, rows.shape[1]))
        target[done : done + len(rows)], classes[done : done + len(rows)] = rows, found
        done += len(rows)
    np.save(path.with_suffix(".labels.npy"), classes)
