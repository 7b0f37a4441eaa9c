"""The options of a run, declared once for the command line, the Python interface and job files."""

import difflib
import math
import numbers
import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import Field, dataclass, field, fields
from typing import Any

from rsdask.errors import InputError

LINKAGES = ("graph", "ward", "midpoint")
COORDINATE_METRICS = ("euclidean", "cosine", "haversine")
METRICS = (*COORDINATE_METRICS, "precomputed", "manhattan", "chebyshev", "correlation", "hamming", "jaccard")
SCALES = ("auto", "none", "minmax", "standard")
SEARCHES = ("auto", "exact", "cells", "pynndescent")
EFFORTS = ("low", "normal", "high")
SMALLEST_BLOCK_ROWS = 32
MOST_NEIGHBOURS = 100

COUNT_OF_CLUSTERS = re.compile(r"k|(n|num|number_of)?_?clusters|(n|num)_?(cluster|topics|groups)")
_SIZE = re.compile(r"(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?))?b?", re.IGNORECASE)


def option(
    default: Any, text: str, *, choices: tuple[str, ...] = (), metavar: str | None = None, whole: tuple[int, ...] = ()
) -> Any:
    """A dataclass field with its help text and allowed values. whole : a whole number's least, and perhaps its most."""
    return field(default=default, metadata={"help": text, "choices": choices, "metavar": metavar, "whole": whole})


