"""The one way that rsdask compiles a kernel: cached on disk, without the GIL, one process at a time."""

import contextlib
import logging
import os
import pickle
import re
import stat
import tempfile
import zlib
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_KERNEL_IMPORT = re.compile(rb"^from (rsdask\.(?:core|search|network)\.[\w.]+) import", re.MULTILINE)
_UNWRITABLE = "The compile cache cannot be written, so each run compiles. Set NUMBA_CACHE_DIR."
_OTHER_NUMBA = f"rsdask cannot use the cache of numba {numba.__version__}, so each run compiles. Upgrade rsdask."
_say_once = cache(logging.getLogger(__name__).log)


@contextlib.contextmanager
def compile_lock(cache_path: str, name: str) -> Iterator[None]:
    """Make other processes that share the cache wait for this one's result rather than compile it too."""
    with contextlib.ExitStack() as held:
        with contextlib.suppress(OSError, ImportError):
            import fcntl

            fcntl.flock(held.enter_context(open(os.path.join(cache_path, f"{name}.lock"), "a")), fcntl.LOCK_EX)
        yield


@cache
def cache_folder() -> str:
    """Where kernels are kept. Without a writable install or home, in a folder where nobody else can put code."""
    with contextlib.suppress(RuntimeError):
        return str(numba.njit(cache=True)(sources_of.__wrapped__).stats.cache_path)
    with contextlib.suppress(OSError, AttributeError):
        os.makedirs(folder := f"{tempfile.gettempdir()}/rsdask-numba-{os.getuid()}", 0o700, exist_ok=True)
        if (status := os.lstat(folder)).st_mode == stat.S_IFDIR | 0o700 and status.st_uid == os.getuid():
            os.environ["NUMBA_CACHE_DIR"] = numba.config.CACHE_DIR = folder  # type: ignore[attr-defined]
            return folder
    return os.devnull


@cache
def sources_of(module: str) -> dict[str, bytes]:
    """The text of a module and of the kernel modules that it imports, directly or not."""
    path = Path(__file__).parents[2].joinpath(*module.split(".")).with_suffix(".py")
    text = path.read_bytes() if path.is_file() else b""
    imported = (sources_of(name.decode()) for name in _KERNEL_IMPORT.findall(text))
    return {module: text} | {name: source for found in imported for name, source in found.items()}


@cache
def _digest(module: str) -> str:
    return f"_{zlib.crc32(b''.join([numba.__version__.encode(), *sources_of(module).values()])):08x}"


@cache
def _guarded_cache() -> tuple[type, Any]:
    """A cache that never fails a run, and numba's compiler lock. All that we assume of numba's insides is here."""
    from numba.core.caching import FunctionCache, IndexDataCacheFile
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.runtime import rtsys

    start_allocator = rtsys.initialize

    class CheckedFiles(IndexDataCacheFile):
        """Damaged machine code would load and run. Unpickling ignores the checksum that follows it."""

        def _dump(self, entry: Any) -> bytes:
            content: bytes = super()._dump(entry)
            return content + zlib.crc32(content).to_bytes(4)

        def _load_data(self, name: str) -> Any:
            content = Path(self._data_path(name)).read_bytes()
            return pickle.loads(content) if zlib.crc32(content[:-4]).to_bytes(4) == content[-4:] else None

    class GuardedCache(FunctionCache):
        def __init__(self, function: Any) -> None:
            super().__init__(function)
            self._cache_file.__class__ = CheckedFiles

        def load_overload(self, signature: Any, context: Any) -> Any:
            start_allocator(context)  # numba would set up its whole compiler, and SciPy
            with contextlib.suppress(Exception):  # unpickling a damaged index can raise anything
                found = self._load_overload(signature, context)
                # numba writes the index first, so after a failed write it can point at another signature's code.
                if found is not None and found.signature.args == tuple(signature):
                    return found
            _say_once(logging.INFO, "Compiling kernels, which later runs reuse; `rsdask warm` compiles them ahead.")
            context.refresh()
            return None

        def save_overload(self, signature: Any, compiled: Any) -> None:
            for _ in range(2):  # the second time without an index, which may be damaged
                with contextlib.suppress(Exception):
                    super().save_overload(signature, compiled)
                    return
                with contextlib.suppress(Exception):
                    self.flush()
            _say_once(logging.WARNING, _UNWRITABLE)

    return GuardedCache, global_compiler_lock


def _compile(function: Function, **flags: Any) -> Function:
    # The name is that of the cache's files. numba checks only a kernel's own source, not that of those it calls.
    function.__qualname__ += _digest(function.__module__)
    dispatcher: Any = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **flags)(function)
    if dispatcher is function:  # NUMBA_DISABLE_JIT
        return function
    try:
        guarded_cache, compiler_lock = _guarded_cache()
        cache_folder()
        dispatcher._cache = guarded_cache(function)
    except (RuntimeError, ImportError, AttributeError, TypeError) as error:
        _say_once(logging.WARNING, _UNWRITABLE if isinstance(error, RuntimeError) else _OTHER_NUMBA)
        return cast(Function, dispatcher)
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
    return _compile(function, _nrt=False)


def loose_kernel(function: Function) -> Function:
    """A lean kernel whose sums may be reordered to run on vectors, so that its last bits depend on the processor."""
    return _compile(function, _nrt=False, fastmath={"reassoc"})
