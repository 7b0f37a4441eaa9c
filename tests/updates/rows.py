"""Tables of rows in groups, as a user's nightly files."""

import numpy as np
import pandas as pd

WIDTH = 24
CENTRES = 4 * np.random.default_rng(0).normal(size=(12, WIDTH))
TOPICS = [
    "refund",
    "card",
    "loan",
    "fraud",
    "login",
    "fees",
    "travel",
    "salary",
    "pension",
    "mortgage",
    "cheque",
    "crypto",
]


def frame(name, groups, seed=0):
    """Row i has the id NAME-i-GROUP, and a text about its group."""
    groups = np.asarray(groups)
    vectors = (CENTRES[groups] + np.random.default_rng(seed).normal(size=(len(groups), WIDTH))).astype(np.float32)
    ids = [f"{name}-{at}-{group}" for at, group in enumerate(groups)]
    texts = [f"please help with my {TOPICS[group]} question number {at}" for at, group in enumerate(groups)]
    return pd.DataFrame({"id": ids, "text": texts, "embedding": list(vectors)})


def labelled(tree, **cut):
    return dict(zip(tree.ids().tolist(), tree.labels(**cut).tolist(), strict=True))


def by_group(tree):
    """The one cluster of each group."""
    pairs = {(int(id.rpartition("-")[2]), cluster) for id, cluster in labelled(tree).items()}
    assert len(pairs) == len(dict(pairs)) == len({cluster for _, cluster in pairs})
    return dict(pairs)
