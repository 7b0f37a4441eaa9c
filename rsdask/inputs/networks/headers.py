"""What the headers of an edge list's columns say they hold."""

import re

_NOUN = r"(node|vertex|id|name|label|index|idx)"
_SOURCE = re.compile(rf"({_NOUN} )?(source|src|from|origin|sender|start|tail|ego|parent)( ?{_NOUN})*|u|i")
_TARGET = re.compile(
    rf"({_NOUN} )?(target|tgt|trg|dst|dest|destination|to|receiver|recipient|end|head|alter|child)( ?{_NOUN})*|v|j"
)
_NUMBERED = re.compile(r"(.*?\S) ?([12])|(.+) ([ab])")
_WEIGHT = re.compile(r"(.+ )?weights?( .+)?|w|wt")
_STRENGTH = re.compile(r"(.+ )?(value|count|strength|score|frequency|freq|similarity)")
_TIME = re.compile(r"(.+ )?(time|timestamp|ts|date|year|unixts)")
_IDENTIFIER = re.compile(r"(.+ )?(id|index|key|type|class|label|category|group)|unnamed 0|")
_LENGTH = re.compile(r"(.+ )?(distance|dist|length|cost)( .+)?")


def _words(name: str) -> str:
    """In lower case and apart: "from node id" for FromNodeId or from_node_id."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name[:100]).lower()))


def named_ends(names: list[str]) -> tuple[int, int] | None:
    """The positions of headers such as source and target."""
    sources, targets = (
        [at for at, name in enumerate(names) if end.fullmatch(_words(name))] for end in (_SOURCE, _TARGET)
    )
    return (sources[0], targets[0]) if sources and targets else None


def numbered_ends(names: list[str]) -> tuple[int, int] | None:
    """The positions of headers such as protein1 and protein2, or "gene A" and "gene B"."""
    first_of: dict[str, int] = {}
    for at, name in enumerate(names):
        if (match := _NUMBERED.fullmatch(_words(name))) and not (stem := match[1] or match[3]).isdigit():
            if (match[2] or match[4]) in "1a":
                first_of[stem] = at
            elif stem in first_of:
                return first_of[stem], at
    return None


def weight_rank(name: str) -> int:
    """2 for a header that says weight, 1 for one that suggests it, else 0."""
    return 2 if _WEIGHT.fullmatch(_words(name)) else int(bool(_STRENGTH.fullmatch(_words(name))))


def why_no_weight(name: str) -> str | None:
    """Why a numeric column of this name is not the strength of a tie."""
    if _TIME.fullmatch(_words(name)):
        return "a time"
    if _LENGTH.fullmatch(_words(name)):
        return "a length, and a weight must grow with closeness"
    return "an id or a class" if _IDENTIFIER.fullmatch(_words(name)) else None
