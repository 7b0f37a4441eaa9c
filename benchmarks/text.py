"""The choice of model for --text, and `sample` against a random draw.

    python -m benchmarks.text models banking77.parquet clinc150.parquet
    python -m benchmarks.text sample banking77.parquet clinc150.parquet

Each file needs the columns text and label; `sample` uses a column embedding instead of the texts if there is one.
"""

import argparse
import json
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file
from scipy.special import erf, softmax
from sklearn.decomposition import TruncatedSVD
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.metrics import adjusted_rand_score
from threadpoolctl import threadpool_limits
from tokenizers import Tokenizer

import rsdask
from rsdask.embedding.model import DEFAULT_MODEL, Model

N_CLASSES, TEXTS_PER_CLASS, SEEDS = 40, 40, 3
Embed = Callable[[list[str]], np.ndarray]


def lsa(texts: list[str]) -> np.ndarray:
    return TruncatedSVD(128, random_state=0).fit_transform(TfidfVectorizer(sublinear_tf=True).fit_transform(texts))


def quantised(folder: Path) -> Embed:
    (folder / "model.onnx").symlink_to(hf_hub_download(DEFAULT_MODEL, "onnx/model_quantized.onnx"))
    (folder / "tokenizer.json").symlink_to(hf_hub_download(DEFAULT_MODEL, "tokenizer.json"))
    return Model.named(str(folder)).loaded().embed


def bert(name: str, prefix: str = "") -> Embed:
    """In NumPy, to tell the quality of a model that is not at hand in ONNX form. Its speed says nothing."""
    weights = load_file(hf_hub_download(name, "model.safetensors"))
    config = json.loads(Path(hf_hub_download(name, "config.json")).read_bytes())
    tokenizer = Tokenizer.from_file(hf_hub_download(name, "tokenizer.json")).compile()

    def dense(key: str, x: np.ndarray) -> np.ndarray:
        product = x.reshape(-1, x.shape[-1]) @ weights[f"{key}.weight"].T
        return product.reshape(*x.shape[:2], -1) + weights[f"{key}.bias"]

    def norm(key: str, x: np.ndarray) -> np.ndarray:
        x = (x - x.mean(-1, keepdims=True)) / x.std(-1, keepdims=True)
        return x * weights[f"{key}.LayerNorm.weight"] + weights[f"{key}.LayerNorm.bias"]

    def forward(ids: np.ndarray) -> np.ndarray:
        rows = {"word": ids, "position": np.arange(ids.shape[1]), "token_type": 0}
        x = norm("embeddings", sum(weights[f"embeddings.{kind}_embeddings.weight"][at] for kind, at in rows.items()))
        for layer in (f"encoder.layer.{at}" for at in range(config["num_hidden_layers"])):
            parts = (dense(f"{layer}.attention.self.{part}", x) for part in ("query", "key", "value"))
            q, k, v = (one.reshape(*ids.shape, config["num_attention_heads"], -1).swapaxes(1, 2) for one in parts)
            mixed = (softmax(q @ k.swapaxes(2, 3) / q.shape[-1] ** 0.5, -1) @ v).swapaxes(1, 2).reshape(x.shape)
            x = norm(f"{layer}.attention.output", x + dense(f"{layer}.attention.output.dense", mixed))
            wide = dense(f"{layer}.intermediate.dense", x)
            x = norm(f"{layer}.output", x + dense(f"{layer}.output.dense", wide * (1 + erf(wide / 2**0.5)) / 2))
        return x.mean(axis=1)

    def embed(texts: list[str]) -> np.ndarray:
        tokens = [tokenizer.encode(prefix + text, padding=None).ids for text in texts]
        lengths, vectors = np.array(list(map(len, tokens))), np.empty((len(texts), config["hidden_size"]))
        for rows in (np.flatnonzero(lengths == length) for length in np.unique(lengths)):
            vectors[rows] = forward(np.array([tokens[row] for row in rows]))
        return vectors

    return embed


