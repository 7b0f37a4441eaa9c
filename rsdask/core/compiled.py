"""The one way that rsdask compiles a kernel: cached on disk, without the GIL, one process at a time."""

import contextlib
import fcntl
import logging
import os
import re
import stat
import tempfile
import zlib
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

log = logging.getLogger(__name__)

Function = TypeVar("Function", bound=Callable[..., Any])

_KERNEL_IMPORT = re.compile(rb"^from (rsdask\.(?:core|search|network)\.\w+) import", re.MULTILINE)


@contextlib.contextmanager
def compile_lock(cache_path: str, name: str) -> Iterator[None]:
    """Make other processes that share the cache wait for this one's result rather than compile it too."""
    with contextlib.ExitStack() as held:
        # Where locks do not work, the only loss is compiling twice.
        with contextlib.suppress(OSError):
            fcntl.flock(held.enter_context(open(os.path.join(cache_path, f"{name}.lock"), "a")), fcntl.LOCK_EX)
        yield


def cache_folder() -> str:
    """Where this installation's compiled kernels are kept."""
    stats = getattr(_compile(cache_folder), "stats", None)
    return str((stats and stats.cache_path) or tempfile.gettempdir())


@cache
def _source(module: str) -> bytes:
    path = Path(__file__).parents[2].joinpath(*module.split(".")).with_suffix(".py")
    return path.read_bytes() if path.is_file() else b""


@cache
def _sources_digest(module: str) -> int:
    """Of a module and the kernel modules that it imports, directly or not."""
    modules = [module]
    for name in modules:
        modules += sorted({found.decode() for found in _KERNEL_IMPORT.findall(_source(name))} - set(modules))
    return zlib.crc32(b"".join(map(_source, modules)))


def _use_private_cache() -> bool:
    """Point numba at a temporary folder, provided that nobody else can put code there."""
    folder = os.path.join(tempfile.gettempdir(), f"rsdask-numba-{os.getuid()}")
    with contextlib.suppress(OSError):
        os.makedirs(folder, 0o700, exist_ok=True)
        status = os.lstat(folder)
        if stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid() and stat.S_IMODE(status.st_mode) == 0o700:
            os.environ["NUMBA_CACHE_DIR"] = numba.config.CACHE_DIR = folder  # type: ignore[attr-defined]
            return True
    return False


@cache
def _say_compiling() -> None:
    log.info("Compiling kernels, which takes some seconds. Later runs reuse them; `rsdask warm` compiles them ahead.")


def _load_quickly(store: Any) -> None:
    """numba sets up its whole compiler, SciPy included, before it reads its cache. Only the allocator is needed."""
    read, guard = store._load_overload, store._guard_against_spurious_io_errors

    def load(signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with guard():
            if (found := read(signature, context)) is not None:
                return found
        _say_compiling()
        context.refresh()
        return None

    store.load_overload = load


def _compile(function: Function, **flags: Any) -> Function:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    flags |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        dispatcher = numba.njit(cache=True, **flags)(function)
    except RuntimeError:
        # None of numba's cache folders is writable, as for a service account without a home.
        if not _use_private_cache():
            return cast(Function, numba.njit(**flags)(function))
        dispatcher = numba.njit(cache=True, **flags)(function)
    # numba checks only a kernel's own file, and would keep the old code of kernels that it calls from others.
    with contextlib.suppress(AttributeError):
        index = dispatcher._cache._cache_file
        index._source_stamp = (index._source_stamp, _sources_digest(function.__module__))
        _load_quickly(dispatcher._cache)
    compile_signature = dispatcher.compile

    def compile_alone(signature: Any) -> Any:
        # numba's own lock comes first, or two threads could take the two in opposite orders.
        with global_compiler_lock, compile_lock(dispatcher.stats.cache_path, function.__name__):
            return compile_signature(signature)

    dispatcher.compile = compile_alone
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    return _compile(function)


def lean_kernel(function: Function) -> Function:
    """A kernel that allocates nothing. It skips reference counts, which threads would fight over in inner loops."""
    return _compile(function, _nrt=False)


def loose_kernel(function: Function) -> Function:
    """A lean kernel whose sums may be reordered to run on vectors, so that its last bits depend on the processor."""
    return _compile(function, _nrt=False, fastmath={"reassoc"})
