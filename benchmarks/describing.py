"""How good the clusters' names are, and what a report costs.

    python -m benchmarks.describing names     # names against the commonest label, beside BERTopic's c-TF-IDF
    python -m benchmarks.describing million   # a run and its report, on a million rows with texts

Both use graph linkage.
"""

import argparse
import re
import resource
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from sklearn.feature_extraction.text import ENGLISH_STOP_WORDS, CountVectorizer

import rsdask
from benchmarks import datasets
from benchmarks.measure import measure

SETS = {"banking77": 77, "clinc150": 150}


def content_words(text: str, plurals: bool) -> set[str]:
    """scikit-learn's stop words include "top", "amount" and "bill", which makes this stricter than a reader."""
    words = set(re.findall(r"[a-z]{2,}", text.lower())) - ENGLISH_STOP_WORDS
    return {re.sub(r"ies$", "y", word).removesuffix("s") for word in words} if plurals else words


def c_tf_idf(texts: np.ndarray, clusters: np.ndarray) -> list[str]:
    """BERTopic's formula and its four words a name, with English stop words removed."""
    counter = CountVectorizer(stop_words="english")
    counts = counter.fit_transform(" ".join(texts[clusters == one]) for one in range(clusters.max() + 1)).toarray()
    scores = counts / counts.sum(axis=1, keepdims=True) * np.log1p(counts.sum(axis=1).mean() / counts.sum(axis=0))
    return [" ".join(words) for words in counter.get_feature_names_out()[np.argsort(-scores, axis=1)[:, :4]]]


def names() -> None:
    for name, count in SETS.items():
        path = datasets.shared_file(f"data/embeddings/{name}.parquet")
        texts, labels = (column.to_numpy() for column in pq.read_table(path, columns=["text", "label"]).columns)
        tree = rsdask.cluster(path, linkage="graph", metric="cosine", id_column="id")
        clusters = tree.labels(n_clusters=count)
        commonest = [Counter(labels[clusters == one]).most_common(1)[0][0] for one in range(count)]
        ours = tree.cluster_table(n_clusters=count, describe="text")["name"].to_pylist()
        for method, found in {"rsdask": ours, "c-TF-IDF": c_tf_idf(texts, clusters)}.items():
            pairs = list(zip(found, commonest, strict=True))
            exact, loose = (
                sum(bool(content_words(one, plurals) & content_words(label, plurals)) for one, label in pairs)
                for plurals in (False, True)
            )
            print(f"{name} {method}: {exact}/{count} = {exact / count:.1%}; plurals as singulars {loose / count:.1%}")


def write_texts(path: Path, n_rows: int) -> None:
    """The `mix` workload, in which each class has the texts of one intent."""
    files = [datasets.shared_file(f"data/embeddings/{name}.parquet") for name in SETS]
    real = pa.concat_tables(pq.read_table(file, columns=["text", "label"]) for file in files).sort_by("label")
    _, firsts, counts = np.unique(real["label"].to_numpy(), return_index=True, return_counts=True)
    data = datasets.workload("mix", n_rows)
    intents = data.classes % len(firsts)
    table = {
        "id": [f"row-{row}" for row in range(n_rows)],
        "text": real["text"].take(firsts[intents] + np.random.default_rng(0).integers(counts[intents])),
        "embedding": pa.FixedSizeListArray.from_arrays(data.rows.ravel(), data.rows.shape[1]),
    }
    pq.write_table(pa.table(table), path, row_group_size=50_000, use_dictionary=False)


def timed(*arguments: object) -> None:
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    found = measure([sys.executable, "-m", "rsdask", *map(str, arguments)])
    cpu = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    print(f"{arguments[0]}: {found.seconds:.1f} s, {cpu:.1f} CPU s, {found.peak_bytes / 1e6:,.0f} MB", flush=True)


def million(folder: Path, n_rows: int) -> None:
    table, store, page = folder / "texts.parquet", folder / "tree.zarr", folder / "report.html"
    # The smaller job compiles the kernels.
    for count in (n_rows // 16, n_rows):
        print(f"{count:,} rows")
        write_texts(table, count)
        timed("run", table, store, "--linkage", "graph", "--id-column", "id", "--overwrite")
        timed("report", store, "--describe", "text", "-o", page)
    print(f"{page.name}: {page.stat().st_size / 1e6:.1f} MB")
    timed("clusters", store, "--describe", "text", "--clusters", 100, "--memory", "600MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["names", "million"])
    parser.add_argument("--rows", type=int, default=1_000_000)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        names() if given.what == "names" else million(Path(scratch), given.rows)
