"""The cores and the memory that this process may use, within the limits of a container, a batch job or a service."""

import contextlib
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

_PROCESS = Path("/proc/self")


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and of those above it, in version 1 or 2. Any of them may set a limit."""
    try:
        memberships, mounts = ((_PROCESS / name).read_text(errors="replace") for name in ("cgroup", "mountinfo"))
    except OSError:
        return
    groups = {
        name: path for names, path in re.findall(r"(?m)^\d+:(.*?):(.*)", memberships) for name in names.split(",")
    }
    for root, place, kind, options in re.findall(r"(?m)^(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) \S* (\S+)", mounts):
        name = "" if kind == "cgroup2" else controller
        if name in groups and (not name or name in options.split(",")):
            # A container sees only its own part of the tree, mounted as if it were the whole.
            own, root = PurePosixPath(groups[name]), _unescaped(root)
            inside = own.relative_to(root) if own.is_relative_to(root) and ".." not in own.parts else PurePosixPath()
            yield from (Path(_unescaped(place), part) for part in (inside, *inside.parents))


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), path)


def _numbers(folder: Path, *names: str) -> list[int]:
    """Empty where there is no limit, which is written "max" or -1."""
    with contextlib.suppress(OSError, ValueError):
        numbers = [int(word) for name in names for word in (folder / name).read_text().split()]
        return numbers if min(numbers) > 0 else []
    return []


def available_cores() -> int:
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for folder in _control_groups("cpu"):
        if share := _numbers(folder, "cpu.max") or _numbers(folder, "cpu.cfs_quota_us", "cpu.cfs_period_us"):
            limits.append(math.ceil(share[0] / share[-1]))
    return min(limits)


def machine_bytes() -> int:
    names = ("memory.max", "memory.high", "memory.limit_in_bytes")
    limits = [limit for folder in _control_groups("memory") for name in names for limit in _numbers(folder, name)]
    return min([int(psutil.virtual_memory().total), *limits])
