"""A sentence model in ONNX form, from the Hugging Face hub or a folder."""

import contextlib
import json
import logging
import os
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from rsdask.errors import InputError, RsdaskError, import_extra
from rsdask.options import format_size

log = logging.getLogger(__name__)

DEFAULT_MODEL = "Xenova/all-MiniLM-L6-v2"

_GRAPHS, _TOKENIZER, _POOLING = ("onnx/model.onnx", "model.onnx"), "tokenizer.json", "1_Pooling/config.json"
# A graph of over 2 GB keeps its weights beside it.
_FILES = (*_GRAPHS, *(f"{graph}_data" for graph in _GRAPHS), _TOKENIZER, _POOLING)
_NEEDS = f"A model needs {_TOKENIZER} and {' or '.join(_GRAPHS)}, as {DEFAULT_MODEL} has."
_WINDOW_TOKENS, _BATCH_TOKENS = 256, 1024
_loading = threading.Lock()


@dataclass(frozen=True)
class Model:
    """Picklable; each process loads it once.

    name : on the hub, or a folder. revision : the hub's commit. digest : of the files, which tells models apart.
    """

    name: str
    revision: str | None
    digest: str

    @classmethod
    def named(cls, given: str | None) -> "Model":
        """given : a folder, or a name on the hub with an optional @revision."""
        given = os.path.expanduser(given or DEFAULT_MODEL)
        if os.path.isdir(given) or given.startswith((".", os.sep)):
            return cls(os.path.abspath(given), None, _digest(_own_folder(given)))
        name, _, revision = given.partition("@")
        folder = _hub_folder(name, revision or None)
        return cls(name, folder.name, _digest(folder))

    @classmethod
    def recorded(cls, record: Mapping[str, Any]) -> "Model":
        return cls(record["model"], record["revision"], record["digest"])

    @classmethod
    def of_store(cls, record: Mapping[str, Any], given: str | None) -> "Model":
        """The model that a store was made with. `given` may say where it lies now."""
        stored = cls.recorded(record)
        if (found := cls.named(str(stored) if given in (None, stored.name) else given)).digest != stored.digest:
            raise InputError(
                f"The store's texts were embedded by {stored}, and the files of {found} are another model's. "
                "Distances between the vectors of two models mean nothing.",
                "Use the store's model, or cluster all texts anew with `rsdask run --overwrite`.",
                kind="other-model",
            )
        return found

    def __str__(self) -> str:
        return f"{self.name}@{self.revision}" if self.revision else self.name

    def loaded(self) -> "Encoder":
        with _loading:
            return _load(self)


def _own_folder(name: str) -> Path:
    if not _is_whole(Path(name)):
        raise InputError(f"There is no model in {name}.", f"{_NEEDS} Give its folder as --model.")
    return Path(name)


def _is_whole(folder: Path) -> bool:
    return (folder / _TOKENIZER).is_file() and any((folder / graph).is_file() for graph in _GRAPHS)


def _hub_folder(name: str, revision: str | None) -> Path:
    """A model that was fetched before is used without a word to the hub."""
    hub = import_extra("huggingface_hub", "text", "Embedding texts")
    with contextlib.suppress(OSError, ValueError):
        cached = Path(hub.hf_hub_download(name, _TOKENIZER, revision=revision, local_files_only=True)).parent
        if _is_whole(cached):
            return cached
    try:
        about = hub.model_info(name, revision=revision, files_metadata=True)
        sizes = {file.rfilename: file.size or 0 for file in about.siblings if file.rfilename in _FILES}
        if has_files := _TOKENIZER in sizes and not sizes.keys().isdisjoint(_GRAPHS):
            size = f" ({format_size(sum(sizes.values()))})" * all(sizes.values())  # a mirror may not tell
            log.warning("Downloading the model %s%s to %s, once", name, size, hub.constants.HF_HUB_CACHE)
            # The tokenizer comes last, so that a download that was cut short is not taken for whole.
            for file in sorted(sizes, key=_TOKENIZER.__eq__):
                path = hub.hf_hub_download(name, file, revision=revision)
    except Exception as error:  # those of the hub's HTTP client share no base with its own
        raise RsdaskError(
            f"The model {name} is no folder, and cannot be downloaded: {str(error).strip().splitlines()[0]}",
            "Check the name and the connection, or give a model's folder as --model.",
            kind="no-model",
        ) from error
    if not has_files:
        raise InputError(f"The model {name} is not on the hub in ONNX form.", _NEEDS)
    return Path(path).parent


