"""Sentence embeddings of labelled text: the one-line descriptions of Debian's packages, by archive section.

The descriptions are written, and the sections assigned, by Debian's maintainers. They are read from apt's index.
"""

import hashlib
import re
import shutil
import subprocess

import numpy as np

from benchmarks.datasets import Labelled, labelled
from rsdask.embedding.model import Model

SECTIONS = ("database", "editors", "electronics", "fonts", "games", "graphics", "mail", "math", "sound", "video")
TEXTS_PER_SECTION = 200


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


def sentences() -> list[Labelled]:
    if not (found := descriptions()):
        print("Skipping the sentence embeddings: they need Debian's package index (apt-get update).")
        return []
    sections, texts = zip(*found, strict=True)
    return [labelled("package descriptions", Model.named(None).loaded().embed(texts), np.array(sections), "cosine")]
