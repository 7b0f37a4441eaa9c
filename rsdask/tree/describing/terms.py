"""The words and phrases of some texts, in any script and without a dictionary.

A token is a word, or one character of a script that is written without spaces. A term is a run of tokens that
repeats. Among such characters, a run that nearly always goes on in the same way is taken for a piece of a word.
"""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from rsdask.tree.describing.function_words import CLOSERS, FUNCTION_WORDS, OPENERS

_HAN = "\u3005\u3400-\u9fff\uf900-\ufaff\U00020000-\U000323af"
_HIRAGANA, _KATAKANA = "\u3041-\u309f", "\u30a1-\u30fa\u30fc-\u30ff\uff66-\uff9f"
# Thai, Lao, Myanmar and Khmer. A token is a letter with the vowels and marks that cannot stand without it.
_SYLLABIC = "\u0e01-\u0e4e\u0e81-\u0ecd\u1000-\u103f\u1780-\u17d3"
_BEFORE, _AFTER, _STACKING = "\u0e40-\u0e44\u0ec0-\u0ec4", "\u0e30\u0e32\u0e33\u0e45\u0eb0\u0eb2\u0eb3", "\u1039\u17d2"
_UNSPACED = _HAN + _HIRAGANA + _KATAKANA + _SYLLABIC
_EMOJI = "\U0001f300-\U0001faff"
_IS_HAN, _IS_HIRAGANA, _IS_SYLLABIC, _IS_UNSPACED, _IS_TOKEN = (
    re.compile(f"[{characters}]").match for characters in (_HAN, _HIRAGANA, _SYLLABIC, _UNSPACED, rf"\w{_EMOJI}")
)
_MARKUP = re.compile(r"https?://\S+|</?[a-z][a-z0-9]*\s*/?>|&[a-z]+;")

# A term is at most three words, six Han characters or eight syllabic letters.
_LONGEST, _WORD, _HAN_CHARACTER, _LETTER = 24, 8, 4, 3
_LANGUAGE_SHARE = 0.06
_FRAGMENT_SHARE = 0.75
_SLICES = 32


@cache
def _token_pattern() -> re.Pattern[str]:
    """Python's \\w leaves out combining marks, and so would break the words of Indian scripts at each vowel."""
    marks = "".join(filter(lambda one: unicodedata.category(one)[0] == "M", map(chr, range(0x300, 0x2E00))))
    letter = rf"[^\W_{_UNSPACED}]"
    return re.compile(
        rf"{letter}+(?:[{marks}\u200c\u200d]+{letter}*|'{letter}+)*"
        rf"|[{_HIRAGANA}]+|[{_KATAKANA}]+"
        rf"|[{_BEFORE}]?[{_SYLLABIC}](?:[{_STACKING}].|[{marks}{_AFTER}])*"
        rf"|(?<=[{_UNSPACED}])\s(?=[{_UNSPACED}])|[^\s_\-\u0f0b]"
    )


def tokenise(text: str) -> list[str]:
    """Punctuation comes out too, since it ends a phrase."""
    text = unicodedata.normalize("NFC", text).replace("\u0130", "i").lower().replace("\u2019", "'")
    return _token_pattern().findall(_MARKUP.sub(".", text))


@dataclass(frozen=True)
class Terms:
    """Which texts hold which terms, as pairs sorted by term and then by text.

    merits : how well each term would serve in a name, whatever its counts.
    firsts, lengths : where in `tokens` each term can be read.
    """

    terms: np.ndarray
    texts: np.ndarray
    merits: np.ndarray
    firsts: np.ndarray
    lengths: np.ndarray
    tokens: np.ndarray
    vocabulary: list[str]
    is_filler: np.ndarray

    def spelled(self, term: int) -> tuple[str, list[str]]:
        """A term as it is written, and those of its tokens that carry meaning."""
        tokens = self.tokens[self.firsts[term] : self.firsts[term] + self.lengths[term]].tolist()
        written = ""
        for word in (self.vocabulary[token] for token in tokens):
            written += word if not written or (_IS_UNSPACED(written[-1]) and _IS_UNSPACED(word)) else f" {word}"
        return written, [self.vocabulary[token] for token in tokens if not self.is_filler[token]]


