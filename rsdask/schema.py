"""Job files and cluster files: plain YAML, checked against a msgspec Struct key by key, so that all faults show.

A key's type says what it must be, in the `description` of its Meta. No message repeats a value, which may be a secret.
"""

import os
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any, TypeVar

import msgspec
import yaml
from msgspec import Meta, inspect

from rsdask.errors import InputError
from rsdask.options import did_you_mean

Shape = TypeVar("Shape", bound=msgspec.Struct)

_LARGEST_FILE = 2**20
_DURATION = re.compile(r"(\d+\.?\d*)\s*(s|min|m|h|d)\s*")
_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


class Unfit(ValueError):
    """Raised by a parser. Its text goes on from the key's name; without one, the key's description is shown."""


def text(pattern: str, description: str, **extra: Any) -> Meta:
    """Text of one form. A whole number counts as its digits."""
    return Meta(pattern=rf"\A(?:{pattern})\Z", description=description, extra={"digits": True, **extra})


def parsed(parse: Callable[[Any], Any], description: str) -> Meta:
    """A value that is written in another form than it is held in."""
    return Meta(description=description, extra={"parse": parse})


Count = Annotated[int, Meta(ge=1, description="a whole number of at least 1")]
Switch = Annotated[bool, Meta(description="true or false")]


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


def read_yaml(path: str, what: str) -> Any:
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


def refuse_faults(faults: Iterable[str], path: str, what: str) -> None:
    if lines := list(faults):
        raise InputError("\n  ".join([f"The {what} {path} needs correcting:", *lines]))


def by_key(given: Mapping[Any, Any]) -> dict[str, Any]:
    """A key may be spelt with dashes, as its flag is."""
    return {str(name).replace("-", "_"): value for name, value in given.items()}


def read_keys(
    shape: type[Shape], given: Mapping[Any, Any], folder: str, faults: list[str], also: Iterable[str] = (), at: str = ""
) -> Shape:
    """Adds every fault to `faults`; a faulty key then has its default, or None.

    folder : what paths are relative to. also : keys that the caller reads itself. at : the section's name and a dot.
    """
    declared: Any = inspect.type_info(shape)
    given, known = by_key(given), [*(field.name for field in declared.fields), *also]
    for name in given:
        if name not in known:
            hint = did_you_mean(name, known) or f" The keys are {', '.join(known)}."
            faults.append(f"There is no key `{at}{name}`.{hint}")
    values: dict[str, Any] = {field.name: None for field in declared.fields if field.required}
    for field, annotated in zip(declared.fields, msgspec.structs.fields(shape), strict=True):
        value, kind = given.get(field.name), _without_none(field.type)
        try:
            if value is None:
                if field.required:
                    raise Unfit("is required.")
            elif isinstance(section := getattr(kind, "type", kind), inspect.StructType) and isinstance(value, dict):
                values[field.name] = read_keys(section.cls, value, folder, faults, at=f"{field.name}.")
            else:
                values[field.name] = _read_value(value, annotated.type, kind, folder)
        except (Unfit, msgspec.ValidationError) as error:
            fault = str(error) if isinstance(error, Unfit) else ""
            faults.append(f"`{at}{field.name}` {fault or f'must be {_description(kind)}.'}")
    return shape(**values)


def _without_none(kind: Any) -> Any:
    return kind.types[0] if isinstance(kind, inspect.UnionType) else kind


def _extra(kind: Any, name: str) -> Any:
    return (getattr(kind, "extra", None) or {}).get(name)


def _read_value(value: Any, annotation: Any, kind: Any, folder: str) -> Any:
    value = msgspec.convert(_prepared(value, kind), annotation)
    if must_be := _extra(kind, "path"):
        value = os.path.abspath(os.path.join(folder, os.path.expanduser(value)))
        if must_be == "file" and not os.path.isfile(value):
            raise Unfit(f"names {value}, which is not a file.")
    return value


def _prepared(value: Any, kind: Any) -> Any:
    if parse := _extra(kind, "parse"):
        return parse(value)
    if isinstance(kind, inspect.VarTupleType) and isinstance(value, list):
        return [_prepared(item, kind.item_type) for item in value]
    if isinstance(kind, inspect.DictType) and isinstance(value, dict):
        return {_prepared(name, kind.key_type): _prepared(item, kind.value_type) for name, item in value.items()}
    return str(value) if type(value) is int and _extra(kind, "digits") else value


def _description(kind: Any) -> str:
    if isinstance(kind, inspect.VarTupleType):
        return f"a list, of which each entry is {_description(kind.item_type)}"
    if isinstance(kind, inspect.DictType):
        return f"a mapping from {_description(kind.key_type)} to {_description(kind.value_type)}"
    if isinstance(kind, inspect.StructType):
        return f"a mapping with {', '.join(field.name for field in kind.fields)}"
    return str(kind.extra_json_schema["description"])