def declared_options(group: Any) -> list[Field[Any]]:
    """The fields that are also flags and keys of job files."""
    return [declared for declared in fields(group) if declared.metadata]


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """A sentence naming the closest known word, with a leading space; empty if none is close."""
    close = difflib.get_close_matches(word, list(known), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def check_choices(options: Any) -> None:
    """Refuse a field that is outside its declared values. Switches and whole numbers become plain ones."""
    for declared in fields(options):
        value, choices = getattr(options, declared.name), declared.metadata.get("choices")
        if value is None and declared.default is None:
            continue
        if isinstance(declared.default, bool):
            if value not in (True, False):
                raise InputError(f"{flag(declared.name)} must be true or false, not {value!r}.")
            object.__setattr__(options, declared.name, bool(value))
        if bounds := declared.metadata.get("whole"):
            object.__setattr__(options, declared.name, whole_number(flag(declared.name), value, *bounds))
        if choices and value not in choices and not (declared.name == "metric" and callable(value)):
            raise InputError(
                f"{flag(declared.name)} cannot be {value!r}; choose from {', '.join(choices)}."
                + did_you_mean(str(value), choices)
            )


def whole_number(name: str, value: Any, least: int, most: int = 2**63 - 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        span = f"of at least {least}" if most == 2**63 - 1 else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}.")
    return int(value)


def parse_size(size: str | float) -> int:
    """Bytes in a size such as "2GB" (powers of 1000) or "512MiB" (powers of 1024)."""
    match = _SIZE.fullmatch(str(size).strip())
    if match is None or not 0 < float(match[1]) < 1e30:
        raise InputError(f"--memory cannot be {size!r}; give a size such as 2GB or 512MiB.")
    power = "kmgt".index(match[2].lower()) + 1 if match[2] else 0
    return int(float(match[1]) * (1024 if match[3] else 1000) ** power)


def format_size(n_bytes: float) -> str:
    """A size that `parse_size` reads back, rounded up."""
    for unit, size in (("TB", 1e12), ("GB", 1e9)):
        if n_bytes >= size:
            return f"{math.ceil(n_bytes / size * 100) / 100:g}{unit}"
    return f"{math.ceil(n_bytes / 1e6)}MB" if n_bytes >= 1e6 else f"{math.ceil(n_bytes / 1e3)}kB"


@dataclass(frozen=True)
class Options:
    """What decides the tree. A store is resumed only under equal options."""

    linkage: str = option(
        "graph", "How clusters merge; midpoint is the paper's method. A STORE keeps its own.", choices=LINKAGES
    )
    metric: str | Callable[..., float] = option("euclidean", "The distance between rows.", choices=METRICS)
    network: bool = option(False, "Read the input as a network and find its communities.")
    commute_order: str = option(
        "written", "On a network: which commute distance counts as nearest.", choices=("written", "reversed")
    )
    alpha: float = option(1.5, "Pruning base, above 1; larger values cut trees shallower.")
    seed: int = option(0, "Seed for ties and approximate search.", whole=(0,))
    scale: str = option(
        "auto", "Scale each column; auto is standard if their units plainly differ, else none.", choices=SCALES
    )
    search: str = option("auto", "The nearest-neighbour engine.", choices=SEARCHES)
    effort: str = option("normal", "How much time approximate search trades for recall.", choices=EFFORTS)
    block_rows: int | None = option(
        None, "Most rows in a block; by default it follows from --memory.", whole=(SMALLEST_BLOCK_ROWS,)
    )
    neighbours: int | None = option(
        None,
        "Under --linkage graph: the neighbours that each row lists; by default up to 15.",
        whole=(2, MOST_NEIGHBOURS),
    )
    discard_graph: bool = option(False, "Under --linkage graph: do not keep the neighbour graph in the store.")
    packed_bits: bool = option(False, "Under hamming or jaccard: each value is a byte that holds eight bits.")
    weight_column: str | None = option(
        None, "The column that says how many rows each row stands for; it is not clustered.", metavar="NAME"
    )

    def __post_init__(self) -> None:
        check_choices(self)
        if self.weight_column is not None:
            if isinstance(self.weight_column, bool) or not isinstance(self.weight_column, str | numbers.Integral):
                raise InputError("--weight-column takes a name or a position.", "Give an array as sample_weight.")
            if self.network or self.metric == "precomputed":
                raise InputError("A network or a distance matrix has no --weight-column for its rows.", "Leave it out.")
            object.__setattr__(self, "weight_column", str(self.weight_column))
        if self.packed_bits and self.metric not in ("hamming", "jaccard"):
            raise InputError("--packed-bits applies only with --metric hamming or jaccard.", "Add one of them.")
        if self.scale == "auto" and (self.network or self.packed_bits or self.metric in ("haversine", "precomputed")):
            object.__setattr__(self, "scale", "none")
        if self.scale != "none" and (self.packed_bits or self.metric == "haversine"):
            raise InputError(f"--scale would spoil {'packed bits' if self.packed_bits else 'degrees'}; leave it out.")
        for name in ("neighbours", "discard_graph"):
            if getattr(self, name) and (self.network or self.linkage != "graph"):
                raise InputError(
                    f"{flag(name)} is about the neighbour graph, which only --linkage graph makes, from rows.",
                    "Leave it out." if self.network else "Use --linkage graph, or leave it out.",
                )
        if not isinstance(self.alpha, numbers.Real) or not 1 < float(self.alpha) < math.inf:
            raise InputError(f"--alpha must be a finite number above 1, not {self.alpha!r}.")
        object.__setattr__(self, "alpha", float(self.alpha))
        if self.scale != "none" and (self.network or self.metric == "precomputed"):
            raise InputError("--scale applies to columns, which a network or a distance matrix lacks; leave it out.")
        if self.network and self.metric != "euclidean":
            raise InputError("A network has its own distance; leave out --metric or --network.")
        if self.commute_order != "written" and not (self.network and self.linkage == "midpoint"):
            raise InputError(
                "--commute-order applies only with --network and --linkage midpoint.", "Give both, or leave it out."
            )

    def n_coordinates(self, n_features: int) -> int:
        """Of a row as it is clustered: a point on a sphere has three, and a packed byte eight."""
        return 3 if self.metric == "haversine" else n_features * (8 if self.packed_bits else 1)

    def to_json(self) -> dict[str, Any]:
        """The options as plain data. A callable metric is named, never stored."""
        record = {declared.name: getattr(self, declared.name) for declared in fields(self)}
        if callable(self.metric):
            record["metric"] = f"callable:{getattr(self.metric, '__qualname__', type(self.metric).__name__)}"
        return record


@dataclass(frozen=True)
class Resources:
    """Where a run happens and what it may use."""

    workers: int | None = option(None, "One-core workers on this machine; by default every core.", whole=(1,))
    memory: str | int | None = option(None, "Memory for the whole local run, such as 2GB.", metavar="SIZE")
    scheduler: str | None = option(None, "Use the Dask scheduler at this address.", metavar="ADDRESS")
    cluster: str | os.PathLike[str] | None = option(
        None, "Start or join the cluster that this file describes.", metavar="CONFIG.yaml"
    )
    copy_input: bool = option(False, "Copy the rows into the store even if they can be read in place.")
    in_place: bool = option(False, "Keep no copy of the rows in the store, if the input's format lets them be reread.")
    # A `distributed.Client`, which only Python can give.
    client: Any = None

    def __post_init__(self) -> None:
        check_choices(self)
        if self.memory is not None:
            parse_size(self.memory)
        if sum(one is not None for one in (self.client, self.scheduler, self.cluster)) > 1:
            named = "--scheduler and --cluster" if self.client is None else "client, scheduler and cluster"
            raise InputError(f"{named} each name a cluster; give only one.")
        if self.copy_input and self.in_place:
            raise InputError("--copy-input and --in-place are opposites.", "Give only one.")

    @property
    def names_cluster(self) -> bool:
        return self.client is not None or self.scheduler is not None or self.cluster is not None

    @property
    def memory_bytes(self) -> int | None:
        return None if self.memory is None else parse_size(self.memory)


@dataclass(frozen=True)
class Shape:
    """How the clusters of a cut are reshaped. Reshaped cuts need not nest."""

    polish: bool = option(False, "Move single rows to the cluster that their neighbours favour.")
    strength: bool = option(False, "Add a column from 0 to 1: how firmly the row belongs to its cluster.")
    noise: bool = option(False, "Label weak rows, and clusters below --min-size, with -1.")
    min_size: int | None = option(None, "A smaller cluster joins its nearest relative.", whole=(1,))
    max_size: int | None = option(None, "A larger cluster is split down the tree.", whole=(1,))

    def __post_init__(self) -> None:
        check_choices(self)
        if self.min_size and self.max_size and self.min_size > self.max_size:
            raise InputError(f"--min-size {self.min_size} is above --max-size {self.max_size}.", "Swap them.")

    @classmethod
    def split_from(cls, keywords: Mapping[str, Any], has_strength: bool = False) -> tuple["Shape", dict[str, Any]]:
        """With the other keywords. has_strength : whether the answer has a place for that column."""
        others = dict(keywords)
        shape = cls(**{one.name: others.pop(one.name) for one in fields(cls) if one.name in others})
        if shape.strength and not has_strength:
            raise InputError("--strength is a column of the labels only.", "Leave it out, or ask for the labels.")
        return shape, others

    def given(self) -> dict[str, Any]:
        return {one.name: getattr(self, one.name) for one in fields(self) if getattr(self, one.name)}

    @property
    def flags(self) -> str:
        return " ".join(map(flag, self.given()))


def _where_to_cut(name: str, value: Any, known: Iterable[str]) -> str:
    """Other libraries ask for the clusters up front, and under other names. `cluster` is no help as a near miss."""
    if COUNT_OF_CLUSTERS.fullmatch(name):
        name = "n_clusters"
    elif "linkage" not in known or name not in ("level", *(one.name for one in fields(Shape))):
        return ""
    return f" A tree holds every cut, so choose one when you read it: tree.labels({name}={value!r})."


def split_keywords(keywords: Mapping[str, Any], *groups: type) -> list[Any]:
    """Build one instance of each option class from a flat mapping; an unknown key names the nearest valid one."""
    known = {declared.name: group for group in groups for declared in fields(group)}
    for name in keywords:
        if name not in known:
            hint = _where_to_cut(name, keywords[name], known) or did_you_mean(name, known)
            raise InputError(f"There is no option {name!r}.{hint}")
    return [group(**{name: value for name, value in keywords.items() if known[name] is group}) for group in groups]
