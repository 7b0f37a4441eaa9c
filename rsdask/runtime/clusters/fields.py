"""The kinds of value in a cluster file. Each check returns the value, or raises ValueError saying what is wanted.

No message repeats a value, which may be a secret. Whatever ends up in a script or a command is held to a form that
no shell can take for code.
"""

import os
import re
from collections.abc import Callable
from dataclasses import MISSING, field, fields
from typing import Any

from rsdask.errors import InputError
from rsdask.options import did_you_mean, parse_size

Check = Callable[[Any], Any]

_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def key(check: Check, default: Any = MISSING, *, is_path: bool = False, must_exist: bool = False) -> Any:
    """A key of a cluster file; required unless it has a default. A path is relative to the file."""
    metadata = {"check": check, "is_path": is_path or must_exist, "must_exist": must_exist}
    return (
        field(default_factory=dict, metadata=metadata) if default == {} else field(default=default, metadata=metadata)
    )


def matching(pattern: str, wanted: str) -> Check:
    def check(value: Any) -> str:
        if isinstance(value, bool) or not isinstance(value, str | int) or not re.fullmatch(pattern, str(value)):
            raise ValueError(f"must be {wanted}")
        return str(value)

    return check


line = matching(r"[^\x00-\x1f]+", "one line of text")
word = matching(r"\w[\w.,:@/+=-]*", "a name without spaces or shell characters")
plain_path = matching(r"[\w.,:@/+~-]+", "a path without spaces or shell characters")
node_path = matching(r"(?:[\w.,:@/+~-]|\$\w)+", "a path without spaces or shell characters, apart from $VARIABLE")
host_name = matching(r"(?:\w[\w.-]*@)?[\w:][\w.:-]*", "a host name or address")
variable_name = matching(r"(?a)[A-Za-z_]\w*", "the name of an environment variable")
resource_name = matching(r"[a-z0-9](?:[a-z0-9.-]*[a-z0-9])?", "a Kubernetes name in lower case")
_address = matching(
    r"(?:[a-z]+://)?(?:[\w.-]+|\[[\w:.%]+\]):\d{1,5}|inproc://\S+", "an address such as tcp://host:8786, with its port"
)


def scheduler_address(value: Any) -> str:
    address = str(_address(value))
    if not address.startswith("inproc") and not 0 < int(address.rpartition(":")[2]) < 2**16:
        raise ValueError("must have a port from 1 to 65535")
    return address


def count(value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, int) or value < 1:
        raise ValueError("must be a whole number of at least 1")
    return value


def switch(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError("must be true or false")
    return value


def size(value: Any) -> int:
    try:
        if (n_bytes := parse_size(value)) >= 10**6:
            return n_bytes
    except InputError:
        pass
    raise ValueError("must be a size with its unit, such as 4GB or 512MiB")


def duration(value: Any) -> float:
    match = re.fullmatch(r"(\d+\.?\d*)\s*([a-z]*)", str(value))
    if match is None or match[2] not in _SECONDS or float(match[1]) == 0:
        raise ValueError("must be a time such as 90s, 10m or 2h")
    return float(match[1]) * _SECONDS[match[2]]


def walltime(value: Any) -> str:
    # YAML reads an unquoted 4:00:00 as the number 14400, which a batch system would take for minutes.
    if not isinstance(value, str) or not re.fullmatch(r"[\d:-]+", value):
        raise ValueError('must be a time in quotes, such as "04:00:00"')
    return value


def list_of(check: Check) -> Check:
    def check_list(value: Any) -> tuple[Any, ...]:
        if not isinstance(value, list):
            raise ValueError("must be a list")
        try:
            return tuple(map(check, value))
        except ValueError as error:
            raise ValueError(f"is a list, of which each entry {error}") from None

    return check_list


def mapping_of(check_name: Check, check_value: Check) -> Check:
    def check_mapping(value: Any) -> dict[str, Any]:
        if not isinstance(value, dict):
            raise ValueError("must be a mapping of names to values")
        try:
            return {check_name(name): check_value(entry) for name, entry in value.items()}
        except ValueError as error:
            raise ValueError(f"has a name or value that {error}") from None

    return check_mapping


def read_keys(shape: type, given: dict[Any, Any], folder: str, faults: list[str], within: str = "") -> dict[str, Any]:
    """Check a mapping against a dataclass of `key` fields, and add every fault to `faults`."""
    declared = {entry.name: entry for entry in fields(shape)}
    for name in given:
        if name not in declared:
            hint = did_you_mean(str(name), declared) or f" The keys are {', '.join(declared)}."
            faults.append(f"There is no key `{within}{name}`.{hint}")
    values = {}
    for name, entry in declared.items():
        check, value = entry.metadata["check"], given.get(name)
        try:
            if value is None:
                if entry.default is MISSING and entry.default_factory is MISSING:
                    raise ValueError("is required")
            elif isinstance(check, type):
                values[name] = _read_section(check, value, folder, faults, f"{name}.")
            elif entry.metadata["is_path"]:
                values[name] = _locate(check(value), folder, entry.metadata["must_exist"])
            else:
                values[name] = check(value)
        except ValueError as error:
            faults.append(f"`{within}{name}` {error}.")
    return values


def _read_section(shape: type, value: Any, folder: str, faults: list[str], within: str) -> Any:
    if not isinstance(value, dict):
        raise ValueError(f"must be a mapping with {', '.join(entry.name for entry in fields(shape))}")
    n_faults = len(faults)
    values = read_keys(shape, value, folder, faults, within)
    return shape(**values) if len(faults) == n_faults else None


def _locate(path: str, folder: str, must_exist: bool) -> str:
    full = os.path.abspath(os.path.join(folder, os.path.expanduser(path)))
    if must_exist and not os.path.isfile(full):
        raise ValueError(f"names {full}, which is not a file")
    return full
