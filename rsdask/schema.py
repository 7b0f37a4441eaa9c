"""Job files and cluster files: plain YAML, checked against a msgspec Struct key by key, so that all faults show.

A key's type is annotated with its Rule. No message repeats a value, which may be a secret.
"""

import os
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, TypeVar, get_args, get_origin

import msgspec
import yaml

from rsdask.errors import InputError
from rsdask.options import did_you_mean

Shape = TypeVar("Shape", bound=msgspec.Struct)

_LARGEST_FILE = 2**20
_DURATION = re.compile(r"(\d+\.?\d*)\s*(s|min|m|h|d)\s*")
_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


class Unfit(ValueError):
    """Raised by a rule. Its text goes on from the key's name; without one, the rule's description is shown."""


@dataclass(frozen=True)
class Rule:
    """description : what a value must be. read : turns it into the form that it is held in.
    resolve : for paths, is then given it and the file's folder. section : the keys of a value that is a mapping.
    """

    description: str
    read: Callable[[Any], Any]
    resolve: Callable[[Any, str], Any] = lambda value, folder: value
    section: type[msgspec.Struct] | None = None


def typed(kind: Any, description: str, **limits: Any) -> Rule:
    return Rule(description, partial(msgspec.convert, type=Annotated[kind, msgspec.Meta(**limits)]))


def text(pattern: str, description: str, **more: Any) -> Rule:
    """Text of one form. A whole number counts as its digits."""
    match = typed(str, description, pattern=rf"\A(?:{pattern})\Z").read
    return Rule(description, lambda value: match(str(value) if type(value) is int else value), **more)


Count = Annotated[int, typed(int, "a whole number of at least 1", ge=1)]
Switch = Annotated[bool, typed(bool, "true or false")]


def absolute(path: str, folder: str) -> str:
    return os.path.abspath(os.path.join(folder, os.path.expanduser(path)))


def seconds_in(duration: object) -> float:
    """Of a time with its units, such as 90s or 1h 30m."""
    written = str(duration).strip()
    seconds = sum(float(amount) * _SECONDS[unit] for amount, unit in _DURATION.findall(written))
    if _DURATION.sub("", written) or not seconds:
        raise Unfit
    return seconds


class _Loader(yaml.SafeLoader):
    """Refuses a repeated key, where YAML would silently keep the last."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            name = str(key.value).replace("-", "_")
            if name in seen:
                raise yaml.MarkedYAMLError(problem=f"it gives `{key.value}` twice", problem_mark=key.start_mark)
            seen.add(name)
        return super().construct_mapping(node, deep)


def _read_yaml(path: str, what: str) -> Any:
    try:
        with open(path, "rb") as file:
            content = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"The {what} {path} cannot be read: {error.strerror}.") from None
    if len(content) > _LARGEST_FILE:
        raise InputError(f"{path} is too large to be a {what}.")
    try:
        return yaml.load(content, _Loader)
    except (yaml.YAMLError, ValueError, TypeError, RecursionError) as error:
        # PyYAML's own message quotes the line, and its problem may quote a word of it.
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None) or ""
        problem = re.sub(r""" (['"])[^<\s]\S{2,}\1""", "", problem)
        where = f" at line {mark.line + 1}, column {mark.column + 1}: {problem}" if mark else ""
        raise InputError(f"The {what} {path} is not plain YAML{where}.", "Correct it.") from None


def _by_key(given: dict[Any, Any]) -> dict[str, Any]:
    """A key may be spelt with dashes, as its flag is."""
    return {str(name).replace("-", "_"): value for name, value in given.items()}


class KeyFile:
    """given : its keys and values; none unless it is a mapping. faults : those found so far, by anyone."""

    def __init__(self, path: str, what: str) -> None:
        self._name, self.folder = f"{what} {path}", os.path.dirname(os.path.abspath(path))
        content = _read_yaml(path, what)
        self.given = _by_key(content) if isinstance(content, dict) else {}
        self.faults: list[str] = []

    def read(self, shape: type[Shape], also: Iterable[str] = (), section: str = "") -> Shape:
        """A faulty key has its default, or None. also : keys that the caller reads itself."""
        given, at = (_by_key(self.given[section]), f"{section}.") if section else (self.given, "")
        keys = {one.encode_name: (one, rule) for one in msgspec.structs.fields(shape) if (rule := _rule(one.type))}
        known = [*keys, *also]
        for name in given:
            if name not in known:
                hint = did_you_mean(name, known) or f" The keys are {', '.join(known)}."
                self.faults.append(f"There is no key `{at}{name}`.{hint}")
        values: dict[str, Any] = {field.name: None for field, _ in keys.values() if field.required}
        for name, (field, rule) in keys.items():
            try:
                if isinstance(value := given.get(name), dict) and rule.section:
                    values[field.name] = self.read(rule.section, section=name)
                elif value is not None:
                    values[field.name] = rule.resolve(rule.read(value), self.folder)
                elif field.required:
                    raise Unfit("is required.")
            except (Unfit, msgspec.ValidationError) as error:
                fault = str(error) if isinstance(error, Unfit) else ""
                self.faults.append(f"`{at}{name}` {fault or f'must be {rule.description}.'}")
        return shape(**values)

    def refuse_faults(self, more: Iterable[str] = ()) -> None:
        if lines := [*self.faults, *more]:
            raise InputError("\n  ".join([f"The {self._name} needs correcting:", *lines]))


def _rule(annotation: Any) -> Rule | None:
    """Also of an optional value, a tuple or a mapping. None for a field that is no key."""
    container, parts = get_origin(annotation), get_args(annotation)
    rules = [part for part in parts if isinstance(part, Rule)] or list(filter(None, map(_rule, parts)))
    if not rules or container not in (tuple, dict):
        return next(iter(rules), None)
    key, entry = rules[0], rules[-1]

    def read(value: Any) -> Any:
        if container is tuple:
            return tuple(map(entry.read, msgspec.convert(value, list)))
        return {key.read(name): entry.read(one) for name, one in msgspec.convert(value, dict).items()}

    whole = "a list, of which each entry is" if container is tuple else f"a mapping from {key.description} to"
    return Rule(f"{whole} {entry.description}", read)
