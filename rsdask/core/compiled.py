"""The one way that rsdask compiles a kernel: cached on disk, without the GIL, one process at a time.

numba has no public way to guard its cache. All that rsdask assumes of its insides is in `_guard_cache`, and where
that does not hold, kernels are compiled without a cache.
"""

import contextlib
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

log = logging.getLogger(__name__)

Function = TypeVar("Function", bound=Callable[..., Any])

_KERNEL_IMPORT = re.compile(rb"^from (rsdask\.(?:core|search|network)\.\w+) import", re.MULTILINE)
_CHECKSUM_MARK = b"rsdask crc32"


@contextlib.contextmanager
def compile_lock(cache_path: str, name: str) -> Iterator[None]:
    """Make other processes that share the cache wait for this one's result rather than compile it too."""
    with contextlib.ExitStack() as held:
        # Where locks do not work, the only loss is compiling twice.
        with contextlib.suppress(OSError, ImportError):
            import fcntl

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
    if not hasattr(os, "getuid"):
        return False
    folder = os.path.join(tempfile.gettempdir(), f"rsdask-numba-{os.getuid()}")
    with contextlib.suppress(OSError):
        os.makedirs(folder, 0o700, exist_ok=True)
        status = os.lstat(folder)
        if stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid() and stat.S_IMODE(status.st_mode) == 0o700:
            os.environ["NUMBA_CACHE_DIR"] = numba.config.CACHE_DIR = folder  # type: ignore[attr-defined]
            return True
    return False


@cache
def _warn_once(text: str) -> None:
    log.warning("%s", text)


@cache
def _say_compiling() -> None:
    log.info("Compiling kernels, which takes some seconds. Later runs reuse them; `rsdask warm` compiles them ahead.")


def _guard_cache() -> tuple[type, Any]:
    """Give the kernels of rsdask and pynndescent a cache that cannot fail a run. Returns it, and numba's own lock."""
    from numba.core import caching, compiler_lock, dispatcher
    from numba.core.runtime import rtsys

    class CheckedFiles(caching.IndexDataCacheFile):
        """Damaged machine code would load, and crash. Unpickling ignores the checksum, so plain numba reads it too."""

        def _dump(self, entry: Any) -> bytes:
            content: bytes = super()._dump(entry)
            return content + _CHECKSUM_MARK + zlib.crc32(content).to_bytes(4)

        def _load_data(self, name: str) -> Any:
            content, mark, checksum = Path(self._data_path(name)).read_bytes().rpartition(_CHECKSUM_MARK)
            if mark and zlib.crc32(content).to_bytes(4) != checksum:
                raise ValueError(f"{name} fails its checksum")
            return super()._load_data(name)

    class GuardedCache(caching.FunctionCache):
        def __init__(self, function: Any) -> None:
            super().__init__(function)
            files = self._cache_file
            files.__class__ = CheckedFiles
            self._is_own = function.__module__.startswith("rsdask.")
            if self._is_own:
                # numba checks only a kernel's own file, and would keep the old code of those that it calls from others.
                files._source_stamp = (files._source_stamp, _sources_digest(function.__module__))

        def load_overload(self, signature: Any, context: Any) -> Any:
            # numba would set up its whole compiler, SciPy included. Our own kernels need only the allocator.
            if self._is_own:
                rtsys.initialize(context)
            else:
                context.refresh()
            try:
                if (found := self._load_overload(signature, context)) is not None:
                    return found
            except Exception:  # unpickling damaged bytes can raise anything
                _warn_once("The compile cache is damaged, so its kernels are compiled again.")
                with contextlib.suppress(OSError):
                    self.flush()
            if self._is_own:
                _say_compiling()
            context.refresh()
            return None

        def save_overload(self, *arguments: Any) -> None:
            try:
                super().save_overload(*arguments)
            except Exception as error:
                cause = getattr(error, "strerror", None) or type(error).__name__
                _warn_once(
                    f"The compile cache cannot be written ({cause}), so the next run will compile again. "
                    "Set NUMBA_CACHE_DIR to a folder with room."
                )

    def choose_cache(function: Any) -> Any:
        ours = str(function.__module__).startswith(("rsdask.", "pynndescent."))
        return (GuardedCache if ours else plain_cache)(function)

    plain_cache, lock = dispatcher.FunctionCache, compiler_lock.global_compiler_lock  # type: ignore[attr-defined]
    assumed = {
        caching.IndexDataCacheFile: ("_dump", "_load_data", "_data_path"),
        caching.FunctionCache: ("load_overload", "_load_overload", "save_overload", "flush"),
        type(rtsys): ("initialize",),
    }
    for owner, names in assumed.items():
        for name in names:
            getattr(owner, name)
    with contextlib.suppress(RuntimeError):  # no folder is writable
        GuardedCache(_guard_cache)
    dispatcher.FunctionCache = choose_cache  # type: ignore[attr-defined,assignment]
    return GuardedCache, lock


@cache
def _cache_guard() -> tuple[type, Any] | None:
    try:
        return _guard_cache()
    except (ImportError, AttributeError, TypeError):
        _warn_once(f"rsdask cannot use the cache of numba {numba.__version__}, so each run compiles. Upgrade rsdask.")
        return None


@cache
def _takes(flag: str) -> bool:
    """Whether numba has this undocumented flag. Each of them only saves time."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return False
    return hasattr(CPUTargetOptions, flag)


def _compile(function: Function, lean: bool = False, **flags: Any) -> Function:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    savings = {"no_cfunc_wrapper": True} | ({"_nrt": False} if lean else {})
    flags |= {"nogil": True, "error_model": "numpy"} | {name: value for name, value in savings.items() if _takes(name)}
    plain = numba.njit(**flags)
    if (guard := _cache_guard()) is None:
        return cast(Function, plain(function))
    try:
        dispatcher = numba.njit(cache=True, **flags)(function)
    except RuntimeError:
        # None of numba's cache folders is writable, as for a service account without a home.
        try:
            dispatcher = numba.njit(cache=_use_private_cache(), **flags)(function)
        except RuntimeError:
            dispatcher = None
    guarded_cache, compiler_lock = guard
    if not isinstance(getattr(dispatcher, "_cache", None), guarded_cache):
        return cast(Function, plain(function))
    compile_signature = dispatcher.compile

    def compile_alone(signature: Any) -> Any:
        # numba's own lock comes first, or two threads could take the two in opposite orders.
        with compiler_lock, compile_lock(dispatcher.stats.cache_path, function.__name__):
            return compile_signature(signature)

    dispatcher.compile = compile_alone
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    return _compile(function)


def lean_kernel(function: Function) -> Function:
    """A kernel that allocates nothing. It skips reference counts, which threads would fight over in inner loops."""
    return _compile(function, lean=True)


def loose_kernel(function: Function) -> Function:
    """A lean kernel whose sums may be reordered to run on vectors, so that its last bits depend on the processor."""
    return _compile(function, lean=True, fastmath={"reassoc"})
