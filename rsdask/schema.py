"""Job files and cluster files: plain YAML, checked against a pydantic model, with all faults listed at once.

A faulty value may be a secret, so no message repeats one, other than a file's name. A validator's ValueError goes on
from the key's name, and its context is the file's folder.
"""

import os
import re
from collections.abc import Callable, Iterable
from typing import Annotated, Any, get_args

import yaml
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, WrapValidator, model_validator

from rsdask.errors import InputError
from rsdask.options import did_you_mean

A_TIME = "a time with its unit, such as 90s, 10m or 1h30m"

_LARGEST_FILE = 2**20
_DURATION = re.compile(r"(\d+\.?\d*)\s*(s|min|m|h|d)\s*")
_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


class Keys(BaseModel):
    """A file, or a mapping inside one. A key without a value has its default."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, defer_build=True)

    @classmethod
    def names(cls) -> list[str]:
        return [field.alias or name for name, field in cls.model_fields.items()]

    @model_validator(mode="before")
    @classmethod
    def _without_empty_keys(cls, given: Any) -> dict[str, Any]:
        if not isinstance(given, dict):
            raise ValueError(f"must be a mapping with {', '.join(cls.names())}.")
        return {name: value for name, value in _by_key(given).items() if value is not None or name not in cls.names()}


def must_be(description: str) -> WrapValidator:
    """Words any fault that the annotations before it find."""

    def reword(value: Any, validate: Callable[[Any], Any]) -> Any:
        try:
            return validate(value)
        except ValidationError:
            raise ValueError(f"must be {description}.") from None

    return WrapValidator(reword)


def text(pattern: str, description: str) -> BeforeValidator:
    """Text of one form. A whole number counts as its digits."""

    def match(value: Any) -> str:
        if type(value) not in (str, int) or not re.fullmatch(pattern, str(value)):
            raise ValueError(f"must be {description}.")
        return str(value)

    return BeforeValidator(match)


Count = Annotated[int, Field(ge=1), must_be("a whole number of at least 1")]
Switch = Annotated[bool, must_be("true or false")]


def absolute(path: str, folder: str) -> str:
    return os.path.abspath(os.path.join(folder, os.path.expanduser(path)))


def seconds_in(duration: object) -> float:
    """Of a time with its units, such as 90s or 1h 30m."""
    written = str(duration).strip()
    seconds = sum(float(amount) * _SECONDS[unit] for amount, unit in _DURATION.findall(written))
    if _DURATION.sub("", written) or not seconds:
        raise ValueError(f"must be {A_TIME}.")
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


def read_keys(path: str, what: str) -> dict[str, Any]:
    """A file's keys and values; none unless it is a mapping."""
    try:
        with open(path, "rb") as file:
            content = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"The {what} {path} cannot be read: {error.strerror}.") from None
    if len(content) > _LARGEST_FILE:
        raise InputError(f"{path} is too large to be a {what}.")
    try:
        given = yaml.load(content, _Loader)
    except (yaml.YAMLError, ValueError, TypeError, RecursionError) as error:
        # PyYAML's own message quotes the line, and its problem may quote a word of it.
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None) or ""
        problem = re.sub(r""" (['"])[^<\s]\S{2,}\1""", "", problem)
        where = f" at line {mark.line + 1}, column {mark.column + 1}: {problem}" if mark else ""
        raise InputError(f"The {what} {path} is not plain YAML{where}.", "Correct it.") from None
    return _by_key(given) if isinstance(given, dict) else {}


def _by_key(given: dict[Any, Any]) -> dict[str, Any]:
    """A key may be spelt with dashes, as its flag is."""
    return {str(name).replace("-", "_"): value for name, value in given.items()}


def faults_in(error: ValidationError, model: type[Keys], also: Iterable[str] = ()) -> list[str]:
    """A sentence for each. also : keys of the file that the model does not check."""
    faults = []
    for fault in error.errors():
        place = [part for part in fault["loc"] if isinstance(part, str)]
        key = ".".join(place)
        if fault["type"] == "extra_forbidden":
            known = [*model.names(), *also]
            if len(place) > 1:
                section, _ = get_args(model.model_fields[place[0]].annotation)  # of `Section | None`
                known = section.names()
            hint = did_you_mean(place[-1], known) or f" The keys are {', '.join(known)}."
            faults.append(f"There is no key `{key}`.{hint}")
        elif fault["type"] == "missing":
            faults.append(f"`{key}` is required.")
        elif fault["type"] == "list_type":
            faults.append(f"`{key}` must be a list.")
        elif isinstance(entry := fault["loc"][-1], int):
            faults.append(f"Entry {entry + 1} of `{key}` {fault['ctx']['error']}")
        else:
            faults.append(f"`{key}` {fault['ctx']['error']}")
    return faults


def refusal(path: str, what: str, faults: Iterable[str]) -> InputError:
    return InputError("\n  ".join([f"The {what} {path} needs correcting:", *faults]))
