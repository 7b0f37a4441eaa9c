"""One describer for each kind of column. Given a cluster's span of the sample, it gives a label and facts."""

import os
import re
import unicodedata
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from rsdask.tree.describing.sample import OutlineSample, Stretch
from rsdask.tree.describing.terms import find_terms

# Control characters steer terminals, and marks of direction reorder the text around them.
_UNSAFE = re.compile(r"[\s\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]+")
_NAME_TERMS, _LISTED, _EXAMPLES = 3, 8, 3
_LONGEST_VALUE, _LONGEST_EXAMPLE = 60, 200


def one_line(text: str, longest: int) -> str:
    text = _UNSAFE.sub(" ", text[: 4 * longest]).strip()
    return text if len(text) <= longest else text[: longest - 1] + "…"


class Label(NamedTuple):
    """parts : best first. tells_apart : whether they say how the cluster differs from its siblings."""

    parts: list[str]
    tells_apart: bool = True


class Describer(Protocol):
    def label(self, span: Stretch) -> Label: ...

    def facts(self, span: Stretch) -> dict[str, str | float]:
        """Cells of the cluster table, under the same names and types for every cluster."""


class Keywords:
    """The terms that many of a cluster's texts hold, and few of its siblings' or of the rest."""

    _MOST_TOKENS, _TOKEN_BYTES = 2_000_000, 200
    _CANDIDATES, _CANDIDATE_TEXTS = 120, 1_000
    _MOST_IN_NAME, _LONGEST_NAME = 4, 48
    # Shares below this are all alike; it keeps a rare word from winning by being absent elsewhere.
    _FLOOR = 0.02
    # A term must be this much commoner than among the siblings.
    _LEAST_LIFT = 1.2

    def __init__(self, column: str, texts: list[str], sample: OutlineSample) -> None:
        self._column, self._texts, self._sample = column, texts, sample
        self._terms = found = find_terms(texts, min(self._MOST_TOKENS, sample.work_bytes // self._TOKEN_BYTES))
        weights = sample.weights * np.array([bool(text) for text in texts])
        # The weight of a term's texts in any stretch is a difference of two running sums.
        self._keys = found.terms.astype(np.int64) * len(texts) + found.texts
        self._held = np.concatenate([[0], np.cumsum(weights[found.texts])])
        self._all = np.concatenate([[0], np.cumsum(weights)])
        self._overall = np.bincount(found.terms, weights[found.texts], len(found.merits))
        by_text = np.ones(len(found.terms), bool), (found.texts, found.terms)
        self._by_text = sparse.csr_array(by_text, (len(texts), len(found.merits)))
        self._spelled = lru_cache(2**16)(found.spelled)
        self.ranked = lru_cache(1)(self._ranked)

    def _candidates(self, span: Stretch) -> np.ndarray:
        some, rows = span.some_rows(self._CANDIDATE_TEXTS), self._by_text
        held = rows.indices[rows.indptr[span.start] : rows.indptr[span.stop]] if some.step == 1 else rows[some].indices
        terms, counts = np.unique(held, return_counts=True)
        repeated = counts >= min(2, counts.max(initial=0))
        terms, shares = terms[repeated], counts[repeated] / len(range(span.start, span.stop, some.step))
        promise = shares * np.log1p(shares / (self._overall[terms] / self._all[-1] + self._FLOOR))
        return np.sort(terms[np.argsort(-promise * self._terms.merits[terms], kind="stable")[: self._CANDIDATES]])

    def _ranked(self, span: Stretch) -> list[tuple[str, float]]:
        """Terms and their scores, best first. No two share a word."""
        terms, bounds = self._candidates(span), np.array(span)
        held = self._held[np.searchsorted(self._keys, terms[:, None].astype(np.int64) * len(self._texts) + bounds)].T
        own, family, every = held[1] - held[0], held[3] - held[2], self._all[bounds]
        n_own, n_family = every[1] - every[0], every[3] - every[2]
        share = own / max(n_own, 1)
        siblings = (family - own) / max(n_family - n_own, 1)
        rest = (self._overall[terms] - own) / max(self._all[-1] - n_own, 1)
        scores = share * np.log((share + self._FLOOR) / ((siblings + rest) / 2 + self._FLOOR))
        scores *= self._terms.merits[terms] * (share > self._LEAST_LIFT * siblings)

        ranked: list[tuple[str, float]] = []
        used: list[str] = []
        for at in np.argsort(-scores, kind="stable").tolist():
            if scores[at] <= 0 or len(ranked) == _LISTED:
                break
            written, words = self._spelled(int(terms[at]))
            if not any(_same_word(word, other) for word in words for other in used):
                ranked.append((one_line(written, _LONGEST_VALUE), float(scores[at])))
                used += words
        return ranked

    def examples(self, span: Stretch) -> list[str]:
        texts = (self._texts[place] for place in self._sample.central(span, 10 * _EXAMPLES).tolist())
        return [one_line(text, _LONGEST_EXAMPLE) for text in list(dict.fromkeys(filter(None, texts)))[:_EXAMPLES]]

    def label(self, span: Stretch) -> Label:
        if ranked := self.ranked(span):
            terms = [term for term, score in ranked[: self._MOST_IN_NAME] if score >= 0.1 * ranked[0][1]]
            while len(terms) > 2 and len(", ".join(terms)) > self._LONGEST_NAME:
                terms.pop()
            return Label(terms)
        return Label([one_line(text, _LONGEST_VALUE) for text in self.examples(span)[:1]], tells_apart=False)

    def facts(self, span: Stretch) -> dict[str, str | float]:
        return {
            f"{self._column}_keywords": ", ".join(term for term, _ in self.ranked(span)),
            f"{self._column}_examples": " | ".join(self.examples(span)),
        }


def _same_word(one: str, other: str) -> bool:
    """Also if they differ only in an ending, as "charge" and "charging" do."""
    if one[0] != other[0] or one == other:
        return one == other
    # Korean endings are counted in letters, not in syllables.
    one, other = unicodedata.normalize("NFD", one), unicodedata.normalize("NFD", other)
    shared = len(os.path.commonprefix([one, other]))  # noqa: RUF071
    shorter, longer = sorted((len(one) - shared, len(other) - shared))
    return shared >= 3 and longer <= (1 if shared == 3 else max(3, shared // 2)) and shorter <= shared - 3


class Categories:
    """The commonest values."""

    _ENOUGH, _LEAST, _MIXED = 0.75, 0.1, 0.5

    def __init__(self, column: str, cells: list[str], sample: OutlineSample) -> None:
        self._column, self._weights = column, sample.weights
        numbers = {"": 0}
        self._codes = np.array([numbers.setdefault(cell, len(numbers)) for cell in cells])
        self._values = [one_line(value, _LONGEST_VALUE) for value in numbers]
        # "3" or "yes" means nothing without its column.
        bare = all(re.fullmatch(r"(?i)[-+.\d]*|.|yes|no|true|false", value) for value in self._values)
        self._prefix = f"{one_line(column, _LONGEST_VALUE)}{':' * column[-1:].isdigit()} " * bare

    def _shares(self, span: Stretch) -> list[tuple[str, float]]:
        """Of all the cluster's rows, with a value or without."""
        codes, where = np.unique(self._codes[span.rows], return_inverse=True)
        shares = np.bincount(where, self._weights[span.rows]) / self._weights[span.rows].sum()
        order = np.argsort(-shares, kind="stable")[: _LISTED + 1]
        return [(self._values[codes[at]], float(shares[at])) for at in order if codes[at]][:_LISTED]

    def _leading(self, span: Stretch) -> list[str]:
        shares, leading, covered = self._shares(span), [], 0.0
        for value, share in shares[:_NAME_TERMS]:
            if covered >= self._ENOUGH or share < min(self._LEAST, shares[0][1] / 2):
                break
            leading.append(value)
            covered += share
        return leading + ["…"] * (covered < self._MIXED and len(shares) > len(leading))

    def label(self, span: Stretch) -> Label:
        leading = self._leading(span)
        differs = leading != self._leading(span.family) or span == span.family
        return Label([self._prefix * (at == 0) + value for at, value in enumerate(leading)], differs)

    def facts(self, span: Stretch) -> dict[str, str | float]:
        shares = self._shares(span)
        value, share = shares[0] if shares else ("", np.nan)
        return {
            f"{self._column}_top": value,
            f"{self._column}_share": round(share, 4),
            f"{self._column}_values": ", ".join(f"{value} ({_percent(share)})" for value, share in shares[:5]),
        }


def _percent(share: float) -> str:
    return "<1%" if share < 0.005 else ">99%" if 0.995 <= share < 1 - 1e-9 else f"{share:.0%}"


class Numbers:
    """The median, against that of all rows."""

    def __init__(self, column: str, values: np.ndarray, sample: OutlineSample) -> None:
        self._column, self._values, self._weights = column, values, sample.weights
        self._low, self._overall, self._high = self._quantiles(slice(None), 1 / 3, 0.5, 2 / 3)

    def _quantiles(self, rows: Any, *shares: float) -> list[float]:
        known = np.isfinite(self._values[rows])
        values, weights = self._values[rows][known], self._weights[rows][known]
        if not len(values):
            return [np.nan] * len(shares)
        order = np.argsort(values)
        reached = np.cumsum(weights[order])
        wanted = np.array(shares) * reached[-1]
        below, above = (values[order[np.searchsorted(reached, wanted, side)]] for side in ("left", "right"))
        return list(map(float, below / 2 + above / 2))

    def label(self, span: Stretch) -> Label:
        [median] = self._quantiles(span.rows, 0.5)
        if np.isnan(median):
            return Label([])
        low, high = self._quantiles(span.some_siblings(), 0.25, 0.75)
        word = "high " if median > self._high else "low " if median < self._low else ""
        shown = f"{median:,.0f}" if 100 <= abs(median) < 1e12 else f"{median:.3g}"
        shown = shown.replace(",", "") if abs(median) < 1e4 else shown
        return Label(
            [f"{word}{one_line(self._column, _LONGEST_VALUE)} ({shown})"], bool(word) and not low <= median <= high
        )

    def facts(self, span: Stretch) -> dict[str, str | float]:
        [median] = self._quantiles(span.rows, 0.5)
        return {f"{self._column}_median": median, f"{self._column}_median_overall": self._overall}


Blocks = Callable[[], Iterable[tuple[np.ndarray, Any]]]


class Marker(NamedTuple):
    """How far the cluster's mean lies from its siblings' and from all other rows', in standard deviations."""

    feature: str
    from_siblings: float
    from_rest: float


class Markers:
    """The features whose means most set a cluster apart."""

    # Among as many features as genes or words, a cluster is known by those that it has, not by those that it lacks.
    _MANY = 200
    _SLICES, _WEIGHED = 64, 1_024

    def __init__(self, names: list[str], columns: np.ndarray, blocks: Blocks, sample: OutlineSample) -> None:
        """columns : those of the blocks that may serve. blocks : gives places in the sample, and their rows."""
        self._raised_only, self._weights = len(columns) >= self._MANY, sample.weights.astype(np.float32)
        if len(columns) > (most := sample.most_values // len(sample)):
            columns = self._most_telling(columns, blocks, len(sample), most)
        self._names = [one_line(names[column], _LONGEST_VALUE) for column in columns]
        self._values, origin, unit = np.zeros((len(sample), len(columns)), np.float32), None, np.ones(1)
        for places, block in blocks():
            block = block[:, columns]
            block = np.nan_to_num((block.toarray() if sparse.issparse(block) else block).astype(np.float64))
            if origin is None:
                origin, unit = block.mean(axis=0), np.ptp(block, axis=0)
            self._values[places] = np.clip((block - origin) / np.where(unit > 0, unit, 1), -1e12, 1e12)
        self._total = float(self._weights.sum())
        self._mean = self._weights @ self._values / self._total
        self._values -= self._mean
        self._variance = np.einsum("i,ij,ij->j", self._weights, self._values, self._values) / self._total
        self.ranked = lru_cache(1)(self._ranked)

    def _most_telling(self, columns: np.ndarray, blocks: Blocks, n_rows: int, most: int) -> np.ndarray:
        """The features that stand out most in some slice of the tree, taken from each slice in turn."""
        sums, squares = np.zeros((self._SLICES, len(columns))), np.zeros(len(columns))
        for places, block in blocks():
            block = block[:, columns].astype(np.float64)
            entries = np.ones(len(places)), (places * self._SLICES // n_rows, np.arange(len(places)))
            sums += sparse.csr_array(entries, (self._SLICES, len(places))) @ block
            squares += (block * block).sum(axis=0)
        mean = sums.sum(axis=0) / n_rows
        deviation = np.sqrt(np.maximum(squares / n_rows - mean**2, 0)) + 1e-30
        best = np.full(len(columns), np.inf)
        # Wide slices choose first, since chance differences are smaller in them.
        slices = (*sums.reshape(8, -1, len(columns)).mean(axis=1), *sums)
        for turn, one in enumerate(slices):
            order = np.argsort(np.nan_to_num((mean - one * self._SLICES / n_rows) / deviation), kind="stable")
            best[order] = np.minimum(best[order], np.arange(len(columns)) + turn / len(slices))
        return np.sort(columns[np.argsort(best, kind="stable")[:most]])

    def values_of(self, feature: str) -> np.ndarray:
        """In no particular unit."""
        return self._values[:, self._names.index(feature)]

    def _moments(self, rows: Any) -> tuple[np.ndarray, np.ndarray]:
        values, weights = self._values[rows], self._weights[rows] / self._weights[rows].sum()
        mean = weights @ values
        return mean, np.maximum(weights @ np.square(values) - mean**2, 0)

    def _ranked(self, span: Stretch) -> list[Marker]:
        if not len(siblings := span.some_siblings(self._WEIGHED)):
            return []
        (mean, variance), (other, other_variance) = map(self._moments, (span.some_rows(self._WEIGHED), siblings))
        # A share of the whole variance keeps a feature that barely varies here from winning by a tiny difference.
        floor = self._variance / 10 + 1e-30
        near = (mean - other) / np.sqrt((variance + other_variance) / 2 + floor)
        outside = max(1 - float(self._weights[span.rows].sum()) / self._total, 1e-6)
        far = mean / outside / np.sqrt((variance + self._variance) / 2 + floor)
        scores = np.abs(near) + np.sign(near) * far * (np.abs(near) > 0.3)
        scores[(near < 0) & self._raised_only] = 0
        best = np.argsort(-scores, kind="stable")[:_LISTED]
        return [Marker(self._names[at], float(near[at]), float(far[at])) for at in best if scores[at] > 0.1]

    def label(self, span: Stretch) -> Label:
        markers = self.ranked(span)
        if self._raised_only:
            return Label([marker.feature for marker in markers[:_NAME_TERMS]])
        strong = [marker for marker in markers[:2] if abs(marker.from_siblings) >= abs(markers[0].from_siblings) / 3]
        return Label([f"{_direction(marker)} {marker.feature}" for marker in strong])

    def facts(self, span: Stretch) -> dict[str, str | float]:
        return {"markers": ", ".join(f"{one.feature} ({one.from_siblings:+.1f} sd)" for one in self.ranked(span))}


def _direction(marker: Marker) -> str:
    """It is "high" among all rows, or only "higher" than in the siblings."""
    word = "high" if marker.from_siblings > 0 else "low"
    return word if marker.from_rest * np.sign(marker.from_siblings) > 0.5 else f"{word}er"
