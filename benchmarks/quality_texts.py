"""Sentence embeddings of labelled text: the one-line descriptions of Debian's packages, by archive section.

The descriptions are written, and the sections assigned, by Debian's maintainers. They are read from apt's index.
"""

import hashlib
import re
import shutil
import subprocess

import numpy as np

from benchmarks.datasets import Labelled, labelled

MODEL = "Xenova/all-MiniLM-L6-v2"
SECTIONS = ("database", "editors", "electronics", "fonts", "games", "graphics", "mail", "math", "sound", "video")
TEXTS_PER_SECTION = 200
BATCH = 64


def descriptions() -> list[tuple[str, str]]:
    """(section, text), one for each source package so that near-copies are few; empty without apt's index."""
    if shutil.which("apt-cache") is None:
        return []
    index = subprocess.run(["apt-cache", "dumpavail"], capture_output=True, text=True, check=True).stdout
    found: dict[str, dict[str, str]] = {section: {} for section in SECTIONS}
    for stanza in index.split("\n\n"):
        fields = dict(re.findall(r"^(Package|Source|Section|Description)(?:-en)?: (.*)$", stanza, re.MULTILINE))
        if fields.get("Section") in found and "Description" in fields:
            found[fields["Section"]].setdefault(
                fields.get("Source", fields["Package"]).split()[0], fields["Description"]
            )
    return [
        (section, text)
        for section, texts in found.items()
        for text in sorted(set(texts.values()), key=lambda text: hashlib.sha256(text.encode()).digest())[
            :TEXTS_PER_SECTION
        ]
    ]


def embed(texts: list[str]) -> np.ndarray:
    """The mean of the model's token vectors, as sentence-transformers pools them."""
    import onnxruntime
    from huggingface_hub import hf_hub_download
    from tokenizers import Tokenizer

    tokenizer = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json")).compile()
    model = onnxruntime.InferenceSession(hf_hub_download(MODEL, "onnx/model.onnx"))
    vectors = []
    for start in range(0, len(texts), BATCH):
        encoded = [tokenizer.encode(text) for text in texts[start : start + BATCH]]
        tokens = [np.array(one.ids)[np.array(one.attention_mask) > 0] for one in encoded]
        ids, mask = np.zeros((2, len(tokens), max(map(len, tokens))), np.int64)
        for row, sentence in enumerate(tokens):
            ids[row, : len(sentence)], mask[row, : len(sentence)] = sentence, 1
        [states] = model.run(None, {"input_ids": ids, "attention_mask": mask, "token_type_ids": np.zeros_like(ids)})
        vectors.append((states * mask[:, :, None]).sum(axis=1) / mask.sum(axis=1, keepdims=True))
    return np.concatenate(vectors).astype(np.float32)


def sentences() -> list[Labelled]:
    if not (found := descriptions()):
        print("Skipping the sentence embeddings: they need Debian's package index (apt-get update).")
        return []
    sections, texts = zip(*found, strict=True)
    return [labelled("package descriptions", embed(list(texts)), np.array(sections), "cosine")]