def classes_of(path: str) -> np.ndarray:
    return np.unique(pq.read_table(path, columns=["label"])["label"].to_numpy(), return_inverse=True)[1]


def thinned(classes: np.ndarray, sizes: list[int], rng: np.random.Generator) -> np.ndarray:
    """The rows of classes drawn at random, with at most these sizes."""
    chosen = zip(rng.permutation(classes.max() + 1), sizes, strict=False)
    return rng.permutation(np.concatenate([rng.permutation(np.flatnonzero(classes == c))[:n] for c, n in chosen]))


def compare_models(paths: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        models: dict[str, Callable[[], Embed]] = {
            DEFAULT_MODEL: lambda: Model.named(None).loaded().embed,
            "the same in 8 bits": partial(quantised, Path(folder)),
            "TF-IDF and SVD": lambda: lsa,
            "all-MiniLM-L12-v2": partial(bert, "sentence-transformers/all-MiniLM-L12-v2"),
            "e5-small-v2": partial(bert, "intfloat/e5-small-v2", "query: "),
        }
        for name, load in models.items():
            embed = load()
            for path in paths:
                classes = classes_of(path)
                rows = thinned(classes, [TEXTS_PER_CLASS] * N_CLASSES, np.random.default_rng(0))
                texts, started = (
                    pq.read_table(path, columns=["text"])["text"].take(rows).to_pylist(),
                    time.process_time(),
                )
                vectors = embed(texts)
                speed = len(texts) / (time.process_time() - started)
                tree = rsdask.cluster(vectors, metric="cosine")
                ari = adjusted_rand_score(classes[rows], tree.labels(n_clusters=N_CLASSES))
                graph = tree.neighbours()
                alike = np.mean(classes[rows][graph.indices[graph.indptr[:-1]]] == classes[rows])
                moved = np.abs(embed(texts[:1])[0] - vectors[0]).max() if embed is not lsa else np.nan
                print(
                    f"{name}, {Path(path).stem}: ARI {ari:.3f}, nearest alike {alike:.3f}, "
                    f"{speed:.0f} texts a CPU second, a vector embedded alone moves by {moved:.1g}",
                    flush=True,
                )


def effective(classes: np.ndarray) -> float:
    shares = np.unique(classes, return_counts=True)[1] / len(classes)
    return float(np.exp(-shares @ np.log(shares)))


def compare_samples(paths: list[str]) -> None:
    for path in paths:
        table, classes = pq.read_table(path), classes_of(path)
        for exponent in (1, 0.7, 0):
            found = []
            for seed in range(SEEDS):
                rng, most = np.random.default_rng(seed), np.bincount(classes).max() if exponent else 15
                sizes = [max(2, round(most / rank**exponent)) for rank in range(1, classes.max() + 2)]
                own, known = table.take(rows := thinned(classes, sizes, rng)), classes[rows]
                how = (
                    {"columns": "embedding", "metric": "cosine"}
                    if "embedding" in own.schema.names
                    else {"text": "text"}
                )
                tree = rsdask.cluster(own, **how)
                for count in (len(rows) // 20, len(rows) // 10, len(rows) // 5):
                    at_random = np.mean([effective(rng.choice(known, count, replace=False)) for _ in range(50)])
                    found.append((effective(known[tree.sample(count, seed=seed)["row"]]), at_random))
            ours, theirs = np.reshape(found, (SEEDS, -1, 2)).T
            shown = ", ".join(f"{a:.0f} against {b:.0f}" for a, b in zip(ours.mean(1), theirs.mean(1), strict=True))
            print(
                f"{Path(path).stem}, exponent {exponent}, about {len(rows):,} rows; at 5, 10 and 20%: {shown}; "
                f"ratios {(ours / theirs).min():.2f} to {(ours / theirs).max():.2f}",
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=("models", "sample"))
    parser.add_argument("files", nargs="+")
    arguments = parser.parse_args()
    with threadpool_limits(1):
        (compare_models if arguments.what == "models" else compare_samples)(arguments.files)


if __name__ == "__main__":
    main()