def find_terms(texts: Sequence[str], most_tokens: int) -> Terms:
    """Similar texts should lie together. If there are too many tokens, only the opening of each text is read."""
    numbers: dict[str, int] = {".": 0}
    pieces, room = [], most_tokens
    for at, text in enumerate(texts):
        most = max(16, 2 * room // (len(texts) - at + 1))
        pieces.append(np.array([*(numbers.setdefault(word, len(numbers)) for word in tokenise(text)[:most]), 0], "i4"))
        room -= len(pieces[-1])
    tokens, vocabulary = np.concatenate(pieces), list(numbers)
    text_of = np.repeat(np.arange(len(texts), dtype=np.int32), [len(piece) for piece in pieces])
    del pieces, numbers

    def marked(test: Callable[[str], object]) -> np.ndarray:
        return np.fromiter(map(bool, map(test, vocabulary)), bool, len(vocabulary))

    widths = np.select(
        [~marked(_IS_TOKEN), marked(_IS_HAN), marked(_IS_SYLLABIC)], [99, _HAN_CHARACTER, _LETTER], _WORD
    )
    widths, is_piece = widths.astype(np.int16), widths < _WORD
    is_function = _function_words(vocabulary, tokens, text_of, widths == _WORD) | marked(_IS_HIRAGANA)
    no_head, no_tail = is_function | marked(CLOSERS.__contains__), is_function | marked(OPENERS.__contains__)
    is_filler = no_head | no_tail | marked(str.isdigit)
    is_filler |= marked(lambda word: len(word) == 1 and word.isalpha()) & ~is_piece

    found: list[tuple[np.ndarray, ...]] = []
    places = np.flatnonzero(widths[tokens] <= _LONGEST).astype(np.int32)
    keys, width, meaning = tokens[places].astype(np.int64), widths[tokens[places]], ~is_filler[tokens[places]]
    n_terms = 0
    for length in range(1, _LONGEST // _LETTER + 1):
        _, firsts, runs, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
        head, tail = tokens[places[firsts]], tokens[places[firsts] + length - 1]
        merits = _merits(width[firsts], is_piece[head] & is_piece[tail], length)
        merits *= (counts > 1) & meaning[firsts] & ~no_head[head] & ~no_tail[tail]
        for edge, beside in ((head, tokens[places - 1]), (tail, tokens[places + length])):
            goes_on = is_piece[edge][runs] & is_piece[beside] & ~is_function[beside]
            merits[_commonest(runs[goes_on], beside[goes_on], len(counts)) >= _FRAGMENT_SHARE * counts] *= 0.2
        kept = merits > 0
        pairs = np.unique(((np.cumsum(kept) - 1)[runs] * len(texts) + text_of[places])[kept[runs]])
        terms, holders = (part.astype(np.int32) for part in np.divmod(pairs, len(texts)))
        found.append((terms + n_terms, holders, merits[kept], places[firsts[kept]], np.full(kept.sum(), length)))
        n_terms += int(kept.sum())

        following = tokens[places + length]
        grows = (counts[runs] > 1) & (width + widths[following] <= _LONGEST)
        places, following = places[grows], following[grows]
        keys = runs[grows] * len(vocabulary) + following
        width, meaning = width[grows] + widths[following], meaning[grows] | ~is_filler[following]
    terms, holders, merits, firsts, lengths = map(np.concatenate, zip(*found, strict=True))
    return Terms(terms, holders, merits, firsts, lengths, tokens, vocabulary, is_filler)


def _merits(widths: np.ndarray, unspaced: np.ndarray, length: int) -> np.ndarray:
    """A phrase says more than its words, and is preferred if it is in most of their texts. One letter says little."""
    merits = np.clip(widths / _WORD, 0, 2) ** 0.7
    return np.where(unspaced & (length == 1), merits / 3 * (widths > _LETTER), merits)


def _commonest(groups: np.ndarray, values: np.ndarray, n_groups: int) -> np.ndarray:
    """How often each group's commonest value occurs."""
    pairs, counts = np.unique(groups.astype(np.int64) << 32 | values, return_counts=True)
    most = np.zeros(n_groups, np.int64)
    np.maximum.at(most, pairs >> 32, counts)
    return most


def _function_words(vocabulary: list[str], tokens: np.ndarray, text_of: np.ndarray, is_word: np.ndarray) -> np.ndarray:
    """Those of the languages that the texts are in; for any other, the short words that occur all over the tree."""
    counts, n_texts = np.bincount(tokens), int(text_of[-1]) + 1
    found, total = np.zeros(len(vocabulary), bool), counts[1:].sum()
    lists = {name: np.array([word in words for word in vocabulary]) for name, words in FUNCTION_WORDS.items()}
    # Han characters cannot be taken for words of another language.
    found |= lists.pop("Chinese")
    known = False
    # Languages share short words, so each must earn its place by words that no earlier one explained.
    for listed in sorted(lists.values(), key=lambda listed: -counts[listed].sum()):
        if counts[listed & ~found].sum() >= _LANGUAGE_SHARE * total:
            found, known = found | listed, True
    if known or n_texts < 4 * _SLICES:
        return found
    slices = np.unique(tokens.astype(np.int64) * _SLICES + text_of.astype(np.int64) * _SLICES // n_texts)
    everywhere = np.bincount(slices // _SLICES) >= 0.8 * _SLICES
    short = np.array([len(word) <= 3 for word in vocabulary])
    return found | (is_word & short & everywhere & (counts >= 0.03 * n_texts))