def _digest(folder: Path) -> str:
    digest = xxhash.xxh3_128()
    for path in filter(Path.is_file, map(folder.joinpath, _FILES)):
        with open(path, "rb") as file:
            while piece := file.read(2**22):
                digest.update(piece)
    return digest.hexdigest()


@cache
def _load(model: Model) -> "Encoder":
    folder = _hub_folder(model.name, model.revision) if model.revision else Path(model.name)
    if _digest(folder) != model.digest:
        raise RsdaskError(
            f"A worker finds other files, or none, for the model {model}.",
            "Put the same model where every worker can read it under the same path.",
        )
    return Encoder(folder)


class Encoder:
    """Threads may share one; each call uses one core. n_bytes : of the weights."""

    def __init__(self, folder: Path) -> None:
        onnxruntime, tokenizers = (import_extra(one, "text", "--text") for one in ("onnxruntime", "tokenizers"))
        graph, settings = next(filter(Path.is_file, map(folder.joinpath, _GRAPHS))), onnxruntime.SessionOptions()
        settings.intra_op_num_threads = settings.inter_op_num_threads = 1
        self.n_bytes = sum(path.stat().st_size for path in graph.parent.glob("model.onnx*"))
        try:
            self._session = onnxruntime.InferenceSession(graph, settings, ["CPUExecutionProvider"])
            self._tokenizer = tokenizers.Tokenizer.from_file(str(folder / _TOKENIZER)).compile()
            pooling = json.loads((folder / _POOLING).read_bytes()) if (folder / _POOLING).is_file() else {}
            self._first_token_only = pooling.get("pooling_mode_cls_token", False)
            self._marks = self._tokenizer.encode("", padding=None).ids
            self.width = self._pooled(np.array(self._windows("text"))).shape[1]
        except Exception as error:  # onnxruntime's classes share no base
            raise InputError(f"The model in {folder} cannot embed texts: {error}", _NEEDS) from error

    def embed(self, texts: Sequence[str]) -> np.ndarray:
        """float32 rows of length 1. A long text gets the mean of its windows, weighted by their lengths."""
        windows = [(row, window) for row, text in enumerate(texts) for window in self._windows(text)]
        sums = np.zeros((len(texts), self.width))
        # Windows of one length need no padding, so that no vector depends on the others in its batch.
        for length, group in groupby(sorted(windows, key=lambda one: len(one[1])), lambda one: len(one[1])):
            rows, tokens = map(np.array, zip(*group, strict=True))
            for start in range(0, len(rows), step := _BATCH_TOKENS // length):
                np.add.at(sums, rows[start : start + step], length * self._pooled(tokens[start : start + step]))
        return (sums / np.linalg.norm(sums, axis=1, keepdims=True)).astype(np.float32)

    def _windows(self, text: str) -> list[list[int]]:
        """Of about equal length, each between the model's own marks."""
        tokens = self._tokenizer.encode(text, add_special_tokens=False, padding=None, truncation=None).ids
        count, half = max(1, -(-len(tokens) // (_WINDOW_TOKENS - len(self._marks)))), len(self._marks) // 2
        pieces = (tokens[len(tokens) * at // count : len(tokens) * (at + 1) // count] for at in range(count))
        return [[*self._marks[:half], *piece, *self._marks[half:]] for piece in pieces]

    def _pooled(self, tokens: np.ndarray) -> np.ndarray:
        known = {"input_ids": tokens, "attention_mask": np.ones_like(tokens), "token_type_ids": np.zeros_like(tokens)}
        outputs = [output.name for output in self._session.get_outputs()]
        wanted = "sentence_embedding" if "sentence_embedding" in outputs else outputs[0]
        [states] = self._session.run([wanted], {one.name: known[one.name] for one in self._session.get_inputs()})
        return states if states.ndim == 2 else states[:, 0] if self._first_token_only else states.mean(axis=1)
